"""What the user asked of a run."""

from dataclasses import dataclass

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
    max_seconds: float | None = None

    @property
    def sample_size(self) -> float:
        """The effective one that is aimed for."""
        if self.num_pairs is None:
            return self.precision**-2
        return _SAMPLE_SIZE_PER_PAIR * self.num_pairs
