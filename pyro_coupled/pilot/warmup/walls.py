"""Whether steps or walls are in the chains' way. The answer only chooses among valid moves.

Along a segment, the change in the log density is the integral of its gradient. A step in the
density or a partial gradient breaks that equality, and a wall shows as a density of zero.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.scales import Scale
from ...model.targets.target import Target
from ..meter import Meter

_SEGMENTS = 32
_NODES = (5, 9)  # of Gauss-Legendre rules, whose difference bounds the error of the finer
_PIECES = 2
_ERROR_MARGIN, _ROUNDING_POWER = 4.0, 0.55
_OFTEN = 0.2
_ABRUPT = 30.0  # times any slope before it; a stiff penalty is as good as a wall


def _broken(target: Target, starts: Tensor, steps: Tensor, meter: Meter) -> Tensor:
    """Which segments cross a step or a wall."""
    rules = [np.polynomial.legendre.leggauss(count) for count in _NODES]
    pieces = np.arange(_PIECES)[:, None]
    shares = [((pieces + (nodes + 1) / 2) / _PIECES).ravel() for nodes, _ in rules]
    places = starts.new_tensor(np.concatenate([*shares, [0.0, 1.0]]))[:, None, None]
    points = starts + places * pad(steps, (0, target.dim - target.num_continuous))
    meter.charge(target.cost(grad=True).seconds(len(places) * len(starts)))
    state = target.state(points.flatten(0, 1), grad=True)
    assert state.grad is not None
    heights = state.log_p.view(len(places), -1)
    slopes = (state.grad.reshape(len(places), *steps.shape) * steps).sum(2)
    coarse, fine = (
        part.new_tensor(np.tile(weights, _PIECES) / (2 * _PIECES)) @ part
        for part, (_, weights) in zip(slopes.split([*map(len, shares), 2]), rules, strict=False)
    )
    rounding = torch.finfo(starts.dtype).eps ** _ROUNDING_POWER * (1 + heights[-2:].abs().sum(0))
    allowed = _ERROR_MARGIN * (fine - coarse).abs() + rounding
    sizes = slopes[len(shares[0]) : -2].abs()
    is_stiff = (sizes[1:] > _ABRUPT * (1 + sizes.cummax(0).values[:-1])).any(0)
    has_step = (heights[-1] - heights[-2] - fine).abs() > allowed
    return ~heights.isfinite().all(0) | has_step | is_stiff


def has_steps_nearby(target: Target, positions: Tensor, scale: Scale, meter: Meter) -> bool:
    """Whether chains at `positions` would often run into a step or a wall."""
    starts = positions[:_SEGMENTS]
    steps = scale.color(torch.randn_like(starts[:, : target.num_continuous]))
    return bool(_broken(target, starts, steps, meter).double().mean() > _OFTEN)
