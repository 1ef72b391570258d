"""Steps that are no plain loop over elements: products, factorisations and running sums.

An array is given as its address and then its strides, in bytes. Results are contiguous.
"""

import math
from functools import cache

from .primitives import PRIMITIVES
from .processor import LANES, REGISTERS
from .writer import BYTES, Register, Source, Step

SLAB = 128  # terms of a long sum taken at a time, which keeps their factors in the nearest cache
_TERMS = 2  # of a correlation, taken at a time
_MOST_SUMS = 12  # side by side, enough to hide the delay of each multiplication


def band_height(kind: str, rows: int) -> int:
    """How many of `rows` to sum at once, in even bands that fit in the registers."""
    room = REGISTERS * BYTES["float"] // BYTES[kind] - _TERMS - 1
    return math.ceil(rows / math.ceil(rows / min(room, _MOST_SUMS)))


class Strided:
    def __init__(self, step: Step, kind: str, rank: int, shared: bool = False) -> None:
        self._kind, self._shared = kind, shared
        self._start, self._strides = step.address(shared), step.words(rank)

    def _place(self, index: tuple[Register, ...]) -> Register:
        place = self._start
        for position, stride in zip(index, self._strides, strict=True):
            place = place.at(position * stride)
        return place

    def __getitem__(self, index: tuple[Register, ...]) -> Register:
        return self.beyond(index, 0)

    def beyond(self, index: tuple[Register, ...], elements: int) -> Register:
        """What lies so many elements further on in memory. That needs no register of its own."""
        size = BYTES[self._kind] * (1 if self._shared else LANES)
        loaded = self._place(index).at(elements * size).load(self._kind, vector=not self._shared)
        return loaded.spread() if self._shared else loaded

    def __setitem__(self, index: tuple[Register, ...], value: Register) -> None:
        self._place(index).store(value)


@cache
def scan(kind: str, op: str, fast: bool) -> Source:
    """Words: [rows, length] source and result, rows, length."""
    step = Step(fast)
    source, result = Strided(step, kind, 2), Strided(step, kind, 2)
    count, length = step.words(2)
    with step.loop(count) as rows:
        start = rows.index, length.like(0)
        result[start] = first = source[start]
        with step.loop(length - 1, [first]) as along:
            place = rows.index, along.index + 1
            result[place] = total = PRIMITIVES[op].write(along.carried[0], source[place])
            along.carried = [total]
    return step.finished()


@cache
def product(kind: str, height: int, shared: bool, row_stride: int, in_slabs: bool) -> Source:
    """Words: [B, M, K] left, [B, K, N] right, [B, M, N] result, B, M, K, N.

    `height` rows are summed in registers at once, and M is at least that. The last band overlaps
    the one before. The left factor may be `shared` by all chains, and its rows lie `row_stride`
    elements apart. The sums are taken `in_slabs` of `SLAB` terms, or else whole.
    """
    step = Step()
    left = Strided(step, kind, 3, shared)
    right, result = Strided(step, kind, 3), Strided(step, kind, 3)
    batch, rows, depth, columns = step.words(4)

    def take(b: Register, first: Register, terms: Register) -> None:
        with step.loop((rows + (height - 1)) / height) as band, step.loop(columns) as n:
            new = band.index * height
            top = (new < rows - height).select(new, rows - height)
            with step.loop(terms, [step.constant(0, kind)] * height) as k:
                factor, corner = right[b, first + k.index, n.index], (b, top, first + k.index)
                k.carried = [
                    left.beyond(corner, i * row_stride).multiply_add(factor, total)
                    for i, total in enumerate(k.carried)
                ]
            for i, total in enumerate(k.carried):
                place = b, top + i, n.index
                if in_slabs:
                    old = result[place]
                    total = (top + i < new).select(old, first.eq(0).select(total, old + total))
                result[place] = total

    with step.loop(batch) as batches:
        if in_slabs:
            with step.loop((depth + (SLAB - 1)) / SLAB) as slab:
                first = slab.index * SLAB
                take(batches.index, first, (depth - first < SLAB).select(depth - first, SLAB))
        else:
            take(batches.index, depth.like(0), depth)
    return step.finished()


@cache
def correlation(kind: str, height: int, stride: int) -> Source:
    """Words: [M + K - 1] series, [K] weights, [M] result, M, K. M is at least `height`.

    It is `product` for a matrix of sliding windows, each of whose numbers serves several rows.
    Those of the series lie `stride` elements apart.
    """
    step = Step()
    series, weights, result = (Strided(step, kind, 1) for _ in range(3))
    rows, depth = step.words(2)

    def added(totals: list[Register], top: Register, first: Register, count: int) -> list[Register]:
        factors, totals = [weights[(first + k,)] for k in range(count)], [*totals]
        for place in range(height + count - 1):
            number = series.beyond((top + first,), place * stride)
            for k in range(max(0, place - height + 1), min(count, place + 1)):
                totals[place - k] = number.multiply_add(factors[k], totals[place - k])
        return totals

    with step.loop((rows + (height - 1)) / height) as band:
        new, rounds = band.index * height, depth / _TERMS
        top = (new < rows - height).select(new, rows - height)
        with step.loop(rounds, [step.constant(0, kind)] * height) as whole:
            whole.carried = added(whole.carried, top, whole.index * _TERMS, _TERMS)
        with step.loop(depth - rounds * _TERMS, whole.carried) as rest:
            rest.carried = added(rest.carried, top, rounds * _TERMS + rest.index, 1)
        for i, total in enumerate(rest.carried):
            result[(top + i,)] = total
    return step.finished()


@cache
def cholesky(kind: str) -> Source:
    """Words: [B, N, N] matrices and lower factors, [B, 1] failures, B, N.

    A failure is the order of the first leading minor that is not positive definite, or 0.
    """
    step = Step()
    matrix, factor, failures = (
        Strided(step, kind, 3),
        Strided(step, kind, 3),
        Strided(step, "i32", 2),
    )
    batch, order = step.words(2)
    with step.loop(batch) as batches:
        b = batches.index
        with step.loop(order, [step.constant(0, "i32")]) as columns:
            j, (failure,) = columns.index, columns.carried

            def reduced(i: Register) -> Register:
                with step.loop(j, [matrix[b, i, j]]) as k:
                    first, second = factor[b, i, k.index], factor[b, j, k.index]
                    k.carried = [(-first).multiply_add(second, k.carried[0])]
                return k.carried[0]

            pivot = reduced(j)
            factor[b, j, j] = root = pivot.intrinsic("sqrt")
            inverse = 1 / root
            with step.loop(order - j - 1) as below:
                i = j + 1 + below.index
                factor[b, i, j], factor[b, j, i] = reduced(i) * inverse, root.like(0)
            fails = failure.eq(0) & ~(pivot > 0)
            columns.carried = [fails.select((j + 1).to("i32").spread(), failure)]
        failures[b, b.like(0)] = columns.carried[0]
    return step.finished()


@cache
def forward_substitution(kind: str, shared: bool, unit: bool) -> Source:
    """Words: [B, N, N] lower triangles, [B, N, K] right-hand sides and solutions, B, N, K."""
    step = Step()
    matrix = Strided(step, kind, 3, shared)
    given, solution = Strided(step, kind, 3), Strided(step, kind, 3)
    batch, order, width = step.words(3)
    with step.loop(batch) as batches, step.loop(order) as rows:
        b, i = batches.index, rows.index
        inverse = step.constant(1, kind) if unit else 1 / matrix[b, i, i]
        with step.loop(width) as columns:
            with step.loop(i, [given[b, i, columns.index]]) as k:
                known = solution[b, k.index, columns.index]
                k.carried = [(-matrix[b, i, k.index]).multiply_add(known, k.carried[0])]
            solution[b, i, columns.index] = k.carried[0] * inverse
    return step.finished()


@cache
def lu(kind: str) -> Source:
    """Words: [B, N, N] matrices and factors, [B, N] pivots, [B, 1] failures, B, N. As in LAPACK."""
    step = Step()
    matrix, factors = Strided(step, kind, 3), Strided(step, kind, 3)
    pivots, failures = Strided(step, "i32", 2), Strided(step, "i32", 2)
    batch, order = step.words(2)
    with step.loop(batch) as batches:
        b = batches.index
        with step.loop(order) as i, step.loop(order) as k:
            factors[b, i.index, k.index] = matrix[b, i.index, k.index]
        with step.loop(order, [step.constant(0, "i32")]) as columns:
            j, (failure,) = columns.index, columns.carried
            own = j.to("i32").spread()
            with step.loop(order - j, [step.constant(-math.inf, kind), own]) as search:
                i_th = j + search.index
                size, (largest, row) = abs(factors[b, i_th, j]), search.carried
                better = size > largest
                search.carried = [
                    better.select(size, largest),
                    better.select(i_th.to("i32").spread(), row),
                ]
            pivots[b, j] = search.carried[1] + 1
            _swap_rows(step, factors, b, j, search.carried[1], order, order)
            pivot = factors[b, j, j]
            inverse = pivot.eq(0).select(1.0, 1 / pivot)
            with step.loop(order - j - 1) as below:
                i_th = j + 1 + below.index
                factors[b, i_th, j] = share = factors[b, i_th, j] * inverse
                with step.loop(order - j - 1) as right:
                    k_th = j + 1 + right.index
                    old = factors[b, i_th, k_th]
                    factors[b, i_th, k_th] = (-share).multiply_add(factors[b, j, k_th], old)
            columns.carried = [(failure.eq(0) & pivot.eq(0)).select(own + 1, failure)]
        failures[b, b.like(0)] = columns.carried[0]
    return step.finished()


def _swap_rows(
    step: Step,
    matrix: Strided,
    b: Register,
    row: Register,
    others: Register,
    height: Register,
    width: Register,
) -> None:
    """Swap `row` with a later one, which differs by lane. So each is tried in turn."""
    with step.loop(height - row - 1) as below:
        other = row + 1 + below.index
        chosen = others.eq(other.to("i32").spread())
        with step.only_if(chosen.any()), step.loop(width) as k:
            upper, lower = matrix[b, row, k.index], matrix[b, other, k.index]
            matrix[b, row, k.index] = chosen.select(lower, upper)
            matrix[b, other, k.index] = chosen.select(upper, lower)


@cache
def pivoted(kind: str) -> Source:
    """Words: [B, N] pivots of `lu`, [B, N, K] matrices and those with rows swapped, B, N, K."""
    step = Step()
    pivots, matrix, result = Strided(step, "i32", 2), Strided(step, kind, 3), Strided(step, kind, 3)
    batch, order, width = step.words(3)
    with step.loop(batch) as batches:
        b = batches.index
        with step.loop(order) as i, step.loop(width) as k:
            result[b, i.index, k.index] = matrix[b, i.index, k.index]
        with step.loop(order) as j:
            _swap_rows(step, result, b, j.index, pivots[b, j.index] - 1, order, width)
    return step.finished()
