"""Kernels as functions of [n, d] tensors."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import pyro_coupled as pc
from pyro_coupled.api.kernels.kernel import states_at
from tests.api.kernels.examples import coin_and_mean, labelled, walk
from tests.couplings.exact import assert_law, normal, seeded_float64  # noqa: F401


@pytest.fixture
def kernel():
    kernel = pc.CoupledMH(coin_and_mean, proposal=pc.RandomWalk(1.0))
    kernel.setup(0, torch.tensor(2.0))
    return kernel


def test_a_models_posterior_is_invariant_in_unconstrained_coordinates(kernel):
    n = 10_000
    sites = {"p": torch.distributions.Beta(3.0, 2.0).sample([n]), "mu": 1 + torch.randn(n) / 2**0.5}
    x = kernel.unconstrain(sites)
    assert_close(kernel.constrain(x), sites | {"twice": 2 * sites["mu"]})
    y = x.flip(0)
    for _ in range(5):
        x, y = kernel.couple(x, y)
    assert_law(kernel.constrain(y)["p"], stats.beta(3, 2).cdf)
    assert_law(kernel.constrain(y)["mu"], stats.norm(1, 0.5**0.5).cdf)


def test_values_that_do_not_fit_the_model(kernel):
    for call in (kernel.step, kernel.constrain):
        with pytest.raises(ValueError, match="x has 3 coordinates"):
            call(torch.zeros(4, 3))
    with pytest.raises(ValueError, match="sites gave"):
        kernel.unconstrain({"p": torch.ones(2), "mu": torch.full((2,), torch.nan)})
    with pytest.raises(ValueError, match="sites must give"):
        kernel.unconstrain({"p": torch.ones(2)})


def test_a_failed_setup_does_not_leave_the_old_data_in_use(kernel):
    with pytest.raises(pc.ModelError):
        kernel.setup(0, torch.tensor(torch.nan))
    with pytest.raises(ValueError, match="setup"):
        kernel.step(torch.zeros(4, 2))


def test_a_potential_needs_its_shapes():
    kernel, x = pc.CoupledMH(potential_fn=lambda sites: -normal(sites["w"])), torch.zeros(4, 2)
    with pytest.raises(ValueError, match="initial_params"):
        kernel.step(x)
    kernel.initial_params = {"w": x[0]}
    kernel.setup(0)
    assert kernel.step(x).shape == x.shape


@pytest.mark.parametrize(
    "make", [lambda: pc.CoupledMH(labelled), lambda: pc.CoupledMH(log_prob=normal)]
)
def test_tuning_at_the_first_call_takes_nothing_from_the_callers_generator(make):
    kernel, results = make(), []
    for _ in range(2):
        torch.manual_seed(0)
        results.append(kernel.step(torch.zeros(50, 2)))
    assert torch.equal(*results)


def test_a_log_prob_follows_the_dtype_and_width_of_each_call():
    kernel = walk(normal, 50.0)
    kernel.initial_params = {"x": torch.zeros(2, dtype=torch.float32)}
    kernel.setup(0)
    for x in (torch.randn(99, 2), torch.randn(99, 3), torch.randn(99, 3).float()):
        moved = kernel.step(x)
        assert moved.dtype == x.dtype and (moved == x).all(1).sum() > 90  # a rejection is exact


def test_inputs_are_left_alone():
    x = torch.randn(20, 2, requires_grad=True)
    before = x.clone()
    first, second = pc.CoupledMH(log_prob=normal, proposal=pc.Langevin(1.0)).couple(x, x)
    assert torch.equal(x, before) and torch.equal(first, second) and not first.requires_grad


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (torch.zeros(3), "y must have shape"),
        (torch.zeros(0, 2), "y must have shape"),
        (torch.zeros(3, 2).long(), "y must be a floating-point"),
        ([[0.0, 0.0]] * 3, "y must be a floating-point"),
        (torch.full((3, 2), torch.inf), "y holds NaN"),
        (torch.zeros(4, 2).double(), "x and y must agree"),
        (torch.zeros(3, 2).float(), "x and y must agree"),
    ],
)
def test_bad_positions(y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        walk().couple(torch.zeros(3, 2), y)


def test_a_declared_dim_and_the_shape_of_a_log_prob_are_checked():
    with pytest.raises(ValueError, match="x has 2 coordinates, but the target has 3"):
        walk(dim=3).step(torch.zeros(4, 2))
    with pytest.raises(ValueError, match="log_prob must map"):
        walk(lambda z: -z * z).step(torch.zeros(4, 2))


def _shifted_targets(data, settings):
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1e3))
        pyro.sample("y", dist.Normal(mu + settings["offset"], 0.1), obs=y)

    def potential(sites):
        return 50 * (sites["mu"] + settings["offset"] - data) ** 2

    by_model = pc.CoupledMH(model, proposal=pc.RandomWalk(0.3))
    by_model.setup(0, data)
    by_potential = pc.CoupledMH(potential_fn=potential, proposal=pc.RandomWalk(0.3))
    by_potential.initial_params = {"mu": torch.tensor(0.0)}
    by_potential.setup(0)
    return by_model, by_potential


@pytest.mark.parametrize("changed", ["data", "closure"])
def test_step_and_couple_follow_a_change(changed):
    data, settings = torch.tensor(0.0), {"offset": 0.0}
    kernels = _shifted_targets(data, settings)
    if changed == "data":
        data += 0.5
    else:
        settings["offset"] = -0.5
    for kernel in kernels:
        x = y = torch.zeros(2000, 1)
        for _ in range(25):
            x, y = kernel.couple(kernel.step(x), y)
        assert_law(x[:, 0], stats.norm(0.5, 0.1).cdf)


def test_an_unchanged_model_is_not_set_up_again(kernel):
    x = torch.zeros(4, 2)
    move, _ = states_at(kernel, x)
    kernel.step(x)
    assert states_at(kernel, x)[0] is move
