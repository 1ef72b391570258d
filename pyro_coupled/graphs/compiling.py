"""Running a batched function through `torch.compile`, once for every batch size.

The function is recorded at two batch sizes, and the integers that differ become multiples of the
size. Its constants become arguments, so one compilation serves every tuning and every data set of
the same shape. Random numbers are drawn outside, by the same calls as without compiling.
"""

import operator
import warnings
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import batches
from ..randomness import seeded
from .recording import Untraceable, record
from .tape import Node, Tape, op_name, substitute

MOST_OPERATIONS = 3000  # beyond this the compiler takes many minutes
_SIZES = (5, 7)
_COMPILED: OrderedDict[str, Callable[..., Any]] = OrderedDict()
_KEPT_COMPILATIONS = 32


class NotCompilable(Exception):
    """This function cannot be compiled whole, though its parts may be."""


class CompilerFailure(Exception):
    """`torch.compile` itself failed."""


def _record_at(function: Callable[[Any], Any], example: Any, size: int) -> tuple[Tape, Any]:
    """The tape of `function` on `size` rows, whose inputs and outputs have the rows last."""
    first = next(batches.leaves(example))
    rows = batches.take(example, torch.arange(size, device=first.device) % len(first))
    results = []

    def flat(*tensors: Tensor) -> list[Tensor]:
        supply = iter(tensors)
        results.append(function(batches.map_leaves(lambda _: next(supply).t(), rows)))
        return [leaf.t() for leaf in batches.leaves(results[0])]

    try:
        with seeded(0, first.device):
            tape = record(flat, [leaf.t() for leaf in batches.leaves(rows)], literal=True)
    except Untraceable as cause:
        raise NotCompilable(str(cause)) from None
    return tape, results[0]


def _any_size(small: Tape, large: Tape) -> tuple[Tape, list[Tensor], Tape]:
    """A tape for any size, the constants it takes, and a tape that draws its random numbers."""
    if [node.op for node in small.nodes] != [node.op for node in large.nodes]:
        raise NotCompilable("its operations depend on the number of chains")
    size = Node(Tensor.size, (small.inputs[0], -1))
    multiples: dict[int, Node] = {1: size}
    constants: dict[int, tuple[Node, Tensor]] = {}

    def merge(a: Any, b: Any) -> Any:
        if isinstance(a, list | tuple):
            return type(a)(merge(*pair) for pair in zip(a, b, strict=True))
        if isinstance(a, Tensor):
            if a.shape != b.shape:
                raise NotCompilable("a constant depends on the number of chains")
            return constants.setdefault(id(a), (Node(None), a))[0]
        if isinstance(a, Node) or repr(a) == repr(b):
            return a
        if not isinstance(a, int) or a % _SIZES[0] or a // _SIZES[0] * _SIZES[1] != b:
            raise NotCompilable("a number depends on the number of chains")
        return multiples.setdefault(a // _SIZES[0], Node(operator.mul, (size, a // _SIZES[0])))

    for node, other in zip(small.nodes, large.nodes, strict=True):
        node.args = merge(node.args, other.args)
        node.kwargs = {key: merge(item, other.kwargs[key]) for key, item in node.kwargs.items()}
    outputs = merge(small.outputs, large.outputs)
    random = [n for n in small.nodes if op_name(n.op) in ("rand", "randn", "randint")]
    rest = [node for node in small.nodes if node not in random]
    if any(torch.Tag.nondeterministic_seeded in getattr(n.op, "tags", ()) for n in rest):
        raise NotCompilable("it draws random numbers of an unusual kind")
    sizes = list(multiples.values())
    inputs = [*small.inputs, *random, *(node for node, _ in constants.values())]
    draws = Tape(small.inputs[:1], sizes + random, [*random]).pruned()
    return Tape(inputs, sizes + rest, outputs).pruned(), [c for _, c in constants.values()], draws


class Compiled:
    """`function`, from one batch to another, compiled. Raises `NotCompilable` when it cannot be."""

    def __init__(self, function: Callable[[Any], Any], example: Any) -> None:
        (small, self._layout), (large, _) = (_record_at(function, example, n) for n in _SIZES)
        if len(small.nodes) > MOST_OPERATIONS:
            raise NotCompilable(f"its {len(small.nodes)} operations would take too long to compile")
        self._function = function
        tape, constants, draws = _any_size(small, large)
        self._constants = [constant.contiguous() for constant in constants]
        self._draw = draws.function()
        self._noise_dims = [_varying_dims(node) for node in draws.outputs]
        source, scope = tape.source()
        signature = [(x.shape[:-1], x.dtype) for x in small.inputs]
        signature += [(c.shape, c.dtype, c.device) for c in self._constants]  # type: ignore[misc]
        key = repr(
            (source, scope, signature, [getattr(n, "args", 0)[0][:-1] for n in draws.outputs])
        )  # type: ignore[index]
        try:
            self._run = _COMPILED.pop(key, None) or self._compile(tape, example)
        except Exception as error:
            summary = " ".join(str(error).split())[:200]
            raise CompilerFailure(f"{type(error).__name__}: {summary}") from error
        _COMPILED[key] = self._run
        while len(_COMPILED) > _KEPT_COMPILATIONS:
            _COMPILED.popitem(last=False)

    def _compile(self, tape: Tape, example: Any) -> Callable[..., Any]:
        first = next(batches.leaves(example))
        # A size that no other dimension is likely to share, or the compiler would tie the two.
        rows = batches.take(example, torch.arange(1021, device=first.device) % len(first))
        with seeded(0, first.device), torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the compiler's own deprecations
            run = torch.compile(tape.function(), fullgraph=True, options={"cpp.threads": 1})
            inputs = [
                leaf.t().clone(memory_format=torch.contiguous_format)
                for leaf in batches.leaves(rows)
            ]
            noise = self._draw(inputs[0])
            for tensor, dims in zip(
                [*inputs, *noise], [[-1]] * len(inputs) + self._noise_dims, strict=True
            ):
                for dim in dims:
                    torch._dynamo.maybe_mark_dynamic(tensor, dim % tensor.dim())
            run(*inputs, *noise, *self._constants)
        return run

    def __call__(self, batch: Any) -> Any:
        if batches.size(batch) == 1:  # the compiler would specialise on it, and start again
            return self._function(batch)
        inputs = [leaf.t().contiguous() for leaf in batches.leaves(batch)]
        outputs = iter(self._run(*inputs, *self._draw(inputs[0]), *self._constants))
        return batches.map_leaves(lambda _: next(outputs).t(), self._layout)


def _varying_dims(draw: Any) -> list[int]:
    shape = next(argument for argument in draw.args if isinstance(argument, list))
    return [
        dim for dim, size in enumerate(substitute(shape, lambda s: s)) if isinstance(size, Node)
    ]
