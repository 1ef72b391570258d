import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_coupled.base.randomness import seeded
from pyro_coupled.estimator.runs.compute import borrowed_process
from pyro_coupled.model.flattening.run import BoundModel
from pyro_coupled.model.targets.model import ModelTarget


def hidden_markov(y):
    steps = pyro.sample("steps", dist.Dirichlet(torch.ones(3, 3)).to_event(1))
    locs = pyro.sample("locs", dist.Normal(torch.arange(3.0), 1.0).to_event(1))
    state = 0
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"state{t}", dist.Categorical(steps[state]))
        pyro.sample(f"y{t}", dist.Normal(locs[state], 1.0), obs=y[t])


def sequential_plate(y):
    scale = pyro.sample("scale", dist.HalfNormal(1.0))
    for i in pyro.plate("groups", len(y)):
        rates = pyro.sample(f"rates{i}", dist.Gamma(torch.full((2,), 2.0 + i), scale).to_event(1))
        pyro.sample(f"y{i}", dist.Normal(rates[0] - rates[1], 1.0), obs=y[i])


def recursion(y):
    terms = pyro.sample("gain", dist.Normal(0.0, 1.0)) * y
    level = torch.zeros(())
    for t in range(len(y)):
        level = (level + terms[t]).tanh()
    pyro.factor("end", level)


@pytest.fixture(autouse=True)
def seeded_double_precision():
    with borrowed_process(torch.float64), seeded(0):
        yield


def target_of(model, length):
    target = ModelTarget(BoundModel(model, (torch.randn(length),), {}))
    assert target.method == "trace"
    return target


@pytest.mark.parametrize("model", [hidden_markov, sequential_plate, recursion])
def test_a_merged_trace_agrees_with_the_plain_model(model):
    target = target_of(model, 30)
    points, names = target.spread().guesses(5), ("log_p", "grad", "values", "terms")
    pairs = zip(target.evaluator(points, names), target.evaluator.plain(points, names), strict=True)
    assert all(torch.allclose(found, known) for found, known in pairs)


@pytest.mark.parametrize("model", [hidden_markov, sequential_plate])
def test_the_calls_do_not_grow_with_the_number_of_sites(model):
    short, long = (target_of(model, length).cost(grad=True).per_call for length in (20, 80))
    assert long < 1.5 * short


@pytest.mark.parametrize("lengths", [(12, 48), (200, 800)], ids=["unrolled", "rolled"])
def test_the_gradient_of_a_loop_over_elements_is_linear_in_its_length(lengths):
    short, long = (target_of(recursion, length).cost(grad=True).per_chain for length in lengths)
    assert long < 5 * short
