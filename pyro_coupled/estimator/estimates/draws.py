"""The kept draws by name: as signed measures of a quantity, and as plain MCMC draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.layout import Layout
from ...base.randomness import all_generators, watching_draws
from ...model.targets.functions import BatchedFunction, SiteFunction
from . import measures
from .intervals import Estimate, reshaped
from .record import Atoms

Quantity = str | SiteFunction
_AUDITED_DRAWS, _MOST_LISTED = 16, 10
_LATE_EXAMPLES, _EARLY_EXAMPLES = 12, 4


@dataclass(frozen=True, eq=False)
class Histogram(Estimate):
    """``mean[i]`` estimates the probability between ``edges[i]`` and ``edges[i + 1]``."""

    edges: Tensor


class _Resolved(NamedTuple):
    function: measures.RowFunction
    shape: tuple[int, ...]
    dtype: torch.dtype  # in which the user's own code holds the quantity


class Measured(NamedTuple):
    atoms: Atoms
    shape: tuple[int, ...]


def name_of(quantity: Quantity) -> str:
    return quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "function")


def _spread_out(rows: Tensor, count: int) -> Tensor:
    places = torch.linspace(0, len(rows) - 1, min(count, len(rows)), dtype=torch.float64)
    return rows[places.long()]


def batched(name: str, function: SiteFunction, sites: Layout, rows: Tensor) -> BatchedFunction:
    """`function` for many draws at once, held against its plain form across `rows`."""
    has_drawn = watching_draws(lambda: function(sites.restore(rows[0].clone())), all_generators)[1]
    if has_drawn:  # equal draws may share one evaluation
        raise ValueError(
            f"The function {name!r} draws random numbers. Return their conditional mean instead, "
            "or pass get_samples() to Pyro's Predictive."
        )
    result = BatchedFunction(name, function, sites, _spread_out(rows, 4))
    result.evaluator.audit(_spread_out(rows, _AUDITED_DRAWS))
    return result


class Draws:
    def __init__(self, atoms: Atoms, layout: Layout) -> None:
        self.atoms, self._layout = atoms, layout

    def _columns(self, name: str) -> slice:
        names = [*self._layout.shapes]
        if name not in names:
            raise ValueError(f"No draws of {name!r} were kept. The result has {_listed(names)}.")
        *earlier, size = self._layout.sizes[: names.index(name) + 1]
        return slice(sum(earlier), sum(earlier) + size)

    def function(self, quantity: Quantity) -> tuple[measures.RowFunction, tuple[int, ...]]:
        """The quantity as a function of rows of atoms, and its shape."""
        return self._resolved(quantity)[:2]

    def _resolved(self, quantity: Quantity) -> _Resolved:
        found = self._function(quantity)
        if math.prod(found.shape) == 0:
            raise ValueError(f"{name_of(quantity)!r} is empty, so there is nothing to estimate")
        return found

    def _function(self, quantity: Quantity) -> _Resolved:
        if isinstance(quantity, str):
            columns, layout = self._columns(quantity), self._layout
            return _Resolved(
                lambda rows: rows[:, columns], layout.shapes[quantity], layout.dtypes[quantity]
            )
        if not callable(quantity):
            kind = type(quantity).__name__
            raise TypeError(f"quantity must be a name, or a function of the sites; got {kind}")
        # The corrections come from the early steps, which may take other branches than the rest.
        late = _spread_out(self.atoms.chain[:, -1], _LATE_EXAMPLES)
        rows = [late, _spread_out(self.atoms.value, _EARLY_EXAMPLES)]
        try:
            function = batched(name_of(quantity), quantity, self._layout, torch.cat(rows))
        except KeyError as error:
            error.add_note(f"Draws were kept of {_listed([*self._layout.shapes])}.")
            raise
        example = function.example
        return _Resolved(lambda rows: function(rows.clone()), tuple(example.shape), example.dtype)

    def measure(self, quantity: Quantity) -> Measured:
        return self._measure(quantity, self._resolved(quantity))

    def _measure(self, quantity: Quantity, resolved: _Resolved) -> Measured:
        function, shape, _ = resolved
        if isinstance(quantity, str):
            atoms = measures.select(self.atoms, self._columns(quantity))
        else:
            atoms = measures.push_forward(self.atoms, function, math.prod(shape))
        if atoms.chain.isnan().any() or atoms.value.isnan().any():
            raise ValueError(f"{name_of(quantity)!r} is NaN at some draws, so it has no law")
        return Measured(atoms, shape)

    def cdf(self, quantity: Quantity, points: Tensor) -> Estimate:
        resolved = self._resolved(quantity)
        atoms, shape = self._measure(quantity, resolved)
        found = measures.distribution_function(atoms, points.flatten(), resolved.dtype)
        return reshaped(found, (*points.shape, *shape))

    def histogram(self, quantity: Quantity, bins: int | Tensor) -> Histogram:
        resolved = self._resolved(quantity)
        atoms, shape = self._measure(quantity, resolved)
        if math.prod(shape) != 1:
            raise ValueError(
                f"A histogram is of one number, but {name_of(quantity)!r} has shape {[*shape]}. "
                "Pick a coordinate with a function, such as lambda sites: sites[name][0]."
            )
        edges = measures.automatic_edges(atoms, bins) if isinstance(bins, int) else bins
        masses = measures.histogram(atoms, edges, resolved.dtype)
        return Histogram(masses.mean, masses.stderr, masses.num_pairs, edges)

    def plain(self, names: Sequence[str], count: int | None, grouped: bool) -> dict[str, Tensor]:
        """Copies of `count` draws, in all or for each pair, from as many pairs as possible."""
        pairs, length, _ = self.atoms.chain.shape
        most = length if grouped else pairs * length
        count = count or most
        if count > most:
            where = "for each chain" if grouped else "in all"
            raise ValueError(f"num_samples={count} is more than the {most} draws kept {where}")
        each = count if grouped else -(-count // pairs)
        # Evenly spaced and ending at the horizon, where the least bias is left.
        steps = torch.arange(1, each + 1, device="cpu") * length // each - 1
        if grouped:
            chains = torch.arange(pairs, device="cpu")[:, None]
        else:
            order = torch.arange(count, device="cpu")
            chains, steps = order % pairs, steps.flip(0)[order // pairs]
        draws = {}
        for name in names:
            values = self.atoms.chain[..., self._columns(name)][chains, steps]
            shape = (*values.shape[:-1], *self._layout.shapes[name])
            draws[name] = values.reshape(shape).to(self._layout.dtypes[name])
        return draws


def _listed(names: Sequence[str]) -> str:
    listed = ", ".join(map(repr, names[:_MOST_LISTED]))
    return f"{listed}, ..." if len(names) > _MOST_LISTED else listed
