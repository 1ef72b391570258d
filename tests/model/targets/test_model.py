"""One model of each kind through the whole sampler, against its exact posterior means."""

import math
import random
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from scipy import special, stats
from torch import ones, tensor, zeros

import pyro_coupled as pc
from tests.model.targets.reference import target_of


def sparse_simplex():
    shares = pyro.sample("shares", dist.Dirichlet(tensor([1.0, 0.5, 0.2])))
    pyro.sample("votes", dist.Multinomial(3, shares), obs=tensor([2, 1, 0]))


def matrices():
    precision = pyro.sample("precision", dist.Wishart(tensor(5.0), torch.eye(2)))
    pyro.sample("y", dist.MultivariateNormal(zeros(2), precision_matrix=precision), obs=ones(2))


def heading():
    angle = pyro.sample("angle", dist.VonMises(math.pi, 1.0))
    pyro.deterministic("cos", angle.cos())
    pyro.sample("compass", dist.VonMises(angle, 2.0), obs=tensor(-math.pi))


def moving_bounds():
    top = pyro.sample("top", dist.Pareto(1.0, 6.0))
    pyro.sample("next", dist.Uniform(0.0, top))
    pyro.sample("serials", dist.Uniform(0.0, top).expand([2]).to_event(1), obs=tensor([0.5, 2.0]))


def wall():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("tail", torch.where(x > 3, 0.0, -math.inf))


def running_total():
    level = zeros(3)
    for t in pyro.plate("steps", 3):
        level[t:] += pyro.sample(f"step_{t}", dist.Normal(0.0, 1.0))
    pyro.deterministic("level", level)
    pyro.sample("end", dist.Normal(level[-1], 1.0), obs=tensor(4.0))


@poutine.reparam(config={"mean": LocScaleReparam(0.0)})
def handlers():
    mean = pyro.sample("mean", dist.Normal(1.0, 1.0))
    y = tensor([4.0, math.nan])
    with pyro.plate("rows", 2):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y, obs_mask=y.isfinite())
    with poutine.scale(scale=2.0):
        pyro.sample("old", dist.Normal(mean, 1.0), obs=tensor(0.5))


class Gain(PyroModule):
    def __init__(self):
        super().__init__()
        self.gain = PyroSample(dist.Normal(0.0, 1.0))

    def forward(self):
        noise = pyro.param("noise", tensor(0.5))
        pyro.sample("y", dist.Normal(self.gain, noise), obs=tensor(2.5, dtype=torch.float64))


def missing_coin():
    p = pyro.sample("p", dist.Beta(1.0, 1.0))
    y = tensor([1.0, 1.0, math.nan])
    with pyro.plate("tosses", 3):
        pyro.sample("y", dist.Bernoulli(p), obs=y, obs_mask=y.isfinite())


def thinned():
    eggs = pyro.sample("eggs", dist.Poisson(6.0))
    pyro.sample("hatched", dist.Binomial(eggs, 0.5), obs=tensor(4.0))


def spike_and_slab():
    on = pyro.sample("on", dist.Bernoulli(0.5))
    slab = dist.MaskedMixture(on.bool(), dist.Delta(tensor(0.0)), dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(pyro.sample("effect", slab), 1.0), obs=tensor(2.0))


def python_branch():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    if x.item() > 0:
        pyro.factor("bonus", tensor(math.log(3)))


ON = special.expit(1 - math.log(2) / 2)
EXACT = {
    sparse_simplex: {"shares": np.array([3, 1.5, 0.2]) / 4.7},
    matrices: {"precision": [[4, -2], [-2, 4]]},
    heading: {"cos": -special.i1(3) / special.i0(3)},
    moving_bounds: {"top": 16 / 7, "next": 8 / 7},
    wall: {"x": stats.truncnorm.mean(3, math.inf)},
    running_total: {"level": [1, 2, 3]},
    handlers: {"mean": 1.5, "y": [4, 1.5]},
    Gain(): {"gain": 2},
    missing_coin: {"p": 0.75, "y": [1, 1, 0.75]},
    thinned: {"eggs": 7},
    spike_and_slab: {"on": ON, "effect": ON},
}


def estimate(model, precision=0.03):
    return pc.UnbiasedMCMC(model, precision=precision, seed=0, disable_progbar=True).run()


def agrees(result, exact):
    return all(
        ((result.mean[name] - torch.as_tensor(mean)).abs() <= 4 * result.stderr[name] + 1e-6).all()
        for name, mean in exact.items()
    )


@pytest.mark.parametrize("model", EXACT, ids=lambda model: getattr(model, "__name__", "module"))
def test_posterior_means(model):
    result, exact = estimate(model), EXACT[model]
    assert result.settings.evaluation == "trace"
    assert agrees(result, exact)
    assert not agrees(result, {n: torch.as_tensor(m) + result.sd[n] / 3 for n, m in exact.items()})


def test_a_looped_model():
    with pytest.warns(pc.PerformanceWarning):
        result = estimate(python_branch)
    assert result.settings.evaluation == "loop"
    assert agrees(result, {"x": 1 / math.sqrt(2 * math.pi)}) and not agrees(result, {"x": 0.0})


def global_state():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        random.getstate(),
        torch.is_grad_enabled(),
        torch.get_default_dtype(),
        torch.distributions.Distribution._validate_args,
        [part.is_validation_enabled() for part in (dist, poutine, pyro.infer)],
        list(pyro.get_param_store().keys()),
        list(poutine.runtime._PYRO_STACK),
        list(poutine.runtime._DIM_ALLOCATOR._stack),
        list(warnings.filters),
    )


def test_no_global_state_changes():
    def stops_the_recording():
        with pyro.plate("rows", 2), poutine.scale(scale=2.0):
            bool(pyro.sample("x", dist.Normal(0.0, 1.0)) > 0)

    estimate(Gain(), precision=0.1)  # a first run imports modules, which may add warning filters
    before = global_state()
    estimate(Gain(), precision=0.1)
    with pytest.raises(RuntimeError, match="ambiguous"):
        target_of(stops_the_recording)
    assert global_state() == before
