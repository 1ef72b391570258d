"""The steps of which random programs are made."""

import torch
from torch.nn import functional

from tests.trace.programs import numbers


def axis(x, i):
    return i % (2 * x.dim()) - x.dim()


def constant(x, i):
    """Something that broadcasts with `x`, in each of the forms that batching tells apart."""
    forms = [
        0,
        1,
        2.5,
        numbers(x.shape),
        numbers(x.shape[1:]),
        numbers(x.shape[-1:]).expand(x.shape),
    ]
    return [*forms, x.new_ones(x.shape), x.new_zeros(2, *x.shape)][i % 8]


def places(x, dim, i):
    return torch.tensor([i, i // 2, -1]) % (2 * x.shape[dim]) - x.shape[dim]


def own_places(x, size):
    return (x * 7).floor().long() % (2 * size) - size


def solve(x, i):
    size = x.shape[-2]
    matrix = numbers((*x.shape[:-2], size, size)[i % 2 * (x.dim() - 2) :]) + 4 * torch.eye(size)
    return torch.linalg.solve_triangular(matrix.tril(), x, upper=False)


def square(x, i):
    """With a positive determinant, in either memory layout."""
    matrix = x @ x.cos().mT / (1 + x.square().sum()) + 4 * torch.eye(x.shape[-2], dtype=x.dtype)
    return matrix.mT if i % 2 else matrix


# By name: the least rank, and a function of a tensor, an earlier one, and two numbers.
OPERATIONS = {
    "add": (0, lambda x, y, i, j: x + constant(x, i)),
    "add times": (0, lambda x, y, i, j: torch.add(x, constant(x, i), alpha=2)),
    "subtract from": (0, lambda x, y, i, j: constant(x, i) - x),
    "multiply": (0, lambda x, y, i, j: constant(x, i) * x),
    "divide": (0, lambda x, y, i, j: x / (2 + y.sum().tanh())),
    "combine": (0, lambda x, y, i, j: x - y if x.shape == y.shape else x * y.mean()),
    "curve": (0, lambda x, y, i, j: (-x.tanh()).exp() ** (1 + i % 2)),
    "where": (
        0,
        lambda x, y, i, j: torch.where(
            x > 0.1 if j % 2 else numbers(x.shape) > 0, x, constant(x, i)
        ),
    ),
    "fill": (0, lambda x, y, i, j: x.masked_fill(x < 0.1, y.sum() if i % 2 else 2.0)),
    "all": (0, lambda x, y, i, j: x + (y > -1).all() + (x > 0.1).sum()),
    "expand": (
        0,
        lambda x, y, i, j: x.unsqueeze(i % (x.dim() + 1)).expand(
            *x.shape[: i % (x.dim() + 1)], 1 + j % 3, *x.shape[i % (x.dim() + 1) :]
        ),
    ),
    "squeeze": (0, lambda x, y, i, j: x.squeeze()),
    "reshape": (1, lambda x, y, i, j: x.reshape(-1, x.shape[axis(x, i)])),
    "total": (0, lambda x, y, i, j: x.sum()),
    "sum": (1, lambda x, y, i, j: x.sum(axis(x, i), keepdim=j % 2 == 0)),
    "affine sum": (1, lambda x, y, i, j: (-(x * 3 - constant(x, j)) / 2 + y.sum()).sum(axis(x, i))),
    "reduce": (1, lambda x, y, i, j: [x.amax, x.logsumexp, x.prod, x.mean][j % 4](axis(x, i))),
    "scan": (
        1,
        lambda x, y, i, j: [x.cumsum, x.softmax, x.log_softmax, x.flip, x.logcumsumexp][j % 5](
            axis(x, i)
        ),
    ),
    "extreme": (1, lambda x, y, i, j: x.min(axis(x, i)).values),
    "select": (1, lambda x, y, i, j: x.select(axis(x, i), -(j % 2))),
    "slice": (1, lambda x, y, i, j: x[..., -2:] if i % 2 else x[::2]),
    "split": (
        1,
        lambda x, y, i, j: (x.unbind(axis(x, i)) if j % 2 else x.split(2, axis(x, i)))[-1],
    ),
    "transpose": (1, lambda x, y, i, j: x.transpose(axis(x, i), axis(x, j))),
    "permute": (1, lambda x, y, i, j: x.movedim(axis(x, i), axis(x, j))),
    "join": (
        1,
        lambda x, y, i, j: [torch.cat, torch.stack][j % 2]([x, numbers(x.shape), -x], axis(x, i)),
    ),
    "pad": (1, lambda x, y, i, j: functional.pad(x, (i % 2, j % 2), value=0.5)),
    "times constant": (1, lambda x, y, i, j: x @ numbers((x.shape[-1], 2)[: 1 + i % 2])),
    "constant times": (1, lambda x, y, i, j: numbers((3, x.shape[-min(2, x.dim())])[i % 2 :]) @ x),
    "gram": (2, lambda x, y, i, j: x @ x.mT),
    "determinant": (
        2,
        lambda x, y, i, j: [torch.det, torch.logdet, lambda m: m.slogdet().logabsdet][j % 3](
            square(x, i)
        ),
    ),
    "general solve": (2, lambda x, y, i, j: torch.linalg.solve(square(x, i), x)),
    "trace": (1, lambda x, y, i, j: x.reshape(-1, x.shape[-1]).trace()),
    "solve": (2, lambda x, y, i, j: solve(x, i)),
    "index": (1, lambda x, y, i, j: x[places(x, 0, i)] if j % 2 else x[..., places(x, -1, i)]),
    "index apart": (3, lambda x, y, i, j: x[places(x, 0, i), :, places(x, 2, j)]),
    "look up": (0, lambda x, y, i, j: numbers((3, 2)[: 1 + i % 2])[own_places(x, 3)]),
    "look up own": (1, lambda x, y, i, j: x[own_places(y.flatten()[:2].squeeze(), len(x))]),
    "gather": (1, lambda x, y, i, j: x.gather(axis(x, i), own_places(x, 3) % x.shape[axis(x, i)])),
    "put": (
        1,
        lambda x, y, i, j: x.index_put((places(x, 0, i)[: 1 + j % 2 * 2],), y.sum(), j % 2 == 1),
    ),
    "complex": (
        1,
        lambda x, y, i, j: torch.view_as_complex(torch.stack([x, x * x], -1)).conj().imag,
    ),
}


def run(program, x, operations=OPERATIONS):
    values = [x]
    for name, earlier, i, j in program:
        rank, operation = operations[name]
        x = values[-1]
        if x.dim() > 3 or x.numel() > 60:
            x = x.flatten()[:6]
        values.append(
            operation(x[(None,) * max(0, rank - x.dim())], values[earlier % len(values)], i, j)
        )
    return [values[-1], values[program[0][1] % len(values)]]
