import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_coupled.pilot.fisher import DENSE_LIMIT, Fisher, marginal_sizes


@settings(derandomize=True, database=None, max_examples=25, deadline=None)
@given(dim=st.integers(1, 8), seed=st.integers(0, 2**31))
def test_a_gaussian_is_fitted_exactly_from_points_that_are_not_its_draws(dim, seed):
    generator = torch.Generator().manual_seed(seed)
    root = torch.randn(dim, dim, generator=generator).tril(-1) / 2 + torch.eye(dim)
    covariance, points = root @ root.T, torch.rand(400 * dim, dim, generator=generator) - 0.5
    scale = (
        Fisher.init(torch.eye(dim)).update(points, -points @ covariance.inverse(), 1.0).final(1.0)
    )
    assert torch.allclose(scale.matrix @ scale.matrix.T, covariance, atol=1e-3)
    assert torch.allclose(scale.matrix @ scale.inverse, torch.eye(dim), atol=1e-8)


def test_in_high_dimension_the_fit_takes_linear_memory_and_finds_a_wide_direction():
    dim = 4 * DENSE_LIMIT
    sizes, wide = torch.logspace(-1, 1, dim), torch.randn(dim) / dim**0.5
    wide = wide / wide.norm()
    noise = torch.randn(1500, dim)
    along = (noise @ wide)[:, None] * wide
    points, grads = (noise + 19 * along) * sizes, -(noise - 0.95 * along) / sizes
    scale = Fisher.init(torch.ones(dim)).update(points, grads, 1.0).final(1.0)
    assert sum(part.numel() for part in scale.stored().values()) < 110 * dim
    assert 0.7 < scale.whiten((20 * wide * sizes)[None]).norm() < 1.5
    assert (marginal_sizes(scale) / points.std(0)).log().abs().max() < 0.3
