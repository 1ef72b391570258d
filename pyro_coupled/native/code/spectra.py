"""Steps that iterate on a matrix until every lane is done: its exponential, and its eigensystem.

Arrays are given as in `routines`. See Golub and Van Loan, Matrix Computations, 8.3 and 9.3.
"""

import math
from collections.abc import Callable
from functools import cache

from .elementary import exp, log
from .routines import Strided
from .writer import Register, Source, Step

_TAYLOR_DEGREES = {"double": 12, "float": 7}  # to the last place, for a norm below ...
_SMALL_NORM = 0.25
_MOST_SQUARINGS = 1030  # the largest double then becomes small
_EPSILONS = {"double": 2.0**-52, "float": 2.0**-23}
_MOST_SWEEPS = 40  # for one eigenvalue; Wilkinson's shift takes two or three

Entry = Callable[[Register, Register], Register]


def _total(
    step: Step, count: Register, kind: str, term: Callable[[Register], Register]
) -> Register:
    with step.loop(count, [step.constant(0, kind)]) as k:
        k.carried = [k.carried[0] + term(k.index)]
    return k.carried[0]


def _fill(step: Step, target: Strided, b: Register, order: Register, entry: Entry) -> None:
    with step.loop(order) as i, step.loop(order) as j:
        target[b, i.index, j.index] = entry(i.index, j.index)


def _identity(kind: str) -> Entry:
    return lambda i, j: i.eq(j).to(kind).spread()


@cache
def exponential(kind: str) -> Source:
    """Words: [B, N, N] matrices, results and two of scratch, B, N. By scaling and squaring."""
    step = Step()
    matrix, result, small, spare = (Strided(step, kind, 3) for _ in range(4))
    batch, order = step.words(2)
    with step.loop(batch) as batches:
        b = batches.index

        def times_result(left: Strided) -> None:
            def entry(i: Register, j: Register) -> Register:
                return _total(step, order, kind, lambda k: left[b, i, k] * result[b, k, j])

            _fill(step, spare, b, order, entry)

        with step.loop(order, [step.constant(_SMALL_NORM, kind)]) as rows:
            size = _total(step, order, kind, lambda k: abs(matrix[b, rows.index, k]))
            rows.carried = [(size > rows.carried[0]).select(size, rows.carried[0])]
        halvings = (log(rows.carried[0] / _SMALL_NORM) / math.log(2)).intrinsic("ceil")
        halvings = (halvings < _MOST_SQUARINGS).select(halvings, 0.0)  # or else it is NaN anyway
        factor = exp(halvings * -math.log(2))
        _fill(step, small, b, order, lambda i, j: matrix[b, i, j] * factor)
        _fill(step, result, b, order, _identity(kind))
        with step.loop(_TAYLOR_DEGREES[kind]) as terms:
            inverse = (1 / (_TAYLOR_DEGREES[kind] - terms.index).to(kind)).spread()
            times_result(small)
            _fill(
                step,
                result,
                b,
                order,
                lambda i, j: _identity(kind)(i, j) + spare[b, i, j] * inverse,
            )
        counts = halvings.to("i32")
        with step.loop(counts.largest().to("i64")) as squarings:
            is_due = squarings.index.to("i32").spread() < counts
            times_result(result)
            _fill(
                step, result, b, order, lambda i, j: is_due.select(spare[b, i, j], result[b, i, j])
            )
    return step.finished()


class _Eigensystem:
    """A tridiagonal matrix, with `values` on its diagonal and `links` beside it, and its basis."""

    def __init__(self, step: Step, kind: str) -> None:
        self.step, self.kind = step, kind
        self.matrix, self.values = Strided(step, kind, 3), Strided(step, kind, 2)
        self.rows, self.work = Strided(step, kind, 3), Strided(step, kind, 3)
        self.links, self.normal, self.image = (Strided(step, kind, 2) for _ in range(3))
        self.batch, self.order = step.words(2)

    def reflect(self, b: Register, last: Register) -> None:
        """Householder's reflection, which clears row `last` but for its link."""
        step, kind, work, v, w = self.step, self.kind, self.work, self.normal, self.image
        length = _total(step, last, kind, lambda k: work[b, last, k] * work[b, last, k])
        end = work[b, last, last - 1]
        self.links[b, last - 1] = link = length.intrinsic("sqrt").intrinsic("copysign", -end)
        half = length - end * link
        scale = (half > 0).select(1 / half.intrinsic("sqrt"), 0.0)
        with step.loop(last) as k:
            v[b, k.index] = work[b, last, k.index] * scale
        v[b, last - 1] = (end - link) * scale
        with step.loop(last) as i:
            w[b, i.index] = _total(step, last, kind, lambda k: work[b, i.index, k] * v[b, k])
        along = _total(step, last, kind, lambda k: v[b, k] * w[b, k]) / 2
        with step.loop(last) as i:
            w[b, i.index] = w[b, i.index] - along * v[b, i.index]
        _fill(
            step, work, b, last, lambda i, j: work[b, i, j] - v[b, i] * w[b, j] - w[b, i] * v[b, j]
        )
        with step.loop(self.order) as j:
            dot = _total(step, last, kind, lambda k: v[b, k] * self.rows[b, k, j.index])
            with step.loop(last) as k:
                self.rows[b, k.index, j.index] = (
                    self.rows[b, k.index, j.index] - dot * v[b, k.index]
                )

    def sweep(self, b: Register, last: Register) -> None:
        """One QR step on the rows up to `last`. Its shift is explicit, so a link may be zero."""
        step, d, e, rows = self.step, self.values, self.links, self.rows
        gap, link = (d[b, last - 1] - d[b, last]) / 2, e[b, last - 1]
        root = (gap * gap + link * link).intrinsic("sqrt").intrinsic("copysign", gap)
        shift = d[b, last] - root.eq(0).select(0.0, link * link / (gap + root))
        one, first = shift.like(1), last.like(0)
        with step.loop(last, [d[b, first] - shift, one, shift.like(0)]) as turns:
            i, (pivot, old_cos, old_sin) = turns.index, turns.carried
            link, below = e[b, i], d[b, i + 1] - shift
            size = (pivot * pivot + link * link).intrinsic("sqrt")
            cos, sin = (size > 0).select(pivot / size, one), (size > 0).select(link / size, 0.0)
            with step.only_if(i > 0):
                e[b, i - 1] = old_sin * size
            beside = cos * old_cos * link + sin * below
            d[b, i] = old_cos * cos * size + sin * beside + shift
            with step.loop(self.order) as k:
                upper, lower = rows[b, i, k.index], rows[b, i + 1, k.index]
                rows[b, i, k.index] = cos.multiply_add(upper, sin * lower)
                rows[b, i + 1, k.index] = cos.multiply_add(lower, -sin * upper)
            turns.carried = [cos * below - sin * old_cos * link, cos, sin]
        pivot, cos, sin = turns.carried
        e[b, last - 1], d[b, last] = sin * pivot, cos * pivot + shift

    def sort(self, b: Register) -> None:
        step, values, rows = self.step, self.values, self.rows
        with step.loop(self.order) as outer, step.loop(outer.index) as inner:
            i = outer.index - inner.index
            first, second = values[b, i - 1], values[b, i]
            swaps = second < first
            with step.only_if(swaps.any()):
                values[b, i - 1], values[b, i] = (
                    swaps.select(second, first),
                    swaps.select(first, second),
                )
                with step.loop(self.order) as k:
                    upper, lower = rows[b, i - 1, k.index], rows[b, i, k.index]
                    rows[b, i - 1, k.index] = swaps.select(lower, upper)
                    rows[b, i, k.index] = swaps.select(upper, lower)

    def solve(self, b: Register) -> None:
        step, kind, order, matrix = self.step, self.kind, self.order, self.matrix

        def lower(i: Register, j: Register) -> Register:
            return matrix[b, (i < j).select(j, i), (i < j).select(i, j)]

        size = _total(
            step, order, kind, lambda i: _total(step, order, kind, lambda j: abs(lower(i, j)))
        )
        size = size.eq(0).select(1.0, size / order.to(kind).spread())  # so that no square overflows
        _fill(step, self.work, b, order, lambda i, j: lower(i, j) / size)
        _fill(step, self.rows, b, order, _identity(kind))
        with step.loop(order - 1) as done:
            self.reflect(b, order - 1 - done.index)
        with step.loop(order) as i:
            self.values[b, i.index] = self.work[b, i.index, i.index]
        with step.loop(order - 1) as done, step.loop(_MOST_SWEEPS):
            last = order - 1 - done.index
            with step.only_if((abs(self.links[b, last - 1]) > _EPSILONS[kind] / 4).any()):
                self.sweep(b, last)
        with step.loop(order) as i:
            self.values[b, i.index] = self.values[b, i.index] * size
        self.sort(b)


@cache
def symmetric_eigensystem(kind: str) -> Source:
    """Words: [B, N, N] lower triangles, [B, N] ascending values, [B, N, N] vectors as rows,
    [B, N, N] and three [B, N] of scratch, B, N."""
    step = Step(fast=True)
    system = _Eigensystem(step, kind)
    with step.loop(system.batch) as batches:
        system.solve(batches.index)
    return step.finished()
