"""Observations that broadcasting scores more than once: mistakes warn, and idioms do not."""

from contextlib import ExitStack

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC

import pyro_coupled as pc
from tests.model.targets.reference import target_of
from tests.trace.programs import numbers


def observing(obs, loc, plates=(), event=0, mask=True, scale=1.0):
    """`obs` is a tensor or its shape, `loc` a shape, and `plates` the sizes from the right."""
    obs = obs if isinstance(obs, torch.Tensor) else numbers(obs)

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        with poutine.mask(mask=mask), poutine.scale(scale=scale), ExitStack() as stack:
            for place, size in enumerate(plates, 1):
                stack.enter_context(pyro.plate(f"plate_{place}", size, dim=-place))
            pyro.sample("height", dist.Normal(level.expand(loc), 1.0).to_event(event), obs=obs)

    return model


def vectors(obs, loc):
    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        law = dist.MultivariateNormal(level.expand(loc), torch.eye(loc[-1]))
        pyro.sample("height", law, obs=numbers(obs).float())

    return model


def factors():
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 4):
        pyro.factor("penalty", -((level * numbers((4, 1))) ** 2))
        pyro.deterministic("column", level * numbers((4, 1)))


SOME = torch.tensor([True, False, True, True])
MISTAKES = {
    "column of data": observing((4, 1), (4,)),
    "column of data in a plate": observing((4, 1), (), [4]),
    "column of means": observing((4,), (4, 1)),
    "column of means in a plate": observing((4,), (4, 1), [4]),
    "two columns in a plate": observing((4, 1), (4, 1), [4]),
    "column against an event": observing((4, 1), (4,), event=1),
    "row against events of one": observing((4,), (4, 1), [4], event=1),
    "square of means against an event": observing((4,), (4, 4), event=1),
    "column against a multivariate event": vectors((4, 1), (4,)),
    "masked column": observing((4, 1), (4,), mask=SOME[:, None]),
    "column of a mask": observing((4,), (4,), mask=SOME[:, None]),
    "undeclared copies": observing((4,), (3, 4)),
}
IDIOMS = {
    "matching": observing((4,), (4,), [4]),
    "matching columns": observing((4, 1), (4, 1), [4], event=1),
    "one mean for all": observing((3, 4), ()),
    "a mean for each column": observing((3, 4), (4,)),
    "one number": observing((), (4,)),
    "one event": observing((4,), (3, 4), event=1),
    "one multivariate event": vectors((2,), (3, 2)),
    "zeros": observing(torch.zeros(4, 1), (4,)),
    "outer plate": observing((4,), (), [4, 4]),
    "inner plate": observing((3, 1), (), [4, 3]),
    "plate of events": observing((4, 2), (2,), [4, 3], event=1),
    "expanded by hand": observing(numbers((4, 1)).expand(4, 3), (3,)),
    "masked out": observing((4, 1), (4,), mask=False),
    "mask that pairs": observing((4, 1), (4,), mask=torch.eye(4).bool()),
    "mask that picks": observing((4, 1), (4,), mask=~SOME),
    "weights that pair": observing((4, 1), (3,), scale=numbers((4, 3)).softmax(1)),
    "factors": factors,
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named(name):
    (concern,) = target_of(MISTAKES[name]).concerns
    assert "'height' scores each observation more than once" in concern


@pytest.mark.parametrize("name", IDIOMS)
def test_an_idiom_raises_no_alarm(name):
    assert target_of(IDIOMS[name]).concerns == ()


def test_the_warning_reaches_both_drivers_and_the_model_is_sampled_as_written():
    model, shapes = MISTAKES["column of data"], r"'height'.*\[4, 1\].*\[4\]"
    with pytest.warns(pc.ReliabilityWarning, match=shapes) as caught:
        result = pc.UnbiasedMCMC(model, precision=0.1, seed=0, disable_progbar=True).run()
    assert result.warnings == [str(caught[0].message)]
    exact = 4 * numbers((4,)).sum() / 17
    assert (result.mean["level"] - exact).abs() < 4.5 * result.stderr["level"]
    with pytest.warns(pc.ReliabilityWarning, match=shapes):
        MCMC(pc.CoupledHMC(model), 2, 0, disable_progbar=True).run()
