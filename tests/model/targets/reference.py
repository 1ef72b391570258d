"""Building a target, and holding it against plain Pyro."""

import math

import pyro
import pytest
import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample

import pyro_coupled as pc
from pyro_coupled.base.randomness import seeded
from pyro_coupled.model.flattening.run import BoundModel
from pyro_coupled.model.targets.model import ModelTarget


def target_of(model, *args, **kwargs):
    with seeded(0), torch.no_grad():
        return ModelTarget(BoundModel(model, args, kwargs))


def looped_target_of(model, *args, **kwargs):
    with pytest.warns(pc.PerformanceWarning) as caught:
        target = target_of(model, *args, **kwargs)
    assert target.method == "loop"
    (warning,) = [w for w in caught if w.category is pc.PerformanceWarning]
    return target, str(warning.message)


def points(*rows):
    return torch.tensor(rows, dtype=torch.float64).reshape(len(rows), -1)


def nearby(target, count=4):
    """Valid positions, mostly other than those at which the target audited itself."""
    with seeded(1):
        start = target.probes[torch.arange(32) % len(target.probes)].clone()
        free = start[:, : target.num_continuous]
        free.copy_(free.clamp(-1.5, 1.5) + 0.2 * torch.randn_like(free))
    found = torch.cat([start, target.probes])
    return found[target.log_p(found).isfinite()][:count]


def pyro_log_joint(model, args, kwargs, latents):
    with pyro.get_param_store().scope(pyro.get_param_store().get_state()):
        trace = poutine.trace(poutine.condition(model, latents)).get_trace(*args, **kwargs)
    trace.compute_log_prob(lambda _, site: not site_is_subsample(site))
    return sum(
        site["log_prob"].double().sum() for site in trace.nodes.values() if "log_prob" in site
    )


def log_volume(target, point, measured):
    """By autograd: the log Jacobian from the coordinates to the entries that `measured` picks."""
    width = target.num_continuous
    names = [name for name in target.latent if not target.model.latents[name].discrete]

    def entries(free):
        values = target.model.at(free, point[width:]).values
        return torch.cat(
            [measured.get(n, torch.clone)(values[n]).flatten().double() for n in names]
        )

    if width == 0:
        return 0.0
    return torch.autograd.functional.jacobian(entries, point[:width]).slogdet()[1]


def density_errors(target, model, args=(), kwargs=None, measured=None):
    """The target's log density less Pyro's, at a few positions. It should be constant."""
    position = nearby(target)
    state, errors = target.state(position), []
    for point, log_p, row in zip(position, state.log_p, state.values, strict=True):
        values = target.sites.restore(row)
        joint = pyro_log_joint(model, args, kwargs or {}, {n: values[n] for n in target.latent})
        errors.append(log_p - joint - log_volume(target, point, measured or {}))
    return torch.stack(errors).detach(), state.log_p.abs().max()


def assert_gradient(target, position=None):
    position, width = nearby(target, 2) if position is None else position, target.num_continuous
    step = 1e-6 * torch.eye(target.dim, dtype=torch.float64)[:width]
    for point, grad in zip(position, target.state(position, grad=True).grad, strict=True):
        slope = (target.log_p(point + step) - target.log_p(point - step)) / 2e-6
        torch.testing.assert_close(grad, slope, rtol=1e-4, atol=1e-4)


def assert_traced_like_pyro(model, *args, measured=None, **kwargs):
    target = target_of(model, *args, **kwargs)
    assert target.method == "trace"
    errors, size = density_errors(target, model, args, kwargs, measured)
    assert len(errors) > 1 and errors.max() - errors.min() < 2e-4 + 2e-5 * size
    if target.num_continuous:
        assert_gradient(target)
    return target


def grid_mean(target, function, low=-12.0, high=12.0, count=24_000):
    """The mean of `function` of the sites, by quadrature over one or two coordinates."""
    count = count if target.dim == 1 else 2 * int(math.sqrt(count))
    axis = low + (high - low) * (torch.arange(count, dtype=torch.float64) + 0.5) / count
    state = target.state(torch.cartesian_prod(*[axis] * target.dim).reshape(-1, target.dim))
    weights = state.log_p.softmax(0)
    values = function(target.sites.split(state.values)).double()
    return float(torch.where(weights > 0, weights * values, 0.0).sum())
