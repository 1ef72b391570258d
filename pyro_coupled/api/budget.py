"""Fitting a run into `max_seconds`."""

import math
from dataclasses import replace
from typing import Any

from ..estimator.estimates.thinning import Thinning
from ..estimator.runs.blocks import divide
from ..estimator.runs.job import Job
from ..estimator.runs.rehearsal import pairs_that_fit
from ..moves.move import Move
from ..pilot.limits import FEWEST_PAIRS
from ..pilot.options import Options
from ..pilot.size.sizing import Plan

FINEST = 1e-9  # the precision of a run that is given only a time
_HOPED_GAIN = 10.0  # in variance, from control variates and a quicker machine than the nominal one


def within_reach(options: Options, move: Move) -> Options:
    """What to plan for. A precision far beyond the time would size everything for nothing."""
    if options.max_seconds is None:
        return options
    draws = _HOPED_GAIN * options.max_seconds / move.cost.per_chain
    return replace(options, precision=max(options.precision, draws**-0.5))


def within_time(plan: Plan, job: Job, deadline: float, seed: int, workers: Any) -> Plan:
    with job.jit.running():
        block = divide(job, plan.num_pairs, seed)[0].size
    most = max(FEWEST_PAIRS, pairs_that_fit(job, block, deadline, seed, workers))
    assert plan.aim is not None and plan.thinning is not None
    count, kept = min(plan.num_pairs, most), plan.thinning
    if count < kept.pairs:
        steps = min(plan.schedule.length, math.floor(kept.pairs * kept.steps / count))
        kept = Thinning(count, steps, plan.schedule.length // steps)
    return replace(plan, num_pairs=count, aim=replace(plan.aim, most_pairs=most), thinning=kept)
