"""Pointwise log likelihoods of a model's observed sites, at given draws."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...base.layout import Layout
from ...base.randomness import seeded
from ...estimator.estimates.draws import batched
from ...model.coordinates.charts import Chart
from ...model.flattening.flat import prior_draw
from ...model.flattening.run import BoundModel, Record


def _per_observation(record: Record, name: str) -> Tensor:
    log_prob, dims = record.terms[name].defined(), record.event_dims[name]
    return log_prob.flatten(-dims).sum(-1) if dims else log_prob


class Likelihood:
    """A model at [n, ...] draws of its latent sites."""

    def __init__(self, model: BoundModel, draws: Mapping[str, Tensor]) -> None:
        self._model, self._draws = model, draws
        self.latent: dict[str, Tensor] = {}  # the draws in the dtypes that the model expects
        with seeded(0):
            self._first = model.run(self._adopt)
        self.observed = {
            name: value
            for name, value in self._first.data.items()
            if self._first.masks[name] is not False
        }

    def _adopt(self, name: str, fn: Any, chart: Chart) -> tuple[Tensor, None]:
        draws = self._draws.get(name)
        if draws is None or draws.shape[1:] != chart.shape:
            found = "none" if draws is None else f"shape {[*draws.shape[1:]]}"
            raise ValueError(
                f"The log likelihood needs draws of site {name!r}, of shape {[*chart.shape]}, and "
                f"the run has {found}. Pass the run's own model and arguments, keep every latent "
                "site, or set log_likelihood=False."
            )
        like = prior_draw(fn, chart)
        self.latent[name] = draws if like is None else draws.to(like)
        return self.latent[name][0], None

    def pointwise(self) -> dict[str, Tensor]:
        """By site, [n, *batch shape]; or [n, count] where a mask leaves some observations out."""
        if not self.observed:
            return {}
        terms = Layout.of({name: _per_observation(self._first, name) for name in self.observed})
        sites = Layout.of({name: draws[0] for name, draws in self.latent.items()})
        some = next(iter(self.latent.values()))
        like = some.new_zeros((), dtype=torch.float64)

        def at(draw: dict[str, Tensor]) -> Tensor:
            record = self._model.run(lambda name, *_: (draw[name], None))
            return terms.join({name: _per_observation(record, name) for name in terms.shapes}, like)

        rows = sites.join(self.latent, like, (len(some),))
        values = terms.split(batched("log likelihood", at, sites, rows)(rows))
        return {name: self._unmasked(name, value) for name, value in values.items()}

    def _unmasked(self, name: str, values: Tensor) -> Tensor:
        """Left in, a masked entry would count as an observation that is predicted perfectly."""
        used = (values != 0).any(0)
        return values if self._first.masks[name] is True or used.all() else values[:, used]
