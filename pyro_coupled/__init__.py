"""Unbiased posterior estimates for Pyro models, from pairs of coupled MCMC chains."""

from . import base, plots  # noqa: F401
from .api.exports.inference_data import to_arviz
from .api.kernels.composite import Compose, CoupledGibbs
from .api.kernels.hamiltonian import CoupledHMC
from .api.kernels.metropolis import CoupledMH
from .api.kernels.pseudo_marginal import CoupledPseudoMarginal
from .api.mcmc import UnbiasedMCMC
from .api.pairs import coupled_chains, meeting_times
from .api.result import Result
from .base.errors import (
    ModelError,
    NoMeetingError,
    PerformanceWarning,
    ReliabilityWarning,
    StorageError,
)
from .couplings.distributions import maximal_coupling
from .couplings.proposal_pairs import ProposalCoupling
from .couplings.proposals.distributions import Independent
from .couplings.proposals.gaussian import Langevin, RandomWalk
from .moves.custom import CoupledKernel

__version__ = "0.1.0"
__all__ = [
    "Compose",
    "CoupledGibbs",
    "CoupledHMC",
    "CoupledKernel",
    "CoupledMH",
    "CoupledPseudoMarginal",
    "Independent",
    "Langevin",
    "ModelError",
    "NoMeetingError",
    "PerformanceWarning",
    "ProposalCoupling",
    "RandomWalk",
    "ReliabilityWarning",
    "Result",
    "StorageError",
    "UnbiasedMCMC",
    "coupled_chains",
    "maximal_coupling",
    "meeting_times",
    "plots",
    "to_arviz",
]
