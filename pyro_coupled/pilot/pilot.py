"""The pilot's stages, in order.

Each is a function of frozen records. A checkpoint stores `Findings` and a `Plan`, from which the
run is built again without any stage.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from torch import Tensor

from ..base.errors import ModelError, brief
from ..estimator.runs.jit import compiling
from ..estimator.runs.job import Job
from ..estimator.runs.memory import check_fits
from ..estimator.runs.starts import Init, Starts, check_possible
from ..model.targets.densities import OpaqueTarget
from ..model.targets.functions import Quantities, SiteFunction
from ..model.targets.target import Target
from ..moves.move import Block
from ..native.session import Engine, PatientEngine, Reach
from .choose.choice import Choice, Part
from .choose.selection import BestMoves
from .choose.trials import Trials
from .exploration import Explored, audit, explore
from .findings import Findings, Tuned
from .forecast import announce
from .limits import FEWEST_PAIRS
from .meter import Meter
from .options import Options
from .reduce.summing import with_sums
from .size.averaging import conditionals
from .size.controls import may_use_controls, with_controls
from .size.needs import needs_of
from .size.schedule import timing_of
from .size.sizing import Plan, size
from .size.work import Sizing
from .stages import Stages
from .verify.edges import beyond_the_edge
from .verify.joining import joining

_GIVEN_STARTS, _EXAMPLES = 8, 9


def _is_automatic(parts: Sequence[Part]) -> bool:
    return isinstance(parts[0].recipe, BestMoves)


def _for_target(parts: Sequence[Part], target: Target) -> Sequence[Part]:
    """The automatic kernel moves whatever coordinates the pilot has left."""
    return [parts[0]._replace(block=Block.continuous(target))] if _is_automatic(parts) else parts


def _unchecked(error: Exception) -> str:
    if isinstance(error, ModelError):
        return str(error)
    return (
        "The pilot could not search for other modes, so the estimates are only as good as the "
        f"starting values. The density raised {brief(error)}"
    )


class Pilot:
    def __init__(
        self,
        seed: int,
        init: Init | None = None,
        jit_compile: bool | None = None,
        meter: Meter | None = None,
    ) -> None:
        self.engine = PatientEngine() if jit_compile is None else Engine(Reach.asked(jit_compile))
        self.seed, self.init, self.meter = seed, init, meter or Meter()
        self._stage = Stages(seed, self.engine, self.meter)

    def _given(self, target: Target) -> Tensor:
        if self.init is None:
            return target.probes[:0]
        with self._stage("init"):
            given = Starts(self.init).positions(target, _GIVEN_STARTS)
            check_possible(target, target.state(given), "init")
        return given

    def _chosen(self, explored: Explored, parts: Sequence[Part]) -> Tuned:
        fitted, target = explored.fitted, explored.fitted.target
        parts, trials = _for_target(parts, target), Trials(fitted, self.meter)
        self.meter.enter("choosing")
        with self._stage("choose"):
            choices = {k: r.choose(trials, block) for k, r, block in parts if r.needs_geometry}
        findings = Findings(
            target.reparameterisation,
            fitted.geometry,
            choices,
            concerns=explored.concerns,
            averages=_is_automatic(parts),
            path_examples=target.path_examples,
            is_guarded=target.is_guarded,
        )
        return Tuned.built(target, parts, findings, self.init, fitted)

    def _joined(self, tuned: Tuned) -> Tuned:
        assert tuned.fitted is not None
        with self._stage("join"):
            steps, apart = joining(tuned.fitted, tuned.move, tuned.starts, self.meter)
            concerns = tuned.findings.concerns + apart
            concerns = concerns or beyond_the_edge(tuned.fitted, tuned.move, self.meter)
        return replace(
            tuned, findings=replace(tuned.findings, joining_steps=steps, concerns=concerns)
        )

    def tune(self, target: Target, parts: Sequence[Part], verifies: bool = True) -> Tuned:
        """Unless it `verifies`, a kernel that is given in full gets no pilot at all."""
        is_needed = self.init is None or any(part.recipe.needs_geometry for part in parts)
        can_verify = verifies and not target.noisy and not isinstance(target, OpaqueTarget)
        if not is_needed and not can_verify:
            return Tuned.built(target, parts, Findings(), self.init)
        if _is_automatic(parts):
            with self._stage("reduce"):
                target = with_sums(target)
        given = self._given(target)
        try:
            explored = explore(self._stage, target, given, _is_automatic(parts))
        except Exception as error:
            if is_needed:
                raise
            return Tuned.built(target, parts, Findings(concerns=[_unchecked(error)]), self.init)
        tuned = self._chosen(explored, parts)
        return self._joined(tuned) if verifies else tuned

    def resume(self, target: Target, parts: Sequence[Part], findings: Findings) -> Tuned:
        if findings.geometry is not None:
            with self._stage("verify"):
                audit(target, findings.geometry)
        return Tuned.built(target, _for_target(parts, target), findings, self.init)

    def quantities(
        self, tuned: Tuned, options: Options, functions: Mapping[str, SiteFunction]
    ) -> Quantities:
        with self._stage("examples"):
            examples = tuned.starts.states(tuned.move, _EXAMPLES)
            draws, fitted = tuned.target.read(examples.sites).draw, tuned.fitted
            averager = (
                conditionals(fitted, options.sites) if fitted and tuned.findings.averages else None
            )
            return Quantities(tuned.target, draws, functions, options.sites, averager)

    def plan(self, tuned: Tuned, quantities: Quantities, options: Options) -> Plan:
        work = Sizing(tuned.move, tuned.fitted, tuned.starts, quantities, options, self.meter)
        # Only a kernel of one part was tried whole, and only from the pilot's draws.
        choice = tuned.findings.choices.get(tuned.parts[0].key, Choice())
        known = choice.meeting if len(tuned.parts) == 1 and self.init is None else None
        self.meter.enter("sizing")
        check_fits(
            options.num_pairs or FEWEST_PAIRS, quantities.layout.size, 0, tuned.target.device
        )
        with self._stage("size"):
            timing = timing_of(work, known, tuned.findings.joining_steps)
            may_control = may_use_controls(work, _is_automatic(tuned.parts))
            needs = needs_of(work, timing.meeting, timing.burn_in, may_control)
            controls, needs = with_controls(work, needs) if may_control else (None, needs)
            plan = size(work, timing, needs, controls, self.engine)
            announce(work, needs, plan, _is_automatic(tuned.parts))
        return plan

    def job(self, tuned: Tuned, quantities: Quantities, plan: Plan, options: Options) -> Job:
        asked = options.jit_compile  # which may differ from that of a stored plan
        reach = Reach(plan.reach) if asked is None else Reach.asked(asked)
        return Job(
            compiling(tuned.move, self.engine, reach, bool(asked)),
            tuned.starts,
            quantities,
            plan.centre,
            plan.schedule,
            options.max_steps or plan.max_steps,
            options.keep_draws,
            plan.controls,
            thinning=plan.thinning if options.keep_sample else None,
            largest_block=self.meter.limits.size.largest_block,
        )
