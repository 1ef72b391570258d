"""Finding where more digits would break a tie the other way.

In single precision `k / 10 >= 0.3` holds at k = 3. With `k / 10` in double it does not, and that
value of a discrete latent has positive probability. A value that moves smoothly with a continuous
latent is tied with probability zero, so it may keep every digit.
"""

import operator
from collections.abc import Mapping
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from ..tape import COPIES, Node, Tape, flatten, is_elementwise, op_name

_ROUNDINGS = set("floor ceil round trunc sign sgn heaviside floor_divide histc".split())
_REMAINDERS = {"frac", "remainder", "fmod"}
# Each element of the result is an element of an operand, or a number among the arguments.
FILLS = set("clamp clamp_min clamp_max hardtanh threshold masked_fill constant_pad_nd".split())
_FLATTENING = FILLS | set(
    "where minimum maximum fmin fmax relu cat stack index_put scatter tril triu diag_embed "
    "select_scatter slice_scatter softshrink hardshrink hardsigmoid nan_to_num".split()
)
_SELECTIONS = (COPIES | FILLS) | set(
    "clone index index_select gather embedding where minimum maximum max min amax amin sort relu "
    "neg abs".split()
)
_KEEP_WHOLE = _SELECTIONS | set(
    "_to_copy add sub rsub mul sum cumsum prod mm mv bmm index_put index_add scatter scatter_add "
    "remainder fmod".split()
)
# Every processor and the engine round these alike.
_BASIC = {"add", "sub", "rsub", "mul", "div", "reciprocal", "sqrt"}
_PRODUCTS = {"mul", "mm", "mv", "bmm"}


class Law(Enum):
    """Of an element, as the continuous inputs vary."""

    STEPWISE = "it takes only separate values"
    MIXED = "it may also take single values with positive probability"
    SMOOTH = "it takes no value with positive probability"


def is_fractional(item: Any) -> bool:
    """Whether it is a floating-point tensor, or several results that may be."""
    if not isinstance(item, Node | Tensor):
        return False
    return item.dtype is None or item.dtype.is_floating_point or item.dtype.is_complex


def selects(node: Node) -> bool:
    return node.op is operator.getitem or op_name(node.op) in _SELECTIONS


def _operands(node: Node) -> list[Any]:
    return [*flatten((node.args, tuple(node.kwargs.values())))]


def _steps(node: Node) -> bool:
    if op_name(node.op) in _ROUNDINGS or node.kwargs.get("rounding_mode"):
        return True
    return not is_fractional(node)


def converts_operands(node: Node) -> bool:
    name = op_name(node.op)
    return (
        name in ("bucketize", "searchsorted", "isin") or is_elementwise(node) and name != "_to_copy"
    )


def computing_dtype(node: Node) -> torch.dtype | None:
    """The dtype to which it converts them."""
    if is_fractional(node):
        return node.dtype
    found: list[Any] = [
        torch.empty([0] if x.shape else [], dtype=x.dtype, device="cpu")
        if isinstance(x, Node | Tensor)
        else x
        for x in node.args[:2]
        if isinstance(x, Node | Tensor | float)
    ]
    return torch.result_type(*found) if len(found) == 2 else found[0].dtype


class Ties:
    """What promoting `tape` to `dtype` must leave in the dtype that it was recorded in.

    `stepwise` says, for an input, which of its elements are. The others have the law `otherwise`.
    """

    def __init__(
        self, tape: Tape, dtype: torch.dtype, stepwise: Mapping[Node, Tensor], otherwise: Law
    ) -> None:
        self._dtype = dtype
        self.laws: dict[Node, Law] = {}
        self.decisions: list[Node] = []  # comparisons and roundings of floating-point numbers
        self.kept: set[Node] = set()  # to be worked out as they were recorded
        self.rounded: set[Node] = set()  # conversions that are to drop the digits gained so far
        self.exact: set[Node] = set()  # once promoted, these still hold the model's own numbers
        self._whole: set[Node] = set()
        self._users: set[Node] = set()  # results of the user's own arithmetic, or copies of them
        self._otherwise = otherwise
        self._parts: dict[
            Node, Any
        ] = {}  # of the inputs, with which of their elements are stepwise
        for node in tape.inputs:
            self._note_part(node, stepwise[node])
        for node in tape.nodes:
            self._add(node)

    def _note_part(self, node: Node, stepwise: Any) -> None:
        self._parts[node] = stepwise
        is_stepwise = isinstance(stepwise, Tensor) and bool(stepwise.all())
        self.laws[node] = Law.STEPWISE if is_stepwise else self._otherwise
        self.exact.add(node)
        if is_stepwise and self._otherwise is Law.SMOOTH:  # the coordinates of a discrete site
            self._whole.add(node)

    def _add(self, node: Node) -> None:
        name, items = op_name(node.op), _operands(node)
        parents = [x for x in items if isinstance(x, Node)]
        is_view = node.op is operator.getitem or name in ("split_with_sizes", "reshape")
        if is_view and parents and parents[0] in self._parts:
            return self._note_part(node, node.op(self._parts[parents[0]], *node.args[1:]))
        is_stepwise = all(self.laws[parent] is Law.STEPWISE for parent in parents)
        if _steps(node) or name in _REMAINDERS and is_stepwise:
            return self._add_step(node, items, is_stepwise)
        self.laws[node] = Law.STEPWISE if is_stepwise else self._law(name, items)
        if self._users.intersection(parents) if selects(node) else not node.author:
            self._users.add(node)
        if is_stepwise and parents:
            self._add_stepwise(node, items)
        elif node.dtype == self._dtype and parents and self._are_exact(items):
            self.exact.add(node)
        return None

    def _law(self, name: str, items: list[Any]) -> Law:
        values = [x for x in items if is_fractional(x) or isinstance(x, Node) and name == "mul"]
        is_smooth = [isinstance(x, Node) and self.laws[x] is Law.SMOOTH for x in values]
        if name in ("add", "sub", "rsub"):
            return Law.SMOOTH if any(is_smooth) else Law.MIXED
        if any(isinstance(x, Node) and self.laws[x] is not Law.SMOOTH for x in values):
            return Law.MIXED
        if name in _FLATTENING:
            chooses_among_values = len(values) > 1 and all(is_smooth)
            return Law.SMOOTH if chooses_among_values else Law.MIXED
        has_zero = name in _PRODUCTS and any(isinstance(x, Tensor) and not x.all() for x in items)
        return Law.MIXED if has_zero else Law.SMOOTH

    def _are_whole(self, items: list[Any]) -> bool:
        fractional = [x for x in items if is_fractional(x)]
        return (
            all(x in self._whole for x in fractional if isinstance(x, Node))
            and all(x.is_integer() or abs(x) == torch.inf for x in items if isinstance(x, float))
            and all(
                x.is_floating_point() and x.equal(x.round())
                for x in fractional
                if isinstance(x, Tensor)
            )
        )

    def _are_exact(self, items: list[Any]) -> bool:
        return all(x in self.exact for x in items if isinstance(x, Node) and is_fractional(x))

    def _add_stepwise(self, node: Node, items: list[Any]) -> None:
        name = op_name(node.op)
        is_whole = name in _KEEP_WHOLE or node.op is operator.getitem
        if is_whole and self._are_whole(items):
            self._whole.add(node)
        elif not self._are_exact(items):
            is_widening = name == "_to_copy" and node.dtype == self._dtype
            if not is_widening or node.args[0] not in self._users:
                return
            self.rounded.add(node)
        elif node.dtype != self._dtype and not selects(node):
            is_basic = name == "_to_copy" or name in _BASIC and not node.kwargs
            restores_a_site = name == "_to_copy" and node.args[0] in self._parts
            if not restores_a_site and (node.author or not is_basic):
                return
            self.kept.add(node)
        self.exact.add(node)

    def _add_step(self, node: Node, items: list[Any], is_stepwise: bool) -> None:
        self.laws[node] = Law.STEPWISE
        self.exact.add(node)
        keeps_fractions = op_name(node.op) in {*_REMAINDERS, "heaviside"} or node.kwargs.get(
            "decimals"
        )
        are_whole = self._are_whole(items)
        if are_whole or not keeps_fractions:
            self._whole.add(node)
        if are_whole or not any(map(is_fractional, items)) and not is_fractional(node):
            return
        self.decisions.append(node)
        is_smooth = any(isinstance(x, Node) and self.laws[x] is Law.SMOOTH for x in items)
        # A library's checks of a moving value keep every digit, or an underflow would fail them.
        may_tie = is_stepwise or not is_smooth and not node.author
        if may_tie and not self._is_decided_alike(node, items):
            self.kept.add(node)

    def _is_decided_alike(self, node: Node, items: list[Any]) -> bool:
        """Whether it only compares numbers that are the same in both dtypes."""
        if not self._are_exact(items):
            return False
        if not converts_operands(node):
            return not any(isinstance(x, float) for x in items)
        dtype = computing_dtype(node)
        if dtype == self._dtype or is_fractional(node):
            return dtype == self._dtype
        return all(x.dtype == dtype for x in items if is_fractional(x)) and all(
            as_stored(x, dtype) == x for x in items if isinstance(x, float)
        )


def as_stored(number: float, dtype: torch.dtype | None) -> float:
    return torch.tensor(number, dtype=dtype, device="cpu").item()
