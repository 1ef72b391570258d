"""A function of one tensor, run by the engine."""

from contextlib import contextmanager
from unittest import mock

import llvmlite.binding as llvm
import torch

from pyro_coupled.native.program import Program
from pyro_coupled.trace.recording.recorder import record


def tape_of(function, example):
    tape = record(function, [example])
    return tape.pruned(tape.outputs[:-1])


def natively(function, rows, fast=False, example=None):
    tape = tape_of(function, rows[0] if example is None else example)
    if fast:
        tape, rows = tape.to(torch.float32, rows.device), rows.float()
    return Program(tape, fast=fast).compiled()([rows.detach()])


def plainly(function, rows):
    found = [function(row.clone().requires_grad_(rows.requires_grad)) for row in rows.detach()]
    return [torch.stack(output).detach() for output in zip(*found, strict=True)]


def assert_agrees(function, rows, **tolerances):
    """Engine, tape and plain function, at every row."""
    tape, known = tape_of(function, rows[0]), plainly(function, rows)
    given = rows.detach().clone()
    for found in (Program(tape).compiled()([given]), plainly(tape.function(), rows.detach())):
        for mine, theirs in zip(found, known, strict=True):
            torch.testing.assert_close(mine, theirs, equal_nan=True, **tolerances)
    torch.testing.assert_close(given, rows.detach(), rtol=0, atol=0, equal_nan=True)


def is_one_kernel(function, example):
    return Program(tape_of(function, example)).is_one_kernel


@contextmanager
def compiling_nothing():
    with mock.patch.object(llvm, "parse_assembly", wraps=llvm.parse_assembly) as parse:
        yield
    assert not parse.called


def with_gradient(function):
    def both(x):
        out = function(x)
        weights = torch.arange(1, out.numel() + 1).to(x).sin().reshape(out.shape)
        return [out, *torch.autograd.grad((out * weights).sum() + x.sum(), x)]

    return both
