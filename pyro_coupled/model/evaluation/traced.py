"""A function's tensor operations, recorded once and replayed for all chains together."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...base import batches
from ...trace.analyses.dependence import Dependence, conjuncts, dependence
from ...trace.analyses.noise import ALLOWED_NOISE, noise_in, watching
from ...trace.analyses.signs import minds_signs
from ...trace.analyses.ties import Law, Ties
from ...trace.batching.batch import batch
from ...trace.batching.cost import Cost, tape_cost
from ...trace.passes.hoisting import hoisted
from ...trace.passes.promotion import Promotion, needs_promotion, widest_dtype
from ...trace.passes.trimming import with_trimmed_scans
from ...trace.paths.tree import Paths
from ...trace.pipeline import Derivatives, differentiated, optimised, unmasked
from ...trace.recording.collector import collector_paused
from ...trace.recording.failures import RAISING
from ...trace.recording.untraceable import Untraceable
from ...trace.tape import Node, Tape, op_name
from .evaluators import Evaluator
from .native import ROUGH
from .one_chain import Names, OneChain

aten = torch.ops.aten
_NO_NOISE = 1e-6  # nats, in all of a batch; so little is not worth telling apart by point


def _unless(tape: Tape, condition: Any, output: Any, otherwise: float) -> Any:
    """`output` where `condition` holds. Any new node is appended to `tape`."""
    if isinstance(condition, Tensor) and bool(condition.all()):
        return output
    filler = torch.tensor(otherwise, dtype=output.dtype, device="cpu")
    arguments = condition, output, filler
    tape.nodes.append(Node(aten.where.self, arguments, {}, tuple(output.shape), output.dtype))
    return tape.nodes[-1]


def first_path(function: OneChain, example: Tensor) -> Paths:
    names = (*function.noted, *function.shapes)

    def outputs(continuous: Tensor, discrete: Tensor) -> list[Tensor]:
        found = function.call(continuous, discrete, names)
        return [found[name] for name in names]

    return Paths(outputs, example.tensor_split([function.num_continuous]), len(function.noted))


def paths_of(function: OneChain, example: Tensor, others: Sequence[Tensor]) -> Paths:
    """Those that the points take, and any more that can be listed."""
    split = [function.num_continuous]
    with collector_paused():
        paths = first_path(function, example)
        if not paths.is_straight:
            for point in others:
                with suppress(torch.linalg.LinAlgError):
                    paths.follow(point.tensor_split(split))
            paths.explore()
    return paths


class Traced(Evaluator):
    method = "trace"

    @collector_paused()
    def __init__(self, function: OneChain, example: Tensor, paths: Paths | None = None) -> None:
        self.names, self.split = tuple(function.shapes), function.num_continuous
        self._example, self.examples = example, example[None]
        paths = paths or paths_of(function, example, ())
        self.native, self.has_every_path = paths.tape()
        self.is_fixed = dict(zip(function.noted, paths.fixed_notes(), strict=True))
        self.function, self._dtype = function, widest_dtype(self.native)
        self.promotion = None
        if needs_promotion(self.native, self._dtype, example.device):
            self.promotion = Promotion(self.native, self._ties(), self._dtype, example.device)
        self._inputs = example.to(self._dtype).tensor_split([self.split])
        self.reference, self.promoted, self._for_autograd = optimised(
            self.promotion.tape if self.promotion else self.native,
            self._inputs,
            rewrites_tails=function.may_be_mended,
        )
        self.can_compile = not any(op_name(node.op) in RAISING for node in self.native.nodes)
        self.minds_signs = not self.can_compile and minds_signs(self.reference, self._inputs)
        self.can_fail = not self.can_compile or isinstance(self.native.outputs[-1], Node)
        self._programs: dict[Names, tuple[Callable[..., Any], Cost]] = {}

    def _ties(self) -> Ties:
        stepwise, otherwise = self.function.stepwise, Law.MIXED
        if stepwise is None:
            stepwise = torch.arange(len(self._example), device="cpu") >= self.split
            otherwise = Law.SMOOTH
        parts = dict(zip(self.native.inputs, stepwise.tensor_split([self.split]), strict=True))
        return Ties(self.native, self._dtype, parts, otherwise)

    def __getstate__(self) -> dict[str, Any]:
        left_out = dict.fromkeys(("native", "promotion", "reference"))
        state = super().__getstate__() | left_out | {"_programs": dict[Names, Any]()}
        return {name: item for name, item in state.items() if name != "_watched"}

    def _with(self, **changes: bool) -> "Traced":
        """A copy, since whatever was compiled is known by its evaluator."""
        other = copy.copy(self)
        vars(other).update(vars(self), _programs={}, _compiled=None)
        other.function = replace(self.function, **changes)  # type: ignore[arg-type]
        return other

    def guarded(self, is_guarded: bool = True) -> "Traced":
        return self._with(is_guarded=is_guarded)

    def with_finite_parts(self) -> "Traced":
        return self._with(drops_undefined_slopes=True)

    def traced(self) -> "Traced":
        return self

    def to(self, device: torch.device) -> None:
        """Move the programs already built, without evaluating anything."""
        tapes = {names: batch(self.tape(names)) for names in self._programs}
        for names, tape in tapes.items():
            self._programs[names] = tape.to(None, device).function(), tape_cost(tape)

    def tape(self, names: Names) -> Tape:
        """The one-chain tape of `names`. Where a check or a factorisation fails, log_p is -inf."""
        if names == ROUGH:
            rough = self._mended(self._differentiated).rough(self._example.device)
            return with_trimmed_scans(rough)
        is_guarded = self.function.is_guarded and "log_p" in names and self.is_differentiable()
        more = self._differentiated if "grad" in names else None
        more = self._with_noise if is_guarded or "noise" in names else more
        more = more and self._mended(more)
        return with_trimmed_scans(self._part(more.tape if more else self.promoted, names, more))

    @property
    def _unrolled(self) -> Tape:
        return hoisted(self.reference) if self.promoted.has_scans else self.promoted

    def straight_tape(self, names: Names) -> Tape:
        """With no loop and no guard, for analyses that follow single operations."""
        return self._part(self._unrolled, names, None)

    def _part(self, whole: Tape, names: Names, more: Derivatives | None) -> Tape:
        tape, sound = Tape(whole.inputs, [*whole.nodes], []), whole.outputs[len(self.names)]
        outputs = dict(zip(self.names, whole.outputs, strict=False))
        if "log_p" in names:
            guarded = more.discounted if more and self.function.is_guarded else None
            log_p = outputs["log_p"] if guarded is None else guarded
            outputs["log_p"] = _unless(tape, sound, log_p, -math.inf)
        if more:
            outputs |= {"grad": _unless(tape, more.defined, more.slope, 0.0), "noise": more.noise}
        return tape.pruned([outputs[name] for name in names])

    def _mended(self, found: Derivatives) -> Derivatives:
        return found.with_finite_parts() if self.function.drops_undefined_slopes else found

    @cached_property
    def _differentiated(self) -> Derivatives:
        return differentiated(self._for_autograd, self.names.index("log_p"), self._inputs, False)

    @cached_property
    def _with_noise(self) -> Derivatives:
        return differentiated(self._for_autograd, self.names.index("log_p"), self._inputs, True)

    @collector_paused()
    def dependence(self, name: str, continuous: bool) -> Dependence:
        """Of the output `name`, then of each check that can fail, on the discrete coordinates.

        With `continuous`, it is on all the coordinates.
        """
        tape = self._unrolled
        outputs = [tape.outputs[self.names.index(name)], *conjuncts(tape.outputs[-1])]
        sources = tape.inputs if continuous else tape.inputs[1:]
        return dependence(Tape(tape.inputs, tape.nodes, outputs), sources)

    def is_differentiable(self) -> bool:
        try:
            return bool(self._differentiated.tape.outputs)
        except (Exception, Untraceable):  # an operation with no derivative
            return False

    def _program(self, names: Names) -> tuple[Callable[..., Any], Cost]:
        if names not in self._programs:
            with collector_paused():
                tape = batch(self.tape(names))
                self._programs[names] = tape.function(), tape_cost(tape)
        return self._programs[names]

    def replay(self, tape: Tape, points: Tensor) -> list[Tensor]:
        """Every output of a one-chain tape, chain by chain."""
        rows = []
        for point in points.to(tape.inputs[0].dtype):
            try:
                found = tape.run(*point.tensor_split([self.split]))
                *outputs, sound = (output.to(point.device) for output in found)
            except torch.linalg.LinAlgError:
                rows.append([self.function.undefined(point, name) for name in self.names])
                continue
            if "log_p" in self.names:
                place = self.names.index("log_p")
                outputs[place] = torch.where(sound, outputs[place], -math.inf)
            rows.append(outputs)
        return [torch.stack(output).to(points) for output in zip(*rows, strict=True)]

    @cached_property
    @collector_paused()
    def _watched(self) -> Callable[..., Sequence[Sequence[Tensor]]]:
        """The batched log density, and every value on the way to it that is rounded."""
        total = unmasked(self._for_autograd.outputs[self.names.index("log_p")])[1]
        tape = batch(with_trimmed_scans(self._for_autograd.pruned([total])))
        return watching(tape, tape.outputs[0])

    def _total_noise(self, points: Tensor) -> float:
        """Of all the `points` together, which plain autograd gives with nothing more to record."""
        columns = points.to(self._dtype).T.contiguous()
        with torch.enable_grad():
            continuous = columns[: self.split].clone().requires_grad_()
            (log_p,), *watched = self._watched(continuous, columns[self.split :])
            return float(noise_in(log_p.sum(), *watched))

    def noise(self, points: Tensor) -> Tensor:
        """By point, a bound on the rounding error of the log density. Zero without a derivative."""
        if "log_p" not in self.names or not self.split or not self.is_differentiable():
            return torch.zeros_like(points[:, 0])
        size = self.chunk(("log_p", "grad"), points.device)
        with suppress(RuntimeError):  # a factorisation failed, or a batching rule has no derivative
            if (total := sum(map(self._total_noise, points.split(size)))) < _NO_NOISE:
                return torch.full_like(points[:, 0], total)
        return self.in_chunks(points, ("log_p", "noise"))[1].nan_to_num(0.0)

    def is_quiet(self, points: Tensor) -> Tensor:
        """By point. Elsewhere the log density is noise, on which no two forms agree."""
        return self.noise(points) < ALLOWED_NOISE

    def breaks_a_tie(self, point: Tensor) -> bool:
        try:
            inputs = point.tensor_split([self.split])
            return self.promotion is not None and self.promotion.breaks_a_tie(*inputs)
        except torch.linalg.LinAlgError:
            return False

    def evaluate(self, points: Tensor, names: Names) -> tuple[Tensor, ...]:
        dtype = torch.float32 if names == ROUGH else self._dtype
        if points.dtype != dtype:
            return tuple(found.to(points.dtype) for found in self.evaluate(points.to(dtype), names))
        columns = points.T.contiguous()
        try:
            outputs = self._program(names)[0](columns[: self.split], columns[self.split :])
        except torch.linalg.LinAlgError:  # some factorisations can only fail for the whole batch
            if "log_p" not in self.names:
                raise
            if len(points) == 1:
                return tuple(self.function.undefined(points[0], name)[None] for name in names)
            return batches.join([self.evaluate(half, names) for half in points.chunk(2)])
        return tuple(output.t() for output in outputs)

    def plain_cost(self, names: Names) -> Cost:
        return self._program(names)[1]
