"""The progress bar: the pilot's stage and steps, and then the pairs with the time left."""

from typing import Any

from tqdm.auto import tqdm

_PILOT = "{desc}: {n_fmt} steps [{elapsed}]"
_PAIRS = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}, {left} left]"


class Progress(tqdm):
    _pair_seconds = 0.0

    def __init__(self, disable: bool) -> None:
        super().__init__(desc="Pilot", bar_format=_PILOT, disable=disable)

    def begin_pairs(self, count: int, pair_seconds: float) -> None:
        """Until a block has finished, the time left is from those nominal seconds of a pair."""
        self._pair_seconds, self.bar_format = pair_seconds, _PAIRS
        self.set_description_str("Pairs", refresh=False)
        self.reset(count)

    @property
    def format_dict(self) -> dict[str, Any]:
        known = super().format_dict
        each = 1 / known["rate"] if known["rate"] else self._pair_seconds
        return known | {"left": self.format_interval(each * ((known["total"] or 0) - known["n"]))}
