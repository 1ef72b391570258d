"""Coupled Hamiltonian Monte Carlo."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...base.arguments import check_choice, check_count, check_positive
from ...model.targets.target import Target
from ...moves.move import Block, Move
from ...pilot.choose.choice import Choice, Part
from ...pilot.choose.trajectories import Given, hamiltonian_moves, tune_hamiltonian
from ...pilot.choose.trials import Trials
from ...pilot.geometry import Fitted
from .kernel import Kernel
from .metropolis_options import warn_if_no_gradient
from .source import Source


@dataclass(frozen=True)
class _Recipe:
    given: Given
    needs_geometry = True

    def choose(self, trials: Trials, block: Block) -> Choice:
        warn_if_no_gradient(trials.fitted.target)
        return tune_hamiltonian(trials, block, trials.fitted.sweep, self.given)[0]

    def moves(
        self, target: Target, block: Block, fitted: Fitted | None, choice: Choice
    ) -> list[Move]:
        assert fitted is not None and choice.trajectories is not None
        return hamiltonian_moves(fitted, block, choice.trajectories)


class CoupledHMC(Kernel):
    """An HMC trajectory, then a maximally coupled Langevin step (Heng and Jacob 2019).

    The trajectory draws two chains together and the Langevin step makes them equal. The target is
    given as for `CoupledMH`, and the pilot run always fits the mass matrix.

    :param step_size: the typical leapfrog step, in posterior standard deviations. Each pair draws
        its own around it. ``None`` tunes it.
    :param num_steps: leapfrog steps in a trajectory. ``None`` tunes it.
    :param momentum: ``"shared"``, or ``"contractive"``, which can help on non-convex targets.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        *,
        potential_fn: Callable[..., Tensor] | None = None,
        log_prob: Callable[[Tensor], Tensor] | None = None,
        dim: int | None = None,
        step_size: float | None = None,
        num_steps: int | None = None,
        momentum: str = "shared",
    ) -> None:
        super().__init__(Source.checked(model, potential_fn, log_prob, dim))
        check_positive("step_size", step_size, optional=True)
        check_count("num_steps", num_steps, 1, optional=True)
        check_choice("momentum", momentum, ("shared", "contractive"))
        self._given_settings = Given(step_size, num_steps, momentum == "contractive")

    def _parts_of(self, target: Target, block: Block, key: str) -> list[Part]:
        return [Part(key, _Recipe(self._given_settings), block)]

    def _options_as_given(self) -> dict[str, Any]:
        given = self._given_settings
        return {
            "kind": "hmc",
            "step_size": given.step_size and float(given.step_size),
            "num_steps": given.num_steps and float(given.num_steps),
            "momentum": "contractive" if given.is_contractive else "shared",
        }
