"""Code for another system may call only what that system has. Any other name ends the process."""

import struct

import llvmlite.binding as llvm
import pytest
import torch

from pyro_coupled.native.code import processor, runtime
from pyro_coupled.native.code.compiler import WINDOWS_STACK_PROBE, module_of
from pyro_coupled.native.code.writer import Function
from pyro_coupled.native.program import Program

from .native import tape_of, with_gradient

WINDOWS = "x86_64-pc-windows-msvc-elf"  # LLVM's JIT takes ELF objects there too
PROCESSORS = {4: "nehalem", 8: "haswell", 16: "skylake-avx512"}


def density(x):
    return (x.lgamma() + x.atan() * x.exp().sum().log()).sum()


def large_frame():
    """Of more than a page, as when a long loop spills its registers."""
    function = Function([])
    room = function.fresh("alloca [8192 x i8]", "ptr", vector=False)
    function.lines.append(f"store volatile i8 0, {room.typed}")
    return function.finished()


def undefined_symbols(text, triple):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple).create_target_machine(
        cpu=PROCESSORS[processor.LANES], jit=True
    )
    code = llvm.ObjectFileRef.from_data(machine.emit_object(llvm.parse_assembly(text)))
    sections = {section.name(): section.data() for section in code.sections()}
    entries = struct.iter_unpack("<IBBHQQ", sections[b".symtab"])
    starts = [name for name, _, _, section, _, _ in entries if name and section == 0]
    return {sections[b".strtab"][start:].partition(b"\0")[0].decode() for start in starts}


@pytest.fixture(scope="module")
def module():
    example = torch.ones(5, dtype=torch.float64, requires_grad=True)
    sources = Program(tape_of(with_gradient(density), example)).sources
    sources += [runtime.driver(), runtime.repeat(), large_frame()]
    return module_of({f"step_{i}": source for i, source in enumerate(sources)})


def test_windows_code_calls_only_the_c_library_and_the_stack_probe(module):
    assert undefined_symbols(module.text, WINDOWS) == {*module.symbols, WINDOWS_STACK_PROBE}


def test_an_inline_stack_probe_would_be_an_unknown_symbol(module):
    text = module.text.replace("nounwind {", 'nounwind "probe-stack"="inline-asm" {')
    assert "inline-asm" in undefined_symbols(text, WINDOWS)
