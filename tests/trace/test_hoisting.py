"""Work on picked rows is moved to their table, and gives the same values and slopes."""

import math

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_coupled.trace.passes.hoisting import hoisted
from pyro_coupled.trace.recording.recorder import record
from pyro_coupled.trace.tape import op_name
from tests.trace.programs import numbers

STEPS = (
    lambda rows, _: rows.sin(),
    lambda rows, _: rows * numbers((3,)),
    lambda rows, _: rows + numbers(rows.shape),
    lambda rows, _: rows / (1 + rows.abs().sum(-1, keepdim=True)),
    lambda rows, _: rows - rows.logsumexp(rows.dim() - 1)[..., None],
    lambda rows, _: rows + rows.sum(0),
    lambda rows, _: torch.where((rows > 0).all(-1, keepdim=True), rows, 0.5),
    lambda rows, others: rows * others,
    lambda rows, others: rows + others.flip(0),
)


def tape_of(steps, shape):
    def function(table, labels):
        index = labels.long()
        rows, others = table[index], table.cos()[index]
        for step in steps:
            rows = step(rows, others)
        return [rows]

    inputs = numbers((2, 3)), (numbers(shape, 1) > 0).double()
    return record(function, inputs), inputs


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(STEPS), max_size=5), st.sampled_from([(9,), (3, 3), (8, 1)]))
def test_values_and_slopes_stay(steps, shape):
    tape, (table, labels) = tape_of(steps, shape)
    found = []
    for each in (tape, hoisted(tape)):
        point = table.flip(1).requires_grad_()
        rows = each.function()(point, 1 - labels)[0]
        found.append([rows, *torch.autograd.grad(rows.square().sum(), point)])
    torch.testing.assert_close(*found)


def test_the_work_follows_the_table_and_not_the_rows():
    nodes = hoisted(tape_of([STEPS[3], STEPS[0]], (1000,))[0]).nodes
    assert [math.prod(node.shape) for node in nodes if op_name(node.op) == "sin"] == [6]
