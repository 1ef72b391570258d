"""A user's `couple` is held against their `step` before the run."""

import warnings

import pytest
import torch

import pyro_coupled as pc


def log_p(x):
    return -(x * x).sum(-1) / 2


class Independence:
    """Both chains get one proposal from a wide Gaussian."""

    def accepts(self, x, new, log_u):
        return (log_u < 0.75 * (log_p(new) - log_p(x)))[:, None]

    def step(self, x):
        new = 2 * torch.randn_like(x)
        return torch.where(self.accepts(x, new, torch.rand(len(x)).log()), new, x)

    def couple(self, x, y):
        new, log_u = 2 * torch.randn_like(x), torch.rand(len(x)).log()
        return tuple(torch.where(self.accepts(z, new, log_u), new, z) for z in (x, y))


class SharedDecision(Independence):
    def couple(self, x, y):
        new = 2 * torch.randn_like(x)
        accepts = self.accepts(x, new, torch.rand(len(x)).log())
        return torch.where(accepts, new, x), torch.where(accepts, new, y)


class SometimesCopies(Independence):
    def couple(self, x, y):
        x, y = super().couple(x, y)
        return torch.where(torch.rand(len(x), 1) < 0.15, y, x), y


class MeetsWhenNear(Independence):
    def couple(self, x, y):
        x, y = super().couple(x, y)
        return x, torch.where((x - y).norm(dim=1, keepdim=True) < 1.5, x, y)


def run(kernel, seed=0):
    options = {"init": lambda n: {"x": 1 + torch.randn(n, 2)}, "disable_progbar": True}
    return pc.UnbiasedMCMC(kernel, seed=seed, **options).run()


@pytest.mark.parametrize("seed", range(5))
def test_a_right_coupling_passes(seed):
    assert run(Independence(), seed).warnings == []


@pytest.mark.parametrize(
    "kind, chain",
    [(SharedDecision, "second"), (SometimesCopies, "first"), (MeetsWhenNear, "second")],
)
def test_a_wrong_one_is_named_once_with_its_chain(kind, chain):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = run(kind())
    assert f"The {chain} chain of {kind.__name__}.couple" in result.warnings[0]
    assert [str(each.message) for each in caught] == result.warnings


def test_so_it_is_as_part_of_a_kernel_and_by_meeting_times():
    kernel = pc.Compose(pc.CoupledMH(log_prob=log_p, proposal=pc.RandomWalk(1.0)), SharedDecision())
    with pytest.warns(pc.ReliabilityWarning, match="SharedDecision.couple does not have the law"):
        pc.meeting_times(kernel, torch.randn(50, 2), 2 * torch.randn(50, 2), seed=0)
