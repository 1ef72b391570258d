"""How many chains to evaluate at once, so that memory does not grow with their number."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...base import batches
from ...trace.batching.cost import Cost

_CACHE_NUMBERS = 2**20  # alive at once; larger chunks fall out of the processor's cache
_ACCELERATOR_NUMBERS = 2**26


def chunk_size(cost: Cost, device: torch.device) -> int:
    room = _CACHE_NUMBERS if device.type == "cpu" else _ACCELERATOR_NUMBERS
    repaid = min(4 * cost.break_even, _ACCELERATOR_NUMBERS / 4 / cost.width)
    return max(1, room // cost.width, int(repaid))


def by_chunks(
    function: Callable[[Tensor], Sequence[Tensor]], points: Tensor, chunk: int
) -> Sequence[Tensor]:
    if len(points) <= chunk:
        return function(points)
    parts = points.tensor_split(math.ceil(len(points) / chunk))
    return batches.join([tuple(function(part)) for part in parts])
