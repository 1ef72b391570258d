"""Evaluating, for many chains, a function written for one: in a loop, or under `vmap`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...native.session import Reach, current
from ...trace.batching.compiling import Compiled
from ...trace.batching.cost import Cost
from .chunks import by_chunks, chunk_size
from .counting import GivenUp, Price, impatiently, is_remote, price_of
from .fingerprint import fingerprint
from .inference_tensors import with_ordinary_tensors
from .native import Recording, native_form
from .one_chain import Names, OneChain, is_outside_domain

_CALL_SECONDS = 1e-3  # to take a batch apart and join it again
_BACKWARD, _MAPPING = 3.0, 3.0  # factors on the price of tensor operations
_ALIVE = 10  # tensors as large as the largest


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
        found = with_ordinary_tensors(partial(function, points, plain))
        outputs = dict(zip(plain, found, strict=True))
        grad = None
        if outputs["log_p"].requires_grad:
            (grad,) = torch.autograd.grad(outputs["log_p"].sum(), points, allow_unused=True)
    outputs["grad"] = (torch.zeros_like(points) if grad is None else grad)[..., :width]
    return [outputs[name].detach() for name in names]


class Evaluator(ABC):
    """Its own methods are plain torch. Calling it uses the engine, where one is running."""

    method: str
    examples: Tensor  # a few points at which a faster form can be held against it
    path_examples: Tensor | None = None  # the points whose paths through Python were recorded
    can_compile = False  # with `torch.compile`
    _compiled: dict[Names, Compiled] | None = None
    _compiling = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None}

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Within this, evaluations go through `torch.compile`, as on an accelerator."""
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
    def plain_cost(self, names: Names) -> Cost: ...

    def fingerprint(self, point: Tensor) -> bytes:
        """Of the user's own function at `point`, as it is now."""
        return fingerprint(lambda: self.evaluate(point[None], ("log_p",)))

    def traced(self) -> Recording | None:
        """The recording from which the engine works, if there can be one."""
        return None

    def join_new_paths(self) -> None:  # noqa: B027
        """Add the paths met so far to the recording, where chains take them far faster."""

    def keep_to(self, path_examples: Tensor) -> None:  # noqa: B027
        """Have the recording that another process had, with those `path_examples`."""

    @property
    def in_use(self) -> "Evaluator":
        return self

    def cost(self, names: Names) -> Cost:
        native = native_form(self.in_use, names)
        return native.program.cost if native else self.plain_cost(names)

    def is_one_kernel(self, names: Names) -> bool:
        native = native_form(self.in_use, names)
        return native is not None and native.program.is_one_kernel

    def chunk(self, names: Names, device: torch.device) -> int:
        """How many chains to evaluate at once in plain torch."""
        return chunk_size(self.plain_cost(names), device)

    def in_chunks(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        return by_chunks(
            lambda rows: self._run(rows, names), points, self.chunk(names, points.device)
        )

    def __call__(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        engine = current(Reach.NOTHING)
        if engine is not None and not engine.reach:
            engine.note_plain(self.plain_cost(names).seconds(len(points)))
        native = native_form(self.in_use, names)
        if native is None or engine is None:
            return self.in_chunks(points, names)
        return native(engine, points)


class Looped(Evaluator):
    """The plain function, chain by chain. It defines the right answer."""

    method = "loop"

    def __init__(self, function: OneChain) -> None:
        self.function, self.price = function, Price()

    def price_at(self, points: Tensor) -> None:
        """The median of their prices stands for any point's."""
        names = tuple(self.function.shapes)
        prices = [price_of(partial(self._one, point.clone(), names)) for point in points]
        self.price = sorted(prices)[len(prices) // 2]

    def _one(self, point: Tensor, names: Names) -> list[Tensor]:
        run = partial(with_gradient, self.function, point, names, self.function.num_continuous)
        try:
            return impatiently(run, self.price) if is_remote() else run()
        except GivenUp:
            pass
        except Exception as error:
            if "log_p" not in self.function.shapes or not is_outside_domain(error):
                raise
        return [self.function.undefined(point, name) for name in names]

    def evaluate(self, points: Tensor, names: Names) -> Sequence[Tensor]:
        distinct, rows = points.unique(dim=0, return_inverse=True)  # coupled chains often agree
        outputs = zip(*(self._one(point.clone(), names) for point in distinct), strict=True)
        return [torch.stack(output)[rows] for output in outputs]

    def plain_cost(self, names: Names) -> Cost:
        python, operations, arithmetic, _ = self.price
        passes = 1 + _BACKWARD if "grad" in names else 1
        return Cost(_CALL_SECONDS, python + passes * (operations + arithmetic))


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

    def plain_cost(self, names: Names) -> Cost:
        python, operations, arithmetic, width = self.price
        tensors = Cost(_MAPPING * operations, arithmetic, _ALIVE * width)
        return Cost(python, 0.0) + tensors * (_BACKWARD if "grad" in names else 1)
