"""Integers beyond 2²⁴ in a model that is otherwise in single precision."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.model.evaluation.test_rounding import evaluated_by
from tests.model.targets.reference import points
from tests.pilot.answers import assert_mean, estimate

TRIALS, FAILURES = 3_000_000_011, 7  # single precision has no number within 10 of either count
SUCCESSES = torch.tensor([TRIALS - FAILURES])
WAYS = {
    "tensor": lambda x: (dist.Binomial(torch.tensor([TRIALS]), logits=x), SUCCESSES),
    "Python int": lambda x: (dist.Binomial(TRIALS, logits=x), SUCCESSES),
    "Python float": lambda x: (dist.Binomial(float(TRIALS), logits=x), SUCCESSES),
    "array": lambda x: (dist.Binomial(TRIALS, logits=x), SUCCESSES.numpy()),
    "cast by the user": lambda x: (
        dist.Binomial(torch.tensor([TRIALS], dtype=torch.float32), logits=x),
        SUCCESSES.float(),
    ),
    "multinomial": lambda x: (
        dist.Multinomial(TRIALS, logits=torch.stack([x, 0 * x])),
        torch.tensor([TRIALS - FAILURES, FAILURES]),
    ),
}


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("method", ["trace", "vmap", "loop"])
@pytest.mark.parametrize("way", WAYS)
def test_every_digit_counts(way, method):
    if way == "multinomial" and method != "trace":
        pytest.skip("its logits are normalised in single precision, which is warned of as noise")

    def body(x):
        law, counts = WAYS[way](x)
        pyro.sample("y", law, obs=counts)

    x = points(19, 21)
    exact = TRIALS * torch.nn.functional.logsigmoid(x[:, 0]) - FAILURES * x[:, 0]
    found = evaluated_by(method, body).log_p(x)
    assert found.diff().item() == pytest.approx(exact.diff().item(), abs=1e-4)


def test_the_failure_rate_is_that_of_the_counts_as_given():
    def model():
        chance = pyro.sample("chance", dist.Beta(1.0, 1.0))
        pyro.deterministic("failures", TRIALS * (1 - chance))
        pyro.sample("y", dist.Binomial(TRIALS, chance), obs=SUCCESSES)

    assert_mean(estimate(model), "failures", TRIALS * (FAILURES + 1) / (TRIALS + 2))


def test_they_may_still_meet_single_precision_in_a_product_or_a_buffer():
    times = torch.tensor([[1_700_000_001, 1], [1_700_000_003, 1]])

    def model():
        weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        design, mean = times.float() - torch.tensor([1.7e9, 0.0]), torch.zeros(2)
        mean[torch.arange(2)] = design @ weights
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=torch.tensor([1.0, 4.0]))

    design = torch.tensor([[1.0, 1.0], [3.0, 1.0]])
    exact = torch.linalg.solve(
        design.T @ design + torch.eye(2), design.T @ torch.tensor([1.0, 4.0])
    )
    assert_mean(estimate(model), "weights", exact)
