"""Which coordinates have such long tails that a map must compress them."""

import torch
from torch import Tensor

from ...model.targets.model import ModelTarget
from ...model.targets.rescaling import Compression, Rescaling
from ...model.targets.target import Target

_LONG_TAIL = 10.0  # the range of a log or a logit, between its outer twentieths


def bounded(target: Target) -> Tensor:
    """Such coordinates are scales more often than not, and so come first among the globals."""
    columns = target.bounded_columns() if isinstance(target, ModelTarget) else torch.zeros(0)
    return columns.to(target.device, torch.long)


def compression_of(target: Target, points: Tensor, last: Rescaling | None) -> Compression | None:
    columns = bounded(target)
    if len(columns) == 0:
        return None
    low, high = points[:, columns].quantile(points.new_tensor([0.05, 0.95]), 0)
    columns = columns[high - low > _LONG_TAIL]
    if last is not None and last.compression is not None:
        columns = torch.cat([columns, last.compression.columns]).unique()
    return Compression(columns) if len(columns) else None
