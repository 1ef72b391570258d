"""Gibbs blocks, composition, and a researcher's own kernel."""

import pyro.distributions as dist
import pytest
import torch

import pyro_coupled as pc
from tests.api.kernels.examples import (
    Conditional,
    Refresh,
    coin_and_mean,
    estimate,
    far_start,
    labelled,
    walk,
)
from tests.couplings.exact import (
    SIX,
    assert_correlated_law,
    assert_estimate,
    assert_same_law,
    correlated,
    correlated_draws,
    exponential,
    normal,
    rows,
    seeded_float64,  # noqa: F401
)

pytestmark = pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")


def assert_coupling_of_step(kernel, x=(1.5, -1.0), y=(0.5, 1.0)):
    starts = rows(x, 10_000), rows(y, 10_000)
    for start, end in zip(starts, kernel.couple(*starts), strict=True):
        assert_same_law(end, kernel.step(start))


@pytest.mark.parametrize(("coupling", "residuals"), SIX)
@pytest.mark.parametrize("y", [(0.5, 1.0), (1.5, 1.0)], ids=["apart", "one block equal"])
def test_each_chain_of_a_gibbs_sweep_has_the_law_of_step(coupling, residuals, y):
    options = {"log_prob": correlated, "coupling": coupling, "residuals": residuals}
    proposals = pc.Langevin(1.0), pc.RandomWalk(1.5)
    blocks = {i: pc.CoupledMH(proposal=p, **options) for i, p in enumerate(proposals)}
    assert_coupling_of_step(pc.CoupledGibbs(blocks), y=y)


def test_a_coupling_that_copies_is_caught():
    class Copying(Conditional):
        def couple(self, x, y):
            y[:, self.column] = self.step(x)[:, self.column]
            return x, y

    with pytest.raises(AssertionError):
        assert_coupling_of_step(pc.CoupledGibbs({0: Copying(0), 1: walk()}))


KERNELS = {
    "full blocks": lambda: pc.CoupledGibbs({i: walk(coupling="full") for i in range(2)}),
    "tuned and HMC blocks": lambda: pc.CoupledGibbs(
        {1: pc.CoupledHMC(log_prob=correlated), 0: pc.CoupledMH(log_prob=correlated)}
    ),
    "exact conditionals": lambda: pc.CoupledGibbs({i: Conditional(i) for i in range(2)}),
    "overlapping blocks": lambda: pc.CoupledGibbs({range(2): walk(), (1,): Conditional(1)}),
    "composed in a block": lambda: pc.CoupledGibbs(
        {0: pc.Compose(Conditional(0), walk()), 1: walk()}
    ),
    "composed": lambda: pc.Compose(
        Conditional(0), pc.CoupledMH(log_prob=correlated, proposal=pc.Langevin(0.8))
    ),
    "composed with Gibbs": lambda: pc.Compose(pc.CoupledGibbs({0: walk(), 1: walk()}), walk()),
}


@pytest.mark.parametrize("name", KERNELS)
def test_unbiased_from_a_far_start(name):
    functions = {"product": lambda sites: sites["x"].prod()}
    result = estimate(KERNELS[name](), init=far_start, functions=functions)
    assert_estimate(result, "x", 0.0)
    assert_estimate(result, "product", 0.6)


def test_a_sweep_keeps_the_target():
    kernel = KERNELS["overlapping blocks"]()
    assert_correlated_law(kernel.couple(correlated_draws(10_000), correlated_draws(10_000))[1])


def test_blocks_of_named_sites():
    hmc = pc.CoupledHMC(coin_and_mean, step_size=0.5, num_steps=2)
    kernel = pc.CoupledGibbs({"mu": hmc, ("p",): pc.CoupledMH(coin_and_mean, coupling="full")})
    result = estimate(kernel, torch.tensor(2.0))
    assert_estimate(result, "p", 0.6)
    assert_estimate(result, "mu", 1.0)


class LabelGivenZ:
    """Continuous coordinates come first, so a position of `labelled` is (z, label)."""

    def step(self, x):
        return self.couple(x, x.clone())[0]

    def couple(self, x, y):
        laws = (dist.Bernoulli(logits=2 * v[:, 0] - 2 + torch.tensor(3 / 7).log()) for v in (x, y))
        x[:, 1], y[:, 1] = pc.maximal_coupling(*laws)
        return x, y


@pytest.mark.parametrize("own", [{}, {"label": LabelGivenZ()}], ids=["built in", "own"])
def test_a_discrete_block(own):
    result = estimate(pc.CoupledGibbs({"z": pc.CoupledMH(labelled)} | own))
    assert_estimate(result, "label", 0.3)
    assert_estimate(result, "z", 0.6)


def test_a_kernel_of_ones_own():
    assert_estimate(estimate(Refresh(), init=far_start, burn_in=0, horizon=2, lag=1), "x", 1.0)
    assert_estimate(
        estimate(Refresh(), init=far_start, burn_in=None, horizon=None, lag=None), "x", 1.0
    )
    with pytest.raises(ValueError, match="init"):
        estimate(Refresh())


def test_a_kernel_may_reuse_its_output_tensors():
    class Counting:
        outputs = torch.zeros(2, 3, 1, dtype=torch.float32)

        def step(self, x):
            return torch.add(x, 1, out=self.outputs[0])

        def couple(self, x, y):
            return self.step(x), torch.add(y, 1, out=self.outputs[1])

    chains = pc.coupled_chains(Counting(), torch.zeros(3, 1).float(), torch.ones(3, 1).float(), 3)
    assert chains.x[:, 0, 0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("couple", "message"),
    [
        (lambda x, y: x, "must return a pair"),
        (lambda x, y: (x, y[:, :1]), "must keep the shape"),
        (lambda x, y: (x, None), "must keep the shape"),
        (lambda x, y: (x / 0, y), "returned NaN or infinity"),
        (lambda x, y: (x + 1, y), "changed coordinates outside its block"),
        (lambda x, y: (x * torch.tensor([-1, 1]), y), "moved a chain to where"),
    ],
)
def test_a_faulty_kernel_of_ones_own_is_named(couple, message):
    faulty = Refresh()
    faulty.couple = couple
    kernel = pc.CoupledGibbs({0: faulty, 1: walk(exponential)})
    with pytest.raises(ValueError, match=f"Refresh.couple {message}"):
        kernel.couple(torch.ones(5, 2), torch.ones(5, 2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (pc.Compose, "kernels must hold"),
        (lambda: pc.Compose(walk(), normal), "kernels must be"),
        (lambda: pc.Compose(Refresh), "kernels must be"),
        (lambda: pc.Compose(walk(), walk(normal)), "must share one"),
        (lambda: pc.Compose(walk(dim=2), walk(dim=3)), "agree on dim"),
        (
            lambda: pc.Compose(pc.CoupledPseudoMarginal(log_prob=normal, log_likelihood=normal)),
            "pseudo-marginal",
        ),
        (lambda: pc.CoupledGibbs([walk()]), "blocks must map"),
        (lambda: pc.CoupledGibbs({}), "blocks must hold"),
        (lambda: pc.CoupledGibbs({(): walk()}), "blocks has an empty"),
        (lambda: pc.CoupledGibbs({0: None}), "blocks must be"),
    ],
)
def test_bad_options_fail_at_once(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({0: walk()}, "blocks leaves out .*coordinate 1"),
        ({(0, 1, 2): walk()}, "blocks names coordinate 2"),
        ({"mu": walk()}, "blocks names 'mu'"),
        ({0: pc.CoupledGibbs({"x": walk()}), 1: walk()}, "list its blocks directly"),
    ],
)
def test_blocks_that_do_not_fit_the_target(blocks, message):
    with pytest.raises(ValueError, match=message):
        pc.CoupledGibbs(blocks).step(torch.zeros(3, 2))
