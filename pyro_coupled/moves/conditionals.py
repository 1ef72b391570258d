"""The means of discrete sites given all else, which see a value that no chain takes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.targets.model import ModelTarget
from ..model.targets.target import Reading, State
from ..trace.batching.cost import Cost
from .discrete import MOST_FUSED_CANDIDATES, Colour, candidates_of, log_conditionals, table_cost


@dataclass(frozen=True)
class Conditionals:
    """Of colours whose tables are their whole supports, and whose terms tell the whole story."""

    target: ModelTarget
    colours: list[Colour]
    places: Tensor  # among the colours' coordinates, those that are the very elements of a site
    columns: Tensor  # and those elements, among the sites

    def __call__(self, sites: Reading, state: State) -> Reading:
        means, variances = [], []
        for colour in self.colours:
            candidates = candidates_of(colour, state.position)
            chances = log_conditionals(self.target, colour, state.position, candidates).exp()
            values = candidates.nan_to_num(0.0)
            means.append((chances * values).sum(0))
            variances.append((chances * (values - means[-1]).square()).sum(0))

        def placed(whole: Tensor, parts: list[Tensor]) -> Tensor:
            known = torch.cat([part.T for part in parts]).index_select(0, self.places)
            return whole.T.index_copy(0, self.columns, known).T

        others = torch.zeros_like(sites.draw) if sites.variance is None else sites.variance
        return Reading(sites.draw, placed(sites.best, means), placed(others, variances))

    @property
    def cost(self) -> Cost:
        return sum((table_cost(self.target, len(c.table)) for c in self.colours), Cost(0.0, 0.0))

    @property
    def is_one_kernel(self) -> bool:
        is_short = sum(len(colour.table) for colour in self.colours) <= MOST_FUSED_CANDIDATES
        return is_short and self.target.is_one_kernel()
