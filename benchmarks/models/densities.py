"""Log densities from [..., d] to [...], up to a constant."""

import torch
from torch import Tensor


def standard_normal(z: Tensor) -> Tensor:
    return -0.5 * (z * z).sum(-1)


def exponential(z: Tensor) -> Tensor:
    return torch.where(z[..., 0] >= 0, -z[..., 0], -torch.inf)


def random_walk_scale(dim: int) -> float:
    """The best step on a standard normal, as the dimension grows."""
    return 2.38 / dim**0.5


def langevin_scale(dim: int) -> float:
    """The same for a Langevin proposal."""
    return 1.65 / dim ** (1 / 6)
