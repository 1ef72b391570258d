"""Random straight-line tensor programs, and their plain and batched results."""

import torch
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from pyro_coupled.trace.batching.batch import batch
from pyro_coupled.trace.recording.recorder import record

SHAPES = st.lists(st.integers(1, 3), max_size=3).map(tuple)
CHAINS = 3  # also a size of the programs' own dimensions, so that a mix-up raises no error


def examples(count):
    return settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def numbers(shape, seed=0):
    """Irregular values in [-2, 2], made without the random draws that stop a recording."""
    places = torch.arange(torch.Size(shape).numel(), dtype=torch.float64) + 1 + 100 * seed
    return 2 * (places * places).sin().reshape(shape)


def steps(names, most):
    """Each step is an operation's name, and three numbers that choose its arguments."""
    choice = st.integers(0, 23)
    return st.lists(
        st.tuples(st.sampled_from(names), choice, choice, choice), min_size=1, max_size=most
    )


def assert_batches(function, rows):
    """The tape recorded at the first row, batched, gives what `function` does at every row."""
    plain = [function(row.clone().requires_grad_(rows.requires_grad)) for row in rows.detach()]
    tape = record(function, [rows[0]])
    columns = rows.detach().movedim(0, -1).contiguous()
    given = columns.clone()
    *outputs, _ = batch(tape).function()(given)
    assert torch.equal(given, columns)
    for found, known in zip(outputs, zip(*plain, strict=True), strict=True):
        torch.testing.assert_close(found, torch.stack(known, -1).detach(), equal_nan=True)
