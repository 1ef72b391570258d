"""What the user asked of a run."""

from dataclasses import dataclass

from .effort import Effort

_SAMPLE_SIZE_PER_PAIR = 25  # typical, for a guess at the effort when the number of pairs is given


@dataclass(frozen=True)
class Options:
    """None leaves a choice to the pilot."""

    precision: float
    num_pairs: int | None
    burn_in: int | None
    horizon: int | None
    lag: int | None
    max_steps: int | None
    sites: list[str] | None
    keep_draws: bool
    jit_compile: bool | None
    control_variates: bool | None
    keep_sample: bool = False  # a bounded one, in place of every draw

    @property
    def leaves_all_to_pilot(self) -> bool:
        """Of the number of pairs and their schedule."""
        return (self.num_pairs, self.burn_in, self.horizon, self.lag) == (None,) * 4

    @property
    def effort(self) -> Effort:
        if self.num_pairs is None:
            return Effort(self.precision**-2)
        return Effort(_SAMPLE_SIZE_PER_PAIR * self.num_pairs)
