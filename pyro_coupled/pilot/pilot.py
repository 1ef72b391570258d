"""The pilot: search, adapt, verify, choose and size, in that order.

Each stage is a function of frozen records, with random numbers of its own. A checkpoint stores
`Findings` and a `Plan`, from which the run is built again without any stage.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..base.errors import ModelError, brief
from ..base.randomness import derive_seed, seeded
from ..estimator.runs.jit import compiling
from ..estimator.runs.job import Job
from ..estimator.runs.starts import Init, Starts, check_possible
from ..estimator.runs.two_kernels import with_averaging
from ..model.targets.densities import OpaqueTarget
from ..model.targets.functions import Quantities, SiteFunction
from ..model.targets.reparameterisation import Reparameterisation
from ..model.targets.target import Target
from ..moves.move import Block, Move, in_turn
from ..native.session import Engine, PatientEngine, Reach, running_on
from .averaging import conditionals
from .choose.choice import Choice, Part
from .choose.outliers import for_outliers
from .choose.selection import BestMoves
from .choose.starting import without_stiff_draws
from .choose.trajectories import longest_trajectory
from .choose.trials import Trials
from .effort import Effort
from .meter import Meter
from .options import Options
from .reduce.folding import better_orders, folded, may_have_copies
from .reduce.relaxing import with_counts_relaxed
from .reduce.summing import with_sums
from .rounding import Noisy, refuse_noise
from .search.survey import Survey, search
from .size.sizing import Plan, size
from .size.work import Sizing
from .verify.joining import joining
from .verify.verification import centres, representatives, verify
from .warmup.adaptation import adapt
from .warmup.geometry import Fitted, Geometry
from .warmup.preconditioner import conditional_sizes

_USUAL_EFFORT = Effort()
_ATTEMPTS = 2
_GIVEN_STARTS = 8
_AUDITED_DRAWS, _EXAMPLES = 3, 9
# Any pilot comes to about so many calls of the density, with so many chains in each.
_FEWEST_CALLS, _FEWEST_CHAINS = 200, 200
_MANY_COORDINATES, _FEWEST_CALLS_WITH_MANY = 16, 1000


@dataclass(frozen=True)
class Findings:
    reparameterisation: Reparameterisation = Reparameterisation()
    geometry: Geometry | None = None
    choices: dict[str, Choice] = field(default_factory=dict)
    joining_steps: int = 0  # for half of the pairs to meet across any gap between starts and modes
    concerns: list[str] = field(default_factory=list)  # that part of the posterior may be missing
    averages: bool = False  # whether Gibbs updates lend their conditional means to the estimates
    path_examples: Tensor | None = None  # from which a function that branches was recorded
    is_guarded: bool = False  # against rounding noise


@dataclass(frozen=True)
class Tuned:
    """A kernel's parts, built from findings."""

    target: Target  # in the coordinates of the findings
    parts: Sequence[Part]
    findings: Findings
    init: Init | None

    @cached_property
    def fitted(self) -> Fitted | None:
        geometry = self.findings.geometry
        return None if geometry is None else Fitted(self.target, geometry)

    @cached_property
    def move(self) -> Move:
        moves: list[Move] = []
        for key, recipe, block in self.parts:
            choice = self.findings.choices.get(key, Choice())
            moves += recipe.moves(self.target, block, self.fitted, choice)
        return in_turn(moves)

    @property
    def first_choice(self) -> Choice:
        return self.findings.choices.get(self.parts[0].key, Choice())

    @cached_property
    def averaging(self) -> Move | None:
        """A transition that mixes better than `move`, but whose pairs need not meet."""
        choice, (_, recipe, block) = self.first_choice, self.parts[0]
        if choice.averaging is None:
            return None
        longer = replace(choice, trajectories=choice.averaging)
        return in_turn(recipe.moves(self.target, block, self.fitted, longer))

    @cached_property
    def prelude(self) -> Move | None:
        choice = self.first_choice
        if self.fitted is None or choice.trajectories is None or choice.outliers is None:
            return None
        ordinary = longest_trajectory(self.fitted, self.parts[0].block, choice.trajectories)
        return for_outliers(ordinary, choice.outliers)

    @property
    def starts(self) -> Starts:
        if self.init is not None:
            return Starts(self.init)
        assert self.findings.geometry is not None
        return Starts(pool=self.findings.geometry.draws)

    @property
    def concerns(self) -> list[str]:
        return [*self.target.concerns, *self.findings.concerns]


def is_automatic(parts: Sequence[Part]) -> bool:
    return isinstance(parts[0].recipe, BestMoves)


def _for_target(parts: Sequence[Part], target: Target) -> Sequence[Part]:
    """The automatic kernel moves whatever coordinates the pilot has left."""
    return [parts[0]._replace(block=Block.continuous(target))] if is_automatic(parts) else parts


def _unchecked(error: Exception) -> str:
    if isinstance(error, ModelError):
        return str(error)
    return (
        "The pilot could not search for other modes, so the estimates are only as good as the "
        f"starting values. The density raised {brief(error)}"
    )


def _audit(target: Target, geometry: Geometry) -> None:
    target.audit(geometry.draws[:: math.ceil(len(geometry.draws) / _AUDITED_DRAWS)])


class Pilot:
    def __init__(
        self,
        seed: int,
        init: Init | None = None,
        effort: Effort = _USUAL_EFFORT,
        jit_compile: bool | None = None,
        meter: Meter | None = None,
    ) -> None:
        self.engine = PatientEngine() if jit_compile is None else Engine(Reach.asked(jit_compile))
        self.seed, self.init, self.effort, self.meter = seed, init, effort, meter or Meter()

    @contextmanager
    def _stage(self, name: str, attempt: int = 0) -> Iterator[None]:
        with seeded(derive_seed(self.seed, name, attempt)), running_on(self.engine):
            yield

    def _given(self, target: Target) -> Tensor:
        if self.init is None:
            return target.probes[:0]
        with self._stage("init"):
            given = Starts(self.init).positions(target, _GIVEN_STARTS)
            check_possible(target, target.state(given), "init")
        return given

    def _search(self, target: Target, given: Tensor, attempt: int = 0) -> Survey:
        with self._stage("search", attempt):
            survey = search(target, given, self.meter, attempt)
            target.evaluator.join_new_paths()
            refuse_noise(target, survey.points)
            return survey

    def _explore_quietly(
        self, target: Target, given: Tensor, may_reparameterise: bool
    ) -> tuple[Fitted, list[str]]:
        with suppress(Noisy):
            return self._explore(target, given, may_reparameterise)
        with self._stage("guard"):
            target.guard()
        return self._explore(target, given, may_reparameterise)

    def _explore(
        self, target: Target, given: Tensor, may_reparameterise: bool
    ) -> tuple[Fitted, list[str]]:
        """Where the modes are copies under a symmetry, one stands for all."""
        calls = _FEWEST_CALLS if target.dim < _MANY_COORDINATES else _FEWEST_CALLS_WITH_MANY
        with running_on(None):
            self.engine.note_plain(calls * target.cost().seconds(_FEWEST_CHAINS))
        survey = self._search(target, given)
        if not may_reparameterise:
            return self._settled(target, survey, False)
        with self._stage("relax"):
            smooth = with_counts_relaxed(target, survey.points[0])
        if smooth is not None:
            target, starts = (
                smooth,
                smooth.adopted(target, torch.cat([given, survey.points.to(given)])),
            )
            survey = self._search(target, starts)
        with self._stage("fold"):
            has_copies = may_have_copies(target, survey)
            leads = better_orders(target, survey.points) if has_copies else given[:0]
        if len(leads):
            survey = self._search(target, leads, 1)
        if has_copies and (found := self._folded(target, survey.points, survey.sizes[0])):
            return found
        fitted, concerns = self._settled(target, survey, True)
        if not has_copies and fitted.geometry.num_modes > 1:  # which the search may not tell
            plain = fitted.unrescaled()
            sizes = conditional_sizes(plain.geometry.scale)
            return self._folded(plain.target, centres(plain), sizes) or (fitted, concerns)
        return fitted, concerns

    def _folded(
        self, target: Target, modes: Tensor, sizes: Tensor
    ) -> tuple[Fitted, list[str]] | None:
        with self._stage("fold"):
            smaller = folded(target, modes, sizes)
        if smaller is None:
            return None
        survey = self._search(smaller, smaller.uncoded(modes.to(target.probes)))
        return self._settled(smaller, survey, True)

    def _settled(
        self, target: Target, survey: Survey, may_reparameterise: bool
    ) -> tuple[Fitted, list[str]]:
        """Adapt and verify; and once more, after a search from where that leads, if it must."""
        for attempt in range(_ATTEMPTS):
            with self._stage("adapt", attempt):
                fitted = adapt(target, survey, self.effort, self.meter, may_reparameterise)
            with self._stage("verify", attempt):
                _audit(fitted.target, fitted.geometry)
                plain = fitted.unrescaled()
                spread = survey.spread if plain.target is target else plain.target.spread()
                verdict = verify(plain, spread, self.meter)
            is_over = survey.concerns or fitted.geometry.concerns or attempt + 1 == _ATTEMPTS
            if is_over or not verdict.needs_search:
                break
            target, leads = plain.target, torch.cat([representatives(plain), verdict.leads])
            survey = self._search(target, leads, attempt + 1)
        found = survey.concerns + fitted.geometry.concerns + verdict.concerns
        return fitted, list(dict.fromkeys(found))

    def tune(self, target: Target, parts: Sequence[Part], verifies: bool = True) -> Tuned:
        """Unless it `verifies`, a kernel that is given in full gets no pilot at all."""
        is_needed = self.init is None or any(part.recipe.needs_geometry for part in parts)
        can_verify = verifies and not target.noisy and not isinstance(target, OpaqueTarget)
        if not is_needed and not can_verify:
            return Tuned(target, parts, Findings(), self.init)
        if is_automatic(parts):
            with self._stage("reduce"):
                target = with_sums(target)
        given = self._given(target)
        try:
            fitted, concerns = self._explore_quietly(target, given, is_automatic(parts))
        except Exception as error:
            if is_needed:
                raise
            return Tuned(target, parts, Findings(concerns=[_unchecked(error)]), self.init)
        target, trials = fitted.target, Trials(fitted, self.effort, self.meter)
        parts = _for_target(parts, target)
        self.meter.enter("choosing")
        with self._stage("choose"):
            choices = {k: r.choose(trials, block) for k, r, block in parts if r.needs_geometry}
            if is_automatic(parts) and (chosen := choices[parts[0].key].trajectories):
                longest = longest_trajectory(fitted, parts[0].block, chosen)
                fitted = Fitted(target, without_stiff_draws(trials, longest))
        findings = Findings(
            target.reparameterisation,
            fitted.geometry,
            choices,
            concerns=concerns,
            averages=is_automatic(parts),
            path_examples=target.path_examples,
            is_guarded=target.is_guarded,
        )
        tuned = Tuned(target, parts, findings, self.init)
        if not verifies:
            return tuned
        with self._stage("join"):
            steps, apart = joining(fitted, tuned.move, tuned.starts, self.meter)
        joined = replace(
            tuned, findings=replace(findings, joining_steps=steps, concerns=concerns + apart)
        )
        vars(joined).update(move=tuned.move, fitted=fitted)  # which keeps what is compiled for them
        return joined

    def resume(self, target: Target, parts: Sequence[Part], findings: Findings) -> Tuned:
        parts = _for_target(parts, target)
        if findings.geometry is not None:
            with self._stage("verify"):
                _audit(target, findings.geometry)
        return Tuned(target, parts, findings, self.init)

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
        choice, is_whole = tuned.first_choice, len(tuned.parts) == 1
        work = Sizing(tuned.move, tuned.fitted, tuned.starts, quantities, options, self.meter)
        if options.leaves_all_to_pilot:
            work = replace(work, averaging=tuned.averaging, prelude=tuned.prelude)
        # Only a kernel of one part was tried whole, and only from the pilot's draws.
        meeting = choice.meeting if is_whole and self.init is None else None
        joining_steps, automatic = tuned.findings.joining_steps, is_automatic(tuned.parts)
        with self._stage("size"):
            return size(work, self.engine, meeting, joining_steps, automatic)

    def job(self, tuned: Tuned, quantities: Quantities, plan: Plan, options: Options) -> Job:
        asked = options.jit_compile  # which may differ from that of a stored plan
        reach = Reach(plan.reach) if asked is None else Reach.asked(asked)
        jit = compiling(tuned.move, self.engine, reach, bool(asked))
        max_steps, has_folds = options.max_steps or plan.max_steps, plan.aim is not None
        frozen = plan.centre, plan.schedule, max_steps, options.keep_draws, plan.controls, has_folds
        thinning = plan.thinning if options.keep_sample else None
        prelude = tuned.prelude if plan.has_prelude else None
        job = Job(jit, tuned.starts, quantities, *frozen, thinning, prelude)
        return with_averaging(job, tuned.averaging if plan.has_two_kernels else None)


def unverified_draws(tuned: Tuned) -> dict[str, Tensor] | None:
    geometry, target = tuned.findings.geometry, tuned.target
    if geometry is None:
        return None
    with seeded(0):
        return target.sites.restore(target.read(target.state(geometry.draws).sites).draw)
