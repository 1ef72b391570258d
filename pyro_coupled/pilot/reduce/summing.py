"""Which discrete sites to sum out, so that the continuous moves see their marginal density."""

import math

import numpy as np
import torch
from torch import Tensor

from ...model.targets.model import ModelTarget
from ...model.targets.reduced.elimination import TooLarge
from ...model.targets.reduced.summation import Summation, terms_in_pieces
from ...model.targets.reduced.target import ReducedTarget
from ...model.targets.reparameterisation import Reduction
from ...model.targets.target import Target
from ...trace.analyses.dependence import Dependence

# Runs of the model for one density. Many elements repay more, since Gibbs updates would hold the
# continuous latents back, and need as many runs.
_RUNS, _RUNS_FOR_MANY, _MANY = 16, 512, 8
_SWITCH_DEGREES = 8  # terms; a label enters those of its own row alone
_MOST_OPERATIONS = 40_000  # to record


def guarded(found: Dependence, num_terms: int) -> np.ndarray:
    """The coordinates that decide a check which no term shows."""
    is_guarded = np.zeros_like(found.everywhere)
    is_guarded[found.pairs[np.isin(found.pairs[:, 0], found.sets[num_terms:]), 1]] = True
    return is_guarded


def _degrees(found: Dependence, num_terms: int) -> Tensor:
    """By coordinate, the number of terms that it enters."""
    sets, owners = torch.from_numpy(found.pairs).T
    terms = torch.from_numpy(found.sets[:num_terms]).bincount(minlength=int(found.sets.max()) + 1)
    degrees = terms.new_zeros(len(found.everywhere)).index_add(0, owners, terms[sets])
    return degrees.masked_fill(torch.from_numpy(found.everywhere), num_terms)


def switches(target: ModelTarget) -> Tensor:
    """The discrete coordinates that enter many terms, and so may turn on many continuous ones."""
    found = target.dependence()
    assert found is not None
    return (_degrees(found, target.model.terms.size + 1) > _SWITCH_DEGREES).nonzero()[:, 0]


def _entanglement(found: Dependence, sizes: Tensor) -> Tensor:
    """By coordinate, the log of the size of the largest table that it is in."""
    sets, owners = torch.from_numpy(found.pairs).T
    logs = sizes.clamp(min=1).double().log()
    tables = logs.new_zeros(int(found.sets.max()) + 1).index_add(0, sets, logs[owners])
    largest = torch.zeros_like(logs).scatter_reduce(0, owners, tables[sets], "amax")
    largest = largest.masked_fill(torch.from_numpy(found.everywhere), math.inf)
    return largest.masked_fill(sizes == 0, -math.inf)


def with_sums(target: Target) -> Target:
    """The same target if nothing can be summed out at a fair price."""
    if not isinstance(target, ModelTarget) or target.num_continuous == target.dim:
        return target
    traced, found = target.whole_tape, target.dependence()
    if traced is None or found is None:
        return target
    tape = terms_in_pieces(traced)
    lengths = [piece.shape[0] for piece in tape.outputs]
    num_terms, operations = sum(lengths), len(tape.nodes)
    lower, upper = (bound.cpu() for bound in target.discrete_range(target.probes[:4]))
    is_finite = (upper - lower < _RUNS_FOR_MANY) & ~torch.from_numpy(guarded(found, num_terms))
    sizes = (upper - lower + 1).where(is_finite, 0).long()
    while sizes.count_nonzero() >= (_MANY if target.num_continuous else 1):
        most = _RUNS_FOR_MANY if sizes.count_nonzero() >= _MANY else _RUNS
        try:
            affordable = min(most, max(_RUNS, _MOST_OPERATIONS // max(1, operations)))
            summation = Summation.planned(found, lengths, sizes, affordable)
        except TooLarge:
            scores = _entanglement(found, sizes)
            sizes = sizes.masked_fill(scores == scores.max(), 0)
            continue
        kept = int((sizes == 0).sum())
        # What is kept is updated one coordinate at a time, each for the whole sum.
        if kept > _RUNS or kept >= sizes.count_nonzero():
            break
        smaller = ReducedTarget(target, Reduction(lower.where(sizes > 0, 0.0), sizes), summation)
        return smaller if smaller.method == "trace" and len(smaller.probes) else target
    return target
