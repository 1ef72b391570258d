import math
import pickle

import pytest
import torch

import pyro_coupled as pc
from tests.api.kernels.examples import Refresh, labelled, walk
from tests.couplings.exact import (
    SIX,
    Z_LIMIT,
    assert_mean,
    assert_rate,
    exponential,
    normal,
    seeded_float64,  # noqa: F401
)

# Table 1 of O'Leary, Wang and Jacob (2021), in the order of SIX: means and their standard errors.
TABLE = [(74.0, 0.94), (75.6, 0.99), (60.5, 0.84), (60.9, 0.87), (61.3, 0.87), (62.2, 0.89)]


def meeting_times(*args, **options):
    return pc.meeting_times(*args, **{"jit_compile": False} | options)


@pytest.mark.parametrize("index", range(6), ids=["/".join(pair) for pair in SIX])
def test_the_papers_table(index):
    coupling, residuals = SIX[index]
    proposal = pc.RandomWalk(3**0.5, drift=3.0)
    kernel = pc.CoupledMH(
        log_prob=exponential, proposal=proposal, coupling=coupling, residuals=residuals
    )
    times = meeting_times(kernel, *torch.empty(2, 6000, 1).exponential_()).double()

    def agrees(mean, error):
        return abs(times.mean() - mean) < Z_LIMIT * math.hypot(error, times.std() / 6000**0.5)

    assert agrees(*TABLE[index])
    assert not agrees(*TABLE[2 if coupling == "standard" else 1])


@pytest.mark.parametrize("lag", [0, 3])
def test_geometric_meeting_times_of_ones_own_kernel(lag):
    x, y = torch.randn(2, 10_000, 2)
    times = meeting_times(Refresh(), x, y, lag) - lag
    assert times.dtype == torch.int64 and times.min() == 1
    assert_mean(times, 5.0)
    assert_rate(times == 1, 0.2)


def test_times_keep_the_order_of_their_rows():
    class Countdown:
        def step(self, x):
            return (x - 1).clamp(min=0)

        def couple(self, x, y):
            return self.step(x), self.step(y)

    x = torch.randint(9, (20_000, 1)).double()
    assert torch.equal(meeting_times(Countdown(), x, 0 * x), x[:, 0].long())
    assert torch.equal(meeting_times(Countdown(), x, 0 * x, 2), x[:, 0].long().clamp(min=2))


def test_no_meeting_error_carries_the_times_so_far():
    x, y = torch.randn(2, 1000, 2)
    with pytest.raises(pc.NoMeetingError, match="max_steps") as caught:
        meeting_times(Refresh(), x, y, 2, max_steps=3)
    error = pickle.loads(pickle.dumps(caught.value))
    assert set(error.meeting_times.tolist()) == {3, 4, 5}
    assert len(error.meeting_times) + error.num_unmet == 1000
    assert_rate(torch.arange(1000) < error.num_unmet, 0.8**3)


@pytest.mark.parametrize("make", [walk, lambda: pc.CoupledMH(labelled)], ids=["log_prob", "model"])
def test_seeds(make):
    kernel, x, y = make(), torch.zeros(200, 2), torch.ones(200, 2)
    state = torch.get_rng_state()
    first, again, other = (meeting_times(kernel, x, y, seed=seed) for seed in (1, 1, 2**32 + 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(meeting_times(kernel, x, y), meeting_times(kernel, x, y))


def test_the_seed_that_drew_the_starts_does_not_repeat_them_as_noise():
    torch.manual_seed(0)
    x = torch.randn(5000, 1, dtype=torch.float32)
    chains = pc.coupled_chains(walk(lambda z: 0 * z[..., 0]), x, x, 1, seed=0)
    assert_mean(x * (chains.x[1] - x), 0.0)


@pytest.mark.parametrize("lag", [0, 2])
def test_recorded_chains(lag):
    x, y = torch.randn(2, 5000, 2) - 1
    chains = pc.coupled_chains(Refresh(), x, y, 6, lag=lag)
    assert chains.x.shape == (7 + lag, 5000, 2) and chains.y.shape == (7, 5000, 2)
    assert torch.equal(chains.x[0], x) and torch.equal(chains.y[0], y)
    for trace in (chains.x, chains.y):
        assert_mean(trace.transpose(0, 1), (1 - 2 * 0.8 ** torch.arange(len(trace)))[:, None])
    times = chains.meeting_times
    assert_rate(times == -1, 0.8**6)
    assert torch.equal(
        chains.distance == 0, (times > 0) & (torch.arange(7)[:, None] + lag >= times)
    )


def test_recorded_chains_stay_together_under_a_coupling_that_would_part_them():
    class Unfaithful(Refresh):
        def couple(self, x, y):
            return torch.randn_like(x), torch.randn_like(y)

    x = torch.randn(5, 2)
    assert pc.coupled_chains(Unfaithful(), x, x, 4).distance.max() == 0


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("kernel", normal),
        ("x", torch.ones(3)),
        ("y", -torch.ones(3, 1).double()),
        ("lag", -1),
        ("lag", 1.0),
        ("seed", -1),
        ("max_steps", 0),
        ("jit_compile", "yes"),
        ("num_steps", -1),
    ],
)
def test_bad_arguments_are_named(name, value):
    arguments = {"kernel": walk(exponential), "x": torch.ones(3, 1), "y": torch.ones(3, 1)}
    call = pc.coupled_chains if name == "num_steps" else meeting_times
    with pytest.raises((TypeError, ValueError), match=f"^{name} "):
        call(**arguments | {name: value})
