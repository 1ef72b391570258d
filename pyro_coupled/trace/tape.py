"""A straight-line record of tensor operations, and its translation to a Python function."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from ..base.torch_internals import OpOverload

_NESTING, _CONTAINERS = (list, tuple), (list, tuple, dict)
# Through the `torch` namespace these calls cost half as much as through `torch.ops`.
_DIRECT = set(
    "abs add addmm cat clamp clamp_max clamp_min cos div dot eq exp ge gt le lgamma log log1p lt "
    "mm mul mv ne neg permute pow reciprocal reshape rsub select sigmoid sin sqrt stack sub tanh "
    "transpose unsqueeze where".split()
)
# These only rearrange the elements of their tensors, or put zeros among them.
COPIES = set(
    "reshape expand permute t transpose squeeze unsqueeze select slice split split_with_sizes "
    "unbind cat stack flip roll repeat diagonal diag_embed tril triu unfold select_scatter "
    "slice_scatter".split()
)
# Each element of their result is an element of a floating-point operand.
_PICKS = COPIES - {"diag_embed", "tril", "triu"} | set(
    "clone index index_select gather where scatter index_copy index_put".split()
)
_TAKE_TENSORS = set("add sub rsub mul div lt le gt ge".split())
_UNTAGGED_ELEMENTWISE = set(
    "_to_copy masked_fill softplus softplus_backward floor_divide _conj _neg_view".split()
)
_NAMES: dict[int, str] = {}  # of torch's operations, which live as long as the process


@dataclass(eq=False, slots=True, repr=False)
class Node:
    """One operation. Its arguments are nodes, constants, or lists of those."""

    op: Any  # None for an input
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    shape: tuple[int, ...] = ()
    dtype: torch.dtype | None = None  # None when the operation returns several tensors
    author: str = ""  # as recorded: the library module that asked for it, or "" for the user
    _parents: tuple["Node", ...] | None = field(default=None, init=False)

    def __repr__(self) -> str:
        return f"<{op_name(self.op) or type(self.op).__name__} {[*self.shape]} at {id(self):x}>"

    def __reduce__(self) -> tuple[Any, ...]:
        op = self.op.__name__ if isinstance(self.op, OpOverload) else self.op
        namespace = getattr(self.op, "namespace", None)
        return _unpickle_node, (namespace, op, self.args, self.kwargs, self.shape, self.dtype)

    def parents(self) -> tuple["Node", ...]:
        if self._parents is None:
            found: list[Any] = []
            _collect((*self.args, *self.kwargs.values()), found)
            self._parents = tuple([item for item in found if type(item) is Node])
        return self._parents

    def with_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> "Node":
        return Node(self.op, args, kwargs, self.shape, self.dtype, self.author)

    def set_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.args, self.kwargs, self._parents = args, kwargs, None

    def cast(self, dtype: torch.dtype) -> "Node":
        return Node(torch.ops.aten._to_copy.default, (self,), {"dtype": dtype}, self.shape, dtype)


def _unpickle_node(namespace: str | None, op: Any, *fields: Any) -> Node:
    return Node(operator.attrgetter(f"{namespace}.{op}")(torch.ops) if namespace else op, *fields)


def flatten(argument: Any) -> Iterator[Any]:
    found: list[Any] = []
    _collect((argument,), found)
    return iter(found)


def _collect(items: Sequence[Any], found: list[Any]) -> None:
    for item in items:
        if isinstance(item, _NESTING):
            _collect(item, found)
        else:
            found.append(item)


def substitute(argument: Any, function: Callable[[Any], Any]) -> Any:
    if isinstance(argument, _NESTING):
        items = [
            substitute(item, function) if isinstance(item, _CONTAINERS) else function(item)
            for item in argument
        ]
        return items if isinstance(argument, list) else tuple(items)
    if isinstance(argument, dict):
        return {key: substitute(item, function) for key, item in argument.items()}
    return function(argument)


def op_name(op: Any) -> str:
    if (name := _NAMES.get(id(op))) is None and isinstance(op, OpOverload):
        name = _NAMES[id(op)] = op.overloadpacket.__name__
    return name or ""


def is_elementwise(node: Node) -> bool:
    is_tagged = torch.Tag.pointwise in getattr(node.op, "tags", ()) and node.dtype is not None
    return is_tagged or op_name(node.op) in _UNTAGGED_ELEMENTWISE


def tensor_form(node: Node) -> Any:
    """If its second operand is a number, the operation that takes a tensor there; or else None."""
    name, args = op_name(node.op), node.args
    if name not in _TAKE_TENSORS or type(args[1]) not in (int, float) or node.kwargs:
        return None
    return getattr(torch.ops.aten, name).Tensor if args[0].dtype.is_floating_point else None


def picked_operands(node: Node) -> list[Node | Tensor]:
    """Those among whose elements `node` only chooses. Empty if it does anything else."""
    if node.op is operator.getitem:
        return [node.args[0]] if picked_operands(node.args[0]) else []
    name = op_name(node.op)
    adds = name == "index_put" and any(node.args[3:])
    if (
        name not in _PICKS
        or adds
        or name == "scatter"
        and node.op is not torch.ops.aten.scatter.src
    ):
        return []
    tensors = (item for item in flatten(node.args) if isinstance(item, Node | Tensor))
    return [item for item in tensors if item.dtype and item.dtype.is_floating_point]


def _makes_default_dtype(node: Node) -> bool:
    """Whether `node` makes fractions from integers, as `k / 2` does."""
    if torch.Tag.pointwise not in getattr(node.op, "tags", ()) or "dtype" in node.kwargs:
        return False
    kinds = [a.dtype for a in node.args if isinstance(a, Node | Tensor)]
    whole = not any(kind and (kind.is_floating_point or kind.is_complex) for kind in kinds)
    return whole and node.dtype is not None and node.dtype.is_floating_point


@dataclass(frozen=True)
class Tape:
    inputs: list[Node]
    nodes: list[Node]
    outputs: list[Node | Tensor]

    def pruned(self, outputs: Sequence[Node | Tensor] | None = None) -> "Tape":
        """The operations that `outputs` need."""
        outputs = list(self.outputs if outputs is None else outputs)
        needed = {output for output in outputs if isinstance(output, Node)}
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(node.parents())
        return Tape(self.inputs, [node for node in self.nodes if node in needed], outputs)

    def to(self, dtype: torch.dtype | None, device: torch.device) -> "Tape":
        """The same computation on `device`, with all floating-point arithmetic in any `dtype`."""
        conversion = Conversion(self.inputs, dtype, device)
        for node in self.nodes:
            conversion.add(node, node.args, node.kwargs)
        return conversion.tape(self.outputs)

    def run(self, *inputs: Tensor) -> list[Tensor]:
        """Once, which is quicker than making a `function`."""
        values: dict[Node, Any] = dict(zip(self.inputs, inputs, strict=True))
        last_reader = {parent: node for node in self.nodes for parent in node.parents()}
        kept = {output for output in self.outputs if isinstance(output, Node)}

        def value(item: Any) -> Any:
            return values[item] if type(item) is Node else item

        for node in self.nodes:
            values[node] = node.op(*substitute(node.args, value), **substitute(node.kwargs, value))
            for parent in node.parents():
                if last_reader[parent] is node and parent not in kept:
                    values[parent] = None
        return [*map(value, self.outputs)]

    @property
    def has_scans(self) -> bool:
        return any(isinstance(node.op, Scan) for node in self.nodes)

    def source(self) -> tuple[str, dict[str, Any]]:
        """The text of a function `run`, and the objects that it names."""
        names = {node: f"v{i}" for i, node in enumerate(self.inputs + self.nodes)}
        scope: dict[str, Any] = {}
        known: dict[int, str] = {}

        def text(item: Any) -> str:
            if isinstance(item, Node):
                return names[item]
            if isinstance(item, list | tuple):
                inner = "".join(f"{text(part)}, " for part in item)
                return f"[{inner}]" if isinstance(item, list) else f"({inner})"
            if item is None or type(item) in (bool, int, str):
                return repr(item)
            if type(item) is float and abs(item) < float("inf"):
                return repr(item)
            if id(item) not in known:
                known[id(item)] = f"c{len(known)}"
                scope[known[id(item)]] = item
            return known[id(item)]

        last_reader = {parent: node for node in self.nodes for parent in node.parents()}
        kept = {output for output in self.outputs if isinstance(output, Node)}
        lines = [f"def run({', '.join(map(text, self.inputs))}):"]
        for node in self.nodes:
            arguments = [*map(text, node.args), *(f"{k}={text(v)}" for k, v in node.kwargs.items())]
            op = getattr(torch, op_name(node.op)) if op_name(node.op) in _DIRECT else node.op
            lines.append(f"    {names[node]} = {text(op)}({', '.join(arguments)})")
            spent = {names[p] for p in node.parents() if last_reader[p] is node and p not in kept}
            if spent:  # freed at once, a temporary is reused while it is still in the cache
                lines.append(f"    del {', '.join(sorted(spent))}")
        lines.append(f"    return {text(tuple(self.outputs))}")
        return "\n".join(lines), scope

    def function(self) -> Callable[..., tuple[Tensor, ...]]:
        source, scope = self.source()
        exec(compile(source, "<pyro_coupled tape>", "exec"), scope)
        return scope["run"]


@dataclass(frozen=True, eq=False)
class Scan:
    """The operation that runs `body` for so many `rounds`.

    Its operands are the first `carried` values, then tensors with a row for each round, then all
    else that the body reads. The body's outputs are the next carried values, and then any others.
    The results are the last carried values, and then those others with a row for each round.
    """

    body: Tape
    rounds: int
    carried: int
    sliced: int
    is_adjoint: bool = False  # of another loop; it then runs backwards ...
    slopes: int = 0  # ... and its first so many inputs are slopes

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "round"}

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        end = self.carried + self.sliced
        return [*operands[: self.carried]], [*operands[self.carried : end]], [*operands[end:]]

    def results(self) -> list[tuple[tuple[int, ...], Any]]:
        """The shape and dtype of each."""
        return [
            (tuple(x.shape) if i < self.carried else (self.rounds, *x.shape), x.dtype)
            for i, x in enumerate(self.body.outputs)
        ]

    @cached_property
    def round(self) -> Callable[..., tuple[Tensor, ...]]:
        return self.body.function()

    def __call__(self, *operands: Tensor) -> tuple[Tensor, ...]:
        if has_torch_function(operands):  # so that a recording can keep it whole
            return handle_torch_function(self, operands, *operands)
        return self.unrolled(*operands)

    def unrolled(self, *operands: Tensor) -> tuple[Tensor, ...]:
        carried, tables, others = self.split(operands)
        columns, rows = [table.unbind() for table in tables], []
        way = -1 if self.is_adjoint else 1
        for number in range(self.rounds)[::way]:
            found = self.round(*carried, *[column[number] for column in columns], *others)
            carried = [*found[: self.carried]]
            rows.append(found[self.carried :])
        return (*carried, *(torch.stack(column[::way]) for column in zip(*rows, strict=True)))


class Conversion:
    """A tape being copied to `device`, with all floating-point arithmetic in any `dtype`."""

    def __init__(
        self, inputs: Sequence[Node], dtype: torch.dtype | None, device: torch.device
    ) -> None:
        self._dtype, self._device = dtype, device
        self._constants: dict[int, Tensor] = {}
        self._inputs = [Node(None, shape=x.shape, dtype=self.convert(x.dtype)) for x in inputs]
        self.copies: dict[Node, Any] = dict(zip(inputs, self._inputs, strict=True))
        self.nodes: list[Node] = []

    def convert(self, item: Any) -> Any:
        if isinstance(item, Node):
            return self.copies[item]
        if isinstance(item, Tensor):
            if id(item) not in self._constants:
                self._constants[id(item)] = item.to(self._device, self.convert(item.dtype))
            return self._constants[id(item)]
        if isinstance(item, torch.dtype) and self._dtype is not None:
            if item.is_complex:
                return self._dtype.to_complex()
            return self._dtype if item.is_floating_point else item
        return self._device if isinstance(item, torch.device) else item

    def add(self, node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Copy `node`, with these in place of its own arguments."""
        args, kwargs = substitute((args, kwargs), self.convert)
        computed = [a for a in flatten((args, [*kwargs.values()])) if isinstance(a, Node)]
        if op_name(node.op) == "_to_copy" and args[0].dtype == self.convert(node.dtype):
            self.copies[node] = args[0]
        elif not computed:
            self.copies[node] = node.op(*args, **kwargs)
        else:
            if self._dtype is not None and _makes_default_dtype(node):
                self.nodes.append(computed[0].cast(self._dtype))
                args = tuple(self.nodes[-1] if a is computed[0] else a for a in args)
            op, dtype = node.op, self.convert(node.dtype)
            if isinstance(op, Scan):
                op = replace(op, body=op.body.to(self._dtype, self._device))
            self.copies[node] = Node(op, args, kwargs, node.shape, dtype, node.author)
            self.nodes.append(self.copies[node])

    def tape(self, outputs: Sequence[Node | Tensor]) -> Tape:
        return Tape(self._inputs, self.nodes, [*map(self.convert, outputs)])
