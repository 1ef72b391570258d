"""The counted price of a model that runs one chain at a time, and the limit at remote points."""

import sys
from contextlib import suppress

import pyro
import pyro.distributions as dist
import torch

from pyro_coupled.pilot.meter import Meter
from pyro_coupled.pilot.search.density import Density
from tests.model.targets.reference import looped_target_of, points


def looped(work):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 1):
            pyro.factor("f", torch.as_tensor(work(x.item())).sum())

    return looped_target_of(model)[0]


def iterated(count):
    def work(x):
        for _ in range(count):
            x = x / 2
        return x

    return work


def test_the_price_follows_python_lines_and_tensor_sizes():
    def price(work):
        return looped(work).cost().per_chain

    assert 7 < price(iterated(200_000)) / price(iterated(20_000)) < 14
    large, small = (price(lambda x, n=n: (x * torch.ones(n)).sin()) for n in (4_000_000, 400_000))
    assert 7 < large / small < 11


def test_a_remote_point_that_takes_for_ever_is_given_up():
    def work(x):
        while x > 0:
            with suppress(Exception):
                x -= 1
        return 0.0

    target, tracer = looped(work), sys.gettrace()
    heights = Density(target, Meter()).remote_heights(points(1, 1e30, 3e5, 2))
    assert heights.isfinite().tolist() == [True, False, False, True]
    assert target.log_p(points(3e5)).isfinite()  # a chain's own point is never given up
    assert sys.gettrace() is tracer and not pyro.poutine.runtime._PYRO_STACK
