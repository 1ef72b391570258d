"""Whether a function depends on the signs of eigenvectors, which are a convention of LAPACK's.

The answer only chooses who works them out. An audit follows either way.
"""

import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from ..rewrite import Emit, rewrite
from ..tape import Node, Tape, op_name


def _is_basis(node: Node) -> bool:
    is_part = node.op is operator.getitem and node.args[1] == 1
    return is_part and op_name(node.args[0].op) == "_linalg_eigh"


def minds_signs(tape: Tape, inputs: Sequence[Tensor]) -> bool:
    def flipped(old: Node, new: Node, emit: Emit) -> Node | None:
        if not _is_basis(old):
            return None
        signs = torch.arange(2, old.shape[-1] + 2).square().cos().sign().to(inputs[0])
        return emit(Node(torch.ops.aten.mul.Tensor, (new, signs), {}, old.shape, old.dtype))

    if not any(map(_is_basis, tape.nodes)):
        return False
    pairs = zip(tape.run(*inputs), rewrite(tape, flipped).run(*inputs), strict=True)
    return not all(torch.allclose(a, b, equal_nan=True) for a, b in pairs)
