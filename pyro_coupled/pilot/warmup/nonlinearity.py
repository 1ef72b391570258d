"""Which coordinates are furthest from Gaussian, as the scale of a funnel is."""

from torch import Tensor

from ...model.scales import Scale


def nonlinearity(points: Tensor, grads: Tensor, scale: Scale) -> Tensor:
    """By coordinate, the sd of x + Σ∇log π in sds of x. For a Gaussian it is zero."""
    residuals = points - points[0] + scale.covariance.times(grads)
    return (residuals.std(0) / points.std(0)).nan_to_num(0.0, 0.0)
