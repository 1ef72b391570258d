"""The one chain that Pyro's drivers run, with its diagnostics."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...estimator.runs.jit import warn_uncompiled
from ...estimator.runs.starts import check_possible
from ...model.targets.target import State
from ...moves.move import Move, Report
from ...native.session import Engine, running_on


def _floating(value: Tensor) -> Tensor:
    """Pyro's summaries and diagnostics cannot average integers."""
    return value if value.is_floating_point() else value.to(torch.get_default_dtype())


class Chain:
    """Pyro sees constrained values. The state behind them keeps its precision and its density."""

    def __init__(self, move: Move, state: State, warmup_steps: int, engine: Engine) -> None:
        self._move, self._t, self._engine = move, -warmup_steps, engine
        self._accepted, self._counted, self._divergences = 0.0, 0, list[int]()
        self._show(state)

    def _show(self, state: State) -> None:
        target = self._move.target
        sites = target.sites.restore(state.sites[0].clone())
        self._state, self.params = state, {name: _floating(sites[name]) for name in target.latent}
        self._shown = {name: value.clone() for name, value in self.params.items()}

    def _count(self, report: Report) -> None:
        if self._t == 0:
            self._accepted, self._counted = 0.0, 0
        if report.log_acceptance is not None:
            self._accepted += float(report.log_acceptance.exp())
            self._counted += 1
        if self._t >= 0 and report.diverged is not None and report.diverged:
            self._divergences.append(self._t)
        self._t += 1

    def advance(self, params: Mapping[str, Tensor]) -> dict[str, Tensor]:
        state, target = self._state, self._move.target
        if not all(torch.equal(params[name], value) for name, value in self._shown.items()):
            sites = {name: params[name][None] for name in self._shown}
            state = self._move.start(target.unconstrain(sites, 1, "params"))
            check_possible(target, state, "params")
        was_sound = self._engine.failure is None
        with running_on(self._engine):
            state, report = self._move.step(state)
        if was_sound and self._engine.failure:
            warn_uncompiled(self._engine.failure)
        self._count(report)
        self._show(state)
        return self.params

    def diagnostics(self) -> dict[str, Any]:
        rate = self._accepted / self._counted if self._counted else 1.0
        return {"divergences": list(self._divergences), "acceptance rate": rate}
