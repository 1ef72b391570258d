import pytest
import torch

import pyro_coupled as pc
from pyro_coupled.estimator.runs import slots
from pyro_coupled.model.targets.densities import OpaqueTarget
from pyro_coupled.model.targets.target import State
from tests.estimator.runs.host import HostWatch


def meet_after(needed, **options):
    """Pair i meets after `needed[i]` steps. Also gives the number of pairs in each step."""
    needed, sizes = torch.tensor(needed), []
    number, state = torch.arange(len(needed)), State(needed[:, None], needed)

    def advance(pairs):
        sizes.append(len(pairs.number))
        steps = pairs.steps + pairs.apart
        return pairs._replace(steps=steps, apart=steps < pairs.x.log_p)

    queue = slots.Pairs(state, state, number, torch.zeros_like(number), needed > 0, 10 * number)
    options.setdefault("target", OpaqueTarget(torch.zeros(2, 1)))
    options = {"max_steps": 1000, "lag": 2, "keep": lambda pairs: pairs.carried} | options
    return *slots.until_met(queue, advance, **options), sizes


NEEDED = [30, 1, 2, 0, 5, 1, 1, 17, 3, 0, 2]


@pytest.mark.parametrize("steps, patience", [(1, 0.0), (1, 0.4), (16, 0.0)])
@pytest.mark.parametrize("count", [1, 3, 50])
def test_results_come_in_the_order_of_the_queue(count, steps, patience, monkeypatch):
    monkeypatch.setattr(slots, "steps_between_looks", lambda device: steps)
    times, kept, sizes = meet_after(
        NEEDED, slots=count, patience=lambda running: patience * running
    )
    assert (times - 2).tolist() == NEEDED
    assert kept.tolist() == [10 * i for i in range(len(NEEDED))]
    assert max(sizes) <= count


def test_slots_are_refilled_and_no_step_is_wasted():
    needed = [40] + [2] * 30
    sizes = meet_after(needed, slots=3)[2]
    assert sizes == [3] * 30 + [1] * 10


def test_the_limit_counts_each_pairs_own_steps():
    assert (meet_after([5] * 20, slots=2, max_steps=5)[0] == 7).all()
    with pytest.raises(pc.NoMeetingError, match="1 of 3 pairs") as caught:
        meet_after([1, 6, 5], slots=3, max_steps=5)
    assert sorted(caught.value.meeting_times.tolist()) == [3, 7]


def test_off_the_cpu_the_host_looks_once_in_sixteen_steps(monkeypatch):
    assert slots.steps_between_looks(torch.device("cpu")) == 1
    steps = slots.steps_between_looks(torch.device("cuda"))
    monkeypatch.setattr(slots, "steps_between_looks", lambda device: steps)
    with HostWatch() as watch:
        sizes = meet_after([160] * 4, slots=4)[2]
    assert len(sizes) == 160 and len(watch.reads) == 1 + 160 // 16
