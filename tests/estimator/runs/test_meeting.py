import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.estimator.runs import meeting
from pyro_coupled.estimator.runs.slots import until_met

PAIRS, MOVE_RATE = 20_000, 0.03


class Countdown:
    """Two chains that seldom move, and meet at their third move."""

    def step(self, x):
        return x - (torch.rand_like(x) < MOVE_RATE) * (x > 0).to(x)

    def couple(self, x, y):
        return self.step(x), self.step(y)


def tail_z():
    times = pc.meeting_times(
        Countdown(), torch.full((PAIRS, 1), 3.0), torch.zeros(PAIRS, 1), seed=0
    )
    rejections = torch.distributions.NegativeBinomial(3, torch.tensor(1 - MOVE_RATE).double())
    survival = 1 - rejections.log_prob(torch.arange(400).double()).exp().cumsum(0)
    z = [
        ((times > t).sum() - PAIRS * survival[t - 3]) / (PAIRS * survival[t - 3]).sqrt()
        for t in (100, 200, 250, 350)
    ]
    return torch.stack(z).abs().max()


def test_skipping_rejections_keeps_the_law_of_the_late_meetings():
    assert tail_z() < 4.5


def test_skipped_steps_that_went_uncounted_would_be_caught(monkeypatch):
    def counting_calls(queue, advance, **options):
        def as_one_step(pairs):
            return advance(pairs)._replace(steps=pairs.steps + pairs.apart)

        return until_met(queue, as_one_step, **options)

    monkeypatch.setattr(meeting, "until_met", counting_calls)
    assert tail_z() > 4.5


def test_skipping_does_not_hide_a_pair_that_cannot_meet():
    x = torch.cat([torch.ones(99, 1), torch.full((1, 1), -1.0)])
    with pytest.raises(pc.NoMeetingError, match="1 of 100"):
        pc.meeting_times(Countdown(), x, torch.zeros(100, 1), max_steps=2000, seed=0)
