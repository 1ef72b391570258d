"""Evaluating a traced function on the engine, once that has been held against plain torch."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...native.fused import call
from ...native.program import Compiled, Program
from ...native.session import Engine, EngineFailure, current
from ...trace.analyses.noise import ALLOWED_NOISE
from ...trace.recording.control import KEEPER
from ...trace.recording.untraceable import Untraceable
from ...trace.tape import Tape
from .chunks import by_chunks, chunk_size
from .one_chain import Names

ROUGH = ("rough_grad",)  # in single precision, and not set to zero where the density is
_EXTREMES = (30.0, -30.0, 1e3, -1e3, math.inf, -math.inf, math.nan)  # each in one coordinate
_NUDGES = (4.0, -16.0, 256.0, -4096.0)  # in units of the last place
_NOISE_MARGIN = 100.0
_AGREEING_DIGITS = 0.6  # the share of them


class Plain(Hashable, Protocol):
    """An evaluator in plain torch, against which its native form is held."""

    examples: Tensor

    def in_chunks(self, points: Tensor, names: Names) -> Sequence[Tensor]: ...

    def traced(self) -> "Recording | None": ...


class Recording(Plain, Protocol):
    """One that has a tape."""

    split: int  # the number of continuous coordinates
    can_compile: bool

    @property
    def minds_signs(self) -> bool: ...

    def tape(self, names: Names) -> Tape: ...

    def straight_tape(self, names: Names) -> Tape: ...

    def is_differentiable(self) -> bool: ...

    def noise(self, points: Tensor) -> Tensor: ...


def _trial_points(points: Tensor, width: int) -> Tensor:
    """`points`, then some at which a function overflows or is undefined."""
    if width == 0:
        return points
    rows = torch.arange(len(_EXTREMES), device=points.device)
    extreme = points[rows % len(points)]
    extreme[rows, rows * (width // len(rows) + 1) % width] = points.new_tensor(_EXTREMES)
    return torch.cat([points, extreme])


def _nudged(points: Tensor, width: int) -> Tensor:
    """The points, and then a copy for each nudge."""
    copies, signs = points.repeat(1 + len(_NUDGES), 1, 1), torch.arange(1, width + 1).to(points)
    sizes = points.new_tensor(_NUDGES)[:, None, None] * torch.finfo(points.dtype).eps
    copies[1:, :, :width] *= 1 + sizes * signs.square().cos()
    return copies


def _classes(output: Tensor, name: str) -> Tensor:
    """A density that is not finite rejects, and such a gradient is ignored, whichever it is."""
    return output.nan_to_num(math.nan, math.nan, math.nan) if name != "values" else output


def _disagree(found: Tensor, known: Tensor, bound: Tensor) -> Tensor:
    """By row. `known` holds the plain values at each point, and at any nudged copies.

    `bound` is that on the rounding of the log density there.
    """
    centre, eps = known[0], torch.finfo(found.dtype).eps
    # Where the last digits of a point move the plain value, rounding may move it as far.
    noise = (known - centre).abs().nan_to_num(math.inf, math.inf).amax(0)
    largest = pad(centre.abs().nan_to_num(0.0, 0.0), (1, 0)).amax(1, keepdim=True)
    close = (found - centre).abs() <= _NOISE_MARGIN * (noise + bound) + eps**_AGREEING_DIGITS * (
        1 + largest
    )
    alike = (found == known) | (found.isnan() & known.isnan())
    return ~(close & centre.isfinite() & found.isfinite() | alike.any(0)).all(1)


@dataclass(eq=False)
class Native:
    """Some outputs of `traced`, which is the recording of `plain`."""

    plain: Plain
    traced: Recording
    names: Names
    tape: Tape
    program: Program

    @classmethod
    def lowered(cls, plain: Plain, traced: Recording, names: Names) -> "Native":
        tape = traced.tape(names)
        program = Program(tape, fast=names == ROUGH, keeps_signs=traced.minds_signs)
        return cls(plain, traced, names, tape, program)

    def run(self, compiled: Compiled, points: Tensor) -> Sequence[Tensor]:
        if self.program.is_one_kernel:  # which takes a few chains at a time by itself
            return self._at_once(compiled, points)
        chunk = chunk_size(self.program.cost, points.device)
        return by_chunks(partial(self._at_once, compiled), points, chunk)

    def _at_once(self, compiled: Compiled, points: Tensor) -> Sequence[Tensor]:
        split, inner = self.traced.split, points.to(self.tape.inputs[0].dtype)
        try:
            outputs = call(compiled, [inner[:, :split], inner[:, split:]])
        except torch.linalg.LinAlgError:  # for the whole batch, which plain torch then divides
            return self.traced.in_chunks(points, self.names)
        return [output.to(points.dtype) for output in outputs]

    def audit(self, compiled: Compiled, points: Tensor, at_extremes: bool = False) -> None:
        if self.names == ROUGH:  # any function keeps a move exact, and the pilot judges its worth
            return
        try:
            tried = _trial_points(points, self.traced.split) if at_extremes else points
            self._compare(compiled, tried, len(points))
        except EngineFailure:
            raise
        except Exception:  # such as an index made from NaN, which the plain function refuses too
            self._compare(compiled, points, len(points))

    def _compare(self, compiled: Compiled, points: Tensor, ordinary: int) -> None:
        found, is_ordinary = self.run(compiled, points), torch.arange(len(points)) < ordinary
        width, exact = self.traced.split, torch.zeros_like(points[:, :1])
        if not (rows := self._faults(found, points[None], is_ordinary, exact).any(0)).any():
            return
        # What may excuse a difference costs several times as much to work out.
        points, found, noise = (
            points[rows],
            [x[rows] for x in found],
            self.traced.noise(points[rows]),
        )
        faults = self._faults(found, _nudged(points, width), is_ordinary[rows], noise[:, None])
        for name in compress(self.names, (faults & (noise < ALLOWED_NOISE)).any(1)):
            raise EngineFailure(f"native code gives another {name} than plain torch")

    def _faults(
        self, outputs: Sequence[Tensor], nudged: Tensor, is_ordinary: Tensor, noise: Tensor
    ) -> Tensor:
        """By name and point."""
        plain, faults = self.plain.in_chunks(nudged.flatten(0, 1), self.names), []
        counted = torch.ones_like(is_ordinary)
        for name, found, known in zip(self.names, outputs, plain, strict=True):
            found = _classes(found, name).reshape(len(counted), found[0].numel())
            known = _classes(known, name).reshape(len(nudged), *found.shape)
            wrong = _disagree(found, known, noise) & counted
            if name == "grad":  # where it overflows it only steers, and any function may do that
                wrong = wrong & known.isfinite().all(0).all(1) & is_ordinary
            if name == "log_p":  # nothing else is used of a point that is rejected
                counted = found[:, 0].isfinite() & ~wrong
            faults.append(wrong)
        return torch.stack(faults)

    def compile(self) -> Compiled:
        compiled = self.program.compiled()
        self.audit(compiled, self.plain.examples, at_extremes=True)
        return compiled

    def __call__(self, engine: Engine, points: Tensor) -> Sequence[Tensor]:
        if self not in engine.made and KEEPER.get() is not None:
            raise Untraceable("the density has not been compiled")
        if (compiled := engine.once(self, self.compile)) is not None:
            return self.run(compiled, points)
        return (self.traced if self.names == ROUGH else self.plain).in_chunks(points, self.names)


def native_form(evaluator: Plain, names: Names) -> Native | None:
    """The form that the engine in use would compile, if there is one."""
    engine = current()
    if engine is None:
        return None
    traced = engine.once(evaluator, evaluator.traced)
    if traced is None or not evaluator.examples.is_cpu:
        return None
    if "grad" in names or names == ROUGH:
        if not engine.once((traced, "differentiable"), traced.is_differentiable):
            return None
    native = engine.once((evaluator, names), lambda: Native.lowered(evaluator, traced, names))
    if native and names == ROUGH and not (traced.can_compile or native.program.is_one_kernel):
        return None  # since torch's factorisation would often raise in single precision
    return native


def audit_compiled(evaluator: Plain, points: Tensor) -> None:
    """Hold what has been compiled of `evaluator` against it at more points."""
    if engine := current():
        for native, compiled in [*engine.made.items()]:
            if isinstance(native, Native) and native.plain is evaluator:
                try:
                    native.audit(compiled, points)
                except EngineFailure as error:
                    engine.fail(error)
