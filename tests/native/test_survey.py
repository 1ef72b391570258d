"""Which of torch's and Pyro's distributions and transforms run as one kernel.

The manual lists those that do not, so a change here changes docs/models.md.
"""

import inspect

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import transforms as tf
from torch import eye, ones, tensor, zeros

from pyro_coupled.base.randomness import seeded
from pyro_coupled.model.evaluation.native import native_form
from pyro_coupled.native.session import Engine, running_on
from tests.model.scoring import test_distributions as usual
from tests.model.scoring.test_distributions import covariance, tril, walk
from tests.model.targets.reference import target_of

pytestmark = pytest.mark.filterwarnings("ignore")


def noise(r, s, size=1):
    return dist.MultivariateNormal(r.expand(size), (1 + s) * eye(size))


RARER = {
    "AVFMultivariateNormal": lambda r, s, p, v: dist.AVFMultivariateNormal(
        v, tril(s, v), zeros(2, 1, 3)
    ),
    "CoalescentTimesWithRate": lambda r, s, p, v: dist.CoalescentTimesWithRate(zeros(3), v.exp()),
    "GammaGaussianHMM": lambda r, s, p, v: dist.GammaGaussianHMM(
        dist.Gamma(2 + s, 2.0), *walk(r, s), duration=3
    ),
    "GaussianMRF": lambda r, s, p, v: dist.GaussianMRF(
        noise(r, s), noise(r, s, 2).expand([3]), noise(r, s, 2).expand([3])
    ),
    "GroupedNormalNormal": lambda r, s, p, v: dist.GroupedNormalNormal(
        v[:2], s * ones(2), p * ones(3), tensor([0, 1, 1])
    ),
    "IndependentHMM": lambda r, s, p, v: dist.IndependentHMM(
        dist.GaussianHMM(*walk(r, s), duration=3).expand([2])
    ),
    "MixtureOfDiagNormalsSharedCovariance": lambda r, s, p, v: (
        dist.MixtureOfDiagNormalsSharedCovariance(v[:, None] * ones(2), s * ones(2), v)
    ),
    "OneOneMatching": lambda r, s, p, v: dist.OneOneMatching(v[:, None] * v, bp_iters=3),
    "OneTwoMatching": lambda r, s, p, v: dist.OneTwoMatching(v[:2] * ones(4, 1), bp_iters=3),
    "SpanningTree": lambda r, s, p, v: dist.SpanningTree(v),
    "Stable": lambda r, s, p, v: dist.Stable(0.5 + 1.4 * p, r.tanh(), s),
    "TruncatedPolyaGamma": lambda r, s, p, v: dist.TruncatedPolyaGamma(s),
    "VonMises3D": lambda r, s, p, v: dist.VonMises3D(v),
}
SEEN = {  # for those that cannot draw
    "CoalescentTimesWithRate": tensor([-2.0, -1.0]),
    "GammaGaussianHMM": ones(3, 1),
    "GaussianMRF": ones(3, 1),
    "GroupedNormalNormal": ones(3),
    "OneOneMatching": tensor([2, 0, 1]),
    "OneTwoMatching": tensor([0, 1, 1, 0]),
    "SpanningTree": tensor([[0, 1], [0, 2]]),
    "VonMises3D": tensor([0.0, 0.6, 0.8]),
}
# These have no density of their own, or one that another's name covers.
NOT_LAWS = """Delta Empirical ExpandedDistribution ExponentialFamily ImproperUniform Independent
    LKJCorrCholesky LinearHMM MaskedDistribution MaskedMixture MixtureSameFamily Rejector
    OneHotCategoricalStraightThrough RelaxedBernoulliStraightThrough StableWithLogProb Unit
    RelaxedOneHotCategoricalStraightThrough TorchDistribution TransformedDistribution""".split()

PLAIN = """ELU Exp LeakyReLU Ordered Sigmoid Softplus StickBreaking Tanh CorrCholesky Haar
    DiscreteCosine""".split()
FLOWS = """affine_autoregressive affine_coupling batchnorm block_autoregressive householder planar
    matrix_exponential neural_autoregressive permute polynomial radial spline
    spline_autoregressive spline_coupling sylvester""".split()
TRANSFORMS = {
    **{name: lambda name=name: getattr(tf, f"{name}Transform")() for name in PLAIN},
    **{name: lambda name=name: getattr(tf, name)(3) for name in FLOWS},
    "Power": lambda: tf.ComposeTransform([tf.ExpTransform(), tf.PowerTransform(tensor(1.5))]),
    "PositivePower": lambda: tf.PositivePowerTransform(tensor(1.5)),
    "Affine": lambda: tf.AffineTransform(1.0, 2.0),
    "LowerCholeskyAffine": lambda: tf.LowerCholeskyAffine(ones(3), ones(3, 3).tril()),
    "CumulativeDistribution": lambda: tf.CumulativeDistributionTransform(dist.Normal(0.0, 2.0)),
    "SimplexToOrdered": lambda: tf.ComposeTransform(
        [tf.StickBreakingTransform(), tf.SimplexToOrderedTransform()]
    ),
}
WITHOUT_JACOBIAN = {
    "Abs": lambda x: tf.AbsTransform()(x),
    "Softmax": lambda x: tf.SoftmaxTransform()(x),
    "Normalize": lambda x: tf.Normalize()(x),
    "Cholesky": lambda x: tf.CholeskyTransform()(covariance(x[0].exp(), x)),
    **{
        name: lambda x, name=name: getattr(tf, f"{name}Transform")()(x[:, None] * x)
        for name in "LowerCholesky SoftplusLowerCholesky UnitLowerCholesky PositiveDefinite".split()
    },
}
OPERATIONS = {
    "matrix_exp": lambda x: torch.matrix_exp(x[:, None] - x**2),
    "eigh": lambda x: torch.mul(*torch.linalg.eigh(covariance(x[0].exp(), x))).square().sum(1),
    "eigvalsh": lambda x: torch.linalg.eigvalsh(covariance(x[0].exp(), x)),
    "inv": lambda x: torch.linalg.inv(covariance(x[0].exp(), x)),
    "solve": lambda x: torch.linalg.solve(covariance(x[0].exp(), x), x),
    "logdet": lambda x: covariance(x[0].exp(), x).logdet(),
    "fft": lambda x: torch.fft.irfft(torch.fft.rfft(x, 6) * torch.fft.rfft(x.exp(), 6), 6),
    "complex": lambda x: (torch.complex(x, x.exp()) * 1j).exp().abs(),
    "logit": lambda x: x.sigmoid().logit(),
    "unfold": lambda x: x.unfold(0, 2, 1).prod(1),
    "conv1d": lambda x: torch.conv1d(x[None, None], x[None, None, :2]),
    "sort": lambda x: x.sort().values * tensor([1.0, 2.0, 3.0]),
    "cdist": lambda x: torch.cdist(x[:, None], eye(3)[:, :1]),
    "kron": lambda x: torch.kron(x[:, None] * x, eye(2)),
    "svd": lambda x: torch.linalg.svdvals(covariance(x[0].exp(), x)),
    "eig": lambda x: torch.linalg.eigvals(covariance(x[0].exp(), x)).abs(),
    "qr": lambda x: torch.linalg.qr(covariance(x[0].exp(), x)).R.square(),
    "gelu": lambda x: torch.nn.functional.gelu(x) + torch.nn.functional.elu(x),
    "icdf": lambda x: dist.Normal(0.0, 1.0).icdf(x.sigmoid()) + torch.special.ndtri(x.sigmoid()),
    "bessel": lambda x: torch.special.i0e(x),
    "gammainc": lambda x: torch.special.gammainc(tensor(2.0), x.exp()),
    "searchsorted": lambda x: x * torch.searchsorted(tensor([-1.0, 0.0, 1.0]), x),
}


def observed(name):
    laws = usual.ALL | RARER

    def law(a):
        return laws[name](a[0], a[1].exp(), a[2].sigmoid(), a[3:])

    y = SEEN.get(name)
    if y is None:
        y = usual.observations(name) if name in usual.ALL else law(zeros(6)).sample()
    return lambda: pyro.sample("y", law(latent(6)), obs=y)


def latent(size):
    return pyro.sample("a", dist.Normal(zeros(size), 0.5).to_event(1))


def transformed(name):
    transform = TRANSFORMS[name]()
    if isinstance(transform, torch.nn.Module):
        transform.eval()

    def model():
        x = latent(3)
        y = transform(x)
        pyro.factor("y", transform.log_abs_det_jacobian(x, y).sum() - y.square().sum())

    return model


def applied(name):
    return lambda: pyro.factor("y", -((WITHOUT_JACOBIAN | OPERATIONS)[name](latent(3)).sum() ** 2))


MODELS = dict.fromkeys(usual.ALL | RARER, observed) | dict.fromkeys(TRANSFORMS, transformed)
MODELS |= dict.fromkeys(WITHOUT_JACOBIAN | OPERATIONS, applied)
PARTLY_IN_TORCH = {"svd", "eig", "qr", "bessel", "gammainc"}
NOT_TRACED = {"spline", "spline_autoregressive", "spline_coupling"}


def test_the_survey_has_every_distribution():
    classes = (name for name, item in vars(dist).items() if inspect.isclass(item))
    laws = {n for n in classes if issubclass(getattr(dist, n), torch.distributions.Distribution)}
    assert laws - {*NOT_LAWS} <= MODELS.keys()


@pytest.mark.parametrize("name", MODELS)
def test_how_it_runs(name, capfd):
    if name.startswith("GeneralizedPareto") and not hasattr(dist, "GeneralizedPareto"):
        pytest.skip("older releases of torch lack it")
    with seeded(0):
        target = target_of(MODELS[name](name))
    assert (target.method != "trace") == (name in NOT_TRACED)
    if target.method == "trace":
        with running_on(engine := Engine()):
            native = native_form(target.evaluator.in_use, ("log_p", "grad"))
            if name in RARER or name in OPERATIONS:
                native(engine, target.probes)  # which is audited against torch
        assert engine.failure is None and capfd.readouterr().err == ""
        assert native.program.is_one_kernel == (name not in PARTLY_IN_TORCH)
