"""Keeping a `Scan` whole in a recording, and giving autograd its adjoint as another.

The forward loop stores what it carries into each round. The adjoint runs backwards, and works each
round out again from that, so memory grows with the state and not with the body.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...base.torch_internals import unobserved
from ..tape import Scan, Tape

Note = Callable[[Scan, Sequence[Tensor], Sequence[Tensor]], None]  # with operands and results
Record = Callable[[Callable[..., Sequence[Tensor]], Sequence[Tensor]], Tape]


def _first_round(scan: Scan, operands: Sequence[Tensor]) -> list[Tensor]:
    carried, tables, others = scan.split([operand.detach() for operand in operands])
    return [*carried, *(table[0] for table in tables), *others]


def _noted(note: Note, scan: Scan, operands: Sequence[Tensor]) -> list[Tensor]:
    """One round stands in for all. A tape reads no value, so any plausible one will do."""
    with unobserved():
        found = scan.round(*_first_round(scan, operands))
        shapes = (shape for shape, _ in scan.results())
        results = [
            x.expand(shape).contiguous().clone() for x, shape in zip(found, shapes, strict=True)
        ]
    note(scan, operands, results)
    return results


def _adjoint(
    record: Record, scan: Scan, operands: Sequence[Tensor], given: list[int], wanted: list[int]
) -> Scan:
    """From the slopes of the `given` results, those of the `wanted` operands.

    It carries the slopes of the carried values, and running totals for what every round reads.
    """
    firsts, tables, others = scan.split(range(len(operands)))
    carried, totals = [p for p in wanted if p in firsts], [p for p in wanted if p in others]

    def backward(*inputs: Tensor) -> list[Tensor]:
        sums, values = inputs[: len(totals)], inputs[len(totals) + len(given) :]
        slopes, outputs = inputs[len(totals) :], scan.round(*values)
        pairs = [(outputs[p], slope) for p, slope in zip(given, slopes, strict=False)]
        ends, seeds = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        found = torch.autograd.grad(ends, [values[p] for p in wanted], seeds, allow_unused=True)
        own = {
            p: torch.zeros_like(values[p]) if slope is None else slope
            for p, slope in zip(wanted, found, strict=True)
        }
        grown = [total + own[p] for total, p in zip(sums, totals, strict=True)]
        return [*grown, *(own[p] for p in wanted if p not in totals)]

    with unobserved(), torch.enable_grad():
        values = _first_round(scan, operands)
        outputs = scan.round(*values)
        slopes = [*(values[p] for p in totals), *(outputs[p] for p in given)]
        values = [x.clone().requires_grad_(p in wanted) for p, x in enumerate(values)]
        body = record(backward, [*map(torch.ones_like, slopes), *values])
    count = len(totals) + len(carried)
    sliced = len(slopes) - count + len(firsts) + len(tables)
    return Scan(body.pruned(body.outputs[:-1]), scan.rounds, count, sliced, True, len(slopes))


class _Whole(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, note: Note, record: Record, scan: Scan, *operands: Tensor) -> Any:
        body, count = scan.body, len(scan.body.outputs)
        outputs = [*body.outputs, *body.inputs[: scan.carried]]
        results = _noted(note, replace(scan, body=replace(body, outputs=outputs)), operands)
        ctx.parts, ctx.entries = (note, record, scan, operands), results[count:]
        ctx.mark_non_differentiable(*(x for x in results[:count] if not x.is_floating_point()))
        ctx.set_materialize_grads(False)
        return tuple(results[:count])

    @staticmethod
    def backward(ctx: Any, *slopes: Any) -> Any:
        (note, record, scan, operands), needs = ctx.parts, ctx.needs_input_grad[3:]
        firsts, tables, others = scan.split(range(len(operands)))
        carried = [p for p in firsts if operands[p].is_floating_point()]
        rows, totals = ([p for p in places if needs[p]] for places in (tables, others))
        given = carried + [p for p, x in enumerate(slopes) if p not in firsts and x is not None]
        adjoint = _adjoint(record, scan, operands, given, carried + rows + totals)
        zeros = [torch.zeros_like(operands[p]) for p in totals]
        seeds = [torch.zeros_like(operands[p]) if slopes[p] is None else slopes[p] for p in given]
        found = _noted(note, adjoint, [*zeros, *seeds, *ctx.entries, *operands[scan.carried :]])
        own = dict(zip(totals + carried + rows, found, strict=True))
        return None, None, None, *(own[p] if need else None for p, need in enumerate(needs))


def kept_whole(note: Note, record: Record, scan: Scan, *operands: Tensor) -> Sequence[Tensor]:
    return _Whole.apply(note, record, scan, *operands)
