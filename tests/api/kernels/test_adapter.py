"""The kernels under Pyro's own drivers."""

import multiprocessing
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.mcmc import StreamingMCMC, api
from pyro.infer.mcmc.util import initialize_model
from torch import tensor
from torch.testing import assert_close

import pyro_coupled as pc
from tests.api.kernels.examples import Conditional, coin_and_mean, walk
from tests.couplings.exact import (
    assert_mean,
    correlated,
    normal,
    quartic,
    seeded_float64,  # noqa: F401
)


@pytest.fixture(autouse=True)
def one_process(monkeypatch):
    monkeypatch.setattr(api.mp, "cpu_count", lambda: 1)


def run(kernel, *args, num_samples=1000, warmup_steps=50, driver=MCMC, **options):
    mcmc = driver(kernel, num_samples, warmup_steps, **{"disable_progbar": True} | options)
    mcmc.run(*args)
    return mcmc


def assert_chain_mean(draws, exact):
    assert_mean(draws.unflatten(0, (25, -1)).mean(1), exact)


def moving_bound():
    pyro.sample("x", dist.Uniform(0.0, pyro.sample("top", dist.Gamma(4.0, 2.0))))


def creeping(model):
    return pc.CoupledMH(model, proposal=pc.RandomWalk(1e-9))


@pytest.mark.parametrize("kind", [pc.CoupledMH, pc.CoupledHMC])
def test_samples_summary_and_diagnostics(kind, capsys):
    mcmc = run(kind(coin_and_mean), tensor(2.0))
    samples = mcmc.get_samples()
    assert samples.keys() == {"p", "mu"}
    assert_chain_mean(samples["p"], 0.6)
    assert_chain_mean(samples["mu"], 1.0)
    with pytest.raises(AssertionError):  # the prior's mean
        assert_chain_mean(samples["mu"], 0.0)
    assert 0 < mcmc.diagnostics()["acceptance rate"]["chain 0"] <= 1
    mcmc.summary()
    assert "Number of divergences" in capsys.readouterr().out


def test_a_support_that_moves():
    samples = run(pc.CoupledMH(moving_bound)).get_samples()
    assert (samples["x"] < samples["top"]).all()
    assert_chain_mean(samples["x"], 1.0)


def test_the_acceptance_rate_counts_the_samples_only():
    mcmc = run(walk(scale=0.5), initial_params={"x": tensor([9.0, 9.0])}, warmup_steps=300)
    moved = mcmc.get_samples()["x"].diff(dim=0).any(1)
    assert_mean(moved, mcmc.diagnostics()["acceptance rate"]["chain 0"])


def test_divergences_are_listed_by_sample():
    kernel = pc.CoupledHMC(log_prob=quartic, dim=2, step_size=3.0, num_steps=6)
    found = run(kernel, num_samples=20).diagnostics()["divergences"]["chain 0"]
    assert len(found) > 5 and set(found) <= set(range(20))


def test_initial_params_are_unconstrained_and_serve_one_run():
    starts = {"p": tensor([-3.0, 3.0]), "mu": tensor([5.0, -5.0])}
    kernel, short = creeping(coin_and_mean), {"num_samples": 4, "warmup_steps": 0}
    with pytest.warns(UserWarning, match="sequentially"):
        mcmc = run(kernel, tensor(2.0), initial_params=starts, num_chains=2, **short)
    first = {name: z[:, 0] for name, z in mcmc.get_samples(group_by_chain=True).items()}
    assert_close(first, {"p": starts["p"].sigmoid(), "mu": starts["mu"]})
    assert run(kernel, tensor(2.0), **short).get_samples()["mu"].min() > -4.9


@pytest.mark.parametrize(
    ("kernel", "args", "starts"),
    [
        (creeping(coin_and_mean), [tensor(2.0)], {"p": tensor(0.0)}),
        (creeping(coin_and_mean), [tensor(2.0)], {"p": tensor(0.0), "mu": torch.zeros(2)}),
        (creeping(coin_and_mean), [tensor(2.0)], {"p": tensor(0.0), "mu": tensor(torch.nan)}),
        (walk(), [], {"w": torch.zeros(2)}),
        (walk(), [], {"x": tensor([0, 0])}),
        (walk(), [], None),
    ],
)
def test_bad_initial_params(kernel, args, starts):
    with pytest.raises(ValueError, match="initial_params"):
        run(kernel, *args, initial_params=starts)


def test_pyros_own_potential_and_transforms():
    starts, potential_fn, transforms, _ = initialize_model(coin_and_mean, (tensor(2.0),))
    kernel = pc.CoupledMH(potential_fn=potential_fn, proposal=pc.RandomWalk(1.3))
    samples = run(kernel, initial_params=starts, transforms=transforms).get_samples()
    assert_chain_mean(samples["p"], 0.6)


@pytest.mark.parametrize("names", [["p", "mu"], ["mu", "p"], ["mu"]], ids=str)
def test_save_params_in_any_order(names):
    starts = {"p": tensor(0.0), "mu": tensor(3.0)}
    options = {"initial_params": starts, "save_params": names, "num_samples": 2}
    samples = run(creeping(coin_and_mean), tensor(2.0), **options).get_samples()
    assert_close(samples, {name: torch.full((2,), {"p": 0.5, "mu": 3.0}[name]) for name in names})


@pytest.mark.parametrize("names", [["sigma"], "mu"])
def test_bad_save_params(names):
    with pytest.raises((TypeError, ValueError), match="save_params"):
        run(creeping(coin_and_mean), tensor(2.0), save_params=names)


def test_running_again_follows_the_seed_and_the_data():
    mcmc, runs = MCMC(pc.CoupledMH(coin_and_mean), 500, 50, disable_progbar=True), []
    for y in (2.0, -8.0, 2.0):
        torch.manual_seed(0)
        mcmc.run(y=tensor(y))
        runs.append(mcmc.get_samples()["mu"])
        assert_chain_mean(runs[-1], y / 2)
    assert torch.equal(runs[0], runs[2])


def test_sample_starts_from_the_params_it_is_given():
    kernel = creeping(coin_and_mean)
    with pytest.raises(ValueError, match="setup"):
        kernel.sample({})
    kernel.setup(0, tensor(2.0))
    params = kernel.initial_params
    params["p"].fill_(0.125)
    assert float(kernel(params)["p"]) == pytest.approx(0.125)
    with pytest.raises(ValueError, match="params gave"):
        kernel({"p": tensor(0.5), "mu": tensor(torch.nan)})


def test_integer_sites_can_be_summarised(capsys):
    def die():
        pyro.sample("face", dist.Categorical(tensor([0.2, 0.3, 0.5])))

    mcmc = run(pc.CoupledMH(die), num_samples=500)
    assert_chain_mean(mcmc.get_samples()["face"], 1.3)
    mcmc.summary()
    assert "face" in capsys.readouterr().out


@pytest.mark.parametrize(
    "kernel",
    [
        pc.CoupledGibbs({0: Conditional(0), 1: walk()}),
        pc.CoupledPseudoMarginal(
            log_prob=correlated,
            log_likelihood=lambda sites: (2 * torch.rand(len(sites["x"]))).log(),
            proposal=pc.RandomWalk(1.5),
        ),
    ],
    ids=["gibbs", "pseudo-marginal"],
)
def test_other_kernels(kernel):
    x = run(kernel, initial_params={"x": torch.ones(2)}, num_samples=2000).get_samples()["x"]
    assert_chain_mean(x.prod(1), 0.6)


def test_progress_bar_and_hook(capsys, monkeypatch):
    for name in ("CI", "PYTEST_XDIST_WORKER"):  # Pyro hides its bar under either
        monkeypatch.delenv(name, raising=False)
    stages = []
    options = {"num_samples": 3, "warmup_steps": 2, "disable_progbar": False}
    run(walk(dim=2), hook_fn=lambda kernel, params, stage, i: stages.append(stage), **options)
    assert stages == ["Warmup"] * 2 + ["Sample"] * 3
    assert "acc. prob" in capsys.readouterr().err


def test_streaming_sees_the_same_chain():
    runs = []
    for driver in (MCMC, StreamingMCMC):
        torch.manual_seed(0)
        runs.append(run(pc.CoupledMH(coin_and_mean), tensor(2.0), num_samples=50, driver=driver))
    streamed = runs[1].get_statistics(group_by_chain=False)["p"]["mean"]
    assert_close(streamed, runs[0].get_samples()["p"].mean())
    assert "acceptance rate" in runs[1].diagnostics()


def test_only_a_model_takes_arguments():
    with pytest.raises(TypeError, match="Only a model takes arguments"):
        run(walk(normal, dim=2), tensor(2.0))


def test_a_kernel_that_has_run_can_be_pickled():
    kernel = pc.CoupledHMC(coin_and_mean)
    kernel.setup(0, tensor(2.0))
    ends = []
    for each in (kernel, pickle.loads(pickle.dumps(kernel))):
        torch.manual_seed(0)
        ends.append(each.step(torch.zeros(5, 2)))
    assert_close(*ends)


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_chains_in_subprocesses(context, monkeypatch):
    if context not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {context} on this platform")
    if context == "spawn" and not hasattr(torch.jit, "script"):
        pytest.skip("with no script of ours to import first, the new process cannot import Pyro")
    monkeypatch.setattr(api.mp, "cpu_count", lambda: 3)
    options = {"num_chains": 2, "mp_context": context, "save_params": ["p", "mu"]}
    mcmc = run(pc.CoupledMH(coin_and_mean), tensor(2.0), num_samples=250, **options)
    assert isinstance(mcmc.sampler, api._MultiSampler)
    chains = mcmc.get_samples(group_by_chain=True)["p"]
    assert not torch.equal(*chains)
    assert_chain_mean(chains.flatten(), 0.6)
    assert mcmc.diagnostics()["acceptance rate"].keys() == {"chain 0", "chain 1"}
