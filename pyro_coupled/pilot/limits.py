"""What the pilot may spend, and what it takes for enough. Seconds are nominal: see `Meter`."""

from dataclasses import dataclass

FEWEST_PAIRS = 64  # for the standard error itself to be good to a tenth
CHAINS_PER_VECTOR = 16  # at most, in the engine; so a few more chains often cost nothing


@dataclass(frozen=True)
class SearchLimits:
    seconds: float = 4.0
    rounds: int = 4  # each three times the last
    hops: int = 3  # from scan to optimum to scan, within a round
    dearest_path: float = 1.0  # seconds; beyond that the warm-up's chains climb instead
    attempts: int = 2  # verification may start the search again


@dataclass(frozen=True)
class WarmupLimits:
    seconds: float = 5.0
    fewest_windows: int = 8  # before chains that have not settled are given up
    most_windows: int = 24
    mixed: float = 0.5  # this share of the variance lies between halves two autocorrelations long
    importance_rounds: int = 5
    misfit_left: float = 0.6  # a first map must cut the Fisher divergence to this share
    held_speed: float = 1e-4  # of the globals, while the rest follow them into the tails


@dataclass(frozen=True)
class TrialLimits:
    seconds: float = 4.0
    good_jump_rate: float = 0.25  # with more accepted, jumps do most of the mixing
    meeting_seconds: float = 5.0  # for most pilot pairs to meet, or else the run is refused
    joining_seconds: float = 1.0  # for them to meet across modes


@dataclass(frozen=True)
class SizeLimits:
    margin: float = 1.05  # on a number of steps, which comes from a noisy trace
    trace_seconds: float = 2.0
    cheap_seconds: float = 0.05  # so much goes to a sounder standard error, whatever is asked
    # With fewer, one stay in a tail may outweigh all else, and no pairs added later could dilute
    # it. They are run as far as they cost that share of what the pilot did.
    steady_steps: int = 8000
    steady_share: float = 0.15
    run_seconds: float = 10.0  # at a precision of 0.03; a run that needs more is cut short ...
    slowest_mixing: float = 50.0  # ... unless its autocorrelation time is at most this
    long_seconds: float = 300.0  # a longer run is announced
    largest_block: int | None = None  # in pairs, where less than their cost would allow


@dataclass(frozen=True)
class Limits:
    search: SearchLimits = SearchLimits()
    warmup: WarmupLimits = WarmupLimits()
    trials: TrialLimits = TrialLimits()
    size: SizeLimits = SizeLimits()
