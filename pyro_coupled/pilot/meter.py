"""The pilot's clock. It counts the nominal seconds of a `Cost`, so that a seed repeats a run."""

import math
from dataclasses import dataclass

from tqdm.auto import tqdm

from .limits import Limits

STEP_SECONDS = 1e-3  # of the pilot's own bookkeeping around each batched step
_USUAL_SAMPLE_SIZE, _PATIENCE_POWER = 1e3, 0.25
_ALL_BUDGETS = 20.0  # about their sum, in seconds


@dataclass
class Meter:
    """It knows the limits that it is read against, and keeps any progress bar moving."""

    sample_size: float = _USUAL_SAMPLE_SIZE  # the effective one that the run aims for
    limits: Limits = Limits()
    progress: tqdm | None = None
    seconds: float = 0.0
    max_seconds: float = math.inf  # of the whole run

    @property
    def patience(self) -> float:
        """The factor on the pilot's budgets. A longer run deserves more, but not in proportion."""
        deserved = max(1.0, self.sample_size / _USUAL_SAMPLE_SIZE) ** _PATIENCE_POWER
        return min(deserved, self.max_seconds / _ALL_BUDGETS)

    def enter(self, stage: str) -> None:
        if self.progress is not None:
            self.progress.set_description_str(f"Pilot, {stage}")

    def charge(self, seconds: float) -> None:
        """For one batched step."""
        self.seconds += seconds + STEP_SECONDS
        if self.progress is not None:
            self.progress.update()
