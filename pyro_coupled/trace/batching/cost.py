"""A rough price for a computation, counted from its operations.

Choices such as block sizes, kernels and compiling rest on this count and never on a clock, so that
a seed gives one result however busy the machine is. The unit is a second of a nominal core.
"""

import math
import operator
from dataclasses import dataclass

from torch import Tensor

from ..tape import Node, Scan, Tape, op_name
from . import chainwise

_CALL, _MAPPED_CALL, _ELEMENT = 3e-6, 5e-5, 6e-10
_MULTIPLICATION = 5e-11  # within a matrix product
_VIEWS = set("expand reshape select slice permute transpose split_with_sizes unbind".split())
_SLOW = {"exp": 3, "log": 4, "log1p": 5, "sigmoid": 4, "softplus": 10, "logsumexp": 8}
_SLOW |= {"lgamma": 40, "digamma": 40, "xlogy": 12, "where": 2, "gather": 3}
_SLOW |= dict.fromkeys(("tanh", "atan2", "erfinv"), 15) | dict.fromkeys(("sin", "cos", "erf"), 6)
_MAPPED_SLOWNESS, _PRODUCT_SPEED = 12, 8  # against a plain elementwise operation


@dataclass(frozen=True)
class Cost:
    per_call: float
    per_chain: float
    width: int = 1  # the most numbers alive at once for one chain

    def __add__(self, other: "Cost") -> "Cost":
        per_call, per_chain = self.per_call + other.per_call, self.per_chain + other.per_chain
        return Cost(per_call, per_chain, max(self.width, other.width))

    def __mul__(self, calls: float) -> "Cost":
        return Cost(self.per_call * calls, self.per_chain * calls, self.width)

    def seconds(self, chains: float) -> float:
        return self.per_call + self.per_chain * chains

    @property
    def break_even(self) -> float:
        """The number of chains whose arithmetic costs as much as the call."""
        return self.per_call / self.per_chain


def elementwise_cost(calls: int, numbers: int) -> Cost:
    """The price of `calls` operations on `numbers` numbers a chain."""
    return Cost(calls * _CALL, calls * numbers * _ELEMENT, numbers)


def product_cost(multiplications: int) -> Cost:
    """The price of one matrix product in double precision, so many multiplications a chain."""
    return Cost(_CALL, multiplications * _MULTIPLICATION)


def tape_cost(tape: Tape) -> Cost:
    last_reader = {parent: node for node in tape.nodes for parent in node.parents()}
    per_call, work, alive, width = _CALL, 1.0, 0, 1
    for node in tape.nodes:
        mapped = isinstance(node.op, chainwise.Mapped)
        per_call += _MAPPED_CALL if mapped else _CALL / (3 if node.op is operator.getitem else 1)
        alive += _stored(node)
        width = max(width, alive)
        alive -= sum(_stored(p) for p in set(node.parents()) if last_reader.get(p) is node)
        if _stored(node) or node.dtype is None and mapped:
            numbers = max(math.prod(item.shape) for item in (node, *node.parents()))
            work += numbers * (_MAPPED_SLOWNESS if mapped else _SLOW.get(op_name(node.op), 1))
        if isinstance(node.op, Scan):
            rounds = tape_cost(node.op.body) * node.op.rounds
            per_call, work = per_call + rounds.per_call, work + rounds.per_chain / _ELEMENT
            width = max(width, alive + rounds.width)
        if node.op is chainwise.multiply_left and isinstance(node.args[0], Tensor):
            work += node.args[0].shape[1] * math.prod(node.shape) / _PRODUCT_SPEED
            per_call += node.args[0].numel() * 2 * _ELEMENT  # the matrix is read once a call
        if node.op is chainwise.multiply_own and not node.args[2]:
            work += node.args[0].shape[-1] * math.prod(node.shape)
    return Cost(per_call, work * _ELEMENT, width)


def _stored(node: Node) -> int:
    free = node.op is None or node.op is chainwise.repeat or op_name(node.op) in _VIEWS
    return 0 if free else math.prod(node.shape)
