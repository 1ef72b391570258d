"""Evidence that the pilot's draws lack part of the posterior."""

from typing import NamedTuple

from torch import Tensor

# Log shares of the mass. They are rough, so the search goes on for less than is warned of.
WORTH_A_SEARCH, WORTH_A_WARNING = -7.0, -3.5


class Doubt(NamedTuple):
    message: str
    log_share: float = 0.0  # of the mass that may be missing
    lead: Tensor | None = None  # a position from which a search could settle it
    place: Tensor | None = None  # where it was seen, if that is far out and so may be noise


def missed_mass(site: str) -> str:
    return (
        f"The posterior has mass along site {site!r} that the pilot's chains did not reach, so the "
        "estimates may leave it out. It may be a separate mode or a plateau. Tighten that site's "
        "prior, or reparameterise."
    )


def plateau(site: str) -> str:
    return (
        f"The density does not fall off along site {site!r}: it levels out, so the posterior is "
        "improper or takes much of its mass from the prior's far tail, where no chain can follow. "
        "Give that site a proper, less diffuse prior."
    )
