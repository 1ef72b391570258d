"""Recording the tensor operations of one call, with everything constant worked out on the spot.

`make_fx` does a similar job. This recorder is many times quicker, lets `.item()` through when the
value is a constant (as in a sequential plate), and can say which line defeated it.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...base.torch_internals import (
    DispatchMode,
    declared_arguments,
    dispatch_modes,
    is_batched,
    is_composite,
    is_mutable,
    unobserved,
)
from ..epsilons import CLAMPS, translated
from ..tape import Node, Scan, Tape, flatten, op_name, substitute
from .aliases import Aliases
from .decisions import MOST_DECISIONS, Decider, depends_on
from .decompositions import DECOMPOSITIONS
from .failures import CHECKS
from .memory import Memory
from .python_calls import PythonWatch, is_mask
from .scans import kept_whole
from .source import author
from .untraceable import Untraceable

aten = torch.ops.aten
_SHAPE_ONLY = set(
    "empty_like full_like ones_like zeros_like new_empty new_empty_strided new_full new_ones "
    "new_zeros is_same_size".split()
)
_READ_IN_PYTHON = "a tensor's value is read in Python (`.item()`, `float()`)"
_PASSED_ON = ("detach", "alias", "lift_fresh", "detach_")


def _identity(item: Any) -> Any:
    if type(item) is Node:
        return item
    if isinstance(item, list | tuple):
        return tuple([_identity(part) for part in item])
    if isinstance(item, Tensor):
        return (item.dtype, item.item()) if item.dim() == 0 and item.is_cpu else id(item)
    return repr(item)


@cache
def _is_ordinary(op: Any) -> bool:
    """Whether, on a tensor that varies, it needs only to be noted. Most do."""
    special = torch.Tag.nondeterministic_seeded, torch.Tag.data_dependent_output
    return not (
        any(tag in op.tags for tag in (*special, torch.Tag.dynamic_output_shape))
        or op_name(op) in (*_PASSED_ON, *CHECKS, *_SHAPE_ONLY)
        or is_composite(op)
        or is_mutable(op)
        or op in DECOMPOSITIONS
    )


class Recorder(DispatchMode):
    def __init__(
        self, literal: bool, promotable: bool = False, decider: Decider | None = None
    ) -> None:
        super().__init__()
        self.decider, self.smooth = decider, list[Node]()
        self.literal, self._is_promotable = literal, promotable
        self.nodes: list[Node] = []
        self.guards: list[Tensor] = []
        self.noise: dict[Node, Untraceable] = {}
        self.memory = Memory(self._emit)
        self.aliases = Aliases()
        self._seen: dict[Any, Node] = {}

    def _emit(self, op: Any, args: Any, shape: Any, dtype: Any, kwargs: Any = None) -> Node:
        node = Node(op, args, kwargs or {}, shape, dtype, author() if self._is_promotable else "")
        if torch.Tag.nondeterministic_seeded not in getattr(op, "tags", ()):
            # Promotion treats the user's operations and a library's differently.
            key = (
                id(op),
                _identity(args),
                kwargs and _identity([*kwargs.items()]) or (),
                not node.author,
            )
            if self._seen.setdefault(key, node) is not node:
                return self._seen[key]
        self.nodes.append(node)
        return node

    def _read(self, item: Any) -> Any:
        return self.memory.read(item) if isinstance(item, Tensor) else item

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        tensors = [a for a in flatten((args, tuple(kwargs.values()))) if isinstance(a, Tensor)]
        self.refresh(tensors)
        varies = any(map(self.memory.varies, tensors))
        if varies and _is_ordinary(op):
            return self._apply(op, args, kwargs)
        out = self._dispatch(op, args, kwargs, varies)
        if self.aliases and is_mutable(op) and torch.Tag.inplace_view not in op.tags:
            with self:
                for tensor in _written(op, args, kwargs):
                    self.aliases.pass_on(tensor)
        return out

    def refresh(self, tensors: Sequence[Tensor]) -> None:
        if self.aliases and any(map(self.aliases.is_stale, tensors)):
            with self:
                for tensor in tensors:
                    self.aliases.refresh(tensor)

    def _dispatch(self, op: Any, args: Any, kwargs: Any, varies: bool) -> Any:
        name = op_name(op)
        if torch.Tag.nondeterministic_seeded in op.tags:
            if not self.literal:
                return self._draw(op, args, kwargs)
            if any(isinstance(a, Tensor) for a in args):
                raise Untraceable(f"random numbers are drawn ({name})")
        if name in _PASSED_ON:
            return op(*args, **kwargs)
        if varies and is_composite(op):  # composites arrive whole from within a rewrite
            with self:
                return op.decompose(*args, **kwargs)
        if is_mutable(op) and torch.Tag.inplace_view not in op.tags:
            return self._mutate(op, args, kwargs, varies)
        if name in CHECKS and varies:
            return self._guard(name, args[0])
        if not varies and torch.Tag.data_dependent_output in op.tags:
            return op(*args, **kwargs)
        if (
            not varies
            and self._is_promotable
            and name in CLAMPS
            and _hits_epsilon(op, args, kwargs)
        ):
            return self._apply(op, args, kwargs)  # for promotion to work out, with its own epsilon
        if not self.literal and (not varies or name in _SHAPE_ONLY):
            out = op(*args, **kwargs)
            if self._is_promotable and (name not in _SHAPE_ONLY or "full" in name):
                self.memory.shadows.note(op, args, kwargs, out)
            return out
        if not varies and op.is_view and name != "expand":
            return op(*args, **kwargs)
        if torch.Tag.data_dependent_output in op.tags:
            with self:
                asked = _as_tensor_answer(name, *args, **kwargs)
            return self.decided(asked)
        if torch.Tag.dynamic_output_shape in op.tags and varies:
            if name != "index" or any(is_mask(i) and self.memory.varies(i) for i in args[1]):
                raise Untraceable(f"a shape depends on a tensor's value ({name})")
        if op in DECOMPOSITIONS:
            with self:
                out = DECOMPOSITIONS[op](*args, **kwargs)
            if out is not NotImplemented:
                return out
        return self._apply(op, args, kwargs)

    def decided(self, tensor: Tensor | None) -> Any:
        """The Python value of `tensor` on this path. One that varies smoothly cannot be listed."""
        if tensor is None or self.decider is None or tensor.numel() != 1:
            raise Untraceable(_READ_IN_PYTHON)
        self.refresh([tensor])
        node = self.memory.read(tensor)
        with unobserved():
            own = tensor.item()
        if not isinstance(node, Node):
            return own
        if not isinstance(own, int) and any(depends_on(node, x) for x in self.smooth):
            raise Untraceable(_READ_IN_PYTHON)
        if len(self.decider.decisions) >= MOST_DECISIONS:
            raise Untraceable(f"Python branches on latents more than {MOST_DECISIONS} times")
        return self.decider.decide(node, own)

    def _apply(self, op: Any, args: Any, kwargs: Any) -> Any:
        name = op_name(op)
        if name in ("select", "slice") and self.memory.has_writes(args[0]):
            return op(*args, **kwargs)
        read_args = substitute(args, self._read)
        read_kwargs = kwargs and substitute(kwargs, self._read)
        out = op(*args, **kwargs)
        if out is None or name in ("as_strided", "as_strided_"):
            return out  # `Memory.read` finds a strided view from its cells
        if torch.Tag.inplace_view in op.tags:
            op = _out_of_place(op)
        elif name in ("view", "_unsafe_view") and not isinstance(args[1], torch.dtype):
            op = aten.reshape.default  # replays may lay their memory out differently
        if isinstance(out, Tensor):
            if name == "expand" and not self.memory.varies(out):
                out = out.clone()  # or the constant it views would count as varying
            unchanged = name in ("clone", "expand") and out.shape == args[0].shape
            if unchanged and isinstance(read_args[0], Node):
                self.memory.bind(out, read_args[0])
            else:
                node = self._emit(op, read_args, tuple(out.shape), out.dtype, read_kwargs)
                self.memory.bind(out, node)
            return out
        if not isinstance(out, list | tuple):
            raise Untraceable(f"{name} does not return tensors")
        whole = self._emit(op, read_args, (), None, read_kwargs)
        for i, part in enumerate(out):
            if part is not None:
                node = self._emit(operator.getitem, (whole, i), tuple(part.shape), part.dtype)
                self.memory.bind(part, node)
        return out

    def _note_scan(self, scan: Scan, operands: Sequence[Tensor], results: Sequence[Tensor]) -> None:
        with unobserved():
            whole = self._emit(scan, tuple(map(self._read, operands)), (), None)
            for i, (part, kind) in enumerate(zip(results, scan.results(), strict=True)):
                self.memory.bind(part, self._emit(operator.getitem, (whole, i), *kind))

    def scanned(self, scan: Scan, *operands: Tensor) -> Sequence[Tensor]:
        """Promotion and the passes after it need every round. They roll it up again."""
        if self._is_promotable or self.literal or any(map(is_batched, operands)):
            return scan.unrolled(*operands)
        return kept_whole(self._note_scan, record, scan, *operands)

    def _draw(self, op: Any, args: Any, kwargs: Any) -> Tensor:
        """Random numbers do no harm if unused, like the initial value of a known `pyro.param`."""
        fault = Untraceable(f"random numbers are drawn ({op_name(op)})")
        if is_mutable(op):
            self.memory.protect(kwargs["out"] if "out" in kwargs else args[0])
        out = op(*args, **kwargs)
        if not isinstance(out, Tensor):
            raise fault
        node = self._emit(op, (), tuple(out.shape), out.dtype)
        self.noise[node] = fault
        self.memory.write(out, node)
        return out

    def _guard(self, name: str, argument: Tensor) -> Tensor | None:
        """Turn a check that would raise for the whole batch into one chain's flag."""
        if self.literal:
            raise Untraceable("arguments are validated")
        with self:
            self.guards.append((argument if name == "_is_all_true" else argument == 0).all())
        return torch.tensor(True) if name == "_is_all_true" else None

    def _mutate(self, op: Any, args: Any, kwargs: Any, varies: bool) -> Any:
        written = _written_names(op)
        if varies and written == ["out"] and isinstance(kwargs["out"], Tensor):
            with self:
                new = _out_of_place(op)(*args, **{k: v for k, v in kwargs.items() if k != "out"})
                if new.shape == kwargs["out"].shape:
                    return kwargs["out"].copy_(new)
        if written != ["self"] or not isinstance(args[0], Tensor):
            if varies:
                raise Untraceable(f"{op_name(op)} resizes or writes to its arguments")
            for tensor in flatten((args, tuple(kwargs.values()))):
                if isinstance(tensor, Tensor):
                    self.memory.protect(tensor)
            return op(*args, **kwargs)
        target = args[0]
        if varies and target.numel():
            with self:
                if op_name(op) in ("copy_", "fill_", "zero_"):
                    new = torch.as_tensor(args[1] if len(args) > 1 else 0).to(target)
                else:
                    new = _out_of_place(op)(*args, **kwargs).to(target.dtype)
                new = new.expand(target.shape)
            self.memory.write(target, self.memory.read(new))
        self.memory.protect(target)
        return op(*args, **kwargs)


def _as_tensor_answer(name: str, *args: Any, **kwargs: Any) -> Tensor | None:
    """What an operation that returns a Python value asks."""
    if name == "equal":
        return (args[0] == args[1]).all() if args[0].shape == args[1].shape else torch.tensor(False)
    if name == "allclose":
        return torch.isclose(*args, **kwargs).all()
    return args[0] if name == "_local_scalar_dense" else None


def is_recorded(tensor: Tensor) -> bool:
    """Whether a recording is under way in which `tensor` depends on the inputs."""
    modes = dispatch_modes()
    return any(isinstance(mode, Recorder) and mode.memory.varies(tensor) for mode in modes)


def is_readable(tensor: Tensor) -> bool:
    """Whether Python may branch on `tensor`."""
    return not is_batched(tensor) and not is_recorded(tensor)


def _hits_epsilon(op: Any, args: Any, kwargs: Any) -> bool:
    """Whether a library's clamp changes a constant, at a limit of a narrow dtype."""
    x, bounds = args[0], [b for b in (*args[1:], *kwargs.values()) if isinstance(b, float)]
    if not x.is_floating_point() or translated(bounds, x.dtype, torch.float64) == bounds:
        return False
    return bool(author()) and not op(*args, **kwargs).equal(x)


def _written_names(op: Any) -> list[str]:
    return [a.name for a in declared_arguments(op) if a.alias_info and a.alias_info.is_write]


def _written(op: Any, args: Any, kwargs: Any) -> list[Tensor]:
    given = dict(zip((a.name for a in declared_arguments(op)), args, strict=False)) | kwargs
    found = flatten([given.get(name) for name in _written_names(op)])
    return [item for item in found if isinstance(item, Tensor)]


def _out_of_place(op: Any) -> Any:
    name = op_name(op)
    plain = name.replace("__i", "__") if name.endswith("__") else name.removesuffix("_")
    packet = getattr(aten, plain, None)
    kinds = [str(argument.type) for argument in declared_arguments(op) if not argument.is_out]
    for overload in packet.overloads() if packet else ():
        candidate = getattr(packet, overload)
        found = [str(argument.type) for argument in declared_arguments(candidate)]
        if found == kinds and not is_mutable(candidate):
            return candidate
    raise Untraceable(f"the in-place operation {name} has no plain form")


def record(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    *,
    literal: bool = False,
    promotable: bool = False,
    decider: Decider | None = None,
) -> Tape:
    """Record `function(*inputs)`, which returns tensors.

    The tape gains a last output: whether every validation and factorisation succeeded. A `literal`
    tape has no such output, keeps its constant operations, and may draw random numbers. A
    `promotable` one keeps the constant operations that an epsilon of their dtype affects, and gives
    a library's other constants their `shadows`.

    With a `decider`, Python may read truth values, and numbers that the first input has no part in.
    The tape is then of one path, and its outputs begin with what was read.
    """
    recorder = Recorder(literal, promotable, decider)
    inputs = [x.detach().clone().requires_grad_(x.requires_grad) for x in inputs]
    sources = [Node(None, shape=tuple(x.shape), dtype=x.dtype) for x in inputs]
    for tensor, node in zip(inputs, sources, strict=True):
        recorder.memory.bind(tensor, node)
    recorder.smooth = sources[:1]
    with (
        PythonWatch(recorder.memory, recorder.aliases, recorder.decided, recorder.scanned),
        recorder,
    ):
        outputs = list(function(*inputs))
        if not literal:
            sound = torch.ones((), dtype=torch.bool, device=inputs[0].device)
            outputs.append(torch.stack(recorder.guards).all() if recorder.guards else sound)
    recorder.refresh(outputs)
    results = [recorder.memory.read(output) for output in outputs]
    tape = Tape(
        sources, recorder.nodes, [*(decider.decisions if decider else ()), *results]
    ).pruned()
    for node in tape.nodes:
        if node in recorder.noise:
            raise recorder.noise[node]
    return tape
