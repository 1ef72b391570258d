import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.base.randomness import seeded
from pyro_coupled.estimator.runs.job import Job
from tests.estimator.estimates.exact import Autoregression, Refresh, run_quietly, sampler

RHO = 0.6
EXACT = {"x": (1 + RHO) / (1 - RHO), "square": 2 * (1 + RHO**2) / (1 - RHO**2)}
SQUARE = {"square": lambda sites: sites["x"] ** 2}


def finished(kernel, **options):
    mcmc = sampler(kernel, **{"num_pairs": 100} | options)
    return mcmc, run_quietly(mcmc)


def z(variance, name, exact):
    return float((variance.mean[name] - exact).abs() / variance.stderr[name])


# In the second schedule, most of the weight is on the corrections.
@pytest.mark.parametrize("burn_in, horizon, lag", [(8, 30, 8), (0, 3, 2)])
def test_an_autoregression(burn_in, horizon, lag):
    schedule = {"burn_in": burn_in, "horizon": horizon, "lag": lag}
    mcmc, _ = finished(Autoregression(RHO), functions=SQUARE, **schedule)
    variance = mcmc.asymptotic_variance(20_000)
    for name, exact in EXACT.items():
        assert z(variance, name, exact) < 4
    assert z(variance, "x", 1.0) > 4  # what independent draws would have


def test_dropping_the_corrections_is_caught(monkeypatch):
    def uncorrected(*arguments, right=Job.run):
        record = right(*arguments)
        return record._replace(atoms=record.atoms._replace(weight=0 * record.atoms.weight))

    mcmc, _ = finished(Autoregression(RHO), burn_in=0, horizon=3, lag=2)
    monkeypatch.setattr(Job, "run", uncorrected)
    assert z(mcmc.asymptotic_variance(20_000), "x", EXACT["x"]) > 4


def test_efficiency_is_near_one_for_a_long_horizon():
    stay, length, pairs = 0.5, 100, 4000
    mcmc, _ = finished(Refresh(stay), burn_in=20, horizon=19 + length, lag=20, num_pairs=pairs)
    variance = mcmc.asymptotic_variance(4000)
    plain = (1 + stay) / (1 - stay)
    of_window = (plain - 2 * stay / (1 - stay) ** 2 / length) / length
    exact = plain / (of_window * (19 + length + 1 / (1 - stay)))
    error = exact * (2 / pairs + float(variance.stderr["x"] / plain) ** 2) ** 0.5
    assert abs(float(variance.efficiency["x"]) - exact) < 4 * error < 1 - exact


def plain_chain_squares(noise, chains=4000, steps=1000):
    """T times the squared averages of stationary random walks, with noise in the log density."""
    x = torch.randn(chains)
    log_p, total = -x * x / 2 + noise**2 + noise * torch.randn(chains), 0
    for _ in range(steps):
        new = x + 2.4 * torch.randn(chains)
        new_log_p = -new * new / 2 + noise * torch.randn(chains)
        moves = torch.rand(chains).log() < new_log_p - log_p
        x, log_p = torch.where(moves, new, x), torch.where(moves, new_log_p, log_p)
        total = total + x
    return total**2 / steps


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_built_in_kernels_against_long_plain_chains(noise):
    options = {"log_prob": lambda x: -(x * x).sum(-1) / 2, "proposal": pc.RandomWalk(2.4)}
    kernel = pc.CoupledMH(**options)
    if noise:
        kernel = pc.CoupledPseudoMarginal(
            log_likelihood=lambda sites: noise * torch.randn_like(sites["x"][:, 0]), **options
        )
    variance = finished(kernel, burn_in=30, horizon=60, lag=30)[0].asymptotic_variance(8000)

    def distance(squares):
        error = (squares.var() / len(squares) + variance.stderr["x"] ** 2).sqrt()
        return (variance.mean["x"] - squares.mean()).abs() / error

    with seeded(0):
        assert distance(plain_chain_squares(noise)) < 4 < distance(plain_chain_squares(1 - noise))


def test_it_repeats_and_leaves_the_generator_alone():
    mcmc, _ = finished(Refresh(0.5), burn_in=2, horizon=5, lag=2)
    before = torch.get_rng_state()
    first, second = (mcmc.asymptotic_variance(10).mean["x"] for _ in range(2))
    assert torch.equal(first, second) and torch.equal(before, torch.get_rng_state())


def test_it_needs_a_run():
    with pytest.raises(ValueError, match="run"):
        sampler(Refresh(0.5)).asymptotic_variance()
