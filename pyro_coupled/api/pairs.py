"""Couplings as parts: meeting times and whole traces, from given starting points."""

import torch
from torch import Tensor

from ..base import batches
from ..base.arguments import check_choice, check_count, check_positions
from ..base.devices import on_device_of_states
from ..base.errors import ReliabilityWarning, warn
from ..base.randomness import derive_seed, fresh_seed, seeded
from ..estimator.runs import meeting
from ..estimator.runs.compute import borrowed_process
from ..estimator.runs.jit import compiling, quickest_reach, warn_uncompiled
from ..estimator.runs.meeting import CoupledChains
from ..estimator.runs.memory import check_fits
from ..estimator.runs.starts import check_possible
from ..model.targets.target import State
from ..moves.custom import CoupledKernel
from ..moves.marginals import marginal_concerns, pairs_to_test
from ..moves.move import Move
from ..native.session import Reach
from .kernels.composite import as_kernel
from .kernels.kernel import engine_of, states_at

_TYPICAL_MEETING_TIME, _TYPICAL_LONGEST_TIME = 30, 200


def _checked_seed(x: Tensor, y: Tensor, lag: int, seed: int | None) -> int:
    check_positions(x=x, y=y)
    check_count("lag", lag, 0)
    check_count("seed", seed, 0, optional=True)
    # Used as it is, a seed that also drew the starting points would repeat them as noise.
    return derive_seed(fresh_seed() if seed is None else int(seed), "given pairs")


def _start(kernel: CoupledKernel, x: Tensor, y: Tensor) -> tuple[Move, State, State]:
    move, (first, second) = states_at(as_kernel("kernel", kernel), x, y)
    check_possible(move.target, first, "x")
    check_possible(move.target, second, "y")
    return move, first, second


def _test_kernel(move: Move, x: State, y: State, seed: int) -> None:
    if count := pairs_to_test(move, len(x.log_p) * 2 * _TYPICAL_MEETING_TIME):
        rows = torch.arange(count, device=x.log_p.device) % len(x.log_p)
        with seeded(derive_seed(seed, "marginals")):
            for doubt in marginal_concerns(move, *batches.take((x, y), rows)):
                warn(doubt, ReliabilityWarning)


@on_device_of_states
def meeting_times(
    kernel: CoupledKernel,
    x: Tensor,
    y: Tensor,
    lag: int = 0,
    *,
    max_steps: int = 100_000,
    jit_compile: bool | None = None,
    seed: int | None = None,
) -> Tensor:
    """For each row of the [n, d] starts, the first t with X_t = Y_{t - lag}.

    A pair still apart after ``max_steps`` coupled steps raises `NoMeetingError`.

    >>> import torch, pyro_coupled as pc
    >>> kernel = pc.CoupledMH(log_prob=lambda z: -(z * z).sum(-1) / 2, proposal=pc.RandomWalk(1.0))
    >>> pc.meeting_times(kernel, torch.randn(100, 2), torch.randn(100, 2)).shape
    torch.Size([100])
    """
    check_count("max_steps", max_steps, 1)
    check_choice("jit_compile", jit_compile, (None, True, False))
    seed = _checked_seed(x, y, lag, seed)
    with borrowed_process(), seeded(seed):
        kernel = as_kernel("kernel", kernel)
        move, first, second = _start(kernel, x, y)
        _test_kernel(move, first, second, seed)
        engine, reach = engine_of(kernel), Reach.TRANSITIONS if jit_compile else Reach.NOTHING
        if jit_compile is None:
            steps = lag + 2 * _TYPICAL_MEETING_TIME
            reach = quickest_reach(move, engine, steps + _TYPICAL_LONGEST_TIME, len(x) * steps)
        jit = compiling(move, engine, reach, is_demanded=bool(jit_compile))
        with jit.running():
            times = meeting.meeting_times(jit, first, second, lag, max_steps)
    if jit.failure:
        warn_uncompiled(jit.failure)
    return times


@on_device_of_states
def coupled_chains(
    kernel: CoupledKernel,
    x: Tensor,
    y: Tensor,
    num_steps: int,
    *,
    lag: int = 0,
    seed: int | None = None,
) -> CoupledChains:
    """Record both chains of each pair for ``num_steps`` coupled steps, met or not."""
    check_count("num_steps", num_steps, 0)
    seed = _checked_seed(x, y, lag, seed)
    check_fits(len(x), x.shape[1] * (2 * num_steps + lag + 2), 0, x.device)
    with borrowed_process(), seeded(seed):
        return meeting.coupled_chains(*_start(kernel, x, y), lag, num_steps)
