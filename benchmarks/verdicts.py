"""Whether a run on a generated model is right, warned of, or silently wrong."""

import warnings
from typing import NamedTuple

import pyro_coupled as pc

from .models.generated import generated

Z_LIMIT = 4.5  # which a right answer exceeds once in 150,000 times
_QUADRATURE_ERROR = 1e-4  # in sds
RIGHT, WARNED, SILENTLY_WRONG = "right", "warned", "silently wrong"


class Verdict(NamedTuple):
    kind: str
    z: list[float]  # of the continuous sites
    has_controls: bool
    detail: str


def verdict(seed: int, device: str = "cpu") -> Verdict:
    """An error that says why there is no answer counts as a warning."""
    model = generated(seed)
    options = {"precision": model.precision, "seed": seed, "device": device}
    try:
        with warnings.catch_warnings(action="ignore", category=pc.ReliabilityWarning):
            result = pc.UnbiasedMCMC(model, disable_progbar=True, **options).run()
    except (pc.NoMeetingError, pc.ModelError) as error:
        return Verdict(WARNED, [], False, f"{model}: {error}")
    errors = {
        name: float(result.mean[name] - mean)
        / (float(result.stderr[name]) ** 2 + (_QUADRATURE_ERROR * sd) ** 2) ** 0.5
        for name, (mean, sd) in model.answers().items()
    }
    kind = RIGHT if all(abs(z) < Z_LIMIT for z in errors.values()) else SILENTLY_WRONG
    return Verdict(
        WARNED if result.warnings else kind,
        [z for name, z in errors.items() if name.startswith("x")],
        result.settings.control_variates,
        f"{model}: {result.warnings[0] if result.warnings else errors}",
    )


def verdicts(seeds: range, device: str) -> list[Verdict]:
    return [verdict(seed, device) for seed in seeds]
