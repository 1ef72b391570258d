import pytest
import torch
from scipy import stats

from pyro_coupled.couplings.maximal import Mirror
from pyro_coupled.couplings.proposal_pairs import (
    gradient_aligned,
    maximal_proposals,
    reflected_gaussians,
)
from pyro_coupled.couplings.proposals.laws import Gaussian
from pyro_coupled.model.scales import Dense
from tests.couplings.exact import (
    assert_law,
    assert_mean,
    assert_rate,
    rows,
    seeded_float64,  # noqa: F401
)

N = 20_000


@pytest.fixture
def laws():
    scale = Dense.of(torch.tensor([[1.0, 0.5, 0.0], [-0.4, 0.7, 0.2], [0.3, 0.0, 2.0]]))
    locs = [0.0, 0.0, 0.0], [0.8, -0.3, 1.0]
    return [Gaussian(rows(loc, N), scale, torch.zeros(())) for loc in locs]


def noises(laws, proposed):
    """Each proposal's whitened noise, which must be standard normal."""
    found = [law.scale.whiten(z - law.loc) for law, z in zip(laws, proposed, strict=False)]
    for noise in found:
        assert_mean(noise, 0.0)
        assert_mean(noise[:, :, None] * noise[:, None], torch.eye(3))
        assert_law((noise * noise).sum(1), stats.chi2(3).cdf)
    return found


@pytest.mark.parametrize(
    "couple",
    [
        reflected_gaussians,
        lambda p, q: maximal_proposals(p, q, None),
        lambda p, q: maximal_proposals(p, q, Mirror.between(p.loc, q.loc, p.scale)),
    ],
    ids=["closed form", "independent", "mirror"],
)
def test_maximal_proposals_and_their_shares(laws, couple):
    p, q = laws
    proposed = couple(p, q)
    noises(laws, proposed)
    assert torch.equal(proposed.equal, (proposed.x == proposed.y).all(1))
    assert_rate(proposed.equal, 2 * stats.norm.sf(p.scale.whiten(p.loc - q.loc)[0].norm() / 2))
    for own, point, share in ((p, proposed.x, proposed.share_x), (q, proposed.y, proposed.share_y)):
        overlap = p.at(point).log_density.minimum(q.at(point).log_density)
        torch.testing.assert_close(share, overlap - own.at(point).log_density)


def test_independent_residuals_are_uncorrelated_and_reflected_ones_are_not(laws):
    def assert_uncorrelated(proposed):
        x, y = (point[~proposed.equal] for point in proposed[:2])
        assert_mean((x - x.mean(0)) * (y - y.mean(0)), 0.0)

    assert_uncorrelated(maximal_proposals(*laws, None))
    with pytest.raises(AssertionError):
        assert_uncorrelated(reflected_gaussians(*laws))


@pytest.mark.parametrize("reflect", [False, True], ids=["gcrn", "gcrefl"])
def test_aligned_noises_climb_equally(laws, reflect):
    (p, q), grads = laws, (rows([1.0, 2.0, -1.0], N), rows([-3.0, 0.5, 0.2], N))
    proposed = gradient_aligned(p, q, grads, reflect, near=0.1)
    first, second = noises(laws, proposed)
    slopes = [grad[0] @ p.scale.matrix for grad in grads]
    if reflect:
        axis = torch.linalg.solve(p.scale.matrix, (p.loc - q.loc)[0])
        torch.testing.assert_close(first @ axis, -second @ axis)
        slopes = [slope - axis * (slope @ axis) / (axis @ axis) for slope in slopes]
    torch.testing.assert_close(
        *(z @ s / s.norm() for z, s in zip((first, second), slopes, strict=True))
    )
    assert not proposed.equal.any() and proposed.share_y.exp().max() == 0


@pytest.mark.parametrize("reflect", [False, True], ids=["gcrn", "gcrefl"])
def test_gradients_that_vanish_or_lie_along_the_gap(laws, reflect):
    p, q = laws
    along = p.scale.whiten(p.loc - q.loc) @ p.scale.inverse
    noises(laws, gradient_aligned(p, q, (torch.zeros(N, 3), along), reflect, near=0.1))
