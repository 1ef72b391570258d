"""Rewriting the log of a tail probability, as people write it, into a form that keeps its digits.

`log(1 - cdf)` is noise beyond 7 sds and -inf beyond 8, which is a wall that the model does not
have. So from each log the pass asks for log(a + b v) of the value v before it, and walks back
through arithmetic with constants until it meets a function whose tails it knows.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..analyses.ranges import Ranges
from ..epsilons import CLAMPS
from ..rewrite import Emit, rewrite
from ..tape import Node, Tape, op_name, picked_operands, substitute
from .log_forms import LogForms, Value

aten = torch.ops.aten
_LOGS = {"log", "log1p", "xlogy", "special_xlog1py"}
# Each is low + (high - low) F(factor z), for the normal or the logistic distribution function F.
_CDFS = {
    "erf": (LogForms.log_normal_cdf, -1, 1, math.sqrt(2)),
    "erfc": (LogForms.log_normal_cdf, 2, 0, math.sqrt(2)),
    "special_ndtr": (LogForms.log_normal_cdf, 0, 1, 1),
    "sigmoid": (LogForms.log_sigmoid, 0, 1, 1),
    "tanh": (LogForms.log_sigmoid, -1, 1, 2),
}
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "reciprocal": -1.0}
_PASS_ON = set("mul div neg add sub rsub sum mean constant_pad_nd".split())  # what may vanish
_LOW_FLOOR = 1e-6  # as a share of its range; a cdf that is lifted by more has digits enough
_DEEPEST = 40  # operations back from a log


class _Wanted(NamedTuple):
    """log(a + b v). The numbers are exact, so that 1 does not absorb a floor of 1e-30."""

    a: Fraction = Fraction(0)
    b: Fraction = Fraction(1)
    is_clamped: bool = False  # so that the log of zero, or of less, is that of the least float

    def of(self, shift: float | Fraction, factor: float | Fraction) -> "_Wanted":
        """The same in terms of u, where v = shift + factor u."""
        return self._replace(a=self.a + self.b * Fraction(shift), b=self.b * Fraction(factor))

    @property
    def plain(self) -> "_Wanted":
        return _Wanted(is_clamped=self.is_clamped)


def _number(item: Any) -> float | None:
    """If it is one finite constant throughout."""
    if isinstance(item, Tensor) and item.numel() and not item.is_meta and not item.is_complex():
        item = first if (item == (first := item.flatten()[0].item())).all() else None
    return float(item) if isinstance(item, int | float) and math.isfinite(item) else None


def _as_affine(node: Node) -> tuple[Any, float, float | Fraction] | None:
    """u, shift and factor, if `node` is shift + factor u."""
    name, args = op_name(node.op), node.args
    if name == "neg":
        return args[0], 0, -1
    if name not in ("add", "sub", "rsub", "mul", "div") or len(args) != 2:
        return None
    if name == "rsub":
        name, args = "sub", args[::-1]
    first, second = map(_number, args)
    if second is not None and (second or name != "div"):
        forms = {"add": (second, 1.0), "sub": (-second, 1.0), "mul": (0.0, second)}
        return args[0], *(forms[name] if name in forms else (0.0, 1 / Fraction(second)))
    if first is not None and name != "div":
        return args[1], *{"add": (first, 1.0), "sub": (first, -1.0), "mul": (0.0, first)}[name]
    return None


def _normalises(node: Node) -> bool:
    """Whether a library divides probabilities by their sum. It takes none that is negative."""
    part, whole = node.args
    is_sum = isinstance(whole, Node) and op_name(whole.op) == "sum" and whole.args[0] is part
    return is_sum and op_name(node.op) == "div" and bool(node.author)


def _is_sign(item: Any, depth: int = 0) -> bool:
    """Whether it is -1, 0 or 1."""
    if not isinstance(item, Node) or depth > _DEEPEST:
        return _number(item) in (-1, 0, 1)
    name = op_name(item.op)
    parts = item.args if name == "mul" else picked_operands(item)
    return name in ("sign", "sgn") or bool(parts) and all(_is_sign(x, depth + 1) for x in parts)


class _Tails:
    def __init__(self, inputs: list[Node], dtype: torch.dtype) -> None:
        self._dtype, self._ranges, self._depth = dtype, Ranges(), 0
        self._found: dict[tuple[Node, _Wanted], Any] = {}
        self._coordinates, self._vanishing = set(inputs), set[Node]()

    def __call__(self, _: Node, node: Node, emit: Emit) -> Node | None:
        self._classify(node)
        if op_name(node.op) not in _LOGS:
            return None
        self._forms = LogForms(emit, self._dtype)
        stable = self._stable(node)
        return stable if isinstance(stable, Node) else None

    def _classify(self, node: Node) -> None:
        """A function of a bare coordinate is a parameter. One of anything else may underflow."""
        name, parents, picks = op_name(node.op), {*node.parents()}, picked_operands(node)
        if picks and parents <= self._coordinates:
            self._coordinates.add(node)
        elif name in _CDFS or name == "exp":
            self._vanishing.update(() if parents <= self._coordinates else [node])
        elif picks or name in _PASS_ON:
            self._vanishing.update([node] if parents & self._vanishing else ())

    def _stable(self, node: Node) -> Value | None:
        name, forms = op_name(node.op), self._forms
        wanted = _Wanted().of(name.endswith(("1p", "1py")), 1)
        if (
            node.dtype != self._dtype
            or len(node.args) == 2
            and not isinstance(node.args[0], Tensor)
        ):
            return None
        log = self._log(node.args[-1], wanted)
        if log is None or len(node.args) == 1:
            return log
        weight = node.args[0].to(self._dtype)
        return forms.where(weight == 0, 0.0, forms.each(aten.mul.Tensor, log, weight))

    def _log(self, item: Any, wanted: _Wanted) -> Any:
        """In the shape of `item`. None if there is nothing to gain."""
        is_open = isinstance(item, Node) and item.dtype in (self._dtype, None) and not item.kwargs
        if not is_open or self._depth > _DEEPEST or not wanted.b:
            return None
        if (item, wanted) not in self._found:
            self._depth += 1
            found = self._by_rules(item, wanted)
            self._depth -= 1
            is_whole = found is None or item.dtype is None
            self._found[item, wanted] = (
                found if is_whole else self._forms.expanded(found, item.shape)
            )
        return self._found[item, wanted]

    def _any_log(self, item: Value, wanted: _Wanted) -> Value:
        if (found := self._log(item, wanted)) is not None:
            return found
        item = item if item.dtype == self._dtype else self._forms.cast(item)
        return self._forms.log(self._forms.affine(item, wanted.a, wanted.b), wanted.is_clamped)

    def _by_rules(self, node: Node, wanted: _Wanted) -> Any:
        name, args = op_name(node.op), node.args
        if affine := _as_affine(node):
            return self._log(affine[0], wanted.of(*affine[1:]))
        if operands := picked_operands(node):
            return self._picked(node, operands, wanted)
        if name in CLAMPS and node.author and self._are_epsilons(args[1:]):
            return self._log(args[0], wanted._replace(is_clamped=True))
        if name in CLAMPS:
            return self._bounded(node, wanted)
        if name == "constant_pad_nd":
            return self._padded(node, wanted)
        if name in _CDFS:
            log_cdf, low, high, factor = _CDFS[name]
            return self._of_cdf(log_cdf, args[0], factor, wanted.of(low, high - low))
        if name in ("exp", "expm1"):
            return self._of_exp(args[0], wanted.of(-1, 1) if name == "expm1" else wanted)
        if name == "igamma" and wanted.a == -wanted.b > 0:
            upper = self._forms.like(node, aten.igammac.default, *args)
            return self._scaled(self._forms.log(upper, wanted.is_clamped), wanted.a)
        for first, second in (args, args[::-1]) if name == "mul" else ():
            sign, shift, multiple = isinstance(first, Node) and _as_affine(first) or (first, 0, 1)
            if shift == 0 and _is_sign(sign):
                return self._signed(sign, second, wanted.of(0, multiple))
        if name == "reciprocal" and wanted.a == -wanted.b > 0:
            return self._scaled(self._odds(args[0], wanted), wanted.a)
        if name == "sub" and len(args) == 2 and wanted.a == 0:
            ordered = args if wanted.b > 0 else args[::-1]
            return self._scaled(self._difference(*ordered, wanted), abs(wanted.b))
        if wanted.a == 0 and wanted.b > 0:
            return self._scaled(self._combined(node, wanted.plain), wanted.b)
        return None

    def _are_epsilons(self, bounds: tuple[Any, ...]) -> bool:
        info = torch.finfo(self._dtype)
        limits = None, info.tiny, info.eps, 1 - info.eps
        return all(not isinstance(bound, Value) and bound in limits for bound in bounds)

    def _scaled(self, log: Value | None, factor: float | Fraction) -> Value | None:
        return None if log is None else self._forms.affine(log, math.log(factor), 1)

    def _picked(self, node: Node, operands: list[Value], wanted: _Wanted) -> Any:
        if all(self._log(item, wanted) is None for item in operands):
            return None
        logs = {id(item): self._any_log(item, wanted) for item in operands}
        return self._forms.like(node, node.op, *substitute(node.args, lambda x: logs.get(id(x), x)))

    def _log_at(self, value: float, wanted: _Wanted) -> float:
        inner = wanted.of(value, 1).a
        if inner > 0:
            return math.log(inner)
        return (
            self._forms.log_of_zero(wanted.is_clamped)
            if inner == 0 or wanted.is_clamped
            else math.nan
        )

    def _padded(self, node: Node, wanted: _Wanted) -> Value | None:
        source, widths, *rest = node.args
        log, filler = self._log(source, wanted), _number(rest[0] if rest else 0)
        if log is None or filler is None:
            return None
        return self._forms.like(node, node.op, log, widths, self._log_at(filler, wanted))

    def _bounded(self, node: Node, wanted: _Wanted) -> Value | None:
        """A clamp of the user's own stays, as a clamp of the log."""
        source, *bounds = node.args
        bounds = [None, *bounds] if op_name(node.op) == "clamp_max" else [*bounds, None][:2]
        if any(isinstance(x, Value) or x is not None and _number(x) is None for x in bounds):
            return None
        logs = [None if x is None else self._log_at(x, wanted) for x in bounds]
        low, high = logs if wanted.b > 0 else logs[::-1]
        has_floor = low is not None and low >= self._forms.log_of_zero(True)
        is_in_order = None in bounds or bounds[0] <= bounds[1]
        if not has_floor or not is_in_order or high != high:
            return None
        log = self._log(source, wanted._replace(is_clamped=True))
        return None if log is None else self._forms.each(aten.clamp.default, log, low, high)

    def _of_cdf(self, log_cdf: Any, z: Value, factor: float, wanted: _Wanted) -> Value | None:
        floor, rise = min(wanted.a, wanted.a + wanted.b), abs(wanted.b)
        if not 0 <= floor < _LOW_FLOOR * rise:
            return None
        log = self._forms.affine(
            log_cdf(self._forms, z, factor if wanted.b > 0 else -factor), math.log(rise), 1
        )
        if floor == 0:
            return log
        excess = self._forms.softplus(self._forms.affine(log, -math.log(floor), 1))
        return self._scaled(excess, floor)

    def _of_exp(self, z: Value, wanted: _Wanted) -> Value | None:
        (a, b, is_clamped), forms = wanted, self._forms
        if a == 0:
            # A clamped probability has a finite log even if its exponent is -inf.
            return self._scaled(forms.finite(z) if is_clamped else z, b) if b > 0 else None
        z = forms.affine(z, math.log(abs(b / a)), 1)
        if a > 0:
            rest = forms.softplus(z) if b > 0 else forms.log_one_minus_exp(z, is_clamped)
            return self._scaled(rest, a)
        if b < 0:
            return None
        rest = forms.log_one_minus_exp(forms.affine(z, 0, -1), is_clamped)
        return self._scaled(forms.each(aten.add.Tensor, z, rest), -a)

    def _signed(self, sign: Value, other: Any, wanted: _Wanted) -> Value | None:
        """As in Laplace's distribution function, and in that of any transformed distribution."""
        both, forms = (wanted, wanted.of(0, -1)), self._forms
        if all(self._log(other, each) is None for each in both):
            return None
        plus, minus = (self._any_log(other, each) for each in both)
        zero = self._log_at(0, wanted)
        rest = forms.where(forms.test(aten.lt.Scalar, sign, 0.0), minus, zero)
        return forms.where(forms.test(aten.gt.Scalar, sign, 0.0), plus, rest)

    def _odds(self, denominator: Value, wanted: _Wanted) -> Value | None:
        """log(1 - 1 / d), as in a logistic function written by hand."""
        whole, excess = (self._log(denominator, wanted.plain.of(a, 1)) for a in (0, -1))
        if whole is None or excess is None or not self._ranges.is_nonnegative(denominator):
            return None
        return self._forms.each(aten.sub.Tensor, excess, whole)

    def _difference(self, first: Value, second: Value, wanted: _Wanted) -> Value | None:
        """Of the two lower tails or of the two upper ones, whichever are the smaller."""
        if not self._vanishing & {first, second}:
            return None
        forms, (lows, highs) = self._forms, zip(*map(self._ranges.of, (first, second)), strict=True)
        # The log of what is out of range must be NaN, for that side not to be chosen.
        lower, upper = _Wanted().of(min(lows) < 0, 1), _Wanted().of(1, -1)  # `erf` begins at -1
        sides = [(lower, (first, second)), (upper, (second, first))]
        if min(lows) < -1:  # only the upper tails are sure to have logs, if any are
            sides = sides[1:] if max(highs) <= 1 else []
        if not any(self._log(item, side) is not None for side, items in sides for item in items):
            return None
        pair, *others = ([self._any_log(item, side) for item in items] for side, items in sides)
        for other in others:
            is_upper = forms.test(aten.lt.Tensor, forms.each(aten.maximum.default, *other), pair[0])
            pair = [forms.where(is_upper, *each) for each in zip(other, pair, strict=True)]
        return forms.log_difference(pair[0], pair[1], wanted.is_clamped)

    def _combined(self, node: Node, wanted: _Wanted) -> Value | None:
        """Products, powers and sums."""
        name, args, forms = op_name(node.op), node.args, self._forms
        operands = [item for item in args[:2] if isinstance(item, Value)]
        signs = [self._ranges.is_nonnegative(item) for item in operands]
        power = _number(args[1]) if name == "pow" else _POWERS.get(name)
        if power and isinstance(args[0], Node) and signs[0]:
            log = self._log(args[0], wanted)
            return None if log is None else forms.affine(log, 0, power)
        if name in ("sum", "mean", "prod") and signs[0] and args[0] in self._vanishing:
            log = self._log(args[0], wanted)
            return None if log is None else forms.reduced(node, log)
        if name not in ("mul", "div", "add") or len(operands) != 2 or len(args) != 2:
            return None
        if name == "add":
            is_valid = all(signs) and self._vanishing.issuperset(operands)
        else:
            is_valid = any(signs) or wanted.is_clamped and _normalises(node)
        if not is_valid or all(self._log(item, wanted) is None for item in operands):
            return None
        op = {"mul": aten.add.Tensor, "div": aten.sub.Tensor, "add": aten.logaddexp.default}[name]
        return forms.each(op, *(self._any_log(item, wanted) for item in operands))


def with_stable_tails(tape: Tape, dtype: torch.dtype) -> Tape:
    """Of a tape whose arithmetic is in `dtype`."""
    return rewrite(tape, _Tails(tape.inputs, dtype))
