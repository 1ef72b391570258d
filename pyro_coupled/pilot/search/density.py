"""A target as the search sees it: in double precision, with a slope of some kind, at a price."""

import math

import torch
from torch import Tensor

from ...base.errors import ModelError
from ...model.evaluation.counting import at_remote_points
from ...model.targets.target import Target
from ...trace.batching.cost import Cost
from ..meter import Meter

_DIFFERENCE_STEP = 0.02  # of a coordinate's size
_SECONDS_PER_POINT, _SECONDS_PER_NUMBER = 1.5e-7, 4e-9  # to make and rank it, beside its density
_MOST_HALVINGS = 4


class Density:
    def __init__(self, target: Target, meter: Meter) -> None:
        self.target, self.meter, self.width = target, meter, target.num_continuous

    def _with_overhead(self, cost: Cost) -> Cost:
        return cost + Cost(0.0, _SECONDS_PER_POINT + _SECONDS_PER_NUMBER * self.target.dim)

    @property
    def height_cost(self) -> Cost:
        return self._with_overhead(self.target.cost())

    @property
    def slope_cost(self) -> Cost:
        if self.target.has_gradient:
            return self._with_overhead(self.target.cost(grad=True))
        return Cost(self.height_cost.per_call, self.height_cost.per_chain * (2 * self.width + 1))

    def _rows(self, points: Tensor) -> Tensor:
        return points.reshape(-1, self.target.dim).to(self.target.probes)

    def heights(self, points: Tensor) -> Tensor:
        """The log density at [..., d] points."""
        rows = self._rows(points)
        self.meter.charge(self.height_cost.seconds(len(rows)))
        return self.target.log_p(rows).double().reshape(points.shape[:-1])

    def remote_heights(self, points: Tensor, halvings: int = _MOST_HALVINGS) -> Tensor:
        """At [n, d] points that no chain need ever visit, and at which user's code may raise."""
        try:
            with at_remote_points():
                return self.heights(points)
        except ModelError:
            raise
        except Exception:
            if halvings == 0 or len(points) == 1:
                return torch.full_like(points[:, 0], -math.inf)
            return torch.cat([self.remote_heights(half, halvings - 1) for half in points.chunk(2)])

    def shifted(self, points: Tensor, offsets: Tensor) -> Tensor:
        """`points`, with `offsets` added to their continuous coordinates."""
        if self.width < self.target.dim:
            offsets = torch.nn.functional.pad(offsets, (0, self.target.dim - self.width))
        return points + offsets

    def slopes(self, points: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """Heights and gradients at [..., d] points. `sizes` scale any finite differences."""
        if self.target.has_gradient:
            rows = self._rows(points)
            self.meter.charge(self.slope_cost.seconds(len(rows)))
            state, lead = self.target.state(rows, grad=True), points.shape[:-1]
            assert state.grad is not None
            return state.log_p.double().reshape(lead), state.grad.double().reshape(*lead, -1)
        steps = _DIFFERENCE_STEP * sizes
        axes = torch.diag_embed(steps)
        offsets = torch.cat([torch.zeros_like(axes[..., :1, :]), axes, -axes], -2)
        heights = self.heights(self.shifted(points[..., None, :], offsets))
        here, above, below = heights.split([1, self.width, self.width], -1)
        return here[..., 0], ((above - below) / (2 * steps)).nan_to_num(0.0, 0.0, 0.0)
