"""The counted cost of native code, in the nominal seconds of `trace.batching.cost`.

The count is the same on every processor, so that decisions do not depend on the vector width.
"""

import math

from ..trace.batching.cost import Cost
from .code.primitives import PRIMITIVES
from .fusion import Nest, Schedule, Statement
from .values import Gather, Map, Routine, Task, Value

CALL_SECONDS = 7e-5
_NOMINAL_LANES, _CYCLE_SECONDS = 16, 3e-10
_IDLE_LANES = 12  # a call with few chains still pays for a whole vector of them
_STEP_CYCLES = 20.0
_MEMORY_CYCLES = 1.5  # to store a vector of single precision, or to load it again
_OWN_INDEX_CYCLES = 60.0  # to read or write at an index that differs by chain
_TRANSFER_CYCLES = 8.0
_TRANSITION_CALL_SECONDS = 1.5e-4
_FUSED_SHARE = 0.15  # of what elementwise arithmetic costs in plain torch
# Prices of compiling, as measured in a process that has compiled nothing.
DENSITY_PRICE = 0.2  # of the few forms of a small density, with the steps that all programs need
_LEAST_PRICE = 0.02
_PRICE_PER_CALL_SECOND, _MOST_TRANSITION_PRICE = 200.0, 0.1


def chain_cost(vector_cycles: float) -> Cost:
    per_chain = vector_cycles * _CYCLE_SECONDS / _NOMINAL_LANES
    return Cost(_IDLE_LANES * per_chain, per_chain)


def transfer_cost(numbers: int) -> Cost:
    return chain_cost(_TRANSFER_CYCLES * numbers)


def _statement_cycles(statement: Statement, stored: set[Value], fast: bool) -> float:
    value = statement.value
    memory = _MEMORY_CYCLES * max(1, value.dtype.itemsize // 4)
    total = 2 * memory if statement.piece is None and value in stored else 0.0
    if isinstance(value, Map):
        primitive = PRIMITIVES.get(value.op, PRIMITIVES["add"])
        return total + (primitive.cycles if fast else primitive.exact_cycles)
    shift = value.shift if isinstance(value, Gather) else statement.piece and statement.piece.shift
    return total + (memory if shift is None or shift.is_shared else _OWN_INDEX_CYCLES)


def _unit_cycles(unit: Nest | Task, stored: set[Value], fast: bool) -> float:
    if isinstance(unit, Nest):
        each = sum(_statement_cycles(statement, stored, fast) for statement in unit.statements)
        return math.prod(unit.shape) * each
    return unit.cycles if isinstance(unit, Routine) else 0.0


def cycles(plan: Schedule, fast: bool) -> float:
    """For one vector of chains, without torch, other programs and loops of unknown length."""
    own = sum(_STEP_CYCLES + _unit_cycles(unit, plan.stored, fast) for unit in plan.units)
    return own + sum((task.count.number or 0) * cycles(x, fast) for task, x in plan.bodies.items())


def inlined_cost(arithmetic: Cost) -> Cost:
    """Of elementwise work within a kernel, from its cost in plain torch."""
    return Cost(0.0, _FUSED_SHARE * arithmetic.per_chain, arithmetic.width)


def fused_cost(evaluations: Cost, arithmetic: Cost) -> Cost:
    """Of a transition as one kernel, from its parts when it is not."""
    per_chain = evaluations.per_chain + inlined_cost(arithmetic).per_chain
    width = max(evaluations.width, arithmetic.width)
    return Cost(_TRANSITION_CALL_SECONDS + _IDLE_LANES * per_chain, per_chain, width)


def transition_price(arithmetic: Cost) -> float:
    """Of recording and compiling. It grows with the calls, but a loop is recorded only once."""
    return _LEAST_PRICE + min(_MOST_TRANSITION_PRICE, _PRICE_PER_CALL_SECOND * arithmetic.per_call)
