"""A Pyro model written for one chain, as a density of a flat vector."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...base.errors import ModelError
from ...base.layout import Layout
from ..coordinates.centring import location_scale
from ..coordinates.charts import Chart, Circle
from ..coordinates.lattices import Integers
from ..evaluation.one_chain import Names
from ..scoring.terms import Term, always_true
from ..scoring.wrappers import pad_right, peel
from .priors import free_draws, free_guess, prior_draw, rare_draw
from .run import BoundModel, Record, Supplied

BOUNDS = "the bounds of "  # and a discrete site: the name of an output of the density
_VARYING = (
    "Site {!r} {} only for some values of the latents, so the posterior has no fixed dimension. "
    "Sample it in every run, with one shape, and choose whether to use it with `torch.where`."
)


@dataclass(frozen=True)
class Latent:
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    discrete: bool
    kind: type[Chart]
    live: Tensor | None = None  # the free coordinates that the density depends on; None for all
    filler: float = 1.0  # the value of the others

    @property
    def size(self) -> int:
        return math.prod(self.free_shape) if self.live is None else int(self.live.sum())

    @property
    def is_own_coordinates(self) -> bool:
        return self.kind is Integers and self.live is None

    def pack(self, free: Tensor) -> Tensor:
        whole = free.expand(self.free_shape).reshape(-1)
        return whole if self.live is None else whole[self.live.flatten().nonzero()[:, 0]]

    def pack_rows(self, free: Tensor) -> Tensor:
        rows = free.reshape(len(free), -1)
        return rows if self.live is None else rows[:, self.live.flatten().cpu()]

    def from_pyro(self, name: str, value: Tensor) -> Tensor:
        """Packed coordinates from an unconstrained value in Pyro's own convention."""
        shape = self.shape if self.kind is Circle else self.free_shape
        if value.shape != shape:
            raise ValueError(
                f"initial_params must give site {name!r} an unconstrained value of shape "
                f"{[*shape]}, got {[*value.shape]}"
            )
        return self.pack(self.kind.from_pyro(value))

    def placeholders(self) -> Tensor:
        """Which elements of the value are padding, and so mean nothing."""
        live = torch.ones((), dtype=torch.bool) if self.live is None else self.live
        while live.dim() and live.shape != self.shape[: live.dim()]:
            live = live.any(-1)
        return ~pad_right(live, len(self.shape) - live.dim()).expand(self.shape)

    def unpack(self, packed: Tensor) -> Tensor:
        if self.live is None:
            return packed.reshape(self.free_shape)
        places = self.live.flatten().cumsum(0).reshape(self.free_shape).where(self.live, 0)
        return torch.cat([packed.new_full((1,), self.filler), packed])[places]


def _example(fn: Any) -> Tensor:
    """A tensor with the dtype and device of a value of `fn`, when none can be drawn."""
    base = peel(fn).base
    found = [item for item in vars(base).values() if isinstance(item, Tensor)]
    like = next((item for item in found if item.is_floating_point()), torch.empty(0))
    return like.long() if isinstance(base, torch.distributions.Categorical) else like


def _value(latent: Latent, chart: Chart, free: Tensor) -> Supplied:
    # A discrete site's coordinate is already exact, and a continuous one's chart may hold
    # parameters in the site's own precision.
    free = free.to(latent.device, free.dtype if latent.discrete else latent.dtype)
    value, volume = chart.forward(free)
    if volume is not None and latent.live is not None:
        live, terms = latent.live.to(free.device), volume.defined()
        while live.dim() > terms.dim():
            live = live.any(-1)
        volume = Term(torch.where(live, terms, 0.0), [])
    return Supplied(value.to(latent.dtype), volume, free)


class FlatModel:
    """The sites found in one run of a model, to which every later run is held."""

    def __init__(self, bound: BoundModel) -> None:
        self.bound = bound
        self.latents: dict[str, Latent] = {}
        self.promised_bounds: dict[str, Tensor] = {}  # what moves assume of discrete sites
        self.with_rare_choice: list[str] = []
        free: dict[str, Tensor] = {}

        def supply(name: str, fn: Any, chart: Chart) -> Supplied:
            draw = prior_draw(fn, chart)
            like = _example(fn) if draw is None else draw
            kind = like.dtype, like.device, chart.discrete, type(chart)
            self.latents[name] = Latent(chart.shape, chart.free_shape, *kind)
            if draw is not None and rare_draw(fn, chart) is not None:
                self.with_rare_choice.append(name)
            free[name] = free_guess(chart, draw, from_prior=False)
            return _value(self.latents[name], chart, free[name])

        self.first = bound.run(supply)
        values = {name: torch.as_tensor(value) for name, value in self.first.values.items()}
        self.sites = Layout.of({name: values[name] for name in (*self.latents, *values)})
        terms = Layout.of({name: t.defined() for name, t in self.first.terms.items()})
        self._families = terms.families()  # each is one piece of the terms, as it is one operation
        self.terms = terms.only([name for family in self._families for name in family.shapes])
        self._lay_out()

    def _lay_out(self) -> None:
        def layout(discrete: bool) -> Layout:
            shapes: dict[str, tuple[int, ...]] = {
                n: (s.size,) for n, s in self.latents.items() if s.discrete == discrete
            }
            return Layout(shapes, dict.fromkeys(shapes, torch.float64))

        self.continuous, self.discrete = layout(False), layout(True)
        self.coordinates = self.continuous | self.discrete
        if self.coordinates.size == 0:
            raise ModelError(
                "The model has no latent site, so there is no posterior to estimate. Leave at "
                "least one `pyro.sample` without `obs`; a `pyro.param` is held fixed."
            )

    def keep_only(self, name: str, live: Tensor) -> None:
        latent = self.latents[name]
        self.latents[name] = replace(latent, live=live, filler=0.0 if latent.discrete else 1.0)
        self._lay_out()

    def _run(self, choose: Callable[[str, Any, Chart], Tensor], scored: bool = True) -> Record:
        def supply(name: str, fn: Any, chart: Chart) -> Supplied:
            latent = self.latents.get(name)
            if latent is None:
                raise ModelError(_VARYING.format(name, "exists"))
            if (latent.free_shape, latent.discrete) != (chart.free_shape, chart.discrete):
                raise ModelError(_VARYING.format(name, f"has shape {[*latent.shape]}"))
            if name in self.promised_bounds:
                self._hold_to_bounds(name, chart)
            return _value(latent, chart, latent.unpack(choose(name, fn, chart)))

        record = self.bound.run(supply, scored=scored)
        for name in record.values.keys() ^ self.sites.shapes.keys():
            raise ModelError(_VARYING.format(name, "exists"))
        for name, shape in self.sites.shapes.items():
            if torch.as_tensor(record.values[name]).shape != shape:
                raise ModelError(_VARYING.format(name, f"has shape {[*shape]}"))
        return record

    def _bounds(self, name: str, chart: Any) -> Tensor:
        return torch.stack([self.latents[name].pack(b.cpu()) for b in (chart.lower, chart.upper)])

    def _hold_to_bounds(self, name: str, chart: Chart) -> None:
        (lower, upper), (least, most) = self._bounds(name, chart), self.promised_bounds[name]
        if (lower < least).any() or (upper > most).any():
            raise ModelError(
                f"Site {name!r} has a wider range of values on a branch that the pilot did not "
                "see. Choose its parameters with `torch.where` instead of `if`."
            )

    def at(
        self, continuous: Tensor, discrete: Tensor, charts: dict[str, Chart] | None = None
    ) -> Record:
        """`charts` is filled in with those of the latents."""
        free = self.continuous.split(continuous) | self.discrete.split(discrete)

        def choose(name: str, _: Any, chart: Chart) -> Tensor:
            if charts is not None:
                charts[name] = chart
            return free[name]

        return self._run(choose)

    def at_point(self, point: Tensor) -> Record:
        return self.at(point[: self.continuous.size], point[self.continuous.size :])

    def density(self, continuous: Tensor, discrete: Tensor, names: Names) -> dict[str, Tensor]:
        charts: dict[str, Chart] = {}
        record, like = self.at(continuous, discrete, charts), continuous
        sums = [t.log_prob.sum(dtype=like.dtype).to(like.device) for t in record.terms.values()]
        total = torch.stack(sums).sum()
        flags = [flag for term in record.terms.values() for flag in term.flags]
        outputs = {"log_p": torch.where(always_true(flags, like.device), total, -math.inf)}
        if "values" in names:
            outputs["values"] = self.sites.join(record.values, like)
        if "terms" in names:
            outputs["terms"] = self._flat_terms(record, like)
        if names[0].startswith(BOUNDS):
            outputs |= {BOUNDS + n: self._bounds(n, charts[n]) for n in self.discrete.shapes}
        return outputs

    def _flat_terms(self, record: Record, like: Tensor) -> Tensor:
        """The terms of the first run, then the sum of any that only this run has."""
        terms = {name: like.new_zeros(shape) for name, shape in self.terms.shapes.items()}
        others = like.new_zeros(1)
        for name, term in record.terms.items():
            defined = term.defined()
            if self.terms.shapes.get(name) == defined.shape:
                terms[name] = defined
            else:
                others = others + defined.sum().to(like)
        return torch.cat([*(family.join(terms, like) for family in self._families), others])

    def guess(self, from_prior: bool, rare: str | None = None) -> Tensor:
        """The site `rare` makes its least likely choice, and those after it follow."""
        free = {}

        def choose(name: str, fn: Any, chart: Chart) -> Tensor:
            draw = prior_draw(fn, chart) if from_prior or chart.discrete else None
            if name == rare and draw is not None:
                draw = rare_draw(fn, chart)
            free[name] = self.latents[name].pack(free_guess(chart, draw, from_prior))
            return free[name]

        self._run(choose, scored=False)
        return self.coordinates.join(free, torch.empty(0, dtype=torch.float64))

    def prior_draws(self, count: int) -> tuple[Tensor, Tensor]:
        """One position from the prior, and `count` draws of each site given its parents there.

        The draws of a continuous site are NaN if it has no prior to draw from.
        """
        joint, draws = {}, {}

        def choose(name: str, fn: Any, chart: Chart) -> Tensor:
            latent = self.latents[name]
            has_prior = chart.discrete or self.first.masks[name] is not False
            draw = prior_draw(fn, chart) if has_prior else None
            joint[name] = latent.pack(free_guess(chart, draw, from_prior=True))
            others = joint[name] if draw is not None or chart.discrete else joint[name] * math.nan
            draws[name] = others.expand(count, -1)
            if draw is not None and (free := free_draws(fn, chart, count)) is not None:
                free = latent.pack_rows(free)
                draws[name] = torch.where(free.isfinite(), free, others)
            return joint[name]

        self._run(choose, scored=False)
        like = torch.empty(0, dtype=torch.float64)
        return self.coordinates.join(joint, like, (1,)), self.coordinates.join(
            draws, like, (count,)
        )

    def bounds_at(self, point: Tensor) -> dict[str, Tensor]:
        """The lower and upper bounds of each discrete site's coordinates, as two rows."""
        free, bounds = self.coordinates.split(point), {}

        def choose(name: str, _: Any, chart: Chart) -> Tensor:
            if chart.discrete:
                bounds[name] = self._bounds(name, chart)
            return free[name]

        self._run(choose, scored=False)
        return bounds

    def laws_at(self, point: Tensor) -> dict[str, Tensor]:
        """For each location-scale site, its centred coordinates, location and scale, stacked."""
        free, laws = self.coordinates.split(point), {}

        def choose(name: str, fn: Any, chart: Chart) -> Tensor:
            latent, inner = self.latents[name], getattr(chart, "inner", chart)
            law = location_scale(peel(fn).base, inner)
            if law is not None and latent.live is None and peel(fn).mask is True:
                centred = inner.inverse(_value(latent, chart, latent.unpack(free[name])).value)
                centred = law.loc + law.uncorrelated(centred - law.loc)
                laws[name] = torch.stack(torch.broadcast_tensors(centred, law.loc, law.scale))
            return free[name]

        self._run(choose, scored=False)
        return laws

    def position_of(self, latent_values: Tensor, _: Tensor, __: Names) -> dict[str, Tensor]:
        values, free = self.sites.only([*self.latents]).split(latent_values), {}

        def choose(name: str, _: Any, chart: Chart) -> Tensor:
            latent = self.latents[name]
            value = values[name].to(latent.device, None if latent.discrete else latent.dtype)
            free[name] = latent.pack(chart.inverse(value))
            return free[name]

        self._run(choose, scored=False)
        return {"position": self.coordinates.join(free, latent_values)}
