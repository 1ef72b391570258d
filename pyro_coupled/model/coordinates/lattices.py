"""Charts of discrete sites, whose coordinates are whole numbers held as floats."""

import math
from typing import Any

import torch
from torch import Tensor

from ..scoring.terms import Term
from ..scoring.wrappers import pad_right
from .charts import Chart, Shape


class Integers(Chart):
    """Whole numbers. One out of bounds is flagged, and the model sees the nearest bound."""

    discrete = True

    def __init__(self, shape: Shape, lower: Any = None, upper: Any = None) -> None:
        super().__init__(shape)
        self.lower = torch.as_tensor(-math.inf if lower is None else lower, dtype=torch.float64)
        self.upper = torch.as_tensor(math.inf if upper is None else upper, dtype=torch.float64)

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        value = free.minimum(self.upper.to(free)).maximum(self.lower.to(free))
        return value, Term(free.new_zeros(()), [value == free])

    def inverse(self, value: Tensor) -> Tensor:
        return value


class OneHot(Integers):
    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, 0, shape[-1] - 1)
        self.free_shape = shape[:-1]

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        index, term = super().forward(free)
        return (index[..., None] == torch.arange(self.shape[-1]).to(index)).to(free), term

    def inverse(self, value: Tensor) -> Tensor:
        return value.argmax(-1).to(value)


class Counts(Integers):
    """Counts with a fixed total, as running sums: a step moves a count between neighbours."""

    def __init__(self, shape: Shape, total: Any) -> None:
        super().__init__(shape, 0, pad_right(total, 1))
        self.free_shape = (*shape[:-1], shape[-1] - 1)

    def forward(self, free: Tensor) -> tuple[Tensor, Term | None]:
        end = self.upper.to(free).expand(*self.shape[:-1], 1)
        counts = torch.cat([free, end], -1) - torch.cat([torch.zeros_like(end), free], -1)
        return counts.clamp(min=0), Term(free.new_zeros(()), [(counts >= 0).all(-1)])

    def inverse(self, value: Tensor) -> Tensor:
        return value.cumsum(-1)[..., :-1]
