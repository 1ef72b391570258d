"""Random tensor programs: the engine, the tape and the plain function agree."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from pyro_coupled.native import lowering
from pyro_coupled.native.code import routines
from pyro_coupled.native.program import Program
from tests.native.native import assert_agrees, is_one_kernel, natively, tape_of, with_gradient
from tests.trace.operations import OPERATIONS, axis, own_places, places, run, square
from tests.trace.programs import examples, numbers, steps

SHAPES = st.lists(st.sampled_from([1, 2, 3, 9]), max_size=3).map(tuple)
CHAINS = st.sampled_from([1, 3, 17])  # short of a vector, and one over


def positive_definite(x):
    return x @ x.mT + torch.eye(x.shape[-2], dtype=x.dtype)


def distinct(x):
    """Symmetric, with eigenvalues that lie apart."""
    return (x @ x.mT).tanh() / 9 + torch.arange(x.shape[-2]).to(x).diag()


def scattered(x, i, j):
    index = own_places(x, 3) % x.shape[axis(x, i)]
    return x.scatter_add(axis(x, i), index if j % 2 else numbers(x.shape).gt(5).long(), x.sin())


def recursion(x):
    states = [x[0]]
    for row in x[1:]:
        states.append(0.5 * states[-1].tanh() + row)
    return torch.stack(states)


MORE = {
    "special": (
        0,
        lambda x, y, i, j: [torch.lgamma, torch.digamma, torch.erf, torch.log1p][i % 4](
            x * x + 0.3
        ),
    ),
    "squash": (
        0,
        lambda x, y, i, j: [functional.softplus, functional.logsigmoid, torch.sigmoid][i % 3](x),
    ),
    "no rule": (0, lambda x, y, i, j: torch.special.i0e(x) + y.sum()),
    "sort": (1, lambda x, y, i, j: (x + numbers(x.shape, 3)).sort(axis(x, i)).values),
    "spread": (1, lambda x, y, i, j: x.var(axis(x, i), correction=0, keepdim=j % 2 == 0)),
    "diagonal": (2, lambda x, y, i, j: x.diagonal(j % 2 - i % 2, -2, -1).sum(-1)),
    "triangle": (2, lambda x, y, i, j: [x.tril, x.triu][i % 2](j % 3 - 1)),
    "embed": (1, lambda x, y, i, j: x.diag_embed(i % 2)),
    "roll": (1, lambda x, y, i, j: x.roll(j, axis(x, i))),
    "repeat": (1, lambda x, y, i, j: x.repeat(*[1 + i % 2] * x.dim())),
    "crop": (1, lambda x, y, i, j: functional.pad(x, (-(i % 2), 1 + j % 2))),
    "empty": (1, lambda x, y, i, j: torch.cat([x[:0].exp(), x]) + x[:0].sum() + x[1:1].prod()),
    "choose": (
        1,
        lambda x, y, i, j: x.index_select(axis(x, i), places(x, axis(x, i), j).abs() // 2),
    ),
    "fixed mask": (1, lambda x, y, i, j: x[numbers(x.shape[:1]) > -1.9].sum(0)),
    "many own places": (1, lambda x, y, i, j: x.flatten().repeat(7)[own_places(x, 7)]),
    "scatter": (1, lambda x, y, i, j: scattered(x, i, j)),
    "cholesky": (
        2,
        lambda x, y, i, j: torch.linalg.cholesky(positive_definite(x), upper=i % 2 == 1),
    ),
    "cholesky solve": (
        2,
        lambda x, y, i, j: torch.cholesky_solve(x, torch.linalg.cholesky(positive_definite(x))),
    ),
    "inverse": (2, lambda x, y, i, j: square(x, i).flip(-1).inverse()),
    "exponential": (2, lambda x, y, i, j: torch.matrix_exp(square(x, i).tanh() / 3 * (1 + j % 3))),
    "eigenvalues": (2, lambda x, y, i, j: torch.linalg.eigvalsh(distinct(x), "LU"[i % 2])),
    "windows": (
        1,
        lambda x, y, i, j: x.unfold(axis(x, i), (x.shape[axis(x, i)] + 1) // 2, 1 + j % 2).sum(-1),
    ),
    "bins": (
        1,
        lambda x, y, i, j: x * torch.bucketize(x, numbers((5,)).sort().values, right=i % 2 == 0),
    ),
    "smooth": (0, lambda x, y, i, j: [functional.gelu, functional.elu][i % 2](x)),
    "logit": (0, lambda x, y, i, j: (0.5 + x.sin() / 2.1).logit([None, 0.1][i % 2])),
    "recursion": (1, lambda x, y, i, j: recursion(x)),
}
EVERY = OPERATIONS | MORE


def rows_of(chains, shape):
    return numbers((chains, *shape), 1)


@examples(250)
@given(steps([*EVERY], 6), SHAPES, CHAINS)
def test_values(program, shape, chains):
    assert_agrees(lambda x: run(program, x, EVERY), rows_of(chains, shape))


@examples(150)
@given(steps([*EVERY], 5), SHAPES, CHAINS)
def test_gradients(program, shape, chains):
    function = with_gradient(lambda x: run(program, x, EVERY)[0])
    assert_agrees(function, rows_of(chains, shape).requires_grad_())


def test_a_wrong_rule_is_noticed(monkeypatch):
    monkeypatch.setitem(lowering.RULES, "flip", lambda graph, node, x, dims: x)
    with pytest.raises(AssertionError):
        assert_agrees(lambda x: [x.flip(0)], rows_of(3, (3,)))


def test_a_rule_that_looks_outside_its_operand_is_refused(monkeypatch):
    monkeypatch.setitem(lowering.RULES, "flip", lambda graph, node, x, dims: x._replace(offset=1))
    with pytest.raises(RuntimeError, match="wrong kind"):
        natively(lambda x: [x.flip(0)], rows_of(3, (3,)))


def crossed_effects(z):
    first, second = (numbers((5000,), seed).mul(40).long() % 10 for seed in (1, 2))
    logits = z[:10][first] + z[10:20][second] + z[20] * numbers((5000,))
    return -functional.binary_cross_entropy_with_logits(
        logits, numbers((5000,), 3).gt(0).to(z), reduction="none"
    ).sum()


def long_recursion(z):
    state = z[:2]
    for observed in numbers((300, 2)):
        state = (state[:, None] + z[2:6].view(2, 2)).logsumexp(0) + observed
    return state.sum()


def triangular_powers(z):
    times = torch.arange(70)
    return (
        ((z[0].sigmoid() ** times)[(times[:, None] - times).abs()].tril() @ z[1:71]).square().sum()
    )


def marginal_likelihood(z):
    covariance = positive_definite(z[:30].view(6, 5))
    factor = torch.linalg.cholesky(covariance)
    offsets = torch.linalg.solve_triangular(factor, numbers((6, 1)), upper=False)
    return offsets.square().sum() + covariance.logdet() + covariance.inverse().trace()


MODELS = [
    crossed_effects,
    long_recursion,
    triangular_powers,
    marginal_likelihood,
    lambda z: (numbers((301, 71)) @ z).cumsum(0).tanh().sum(),
]


@pytest.mark.parametrize("model", MODELS)
def test_what_models_are_made_of_is_one_kernel_in_both_precisions(model):
    function, rows = with_gradient(model), (0.3 * rows_of(2, (71,))).requires_grad_()
    assert is_one_kernel(function, rows[0])
    assert_agrees(function, rows)
    exact, rough = (natively(function, rows, fast)[1] for fast in (False, True))
    assert 0 < (rough - exact).norm() < 1e-3 * exact.norm()


def test_a_pass_over_the_data_keeps_nothing_as_long_as_the_data():
    tape = tape_of(with_gradient(crossed_effects), numbers((21,)).requires_grad_())
    (table,) = Program(tape).compiled().tables
    assert max(value.size for value in table.kernel.places) < 100


def test_a_recursion_compiles_as_few_steps_however_long():
    tape = tape_of(with_gradient(long_recursion), numbers((6,)).requires_grad_())
    (table,) = Program(tape).compiled().tables
    assert len(set(table.kernel.sources)) < 25


def test_an_operation_with_no_rule_leaves_the_rest_native():
    program = Program(tape_of(lambda x: [torch.special.i0e(x.exp()).log().sum()], numbers((4,))))
    assert not program.is_one_kernel and len(program.compiled().tables) == 2


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("depth", [3, routines.SLAB, routines.SLAB + 1, 2 * routines.SLAB + 5])
def test_a_product_counts_each_term_once(depth, columns):
    matrix = numbers((23, depth))  # no whole number of bands, so the last two overlap
    function = with_gradient(lambda z: (matrix @ z).sin())
    assert_agrees(function, rows_of(3, (depth, columns)).requires_grad_())


@pytest.mark.parametrize("width", [2, 3, 9])
def test_rows_of_group_effects_are_read_and_added_to(width):
    groups = numbers((200,)).mul(40).long().remainder(7).sort().values
    function = with_gradient(lambda z: (z[groups] * numbers((200, width))).sum(1).sin())
    assert_agrees(function, rows_of(3, (7, width)).requires_grad_())


def test_a_wide_product_goes_to_blas():
    matrix = numbers((1030, 1025)) / 32  # so that tanh is not flat
    function = with_gradient(lambda z: (matrix @ z).tanh())
    rows = rows_of(19, (1025,)).requires_grad_()
    assert not is_one_kernel(function, rows[0])
    assert_agrees(function, rows)


def test_failed_factorisations_are_reported_for_each_chain():
    rows = torch.tensor([[[2.0, 1], [1, 2]], [[1, 2], [2, 1]], [[-1, 0], [0, 1]], [[1, 1], [1, 1]]])
    assert_agrees(lambda x: [torch.linalg.cholesky_ex(x)[1], torch.linalg.lu_factor_ex(x)[2]], rows)


@pytest.mark.parametrize("size", [3, 40], ids=["few choices", "many"])
@pytest.mark.parametrize("bad", [40.0, -41.0, 1e18, torch.inf, torch.nan])
@pytest.mark.parametrize(
    "use",
    [
        lambda x, i: x[i],
        lambda x, i: numbers(x.shape)[i],
        lambda x, i: x.gather(0, i),
        lambda x, i: x.index_put((i,), x[:1], accumulate=True),
        lambda x, i: x.scatter(0, i, x),
    ],
)
def test_an_index_from_a_latent_is_checked(use, bad, size):
    def function(x):
        return [use(x, x[:1].long())]

    rows = torch.ones(20, size, dtype=torch.float64)
    assert_agrees(function, rows)
    rows[18, 0] = bad
    with pytest.raises(IndexError, match="out of bounds"):
        natively(function, rows)
    natively(function, rows, fast=True)  # only steers a trajectory, so it is merely kept safe


@pytest.mark.parametrize("divisor", [0, -1, 3])
def test_integer_division_never_traps(divisor):
    rows = torch.tensor([[-(2.0**63)], [-7.0], [7.0]], dtype=torch.float64)

    def function(x):
        return [x.long() % 3, x.long() // 2, x.long().div(3, rounding_mode="trunc")]

    assert_agrees(function, rows)
    if divisor:
        assert_agrees(lambda x: [x.long() % divisor], rows[1:])
    else:
        with pytest.raises(RuntimeError, match="ZeroDivision"):
            natively(lambda x: [5 // (x.long() - 7)], rows[1:])


def test_inputs_of_another_kind_are_refused():
    compiled = Program(tape_of(lambda x: [x.exp()], numbers((3,)))).compiled()
    for rows in (numbers((5, 2)), numbers((5, 3)).float(), numbers((5, 3)).to("meta")):
        with pytest.raises(ValueError, match="an input"):
            compiled([rows])


def test_any_layout_and_number_of_rows():
    compiled = Program(tape_of(lambda x: [x.cumsum(0)], numbers((3,)))).compiled()
    whole = numbers((3, 80)).T
    for rows in (whole, whole.contiguous(), whole[1::2], whole[:1].expand(33, 3), whole[:0]):
        torch.testing.assert_close(compiled([rows])[0], rows.cumsum(1))


NARROWER = """
import sys, llvmlite.binding as llvm, pytest
llvm.get_host_cpu_name = lambda: sys.argv[1]
llvm.get_host_cpu_features = lambda: type("Features", (), {"flatten": lambda _: sys.argv[2]})()
from pyro_coupled.native.code import processor
assert processor.LANES == int(sys.argv[3])
sys.exit(pytest.main(["-q", "-x", "tests/native", "-k", "made_of or accuracy or noise or layout"]))
"""


@pytest.mark.parametrize(
    "processor", [("haswell", "+avx,+avx2,+fma", "8"), ("x86-64", "+sse2", "4")], ids=lambda p: p[0]
)
def test_narrower_vectors(processor):
    from pyro_coupled.native.code.processor import FEATURES

    if not set(processor[1].split(",")) <= set(FEATURES.split(",")):
        pytest.skip("this processor cannot stand in for that one")
    done = subprocess.run(
        [sys.executable, "-c", NARROWER, *processor],
        cwd=Path(__file__).parents[2],
        env={key: value for key, value in os.environ.items() if "PYTEST" not in key},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


@pytest.mark.parametrize("columns", [1, 3, 24, 25])
def test_a_product_with_tall_data(columns):
    data = numbers((5000, columns))
    function = with_gradient(lambda z: (data @ z).sin().sum())
    assert_agrees(function, rows_of(3, (columns,)).requires_grad_())
