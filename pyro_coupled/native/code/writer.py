"""The text of one LLVM function, written with Python's operators.

No optimiser runs over it, which is what keeps compiling quick. So repeated expressions are shared
here, and whoever writes a loop keeps invariant work out of it.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from .processor import LANES

BYTES = {"double": 8, "float": 4, "i64": 8, "i32": 4, "i8": 1, "i1": 1}
FLOATS = ("double", "float")
_WIDEST_ALIGNMENT = 64
_FLOAT_TESTS = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}
_INTEGER_TESTS = {"lt": "slt", "le": "sle", "gt": "sgt", "ge": "sge", "eq": "eq", "ne": "ne"}
_LARGEST_FLOAT = 3.4028235677973366e38  # from here on, single precision rounds to infinity


def number_bytes(number: Any, kind: str) -> bytes:
    """`number` as it lies in memory."""
    if kind == "float" and abs(number) >= _LARGEST_FLOAT:
        number = number * float("inf")
    if kind in FLOATS:
        return struct.pack("=d" if kind == "double" else "=f", number)
    return (int(number) % 2 ** (8 * BYTES[kind])).to_bytes(BYTES[kind], "little")


def _literal(number: Any, kind: str) -> str:
    if kind == "float":
        (number,) = struct.unpack("=f", number_bytes(number, kind))
    if kind in FLOATS:
        return "0x" + struct.pack(">d", number).hex()
    return str(int(number))


def _arithmetic(for_floats: str, for_integers: str, swapped: bool = False) -> Any:
    def method(self: "Register", other: Any) -> "Register":
        first, second = (self.like(other), self) if swapped else (self, self.like(other))
        name = for_floats + self.function.flags if self.kind in FLOATS else for_integers
        return self.derived(f"{name} {first.typed}, {second.name}")

    return method


def _comparison(test: str) -> Any:
    def method(self: "Register", other: Any) -> "Register":
        floating = self.kind in FLOATS
        name = f"fcmp {_FLOAT_TESTS[test]}" if floating else f"icmp {_INTEGER_TESTS[test]}"
        return self.derived(f"{name} {self.typed}, {self.like(other).name}", "i1")

    return method


class Register:
    """A number for each lane or, if not `vector`, one for all."""

    __slots__ = ("function", "name", "kind", "vector")

    def __init__(self, function: "Function", name: str, kind: str, vector: bool) -> None:
        self.function, self.name, self.kind, self.vector = function, name, kind, vector

    @property
    def type(self) -> str:
        return type_text(self.kind, self.vector)

    @property
    def typed(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: Any) -> "Register":
        if isinstance(other, Register):
            return other
        return self.function.constant(other, self.kind, self.vector)

    def derived(self, instruction: str, kind: str | None = None) -> "Register":
        return self.function.pure(instruction, kind or self.kind, self.vector)

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swapped=True)
    __truediv__ = _arithmetic("fdiv", "sdiv")
    __rtruediv__ = _arithmetic("fdiv", "sdiv", swapped=True)
    __and__, __or__, __xor__ = (_arithmetic("", name) for name in ("and", "or", "xor"))
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "ashr")
    unsigned_shift = _arithmetic("", "lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("lt", "le", "gt", "ge"))
    eq, ne = _comparison("eq"), _comparison("ne")

    def __neg__(self) -> "Register":
        return self.derived(f"fneg {self.typed}") if self.kind in FLOATS else 0 - self

    def __invert__(self) -> "Register":
        return self ^ (1 if self.kind == "i1" else -1)

    def __abs__(self) -> "Register":
        return self.intrinsic("fabs") if self.kind in FLOATS else (self < 0).select(-self, self)

    def select(self, chosen: Any, otherwise: Any) -> "Register":
        model = chosen if isinstance(chosen, Register) else otherwise
        operands = f"{model.like(chosen).typed}, {model.like(otherwise).typed}"
        return model.derived(f"select {self.typed}, {operands}")

    def intrinsic(self, name: str, *others: Any) -> "Register":
        operands = ", ".join(self.like(operand).typed for operand in (self, *others))
        return self.derived(f"call {self.type} @llvm.{name}({operands})")

    def multiply_add(self, factor: Any, term: Any) -> "Register":
        return self.intrinsic("fmuladd", factor, term)

    def cast(self, instruction: str, kind: str) -> "Register":
        return self.derived(f"{instruction} {self.typed} to {type_text(kind, self.vector)}", kind)

    def to(self, kind: str) -> "Register":
        """The same number as another kind, as torch would convert it."""
        if kind == self.kind:
            return self
        if kind == "i1":
            return self.ne(0)
        if self.kind == "i1":
            return self.select(self.function.constant(1, kind, self.vector), 0)
        wider = BYTES[kind] > BYTES[self.kind]
        if self.kind not in FLOATS:
            return self.cast("sitofp" if kind in FLOATS else "sext" if wider else "trunc", kind)
        if kind in FLOATS:
            return self.cast("fpext" if wider else "fptrunc", kind)
        whole = self.cast("fptosi", kind)  # undefined if out of range, until it is frozen
        return whole.derived(f"freeze {whole.typed}")

    def spread(self) -> "Register":
        """One number, in every lane."""
        wide = type_text(self.kind, True)
        first = self.function.pure(f"insertelement {wide} poison, {self.typed}, i32 0", self.kind)
        order = f"<{LANES} x i32> zeroinitializer"
        return first.derived(f"shufflevector {first.typed}, {wide} poison, {order}")

    def any(self) -> "Register":
        return self.function.pure(f"call i1 @llvm.vector.reduce.or({self.typed})", "i1", False)

    def largest(self) -> "Register":
        """Of the lanes' integers."""
        instruction = f"call {self.kind} @llvm.vector.reduce.smax({self.typed})"
        return self.function.pure(instruction, self.kind, False)

    def at(self, offset: Any) -> "Register":
        """The address so many bytes further on, which may differ by lane."""
        if not isinstance(offset, Register):
            if offset == 0:
                return self
            offset = self.function.constant(offset, "i64", False)
        instruction = f"getelementptr i8, {self.typed}, {offset.typed}"
        return self.function.pure(instruction, "ptr", offset.vector)

    def load(self, kind: str, vector: bool = True, aligned: bool = True) -> "Register":
        if kind == "i1":
            return self.load("i8", vector, aligned).ne(0)
        loaded = type_text(kind, vector)
        if self.vector:
            operands = f"{self.typed}, i32 {BYTES[kind]}, {_every_lane()}, {loaded} poison"
            instruction = f"call {loaded} @llvm.masked.gather.{_suffix(kind)}({operands})"
        else:
            instruction = f"load {loaded}, {self.typed}, align {_alignment(kind, vector, aligned)}"
        return self.function.fresh(instruction, kind, vector)

    def store(self, value: "Register", aligned: bool = True) -> None:
        value = value.to("i8") if value.kind == "i1" else value
        if self.vector:
            operands = f"{value.typed}, {self.typed}, i32 {BYTES[value.kind]}, {_every_lane()}"
            line = f"call void @llvm.masked.scatter.{_suffix(value.kind)}({operands})"
        else:
            alignment = _alignment(value.kind, value.vector, aligned)
            line = f"store {value.typed}, {self.typed}, align {alignment}"
        self.function.lines.append(line)


def type_text(kind: str, vector: bool) -> str:
    return f"<{LANES} x {kind}>" if vector else kind


def _every_lane() -> str:
    return f"<{LANES} x i1> splat (i1 1)"


def _suffix(kind: str) -> str:
    return f"v{LANES}{ {'double': 'f64', 'float': 'f32'}.get(kind, kind) }.v{LANES}p0"


def _alignment(kind: str, vector: bool, aligned: bool) -> int:
    size = BYTES.get(kind, 8)
    return min(_WIDEST_ALIGNMENT, size * LANES) if vector and aligned else size


@dataclass
class Loop:
    """Set `carried` to the next round's values. After the loop it holds the last."""

    index: Register
    carried: list[Register]


@dataclass(frozen=True)
class Source:
    """A finished function. `text` has a gap for its name."""

    text: str
    callees: tuple["Callee", ...] = field(default=(), compare=False)
    symbols: tuple[str, ...] = field(default=(), compare=False)  # of the C library


@dataclass(frozen=True)
class Callee:
    """A function of vectors of doubles that is compiled once, and called by name."""

    name: str
    arity: int
    write: Callable[[], Source] = field(compare=False)

    @property
    def declaration(self) -> str:
        vector = type_text("double", True)
        return f"declare {vector} @{self.name}({', '.join([vector] * self.arity)}) nounwind\n"


class Function:
    """With `fast`, products and sums may be fused, which changes their rounding."""

    def __init__(self, parameters: Sequence[tuple[str, bool]], fast: bool = False) -> None:
        self.parameters = [Register(self, f"%p{i}", *kind) for i, kind in enumerate(parameters)]
        self.fast, self.flags = fast, " contract" if fast else ""
        self.lines: list[str] = []
        self.callees: dict[Callee, None] = {}
        self.symbols: dict[str, None] = {}
        self._known: dict[str, Register] = {}
        self._count, self._block = 0, "entry"

    def _name(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def _begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self._block = block

    def constant(self, number: Any, kind: str, vector: bool = True) -> Register:
        text = _literal(number, kind)
        return Register(self, f"splat ({kind} {text})" if vector else text, kind, vector)

    def lane_numbers(self) -> Register:
        return Register(self, f"<{', '.join(f'i64 {i}' for i in range(LANES))}>", "i64", True)

    def fresh(self, instruction: str, kind: str, vector: bool = True) -> Register:
        register = Register(self, self._name("%r"), kind, vector)
        self.lines.append(f"{register.name} = {instruction}")
        return register

    def pure(self, instruction: str, kind: str, vector: bool = True) -> Register:
        if instruction not in self._known:
            self._known[instruction] = self.fresh(instruction, kind, vector)
        return self._known[instruction]

    def call(self, callee: Callee, *arguments: Register) -> Register:
        self.callees[callee] = None
        operands = ", ".join(argument.typed for argument in arguments)
        return self.pure(f"call {arguments[0].type} @{callee.name}({operands})", "double")

    @contextmanager
    def _scope(self) -> Iterator[None]:
        """What is worked out within is not known on every path to what follows."""
        outer = dict(self._known)
        yield
        self._known = outer

    @contextmanager
    def loop(self, count: Any, carried: Sequence[Register] = ()) -> Iterator[Loop]:
        head, body, end = (self._name(prefix) for prefix in ("head", "body", "end"))
        before, firsts = self._block, [self.constant(0, "i64", False), *carried]
        self.lines.append(f"br label %{head}")
        self._begin(head)
        place, phis = len(self.lines), [self.fresh("", r.kind, r.vector) for r in firsts]
        self.lines.append(f"br {(phis[0] < count).typed}, label %{body}, label %{end}")
        self._begin(body)
        loop = Loop(phis[0], phis[1:])
        with self._scope():
            yield loop
            nexts = [phis[0] + 1, *loop.carried]
        for line, (first, later) in enumerate(zip(firsts, nexts, strict=True), place):
            edges = f"[{first.name}, %{before}], [{later.name}, %{self._block}]"
            self.lines[line] += f"phi {first.type} {edges}"
        self.lines.append(f"br label %{head}")
        self._begin(end)
        loop.carried = phis[1:]

    @contextmanager
    def only_if(self, condition: Register) -> Iterator[None]:
        body, end = self._name("then"), self._name("end")
        self.lines.append(f"br {condition.typed}, label %{body}, label %{end}")
        self._begin(body)
        with self._scope():
            yield
        self.lines.append(f"br label %{end}")
        self._begin(end)

    def mended(self, usual: Register, where: Register, rare: Callable[[], Register]) -> Register:
        """`usual`, with `rare()` in the lanes `where`. That is worked out only if there are any."""
        before = self._block
        with self.only_if(where.any()):
            mixed, within = where.select(rare(), usual), self._block
        edges = f"[{usual.name}, %{before}], [{mixed.name}, %{within}]"
        return self.fresh(f"phi {usual.type} {edges}", usual.kind)

    def finished(self, result: Register | None = None) -> Source:
        parameters = ", ".join(parameter.typed for parameter in self.parameters)
        head = f"define {result.type if result else 'void'} @NAME({parameters}) nounwind {{"
        lines = [head, "entry:", *self.lines, f"ret {result.typed if result else 'void'}", "}\n"]
        return Source("\n".join(lines), tuple(self.callees), tuple(self.symbols))


class Step(Function):
    """One step of a program, for one vector of chains.

    It is given the workspace, its own row of the program's table, and the context of the call.
    Sizes and places come from that row, so one compiled step serves every model with its like.
    """

    def __init__(self, fast: bool = False) -> None:
        super().__init__([("ptr", False)] * 3, fast)
        self.workspace, self._words, self.context = self.parameters
        self._read = 0

    def word(self, kind: str = "i64") -> Register:
        """The next word of the row."""
        self._read += 1
        return self._words.at(8 * (self._read - 1)).load(kind, vector=False)

    def words(self, count: int) -> list[Register]:
        return [self.word() for _ in range(count)]

    def address(self, shared: bool = False) -> Register:
        """The next word as a place: in the workspace, or of numbers that all chains share."""
        return self.word("ptr") if shared else self.workspace.at(self.word())
