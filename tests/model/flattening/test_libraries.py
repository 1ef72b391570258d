"""Models whose libraries check latents in Python, which their users cannot rewrite."""

import pyro
import pytest
import torch
from torch.distributions import MultivariateNormal

from tests.pilot.answers import assert_mean, estimate

if not hasattr(torch.jit, "script"):
    pytest.skip("GPyTorch cannot be imported on this torch", allow_module_level=True)
gpytorch = pytest.importorskip("gpytorch")
X = torch.linspace(0, 1, 12, dtype=torch.float64)
Y = (6 * X).sin() + 0.2 * (40 * X).cos()
RANGES = {"lengthscale": (0.05, 0.5), "outputscale": (0.5, 2.0), "noise": (0.02, 0.3)}


class Regression(gpytorch.models.ExactGP):
    def __init__(self):
        super().__init__(X, Y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
        owners = self.kernel.base_kernel, self.kernel, self.likelihood
        for owner, (name, ends) in zip(owners, RANGES.items(), strict=True):
            owner.register_prior(name + "_prior", gpytorch.priors.UniformPrior(*ends), name)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))


def exact_means():
    """By the midpoint rule, from the formulas alone."""
    shares = (torch.arange(40, dtype=torch.float64) + 0.5) / 40
    grid = torch.cartesian_prod(*(low + (high - low) * shares for low, high in RANGES.values()))
    length, height, noise = grid.T[..., None, None]
    covariance = height * (-(((X[:, None] - X) / length) ** 2) / 2).exp() + noise * torch.eye(12)
    return MultivariateNormal(0 * X, covariance).log_prob(Y).softmax(0) @ grid


def test_a_fully_bayesian_gpytorch_regression_runs_batched():
    regression = Regression().double()

    def model():
        with gpytorch.settings.fast_computations(False, False, False):
            drawn = regression.pyro_sample_from_prior()
            pyro.sample("y", drawn.likelihood(drawn(X)), obs=Y)

    result = estimate(model)
    assert result.settings.evaluation == "trace"
    for name, exact in zip(RANGES, exact_means(), strict=True):
        assert_mean(result, next(site for site in result.mean if name in site), exact)
