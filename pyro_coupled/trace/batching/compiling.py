"""Running a batched function on an accelerator through `torch.compile`, once for every batch size.

The function is recorded at two batch sizes, and the integers that differ become multiples of the
size. Its constants become arguments, so one compilation serves every tuning and every data set of
the same shape. Random numbers are drawn outside, by the same calls as without compiling.
"""

import operator
import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...base import batches
from ...base.errors import brief
from ...base.randomness import seeded
from ...base.torch_internals import mark_dynamic
from ..recording.recorder import record
from ..recording.untraceable import Untraceable
from ..tape import Node, Tape, flatten, op_name

Program = Callable[[Sequence[Tensor], Sequence[Tensor]], Sequence[Tensor]]
MOST_OPERATIONS = 3000  # beyond this the compiler takes many minutes
_SIZES = (5, 7)
_FIRST_SIZE = 1021  # unlikely to equal another dimension, to which the compiler would tie it
_COMPILED: OrderedDict[str, Program] = OrderedDict()
_KEPT_COMPILATIONS = 32


class NotCompilable(Exception):
    """This function cannot be compiled whole, though its parts may be."""


class CompilerFailure(Exception):
    """`torch.compile` itself failed."""


def _first_rows(example: Any, size: int) -> Any:
    first = next(batches.leaves(example))
    return batches.take(example, torch.arange(size, device=first.device) % len(first))


def _columns(batch: Any) -> list[Tensor]:
    return [leaf.t().contiguous() for leaf in batches.leaves(batch)]


def _batch_like(layout: Any, columns: Sequence[Tensor]) -> Any:
    return batches.rebuilt(layout, (column.t() for column in columns))


def _record_at(function: Callable[[Any], Any], example: Any, size: int) -> tuple[Tape, Any]:
    """The tape of `function` on `size` rows, whose inputs and outputs have the rows last."""
    rows, results = _first_rows(example, size), []

    def flat(*columns: Tensor) -> list[Tensor]:
        results.append(function(_batch_like(rows, columns)))
        return _columns(results[0])

    try:
        with seeded(0):
            return record(flat, _columns(rows), literal=True), results[0]
    except Untraceable as cause:
        raise NotCompilable(str(cause)) from None


def _any_size(small: Tape, large: Tape) -> tuple[Tape, Tape]:
    """A tape for any size, which takes noise and constants too, and one that draws the noise."""
    if [node.op for node in small.nodes] != [node.op for node in large.nodes]:
        raise NotCompilable("its operations depend on the number of chains")
    size = Node(Tensor.size, (small.inputs[0], -1))
    multiples: dict[int, Node] = {1: size}
    constants: dict[int, Node] = {}

    def merge(a: Any, b: Any) -> Any:
        if isinstance(a, list | tuple):
            if len(a) != len(b):
                raise NotCompilable("a list depends on the number of chains")
            return type(a)(map(merge, a, b))
        if isinstance(a, Tensor):
            if a.shape != b.shape:
                raise NotCompilable("a constant depends on the number of chains")
            return constants.setdefault(id(a), Node(None))
        if isinstance(a, Node) or repr(a) == repr(b):
            return a
        if not isinstance(a, int) or a % _SIZES[0] or a // _SIZES[0] * _SIZES[1] != b:
            raise NotCompilable("a number depends on the number of chains")
        return multiples.setdefault(a // _SIZES[0], Node(operator.mul, (size, a // _SIZES[0])))

    for node, other in zip(small.nodes, large.nodes, strict=True):
        kwargs = {key: merge(item, other.kwargs[key]) for key, item in node.kwargs.items()}
        node.set_arguments(merge(node.args, other.args), kwargs)
    outputs = merge(small.outputs, large.outputs)
    random = [n for n in small.nodes if op_name(n.op) in ("rand", "randn", "randint")]
    rest = [node for node in small.nodes if node not in random]
    if any(torch.Tag.nondeterministic_seeded in getattr(n.op, "tags", ()) for n in rest):
        raise NotCompilable("it draws random numbers of an unusual kind")
    sizes = list(multiples.values())
    inputs = [*small.inputs, *random, *constants.values()]
    draws = Tape(small.inputs[:1], sizes + random, [*random]).pruned()
    return Tape(inputs, sizes + rest, outputs).pruned(), draws


def _sizes(draw: Any) -> list[int | None]:
    """The shape of a random draw, with None where it follows the number of chains."""
    shape = next(argument for argument in draw.args if isinstance(argument, list))
    return [None if isinstance(size, Node) else size for size in shape]


def _constants(tape: Tape) -> list[Tensor]:
    arguments = [(node.args, tuple(node.kwargs.values())) for node in tape.nodes]
    found = {id(a): a for a in flatten((arguments, tape.outputs)) if isinstance(a, Tensor)}
    return [*found.values()]


def _compile(small: Tape, large: Tape, example: Any) -> Program:
    constants = _constants(small)
    tape, draws = _any_size(small, large)
    step, draw = tape.function(), draws.function()
    # Older releases of torch give all functions with no source file one cache, of eight entries.
    step.__code__ = step.__code__.replace(co_filename=__file__)
    inputs = [column.clone() for column in _columns(_first_rows(example, _FIRST_SIZE))]
    shapes = [[*x.shape[:-1], None] for x in small.inputs] + [*map(_sizes, draws.outputs)]
    # The warnings are the compiler's own deprecations.
    with seeded(0), warnings.catch_warnings(action="ignore"), torch.no_grad():
        run = torch.compile(step, fullgraph=True)
        inputs += draw(inputs[0])
        for tensor, shape in zip(inputs, shapes, strict=True):
            for dim in (dim for dim, size in enumerate(shape) if size is None):
                mark_dynamic(tensor, dim)
        run(*inputs, *constants)
    return lambda columns, fixed: run(*columns, *draw(columns[0]), *fixed)


class Compiled:
    """`function`, from one batch to another, compiled. Raises `NotCompilable` when it cannot be."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        example: Any,
        most_operations: int = MOST_OPERATIONS,
    ) -> None:
        small, self._layout = _record_at(function, example, _SIZES[0])
        count = sum(not getattr(node.op, "is_view", False) for node in small.nodes)
        if count > most_operations:
            raise NotCompilable(f"its {count} operations would take too long to compile")
        self._function, self._constants = function, _constants(small)
        kinds: list[Any] = [(x.shape, x.dtype) for x in small.inputs]
        kinds += [(x.shape, x.stride(), x.dtype) for x in self._constants]
        source, scope = small.source()
        others = [item for item in scope.values() if not isinstance(item, Tensor)]
        key = repr((source, others, kinds, next(batches.leaves(example)).device))
        if key not in _COMPILED:
            large = _record_at(function, example, _SIZES[1])[0]
            validating = Distribution._validate_args
            try:
                _COMPILED[key] = _compile(small, large, example)
            except NotCompilable:
                raise
            except Exception as error:
                raise CompilerFailure(brief(error)) from error
            finally:  # the compiler turns validation off for the whole process
                Distribution.set_default_validate_args(validating)
        self._program = _COMPILED[key]
        _COMPILED.move_to_end(key)
        if len(_COMPILED) > _KEPT_COMPILATIONS:
            _COMPILED.popitem(last=False)

    def __call__(self, batch: Any) -> Any:
        if batches.size(batch) == 1:  # the compiler would specialise on one row, and start again
            return self._function(batch)
        return _batch_like(self._layout, self._program(_columns(batch), self._constants))
