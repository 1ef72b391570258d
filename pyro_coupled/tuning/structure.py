"""Which discrete coordinates can be updated together, and over which values."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..moves.discrete import Colour
from ..targets.model_target import ModelTarget

_LARGEST_TABLE = 128
_LARGEST_WINDOW = 64
_PROBE_NUMBERS = 2**22


def _dependence(target: ModelTarget, points: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """[e, 2] pairs of a discrete coordinate and a term that changed when it did."""
    width, count = target.num_continuous, target.dim - target.num_continuous
    num_terms, found = target.model.terms.size + 1, []
    for point in points:
        values, before = point[width:], target.terms(point[None])[1]
        sizes = upper - lower + 1
        around = (
            lower + (values - lower + 1 + (torch.rand_like(values) * (sizes - 1)).floor()) % sizes
        )
        others = torch.where(sizes.isfinite(), around, values + torch.randn_like(values).sign())
        for rows in (
            torch.arange(count)
            .to(point.device)
            .split(max(1, _PROBE_NUMBERS // (num_terms + target.dim)))
        ):
            changed = point.repeat(len(rows), 1)
            changed[torch.arange(len(rows)), width + rows] = others[rows]
            differs = ~torch.isclose(target.terms(changed)[1], before, 1e-12, 1e-12, equal_nan=True)
            row, term = differs.nonzero().T
            found.append(rows[row] * num_terms + term)
    edges = torch.cat(found).unique()
    return torch.stack([edges // num_terms, edges % num_terms], 1)


def _colour_numbers(edges: Tensor, kinds: Tensor, num_terms: int) -> Tensor:
    """Greedy colouring, in which coordinates of one colour share a kind but no term."""
    owners, terms = edges.cpu().numpy().T
    bounds = np.searchsorted(owners, np.arange(len(kinds) + 1))
    used: list[tuple[int, Any]] = []
    numbers = []
    for coordinate, kind in enumerate(kinds.tolist()):
        own = terms[bounds[coordinate] : bounds[coordinate + 1]]
        free = (
            i for i, (other, taken) in enumerate(used) if other == kind and not taken[own].any()
        )
        numbers.append(next(free, len(used)))
        if numbers[-1] == len(used):
            used.append((kind, np.zeros(num_terms, dtype=bool)))
        used[numbers[-1]][1][own] = True
    return torch.tensor(numbers, device=kinds.device)


def probe_structure(target: ModelTarget, points: Tensor) -> dict[str, Tensor]:
    lower, upper = target.discrete_range(points)
    edges = _dependence(target, points, lower, upper)
    sizes = upper - lower + 1
    kinds = torch.where(sizes <= _LARGEST_TABLE, (sizes > 8).long(), 2)
    numbers = _colour_numbers(edges, kinds, target.model.terms.size + 1)
    return {"lower": lower, "upper": upper, "edges": edges, "numbers": numbers}


def _table(lower: Tensor, upper: Tensor) -> Tensor:
    table = lower + torch.arange(int((upper - lower).max()) + 1).to(lower)[:, None]
    return table.masked_fill(table > upper, torch.nan)


def _walk_and_window(seen: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The reach of an integer walk, and the table that jumps propose from, ignoring strays."""
    ordered = seen.sort(0).values
    low, middle, high = (ordered[len(seen) * percent // 100] for percent in (16, 50, 84))
    lower = lower.maximum(middle - 4 * (middle - low) - 3)
    upper = upper.minimum(middle + 5 * (high - middle) + 3)
    listed = (upper - lower).max() < _LARGEST_WINDOW
    return 2 + 1.5 * (high - low), _table(lower, upper if listed else lower)


def colours(target: ModelTarget, structure: dict[str, Tensor], draws: Tensor) -> list[Colour]:
    values, (owners, terms) = draws[:, target.num_continuous :], structure["edges"].T
    result = []
    for number in range(int(structure["numbers"].max()) + 1):
        member = structure["numbers"] == number
        lower, upper = structure["lower"][member], structure["upper"][member]
        reach: Tensor | None = None
        if (upper - lower).max() < _LARGEST_TABLE:
            table = _table(lower, upper)
        else:
            reach, table = _walk_and_window(values[:, member], lower, upper)
        places, columns = member.cumsum(0) - 1, target.num_continuous + member.nonzero()[:, 0]
        entered = member[owners]
        result.append(Colour(columns, terms[entered], places[owners[entered]], table, reach))
    return result


def can_jump(found: list[Colour]) -> bool:
    return all(colour.reach is None or len(colour.table) > 1 for colour in found)
