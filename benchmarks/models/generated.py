"""Random small models with awkward features, whose means are known by quadrature.

A model is a chain of up to three sites. Each is a change of scale and place of a standard value u,
and its place may follow the u before it. Every prior and factor is a function of one u, so the u's
are independent, and each mean is a sum of integrals in one dimension. In the model's own
coordinates the walls and steps are oblique or curved.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_CELLS, _REACH = 2**21, 400.0  # of the quadrature, whose cells are finest near zero
Formula = Callable[[Tensor], Tensor]


def _with_far_mode(loc: Tensor, scale: Tensor) -> Any:
    shares = dist.Categorical(loc.new_tensor([1 - 2e-4, 2e-4]))
    return dist.MixtureSameFamily(shares, dist.Normal(loc + scale * loc.new_tensor([0, 60]), scale))


# Of a location and a scale. Those on part of the line take no location.
PRIORS: dict[str, Callable[[Tensor, Tensor], Any]] = {
    "normal": dist.Normal,
    "Student": lambda loc, scale: dist.StudentT(7.0, loc, scale),
    "Laplace": dist.Laplace,
    "far mode": _with_far_mode,
    "moving bounds": lambda loc, scale: dist.Uniform(loc - 2 * scale, loc + 3 * scale),
    "gamma": lambda _, scale: dist.Gamma(1.5, 1 / scale),
    "half-normal": lambda _, scale: dist.HalfNormal(1.5 * scale),
}
_POSITIVE = ("gamma", "half-normal")
LINKS: dict[str, Formula] = {
    "free": torch.zeros_like,
    "linear": lambda u: 1.5 * u,
    "curved": lambda u: 2 * u.tanh().square(),
}


def _normal_cdf(d: Tensor) -> Tensor:
    return dist.Normal(d.new_zeros(()), 1.0).cdf(d)


# Of the distance d from a place at the lower edge of the prior's bulk, or within it.
FEATURES: dict[str, Formula] = {
    "none": torch.zeros_like,
    "wall": lambda d: torch.where(d > 0, 0.0, -math.inf),
    "interval": lambda d: torch.where((d > 0) & (d < 1.2), 0.0, -math.inf),
    "hole": lambda d: torch.where((d - 0.5).abs() < 0.25, -math.inf, 0.0),
    "step": lambda d: torch.where(d > 0, 1.5, 0.0),
    "smooth step": lambda d: (300 * d).tanh(),
    "stairs": lambda d: -0.3 * (2 * d).floor().abs(),
    "sliver": lambda d: torch.where(d.abs() < 0.01, 4.0, 0.0),
    "kink": lambda d: -2 * d.abs(),
    "hinge": lambda d: -3e4 * torch.relu(-d),
    "smooth wall": lambda d: logsigmoid(500 * d),
    "mirror": lambda d: -((d - 1).square() - 1.5).square() / 0.1,
    "censored": lambda d: 0.02 * (1 - _normal_cdf(12 - d)).log(),
    "truncated": lambda d: -0.05 * (_normal_cdf(11 + d.tanh()) - _normal_cdf(10 + d.tanh())).log(),
}
_EXACTLY: dict[str, Formula] = {  # for the quadrature, which has no help with tails
    "censored": lambda d: 0.02 * torch.special.log_ndtr(d - 12),
    "truncated": lambda d: (
        -0.05 * (torch.erfc((10 + d.tanh()) / 2**0.5) - torch.erfc((11 + d.tanh()) / 2**0.5)).log()
        + 0.05 * math.log(2)
    ),
}


class Answer(NamedTuple):
    mean: float
    sd: float


@dataclass(frozen=True)
class Site:
    prior: str
    link: str
    feature: str
    place: float
    chance: float  # that the feature applies; under 1, a discrete switch decides
    scale: float
    shift: float  # in scales

    def __str__(self) -> str:
        switch = "" if self.chance == 1 else f" with chance {self.chance:g}"
        return f"{self.link} {self.prior} × {self.scale:g}, {self.feature} at {self.place}{switch}"

    def loc(self, before: Tensor) -> Tensor:
        return self.scale * (self.shift + LINKS[self.link](before))

    @cached_property
    def _law(self) -> tuple[Tensor, Tensor, float]:
        """Points u, their probabilities, and the probability that the switch is on."""
        ends = torch.linspace(-1, 1, _CELLS + 1, dtype=torch.float64) * math.asinh(_REACH)
        u, widths = (ends.sinh()[1:] + ends.sinh()[:-1]) / 2, ends.sinh().diff()
        prior = PRIORS[self.prior](u.new_zeros(()), u.new_ones(()))
        is_inside = prior.support.check(u)
        u, widths = u[is_inside], widths[is_inside]
        masses = prior.log_prob(u).exp() * widths
        on = (
            self.chance
            * (FEATURES | _EXACTLY)[self.feature](u - self.place).double().exp()
            * masses
        )
        total = on + (1 - self.chance) * masses
        return u, total / total.sum(), float(on.sum() / total.sum())

    def moments(self, function: Formula) -> tuple[float, float]:
        """The mean and variance of a function of u."""
        u, chances, _ = self._law
        mean = chances @ function(u)
        return float(mean), float(chances @ (function(u) - mean).square())

    @property
    def switch(self) -> Answer:
        chance = self._law[2]
        return Answer(chance, math.sqrt(chance * (1 - chance)))


@dataclass(frozen=True)
class Generated:
    sites: list[Site]
    dtype: torch.dtype
    precision: float

    def __str__(self) -> str:
        return "; ".join(map(str, self.sites))

    def __call__(self) -> None:
        u = torch.zeros((), dtype=self.dtype)
        for number, site in enumerate(self.sites):
            loc, scale = site.loc(u), u.new_tensor(site.scale)
            u = (pyro.sample(f"x{number}", PRIORS[site.prior](loc, scale)) - loc) / scale
            factor = FEATURES[site.feature](u - site.place).to(u)
            if site.chance < 1:
                is_on = pyro.sample(f"on{number}", dist.Bernoulli(u.new_tensor(site.chance)))
                factor = torch.where(is_on == 1, factor, 0.0)
            pyro.factor(f"feature{number}", factor)

    def answers(self) -> dict[str, Answer]:
        found = {}
        for number, site in enumerate(self.sites):
            mean, variance = site.moments(lambda u, site=site: site.scale * u)
            loc, spread = self.sites[number - 1].moments(site.loc)  # the first site's is constant
            found[f"x{number}"] = Answer(mean + loc, math.sqrt(variance + spread))
            if site.chance < 1:
                found[f"on{number}"] = site.switch
        return found


def generated(seed: int) -> Generated:
    pick, sites = random.Random(seed), list[Site]()
    for number in range(pick.choice([1, 2, 2, 3])):
        prior = pick.choice([*PRIORS])
        is_placed = prior not in _POSITIVE
        site = Site(
            prior,
            link=pick.choice([*LINKS]) if number and is_placed else "free",
            feature=pick.choice([*FEATURES, *["none"] * 4 * number]),
            place=pick.choice([-1.8, -1.0, 0.0, 0.7] if is_placed else [0.05, 0.3, 1.0]),
            chance=pick.choice([1, 1, 1, 1, 0.5, 0.02, 1e-4]),
            scale=pick.choice([1, 1, 2**-13, 2**13]),
            shift=pick.choice([0, 0, 100]) if is_placed else 0,
        )
        sites.append(site)
    dtype = pick.choice([torch.float32, torch.float64])
    return Generated(sites, dtype, precision=pick.choice([0.03, 0.01, 0.003]))
