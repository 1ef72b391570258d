"""Kernels whose laws are known in closed form, and runs of them with no tuning."""

import math
import warnings
from functools import cache

import torch

import pyro_coupled as pc
from pyro_coupled.api.result import Settings
from pyro_coupled.base.layout import Layout
from pyro_coupled.estimator.estimates.record import Atoms, PairRecord

SHIFT = 2.0  # of the starting law from the target, in every coordinate


class Refresh:
    """Stays put with probability `stay`, or else draws afresh from N(0, `covariance`)."""

    def __init__(self, stay, covariance=((1.0,),)):
        self.stay = stay
        self.factor = torch.linalg.cholesky(torch.tensor(covariance, dtype=torch.float64))

    def step(self, x):
        return self.couple(x, x)[0]

    def couple(self, x, y):
        stays, fresh = torch.rand(len(x), 1) < self.stay, torch.randn_like(x) @ self.factor.T
        return torch.where(stays, x, fresh), torch.where(stays, y, fresh)


class Autoregression:
    """X' = rho X + noise with stationary law N(0, 1), under the reflection-maximal coupling."""

    def __init__(self, rho):
        self.rho, self.scale = rho, math.sqrt(1 - rho**2)

    def step(self, x):
        return self.rho * x + self.scale * torch.randn_like(x)

    def couple(self, x, y):
        noise, gap = torch.randn_like(x), self.rho * (x - y) / self.scale
        meets = torch.rand_like(x).log() <= (noise**2 - (noise + gap) ** 2) / 2
        new = self.rho * x + self.scale * noise
        return new, torch.where(meets, new, self.rho * y - self.scale * noise)


def sampler(kernel, dim=1, **options):
    def init(n):
        return {"x": SHIFT + torch.randn(n, dim, dtype=torch.float64)}

    fixed = {"init": init, "seed": 0, "jit_compile": False, "disable_progbar": True}
    return pc.UnbiasedMCMC(kernel, **fixed | options)


def run_quietly(mcmc):
    """These runs are short on purpose, so that their bias is large."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.ReliabilityWarning)
        return mcmc.run()


COVARIANCE = ((1.0, 0.6), (0.6, 2.0))


@cache
def short_run():
    """So short that the first chain alone is far from N(0, COVARIANCE)."""
    schedule = {"burn_in": 1, "horizon": 6, "lag": 2}
    functions = {"product": lambda sites: sites["x"].prod(), "up": lambda sites: sites["x"][0] > 0}
    options = {"num_pairs": 20_000, "keep_draws": True, "functions": functions}
    return run_quietly(sampler(Refresh(0.6, COVARIANCE), 2, **schedule, **options))


def with_record(result, **changes):
    record = result._record._replace(**changes)
    return pc.Result(record, result._layout, result._latent, [], result.settings, [])


def uncorrected(result):
    """The deliberately wrong variant: plain MCMC, with the signed corrections dropped."""
    chain, *corrections = result._record.atoms
    return with_record(result, atoms=Atoms(chain, *(field[:0] for field in corrections[:3])))


def z_score(estimate, exact):
    errors = (estimate.mean - torch.as_tensor(exact, dtype=torch.float64)) / estimate.stderr
    return float(errors.abs().max())


def from_draws(draws, warnings=(), kernel="test kernel"):
    """The result of pairs that met at once, from {name: [pairs, steps, ...] draws}."""

    layout = Layout.of({name: value[0, 0] for name, value in draws.items()})
    pairs, length = next(iter(draws.values())).shape[:2]
    chain = layout.join(draws, torch.zeros((), dtype=torch.float64), (pairs, length))
    centre, none = chain[0, 0], torch.zeros(pairs, dtype=torch.long)
    atoms = Atoms(chain, none[:0], centre[:0], chain[:0, 0])
    squares = ((chain - centre) ** 2).mean(1).sum(0)
    record = PairRecord(chain.mean(1), centre, squares, none + 1, centre.new_zeros(1), none, atoms)
    settings = Settings(kernel, "direct", False, pairs, 0, length - 1, 1, None, 100, 0)
    return pc.Result(record, layout, [*draws], [], settings, warnings)


def normals(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
