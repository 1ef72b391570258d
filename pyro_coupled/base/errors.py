"""The errors and warnings that users catch."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from . import package

_QUOTED_CHARACTERS = 200


class ModelError(ValueError):
    """The model cannot be sampled. The message names the site or plate, and the remedy."""


class NoMeetingError(RuntimeError):
    """Some pairs had not met by the step limit, so there is no unbiased estimate.

    ``meeting_times`` holds the times of the pairs that did meet, and ``num_unmet`` counts those
    still apart. The times are censored: use them to diagnose, never to estimate.

    ``sites`` names the latent sites in which the chains stayed furthest apart. If a pilot ran,
    ``unverified_draws`` holds its draws of each site. They may be far from the posterior.
    """

    def __init__(
        self,
        message: str,
        meeting_times: Tensor,
        num_unmet: int,
        sites: Sequence[str] = (),
        unverified_draws: dict[str, Tensor] | None = None,
    ) -> None:
        super().__init__(message)
        self.meeting_times = meeting_times
        self.num_unmet = num_unmet
        self.sites = list(sites)
        self.unverified_draws = unverified_draws

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        details = self.meeting_times, self.num_unmet, self.sites, self.unverified_draws
        return type(self), (str(self), *details)


class StorageError(ValueError):
    """A saved result or checkpoint is damaged, too new, or belongs to another run."""


class ReliabilityWarning(UserWarning):
    """The estimates or their error bars may not be trustworthy."""


class PerformanceWarning(UserWarning):
    """The answer is right, but it comes by a slower path than usual."""


def brief(error: BaseException) -> str:
    """Its kind and the start of its message, on one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:_QUOTED_CHARACTERS]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package.FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
