"""Matrix exponentials and eigensystems in lanes, against torch's."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_coupled.native.session import Engine, running_on
from tests.model.targets.reference import target_of
from tests.native.native import is_one_kernel, natively
from tests.trace.programs import numbers

TIMES = torch.linspace(-2, 2, 30, dtype=torch.float64)


def test_each_lane_squares_as_often_as_its_own_matrix_needs():
    sizes = torch.logspace(-8, 3, 20, dtype=torch.float64)[:, None, None]
    rates = numbers((20, 4, 4)).abs() * sizes
    rows = rates - rates.sum(2).diag_embed()
    found = natively(lambda x: [x.matrix_exp()], rows)[0]
    torch.testing.assert_close(found, rows.matrix_exp(), rtol=1e-10, atol=1e-13)


MATRICES = {
    "general": lambda n: numbers((n, 30, 30)),
    "kernel": lambda n: (-numbers((n, 1, 1)).exp() * (TIMES[:, None] - TIMES) ** 2).exp(),
    "diagonal, with ties": lambda n: numbers((n, 7)).round().diag_embed(),
    "huge and tiny": lambda n: (
        numbers((n, 3, 3)) * 10.0 ** (100 * numbers((n, 1, 1))).clamp(-200, 200)
    ),
    "one by one": lambda n: numbers((n, 1, 1)),
    "zero": lambda n: 0 * numbers((n, 2, 2)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_an_eigensystem_is_sorted_orthogonal_and_gives_its_matrix_back(name):
    rows = MATRICES[name](19)
    assert is_one_kernel(torch.linalg.eigh, rows[0])
    values, vectors = natively(torch.linalg.eigh, rows)
    size = rows.abs().amax((1, 2)).clamp(min=1e-300)[:, None]
    assert ((values - torch.linalg.eigvalsh(rows)) / size).abs().max() < 1e-13
    assert (vectors.mT @ vectors - torch.eye(rows.shape[1])).abs().max() < 1e-13
    error = (vectors * values[:, None] @ vectors.mT - rows).tril() / size[..., None]
    assert error.abs().max() < 1e-13


@pytest.mark.parametrize("minds_signs", [False, True])
def test_torch_keeps_the_eigenvectors_of_a_model_that_minds_their_signs(minds_signs):
    def model():
        z = pyro.sample("z", dist.Normal(torch.zeros(4), 1.0).to_event(1))
        vectors = torch.linalg.eigh(z[:, None] * z + torch.arange(4.0).diag())[1]
        turned = z @ vectors
        pyro.factor("y", -(turned - int(minds_signs)).square() @ torch.arange(4.0))

    target = target_of(model)
    with running_on(engine := Engine()):
        target.state(target.probes, grad=True)
        assert target.is_one_kernel(grad=True) != minds_signs
    assert engine.failure is None
