"""Names for the coordinates of sites, and numbers printed to the digits that their error allows."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

# The exponents of a last digit, and the sizes, that read well without scientific notation.
_FINEST, _FINEST_IF_SMALL, _COARSEST = -9, -5, 2
_SMALL, _LARGEST, _LARGEST_IF_ROUNDED = 0.01, 1e12, 1e6

Plates = Mapping[str, Sequence[str | None]]  # by site, the plate along each dimension
Coords = Mapping[str, Sequence[Any]]  # labels, by plate
Axes = Mapping[str, Sequence[Sequence[Any]]]  # by site, the labels along each dimension


def chosen(names: Collection[str], sites: Sequence[str] | None) -> list[str]:
    if isinstance(sites, str):
        raise TypeError(f"sites must be a list of names, such as [{sites!r}]")
    wanted = [*dict.fromkeys(names if sites is None else sites)]
    if not wanted or not all(name in names for name in wanted):
        raise ValueError(f"sites must name some of {[*names]}, got {wanted}")
    return wanted


def axes_of(sites: Mapping[str, Tensor], plates: Plates, coords: Coords | None) -> Axes:
    if not isinstance(coords, Mapping | None):
        raise TypeError("coords must be a dict from the names of plates to lists of labels")
    known = {plate for name in sites for plate in plates.get(name, ()) if plate}
    given = {plate: [*own] for plate, own in (coords or {}).items()}
    every = {plate for own in plates.values() for plate in own if plate}
    for plate in given.keys() - every:
        raise ValueError(f"coords names {plate!r}, but the sites' plates are {sorted(known)}")

    def along(name: str, plate: str | None, size: int) -> Sequence[Any]:
        if plate in given and len(given[plate]) != size:
            raise ValueError(
                f"coords gives {len(given[plate])} labels for plate {plate!r}, but site {name!r} "
                f"has {size} entries along it"
            )
        return given.get(plate or "", range(size))

    return {
        name: [*map(partial(along, name), plates.get(name) or [None] * value.dim(), value.shape)]
        for name, value in sites.items()
    }


def labels(sites: Mapping[str, Tensor], axes: Axes | None = None) -> Iterator[str]:
    """One for each entry of `flattened(sites)`."""
    for name, value in sites.items():
        for index in product(*(axes[name] if axes else map(range, value.shape))):
            yield f"{name}[{','.join(map(str, index))}]" if index else name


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


def counted_roughly(count: float) -> str:
    """A mean that is exact but for rounding has an effective sample size of many digits."""
    return (
        f"{count:.0f}"
        if not count >= _LARGEST_IF_ROUNDED
        else f"{count:.1e}".replace("e+0", "e").replace("e+", "e")
    )
