import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from pyro_coupled.model.scales import Dense, Diagonal, LowRank, restore_scale

QUICK = settings(derandomize=True, database=None, deadline=None, max_examples=40)


@st.composite
def scales(draw):
    """A scale, and the matrix that it stands for. Its rows differ in size by orders."""
    dim, generator = draw(st.integers(2, 6)), torch.Generator()
    generator.manual_seed(draw(st.integers(0, 2**31)))
    noise = torch.randn(dim + 2, dim, generator=generator, dtype=torch.float64)
    sizes, eye = (2 * noise[0]).exp(), torch.eye(dim, dtype=torch.float64)
    kind = draw(st.sampled_from([Diagonal, Dense, LowRank]))
    if kind is Diagonal:
        return Diagonal(sizes), sizes.diag()
    if kind is Dense:
        matrix = sizes[:, None] * (noise[2:] + 6 * eye)
        return Dense.of(matrix), matrix
    basis, stretch = torch.linalg.qr(noise[2:]).Q[:, :2], noise[1, :2].exp()
    matrix = sizes[:, None] * (eye + basis @ (stretch - 1).diag() @ basis.T)
    return LowRank(sizes, basis, stretch), matrix


def assert_acts_as(scale, matrix):
    eye = torch.eye(len(matrix), dtype=matrix.dtype)
    assert_close(scale.color(eye), matrix.T)
    assert_close(scale.pull(eye), matrix)
    assert_close(scale.whiten(matrix.T), eye)
    assert_close(scale.log_det(), matrix.det().abs().log())


@QUICK
@given(scales(), st.floats(0.01, 100))
def test_a_scale_acts_as_its_matrix(case, factor):
    scale, matrix = case
    assert_acts_as(scale, matrix)
    assert_acts_as(scale * factor, matrix * factor)
    assert_acts_as(restore_scale(scale.stored()), matrix)


@QUICK
@given(scales())
def test_a_block_has_the_conditional_precision(case):
    scale, matrix = case
    columns = torch.tensor([0, len(matrix) - 1])
    root = matrix.inverse()[:, columns]
    found = scale.given_rest(columns).whiten(torch.eye(2, dtype=torch.float64))
    exact = root.T @ root
    assert_close(found @ found.T, exact.diag().diag() if isinstance(scale, LowRank) else exact)


@QUICK
@given(scales())
def test_changing_dtype(case):
    scale, matrix = case
    eye = torch.eye(len(matrix), dtype=torch.float32)
    assert_close(scale.to(eye).color(eye), matrix.T.float(), rtol=1e-3, atol=1e-4)


def test_rows_that_differ_by_twelve_orders_invert_in_single_precision():
    matrix = torch.tensor([[1e-6, 0.0], [9e5, 4e5]], dtype=torch.float32)
    scale, noise = Dense.of(matrix), torch.tensor([[0.3, -1.2]], dtype=torch.float32)
    assert_close(scale.whiten(scale.color(noise)), noise)
