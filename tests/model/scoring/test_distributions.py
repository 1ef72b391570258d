"""Each of Pyro's distributions, with latent parameters, as a latent site and as an observation."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import transforms as tf
from torch import eye, ones, tensor, zeros

import pyro_coupled as pc
from tests.model.targets.reference import assert_traced_like_pyro, target_of

# Arguments: a real, a positive number, a probability, and a real vector of length 3.
SCALAR = {
    "AffineBeta": lambda r, s, p, v: dist.AffineBeta(1 + s, 2.0, r / 9 - 3, 6 + s),
    "AsymmetricLaplace": lambda r, s, p, v: dist.AsymmetricLaplace(r, s, p),
    "Bernoulli": lambda r, s, p, v: dist.Bernoulli(p),
    "Bernoulli logits": lambda r, s, p, v: dist.Bernoulli(logits=v),
    "Beta": lambda r, s, p, v: dist.Beta(s, 1 + p),
    "BetaBinomial": lambda r, s, p, v: dist.BetaBinomial(s, p, 7),
    "Binomial": lambda r, s, p, v: dist.Binomial(9, p),
    "Categorical": lambda r, s, p, v: dist.Categorical(logits=v),
    "Cauchy": lambda r, s, p, v: dist.Cauchy(r, s),
    "Chi2": lambda r, s, p, v: dist.Chi2(1 + s),
    "ContinuousBernoulli": lambda r, s, p, v: dist.ContinuousBernoulli(p / 3),
    "Exponential": lambda r, s, p, v: dist.Exponential(s),
    "ExtendedBetaBinomial": lambda r, s, p, v: dist.ExtendedBetaBinomial(s, p, 7),
    "ExtendedBinomial": lambda r, s, p, v: dist.ExtendedBinomial(7, p),
    "FisherSnedecor": lambda r, s, p, v: dist.FisherSnedecor(2 + s, 3 + p),
    "FoldedDistribution": lambda r, s, p, v: dist.FoldedDistribution(dist.StudentT(4.0, r, s)),
    "Gamma": lambda r, s, p, v: dist.Gamma(1 + s, p),
    "GammaPoisson": lambda r, s, p, v: dist.GammaPoisson(s, p),
    "GeneralizedPareto": lambda r, s, p, v: dist.GeneralizedPareto(r / 99 - 1, s, p),
    "GeneralizedPareto bounded": lambda r, s, p, v: dist.GeneralizedPareto(0.0, 2 + s, -p / 4),
    "Geometric": lambda r, s, p, v: dist.Geometric(p),
    "Gumbel": lambda r, s, p, v: dist.Gumbel(r, 1 + s),
    "HalfCauchy": lambda r, s, p, v: dist.HalfCauchy(s),
    "HalfNormal": lambda r, s, p, v: dist.HalfNormal(s),
    "InverseGamma": lambda r, s, p, v: dist.InverseGamma(1 + s, p),
    "Kumaraswamy": lambda r, s, p, v: dist.Kumaraswamy(1 + s, 1 + p),
    "Laplace": lambda r, s, p, v: dist.Laplace(r, s),
    "LogNormal": lambda r, s, p, v: dist.LogNormal(r, s),
    "LogNormalNegativeBinomial": lambda r, s, p, v: dist.LogNormalNegativeBinomial(s, r, p),
    "Logistic": lambda r, s, p, v: dist.Logistic(r, s),
    "NanMaskedNormal": lambda r, s, p, v: dist.NanMaskedNormal(r, s),
    "NegativeBinomial": lambda r, s, p, v: dist.NegativeBinomial(s, logits=r),
    "Normal": lambda r, s, p, v: dist.Normal(v, s),
    "OrderedLogistic": lambda r, s, p, v: dist.OrderedLogistic(r, v.exp().cumsum(0) / 4),
    "Pareto": lambda r, s, p, v: dist.Pareto(1 + p / 99, 1 + s),
    "Poisson": lambda r, s, p, v: dist.Poisson(s),
    "Poisson sparse": lambda r, s, p, v: dist.Poisson(s, is_sparse=True),
    "RelaxedBernoulli": lambda r, s, p, v: dist.RelaxedBernoulli(1 + s, p),
    "SkewLogistic": lambda r, s, p, v: dist.SkewLogistic(r, s, p),
    "SoftAsymmetricLaplace": lambda r, s, p, v: dist.SoftAsymmetricLaplace(r, 1 + s, 1 + p, 1.0),
    "SoftLaplace": lambda r, s, p, v: dist.SoftLaplace(r, s),
    "StudentT": lambda r, s, p, v: dist.StudentT(1 + s, r, p),
    "Uniform": lambda r, s, p, v: dist.Uniform(-3 - p / 9, 3 + s),
    "Weibull": lambda r, s, p, v: dist.Weibull(s, 1 + p),
    "ZeroInflatedDistribution": lambda r, s, p, v: dist.ZeroInflatedDistribution(
        dist.Geometric(p), gate_logits=r
    ),
    "ZeroInflatedNegativeBinomial": lambda r, s, p, v: dist.ZeroInflatedNegativeBinomial(
        s, logits=r, gate=p
    ),
    "ZeroInflatedPoisson": lambda r, s, p, v: dist.ZeroInflatedPoisson(s, gate=p),
}


def covariance(s, v):
    return (1 + s) * eye(3) + v[:, None] * v / 4


def tril(s, v):
    return torch.linalg.cholesky(covariance(s, v))


def walk(r, s):
    noise = dist.MultivariateNormal(r.expand(1), (1 + s) * eye(1))
    return noise, 0.5 * eye(1), noise, eye(1), noise


VECTOR = {
    "CoalescentTimes": lambda r, s, p, v: dist.CoalescentTimes(zeros(4), s),
    "Dirichlet": lambda r, s, p, v: dist.Dirichlet(1 + v.exp()),
    "DirichletMultinomial": lambda r, s, p, v: dist.DirichletMultinomial(v.exp(), 5),
    "DiscreteHMM": lambda r, s, p, v: dist.DiscreteHMM(
        v, v[:, None] * v, dist.Normal(v, 1 + s), duration=4
    ),
    "GaussianHMM": lambda r, s, p, v: dist.GaussianHMM(*walk(r, s), duration=3),
    "GaussianScaleMixture": lambda r, s, p, v: dist.GaussianScaleMixture(
        1 + s * ones(2), v, 1 + v.exp()
    ),
    "LKJ": lambda r, s, p, v: dist.LKJ(3, 1 + s),
    "LKJCholesky": lambda r, s, p, v: dist.LKJCholesky(3, 1 + s),
    "LogisticNormal": lambda r, s, p, v: dist.LogisticNormal(v, p),
    "LowRankMultivariateNormal": lambda r, s, p, v: dist.LowRankMultivariateNormal(
        v, v[:, None], s * ones(3)
    ),
    "MixtureOfDiagNormals": lambda r, s, p, v: dist.MixtureOfDiagNormals(
        v[:, None] * ones(2), (1 + s) * ones(3, 2), v
    ),
    "Multinomial": lambda r, s, p, v: dist.Multinomial(6, logits=v),
    "MultivariateNormal": lambda r, s, p, v: dist.MultivariateNormal(v, covariance(s, v)),
    "MultivariateNormal precision": lambda r, s, p, v: dist.MultivariateNormal(
        v, precision_matrix=covariance(s, v)
    ),
    "MultivariateStudentT": lambda r, s, p, v: dist.MultivariateStudentT(2 + s, v, tril(s, v)),
    "NanMaskedMultivariateNormal": lambda r, s, p, v: dist.NanMaskedMultivariateNormal(
        v, covariance(s, v)
    ),
    "OMTMultivariateNormal": lambda r, s, p, v: dist.OMTMultivariateNormal(v, tril(s, v)),
    "OneHotCategorical": lambda r, s, p, v: dist.OneHotCategorical(v.softmax(0)),
    "RelaxedOneHotCategorical": lambda r, s, p, v: dist.RelaxedOneHotCategorical(2 + s, logits=v),
    "Wishart": lambda r, s, p, v: dist.Wishart(tensor(6.0), covariance(s, v)),
    "Wishart df": lambda r, s, p, v: dist.Wishart(5 + s, eye(3)),
}


def pushed(base, *transforms):
    return dist.TransformedDistribution(base, list(transforms))


def mixture(v, components):
    return dist.MixtureSameFamily(dist.Categorical(logits=v), components)


MASK = tensor([True, False, True])
COMPOSED = {
    "normal mixture": lambda r, s, p, v: mixture(v, dist.Normal(v, s)),
    "gamma mixture": lambda r, s, p, v: mixture(v, dist.Gamma(1 + v.exp(), s)),
    "poisson mixture": lambda r, s, p, v: mixture(v, dist.Poisson(v.exp())),
    "vector mixture": lambda r, s, p, v: mixture(
        v, dist.Normal(v[:, None] * ones(2), s).to_event(1)
    ),
    "dirichlet mixture": lambda r, s, p, v: mixture(v, dist.Dirichlet(1 + s * eye(3))),
    "masked mixture": lambda r, s, p, v: dist.MaskedMixture(
        MASK, dist.Normal(r, s), dist.Gamma(2.0, s)
    ),
    "masked counts": lambda r, s, p, v: dist.MaskedMixture(
        MASK, dist.Poisson(s), dist.Binomial(4, p)
    ),
    "shifted exponential": lambda r, s, p, v: pushed(
        dist.Exponential(s), tf.AffineTransform(r / 99 - 1, 2.0)
    ),
    "negated gamma": lambda r, s, p, v: pushed(dist.Gamma(2.0, s), tf.AffineTransform(0.0, -1.0)),
    "scaled sigmoid": lambda r, s, p, v: pushed(
        dist.Normal(v, p),
        tf.ComposeTransform([tf.SigmoidTransform(), tf.AffineTransform(0.0, 3 + p)]),
    ),
    "tanh": lambda r, s, p, v: pushed(dist.Normal(r / 2, p), tf.TanhTransform()),
    "log gamma": lambda r, s, p, v: pushed(dist.Gamma(2.0, s), tf.ExpTransform().inv),
    "root": lambda r, s, p, v: pushed(dist.Gamma(2.0, s), tf.PowerTransform(tensor(0.5))),
    "softplus": lambda r, s, p, v: pushed(dist.Normal(r, s), tf.SoftplusTransform()),
    "ordered": lambda r, s, p, v: pushed(dist.Normal(v, s).to_event(1), tf.OrderedTransform()),
    "positive ordered": lambda r, s, p, v: pushed(
        dist.Normal(v / 4, p).to_event(1), tf.OrderedTransform(), tf.ExpTransform()
    ),
    "cumulative": lambda r, s, p, v: pushed(
        dist.Gamma(2 + v.exp(), s).to_event(1), tf.LowerCholeskyAffine(zeros(3), ones(3, 3).tril())
    ),
    "cosines": lambda r, s, p, v: pushed(
        dist.Normal(v, s).to_event(1), tf.DiscreteCosineTransform()
    ),
}
ANGULAR = {
    "VonMises": lambda r, s, p, v: dist.VonMises(r, s),
    "ProjectedNormal": lambda r, s, p, v: dist.ProjectedNormal(v),
    "SineBivariateVonMises": lambda r, s, p, v: dist.SineBivariateVonMises(
        r, s, 1.5, 2.0, correlation=p / 2
    ),
    "SineSkewed": lambda r, s, p, v: dist.SineSkewed(
        dist.VonMises(r[None], s).to_event(1), p[None]
    ),
}
OBSERVED_ONLY = [*ANGULAR, "NanMaskedNormal", "NanMaskedMultivariateNormal", "Poisson sparse"]
ALL = SCALAR | VECTOR | COMPOSED | ANGULAR


def below_diagonal(offset):
    return lambda x: x[(..., *torch.tril_indices(3, 3, offset))]


# The entries on which each density is defined, where the others follow from them.
MEASURED = dict.fromkeys(
    ["Dirichlet", "LogisticNormal", "RelaxedOneHotCategorical", "dirichlet mixture"],
    lambda x: x[..., :-1],
)
MEASURED |= dict.fromkeys(["LKJ", "LKJCholesky"], below_diagonal(-1))
MEASURED |= dict.fromkeys(["Wishart", "Wishart df"], below_diagonal(0))


def family(name, a):
    return ALL[name](a[0], a[1].exp(), a[2].sigmoid(), a[3:])


def both_roles(name, y):
    a = pyro.sample("a", dist.Normal(zeros(6), 0.5).to_event(1))
    if name not in OBSERVED_ONLY:
        pyro.sample("x", family(name, a))
    pyro.sample("y", family(name, a), obs=y)


def observations(name):
    if name == "LogNormalNegativeBinomial":  # it cannot be sampled
        return tensor([0.0, 3.0])
    y = family(name, zeros(6)).sample((2,))
    if name.startswith("NanMasked"):
        y.view(-1)[0] = torch.nan
    return y[0] if name == "GaussianScaleMixture" else y  # it scores one vector at a time


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("name", ALL)
def test_density_and_gradient_match_pyro(name):
    if name.startswith("GeneralizedPareto") and not hasattr(dist, "GeneralizedPareto"):
        pytest.skip("older releases of torch lack it")
    measured = {"x": MEASURED.get(name, torch.clone)}
    assert_traced_like_pyro(both_roles, name, observations(name), measured=measured)


@pytest.mark.parametrize("name", [*COMPOSED, "LKJCholesky", "Wishart", "Dirichlet", "Categorical"])
def test_in_double_precision_and_in_a_plate(name):
    def model():
        a = pyro.sample("a", dist.Normal(zeros(6), 0.5).to_event(1))
        with pyro.plate("copies", 2, dim=-2):
            pyro.sample("x", family(name, a))

    torch.set_default_dtype(torch.float64)
    try:
        assert_traced_like_pyro(model, measured={"x": MEASURED.get(name, torch.clone)})
    finally:
        torch.set_default_dtype(torch.float32)


def test_the_comparison_notices_a_wrong_jacobian():
    with pytest.raises(AssertionError):
        assert_traced_like_pyro(
            both_roles,
            "Dirichlet",
            observations("Dirichlet"),
            measured={"x": lambda x: x[:-1].log()},
        )


@pytest.mark.parametrize(
    "fn",
    [
        dist.ZeroInflatedDistribution(dist.Exponential(1.0), gate=tensor(0.3)),
        dist.MaskedMixture(MASK, dist.Poisson(2.0), dist.Normal(0.0, 1.0)),
        mixture(zeros(3), dist.Delta(tensor([0.0, 1.0, 2.5]))),
        pushed(dist.Poisson(2.0), tf.AffineTransform(0.5, 1.0)),
        dist.Empirical(tensor([0.5, 1.5]), zeros(2)),
        dist.SpanningTree(zeros(6)),
        dist.OneOneMatching(zeros(3, 3)),
    ],
    ids=lambda fn: type(fn).__name__,
)
def test_a_latent_with_no_coordinates_is_refused(fn):
    with pytest.raises(pc.ModelError, match="site 'odd'"):
        target_of(lambda: pyro.sample("odd", fn))
