"""A change of a model's coordinates, which leaves its posterior as it is."""

from dataclasses import dataclass, field

from torch import Tensor

from ...base.errors import counted
from .rescaling import Rescaling
from .symmetries import Symmetry

_MOST_NAMED = 3


@dataclass(frozen=True, eq=False)
class Reduction:
    """By discrete coordinate, the values that are summed over; and the symmetries folded away."""

    lower: Tensor
    sizes: Tensor  # zero where a coordinate is kept
    symmetries: list[Symmetry] = field(default_factory=list)
    relaxed: Tensor | None = None  # which counts move as continuous coordinates

    def __str__(self) -> str:
        count = int(self.sizes.count_nonzero())
        summed = f"; {counted(count, 'discrete value')} summed out" if count else ""
        return summed + ("" if self.relaxed is None else "; counts relaxed")


@dataclass(frozen=True, eq=False)
class Reparameterisation:
    centring: dict[str, Tensor] = field(default_factory=dict)  # weights by site: see `centring`
    rescaling: Rescaling | None = None  # which comes on top of the others
    reduction: Reduction | None = None

    @property
    def symmetric_sites(self) -> tuple[str, ...]:
        symmetries = self.reduction.symmetries if self.reduction else []
        return tuple(site for symmetry in symmetries for site in symmetry.sites)

    @property
    def tracks_labels(self) -> bool:
        return self.reduction is not None and any(s.is_tracked for s in self.reduction.symmetries)

    def has_centring_of(self, other: "Reparameterisation") -> bool:
        return self.centring.keys() == other.centring.keys() and all(
            weights.cpu().equal(other.centring[name].cpu())
            for name, weights in self.centring.items()
        )

    def __str__(self) -> str:
        parts = [f"; {name!r} non-centred" for name in [*self.centring][:_MOST_NAMED]]
        return "".join(parts) + str(self.reduction or "") + ("; rescaled" if self.rescaling else "")
