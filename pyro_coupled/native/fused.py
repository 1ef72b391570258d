"""Running a method on batches as one native kernel.

Rows of a batch are independent. So the method is recorded for a single row, and that program runs
in every lane. A density or another fused method that it calls stays a program of its own.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, Protocol, TypeVar

from torch import Tensor

from ..base import batches
from ..base.randomness import seeded
from ..trace.batching.cost import Cost
from ..trace.recording.control import KEEPER, Count
from ..trace.recording.transitions import record_transition
from ..trace.recording.untraceable import Untraceable
from .prices import transition_price
from .program import Compiled, Program
from .session import Engine, Reach, current, running_on
from .tuned import Identity, form_of, with_parameters

Method = TypeVar("Method", bound=Callable[..., Any])


class Owner(Protocol):
    @property
    def basis(self) -> Hashable | None:
        """Changes whenever the programs that it calls do. None if it cannot be one kernel."""

    @property
    def arithmetic(self) -> Cost:
        """Of one call in plain torch, without the programs that it calls."""


@dataclass
class _Recorded:
    program: Program
    layout: Any  # of the result
    bound_to: Any = None
    compiled: Compiled | None = None


def _record(
    engine: Engine, method: Any, owner: Any, arguments: tuple[Any, ...]
) -> _Recorded | None:
    counts, batch = _separated(arguments)
    row, results = batches.take(batch, slice(0, 1)), []
    parameters: list[Tensor] = []
    form_of((owner, counts), parameters)
    kinds = [(tuple(leaf.shape[1:]), leaf.dtype) for leaf in batches.leaves(row)]

    def flat(*tensors: Tensor) -> list[Tensor]:
        own, rounds = with_parameters((owner, counts), iter(tensors[len(kinds) :]).__next__)
        results.append(method(own, *batches.rebuilt(row, (t[None] for t in tensors)), *rounds))
        return [leaf[0] for leaf in batches.leaves(results[0])]

    at_once = engine.frozen(Reach.TRANSITIONS)
    with seeded(0), running_on(at_once):
        method(owner, *row, *[Count(1)] * len(counts))  # compiles what it calls
        try:
            tape = record_transition(flat, kinds + [(tuple(p.shape), p.dtype) for p in parameters])
        except Untraceable:
            return None
        finally:
            engine.failure = at_once.failure
    program = Program(tape, len(parameters))
    return _Recorded(program, results[0]) if program.is_one_kernel else None


def _separated(arguments: tuple[Any, ...]) -> tuple[tuple[Count, ...], tuple[Any, ...]]:
    counts = tuple(argument for argument in arguments if isinstance(argument, Count))
    return counts, arguments[: len(arguments) - len(counts)]


def _kinds(batch: Any) -> Hashable:
    if isinstance(batch, tuple):
        return tuple(map(_kinds, batch))
    return batch if batch is None else (batch.shape[1:], batch.dtype)


def _native(
    engine: Engine, method: Any, owner: Any, arguments: tuple[Any, ...]
) -> _Recorded | None:
    if (basis := owner.basis) is None:
        return None
    counts, batch = _separated(arguments)
    parameters: list[Tensor] = []
    key = method, basis, form_of((owner, counts), parameters), _kinds(batch)
    if key not in engine.made:
        if KEEPER.get() is not None:
            return None
        cost = owner.arithmetic * max(counts, default=1)
        price = transition_price(owner.arithmetic)
        if not engine.is_repaid(key, cost.seconds(batches.size(batch)), price):
            return None
    recorded = engine.once(key, lambda: _record(engine, method, owner, arguments))
    tuning = Identity.of(owner), counts
    if recorded is not None and recorded.bound_to != tuning:
        try:
            recorded.compiled, recorded.bound_to = recorded.program.compiled(parameters), tuning
        except Exception as error:
            engine.fail(error)
    return None if engine.failure else recorded


def compiled_forms(engine: Engine, owner: Any) -> int:
    """How many methods `engine` has recorded for owners that differ from this only in tuning."""
    form = form_of(owner, [])
    keys = (key for key, made in engine.made.items() if isinstance(made, _Recorded))
    return len({key[0] for key in keys if isinstance(key, tuple) and key[2][0] == form})


def call(compiled: Compiled, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Run `compiled`, or note its call in the transition that is being recorded."""
    keeper = KEEPER.get()
    if keeper is None:
        return compiled(tensors)
    if not compiled.program.is_one_kernel:
        raise Untraceable("a part of the density runs in torch")
    return keeper.call(compiled, tensors)


def fused(method: Method) -> Method:
    """For a method of an `Owner`, whose arguments are batches and then any `Count`s."""

    @wraps(method)
    def run(owner: Any, *arguments: Any) -> Any:
        engine = current(Reach.TRANSITIONS)
        recorded = _native(engine, method, owner, arguments) if engine else None
        if recorded is None:
            return method(owner, *arguments)
        assert recorded.compiled is not None
        tensors = [*batches.leaves(_separated(arguments)[1])]
        return batches.rebuilt(recorded.layout, call(recorded.compiled, tensors))

    return run  # type: ignore[return-value]
