"""Names for the coordinates of sites, and numbers printed to the digits that their error allows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import torch
from torch import Tensor

# The exponents of a last digit, and the sizes, that read well without scientific notation.
_FINEST, _FINEST_IF_SMALL, _COARSEST = -9, -5, 2
_SMALL, _LARGEST, _LARGEST_IF_ROUNDED = 0.01, 1e12, 1e6


def label(name: str, index: Sequence[int]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if len(index) else name


def labels(sites: Mapping[str, Tensor]) -> Iterator[str]:
    """One for each entry of `flattened(sites)`."""
    for name, value in sites.items():
        for index in product(*map(range, value.shape)):
            yield label(name, index)


def flattened(sites: Mapping[str, Tensor]) -> Tensor:
    return torch.cat([value.reshape(-1) for value in sites.values()]).cpu()


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def rounded(value: float, error: float) -> str:
    """`value`, down to the second digit of `error`."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    last = _exponent(error) - 1
    finest = _FINEST_IF_SMALL if abs(value) < _SMALL else _FINEST
    largest = _LARGEST_IF_ROUNDED if last > 0 else _LARGEST
    if finest <= last <= _COARSEST and abs(value) < largest:
        return f"{value:z.{max(0, -last)}f}"
    return f"{value:.{min(15, max(0, _exponent(value or error) - last))}e}"
