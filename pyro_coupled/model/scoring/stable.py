"""The stable density by Nolan's integral (1997), with Pyro's nodes and interpolations.

Pyro picks the awkward observations out by boolean masks, which no batch can follow. Here all that
does not depend on an observation is worked out once, at the parameters' own shape.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

_NODES = 501
_NEAR_ONE = 0.05  # of the stability, within which the density is interpolated ...
_NEAR_ZERO, _NEAR_ZERO_MASS = 0.01, 0.1  # ... as it is about the integral's pole
_LOG_RANGE = 307.6526555685888, 308.25471555991675  # at which Pyro clamps the integrand


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """On [0, 1]: the nodes, and the logs of their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) / 2, np.log(weights / 2)


class _Side:
    """The integrand for positive values. For negative ones it is that of the opposite skew."""

    def __init__(self, alpha: Tensor, tilt: Tensor) -> None:
        alpha, tilt, limit = alpha[..., None], tilt[..., None], math.pi / 2 - 2**-51
        length = math.pi / 2 + tilt / alpha
        angle = (math.pi / 2 - length * (1 - alpha.new_tensor(_quadrature()[0]))).clamp(
            -limit, limit
        )
        turned = tilt + alpha * angle
        ratio = tilt.cos().log() + alpha * (angle.cos() / turned.sin()).log()
        self.log_factor = ratio / (alpha - 1) + ((turned - angle).cos() / angle.cos()).log()
        self.length = length[..., 0]


def _integral(alpha: Tensor, sides: tuple[_Side, _Side], z: Tensor) -> Tensor:
    is_negative, power, log_size = z < 0, alpha / (alpha - 1), z.abs().log()
    log_factor = torch.where(is_negative[..., None], sides[1].log_factor, sides[0].log_factor)
    lowest, highest = -_LOG_RANGE[0], _LOG_RANGE[1]
    log_w = (log_factor + (power * log_size)[..., None]).clamp(lowest, highest)
    terms = (log_w - log_w.exp() + (power.abs().log() - log_size)[..., None]).clamp(lowest, highest)
    length = torch.where(is_negative, sides[1].length, sides[0].length)
    return (terms + z.new_tensor(_quadrature()[1])).logsumexp(-1) + (length / math.pi).log()


def _blended(share: Tensor, upper: Tensor, lower: Tensor) -> Tensor:
    return torch.logaddexp(upper + share.log(), lower + (1 - share).log())


def _away_from_one(alpha: Tensor, beta: Tensor, value: Tensor) -> Tensor:
    offset = beta * (math.pi / 2 * alpha).tan()
    z, sides = value + offset, (_Side(alpha, offset.atan()), _Side(alpha, -offset.atan()))
    width = _NEAR_ZERO_MASS * math.pi / (1 + 1 / alpha).lgamma().exp()
    width = (_NEAR_ZERO * alpha / (1 - alpha).abs()).minimum(width)
    is_near = z.abs() < width
    above, below = (_integral(alpha, sides, edge) for edge in (width, -width))
    near = _blended(torch.where(is_near, z / (2 * width), 0.0) + 0.5, above, below)
    return torch.where(is_near, near, _integral(alpha, sides, torch.where(is_near, width, z)))


def _unexpanded(parameter: Tensor) -> Tensor:
    return parameter[tuple(slice(None if step else 1) for step in parameter.stride())].double()


def stable(fn: Any, value: Tensor) -> Tensor:
    if fn.coords != "S0":
        return type(fn).log_prob.replaces(fn, value)
    alpha, beta = _unexpanded(fn.stability), _unexpanded(fn.skew)
    value, is_near = (value - fn.loc) / fn.scale, (alpha - 1).abs() < _NEAR_ONE
    upper = _away_from_one(torch.where(is_near, 1 + _NEAR_ONE, alpha), beta, value)
    lower = _away_from_one(alpha.new_tensor(1 - _NEAR_ONE), beta, value)
    near = _blended(torch.where(is_near, (alpha - 1) / (2 * _NEAR_ONE), 0.0) + 0.5, upper, lower)
    return torch.where(is_near, near, upper) - fn.scale.log()
