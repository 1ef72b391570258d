"""Running a model with default tuning, and holding the result against its exact answer."""

import torch

import pyro_coupled as pc
from pyro_coupled.api.mcmc import with_limits
from pyro_coupled.pilot.limits import Limits

Z_LIMIT, USUAL = 4.5, Limits()


def estimate(model, precision=0.03, limits=USUAL, **options):
    options = {"precision": precision, "seed": 0, "disable_progbar": True} | options
    return with_limits(pc.UnbiasedMCMC(model, **options), limits).run()


def assert_mean(result, site, exact):
    z = (result.mean[site] - torch.as_tensor(exact)) / result.stderr[site]
    assert z.abs().max() < Z_LIMIT, f"{site} is {z.abs().max():.1f} standard errors off"
    assert (result.stderr[site] / result.sd[site]).max() < 1.25 * result.settings.precision
