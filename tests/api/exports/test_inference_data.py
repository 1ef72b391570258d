import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from scipy import stats

import pyro_coupled as pc
from pyro_coupled.base.randomness import seeded
from tests.estimator.estimates.exact import from_draws, normals, short_run, with_record

pytestmark = pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
IS_OLD = az.__version__.startswith("0.")
Y = torch.tensor([0.3, -0.5, 1.4, 0.9, 0.1, 1.1])


def model(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.deterministic("twice", 2 * mu)
    with pyro.plate("data", len(y)):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def pointwise(data):
    return stats.norm.logpdf(Y.numpy(), data.posterior["mu"].values[..., None])


def assert_plottable(data):
    plt.close("all")
    for plot in (az.plot_trace, az.plot_forest, az.plot_posterior if IS_OLD else az.plot_dist):
        plot(data)
    assert len(plt.get_fignums()) == 3
    plt.close("all")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("arviz") / "run.npz"
    options = {"num_pairs": 4000, "keep_draws": True, "seed": 0, "disable_progbar": True}
    pc.UnbiasedMCMC(model, **options).run(Y).save(path)
    return pc.Result.load(path)


def test_summary_and_loo_match_the_conjugate_answers(result):
    data = pc.to_arviz(result, model=model, args=(Y,))
    assert data.posterior["twice"].shape == (4, 1000)
    np.testing.assert_allclose(data.log_likelihood["y"], pointwise(data), rtol=1e-5)
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    row = az.summary(data, round_to="none").loc["mu"]
    assert abs(row["mean"] - float(Y.sum()) / 7) < 4 * row["mcse_mean"]

    exact = stats.norm.logpdf(Y, (Y.sum() - Y) / 6, (7 / 6) ** 0.5).sum()
    weights = np.exp(-pointwise(data)).reshape(4000, -1)  # one draw from each pair
    tolerance = 4 * (weights / weights.mean(0)).sum(1).std() / 4000**0.5
    in_sample = np.log((1 / weights).mean(0)).sum()
    assert (
        abs(getattr(az.loo(data), "elpd_loo" if IS_OLD else "elpd") - exact)
        < tolerance
        < abs(in_sample - exact)
    )


def test_plots_and_named_dimensions(result):
    names = {"coords": {"unit": list("abcdef")}, "dims": {"y": ["unit"]}}
    data = pc.to_arviz(result, model=model, kwargs={"y": Y}, num_samples=200, **names)
    assert data.log_likelihood["y"].sel(unit="c").shape == (4, 50)
    assert_plottable(data)


def test_corrections_never_pass_as_draws():
    atoms = short_run()._record.atoms
    poisoned = with_record(short_run(), atoms=atoms._replace(value=atoms.value * torch.nan))
    data = pc.to_arviz(poisoned, num_samples=10**6)
    assert [*data] == ["posterior"] and "Plain MCMC" in data.posterior.attrs["note"]
    np.testing.assert_array_equal(data.posterior["x"], atoms.chain[..., :2].reshape(4, -1, 2))


def test_chains_need_not_be_joined():
    draws = normals(3, 8)
    result = from_draws({"x": draws})
    np.testing.assert_array_equal(pc.to_arviz(result).posterior["x"], draws)
    with pytest.raises(ValueError, match="num_chains"):
        pc.to_arviz(result, num_chains=4)


def test_events_masks_and_factors():
    rows, keep = Y.reshape(3, 2), torch.tensor([True, False, True])

    def awkward():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.factor("penalty", -mu.abs())
        pyro.sample("off", dist.Normal(mu, 1.0).mask(False), obs=Y[0])
        with pyro.plate("rows", 3):
            pyro.sample("event", dist.Normal(mu, 1.0).expand([2]).to_event(1), obs=rows)
            pyro.sample("masked", dist.Normal(mu, 1.0).mask(keep), obs=Y[:3])

    dims = {"event": ["row", "column"], "masked": ["row"]}
    data = pc.to_arviz(from_draws({"mu": normals(4, 10)}), model=awkward, dims=dims)
    found, exact = data.log_likelihood, pointwise(data)
    assert set(found) == {"event", "masked"} and found["event"].dims[2:] == ("row",)
    np.testing.assert_allclose(found["event"], exact.reshape(4, 10, 3, 2).sum(-1), rtol=1e-5)
    np.testing.assert_allclose(found["masked"], exact[..., [0, 2]], rtol=1e-5)


def pyro_run(model, *args):
    with seeded(0):
        kernel = pc.CoupledMH(model, proposal=pc.RandomWalk(1.0))
        mcmc = MCMC(kernel, num_samples=60, warmup_steps=5, disable_progbar=True)
        mcmc.run(*args)
    return mcmc


def test_a_pyro_run_converts_either_way():
    mcmc = pyro_run(model, Y)
    ours = pc.to_arviz(mcmc)
    np.testing.assert_array_equal(ours.posterior["mu"][0], mcmc.get_samples()["mu"])
    np.testing.assert_allclose(ours.log_likelihood["y"], pointwise(ours), rtol=1e-5)
    if IS_OLD:  # ArviZ 1 has no converter of its own
        with seeded(0):
            theirs = az.from_pyro(mcmc)
        for group, name in (("posterior", "mu"), ("sample_stats", "diverging")):
            np.testing.assert_array_equal(ours[group][name], theirs[group][name])
        np.testing.assert_allclose(theirs.log_likelihood["y"], pointwise(theirs), rtol=1e-5)
    mcmc._diagnostics[0]["divergences"] = [3]
    assert np.flatnonzero(pc.to_arviz(mcmc).sample_stats["diverging"]).tolist() == [3]


def test_a_pyro_run_of_a_discrete_model_that_does_not_broadcast():
    def indexed():
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        mu = pyro.sample("mu", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(mu[z], 1.0), obs=Y[0])

    data = pc.to_arviz(pyro_run(indexed))
    loc = data.posterior["mu"].values[0, np.arange(60), data.posterior["z"].values[0]]
    exact = stats.norm.logpdf(0.3, loc)
    np.testing.assert_allclose(data.log_likelihood["y"][0], exact, rtol=1e-5)


def test_converting_leaves_the_generator_alone(result):
    before = torch.get_rng_state()
    pc.to_arviz(result, model=model, args=(Y,), num_samples=40)
    assert torch.equal(before, torch.get_rng_state())


def test_bad_requests(result):
    for wrong in ({"other": normals(4, 5)}, {"mu": normals(4, 5, 2)}):
        with pytest.raises(ValueError, match="site 'mu'"):
            pc.to_arviz(from_draws(wrong), model=model, args=(Y,))
    with pytest.raises(ValueError, match="keep_draws=True"):
        pc.to_arviz(with_record(result, atoms=None))
    with pytest.raises(TypeError, match="tuple"):
        pc.to_arviz(result, model=model, args=Y)
    with pytest.raises(ValueError, match="model="):
        pc.to_arviz(result, args=(Y,))
    with pytest.raises(TypeError, match="Result"):
        pc.to_arviz({"mu": Y})
    with pytest.raises(ValueError, match="run"):
        pc.to_arviz(MCMC(pc.CoupledHMC(model), num_samples=5))


def test_an_indicator_can_be_plotted():
    options = {"num_pairs": 40, "keep_draws": True, "seed": 0, "disable_progbar": True}
    result = pc.UnbiasedMCMC(model, functions={"up": lambda s: s["mu"] > 0.5}, **options).run(Y)
    data = pc.to_arviz(result, num_samples=200)
    assert (data.posterior["up"] == (data.posterior["mu"] > 0.5)).all()
    assert_plottable(data)
