"""A rescaled target is the same posterior, whatever the map's parameters."""

from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_coupled.base.randomness import seeded
from pyro_coupled.model.scales import Dense, Diagonal
from pyro_coupled.model.targets.rescaled import rescaled
from pyro_coupled.model.targets.rescaling import Compression, Rescaling
from pyro_coupled.moves.hamiltonian import Hamiltonian
from pyro_coupled.moves.move import Block
from pyro_coupled.native.session import Engine, running_on
from tests.model.targets.reference import target_of
from tests.native.native import compiling_nothing
from tests.pilot.answers import Z_LIMIT

DIM = 5


def numbers(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def random_map(count, is_dense, is_compressed, size=0.3, dim=DIM):
    order = torch.randperm(dim)
    columns, rest = order[:count], order[count:]
    slopes = size * numbers(2, dim, 2, count)
    slopes[:, columns] = 0
    skew, levels = 0.7 * (3 * size * numbers(dim, 1)).tanh(), size * numbers(2 * dim, 1)
    skew[columns] *= count == 1
    sizes = (size * numbers(dim)).exp() * numbers(dim).sign()
    matrix = sizes.diag()
    matrix[rest[:, None], rest] += 0.5 * size * numbers(len(rest), len(rest))
    return Rescaling(
        size * numbers(dim),
        Dense.of(matrix) if is_dense else Diagonal(sizes),
        columns,
        size * numbers(dim, 1),
        levels,
        slopes.reshape(2 * dim, -1),
        skew,
        random_map(count - 1, False, False, size, count) if count > 1 else None,
        Compression(torch.tensor([0, 3])) if is_compressed else None,
    )


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.integers(1, 4), st.booleans(), st.booleans())
def test_inverse_volume_and_gradient_agree_with_autograd(seed, count, is_dense, is_compressed):
    with seeded(seed):
        rescaling, points = random_map(count, is_dense, is_compressed), numbers(3, DIM)
    image = rescaling.image(points.requires_grad_())
    torch.testing.assert_close(rescaling.preimage(image.position), points)
    volumes = rescaling.log_volume(image)
    jacobians = torch.vmap(torch.func.jacrev(lambda u: rescaling.image(u[None]).position[0]))(
        points
    )
    constants = torch.linalg.slogdet(jacobians)[1] - volumes
    torch.testing.assert_close(constants, constants[:1].expand(3))
    (exact,) = torch.autograd.grad(image.position.sin().sum() + volumes.sum(), points)
    torch.testing.assert_close(rescaling.pull(image, image.position.cos()), exact)


def rates():
    pyro.sample("x", dist.Gamma(torch.arange(2.0, 2 + DIM), 1.0).to_event(1))


def largest_z_after_hmc(rescaling):
    """Chains start in the posterior, so they stay there if the move is right."""
    plain, shapes = target_of(rates), torch.arange(2.0, 2 + DIM, dtype=torch.float64)
    target, starts = rescaled(plain, rescaling), dist.Gamma(shapes, 1.0).sample((4000,)).log()
    scale, step = Diagonal(torch.ones_like(shapes)), shapes.new_tensor(0.15)
    move = Hamiltonian(target, Block.continuous(target), scale, step, 6, rough=True)
    with running_on(engine := Engine()):
        state = move.start(rescaling.preimage(starts))
        for _ in range(15):
            state = move.step(state)[0]
    assert engine.failure is None
    return float(((state.sites.mean(0) - shapes) / (shapes / 4000).sqrt()).abs().max())


@pytest.mark.parametrize("is_dense, is_compressed", [(True, False), (False, True)])
def test_compiled_moves_keep_the_posterior(is_dense, is_compressed):
    assert largest_z_after_hmc(random_map(2, is_dense, is_compressed, 0.15)) < Z_LIMIT


def test_a_map_without_its_volume_would_be_caught(monkeypatch):
    monkeypatch.setattr(Rescaling, "log_volume", lambda _, image: 0 * image.position[:, 0])
    assert largest_z_after_hmc(random_map(2, False, True, 0.15)) > Z_LIMIT


def test_fitting_the_map_again_compiles_nothing():
    plain, first = target_of(rates), random_map(2, False, False)
    scale, step = Diagonal(torch.ones(DIM).double()), torch.tensor(0.1).double()

    def step_with(rescaling):
        target = rescaled(plain, rescaling)
        move = Hamiltonian(target, Block.continuous(target), scale, step, 3)
        state = move.step(move.start(numbers(20, DIM)))[0]
        with running_on(None):
            torch.testing.assert_close(state.log_p, target.log_p(state.position))

    with running_on(Engine()):
        step_with(first)
        with compiling_nothing():
            step_with(replace(first, levels=first.levels + 0.5))
