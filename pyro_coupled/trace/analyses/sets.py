"""Sets of sources, known by number, so that a tensor of numbers says what each element depends on.

Equal sets are mostly shared. The work stays in proportion to the number of elements, because the
members of sets too large to go on copying are declared to be *everywhere*, and no longer followed.
"""

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.int64]
EMPTY = 0
_SMALL_SET = 32  # copying one of these costs about what the element itself does
_RESERVE = 2**21  # members of larger sets that may be copied in all: some tens of megabytes


def spans(starts: Numbers, sizes: Numbers) -> Numbers:
    """The ranges from each start, joined."""
    return np.arange(sizes.sum()) + np.repeat(starts - (sizes.cumsum() - sizes), sizes)


def _distinct(firsts: Numbers, seconds: Numbers) -> tuple[Numbers, Numbers]:
    """The distinct pairs, in order."""
    base = int(seconds.max(initial=0)) + 1
    keys = np.sort(firsts * base + seconds)
    keys = keys[np.diff(keys, prepend=-1) != 0]
    return keys // base, keys % base


def _with_room(array: Numbers, size: int) -> Numbers:
    return array if size <= len(array) else np.resize(array, 2 * size)


class Sets:
    """Set i + 1 holds source i alone."""

    def __init__(self, sources: int, small_set: int = _SMALL_SET, reserve: int = _RESERVE) -> None:
        self.everywhere = np.zeros(sources, dtype=bool)
        self._members = np.arange(sources)
        self._bounds = np.concatenate([[0], np.arange(sources + 1)])
        self._count, self._small_set, self._reserve = sources + 1, small_set, reserve
        self._is_spent = np.zeros(self._count, dtype=np.int64)  # its members are all everywhere

    def _sizes(self, sets: Numbers) -> Numbers:
        return np.where(self._is_spent[sets], 0, self._bounds[sets + 1] - self._bounds[sets])

    def members(self, sets: Numbers) -> tuple[Numbers, Numbers]:
        """Pairs of a place in `sets`, and a member of that set that is not everywhere."""
        sizes = self._sizes(sets)
        found = self._members[spans(self._bounds[sets], sizes)]
        followed = ~self.everywhere[found]
        return np.repeat(np.arange(len(sets)), sizes)[followed], found[followed]

    def unions(self, groups: Numbers, sets: Numbers, count: int) -> Numbers:
        """For each of `count` groups, the union of the sets that are paired with it."""
        present = self._sizes(sets) > 0
        groups, sets = _distinct(groups[present], sets[present])
        result = np.full(count, EMPTY)
        result[groups] = sets
        is_new = np.bincount(groups, minlength=count) > 1
        groups, sets = groups[is_new[groups]], sets[is_new[groups]]
        if len(groups):
            self._afford(sets)
            places, members = self.members(sets)
            groups, members = _distinct(groups[places], members)
            result[is_new] = self._store(np.bincount(groups, minlength=count)[is_new], members)
        return result

    def _afford(self, sets: Numbers) -> None:
        sizes = self._sizes(sets)
        is_large = sizes > self._small_set
        if sizes[is_large].sum() <= self._reserve:
            self._reserve -= int(sizes[is_large].sum())
            return
        large = np.unique(sets[is_large])
        self.everywhere[self.members(large)[1]] = True
        self._is_spent[large] = True

    def _store(self, sizes: Numbers, members: Numbers) -> Numbers:
        first, start = self._count, self._bounds[self._count]
        self._count += len(sizes)
        self._members = _with_room(self._members, start + len(members))
        self._members[start : start + len(members)] = members
        self._bounds = _with_room(self._bounds, self._count + 1)
        self._bounds[first + 1 : self._count + 1] = start + sizes.cumsum()
        self._is_spent = _with_room(self._is_spent, self._count)
        self._is_spent[first : self._count] = False
        return np.arange(first, self._count)
