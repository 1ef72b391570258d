"""Saying before the pairs begin that they will take long, or stop short of the precision."""

from ..base.errors import PerformanceWarning, ReliabilityWarning, warn
from .size.needs import Needs
from .size.sizing import Plan
from .size.work import Sizing

_SURE_SHORTFALL = 3.0  # in steps; the pilot's own estimate may be off by half of that
_DIVERGENT_SHARE = 0.005
_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


def in_words(seconds: float) -> str:
    unit, length = next((each for each in _UNITS if seconds >= 2 * each[1]), _UNITS[-1])
    return f"{max(2, round(seconds / length)):,} {unit}"


def _cause(work: Sizing, site: str, time: float, is_automatic: bool) -> str:
    """With its remedy. `time` is the site's autocorrelation time."""
    target, geometry = work.move.target, work.fitted and work.fitted.geometry
    if target.method == "loop":
        return "that the model runs one chain at a time. Mend what the warning about that names"
    if time <= work.meter.limits.size.slowest_mixing:
        return "the price of a step, and not poor mixing. Ask for less precision, or add workers"
    if not is_automatic:
        return "that the kernel's steps do not suit the posterior. Try `UnbiasedMCMC(model)`"
    if geometry and geometry.num_modes > 1:
        return "separate modes. Break any symmetry, or rule out the unwanted ones by a prior"
    if site in target.discrete_sites:
        return "that it is tied closely to other sites. Sum it out in the model, or loosen the tie"
    if not target.has_gradient:
        return "that the density has no gradient. Write it in differentiable torch operations"
    if geometry and geometry.divergence_rate > _DIVERGENT_SHARE:
        return (
            "a funnel or a steep wall. Reparameterise that site, or tighten the prior of its scale"
        )
    return "a long curved ridge, which the data do not pin down. Reparameterise, or tighten priors"


def announce(work: Sizing, needs: Needs, plan: Plan, is_automatic: bool) -> None:
    """The times are nominal, and so are those of one ordinary core."""
    if plan.aim is None or needs.trace is None or work.options.max_seconds:
        return
    planned = plan.num_pairs * work.job(plan.centre, plan.controls, plan.schedule).pair_seconds
    shortfall = max(1.0, needs.steps / (plan.num_pairs * plan.schedule.length))
    is_short = shortfall > _SURE_SHORTFALL
    if not is_short and planned < work.meter.limits.size.long_seconds:
        return
    precision, time = plan.aim.precision, needs.trace.steps_per_draw(needs.trace.values)
    site = work.quantities.layout.owner(needs.trace.slowest)
    reached, pairs = precision * shortfall**0.5, round(plan.num_pairs * shortfall)
    stop = (
        f" The run will stop after about {in_words(planned)}, near {reached:.2g}; "
        f"num_pairs={pairs} would go on."
    )
    warn(
        f"precision={precision:g} will take about {in_words(planned * shortfall)}: an independent "
        f"draw of {site!r} takes about {max(1, time):,.0f} steps.{stop if is_short else ''} The "
        f"likely cause is {_cause(work, site, time, is_automatic)}.",
        ReliabilityWarning if is_short else PerformanceWarning,
    )
