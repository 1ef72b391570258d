"""Matrix products and factorisations. Large ones are left to BLAS and LAPACK."""

import math
from typing import Any

import torch

from ...trace.tape import Node
from ..code import routines, spectra
from ..code.writer import Source
from ..graph import Graph, broadcast_shape
from ..values import KINDS, Array, Gather, Map, Routine, Shape, Value
from . import Rule, for_each
from .arranging import piece_at, triangle

# Each vector of chains reads a shared matrix anew, and BLAS only once for them all. That counts
# when both sides are longer than this. For a thinner matrix, moving the factors out costs more.
_WIDEST_SHARED = 1024
_LARGEST_OWN_PRODUCT = 2**21  # multiplications, when both factors differ by chain
_LARGEST_ORDER = 128
_PRODUCTS_PER_EXPONENTIAL, _PRODUCTS_PER_EIGENSYSTEM = 20, 10  # about what each costs
_THIN, _TALL = 24, 4096
_SHORT_SUM = 2  # a product over so few terms joins the loops around it


def _stack(graph: Graph, x: Array, batch: Shape) -> Array:
    """As [B, rows, columns]."""
    return graph.reshape(x.expand((*batch, *x.shape[-2:])), (math.prod(batch), *x.shape[-2:]))


def _run(
    source: Source,
    operands: list[Array],
    results: list[tuple[Shape, torch.dtype]],
    sizes: Shape,
    operations: float,
) -> list[Array]:
    task = Routine(operands, source, [], operations * results[0][1].itemsize / 4)
    made = [task.result(*result) for result in results]
    task.words += [*operands, *made, *sizes]
    return made


def _is_thin(a: Array, b: Array) -> bool:
    """Whether `a` is data with so many rows that no vector of their length would stay in cache."""
    is_plain = a.is_shared and len(a.shape) == 2 and b.shape[-1] == 1
    return is_plain and min(a.shape) <= _THIN and max(a.shape) >= _TALL


def _row_by_row(graph: Graph, a: Array, b: Array) -> Array:
    places, column = Value((a.shape[0], 1), a.dtype).whole(), b.selected(1, 0)
    terms = (graph.map("mul", a.selected(0, row), column) for row in range(a.shape[0]))
    sums = [graph.reduce("add", each, [0]) for each in terms]
    pieces = [piece_at(places.selected(0, row), total) for row, total in enumerate(sums)]
    return graph.assemble(places, None, None, pieces)


def _fused_product(graph: Graph, a: Array, b: Array) -> Array:
    depth = a.shape[-1]
    if depth > _SHORT_SUM and not _is_thin(a, b) or depth == 0:
        terms = graph.map("mul", a.unsqueezed(-2), b.transposed().unsqueezed(-3))
        return graph.reduce("add", terms, [len(terms.shape) - 1]).selected(-1, 0)
    total = graph.number(0, a.dtype)
    for k in range(depth):
        term = graph.map("mul", a.sliced(-1, slice(k, k + 1)), b.sliced(-2, slice(k, k + 1)))
        total = graph.map("add", total, term)
    return total


def product(graph: Graph, a: Array, b: Array) -> Array | None:
    """Of [..., M, K] and [..., K, N], which agree in their leading dimensions."""
    if b.is_shared and not a.is_shared or a.shape[-2] == 1 < b.shape[-1] and not a.is_shared:
        turned = product(graph, b.transposed(), a.transposed())
        return turned and turned.transposed()
    *batch, rows, depth = a.shape
    columns, work = b.shape[-1], a.size * b.shape[-1]
    if a.is_shared and min(rows, depth) > _WIDEST_SHARED:
        return None
    if not a.is_shared and columns > 1 and work > _LARGEST_OWN_PRODUCT:
        return None
    if _is_thin(a, b):
        return _fused_product(graph, a, b) if depth <= _THIN else _row_by_row(graph, a, b)
    # A matrix that is worked out for one product with a vector need never be stored.
    transient = columns == 1 and isinstance(a.value, Map | Gather)
    if transient or rows == 1 or depth <= _SHORT_SUM or a.number is not None:
        return _fused_product(graph, a, b)
    height = routines.band_height(KINDS[a.dtype], rows)
    if not batch and columns == 1 and not a.is_shared and a.strides[0] == a.strides[1]:
        series = Array(a.value, (rows + depth - 1,), a.strides[:1], a.offset)
        operands = [series, graph.per_chain(b).selected(1, 0)]
        source = routines.correlation(KINDS[a.dtype], height, a.strides[0])
        return _run(source, operands, [((rows,), a.dtype)], a.shape, work / 2)[0].unsqueezed(1)
    left, right = _stack(graph, a, tuple(batch)), graph.per_chain(_stack(graph, b, tuple(batch)))
    in_slabs = depth > routines.SLAB
    source = routines.product(KINDS[a.dtype], height, left.is_shared, left.strides[1], in_slabs)
    shape = (left.shape[0], rows, columns)
    (result,) = _run(source, [left, right], [(shape, a.dtype)], (*left.shape, columns), work)
    return graph.reshape(result, (*batch, rows, columns))


def _multiply(graph: Graph, node: Node, a: Array, b: Array) -> Array | None:
    if not a.dtype.is_floating_point:
        return None
    result = product(graph, a, b.unsqueezed(-1) if len(b.shape) == 1 else b)
    return result and graph.reshape(result, node.shape)


def _is_small(matrix: Array) -> bool:
    return matrix.size > 0 and matrix.shape[-1] == matrix.shape[-2] <= _LARGEST_ORDER


def _cholesky(graph: Graph, node: Node, x: Array, upper: bool = False, **_: Any) -> Any:
    if not _is_small(x):
        return None
    stack = graph.per_chain(_stack(graph, x.transposed() if upper else x, x.shape[:-2]))
    count, order, _order = stack.shape
    results = [(stack.shape, x.dtype), ((count, 1), torch.int32)]
    work = stack.size * (order / 3 + 8)
    factor, failures = _run(
        routines.cholesky(KINDS[x.dtype]), [stack], results, (count, order), work
    )
    factor = graph.reshape(factor, x.shape)
    return [factor.transposed() if upper else factor, graph.reshape(failures, x.shape[:-2])]


def _substitute(graph: Graph, a: Array, b: Array, upper: bool, unit: bool = False) -> Array:
    """The x with a x = b, for a triangular `a`."""
    if upper:  # read backwards, it is a lower one
        return _substitute(graph, a.flipped(-2, -1), b.flipped(-2), False, unit).flipped(-2)
    batch = broadcast_shape([a.shape[:-2], b.shape[:-2]])
    matrix, given = _stack(graph, a, batch), graph.per_chain(_stack(graph, b, batch))
    if matrix.number is not None:
        matrix = graph.copy(matrix)
    source = routines.forward_substitution(KINDS[a.dtype], matrix.is_shared, unit)
    work = given.size * (a.shape[-1] + 8)
    (solution,) = _run(source, [matrix, given], [(given.shape, a.dtype)], given.shape, work)
    return graph.reshape(solution, (*batch, *b.shape[-2:]))


def _solve_triangular(
    graph: Graph,
    node: Node,
    a: Array,
    b: Array,
    *,
    upper: bool,
    left: bool = True,
    unitriangular: bool = False,
) -> Array | None:
    if not _is_small(a):
        return None
    if left:
        return _substitute(graph, a, b, upper, unitriangular)
    return _substitute(graph, a.transposed(), b.transposed(), not upper, unitriangular).transposed()


def _cholesky_solve(graph: Graph, node: Node, b: Array, factor: Array, upper: bool = False) -> Any:
    if not _is_small(factor):
        return None
    lower = factor.transposed() if upper else factor
    return _substitute(graph, lower.transposed(), _substitute(graph, lower, b, False), True)


def _identity(graph: Graph, like: Array) -> Array:
    return graph.constant(torch.eye(like.shape[-1], dtype=like.dtype, device="cpu"))


def _lu(graph: Graph, node: Node, x: Array, pivot: bool = True, **_: Any) -> list[Array] | None:
    if not _is_small(x) or not pivot:
        return None
    stack = graph.per_chain(_stack(graph, x, x.shape[:-2]))
    count, order, _order = stack.shape
    results = [(stack.shape, x.dtype), ((count, order), torch.int32), ((count, 1), torch.int32)]
    work = stack.size * (2 * order + 8)
    made = _run(routines.lu(KINDS[x.dtype]), [stack], results, (count, order), work)
    shapes = x.shape, x.shape[:-1], x.shape[:-2]
    return [graph.reshape(part, shape) for part, shape in zip(made, shapes, strict=True)]


def _pivoted(graph: Graph, pivots: Array, x: Array) -> Array:
    batch = broadcast_shape([pivots.shape[:-1], x.shape[:-2]])
    rows = graph.per_chain(_stack(graph, pivots.unsqueezed(-1), batch)).selected(-1, 0)
    stack = graph.per_chain(_stack(graph, x, batch))
    source, work = routines.pivoted(KINDS[x.dtype]), stack.size * x.shape[-2]
    (result,) = _run(source, [rows, stack], [(stack.shape, x.dtype)], stack.shape, work)
    return graph.reshape(result, (*batch, *x.shape[-2:]))


def _lu_unpack(graph: Graph, node: Node, factors: Array, pivots: Array, *options: bool) -> Any:
    if not _is_small(factors) or not all(options):
        return None
    identity = _identity(graph, factors)
    lower = graph.map("add", triangle(graph, factors, True, -1), identity)
    return [_pivoted(graph, pivots, identity).transposed(), lower, triangle(graph, factors, False)]


def _lu_solve(
    graph: Graph,
    node: Node,
    factors: Array,
    pivots: Array,
    b: Array,
    *,
    left: bool = True,
    adjoint: bool = False,
) -> Array | None:
    if not _is_small(factors) or b.size == 0:
        return None
    if not left:
        turned = _lu_solve(graph, node, factors, pivots, b.transposed(), adjoint=not adjoint)
        return turned and turned.transposed()
    if not adjoint:
        half = _substitute(graph, factors, _pivoted(graph, pivots, b), False, unit=True)
        return _substitute(graph, factors, half, True)
    half = _substitute(graph, factors.transposed(), b, False)
    swapped = _substitute(graph, factors.transposed(), half, True, unit=True)
    order = _pivoted(graph, pivots, _identity(graph, factors)).transposed()
    return product(graph, order.expand((*swapped.shape[:-2], *order.shape[-2:])), swapped)


def _inverse(graph: Graph, node: Node, x: Array, **_: Any) -> list[Any] | None:
    made = _lu(graph, node, x)
    return made and [_lu_solve(graph, node, made[0], made[1], _identity(graph, x)), made[2]]


def _solve(graph: Graph, node: Node, a: Array, b: Array, left: bool = True, **_: Any) -> Any:
    made = _lu(graph, node, a)
    if made is None or b.size == 0:
        return None
    is_vector = len(b.shape) == 1 or b.shape == a.shape[:-1]
    columns = b.unsqueezed(-1) if is_vector else b
    solution = _lu_solve(graph, node, made[0], made[1], columns, left=left)
    return solution and [solution.selected(-1, 0) if is_vector else solution, *made]


def _exponential(graph: Graph, node: Node, x: Array) -> Array | None:
    if not _is_small(x):
        return None
    stack = graph.per_chain(_stack(graph, x, x.shape[:-2]))
    source, work = spectra.exponential(KINDS[x.dtype]), _PRODUCTS_PER_EXPONENTIAL * stack.size
    results = [(stack.shape, x.dtype)] * 3
    made = _run(source, [stack], results, stack.shape[:2], work * (x.shape[-1] + 4))
    return graph.reshape(made[0], x.shape)


def _eigensystem(graph: Graph, node: Node, x: Array, side: str = "L", *_: Any) -> Any:
    if not _is_small(x) or graph.keeps_signs:
        return None
    stack = graph.per_chain(_stack(graph, x if side == "L" else x.transposed(), x.shape[:-2]))
    line, square = (stack.shape[:2], x.dtype), (stack.shape, x.dtype)
    source = spectra.symmetric_eigensystem(KINDS[x.dtype])
    work = _PRODUCTS_PER_EIGENSYSTEM * stack.size * (x.shape[-1] + 8)
    values, rows, *_scratch = _run(
        source, [stack], [line, square, square, *[line] * 3], line[0], work
    )
    return [graph.reshape(values, x.shape[:-1]), graph.reshape(rows, x.shape).transposed()]


RULES: dict[str, Rule] = {
    **for_each(("mv", "mm", "bmm"), _multiply),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda graph, node, factor, upper=False: _cholesky_solve(
        graph, node, _identity(graph, factor), factor, upper
    ),
    "linalg_lu_factor_ex": _lu,
    "lu_unpack": _lu_unpack,
    "linalg_lu_solve": _lu_solve,
    "linalg_matrix_exp": _exponential,
    "_linalg_eigh": _eigensystem,
    "linalg_inv_ex": _inverse,
    "_linalg_solve_ex": _solve,
}
