"""Coupled Hamiltonian Monte Carlo."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..arguments import check_choice, check_count, check_positive
from ..moves.move import Block, Move
from ..tuning.pilot import Pilot
from ..tuning.trajectories import contraction, hamiltonian_moves, tune_hamiltonian
from .kernel import Kernel
from .metropolis_options import warn_if_no_gradient
from .source import Source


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
        chosen = {"step_size": step_size, "num_steps": num_steps}
        self._fixed = {name: value for name, value in chosen.items() if value is not None}
        self._contractive = momentum == "contractive"

    def _moves(self, pilot: Pilot, block: Block, key: str) -> list[Move]:
        warn_if_no_gradient(pilot.target)

        def tune() -> dict[str, Any]:
            settings: dict[str, Any] = self._fixed | {"contraction": 0.0}
            if len(self._fixed) < 2:
                settings = tune_hamiltonian(pilot, block, key, pilot.geometry.sweep(), settings)[0]
            if self._contractive:
                settings["contraction"] = contraction(settings)
            return settings

        return hamiltonian_moves(pilot, block, key, pilot.recall(key, tune))
