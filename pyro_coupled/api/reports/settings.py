"""What a run used."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """What a run used, whether the user set it or the pilot chose it."""

    kernel: str
    evaluation: str  # "trace", "vmap", "loop", or "direct" for a log_prob
    compiled: bool
    num_pairs: int
    burn_in: int
    horizon: int
    lag: int
    precision: float | None  # None when num_pairs was given
    max_steps: int
    seed: int
    control_variates: bool = False
    symmetric_sites: tuple[str, ...] = ()  # whose labels or signs the posterior cannot tell apart

    def __post_init__(self) -> None:
        object.__setattr__(self, "symmetric_sites", tuple(self.symmetric_sites))  # files hold lists
