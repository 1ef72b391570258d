"""Estimates from the signed measures, each beside the same one without its corrections."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import pyro_coupled as pc
from pyro_coupled.estimator.estimates import measures
from pyro_coupled.estimator.estimates.record import Atoms
from tests.estimator.estimates.exact import (
    COVARIANCE,
    from_draws,
    normals,
    short_run,
    uncorrected,
    z_score,
)

SD = np.sqrt(np.diag(COVARIANCE))


def first(sites):
    return sites["x"][0]


def test_atoms_reproduce_the_replicates():
    record = short_run()._record
    again = measures.record_of(record, lambda rows: rows, len(record.centre))
    torch.testing.assert_close(again.replicates, record.replicates)
    torch.testing.assert_close(again.sd, record.sd)
    ones = measures.integrate(record.atoms, lambda rows: torch.ones_like(rows[:, :1]), 1)
    torch.testing.assert_close(ones, torch.ones_like(ones))


def test_a_function_afterwards_equals_one_given_beforehand():
    result = short_run()
    for quantity in ("product", lambda sites: sites["x"].prod()):
        estimate = result.estimate(quantity)
        torch.testing.assert_close(estimate.mean, result.mean["product"])
        torch.testing.assert_close(estimate.stderr, result.stderr["product"])


EDGES, POINTS = [-math.inf, -1.0, 0.0, 0.5, 2.0], np.array([1.0, -1.0, 0.0, 1.0])
CASES = {
    "function": (lambda r: r.estimate(lambda sites: sites["x"].cos()), np.exp(-(SD**2) / 2)),
    "histogram": (lambda r: r.histogram(first, bins=EDGES), np.diff(stats.norm.cdf(EDGES))),
    "cdf": (lambda r: r.cdf("x", POINTS), stats.norm.cdf(POINTS[:, None] / SD)),
    "cdf of an indicator": (lambda r: r.cdf("up", 0), 0.5),
    "covariance": (lambda r: r.covariance("x"), COVARIANCE),
    "cross-covariance": (
        lambda r: r.covariance("x", "up"),
        np.array(COVARIANCE[0]) * stats.norm.pdf(0),
    ),
}


@pytest.mark.parametrize("estimate, exact", CASES.values(), ids=CASES)
def test_against_exact_values(estimate, exact):
    found = estimate(short_run())
    assert found.mean.shape == found.stderr.shape == np.shape(exact)
    assert z_score(found, exact) < 4
    assert z_score(estimate(uncorrected(short_run())), exact) > 4


def test_quantiles():
    result, probs = short_run(), np.array([0.05, 0.5, 0.9])
    exact = stats.norm.ppf(probs)
    tolerance = 4 * result.cdf(first, exact).stderr.numpy() / stats.norm.pdf(exact)
    assert (abs(result.quantile(first, probs).numpy() - exact) < tolerance).all()
    assert (abs(uncorrected(result).quantile(first, probs).numpy() - exact) > tolerance).all()
    assert result.quantile("x", probs).shape == (3, 2)
    assert (result.quantile("x", torch.linspace(0.001, 0.999, 500)).diff(dim=0) >= 0).all()


def test_quantiles_without_corrections_are_the_empirical_ones():
    draws, probs = (3 * normals(8, 4)).round(), np.arange(1, 32) / 32
    found = from_draws({"x": draws}).quantile("x", probs)
    assert found.tolist() == np.quantile(draws.numpy(), probs, method="inverted_cdf").tolist()


def test_covariance_is_unbiased_with_two_pairs():
    # Every pair of draws of a fair coin: the average over them is the expectation.
    outcomes = torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 2)
    runs = [from_draws({"x": draws[:, None]}) for draws in outcomes]
    assert sum(float(run.covariance("x").mean) for run in runs) / 4 == pytest.approx(0.25)
    assert sum(float(run.sd["x"] ** 2) for run in runs) / 4 == pytest.approx(0.125)


def test_covariance_and_its_stderr_survive_a_large_mean():
    draws = normals(4000, 5)
    estimate = from_draws({"x": 1e9 + draws}).covariance("x")
    assert z_score(estimate, 1.0) < 4
    kurtosis = 3 + 12 / 5  # of a chi-square with 5 degrees of freedom
    error = ((kurtosis - 1) / 4 / 4000) ** 0.5
    assert float(estimate.stderr) == pytest.approx((2 / draws.numel()) ** 0.5, rel=4 * error)


@pytest.mark.parametrize("pairs, length", [(2, 1100), (300, 6)], ids=["long", "many"])
def test_chunks_do_not_matter(pairs, length):
    count, frequencies, sizes = 1100, normals(2048), []
    corrections = torch.arange(count) % pairs, normals(count, seed=1), normals(count, 2, seed=2)
    atoms = Atoms(normals(pairs, length, 2, seed=3), *corrections)

    def estimates(frequencies):
        def waves(rows):
            sizes.append(len(rows))
            return (rows[:, :1] * frequencies).sin()

        values = measures.push_forward(atoms, waves, len(frequencies))
        integrals = measures.integrate(atoms, waves, len(frequencies))
        return torch.cat([integrals.T, measures.covariance(values, atoms).mean], 1)

    in_chunks = estimates(frequencies)
    assert max(sizes) < count
    sizes.clear()
    at_once = torch.cat([estimates(few) for few in frequencies.split(256)])
    assert min(sizes) == count
    torch.testing.assert_close(in_chunks, at_once)


def test_bins_follow_numpy_at_the_edges():
    draws, edges = (2 * normals(20, 5)).round(), [-2.0, -1.0, 1.0, 2.0]
    found = from_draws({"x": draws}).histogram("x", bins=edges).mean
    np.testing.assert_allclose(found, np.histogram(draws.numpy(), edges)[0] / 100)


def test_automatic_bins():
    noise = normals(2000, 2)
    noise[0, 0] = 1e6
    result = from_draws({"x": noise, "sign": noise > 0, "wide": (40 * noise.clamp(-3, 3)).long()})
    histogram = result.histogram("x", bins=12)
    assert len(histogram.mean) == 12 and histogram.edges[-1] < 5 and histogram.mean.sum() > 0.997
    assert result.histogram("sign").edges.tolist() == [-0.5, 0.5, 1.5]
    edges = result.histogram("wide").edges
    assert len(edges) <= 31 and (edges % 1 == 0.5).all()
    constant = from_draws({"x": torch.full((3, 2), 0.3)}).histogram("x")
    assert constant.mean.sum() == 1


def test_a_loaded_result_gives_the_same_answers(tmp_path):
    short_run().save(tmp_path / "run.npz")
    loaded = pc.Result.load(tmp_path / "run.npz")
    for estimate, _ in CASES.values():
        torch.testing.assert_close(estimate(loaded).mean, estimate(short_run()).mean)
    for answer in (
        lambda r: r.quantile("x", 0.3),
        lambda r: r.get_samples(7, sites=["x", "up"]),
        lambda r: r.wasserstein_bound([0, 3]),
        lambda r: r.confidence_interval()["x"].lower,
    ):
        torch.testing.assert_close(answer(loaded), answer(short_run()))
    assert loaded._repr_html_() == short_run()._repr_html_()
