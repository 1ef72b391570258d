"""Python loops as one `Scan`, held against the plain function and its autograd."""

import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_coupled.base.randomness import seeded
from pyro_coupled.model.evaluation.evaluators import Looped
from pyro_coupled.model.evaluation.native import ROUGH
from pyro_coupled.model.evaluation.one_chain import OneChain
from pyro_coupled.model.evaluation.traced import Traced
from pyro_coupled.native.session import Engine, running_on
from pyro_coupled.trace.tape import Scan
from tests.pilot.answers import assert_mean, estimate

NAMES = ("log_p", "grad")
DATA = torch.arange(400.0, dtype=torch.float64).square().cos()


def runge_kutta(z, steps):
    def slope(t, x):
        prey, hunters = x
        return torch.stack([(z[0] - hunters) * prey, (prey - z[1]) * hunters]) + (z[2] * t).sin()

    x, h, kept = torch.ones_like(z[:2]), 0.01, []
    for i in range(steps):
        middle = x + h / 2 * slope(i * h, x)
        x = x + h * slope(i * h + h / 2, middle)
        kept += [x] * (i % 3 == 0)
    return -(torch.stack(kept).sum(1) - DATA[: len(kept)]).square().sum()


def filled_in_place(z, steps):
    x = z.new_ones(steps, 2)
    for t in range(2, steps):
        x[t, 0] = (
            z[0].tanh() * x[t - 1, 1].clone() + z[1].tanh() / 2 * x[t - 2, 0].clone() + DATA[t]
        )
        x[t, 1] += (x[t, 0].clone() * z[2]).cos()
    return -x.square().sum()


def with_seasons(z, steps):
    errors, total = [z.new_zeros(())] * 5, 0
    for y in DATA[:steps].tolist():
        errors.append(y - z[0].tanh() / 2 * errors[-1] - z[1].tanh() / 3 * errors[-5])
        total = total - errors[-1].square() * z[2].exp()
    return total


def forward_algorithm(z, steps):
    moves = torch.stack([z[:2], z[1:]]).log_softmax(1)
    emissions, known = torch.stack([z[1:], z[::2]]).log_softmax(1), torch.zeros_like(z[:2])
    for symbol in (DATA[:steps] > 0).long():
        known = (known[:, None] + moves).logsumexp(0) + emissions[:, symbol]
    return known.logsumexp(0)


def kalman(z, steps, inverse=torch.linalg.inv):
    turn, eye = z.new_tensor([[0.9, 0.2], [-0.1, 0.8]]), torch.eye(2).to(z)
    mean, spread, terms = torch.zeros_like(z[:2]), eye, []
    for y in DATA[: 2 * steps].view(-1, 2):
        mean, spread = turn @ mean, turn @ spread @ turn.T + z[:2].exp().diag()
        seen = spread + z[2].exp() * eye
        terms.append(dist.MultivariateNormal(mean, seen, validate_args=False).log_prob(y))
        gain = spread @ inverse(seen)
        mean, spread = mean + gain @ (y - mean), spread - gain @ spread
    return torch.stack(terms).sum()


def with_doses(z, steps):
    level = z[0].exp()
    for t in range(3 * steps):
        level = level - 0.1 * z[1].exp() * level / (1 + level) + (z[2].exp() if t % 3 == 0 else 0)
    return -level.log().square()


def with_a_gap(z, steps):
    level = z[0]
    for t in range(2 * steps):
        level = (level * z[1]).tanh() + 0.3 * level
        if t != steps:
            level = level + z[2].sigmoid() * (DATA[t] - level)
    return level


LOOPS = [
    runge_kutta,
    filled_in_place,
    with_seasons,
    forward_algorithm,
    kalman,
    with_doses,
    with_a_gap,
]


def evaluators(density, **options):
    function = OneChain(lambda z, *_: {"log_p": density(z)}, {"log_p": ()}, 3, **options)
    with seeded(0):
        points = 0.5 * torch.randn(5, 3, dtype=torch.float64)
    traced = Traced(function, points[0])
    traced.examples = points
    return traced, Looped(function), points


def assert_agrees(density, natively=True):
    traced, plain, points = evaluators(density)
    known, engine = plain.evaluate(points, NAMES), Engine()
    torch.testing.assert_close([*traced.evaluate(points, NAMES)], known)
    if natively:
        with running_on(engine):
            torch.testing.assert_close([*traced(points, NAMES)], known)
            rough = traced(points.float(), ROUGH)[0]
        assert engine.failure is None
        assert (rough - known[1]).abs().max() < 1e-3 * known[1].abs().max()
    return traced


@pytest.mark.parametrize("loop", LOOPS)
def test_a_loop_is_rolled_and_keeps_its_value_and_gradient(loop):
    traced = assert_agrees(lambda z: loop(z, 60))
    longer = evaluators(lambda z: loop(z, 120))[0]
    assert traced.promoted.has_scans
    assert len(longer.tape(NAMES).nodes) < 1.2 * len(traced.tape(NAMES).nodes)
    with running_on(Engine()):
        assert traced.is_one_kernel(NAMES)


def test_an_operation_that_only_torch_has_keeps_the_loop_in_torch():
    traced = assert_agrees(lambda z: kalman(z, 20, torch.linalg.pinv))
    assert traced.promoted.has_scans


UPDATES = [
    lambda a, b, z, y: (a * z[0]).tanh() + b / 3,
    lambda a, b, z, y: torch.where(a > y, a / 2, b.cos()),
    lambda a, b, z, y: (y - a).sin() * z[1],
    lambda a, b, z, y: torch.logaddexp(a, z[2] * y) / 2,
    lambda a, b, z, y: torch.stack([a, b, z[0]]).softmax(0)[1],
]
STATEMENTS = st.tuples(
    st.sampled_from(UPDATES), *[st.integers(1, 6)] * 2, st.sampled_from([1, 1, 1, 2, 7])
)


@settings(derandomize=True, database=None, max_examples=30, deadline=None)
@given(st.lists(STATEMENTS, min_size=1, max_size=4), st.integers(20, 60), st.integers(1, 5))
def test_any_recursion_keeps_its_value_and_gradient(statements, steps, every):
    def density(z):
        values = [z[0], z[1], *z.new_ones(4)]
        for t, y in enumerate(DATA[:steps].tolist()):
            for update, first, second, period in statements:
                if t % period == 0:
                    values.append(update(values[-first], values[-second], z, y))
        return torch.stack(values[::every]).square().sum() + values[-1]

    assert_agrees(density, natively=steps % 5 == 0)


def test_a_body_that_did_not_carry_its_state_would_be_caught():
    traced, plain, points = evaluators(lambda z: with_doses(z, 60))
    (node,) = (node for node in traced.promoted.nodes if isinstance(node.op, Scan))
    body = node.op.body
    body.outputs[0] = body.inputs[0]
    assert not traced.evaluate(points, NAMES[:1])[0].allclose(plain.evaluate(points, NAMES)[0])


def test_rounding_noise_inside_a_loop_is_measured_and_guarded_against():
    def density(z, huge):
        level = z[0]
        for y in DATA[:80]:
            level = ((level * z[1].tanh() + y) + huge) - huge
        return level

    quiet, _, points = evaluators(lambda z: density(z, 1.0))
    noisy, plain, _ = evaluators(lambda z: density(z, 1e17))
    assert noisy.promoted.has_scans
    assert quiet.noise(points).max() < 1e-9 and noisy.noise(points).min() > 10
    with running_on(engine := Engine()):
        guarded = noisy.guarded()(points, NAMES)[0]
    assert (guarded < plain.evaluate(points, NAMES)[0] - 50).all() and engine.failure is None


def test_an_undefined_slope_inside_a_loop_is_dropped():
    def density(z, guard):
        level = z[0]
        for y in DATA[:60].relu():
            dose = y * level.exp()
            level = 0.5 * level.tanh() + z[2] * y + (dose + guard) ** z[1].sigmoid()
        return level

    traced, _, points = evaluators(lambda z: density(z, 0.0))
    assert traced.promoted.has_scans and traced.evaluate(points, NAMES)[1].isnan().any()
    steps = 1e-6 * torch.eye(3, dtype=torch.float64)
    slopes = [[density(x + h, 0.0) - density(x - h, 0.0) for h in steps] for x in points]
    found = traced.with_finite_parts().evaluate(points, NAMES)[1]
    torch.testing.assert_close(found, torch.tensor(slopes) / 2e-6, atol=1e-6, rtol=1e-5)


def test_a_rolled_tape_can_be_sent_to_a_worker():
    traced, _, points = evaluators(lambda z: runge_kutta(z, 40))
    tape, inputs = traced.tape(NAMES), points[0].tensor_split([3])
    known = tape.run(*inputs)
    torch.testing.assert_close(pickle.loads(pickle.dumps(tape)).run(*inputs), known)


def test_the_posterior_of_a_recursion_in_single_precision():
    y, decay = DATA[:150].float(), 0.9

    def model():
        drift, level = pyro.sample("drift", dist.Normal(0.0, 1.0)), 0.0
        for t in range(len(y)):
            level = decay * level + drift
            pyro.sample(f"y{t}", dist.Normal(level, 2.0), obs=y[t])

    factors = (1 - decay ** torch.arange(1.0, 151)) / (1 - decay)
    assert_mean(estimate(model), "drift", (factors @ y / 4) / (1 + factors @ factors / 4))
