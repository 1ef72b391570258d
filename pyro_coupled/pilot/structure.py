"""Which discrete coordinates can be updated together, and over which values."""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from ..model.targets.model import ModelTarget
from ..moves.discrete import Colour
from ..trace.analyses.dependence import Dependence
from ..trace.analyses.sets import Numbers, spans

_LARGEST_TABLE = 128  # values of a support that is enumerated
_SHORT_TABLE = 8  # every member of a colour pays for its longest table, so short ones keep apart
_LARGEST_WINDOW = 64  # values of a walked coordinate that a jump may list
_MOST_EDGES = 2**21  # beyond those of an ordinary plate, which are ...
_EDGES_PER_COORDINATE = 16  # ... at most about so many
_GUARD_TRIALS = 16
_PERCENTILES = (16, 50, 84)  # the median, and a normal sd to each side
_SDS_BELOW, _SDS_ABOVE = 4, 5  # of a window; counts have the longer tail above
_WINDOW_MARGIN = 3  # so that a coordinate that has not yet moved still has values to jump to
_LEAST_REACH, _REACH_PER_SPAN = 2, 1.5  # steps of up to three sds, and never too short to move


def _guards_are_hidden(target: ModelTarget, points: Tensor, bounds: Tensor) -> bool:
    """Whether a failed check or factorisation is seen to reject a point whose terms look sound."""
    trials = points[torch.arange(_GUARD_TRIALS) % len(points)]
    values, (lower, upper) = trials[:, target.num_continuous :], bounds
    anywhere = lower + (torch.rand_like(values) * (upper - lower + 1)).floor()
    values.copy_(
        torch.where(anywhere.isfinite(), anywhere, values + torch.randn_like(values).round())
    )
    log_p, terms = target.terms(trials)
    return bool((terms.isfinite().all(1) & ~log_p.isfinite()).any())


def _solitary(found: Dependence, num_terms: int, hidden_guards: bool) -> np.ndarray:
    """The coordinates that get a colour each. The whole density scores them, not edges."""
    sets, owners = found.pairs.T
    alone = found.everywhere.copy()
    if hidden_guards:
        alone[owners[np.isin(sets, found.sets[num_terms:])]] = True
    terms_of_set = np.bincount(found.sets[:num_terms], minlength=found.sets.max() + 1)
    degrees = np.bincount(owners, terms_of_set[sets], len(alone))
    order = degrees.argsort(kind="stable")
    room = _MOST_EDGES + _EDGES_PER_COORDINATE * len(alone)
    alone[order[degrees[order].cumsum() > room]] = True
    return alone


def _edges(pairs: Numbers, sets_of_terms: Numbers) -> Numbers:
    """[e, 2] pairs of a coordinate and a term that it enters."""
    sets, owners = pairs.T
    terms = sets_of_terms.argsort(kind="stable")
    first, last = (sets_of_terms[terms].searchsorted(sets, side) for side in ("left", "right"))
    return np.stack([owners.repeat(last - first), terms[spans(first, last - first)]], 1)


def _colour_numbers(pairs: Numbers, kinds: list[int], alone: np.ndarray) -> list[int]:
    """Greedy colouring, in which coordinates of one colour share a kind but no set."""
    own: list[list[int]] = [[] for _ in kinds]
    for number, coordinate in pairs.tolist():
        own[coordinate].append(number)
    taken: dict[tuple[int, int], set[int]] = defaultdict(set)
    first_free: dict[tuple[int, int], int] = defaultdict(int)
    numbers: dict[tuple[int | None, int], int] = {}
    result = []
    for coordinate, kind in enumerate(kinds):
        keys = [(kind, number) for number in own[coordinate]]
        shade = max((first_free[key] for key in keys), default=0)
        while any(shade in taken[key] for key in keys):
            shade += 1
        for key in keys:
            taken[key].add(shade)
            while first_free[key] in taken[key]:
                first_free[key] += 1
        colour = (None, coordinate) if alone[coordinate] else (kind, shade)
        result.append(numbers.setdefault(colour, len(numbers)))
    return result


def _kind(size: float) -> int:
    return 0 if size <= _SHORT_TABLE else 1 if size <= _LARGEST_TABLE else 2


def find_structure(target: ModelTarget, points: Tensor) -> dict[str, Tensor]:
    """Without a tape nothing is known of the dependence, and every coordinate is its own colour."""
    lower, upper = target.discrete_range(points)
    numbers, edges = [*range(len(lower))], np.zeros((0, 2), dtype=np.int64)
    if (found := target.dependence()) is not None:
        num_terms = target.model.terms.size + 1
        is_guarded = len(found.sets) > num_terms
        hidden = is_guarded and _guards_are_hidden(target, points, torch.stack([lower, upper]))
        alone = _solitary(found, num_terms, hidden)
        pairs = found.pairs[~alone[found.pairs[:, 1]]]
        numbers = _colour_numbers(pairs, [*map(_kind, (upper - lower + 1).tolist())], alone)
        edges = _edges(pairs, found.sets[:num_terms])
    return {
        "lower": lower,
        "upper": upper,
        "edges": torch.from_numpy(edges).to(lower.device),
        "numbers": torch.tensor(numbers, device=lower.device),
    }


def _table(lower: Tensor, upper: Tensor) -> Tensor:
    table = lower + torch.arange(int((upper - lower).max()) + 1).to(lower)[:, None]
    return table.masked_fill(table > upper, torch.nan)


def _walk_and_window(seen: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The reach of an integer walk, and the table that jumps propose from, ignoring strays."""
    ordered = seen.sort(0).values
    low, middle, high = (ordered[len(seen) * percent // 100] for percent in _PERCENTILES)
    lower = lower.maximum(middle - _SDS_BELOW * (middle - low) - _WINDOW_MARGIN)
    upper = upper.minimum(middle + _SDS_ABOVE * (high - middle) + _WINDOW_MARGIN)
    listed = (upper - lower).max() < _LARGEST_WINDOW
    return _LEAST_REACH + _REACH_PER_SPAN * (high - low), _table(lower, upper if listed else lower)


def _by_number(numbers: Tensor, count: int) -> tuple[Tensor, ...]:
    """For each number, the places that hold it."""
    return numbers.argsort(stable=True).split(numbers.bincount(minlength=count).tolist())


def colours(target: ModelTarget, structure: dict[str, Tensor], draws: Tensor) -> list[Colour]:
    values, (owners, terms) = draws[:, target.num_continuous :], structure["edges"].T
    numbers, result = structure["numbers"], []
    count = int(numbers.max()) + 1
    groups = zip(_by_number(numbers, count), _by_number(numbers[owners], count), strict=True)
    for members, entered in groups:
        lower, upper = structure["lower"][members], structure["upper"][members]
        reach: Tensor | None = None
        if (upper - lower).max() < _LARGEST_TABLE:
            table = _table(lower, upper)
        else:
            reach, table = _walk_and_window(values[:, members], lower, upper)
        places = torch.searchsorted(members, owners[entered])
        result.append(Colour(target.num_continuous + members, terms[entered], places, table, reach))
    return result


def can_jump(found: list[Colour]) -> bool:
    return all(colour.reach is None or len(colour.table) > 1 for colour in found)
