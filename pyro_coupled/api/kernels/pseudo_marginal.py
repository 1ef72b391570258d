"""Coupled pseudo-marginal Metropolis-Hastings."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ...base.arguments import check_callable, check_positions
from ...base.devices import on_device_of_states
from ...base.errors import ModelError
from ...couplings.proposals.gaussian import Langevin, RandomWalk
from ...estimator.runs.compute import plain_modes
from ...model.targets.densities import EstimatedTarget
from ...model.targets.target import State, Target
from ...moves.metropolis import Coupling
from ...moves.move import Block, Move
from ...pilot.choose.choice import Part
from .kernel import Kernel, states_at
from .metropolis_options import AnyProposal, MetropolisOptions
from .source import Context, Source


class CoupledPseudoMarginal(Kernel):
    """Metropolis-Hastings with an estimated likelihood (Middleton et al. 2020).

    ``model``, ``potential_fn`` or ``log_prob`` gives the prior. ``log_likelihood`` takes a dict of
    sites with a leading dimension of n chains. It returns the logs of n independent, non-negative,
    unbiased estimates of the likelihood, drawn with torch's global generator.

    A chain keeps its estimate, so `step` and `couple` take and return [n, d + 1] states whose last
    column is the estimated log density. `with_estimate` makes them from positions.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        log_likelihood: Callable[[Mapping[str, Tensor]], Tensor],
        potential_fn: Callable[..., Tensor] | None = None,
        log_prob: Callable[[Tensor], Tensor] | None = None,
        dim: int | None = None,
        proposal: AnyProposal | None = None,
        residuals: str = "reflection",
    ) -> None:
        check_callable("log_likelihood", log_likelihood)
        if isinstance(proposal, Langevin):
            raise ValueError("proposal cannot be Langevin: an estimated likelihood has no gradient")
        super().__init__(Source.checked(model, potential_fn, log_prob, dim))
        proposal = RandomWalk() if proposal is None else proposal
        self._options = MetropolisOptions(proposal, Coupling("standard", residuals))
        self._log_likelihood = log_likelihood

    def _parts_of(self, target: Target, block: Block, key: str) -> list[Part]:
        return [Part(key, self._options, block)]

    def _options_as_given(self) -> dict[str, Any]:
        return {"kind": "pseudo-marginal"} | self._options.as_given()

    def _target(self, context: Context) -> Target:
        prior = super()._target(context)
        if prior.num_continuous < prior.dim:
            raise ModelError(
                f"Site {prior.coordinates.owner(prior.num_continuous)!r} is discrete, and the "
                "pseudo-marginal kernel moves continuous sites only. Sum it out in log_likelihood."
            )
        return EstimatedTarget(prior, self._log_likelihood)

    def _from_rows(self, *rows: Tensor) -> tuple[Move, list[State]]:
        dim = self._source.dim if self._tuned is None else self._tuned.move.target.dim
        if dim is None or rows[0].shape[1] in (1, dim):
            raise ValueError("x needs its estimate as a last column. Call with_estimate(x) first.")
        move = self._bind(*(x[:, :-1] for x in rows))
        # A carried estimate is never refreshed, and nothing else is needed to leave a state.
        carried = (x.detach().to(move.target.probes) for x in rows)
        return move, [self._state(move.target, x) for x in carried]

    @staticmethod
    def _state(target: Target, rows: Tensor) -> State:
        values = rows.new_zeros(len(rows), target.sites.size) if target.separate_values else None
        return State(rows[:, :-1], rows[:, -1], None, values)

    def _to_rows(self, state: State, like: Tensor) -> Tensor:
        log_p = state.log_p.to(like).clamp(min=torch.finfo(like.dtype).min)
        return torch.cat([state.position.to(like), log_p[:, None]], 1)

    @on_device_of_states
    @plain_modes()
    def with_estimate(self, x: Tensor) -> Tensor:
        """[n, d] positions, with a fresh estimate of the log density as a last column."""
        check_positions(x=x)
        return self._to_rows(states_at(self, x)[1][0], x)
