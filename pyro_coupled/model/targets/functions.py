"""Functions of the sites, written for one draw and evaluated for many."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

from ...base.layout import Layout
from ...trace.batching.cost import Cost
from ..evaluation.audited import Audited
from ..evaluation.evaluators import Evaluator
from ..evaluation.one_chain import Names, OneChain
from .target import Reading, State, Target

SiteFunction = Callable[[dict[str, Tensor]], Any]


def _stepwise(sites: Layout, examples: Tensor) -> Tensor:
    """The columns whose values fit their site's own dtype. Smooth ones have more digits."""
    narrow = {name for name, dtype in sites.dtypes.items() if dtype != examples.dtype}
    stored = sites.join(sites.restore(examples), examples, (len(examples),))
    fits = (stored == examples).all(0).cpu()
    return fits & torch.isin(torch.arange(sites.size, device="cpu"), sites.columns([*narrow]).cpu())


class BatchedFunction:
    """`function` of a dict of sites, applied to rows of flat site values."""

    def __init__(self, name: str, function: SiteFunction, sites: Layout, examples: Tensor) -> None:
        self._name, self._function, self._sites = name, function, sites
        with torch.no_grad():
            self.example = self._one(examples[0])
        shapes: dict[str, tuple[int, ...]] = {"output": (self.example.numel(),)}
        plain = OneChain(self._flat, shapes, sites.size, stepwise=_stepwise(sites, examples))
        self.evaluator = Audited(plain, examples[:4], f"The function {name!r}")

    def _one(self, row: Tensor) -> Tensor:
        output = self._function(self._sites.restore(row.clone()))
        try:
            return torch.as_tensor(output)
        except (TypeError, RuntimeError, ValueError):
            raise TypeError(
                f"The function {self._name!r} must return a tensor or a number, "
                f"got {type(output).__name__}"
            ) from None

    def _flat(self, row: Tensor, _: Tensor, __: Names) -> dict[str, Tensor]:
        output = self._one(row)
        if output.shape != self.example.shape:
            raise ValueError(f"The function {self._name!r} must return one shape for every draw")
        return {"output": output.to(row).reshape(-1)}

    def __call__(self, rows: Tensor) -> Tensor:
        return self.evaluator(rows, ("output",))[0]


class Averager(Protocol):
    """Puts conditional means in place of some columns of the sites."""

    @property
    def columns(self) -> Tensor: ...

    @property
    def cost(self) -> Cost: ...

    @property
    def is_one_kernel(self) -> bool: ...

    def __call__(self, sites: Reading, state: State) -> Reading: ...


class Quantities:
    """Everything that a run estimates: the chosen sites, then the user's functions."""

    def __init__(
        self,
        target: Target,
        examples: Tensor,
        functions: Mapping[str, SiteFunction],
        chosen: list[str] | None = None,
        averager: Averager | None = None,
    ) -> None:
        self._target, self._averager, sites = target, averager, target.sites
        for name in functions.keys() & sites.shapes.keys():
            raise ValueError(f"functions has the key {name!r}, which is a site. Rename it.")
        for name in set(chosen or ()) - sites.shapes.keys():
            raise ValueError(f"sites names {name!r}, but the model has only {[*sites.shapes]}")
        self.site_layout = sites.only([n for n in sites.shapes if chosen is None or n in chosen])
        self._columns = None
        if chosen is not None:
            self._columns = sites.columns([*self.site_layout.shapes]).to(examples.device)
        self._functions = {n: BatchedFunction(n, f, sites, examples) for n, f in functions.items()}
        self.layout = self.site_layout | Layout.of(
            {n: f.example for n, f in self._functions.items()}
        )
        if self.layout.size == 0:
            raise ValueError("sites and functions leave nothing to estimate. Name at least one.")

    def _joined(self, rows: Tensor, outputs: list[Tensor]) -> Tensor:
        chosen = rows if self._columns is None else rows.T[self._columns].T
        return torch.cat([part.T for part in (chosen, *outputs)]).T if outputs else chosen

    def of_sites(self, sites: Reading, state: State) -> Reading:
        if self._averager is not None:
            sites = self._averager(sites, state)
        outputs = [function(sites.draw) for function in self._functions.values()]
        draw = self._joined(sites.draw, outputs)
        if sites.mean is None or sites.variance is None:
            return Reading(draw)
        variance = self._joined(sites.variance, [*map(torch.zeros_like, outputs)])
        return Reading(draw, self._joined(sites.mean, outputs), variance)

    def __call__(self, state: State) -> Reading:
        return self.of_sites(self._target.read(state.sites), state)

    @property
    def is_averaged(self) -> Tensor:
        """Which of them have conditional means."""
        flags = torch.zeros(
            1, self._target.sites.size, dtype=torch.bool, device=self._target.device
        )
        flags[0, self._target.averaged_columns] = True
        if self._averager is not None:
            flags[0, self._averager.columns] = True
        others = flags.new_zeros(1, self.layout.size - self.site_layout.size)
        return self._joined(flags, [others])[0]

    @property
    def is_exact(self) -> Tensor:
        """Those whose conditional means are their posterior means, as all else is summed out."""
        return self.is_averaged & self._target.is_summed_out

    def are_whole(self, draws: Tensor) -> Tensor:
        """Which are counts or indicators. A fixed element of a continuous site is neither."""
        names = [
            name
            for name, dtype in self.layout.dtypes.items()
            if name in self._functions
            or name in self._target.discrete_sites
            or not dtype.is_floating_point
        ]
        may_vary = (draws != draws[0]).any(0)
        may_vary[self.layout.columns(names)] = True
        return may_vary & (draws == draws.round()).all(0)

    @property
    def _evaluations(self) -> list[tuple[Evaluator, Names]]:
        found: list[tuple[Evaluator, Names]] = [
            (f.evaluator, ("output",)) for f in self._functions.values()
        ]
        if (reader := self._target.reader) is not None:
            has_moments = len(self._target.averaged_columns) > 0
            found.append((reader, ("draw", "moments") if has_moments else ("draw",)))
        return found

    @property
    def cost(self) -> Cost:
        costs = (evaluator.cost(names) for evaluator, names in self._evaluations)
        return sum(costs, self._averager.cost if self._averager else Cost(0.0, 0.0))

    @property
    def arithmetic(self) -> Cost:
        """Of adding them and their squares to running sums, in plain torch."""
        return Cost(0.0, 4e-9 * self.layout.size, 6 * self.layout.size)

    @property
    def is_one_kernel(self) -> bool:
        if self._averager is not None and not self._averager.is_one_kernel:
            return False
        return all(evaluator.is_one_kernel(names) for evaluator, names in self._evaluations)
