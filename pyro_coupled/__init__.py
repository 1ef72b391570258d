"""Unbiased posterior estimates for Pyro models, from pairs of coupled MCMC chains."""

from . import compatibility, plots  # noqa: F401
from .couplings.distributions import maximal_coupling
from .couplings.proposal_pairs import ProposalCoupling
from .errors import ModelError, NoMeetingError, PerformanceWarning, ReliabilityWarning, StorageError
from .exports.inference_data import to_arviz
from .kernels.composite import Compose, CoupledGibbs
from .kernels.hamiltonian import CoupledHMC
from .kernels.metropolis import CoupledMH
from .kernels.pseudo_marginal import CoupledPseudoMarginal
from .mcmc import UnbiasedMCMC
from .moves.custom import CoupledKernel
from .pairs import coupled_chains, meeting_times
from .proposals.distributions import Independent
from .proposals.gaussian import Langevin, RandomWalk
from .result import Result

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
