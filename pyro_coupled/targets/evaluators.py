"""Three ways to evaluate, for many chains, a function written for one."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import batches
from ..graphs.batching import batch
from ..graphs.compiling import Compiled
from ..graphs.cost import Cost, tape_cost
from ..graphs.failures import RAISING
from ..graphs.merging import merged
from ..graphs.precision import promoted, widest_dtype
from ..graphs.recording import record
from ..graphs.reuse import reusing_memory
from ..graphs.tape import Node, Tape, op_name
from ..graphs.unbinding import with_unbinds

Names = tuple[str, ...]
_CACHE_NUMBERS = 2**20  # alive at once; larger chunks fall out of the processor's cache
_ACCELERATOR_NUMBERS = 2**26
_PLAIN_SITE_SECONDS = 2.5e-4


@dataclass(frozen=True)
class OneChain:
    """A function of one chain's continuous and discrete coordinates.

    It returns the outputs asked for by name. If it has "log_p", its gradient is called "grad".
    """

    call: Callable[[Tensor, Tensor, Names], dict[str, Tensor]]
    shapes: dict[str, tuple[int, ...]]
    num_continuous: int
    num_sites: int = 1

    def __call__(self, point: Tensor, names: Names) -> list[Tensor]:
        continuous, discrete = point[: self.num_continuous], point[self.num_continuous :]
        outputs = self.call(continuous, discrete, names)
        return [outputs[name] for name in names]

    def undefined(self, point: Tensor, name: str) -> Tensor:
        shape = (self.num_continuous,) if name == "grad" else self.shapes[name]
        return point.new_full(shape, -math.inf if name in ("log_p", "terms") else math.nan)


def is_outside_domain(error: Exception) -> bool:
    """Whether torch raised `error` to say that the density is not defined at this point."""
    # Pyro's traces put a line of their own in front of torch's message.
    failed_validation = re.search(
        r"^(Expected (parameter|value argument) |Value of df=)", str(error), re.M
    )
    return isinstance(error, torch.linalg.LinAlgError) or (
        isinstance(error, ValueError) and failed_validation is not None
    )


def with_gradient(
    function: Callable[[Tensor, Names], Sequence[Tensor]], points: Tensor, names: Names, width: int
) -> list[Tensor]:
    """The outputs of `function`, with "grad" from autograd over the first `width` coordinates."""
    if "grad" not in names:
        with torch.no_grad():
            return list(function(points, names))
    plain = ("log_p", *(name for name in names if name not in ("grad", "log_p")))
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        outputs = dict(zip(plain, function(points, plain), strict=True))
        grad = None
        if outputs["log_p"].requires_grad:
            (grad,) = torch.autograd.grad(outputs["log_p"].sum(), points, allow_unused=True)
    outputs["grad"] = (torch.zeros_like(points) if grad is None else grad)[..., :width]
    return [outputs[name].detach() for name in names]


class Evaluator(ABC):
    method: str
    can_compile = False
    _compiled: dict[Names, Compiled] | None = None
    _compiling = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None}

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Within this, evaluations go through `torch.compile`."""
        self._compiling = True
        try:
            yield
        finally:
            self._compiling = False

    def _run(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        if not self._compiling:
            return self.evaluate(points, names)
        compiled = self._compiled = self._compiled or {}
        if names not in compiled:
            compiled[names] = Compiled(lambda rows: tuple(self.evaluate(rows, names)), points)
        return compiled[names](points)

    @abstractmethod
    def evaluate(self, points: Tensor, names: Names) -> Sequence[Tensor]: ...

    @abstractmethod
    def cost(self, names: Names) -> Cost: ...

    def chunk(self, names: Names, device: torch.device) -> int:
        """How many chains to evaluate at once."""
        cost = self.cost(names)
        room = _CACHE_NUMBERS if device.type == "cpu" else _ACCELERATOR_NUMBERS
        repaid = min(4 * cost.break_even, _ACCELERATOR_NUMBERS / 4 / cost.width)
        return max(1, room // cost.width, int(repaid))

    def __call__(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        chunk = self.chunk(names, points.device)
        if len(points) <= chunk:
            return self._run(points, names)
        parts = points.tensor_split(math.ceil(len(points) / chunk))
        return batches.join([tuple(self._run(part, names)) for part in parts])


class Looped(Evaluator):
    """The plain function, chain by chain. It defines the right answer."""

    method = "loop"

    def __init__(self, function: OneChain, work: Cost) -> None:
        self.function, self._work = function, work

    def _one(self, point: Tensor, names: Names) -> list[Tensor]:
        try:
            return with_gradient(self.function, point, names, self.function.num_continuous)
        except Exception as error:
            if "log_p" not in self.function.shapes or not is_outside_domain(error):
                raise
            return [self.function.undefined(point, name) for name in names]

    def evaluate(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        distinct, rows = points.unique(dim=0, return_inverse=True)  # coupled chains often agree
        outputs = zip(*(self._one(point.clone(), names) for point in distinct), strict=True)
        return [torch.stack(output)[rows] for output in outputs]

    def cost(self, names: Names) -> Cost:
        seconds = _PLAIN_SITE_SECONDS * self.function.num_sites + self._work.per_chain
        return Cost(1e-3, seconds * (2 if "grad" in names else 1))


class Mapped(Looped):
    """The plain function under `vmap`."""

    method = "vmap"
    trusted = False  # whether it has passed an audit

    def evaluate(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        def mapped(rows: Tensor, wanted: Names) -> Any:
            return torch.vmap(lambda row: tuple(self.function(row, wanted)))(rows)

        try:
            return with_gradient(mapped, points, names, self.function.num_continuous)
        except Exception:  # the loop tells a chain outside the domain from a fault of the user's
            if not self.trusted:
                raise
            return super().evaluate(points, names)

    def cost(self, names: Names) -> Cost:
        passes = 3 if "grad" in names else 1
        per_call = 2 * _PLAIN_SITE_SECONDS * self.function.num_sites
        return Cost(per_call, self._work.per_chain, self._work.width) * passes


class Traced(Evaluator):
    """The function's tensor operations, recorded once and replayed for all chains together."""

    method = "trace"

    def __init__(self, function: OneChain, example: Tensor) -> None:
        self.names, self.split = tuple(function.shapes), function.num_continuous

        def outputs(continuous: Tensor, discrete: Tensor) -> list[Tensor]:
            found = function.call(continuous, discrete, self.names)
            return [found[name] for name in self.names]

        self._example = example
        with torch.no_grad():
            self.native = record(outputs, [example[: self.split], example[self.split :]])
        self.function, self._dtype = function, widest_dtype(self.native)
        self.promoted = promoted(self.native, self._dtype, example.device, self.native.inputs[1])
        inputs = example.to(self._dtype).tensor_split([self.split])
        self.promoted = with_unbinds(merged(self.promoted, inputs))
        self.can_compile = not any(op_name(node.op) in RAISING for node in self.native.nodes)
        self.can_fail = not self.can_compile or isinstance(self.native.outputs[-1], Node)
        self._programs: dict[Names, tuple[Callable[..., Any], Cost]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_programs": {}, "native": None}

    def to(self, device: torch.device) -> None:
        """Move the programs already built, without evaluating anything."""
        tapes = {names: batch(self._tape(names)) for names in self._programs}
        for names, tape in tapes.items():
            self._programs[names] = tape.to(None, device).function(), tape_cost(tape)

    def _tape(self, names: Names) -> Tape:
        """The one-chain tape of `names`, and of whether its guards held if it has any."""
        *outputs, sound = self.promoted.outputs
        guard = [sound] if isinstance(sound, Node) and "log_p" in names else []
        if "grad" not in names:
            return self.promoted.pruned([*(outputs[self.names.index(n)] for n in names), *guard])
        if not hasattr(self, "_differentiated"):
            self._differentiated = self._differentiate()
        *outputs, sound, grad, _ = self._differentiated.outputs
        by_name = dict(zip(self.names, outputs, strict=True)) | {"grad": grad}
        return self._differentiated.pruned([*(by_name[n] for n in names), *[sound] * len(guard)])

    def _differentiate(self) -> Tape:
        replay = self.promoted.function()

        def both(continuous: Tensor, discrete: Tensor) -> list[Tensor]:
            outputs = replay(continuous, discrete)
            log_p = outputs[self.names.index("log_p")]
            if not log_p.requires_grad:
                return [*outputs, torch.zeros_like(continuous)]
            return [*outputs, *torch.autograd.grad(log_p, continuous)]

        example = self._example.to(self._dtype)
        continuous = example[: self.split].clone().requires_grad_()
        with torch.enable_grad():
            return record(both, [continuous, example[self.split :]])

    def _program(self, names: Names) -> tuple[Callable[..., Any], Cost]:
        if names not in self._programs:
            tape = batch(self._tape(names))
            cost = tape_cost(tape)
            self._programs[names] = reusing_memory(tape).function(), cost
        return self._programs[names]

    def replay(self, tape: Tape, points: Tensor) -> list[Tensor]:
        """Every output of a one-chain tape, chain by chain."""
        run, rows = tape.function(), []
        for point in points.to(tape.inputs[0].dtype):
            try:
                outputs = [
                    o.to(point.device) for o in run(point[: self.split], point[self.split :])
                ]
                rows.append(_guarded(self.names, outputs))
            except torch.linalg.LinAlgError:
                rows.append([self.function.undefined(point, name) for name in self.names])
        return [torch.stack(output).to(points) for output in zip(*rows, strict=True)]

    def evaluate(self, points: Tensor, names: Names) -> tuple[Tensor, ...]:
        if points.dtype != self._dtype:
            wide = self.evaluate(points.to(self._dtype), names)
            return tuple(output.to(points.dtype) for output in wide)
        columns = points.T.contiguous()
        try:
            outputs = self._program(names)[0](columns[: self.split], columns[self.split :])
        except torch.linalg.LinAlgError:  # some factorisations can only fail for the whole batch
            if "log_p" not in self.names:
                raise
            if len(points) == 1:
                return tuple(self.function.undefined(points[0], name)[None] for name in names)
            return batches.join([self.evaluate(half, names) for half in points.chunk(2)])
        return tuple(_guarded(names, [output.t() for output in outputs]))

    def cost(self, names: Names) -> Cost:
        return self._program(names)[1]


def _guarded(names: Names, outputs: list[Tensor]) -> list[Tensor]:
    if len(outputs) > len(names) and "log_p" in names:
        place = names.index("log_p")
        outputs[place] = torch.where(outputs[-1], outputs[place], -math.inf)
    return outputs[: len(names)]
