"""The base of the public kernels, and their one adapter to Pyro's `MCMCKernel`."""

from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from .. import batches
from ..arguments import check_positions
from ..errors import ReliabilityWarning, warn
from ..moves.move import Block, Move, Report, in_turn
from ..randomness import fresh_seed, seeded
from ..runs.compute import borrowed_process
from ..runs.starts import Init, check_possible
from ..targets.model_target import ModelTarget
from ..targets.target import State, Target
from ..tuning.pilot import Pilot
from .source import Context, Source


class Kernel(MCMCKernel):
    """A recipe for moves, which becomes one when it has met its target and been tuned."""

    def __init__(self, source: Source) -> None:
        super().__init__()
        self._source = source
        self.model = source.model
        # Pyro applies transforms site by site, which cannot follow a moving support. So the
        # samples that it sees are already constrained.
        self.transforms: dict[str, Any] = {}
        self._move: Move | None = None
        self._bound_for: Any = None
        self._given: Mapping[str, Tensor] | None = None
        self._chain: _Chain | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_chain": None}

    def _target(self, context: Context) -> Target:
        with seeded(0, context.device or torch.device("cpu")):
            return self._source.target(context)

    @abstractmethod
    def _moves(self, pilot: Pilot, block: Block, key: str) -> list[Move]:
        """Tuned moves of the continuous coordinates in `block`. `key` names them in the ledger."""

    def _build(self, pilot: Pilot, key: str = "kernel") -> Move:
        target = pilot.target
        moves = self._moves(pilot, Block.continuous(target), key) if target.num_continuous else []
        return in_turn(
            moves + (pilot.geometry.sweep() if target.num_continuous < target.dim else [])
        )

    def _bind(self, *positions: Tensor) -> Move:
        """The move for these [n, d] tensors: that of `setup`, or else one made for their shape."""
        x = positions[0]
        kind = (x.shape[1], x.dtype, x.device)
        if self._move is None or self._bound_for not in (None, kind):
            if self._source.potential_fn is not None:
                raise ValueError("Set initial_params and call setup(0) first, to give the shapes")
            if self.model is not None:
                self.setup(0)
            else:
                pool = torch.cat(positions).detach()
                init: Init = lambda n: {"x": pool[torch.randint(len(pool), (n,))]}  # noqa: E731
                with borrowed_process():
                    target = self._target(Context((), {}, {"x": pool[[0, -1]]}))
                    self._move, self._bound_for = self._build(Pilot(target, 0, init)), kind
        assert self._move is not None
        if x.shape[1] != self._move.target.dim:
            raise ValueError(
                f"x has {x.shape[1]} coordinates, but the target has {self._move.target.dim}"
            )
        return self._move

    def _enter(self, *positions: Tensor) -> tuple[Move, list[State]]:
        move = self._bind(*positions)
        return move, [move.start(x.detach().to(move.target.probes)) for x in positions]

    def _leave(self, state: State, like: Tensor) -> Tensor:
        return state.position.to(like).contiguous()

    @torch.no_grad()
    def step(self, x: Tensor) -> Tensor:
        """One transition of each row of an [n, d] tensor."""
        check_positions(x=x)
        move, (state,) = self._enter(x)
        return self._leave(move.step(state)[0], x)

    @torch.no_grad()
    def couple(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """One coupled transition of [n, d] tensors. Rows that are equal stay equal."""
        check_positions(x=x, y=y)
        move, states = self._enter(x, y)
        first, second, _ = move.couple(*states)
        second = batches.select(move.equal(*states), first, second)
        return self._leave(first, x), self._leave(second, x)

    def _set_up_target(self) -> Target:
        if self._move is None:
            raise ValueError("Call setup(0, *args, **kwargs) with the model's arguments first")
        return self._move.target

    @torch.no_grad()
    def unconstrain(self, sites: Mapping[str, Tensor]) -> Tensor:
        """The [n, d] positions of n values of each latent site. Needs `setup`."""
        count = len(next(iter(sites.values()), ()))
        return self._set_up_target().unconstrain(sites, count, "sites").contiguous()

    @torch.no_grad()
    def constrain(self, x: Tensor) -> dict[str, Tensor]:
        """The latent and deterministic sites at [n, d] positions. Needs `setup`."""
        check_positions(x=x)
        target = self._set_up_target()
        return target.sites.restore(target.state(x.to(target.probes)).sites)

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Meet the model's arguments, and tune with a batched pilot run.

        The tuning is frozen, so Pyro's warm-up steps serve as burn-in.
        """
        given, seed = self._given, fresh_seed()
        starts = (
            None
            if given is None
            else {k: torch.stack([torch.as_tensor(v)] * 2) for k, v in given.items()}
        )
        with borrowed_process():
            target = self._target(Context(args, kwargs, None if self.model else starts))
            init: Init | None = None
            if given is not None:
                state = target.state(_given_position(target, given))
                check_possible(target, state, "initial_params")
                sites = target.sites.split(state.sites)
                init = lambda n: {k: sites[k].expand(n, *sites[k].shape[1:]) for k in target.latent}  # noqa: E731
            pilot = Pilot(target, seed, init)
            self._move, self._bound_for = self._build(pilot), None
            with seeded(seed, target.device):
                self._chain = _Chain(self._move, pilot.starts.states(self._move, 1), warmup_steps)
        for concern in pilot.concerns:
            warn(concern, ReliabilityWarning)

    @property
    def initial_params(self) -> Mapping[str, Tensor] | None:
        """Set unconstrained values, as for Pyro's HMC. After `setup`, the chain's sites."""
        return self._given if self._chain is None else self._chain.params

    @initial_params.setter
    def initial_params(self, params: Mapping[str, Tensor] | None) -> None:
        self._given, self._chain = params, None

    def sample(self, params: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if self._chain is None:
            raise ValueError("Call setup(warmup_steps, *args, **kwargs) before sample")
        with borrowed_process():
            return self._chain.advance(params)

    def logging(self) -> OrderedDict[str, str]:
        rate = self._chain.diagnostics()["acceptance rate"] if self._chain else 0.0
        return OrderedDict({"acc. prob": f"{rate:.3f}"})

    def diagnostics(self) -> dict[str, Any]:
        return self._chain.diagnostics() if self._chain else {}

    def cleanup(self) -> None:
        self._chain = None


def _given_position(target: Target, given: Mapping[str, Tensor]) -> Tensor:
    if set(given) != set(target.latent):
        raise ValueError(f"initial_params must give the sites {target.latent}, got {[*given]}")
    free = {name: torch.as_tensor(value).detach() for name, value in given.items()}
    if isinstance(target, ModelTarget):
        free = {
            name: target.model.latents[name].from_pyro(name, value) for name, value in free.items()
        }
    return target.coordinates.join(free, target.probes)[None]


class _Chain:
    """The one chain that Pyro's drivers run."""

    def __init__(self, move: Move, state: State, warmup_steps: int) -> None:
        self._move, self._t = move, -warmup_steps
        self._accepted, self._counted, self._divergences = 0.0, 0, list[int]()
        self._show(state)

    def _show(self, state: State) -> None:
        target = self._move.target
        sites = target.sites.restore(state.sites[0].clone())
        self._state, self.params = state, {name: sites[name] for name in target.latent}
        self._shown = {name: value.clone() for name, value in self.params.items()}

    def _count(self, report: Report) -> None:
        if self._t == 0:
            self._accepted, self._counted = 0.0, 0
        if report.log_acceptance is not None:
            self._accepted += float(report.log_acceptance.exp())
            self._counted += 1
        if self._t >= 0 and report.diverged is not None and report.diverged:
            self._divergences.append(self._t)
        self._t += 1

    def advance(self, params: Mapping[str, Tensor]) -> dict[str, Tensor]:
        state = self._state
        if not all(torch.equal(params[name], value) for name, value in self._shown.items()):
            sites = {name: params[name][None] for name in self._shown}
            state = self._move.start(self._move.target.unconstrain(sites, 1, "params"))
        state, report = self._move.step(state)
        self._count(report)
        self._show(state)
        return self.params

    def diagnostics(self) -> dict[str, Any]:
        rate = self._accepted / self._counted if self._counted else 1.0
        return {"divergences": list(self._divergences), "acceptance rate": rate}
