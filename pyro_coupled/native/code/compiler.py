"""Compiling functions with LLVM. Each is compiled once, and stays for the life of the process."""

import os
import threading
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm

from . import processor
from .writer import Callee, Source

_LOCK = threading.Lock()
_ADDRESSES: dict[Source, int] = {}
_CALLEES: set[Callee] = set()
_TWO_ARGUMENTS = ("pow", "atan2", "fmod")
_OPTIMISATION = 2  # level 0 compiles in a third of the time, but keeps nothing in registers
WINDOWS_STACK_PROBE = "__chkstk"  # of ntdll; LLVM calls it there before it takes a large frame


@cache
def _engine() -> llvm.ExecutionEngine:
    llvm.check_jit_execution()  # a system may forbid executable memory
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=processor.NAME, features=processor.FEATURES, opt=_OPTIMISATION, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    if os.name == "nt":
        _require(WINDOWS_STACK_PROBE)
    return engine


def _require(symbol: str) -> None:
    if not llvm.address_of_symbol(symbol):  # LLVM would end the process
        raise OSError(f"the system has no function {symbol}")


def _c_declaration(symbol: str) -> str:
    parameters = "double, double" if symbol in _TWO_ARGUMENTS else "double"
    return f"declare double @{symbol}({parameters}) nounwind\n"


class Module(NamedTuple):
    text: str
    callees: set[Callee]
    symbols: set[str]  # of the C library


def module_of(named: Mapping[str, Source], compiled: Collection[Callee] = ()) -> Module:
    """The functions, and all that they call but for what is `compiled` already."""
    waiting, parts = [*named.items()], []
    callees: set[Callee] = set()
    symbols: set[str] = set()
    while waiting:
        name, source = waiting.pop()
        parts.append(source.text.replace("@NAME", f"@{name}", 1))
        parts += [_c_declaration(symbol) for symbol in source.symbols if symbol not in symbols]
        for callee in (callee for callee in source.callees if callee not in callees):
            if callee in compiled:
                parts.append(callee.declaration)
            else:
                waiting.append((callee.name, callee.write()))
        callees.update(source.callees)
        symbols.update(source.symbols)
    return Module("".join(parts), callees, symbols)


def addresses(sources: Iterable[Source]) -> dict[Source, int]:
    """Where the machine code of each function begins."""
    wanted = dict.fromkeys(sources)
    with _LOCK:
        missing = [source for source in wanted if source not in _ADDRESSES]
        if missing:
            engine = _engine()
            named = {f"step_{i}": source for i, source in enumerate(missing, len(_ADDRESSES))}
            text, callees, symbols = module_of(named, _CALLEES)
            for symbol in symbols:
                _require(symbol)
            module = llvm.parse_assembly(text)
            module.verify()
            engine.add_module(module)
            engine.finalize_object()
            found = {source: engine.get_function_address(name) for name, source in named.items()}
            _ADDRESSES.update(found)
            _CALLEES.update(callees)
            engine.remove_module(module)  # the machine code stays
        return {source: _ADDRESSES[source] for source in wanted}
