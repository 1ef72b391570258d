"""The base of the public kernels: transitions of [n, d] tensors."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...base import batches
from ...base.arguments import check_positions
from ...base.devices import on_device_of_states
from ...base.randomness import seeded
from ...estimator.runs.compute import borrowed_process, plain_modes
from ...estimator.runs.starts import check_possible
from ...model.targets.target import State, Target
from ...moves.move import Block, Move
from ...native.session import Engine, Reach
from ...pilot.choose.choice import Part, sweep_part
from ...pilot.pilot import Pilot
from .adapter import PyroKernel, Tuning, voice_concerns
from .source import Context, Source

_SET_UP_FIRST = "Call setup(0, *args, **kwargs) with the model's arguments first"


def _check_width(x: Tensor, dim: int | None) -> None:
    if dim not in (None, x.shape[1]):
        raise ValueError(f"x has {x.shape[1]} coordinates, but the target has {dim}")


class Kernel(PyroKernel):
    """A recipe for moves, which becomes one when it has met its target and been tuned."""

    @abstractmethod
    def _parts_of(self, target: Target, block: Block, key: str) -> list[Part]:
        """What moves the continuous coordinates in `block`."""

    @abstractmethod
    def _options_as_given(self) -> dict[str, Any]:
        """Checkpoints hold these names and values, so they may be added to but never changed."""

    def _parts(self, target: Target, key: str = "kernel") -> list[Part]:
        parts = (
            self._parts_of(target, Block.continuous(target), key) if target.num_continuous else []
        )
        return [*parts, sweep_part(target, key)] if target.num_continuous < target.dim else parts

    def _set_up_without_arguments(self) -> None:
        if self.model is None:
            raise ValueError("Set initial_params and call setup(0) first, to give the shapes")
        try:
            inspect.signature(getattr(self.model, "forward", self.model)).bind()
        except TypeError:
            raise ValueError(_SET_UP_FIRST) from None
        with seeded(0):  # so that a first call draws the same numbers as a later one
            self.setup(0)

    def _set_up_at(self, pool: Tensor) -> None:
        """Meet a `log_prob`, or a user's own kernel, with the rows of `pool` as starts."""
        _check_width(pool, self._source.dim)
        context = Context((), {}, {"x": pool[[0, -1]]})
        with borrowed_process():
            target = self._target(context)
            pilot = Pilot(0, lambda n: {"x": pool[torch.randint(len(pool), (n,))]})
            tuned = pilot.tune(target, self._parts(target), verifies=False)
            self._tuned = Tuning(tuned.move, pilot.engine, target.fingerprint(), context)
        voice_concerns(tuned, pilot.engine)

    def _fits(self, x: Tensor) -> bool:
        if self._tuned is None:
            return False
        target, dtype = self._tuned.move.target, self._source.working_dtype(x.dtype)
        return (target.dim, target.probes.dtype, target.device) == (x.shape[1], dtype, x.device)

    def _up_to_date(self) -> Tuning:
        """What `setup` gave, made again if the data or closures have changed since."""
        if (old := self._tuned) is None:
            raise ValueError(_SET_UP_FIRST)
        if old.move.target.fingerprint() == old.fingerprint:
            return old
        with borrowed_process():
            tuned, self._tuned = self._tune(old.context, old.initial_params, 0)
        voice_concerns(tuned, self._tuned.engine)
        return self._tuned

    def _bind(self, *positions: Tensor) -> Move:
        """The move for these tensors: that of `setup`, or else one made for their kind."""
        if self.model is None and self._source.potential_fn is None:
            if not self._fits(positions[0]):
                self._set_up_at(torch.cat(positions).detach())
            assert self._tuned is not None
            return self._tuned.move  # a `log_prob` is called itself, and so is never out of date
        if self._tuned is None:
            self._set_up_without_arguments()
        move = self._up_to_date().move
        _check_width(positions[0], move.target.dim)
        return move

    def _from_rows(self, *rows: Tensor) -> tuple[Move, list[State]]:
        return states_at(self, *rows)

    def _to_rows(self, state: State, like: Tensor) -> Tensor:
        return state.position.to(like).contiguous()

    @on_device_of_states
    @plain_modes()
    def step(self, x: Tensor) -> Tensor:
        """One transition of each row of an [n, d] tensor."""
        check_positions(x=x)
        move, (state,) = self._from_rows(x)
        return self._to_rows(move.step(state)[0], x)

    @on_device_of_states
    @plain_modes()
    def couple(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """One coupled transition of [n, d] tensors. Rows that are equal stay equal."""
        check_positions(x=x, y=y)
        move, states = self._from_rows(x, y)
        first, second, _ = move.couple(*states)
        second = batches.select(move.equal(*states), first, second)
        return self._to_rows(first, x), self._to_rows(second, x)

    def _set_up_target(self) -> Target:
        return self._up_to_date().move.target

    @plain_modes()
    def unconstrain(self, sites: Mapping[str, Tensor]) -> Tensor:
        """The [n, d] positions of n values of each latent site. Needs `setup`."""
        target = self._set_up_target()
        values = sites.values() if isinstance(sites, Mapping) else ()
        count = max((len(torch.atleast_1d(torch.as_tensor(v))) for v in values), default=0)
        position = target.unconstrain(sites, count, "sites")
        check_possible(target, target.state(position), "sites")
        return position.contiguous()

    @on_device_of_states
    @plain_modes()
    def constrain(self, x: Tensor) -> dict[str, Tensor]:
        """The latent and deterministic sites at [n, d] positions. Needs `setup`."""
        check_positions(x=x)
        target = self._set_up_target()
        _check_width(x, target.dim)
        return target.sites.restore(target.state(x.to(target.probes)).sites)


@dataclass(frozen=True)
class Blueprint:
    """What a run needs of a kernel, which keeps it out of the kernel's public names."""

    source: Source
    target: Callable[[Context], Target]
    parts: Callable[[Target], list[Part]]
    options: dict[str, Any]

    @classmethod
    def of(cls, kernel: Kernel) -> "Blueprint":
        return cls(kernel._source, kernel._target, kernel._parts, kernel._options_as_given())


def states_at(kernel: Kernel, *positions: Tensor) -> tuple[Move, list[State]]:
    """The kernel's move for these [n, d] tensors, and its chains there."""
    move = kernel._bind(*positions)
    return move, [move.start(x.detach().to(move.target.probes)) for x in positions]


def engine_of(kernel: Kernel) -> Engine:
    """For the move that is bound. It keeps its programs while the density stays the same."""
    tuning = kernel._tuned
    assert tuning is not None
    if (found := tuning.move.target.fingerprint()) != tuning.fingerprint:
        tuning = kernel._tuned = tuning._replace(engine=Engine(), fingerprint=found)
    return tuning.engine.frozen(Reach.NOTHING)
