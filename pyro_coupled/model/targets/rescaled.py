"""A continuous target in the coordinates of a `Rescaling`."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...native.fused import fused
from ...native.prices import inlined_cost
from ...native.session import Reach, current
from ...native.tuned import Tuned
from ...trace.batching.cost import Cost
from .reparameterisation import Reparameterisation
from .rescaling import Rescaling
from .spread import Spread
from .target import State, Target, zero_if_undefined


def _of_inner(name: str) -> Any:
    return property(lambda self: getattr(self.inner, name))


@dataclass(frozen=True)
class _Composed(Tuned):
    """A density after a map, which is a parameter. So fitting that again compiles no new code."""

    inner: Target
    rescaling: Rescaling
    single: Rescaling  # the same, for rough gradients

    @property
    def basis(self) -> Hashable | None:
        return self.inner.evaluator.in_use if self.inner.is_one_kernel(grad=True) else None

    @property
    def arithmetic(self) -> Cost:
        return self.rescaling.arithmetic * 2

    @fused
    def with_gradient(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        image = self.rescaling.image(position)
        old = self.inner.state(image.position, grad=True)
        assert old.grad is not None
        log_p = zero_if_undefined(old.log_p + self.rescaling.log_volume(image))
        return log_p, self.rescaling.pull(image, old.grad).nan_to_num(0.0, 0.0, 0.0), old.sites

    @fused
    def without_gradient(self, position: Tensor) -> tuple[Tensor, Tensor]:
        image = self.rescaling.image(position)
        old = self.inner.state(image.position)
        return zero_if_undefined(old.log_p + self.rescaling.log_volume(image)), old.sites

    @fused
    def rough_gradient(self, position: Tensor) -> Tensor:
        image = self.single.image(position.float())
        slope = self.single.pull(image, self.inner.rough_gradient(image.position))
        return slope.nan_to_num(0.0, 0.0, 0.0)


class Rescaled(Target):
    separate_values = True

    def __init__(self, inner: Target, rescaling: Rescaling) -> None:
        self.inner, self.rescaling = inner, rescaling
        self._composed = _Composed(inner, rescaling, rescaling.single)

    evaluator, coordinates, sites, latent = map(
        _of_inner, ("evaluator", "coordinates", "sites", "latent")
    )
    num_continuous, concerns, device = map(_of_inner, ("num_continuous", "concerns", "device"))
    has_gradient, has_native_form = map(_of_inner, ("has_gradient", "has_native_form"))
    read, reader, averaged_columns = map(_of_inner, ("read", "reader", "averaged_columns"))
    placeholders, is_one_kernel, plates = map(
        _of_inner, ("placeholders", "is_one_kernel", "plates")
    )
    path_examples, discrete_sites, is_summed_out = map(
        _of_inner, ("path_examples", "discrete_sites", "is_summed_out")
    )

    @property
    def probes(self) -> Tensor:  # type: ignore[override]
        return self.rescaling.origin.new_zeros(1, self.dim)

    @property
    def reparameterisation(self) -> Reparameterisation:  # type: ignore[override]
        return replace(self.inner.reparameterisation, rescaling=self.rescaling)

    def state(self, position: Tensor, grad: bool = False) -> State:
        if grad:
            return State(position, *self._composed.with_gradient(position))
        log_p, values = self._composed.without_gradient(position)
        return State(position, log_p, None, values)

    def log_p(self, position: Tensor) -> Tensor:
        return self._composed.without_gradient(position)[0]

    def gradient(self, position: Tensor) -> Tensor:
        return self._composed.with_gradient(position)[1]

    def rough_gradient(self, position: Tensor) -> Tensor:
        return self._composed.rough_gradient(position)

    @property
    def _one_way(self) -> Cost:
        arithmetic = self.rescaling.arithmetic
        is_native = current(Reach.TRANSITIONS) and self.inner.is_one_kernel(True)
        return self.rescaling.products + (inlined_cost(arithmetic) if is_native else arithmetic)

    def gradient_cost(self, rough: bool) -> Cost:
        return self.inner.gradient_cost(rough) + self._one_way * (1 if rough else 2)

    def cost(self, grad: bool = False) -> Cost:
        return self.inner.cost(grad) + self._one_way * (2 if grad else 1)

    def positions_of(self, latent_values: Tensor) -> Tensor:
        return self.rescaling.preimage(self.inner.positions_of(latent_values))

    def spread(self) -> Spread:
        raise NotImplementedError("The search and its verification work in the old coordinates")

    def audit(self, points: Tensor) -> None:
        self.inner.audit(self.rescaling.image(points).position)


def rescaled(target: Target, rescaling: Rescaling | None) -> Target:
    return target if rescaling is None else Rescaled(target, rescaling)


class Plain(NamedTuple):
    target: Target
    position: Tensor
    log_volume: Tensor  # what the rescaling adds to the log density there


def unrescaled(target: Target, positions: Tensor) -> Plain:
    """The target without any rescaling, and [..., d] `positions` in its coordinates."""
    if not isinstance(target, Rescaled):
        return Plain(target, positions, torch.zeros_like(positions[..., 0]))
    image = target.rescaling.image(positions.flatten(0, -2))
    volumes = target.rescaling.log_volume(image).reshape(positions.shape[:-1])
    return Plain(target.inner, image.position.reshape(positions.shape), volumes)
