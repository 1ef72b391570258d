"""Compiling a run's steps: by the engine on a CPU, and by `torch.compile` elsewhere."""

import operator
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any

from ...base.errors import PerformanceWarning, warn
from ...moves.move import Cycle, Move
from ...native.fused import compiled_forms, fused
from ...native.prices import DENSITY_PRICE, transition_price
from ...native.session import Engine, Reach, current, running_on
from ...native.tuned import Identity
from ...trace.batching.compiling import Compiled, CompilerFailure, NotCompilable
from ...trace.batching.cost import Cost, elementwise_cost
from ...trace.recording.control import Count, repeat

Step = Callable[[Any], Any]
_START_UP_SECONDS, _SECONDS_PER_CALL_SECOND = 30.0, 8e4  # of `torch.compile`
_SHARE_SAVED = 0.25
_MOST_FUSED = 400  # operations; a longer transition compiles for minutes and runs no faster
_FEWEST_CHAINS = 64
_FORMS = 2  # of each move: alone and coupled
_BOOKKEEPING = elementwise_cost(40, 4)  # about what a step adds to its move


def _prices(move: Move, engine: Engine) -> dict[Reach, float]:
    """Of what is still to be compiled."""
    density = 0.0 if engine.reach else DENSITY_PRICE
    kinds = {type(part): part for part in (move.moves if isinstance(move, Cycle) else [move])}
    missing = [max(0, _FORMS - compiled_forms(engine, part)) for part in kinds.values()]
    prices = [transition_price(part.arithmetic) for part in kinds.values()]
    transitions = _FORMS * transition_price(_BOOKKEEPING) + sum(map(operator.mul, missing, prices))
    return {Reach.NOTHING: 0.0, Reach.DENSITIES: density, Reach.TRANSITIONS: density + transitions}


def quickest_reach(move: Move, engine: Engine, calls: float, steps: float) -> Reach:
    """How much to compile for so many `steps` of a chain, made in so many `calls`."""

    def seconds(reach: Reach) -> float:
        with running_on(engine.frozen(reach)):
            cost = move.cost
        return prices[reach] + cost.per_call * calls + cost.per_chain * steps

    prices = _prices(move, engine)
    plain = seconds(Reach.NOTHING)
    if move.target.device.type != "cpu":
        price = _START_UP_SECONDS + _SECONDS_PER_CALL_SECOND * move.cost.per_call
        return Reach.TRANSITIONS if _SHARE_SAVED * plain > price else Reach.NOTHING
    return min((reach for reach in Reach if prices[reach] < plain), key=seconds)


@dataclass(eq=False)
class _Stepper:
    """A function that calls `move`, as one kernel."""

    move: Move
    step: Step
    is_fusable: bool

    @property
    def basis(self) -> Hashable | None:
        return self.move.basis if self.is_fusable else None

    @property
    def arithmetic(self) -> Cost:
        return _BOOKKEEPING

    @fused
    def once(self, batch: Any) -> Any:
        return self.step(batch)

    @fused
    def repeatedly(self, batch: Any, times: Count) -> Any:
        return repeat(times, self.step, batch)


class Jit:
    """Runs the steps of `move`, each compiled on first use. After one failure, all are plain."""

    def __init__(self, move: Move, engine: Engine | None = None) -> None:
        self.move, self.engine = move, engine
        self._steps: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_steps": {}}

    @property
    def enabled(self) -> bool:
        return self.engine is not None and bool(self.engine.reach) and not self.failure

    @property
    def failure(self) -> str | None:
        return self.engine.failure if self.engine else None

    def running(self) -> AbstractContextManager[None]:
        """Within this, steps run on this engine and not on the one around it."""
        return running_on(self.engine)

    def _for_accelerator(self, step: Step, batch: Any) -> Step:
        evaluator = self.move.target.evaluator
        if not evaluator.can_compile:
            raise NotCompilable("the model could not be traced")
        with suppress(NotCompilable):
            # A model too large for the memory is cut into chunks, around its compiled density.
            if evaluator.chunk(("log_p",), self.move.target.device) >= _FEWEST_CHAINS:
                return Compiled(step, batch, _MOST_FUSED)

        def with_compiled_density(rows: Any) -> Any:
            with evaluator.compiling():
                return step(rows)

        return with_compiled_density

    def run(
        self,
        name: Hashable,
        step: Step,
        batch: Any,
        times: int | None = None,
        is_fusable: bool = True,
    ) -> Any:
        """`step` once, or `times` times over. A move and a `name` always mean one `step`."""
        if uses_engine(self.move):
            stepper = _Stepper(self.move, step, is_fusable)
            if engine := current(Reach.TRANSITIONS):
                stepper = engine.made.setdefault((Identity.of(self.move), name), stepper)
            return stepper.once(batch) if times is None else stepper.repeatedly(batch, Count(times))
        rounds = 1 if times is None else times
        if self.engine is not None and self.enabled:
            try:
                if name not in self._steps:
                    self._steps[name] = self._for_accelerator(step, batch)
                return repeat(rounds, self._steps[name], batch)
            except (NotCompilable, CompilerFailure) as error:
                self.engine.failure = str(error)
        return repeat(rounds, step, batch)


def uses_engine(move: Move) -> bool:
    return move.target.device.type == "cpu"


def compiling(move: Move, engine: Engine, reach: Reach, is_demanded: bool) -> Jit:
    """A `Jit` that goes on from `engine`, as far as `reach` if the target can be compiled."""
    jit = Jit(move, engine.frozen(reach))
    with jit.running():
        possible = move.target.has_native_form if uses_engine(move) else True
    if reach and not possible and not jit.failure:
        jit = Jit(move, engine.frozen(Reach.NOTHING))
        if is_demanded and jit.engine:
            jit.engine.failure = "the model could not be traced"
    return jit


def warn_uncompiled(failure: str) -> None:
    warn(
        f"Running uncompiled, because compiling failed: {failure}. The answer is unaffected, and "
        "jit_compile=False skips the attempt.",
        PerformanceWarning,
    )
