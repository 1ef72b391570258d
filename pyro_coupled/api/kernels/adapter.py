"""The one adapter to Pyro's `MCMCKernel`."""

from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ...base.arguments import check_count
from ...base.errors import ReliabilityWarning, warn
from ...base.randomness import fresh_seed, seeded
from ...estimator.runs.compute import borrowed_process
from ...estimator.runs.jit import warn_uncompiled
from ...estimator.runs.starts import Init, check_possible
from ...model.targets.model import ModelTarget
from ...model.targets.target import Target
from ...moves.move import Move
from ...native.session import Engine
from ...pilot.choose.choice import Part
from ...pilot.findings import Tuned
from ...pilot.pilot import Pilot
from .chain import Chain
from .source import Context, Source
from .whole_numbers import MarkingTransforms


def _start_at(target: Target, given: Mapping[str, Tensor]) -> Init:
    """Start every chain at Pyro's unconstrained `initial_params`."""
    if set(given) != set(target.latent):
        raise ValueError(f"initial_params must give the sites {target.latent}, got {[*given]}")
    if isinstance(target, ModelTarget):
        given = {name: target.model.latents[name].from_pyro(name, v) for name, v in given.items()}
    state = target.state(target.coordinates.join(given, target.probes)[None])
    check_possible(target, state, "initial_params")
    sites = target.sites.split(state.sites)
    return lambda n: {name: sites[name].expand(n, *sites[name].shape[1:]) for name in given}


class Tuning(NamedTuple):
    """A move, with what is needed to tell whether it still holds, and to make it again."""

    move: Move
    engine: Engine  # keeps what has been compiled of it
    fingerprint: bytes
    context: Context
    initial_params: Mapping[str, Tensor] | None = None


def voice_concerns(tuned: Tuned, engine: Engine) -> None:
    for concern in tuned.concerns:
        warn(concern, ReliabilityWarning)
    if engine.failure:
        warn_uncompiled(engine.failure)


class PyroKernel(MCMCKernel):
    def __init__(self, source: Source) -> None:
        super().__init__()
        self._source = source
        self.model = source.model
        # Pyro applies transforms site by site, which cannot follow a moving support. So the
        # samples that it sees are already constrained.
        self.transforms: dict[str, Any] = {} if source.model is None else MarkingTransforms()
        self._tuned: Tuning | None = None
        self._given: dict[str, Tensor] | None = None
        self._chain: Chain | None = None
        self._saved: list[str] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_chain": None}

    def _target(self, context: Context) -> Target:
        with seeded(0):
            return self._source.target(context)

    @abstractmethod
    def _parts(self, target: Target, key: str = "kernel") -> list[Part]:
        """What one whole transition is made of. `key` names them in a checkpoint."""

    def _tune(
        self, context: Context, given: Mapping[str, Tensor] | None, seed: int
    ) -> tuple[Tuned, Tuning]:
        target = self._target(context)
        if unknown := [name for name in self._saved or () if name not in target.latent]:
            raise ValueError(
                f"save_params names {unknown}, but the latent sites are {target.latent}"
            )
        pilot = Pilot(seed, None if given is None else _start_at(target, given))
        tuned = pilot.tune(target, self._parts(target))
        return tuned, Tuning(tuned.move, pilot.engine, target.fingerprint(), context, given)

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Meet the model's arguments, and tune with a batched pilot run.

        The tuning is frozen, so Pyro's warm-up steps serve as burn-in.
        """
        self._tuned = self._chain = None  # a failure must not leave the last data's move in use
        check_count("warmup_steps", warmup_steps, 0)
        given, seed, starts = self._given, fresh_seed(), None
        if given is not None and self.model is None:
            starts = {name: torch.stack([value, value]) for name, value in given.items()}
        context = Context(args, kwargs, starts, argument="initial_params")
        with borrowed_process():
            tuned, tuning = self._tune(context, given, seed)
            with seeded(seed):
                state = tuned.starts.states(tuned.move, 1)
            self._tuned, self._chain = tuning, Chain(tuned.move, state, warmup_steps, tuning.engine)
        voice_concerns(tuned, tuning.engine)

    @property
    def initial_params(self) -> Mapping[str, Tensor] | None:
        """Set unconstrained values, as for Pyro's HMC. After `setup`, the chain's sites."""
        return self._given if self._chain is None else self._chain.params

    @initial_params.setter
    def initial_params(self, params: Mapping[str, Tensor] | None) -> None:
        if not isinstance(params, Mapping | None):
            raise TypeError(f"initial_params must be a dict of sites, got {type(params).__name__}")
        given = {name: torch.as_tensor(value).detach() for name, value in (params or {}).items()}
        self._given, self._chain = given or None, None

    @property
    def save_params(self) -> list[str]:
        """Sorted, since Pyro packs the sites in this order and unpacks them alphabetically."""
        if self._saved is None:
            raise AttributeError("save_params")  # Pyro then saves every site
        return self._saved

    @save_params.setter
    def save_params(self, names: Iterable[str]) -> None:
        if isinstance(names, str):
            raise TypeError(f"save_params must be a list of names, such as [{names!r}]")
        self._saved = sorted(set(names))

    def sample(self, params: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if self._chain is None:
            raise ValueError("Call setup(warmup_steps, *args, **kwargs) before sample")
        with borrowed_process():
            return self._chain.advance(params)

    def logging(self) -> OrderedDict[str, str]:
        return OrderedDict({"acc. prob": f"{self.diagnostics().get('acceptance rate', 0.0):.3f}"})

    def diagnostics(self) -> dict[str, Any]:
        return self._chain.diagnostics() if self._chain else {}

    def cleanup(self) -> None:
        """Forget the chain and where it started, as Pyro's HMC does. The tuned move is kept."""
        self._chain = self._given = None
