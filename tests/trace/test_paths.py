"""Python's control flow on latents, batched."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyro_coupled as pc
from pyro_coupled.base.randomness import seeded
from pyro_coupled.model.evaluation import audited
from pyro_coupled.model.evaluation.counting import at_remote_points
from pyro_coupled.native.session import Engine, running_on
from tests.estimator.runs.cases import BLOCK, assert_same, in_blocks, walk
from tests.model.targets.reference import looped_target_of, target_of
from tests.pilot.answers import assert_mean, estimate

TABLE = torch.tensor([0.5, -1.0, 2.0], dtype=torch.float64)


def model_of(formula):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(3).double(), 1.0).to_event(1))
        k = pyro.sample("k", dist.Categorical(torch.ones(4)))
        loc = pyro.deterministic("loc", torch.as_tensor(formula(x, k)).double())
        pyro.sample("y", dist.Normal(loc, 1.0), obs=TABLE[0])

    return model


def halved(x, _):
    value = 3 * x[0].exp()
    while value > 1:
        value = value / 2
    return value


def checked(x, _):
    pyro.util.warn_if_nan(x, "x")
    if x[0] > 50:
        raise RuntimeError("never reached")
    return x.sum()


FORMULAS = {
    "if": (lambda x, k: x[1] * x[2] if x[0] > 0 else x[1].exp(), True),
    "undefined elsewhere": (lambda x, k: x[0].sqrt() if x[0] > 0 else (-x[0]).log(), True),
    "index out of bounds elsewhere": (lambda x, k: x[0] * TABLE[k] if k < 3 else x[1], True),
    "max": (lambda x, k: max(x[0], x[1], x[2]), True),
    "list": (lambda x, k: [x[0], x[1].sin(), x[2] ** 2, 0.3][k], True),
    "slice": (lambda x, k: x[:k].sum() + math.factorial(k.item()), True),
    "equal": (lambda x, k: x[0] if torch.equal(x[:1] > 0, x[1:2] > 0) else x[2], True),
    "while": (halved, False),
    "raise": (checked, False),
}


def assert_as_plain(target, count=40):
    points = torch.cat([1.5 * torch.randn(count, 3), torch.randint(4, (count, 1))], 1).double()
    names = ("log_p", "values")
    exact = target.evaluator.plain.evaluate(points, ("log_p", "grad", "values"))
    torch.testing.assert_close([*target.evaluator(points, names)], [exact[0], exact[2]])
    with running_on(engine := Engine()):
        state = target.state(points, grad=True)
    torch.testing.assert_close([state.log_p, state.grad, state.values], [*exact])
    assert engine.failure is None


@pytest.mark.parametrize("name", FORMULAS)
def test_each_chain_takes_its_own_path(name):
    formula, is_complete = FORMULAS[name]
    target = target_of(model_of(formula))
    assert target.method == "trace" and target.evaluator.lacks_paths != is_complete
    assert_as_plain(target)


STEPS = (torch.sin, torch.tanh, torch.neg, lambda v: v * v, lambda v: v + 1, lambda v: v)
branches = st.tuples(st.integers(0, 2), st.sampled_from(STEPS), st.sampled_from(STEPS))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(branches, min_size=1, max_size=4))
def test_random_branching_programs(program):
    def formula(x, k):
        value = x[0] + 0.1 * k
        for place, then, otherwise in program:
            value = then(value) + x[place] if value > x[place] else otherwise(value)
        return value

    with seeded(0):
        assert_as_plain(target_of(model_of(formula)), 24)


def test_independent_branches_leave_a_short_tape():
    def length(count):
        def formula(x, _):
            total = x[0]
            for step in range(count):
                if x[1] * (step + 1) > x[2] + step:
                    total = total + (step + 2) * x[0].sin()
            return total

        return len(target_of(model_of(formula)).evaluator.chosen.native.nodes)

    assert length(6) < 2 * length(3)


def switched(count):
    def model():
        on = pyro.sample("on", dist.Bernoulli(0.5).expand([count]).to_event(1))
        total = pyro.sample("x", dist.Normal(0.0, 1.0))
        for place in range(count):
            if on[place]:
                total = total.sin()
        pyro.factor("f", total)

    return model


def test_too_many_paths_are_left_to_the_loop():
    assert not target_of(switched(4)).evaluator.lacks_paths
    assert "more than 4096 paths" in looped_target_of(switched(13))[1]


def thresholds(x, _):
    return sum(x[1] * step for step in range(-8, 9) if x[0] > step / 4)


def count_new_paths(target):
    """Those met since the tape was made, which hereby join it."""
    known = len(target.path_examples)
    target.evaluator.join_new_paths()
    return len(target.path_examples) - known


def test_decisions_that_constrain_each_other_cost_only_the_paths_that_exist():
    target = target_of(model_of(thresholds))
    assert_as_plain(target, 400)
    assert target.method == "trace" and count_new_paths(target) <= 18


def test_paths_that_keep_coming_end_in_the_loop(monkeypatch):
    monkeypatch.setattr(audited, "MOST_PATHS", 3)
    target = target_of(model_of(thresholds))
    with pytest.warns(pc.PerformanceWarning, match="paths"):
        assert_as_plain(target)
    assert target.method == "loop"


def far_out(x, _):
    steps = 0
    while x[0] > steps:
        steps += 1
    return x[1] * steps


def test_a_path_first_met_in_mid_run_is_recorded_then(monkeypatch):
    target = target_of(model_of(far_out))
    points = torch.tensor([[30.5, 0.01 * row, 0, 1] for row in range(5)], dtype=torch.float64)
    exact = target.evaluator.plain.evaluate(points, ("log_p",))[0]
    torch.testing.assert_close(target.log_p(points[:1]), exact[:1])
    monkeypatch.setattr(target.evaluator.plain, "evaluate", None)
    torch.testing.assert_close(target.log_p(points), exact)


def test_a_search_follows_an_endless_loop_only_so_far():
    def laborious(x, k):
        for _ in range(400):  # so that a few paths use up what a search may record
            x = -x
        return far_out(x, k)

    target = target_of(model_of(laborious))
    points = torch.ones(500, 4, dtype=torch.float64)
    points[:, 0] = torch.logspace(12, 0, 500)
    with at_remote_points():
        found = target.log_p(points)
    is_near = points[:, 0] < 30
    exact = target.evaluator.plain.evaluate(points[is_near], ("log_p",))[0]
    torch.testing.assert_close(found[is_near], exact)
    assert found[0] == -math.inf and count_new_paths(target) < 30


def staircase():
    """Its steps grow ever narrower towards one."""
    x, steps = pyro.sample("x", dist.Normal(0.0, 1.0)), 0
    while steps < 20 and (x - 1).abs() < 2.0**-steps:
        steps += 1
    loc = pyro.deterministic("loc", x.sin() * steps / 8)  # in single precision, when run plainly
    pyro.sample("y", dist.Normal(loc, 2.0), obs=torch.tensor(0.3))


@pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning")
def test_a_block_does_not_depend_on_the_paths_that_its_process_met_before(tmp_path):
    def init(n):
        """Only the blocks start on steps too narrow for the pilot to find."""
        return {"x": 1 + 2.0 ** -torch.randint(17, 21, (n,)) if n == BLOCK else torch.randn(n)}

    run = in_blocks(walk(staircase), init=init, burn_in=0, checkpoint=tmp_path).run
    whole = run()
    *_, last = blocks = sorted(tmp_path.glob("block-*"))
    last.unlink()
    assert len(blocks) > 1
    assert_same(run(), whole)


def test_an_error_on_a_path_reaches_the_user_when_a_chain_takes_it():
    target = target_of(model_of(checked))
    with pytest.raises(RuntimeError, match="never reached"):
        target.log_p(torch.tensor([[60.0, 0, 0, 1]], dtype=torch.float64))


def test_a_posterior_across_branches():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.deterministic("larger", max(x, pyro.sample("z", dist.Normal(0.0, 1.0))))

    result = estimate(model)
    assert result.settings.evaluation == "trace"
    assert_mean(result, "larger", 1 / math.sqrt(math.pi))
