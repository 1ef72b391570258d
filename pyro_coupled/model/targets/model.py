"""A Pyro model as a target: inspected, batched, and with somewhere to start."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...base.errors import ModelError
from ...base.randomness import seeded
from ...trace.analyses.dependence import Dependence
from ...trace.analyses.noise import noise_in
from ...trace.unpromoted import Intermediates
from ..coordinates.charts import Simplex
from ..evaluation.audited import Audited
from ..evaluation.one_chain import OneChain, is_outside_domain
from ..evaluation.traced import Traced
from ..evaluation.watched import Watched
from ..flattening import determinism, inspection, padding
from ..flattening.flat import BOUNDS, FlatModel
from ..flattening.repeats import repeated_observations
from ..flattening.run import BoundModel
from .reparameterisation import Reparameterisation
from .spread import Spread
from .target import Target
from .valid_points import valid_positions

_ATTEMPTS = 100
# A run of the model is slow, so each gives many draws of a site, for one value of its parents.
_PRIOR_RUNS, _FEWEST_PRIOR_RUNS, _MANY_SITES = 4, 2, 50
_RARE_SITES, _RARE_TRIES = 6, 12  # a wall may cut off most draws
_DRAWS_PER_RUN, _PRIOR_NUMBERS = 64, 2**19
_FIRST_POINTS, _GUESSES = 6, 32  # to audit the evaluator at; and to find valid ones among


def _until_defined(attempt: Callable[[], Any]) -> Any:
    for _ in range(_ATTEMPTS):
        try:
            return attempt()
        except Exception as error:
            if isinstance(error, ModelError) or not is_outside_domain(error):
                raise
            failure = error
    raise ModelError(
        f'No valid starting point was found: every run of the model ended in "{failure}". If a '
        "matrix cannot be factorised, add jitter to its diagonal."
    ) from failure


class ModelTarget(Target):
    separate_values = True

    def __init__(
        self,
        bound: BoundModel,
        device: torch.device | None = None,
        starts: Mapping[str, Any] | None = None,
    ) -> None:
        """`starts` holds a few of the user's starting values, in case none can be found."""
        with torch.no_grad():
            self.model = model = _until_defined(lambda: FlatModel(bound))
        tensors = [*model.first.data.values(), *model.first.values.values()]
        devices = [t.device for t in tensors if isinstance(t, Tensor) and not t.is_cpu]
        device = device or (devices[0] if devices else torch.device("cpu"))
        # Double precision, since single cannot resolve differences of a large log density.
        self.probes = torch.empty(0, dtype=torch.float64, device=device)
        self.sites, self.latent, self.plates = model.sites, [*model.latents], model.first.plates
        self.discrete_sites = tuple(model.discrete.shapes)
        points = self._draw(_FIRST_POINTS)
        determinism.refuse_randomness(model, points[:2])
        inspection.refuse_impossible_data(model, points)
        self.concerns = repeated_observations(model.first)
        model.first.statements.clear()  # the user's distributions need not be sent to workers
        if any(model.first.masks[name] is not True for name in self.latent):
            if unused := padding.unused_entries(model, points):
                self.concerns += padding.unproved(model, unused, points[0])
                for name, live in unused.items():
                    model.keep_only(name, live)
                points = self._draw(_FIRST_POINTS)
        self.coordinates, self.num_continuous = model.coordinates, model.continuous.size
        self._batch(points, starts, is_guarded=False)

    def _batch(self, points: Tensor, starts: Mapping[str, Any] | None, is_guarded: bool) -> None:
        model = self.model
        shapes = {"log_p": (), "values": (self.sites.size,), "terms": (model.terms.size + 1,)}
        noted = tuple(BOUNDS + name for name in model.discrete.shapes)
        function = OneChain(
            model.density,
            shapes,
            self.num_continuous,
            is_guarded=is_guarded,
            may_be_mended=True,
            noted=noted,
        )
        self.evaluator: Audited = Watched(function, points[:3], "The model")
        self._find_probes(points, starts)

    def _find_probes(self, points: Tensor, starts: Mapping[str, Any] | None) -> None:
        valid = self.log_p(points).isfinite()
        if valid[:3].all():
            self.probes = points[valid]
            return
        spread = self.spread()
        guesses = torch.cat([points, spread.guesses(_GUESSES)])
        if starts is not None:
            guesses = torch.cat([self.unconstrain(starts, 2, "init"), guesses])
        self.probes = valid_positions(self, spread, guesses, 4, self.faults)
        if len(self.probes) == 0:
            raise inspection.no_valid_start(self.model, guesses[: _GUESSES // 2])
        self.audit(self.probes)

    def _draw(self, count: int, from_prior: bool = False) -> Tensor:
        """Positions from the prior, or alternately from there and near the origin."""
        guesses = [partial(self.model.guess, from_prior or i % 2 == 1) for i in range(count)]
        with torch.no_grad():
            return torch.stack([_until_defined(guess) for guess in guesses]).to(self.probes)

    def spread(self) -> Spread:
        runs = _FEWEST_PRIOR_RUNS if len(self.model.first.masks) > _MANY_SITES else _PRIOR_RUNS
        count = max(2, min(_DRAWS_PER_RUN, _PRIOR_NUMBERS // (runs * self.dim)))
        with torch.no_grad():
            found = [_until_defined(partial(self.model.prior_draws, count)) for _ in range(runs)]
        joint, draws = (torch.cat(part).to(self.probes) for part in zip(*found, strict=True))
        names = self.model.with_rare_choice[:_RARE_SITES] if self.num_continuous else []
        rare = torch.cat([joint[:0], *map(self._after_rare_choice, names)])
        return Spread.of(draws, joint, self.num_continuous, rare)

    def _after_rare_choice(self, site: str) -> Tensor:
        """One position of positive density, or none."""
        for _ in range(_RARE_TRIES):
            with torch.no_grad():
                point = _until_defined(partial(self.model.guess, True, site))[None].to(self.probes)
            if self.log_p(point).isfinite():
                return point
        return point[:0]

    def _sites_with_moving_bounds(self, point: Tensor) -> set[str] | None:
        """On any path that is recorded. None if none can be."""
        if self.method == "vmap":
            return inspection.moving_under_vmap(self.model.bounds_at, point)
        if (traced := self.evaluator.recording) is None:
            return inspection.moving(self.model.bounds_at, point)
        return {name for name in self.model.discrete.shapes if not traced.is_fixed[BOUNDS + name]}

    def discrete_range(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each discrete coordinate's bounds: infinite where there are none, or they move."""
        model, layout = self.model, self.model.discrete
        promised, model.promised_bounds = model.promised_bounds, {}
        with torch.no_grad():
            runs = [model.bounds_at(point) for point in (*points, *self._draw(4, from_prior=True))]
        seen = torch.stack([layout.join(run, points, (2,)) for run in runs])
        fixed = (seen == seen[0]).all(0).all(0)
        varying = self._sites_with_moving_bounds(points[0])
        fixed[layout.columns(list(varying or ()))] = False  # a bound may move only rarely
        bounds = torch.where(fixed, seen[0], seen.new_tensor([[-torch.inf], [torch.inf]]))
        if varying is None or self.evaluator.lacks_paths:
            model.promised_bounds = layout.split(bounds.cpu())
            if not promised or not layout.join(promised, bounds, (2,)).equal(bounds):
                self.evaluator.forget_new_paths()  # whose paths were not held to these bounds
        return bounds[0], bounds[1]

    def reparameterised(self, how: Reparameterisation) -> "ModelTarget":
        if how.has_centring_of(self.reparameterisation):
            return self
        other = copy.copy(self)
        other.reparameterisation = Reparameterisation(how.centring)
        other.model = copy.copy(self.model)
        other.model.bound = copy.copy(self.model.bound)
        # Wherever they were loaded, so that the recording is the same, and rounds the same.
        latents = self.model.latents
        other.model.bound.centring = {n: w.to(latents[n].device) for n, w in how.centring.items()}
        for cached in ("_inverse", "has_gradient"):
            vars(other).pop(cached, None)
        with seeded(0):
            points = torch.cat([other.converted(self, self.probes), other._draw(3)])
            other._batch(points, None, self.is_guarded)
        return other

    def converted(self, source: Target, positions: Tensor) -> Tensor:
        """These coordinates, from those of another form of the same model."""
        sites = source.state(positions).sites
        return self.positions_of(sites[:, : self.sites.only(self.latent).size])

    def hierarchical_sites(self) -> list[str]:
        """The location-scale latents whose scale depends on other latents."""
        if self.method == "loop" or self.num_continuous < self.dim or len(self.latent) < 2:
            return []
        first, *others = (self.model.laws_at(point) for point in self.probes[:3])
        return [n for n in first if any(not first[n][2].equal(other[n][2]) for other in others)]

    def site_columns(self) -> Tensor:
        """For each discrete coordinate, its column among the sites; -1 if it is not one itself."""
        columns = torch.full((self.model.discrete.size,), -1)
        for name, own in self.model.discrete.split(columns).items():
            if self.model.latents[name].is_own_coordinates:
                own.copy_(self.sites.columns([name]))
        return columns

    def placeholders(self) -> dict[str, Tensor]:
        return {n: s.placeholders() for n, s in self.model.latents.items() if s.live is not None}

    def terms(self, position: Tensor) -> Sequence[Tensor]:
        """The log density, and the elementwise terms that add up to it."""
        return self.evaluator(position, ("log_p", "terms"))

    @property
    def whole_tape(self) -> Traced | None:
        """The recording, if there is one that every chain follows."""
        return None if self.evaluator.lacks_paths else self.evaluator.recording

    def dependence(self, continuous: bool = False) -> Dependence | None:
        """What the `terms` depend on, as `Traced.dependence` gives it. None without a tape."""
        traced = self.whole_tape
        return None if traced is None else traced.dependence("terms", continuous)

    def faults(self, position: Tensor) -> Tensor:
        log_p, terms = self.terms(position)
        return (~terms.isfinite()).sum(1) + (~log_p.isfinite()).long()

    def logarithmic_columns(self) -> Tensor:
        names = [name for name, latent in self.model.latents.items() if latent.kind.logarithmic]
        return self.coordinates.columns(names)

    def bounded_columns(self) -> Tensor:
        """Those that are the log or logit of an element, or of a share in a simplex."""
        names = [name for name, latent in self.model.latents.items() if latent.kind is Simplex]
        return torch.cat([self.logarithmic_columns(), self.coordinates.columns(names)])

    def positions_of(self, latent_values: Tensor) -> Tensor:
        if not hasattr(self, "_inverse"):
            width = latent_values.shape[1]
            function = OneChain(self.model.position_of, {"position": (self.dim,)}, width)
            self._inverse = Audited(function, latent_values[:3], None)
        return self._inverse(latent_values, ("position",))[0]

    def noisiest_site(self, point: Tensor) -> str | None:
        """The one whose terms rounding moves the most, by bisection."""
        continuous, discrete = point.detach().clone().tensor_split([self.num_continuous])
        replay = self.whole_tape and self.whole_tape.straight_tape(("terms",)).function()
        names, layout = [*self.model.terms.shapes], self.model.terms
        with torch.enable_grad():
            with Intermediates() as seen:
                inputs = continuous.clone().requires_grad_(), discrete
                terms = (
                    replay(*inputs)[0]
                    if replay
                    else self.model.density(*inputs, ("terms",))["terms"]
                )

            def noise(own: list[str]) -> float:
                return float(noise_in(terms[layout.columns(own)].sum(), seen.values))

            while len(names) > 1:
                names = max(names[: len(names) // 2], names[len(names) // 2 :], key=noise)
        return names[0].removesuffix(" (support)")

    def audit(self, points: Tensor) -> None:
        padding.refuse_used_padding(self.model, points)
        self.evaluator.audit(points)
