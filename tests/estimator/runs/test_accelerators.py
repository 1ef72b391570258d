"""Whole runs on the accelerator that torch has. Without one they are skipped."""

from contextlib import nullcontext

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.base.devices import has_float64
from pyro_coupled.base.randomness import seeded, torch_generator
from pyro_coupled.model.flattening.run import BoundModel
from pyro_coupled.model.targets.model import ModelTarget
from tests.estimator.runs.cases import DATA, Refresh, assert_same, standard_normal
from tests.pilot.answers import Z_LIMIT
from tests.trace.test_toeplitz import FORMS, holds_the_matrix, model_of

pytestmark = pytest.mark.skipif(not torch.accelerator.is_available(), reason="needs an accelerator")
QUICK = {"precision": 0.1, "seed": 0, "disable_progbar": True}


@pytest.fixture
def device():
    return torch.empty(0, device=torch.accelerator.current_accelerator()).device


def location(y):
    mu = pyro.sample("mu", dist.Normal(y.new_zeros(()), 1.0))
    pyro.sample("y", dist.Normal(mu, 1.0).expand([4]).to_event(1), obs=y)


def hierarchy(y):
    mu = pyro.sample("mu", dist.Normal(y.new_zeros(()), 1.0))
    scale = pyro.sample("scale", dist.LogNormal(y.new_full((), -1.0), 1.0))
    with pyro.plate("groups", 4, device=y.device):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(mu, scale)), 2.0), obs=y)


def labelled(y):
    mu = pyro.sample("mu", dist.Normal(y.new_zeros(()), 1.0))
    with pyro.plate("rows", 4, device=y.device):
        label = pyro.sample("label", dist.Categorical(y.new_tensor([0.7, 0.3])))
        pyro.sample("y", dist.Normal(mu + y.new_tensor([0.0, 1.0])[label], 1.0), obs=y)


def counted(y):
    count = pyro.sample("count", dist.Poisson(y.new_full((), 3.0)))
    mu = pyro.sample("mu", dist.Normal(0.2 * count, 1.0))
    pyro.sample("y", dist.Normal(mu, 1.0).expand([4]).to_event(1), obs=y)


def branching(y):
    mu = pyro.sample("mu", dist.Normal(y.new_zeros(()), 1.0))
    scale = 2.0 if pyro.sample("is_wide", dist.Bernoulli(y.new_full((), 0.5))) else 1.0
    pyro.sample("y", dist.Normal(mu, scale).expand([4]).to_event(1), obs=y)


def assert_close(result, name, known, error=0.0):
    mean, stderr = result.mean[name].cpu(), result.stderr[name].cpu()
    assert ((mean - known).abs() < Z_LIMIT * (stderr**2 + error**2).sqrt()).all()


@pytest.mark.parametrize("way", ["data", "default", "moved there", "moved back"])
@pytest.mark.parametrize("model", [location, hierarchy, labelled, counted, branching])
def test_a_run_agrees_with_the_cpu_and_resumes(model, way, device, tmp_path):
    if way == "moved there" and not has_float64(device):
        pytest.skip("refused, as tested below")
    on_cpu = pc.UnbiasedMCMC(model, **QUICK).run(DATA)
    asked = {"moved there": device, "moved back": "cpu"}.get(way)
    data = DATA if way == "moved there" else DATA.to(device)
    options = {"functions": {"square": lambda sites: sites["mu"] ** 2}, "keep_draws": True}
    run = pc.UnbiasedMCMC(model, device=asked, checkpoint=tmp_path, **options, **QUICK)
    before = torch_generator()
    with device if way == "default" else nullcontext():
        result = run.run(data)
        (tmp_path / "block-000000.npz").unlink()
        again = run.run(data)
        assert len(result.get_samples(10)["mu"]) == 10 and "mu" in result._repr_html_()
        assert result.tv_bound(0) > 0 and result.quantile("mu", 0.5).isfinite()
        square = result.estimate(lambda sites: sites["mu"] ** 2)
    assert torch_generator() == before
    assert result.mean["mu"].is_cpu == (way == "moved back" or not has_float64(device))
    assert_close(result, "mu", on_cpu.mean["mu"], on_cpu.stderr["mu"])
    assert_close(result, "square", square.mean.cpu(), square.stderr.cpu())
    assert result.settings.evaluation == on_cpu.settings.evaluation
    assert ("non-centred" in result.settings.kernel) == (model is hierarchy)
    if device.type == "cuda":  # whose `index_add` adds in no fixed order
        assert_close(again, "mu", on_cpu.mean["mu"], on_cpu.stderr["mu"])
    else:
        assert_same(result, again)


@pytest.mark.parametrize("form", FORMS)
def test_a_convolution_is_traced_there(form, device):
    if not has_float64(device):
        pytest.skip("the CPU stands in")
    bound = BoundModel(model_of(FORMS[form]), (), {})
    with seeded(0), torch.no_grad():
        there, here = ModelTarget(bound, device), ModelTarget(bound)
    assert there.method == "trace" and not holds_the_matrix(there)
    found, known = (t.state(here.probes.to(t.device), grad=True).grad for t in (there, here))
    torch.testing.assert_close(found.cpu(), known)


def test_estimate_refuses_a_function_that_draws_there(device):
    result = pc.UnbiasedMCMC(location, keep_draws=True, **QUICK).run(DATA.to(device))
    with pytest.raises(ValueError, match="draws random numbers"):
        result.estimate(lambda sites: sites["mu"] + torch.randn_like(sites["mu"]))


def test_a_model_that_draws_there_is_refused(device):
    with pytest.raises(pc.ModelError, match="draws random numbers"):
        pc.UnbiasedMCMC(lambda y: location(y + torch.rand_like(y)), **QUICK).run(DATA.to(device))


def test_a_seed_fixes_its_random_numbers(device):
    held, draws = DATA.to(device), []
    for seed in (1, 1, 2):
        with seeded(seed):
            draws.append(torch.rand_like(held))
    assert torch.equal(draws[0], draws[1]) and not torch.equal(draws[0], draws[2])


@pytest.mark.parametrize(
    "make",
    [
        lambda log_prob: pc.CoupledMH(log_prob=log_prob),
        lambda log_prob: pc.CoupledMH(log_prob=log_prob, coupling="full"),
        lambda log_prob: pc.CoupledHMC(log_prob=log_prob),
        lambda log_prob: pc.Compose(Refresh(), pc.CoupledMH(log_prob=log_prob)),
    ],
    ids=["conditional", "full", "hmc", "own"],
)
def test_kernels_keep_to_the_device_of_their_states(make, device):
    one = torch.ones(1, device=device)
    kernel = make(lambda x: standard_normal(x * one))
    with seeded(0), device:
        x, y = torch.randn(2, 50, 1)
        found = *kernel.couple(x, y), pc.meeting_times(kernel, x, y)
        found += (pc.coupled_chains(kernel, x, y, 3).distance,)
        result = pc.UnbiasedMCMC(kernel, init=lambda n: {"x": torch.randn(n, 1)}, **QUICK).run()
    assert {tensor.device for tensor in found} == {device}
    assert_close(result, "x", 0.0)


def test_pyros_own_driver_runs_there(device):
    mcmc = pyro.infer.MCMC(pc.CoupledHMC(location), 300, 10, disable_progbar=True)
    with seeded(0):
        mcmc.run(DATA.to(device))
    effective = 100  # at the least
    error = mcmc.get_samples()["mu"].mean().cpu() - DATA.sum() / 5
    assert error.abs() < Z_LIMIT * (0.2 / effective) ** 0.5


def test_a_device_without_float64_cannot_be_asked_for(device):
    if has_float64(device):
        pytest.skip("it has float64")
    with pytest.raises(ValueError, match="has no float64.* Leave device unset"):
        pc.UnbiasedMCMC(location, device=device)
