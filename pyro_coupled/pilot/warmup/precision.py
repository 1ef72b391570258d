"""Whether single precision is enough inside a trajectory."""

from torch import Tensor

from ...model.scales import Scale
from ...model.targets.target import Target
from ...moves.hamiltonian import Hamiltonian
from ...moves.move import Block

# In posterior sds. A steady error of this size in the force changes the energy by about as much.
_TOLERATED_ERROR = 0.05
_MOST_POINTS, _SHARE_OF_POINTS = 64, 0.95


def single_precision_suffices(target: Target, block: Block, scale: Scale, points: Tensor) -> bool:
    """It fails with a tiny sd around a large mean, or with nearly collinear coordinates."""
    if not target.has_gradient or not target.has_rough_gradient:
        return False
    points = points[:: -(-len(points) // _MOST_POINTS)]
    move = Hamiltonian(target, block, scale, points.new_ones(()), 1, rough=True)
    state = target.state(points, grad=True)
    exact = scale.pull(block.of(state.grad))  # type: ignore[arg-type]
    errors = (scale.whiten(move.acceleration(points)) - exact).norm(dim=1)
    # Far from the bulk the force is large, and only its direction matters.
    allowed = _TOLERATED_ERROR * exact.square().mean(1).sqrt().clamp(min=1)
    return bool((errors <= allowed).double().mean() >= _SHARE_OF_POINTS)
