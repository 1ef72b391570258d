"""Where rounding, and not the model, may decide a density: guarding against it, and saying so."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..graphs.cancellation import ALLOWED_NOISE, discount, noise_of
from ..graphs.unpromoted import Mending
from .evaluators import Names, OneChain, is_outside_domain

Noise = Callable[[Tensor], Tensor]  # of the log density at one point, in nats
_OWN_FORMULAS = __name__.rpartition(".")[0]  # without a tape, they see when to take care
_FELT_NOISE = 0.3 * ALLOWED_NOISE  # a bound; the noise itself is about a tenth of it
_NEGLIGIBLE_DROP = 6.0  # nats below a typical point; what lies beyond has about 0.1% of the mass
_STRIDE, _MOST_STRIDES = 2.0, 25  # in logs, enough to go from ordinary numbers to 1e20
_CANCELLING = (
    "The density holds `lgamma` terms so large that rounding swamps their difference, where the "
    "posterior still has mass. That region is cut off or distorted. Use a distribution of Pyro's "
    "own at a `pyro.sample` site, or give the concentration a lighter tail."
)


@dataclass(frozen=True)
class Mended:
    """A function with no tape, run under `Mending`, whose density is discounted for its noise."""

    function: OneChain

    def __call__(self, continuous: Tensor, discrete: Tensor, names: Names) -> dict[str, Tensor]:
        with Mending(_OWN_FORMULAS) as mode:
            outputs = self.function.call(continuous, discrete, names)
        log_p = outputs["log_p"]
        return outputs | {"log_p": log_p - discount(noise_of(mode.gammas)).to(log_p)}

    def watched(self, point: Tensor) -> Mending:
        with Mending(_OWN_FORMULAS) as mode:
            try:
                self.function(point.clone(), ("log_p",))
            except Exception as error:
                if not is_outside_domain(error):
                    raise
        return mode

    def noise(self, point: Tensor) -> Tensor:
        return noise_of(self.watched(point).gammas)


def mended(function: OneChain, points: Tensor) -> OneChain:
    """Watching every operation slows a loop, so it is done only where it is seen to be of use."""
    wrapper = Mended(function)
    with torch.no_grad():
        is_needed = any(mode.gammas or mode.has_lowered for mode in map(wrapper.watched, points))
    return replace(function, call=wrapper) if is_needed else function


def _towards_noise(noise: Noise, point: Tensor, width: int) -> Iterable[Tensor]:
    """The directions in which it grows: the steepest, and along its steepest coordinate."""
    with torch.enable_grad():
        point = point.clone().requires_grad_()
        size = noise(point)
        slope = (
            torch.autograd.grad(size, point, allow_unused=True)[0] if size.requires_grad else None
        )
    if slope is None:
        return []
    slope = slope.nan_to_num(0.0, 0.0, 0.0)
    slope[width:] = 0
    if not slope.any():
        return []
    slope = slope / slope.abs().max()
    return slope, slope.trunc()


def cancellation_concerns(
    noise: Noise, log_p: Callable[[Tensor], Tensor], points: Tensor, width: int
) -> tuple[str, ...]:
    """Whether the noise is felt at typical `points`, or before the density falls away from them."""
    if any(noise(point) > _FELT_NOISE for point in points):
        return (_CANCELLING,)
    for point, level in zip(points, log_p(points), strict=True):
        for direction in _towards_noise(noise, point, width):
            for stride in range(1, _MOST_STRIDES):
                further = point + stride * _STRIDE * direction
                if not log_p(further[None])[0] > level - _NEGLIGIBLE_DROP:
                    break
                if noise(further + _STRIDE * direction) > _FELT_NOISE:
                    return (_CANCELLING,)
    return ()
