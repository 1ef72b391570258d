import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch import distributions as td
from torch import tensor

import pyro_coupled as pc
from pyro_coupled.couplings.distributions import categorical, maximal_categoricals
from pyro_coupled.couplings.proposals import members
from tests.couplings.exact import (
    assert_law,
    assert_mean,
    assert_rate,
    assert_same_law,
    seeded_float64,  # noqa: F401
)

N = 10_000


def shifted_exponential(loc):
    return td.TransformedDistribution(
        td.Exponential(torch.ones_like(loc)), td.AffineTransform(loc, 1)
    )


class Bare(td.Distribution):
    """A Laplace law with no `expand`, `support` or `arg_constraints`."""

    def __init__(self, loc):
        self.loc = loc
        super().__init__(loc.shape, validate_args=False)

    def sample(self, sample_shape=()):
        return td.Laplace(self.loc, 1.0).sample(sample_shape)

    def log_prob(self, value):
        return -(value - self.loc).abs() - math.log(2)


# Each side as a torch distribution of a parameter that is all ones, and as SciPy's.
SIDES = {
    "normal": (lambda one: td.Normal(one, 1.5), stats.norm(1, 1.5)),
    "cauchy": (lambda one: td.Cauchy(0 * one, 1.0), stats.cauchy()),
    "gamma": (lambda one: dist.Gamma(2 * one, 1.0), stats.gamma(2)),
    "uniform": (lambda one: td.Uniform(-one, 2 * one), stats.uniform(-1, 3)),
    "beta": (lambda one: td.Beta(2 * one, 3.0), stats.beta(2, 3)),
    "pareto": (lambda one: td.Pareto(one, 2.0), stats.pareto(2)),
    "log-normal": (lambda one: td.LogNormal(0 * one, 1.0), stats.lognorm(1)),
    "shifted": (shifted_exponential, stats.expon(1)),
    "bare": (Bare, stats.laplace(1)),
    "poisson": (lambda one: td.Poisson(3 * one), stats.poisson(3)),
    "binomial": (lambda one: td.Binomial(5, 0.4 * one), stats.binom(5, 0.4)),
    "geometric": (lambda one: td.Geometric(logits=0 * one), stats.geom(0.5, loc=-1)),
    "bernoulli": (lambda one: td.Bernoulli(0.3 * one), stats.bernoulli(0.3)),
    "three": (lambda one: td.Categorical(one[..., None] * torch.ones(3)), stats.randint(0, 3)),
    "five": (
        lambda one: td.Categorical(logits=one[..., None] * torch.ones(5)),
        stats.randint(0, 5),
    ),
}
PAIRS = [
    *[("normal", name) for name in ("cauchy", "gamma", "pareto", "shifted", "bare")],
    ("uniform", "beta"),
    ("log-normal", "uniform"),
    ("beta", "pareto"),
    ("poisson", "binomial"),
    ("geometric", "bernoulli"),
    ("three", "five"),
    ("five", "three"),
    ("three", "poisson"),
    ("poisson", "five"),
]


def assert_maximal(draws, laws):
    if hasattr(laws[0], "pmf"):
        overlap = np.minimum(*(law.pmf(np.arange(50)) for law in laws)).sum()
        for draw, law in zip(draws, laws, strict=True):
            for value in range(7):
                assert_rate(draw == value, law.pmf(value))
    else:
        overlap = (
            np.minimum(*(law.pdf(np.arange(-30 + 5e-4, 30, 1e-3)) for law in laws)).sum() / 1e3
        )
        for draw, law in zip(draws, laws, strict=True):
            assert_law(draw, law.cdf)
    assert_rate(draws[0] == draws[1], overlap)


@pytest.mark.parametrize("batch", [(), (4,)])
@pytest.mark.parametrize("names", PAIRS, ids="/".join)
def test_marginals_and_overlap(names, batch):
    p, q = (SIDES[name][0](torch.ones(batch)) for name in names)
    draws = pc.maximal_coupling(p, q, [N // math.prod(batch)])
    assert_maximal([draw.flatten() for draw in draws], [SIDES[name][1] for name in names])


def test_a_fresh_draw_in_place_of_the_residual_is_caught():
    p, q = td.Normal(1.0, 1.5), td.Cauchy(0.0, 1.0)
    x, y = pc.maximal_coupling(p, q, [N])
    with pytest.raises(AssertionError):
        assert_maximal(
            (x, torch.where(x == y, y, q.sample([N]))), (stats.norm(1, 1.5), stats.cauchy)
        )


@pytest.mark.parametrize(
    ("family", "overlap"),
    [
        (lambda loc: td.Normal(loc, 1.0), lambda gap: 2 * stats.norm.sf(gap / 2)),
        (shifted_exponential, lambda gap: math.exp(-gap)),
        (Bare, lambda gap: math.exp(-gap / 2)),
    ],
)
def test_each_member_of_a_broadcast_batch_has_its_own_law(family, overlap):
    first, second = tensor([[0.0], [1.0]]), tensor([0.0, 0.5, 3.0])
    x, y = pc.maximal_coupling(family(first), family(second), [40, 100])
    assert x.shape == y.shape == (40, 100, 2, 3)
    x, y, offset = x.flatten(0, 1), y.flatten(0, 1), float(family is shifted_exponential)
    assert_mean(x, first + offset)
    assert_mean(y, second + offset)
    for i, j in np.ndindex(2, 3):
        assert_rate(x[:, i, j] == y[:, i, j], overlap(abs(float(first[i, 0] - second[j]))))


def test_members_that_cannot_be_rebuilt_come_from_a_few_whole_batches_at_a_time():
    heights = []

    class Noted(Bare):
        def sample(self, sample_shape=()):
            heights.extend(sample_shape)
            return super().sample(sample_shape)

    locs, chosen = torch.arange(4096.0), tensor([5, 0, 4000]).repeat(1500)
    draw = members.Members(Noted(locs.view(2, -1)), None, chosen, locs).draw()
    assert len(heights) > 1 and sum(heights) == 1500
    assert_law(draw.point - locs[chosen], stats.laplace.cdf)
    torch.testing.assert_close(draw.log_density, Bare(locs[chosen]).log_prob(draw.point))


MULTIVARIATE = {
    "normal": lambda t: td.MultivariateNormal(t, precision_matrix=tensor([[2.0, 1], [1, 2]])),
    "independent": lambda t: dist.Normal(t, 1.0).to_event(1),
    "dirichlet": td.Dirichlet,
    "multinomial": lambda t: td.Multinomial(4, t),
    "one-hot": td.OneHotCategorical,
    "mixture": lambda t: td.MixtureSameFamily(td.Categorical(t), td.Normal(3 * t, 1.0)),
    "inflated": lambda t: dist.ZeroInflatedPoisson(t[..., 0], gate=t[..., 1] / 4),
    "lkj": lambda t: td.LKJCholesky(2, t[..., 0]),
    "von mises": lambda t: td.VonMises(t[..., 0], t[..., 1]),
}


@pytest.mark.parametrize("name", MULTIVARIATE)
def test_structured_distributions_against_their_own_samplers(name):
    family, n = MULTIVARIATE[name], 4000
    p, q = family(tensor([[1.0, 2.0], [1.5, 1.0]])), family(tensor([2.0, 1.5]))
    x, y = pc.maximal_coupling(p, q, [n])
    assert_same_law(x.reshape(n, -1), p.sample([n]).reshape(n, -1))
    assert_same_law(y.reshape(n, -1), q.sample([n, 2]).reshape(n, -1))
    fresh = p.sample([n])
    chance = (q.log_prob(fresh) - p.log_prob(fresh)).exp().clamp(max=1)
    assert_mean((x == y).reshape(n, 2, -1).all(2).double() - chance, 0.0)


def test_an_angle_stays_within_its_period():
    angles = pc.maximal_coupling(td.Normal(3.0, 2.0), td.VonMises(3.0, 1.0), [N])[1]
    assert_same_law(angles[:, None], td.VonMises(3.0, 1.0).sample([N, 1]))


def test_a_draw_rounded_onto_the_edge_of_its_support_is_not_shared():
    low = tensor(1000.0, dtype=torch.float32)
    x, y = pc.maximal_coupling(td.Uniform(low, low + 0.01), td.Uniform(low - 9, low - 8), [N])
    assert x.min() >= 1000 and y.max() <= 992
    assert torch.equal(*pc.maximal_coupling(*[td.Uniform(low, low + 0.01)] * 2, [N]))


def test_extreme_logits_survive_rebuilding():
    scored = []

    class Noted(td.NegativeBinomial):
        def log_prob(self, value):
            scored.append(self.logits.tolist())
            return super().log_prob(value)

    logits = torch.full((2,), 18.0, dtype=torch.float32)  # as probabilities, these round to one
    p, q = (Noted(1.0, logits=logits + shift) for shift in (0, 1))
    assert (p.probs == 1).all()
    members.Members(q, members.parameter_names(q), tensor([1]), logits).at(logits[:1])
    assert scored == [[19]] and members.parameter_names(p) == ["logits", "total_count"]


@pytest.mark.parametrize(
    "dtypes", [(torch.float32, torch.float64), (torch.bfloat16,) * 2, (torch.float16,) * 2]
)
def test_dtypes(dtypes):
    p, q = (td.Normal(torch.full((2,), i, dtype=dtype), 1.0) for i, dtype in enumerate(dtypes))
    x, y = pc.maximal_coupling(p, q, [N])
    assert x.dtype == y.dtype == torch.promote_types(*dtypes)
    assert_rate(x == y, 2 * stats.norm.sf(0.5))


def test_no_draws_and_no_gradient():
    p = td.Normal(torch.zeros(3, requires_grad=True), 1.0)
    assert pc.maximal_coupling(p, p, [0])[1].shape == (0, 3)
    assert not pc.maximal_coupling(p, td.Normal(9.0, 1.0))[1].requires_grad


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: (1.0, p), "p must be"),
        (lambda p: (p, td.Dirichlet(torch.ones(2))), "event shape"),
        (lambda p: (p, td.Poisson(1.0)), "q is discrete"),
        (lambda p: (p, dist.Delta(tensor(0.0))), "q is discrete"),
        (lambda p: (p, dist.ZeroInflatedDistribution(p, gate=tensor(0.5))), "atom"),
        (lambda p: (td.Dirichlet(torch.ones(3)), p.expand([3]).to_event(1)), "2 dimensions"),
        (lambda p: (dist.LKJ(3, 1.0), dist.LKJ(3, 2.0)), "LKJ sampler"),
        (lambda p: (p, p.mask(False)), "mask"),
        (lambda p: (p.expand([2]), p.expand([3])), "broadcast"),
        (lambda p: (p, p, 5), "sample_shape"),
        (lambda p: (p, p, [-1]), "sample_shape"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pc.maximal_coupling(*make(dist.Normal(0.0, 1.0)))


def test_tables_of_probabilities():
    p, q = tensor([0.0, 0.5, 0.2, 0.3, 0.0]), tensor([0.1, 0.0, 0.6, 0.3, 0.0])
    tables = p[:, None].expand(-1, N), q[:, None].expand(-1, N)
    (x, y), alone = maximal_categoricals(*tables), categorical(7 * tables[0])
    for index in range(5):
        for draws, law in ((x, p), (y, q), (alone, p)):
            assert_rate(draws == index, law[index])
    assert_rate(x == y, 0.5)
    assert torch.equal(*maximal_categoricals(tables[0], tables[0]))
