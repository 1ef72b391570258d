"""How much the run asks for, which sets how much the pilot may spend."""

from dataclasses import dataclass

FEWEST_PAIRS = 64  # for the standard error itself to be good to a tenth
CHAINS_PER_VECTOR = 16  # at most, in the engine; so a few more chains often cost nothing
_USUAL_SAMPLE_SIZE = 1e3
_PATIENCE_POWER = 0.25


@dataclass(frozen=True)
class Effort:
    sample_size: float = _USUAL_SAMPLE_SIZE  # the effective sample size that the run aims for

    @property
    def patience(self) -> float:
        """The factor on the pilot's budgets. A longer run deserves more, but not in proportion."""
        return max(1.0, self.sample_size / _USUAL_SAMPLE_SIZE) ** _PATIENCE_POWER
