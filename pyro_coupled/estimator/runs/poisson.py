"""Unbiased estimates of a chain's asymptotic variance (Douc, Jacob, Lee and Vats 2022)."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...base import batches
from ...model.targets.functions import Quantities
from ...model.targets.target import Reading, State
from ...trace.batching.cost import Cost
from ..estimates.record import Atoms
from .jit import Jit
from .job import Job
from .meeting import advance_alone
from .slots import Pairs, after_step, line_up, until_met

_ATOMS_PER_MEASURE = 8


class _WithState(Quantities):
    """The quantities, then the position and log density from which a chain can go on."""

    def __init__(self, inner: Quantities) -> None:
        self._inner, self.layout, self._target = inner, inner.layout, inner._target

    def of_sites(self, sites: Reading, state: State) -> Reading:
        parts = self._inner.of_sites(sites, state).draw, state.position, state.log_p[:, None]
        return Reading(torch.cat(parts, 1))

    @property
    def cost(self) -> Cost:
        return self._inner.cost

    @property
    def is_one_kernel(self) -> bool:
        return self._inner.is_one_kernel


def _poisson_solution(job: Job, x: State, y: State) -> Tensor:
    """G(x) = Σ_{t<τ} h(X_t) - h(Y_t), from unlagged pairs."""
    move, h = job.move, job.quantities

    def advance(pairs: Pairs) -> Pairs:
        difference = torch.where(pairs.apart[:, None], h(pairs.x).draw - h(pairs.y).draw, 0.0)
        return after_step(
            move, pairs, *move.couple(pairs.x, pairs.y)[:2], pairs.carried + difference
        )

    queue = line_up(move, x, y, job.centre.new_zeros(len(x.log_p), len(job.centre)))
    options: dict[str, Any] = {"slots": job.slots, "max_steps": job.max_steps, "lag": 0}
    options["target"] = move.target
    return until_met(queue, advance, keep=lambda pairs: pairs.carried, **options)[1]


def _subsample(atoms: Atoms) -> tuple[Tensor, Tensor]:
    """Uniformly chosen atoms of each measure, with weights that keep sums unbiased."""
    count, length, _ = atoms.chain.shape
    order, extra = atoms.pair.argsort(stable=True), atoms.pair.bincount(minlength=count)
    sizes = (length + extra)[:, None]
    uniforms = torch.rand(count, _ATOMS_PER_MEASURE, dtype=torch.float64, device=sizes.device)
    picks = (uniforms * sizes).long().minimum(sizes - 1)
    values = atoms.chain[torch.arange(count)[:, None], picks.clamp(max=length - 1)]
    weights, corrections = torch.full_like(values[..., 0], 1 / length), picks >= length
    rows = order[((extra.cumsum(0) - extra)[:, None] + picks - length)[corrections]]
    values[corrections], weights[corrections] = atoms.value[rows], atoms.weight[rows]
    return values, weights * sizes / _ATOMS_PER_MEASURE


def asymptotic_variances(job: Job, count: int) -> Tensor:
    """[count, p] independent unbiased estimates, each from two signed measures."""
    move, width = job.move, len(job.centre)
    plain, schedule = Jit(move), job.schedule
    # Any fixed state keeps the estimates unbiased, but a typical one makes them vary far less.
    anchor = advance_alone(plain, job.starts.states(move, 1), schedule.burn_in + schedule.lag)
    centre = torch.cat([job.centre, job.centre.new_zeros(move.target.dim + 1)])
    changes = {"quantities": _WithState(job.quantities), "centre": centre, "keep_draws": True}
    changes["controls"] = None
    record = replace(job, jit=plain, **changes).run(2 * count)  # type: ignore[arg-type]
    atoms = record.atoms
    assert atoms is not None
    means = (record.replicates - centre)[:, :width]
    squares = ((atoms.chain[..., :width] - job.centre) ** 2).mean(1)
    squares.index_add_(
        0, atoms.pair, atoms.weight[:, None] * (atoms.value[:, :width] - job.centre) ** 2
    )
    values, weights = _subsample(atoms)
    flat = values.flatten(0, 1).to(anchor.position)
    x = move.start(flat[:, width:-1])._replace(log_p=flat[:, -1].contiguous())
    y = batches.take(anchor, torch.zeros(len(flat), dtype=torch.long, device=flat.device))
    solutions = _poisson_solution(job, x, y).reshape(2 * count, -1, width)
    offsets = values[..., :width] - job.centre - means.roll(count, 0)[:, None]
    halves = (weights[..., None] * offsets * solutions).sum(1) - squares / 2
    return halves[:count] + halves[count:] + means[:count] * means[count:]
