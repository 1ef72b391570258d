"""Extending a run, fitting one into a time, and reading one that was interrupted."""

import pyro.distributions as dist
import pytest
import torch
from pyro import sample

import pyro_coupled as pc
from tests.estimator.estimates import exact
from tests.estimator.runs.cases import DATA, assert_same, in_blocks, init_mu, location, walk

MEAN, SD = float(DATA.sum()) / 5, 5**-0.5


def sampler(**options):
    options = {"seed": 0, "control_variates": False, "disable_progbar": True} | options
    return pc.UnbiasedMCMC(location, **options)


def small(**options):
    return in_blocks(walk(location), init=init_mu, burn_in=30, horizon=60, lag=30, **options)


def assert_reaches(result, precision):
    assert abs(result.mean["mu"] - MEAN) < 4.5 * result.stderr["mu"] < 4.5 * 1.25 * precision * SD


def test_extending_keeps_the_pairs_and_reaches_the_finer_precision():
    mcmc = sampler(precision=0.05)
    first = mcmc.run(DATA)
    assert first.stderr["mu"] > 2 * 0.002 * SD
    more = mcmc.extend(precision=0.002)
    assert torch.equal(more.meeting_times[: len(first.meeting_times)], first.meeting_times)
    assert_reaches(more, 0.002)
    assert more.settings.precision == 0.002 and first.settings.precision == 0.05
    assert_same(mcmc.extend(precision=0.01), more)


def test_extending_to_a_number_of_pairs_weighs_them_equally():
    mcmc = exact.sampler(exact.Refresh(0.2), num_pairs=100, burn_in=4, horizon=9, lag=3)
    first, more = mcmc.run(), mcmc.extend(num_pairs=300)
    assert more.settings.num_pairs == 300
    assert torch.allclose(more.replicates["x"][:100], first.replicates["x"])


def test_extended_runs_are_unbiased_and_their_intervals_cover():
    def z_score(seed):
        options = {"num_pairs": 32, "burn_in": 2, "horizon": 5, "lag": 2, "seed": seed}
        mcmc = exact.sampler(exact.Refresh(0.3), **options)
        mcmc.run()
        result = mcmc.extend(precision=0.06)
        return float(result.mean["x"] / result.stderr["x"])

    with pytest.warns(pc.ReliabilityWarning):
        scores = torch.tensor([*map(z_score, range(150))])
    assert abs(scores.mean()) < 4 / 150**0.5 and abs(scores.std() - 1) < 4 / 300**0.5


def test_a_checkpoint_resumes_at_a_finer_precision_as_extend_would(tmp_path):
    mcmc = sampler(precision=0.05)
    mcmc.run(DATA)
    sampler(precision=0.05, checkpoint=tmp_path).run(DATA)
    resumed = sampler(precision=0.003, checkpoint=tmp_path).run(DATA)
    assert_same(resumed, mcmc.extend(precision=0.003))
    assert_same(pc.Result.load(tmp_path), resumed)


def test_extending_with_workers_gives_the_same_result():
    def extended(**options):
        mcmc = small(**options)
        mcmc.run(DATA)
        return mcmc.extend(num_pairs=80)

    assert_same(extended(workers=2), extended())


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "either precision or num_pairs"),
        ({"precision": 0.1, "num_pairs": 99}, "either precision or num_pairs"),
        ({"precision": -1.0}, "precision"),
        ({"num_pairs": 3}, "num_pairs"),
    ],
)
def test_a_wrong_extension_is_refused_and_loses_nothing(options, message):
    mcmc = small()
    with pytest.raises(ValueError, match=r"Call run\(\) before extend"):
        mcmc.extend(precision=0.1)
    mcmc.run(DATA)
    with pytest.raises(ValueError, match=message):
        mcmc.extend(**options)
    assert mcmc.extend(num_pairs=60).settings.num_pairs == 60


def test_a_time_budget_stops_short_of_an_unreachable_precision():
    with pytest.warns(pc.ReliabilityWarning, match="precision=1e-07 was not reached"):
        assert_reaches(sampler(precision=1e-7, max_seconds=2).run(DATA), 0.2)


def test_a_time_budget_alone_asks_for_no_precision():
    result = sampler(max_seconds=2).run(DATA)
    assert result.settings.precision is None
    assert_reaches(result, 0.2)


def test_a_time_budget_and_a_number_of_pairs_exclude_each_other():
    with pytest.raises(ValueError, match="num_pairs or max_seconds"):
        sampler(max_seconds=2, num_pairs=100)


def test_an_interrupted_run_gives_its_finished_pairs_and_says_so(tmp_path):
    whole = small(checkpoint=tmp_path).run(DATA)
    (tmp_path / "block-000003.npz").unlink()
    with pytest.warns(pc.ReliabilityWarning, match="partial: 36 of 48"):
        part = pc.Result.load(tmp_path)
    assert torch.equal(part.replicates["mu"], whole.replicates["mu"][:36])
    for block in tmp_path.glob("block-*"):
        block.unlink()
    with pytest.raises(pc.StorageError, match="No pairs had finished"):
        pc.Result.load(tmp_path)


def test_the_sampler_answers_as_pyros_does(capsys):
    mcmc = pc.UnbiasedMCMC(lambda: sample("x", dist.Gamma(2.0, 1.0)), seed=0, disable_progbar=True)
    with pytest.raises(ValueError, match=r"Call run\(\) before summary"):
        mcmc.summary()
    result = mcmc.run()
    mcmc.summary(prob=0.5)
    assert "75%" in capsys.readouterr().out
    assert torch.equal(mcmc.get_samples(10)["x"], result.get_samples(10)["x"])
    with pytest.raises(TypeError, match="'num_samples'.*precision=0.03"):
        pc.UnbiasedMCMC(location, num_samples=1000)
