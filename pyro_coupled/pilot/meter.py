"""The pilot's clock. It counts the nominal seconds of `graphs.cost`, so a seed repeats a run."""

from tqdm.auto import tqdm

STEP_SECONDS = 1e-3  # of the pilot's own bookkeeping around each batched step


class Meter:
    """It also keeps the progress bar moving, if there is one."""

    def __init__(self, progress: tqdm | None = None) -> None:
        self._progress = progress
        self.seconds = 0.0

    def enter(self, stage: str) -> None:
        if self._progress is not None:
            self._progress.set_description(f"Pilot, {stage}")

    def charge(self, seconds: float) -> None:
        """For one batched step."""
        self.seconds += seconds + STEP_SECONDS
        if self._progress is not None:
            self._progress.update()
