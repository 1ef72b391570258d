"""A change of coordinates in which a few global ones set the location and scale of the rest.

    x = expanded(origin + basis · (neck + exp(s) · (m + skewed(u))))

Both s and m are smooth functions of the global coordinates, and constant for those themselves. They
have a smaller map of their own, in which the last depends on the others, and so on. So the Jacobian
is triangular, and any parameters give the same posterior.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ...native.tuned import Tuned
from ...trace.batching.cost import Cost, elementwise_cost, product_cost
from ..scales import Scale

_BEND = 1.5  # in sds: the width over which a skew passes from one slope to the other
_KNOT, _SHARPNESS = -1.0, 1.5  # in sds too; the log of a scale has its long tail on the left
_UNIT = 2.0  # of a log or a logit; within it a compressed coordinate stays nearly as it is
# Beyond this, a tiny concentration is lost in (a - 1) log x, and the density would be noise.
_FURTHEST = 1e12


def _bent(x: Tensor) -> Tensor:
    return (x * x + _BEND**2).sqrt()


def features(global_values: Tensor) -> Tensor:
    """[2k, n] from [k, n]. Each rises on one side of the knot, and levels out on the other."""
    at_zero = softplus(global_values.new_tensor(-_SHARPNESS * _KNOT))
    above = (softplus(_SHARPNESS * (global_values - _KNOT)) - at_zero) / _SHARPNESS
    return torch.cat([global_values - above, above])


@dataclass(frozen=True)
class Compression(Tuned):
    """x = c sinh(y / c) along some `columns`.

    The log of a share with concentration a has a tail as long as 1 / a, which ends at a wall one
    unit wide. In y its width is about one for any a, which only shifts it.
    """

    columns: Tensor

    def _part(self, rows: Tensor) -> Tensor:
        return rows.T.index_select(0, self.columns)

    def _with(self, rows: Tensor, part: Tensor) -> Tensor:
        return rows.T.index_copy(0, self.columns, part).T

    def _sinh_and_cosh(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        rising = (self._part(rows) / _UNIT).exp()
        return 0.5 * (rising - 1 / rising), 0.5 * (rising + 1 / rising)

    def expanded(self, rows: Tensor) -> Tensor:
        return self._with(rows, _UNIT * self._sinh_and_cosh(rows)[0])

    def compressed(self, old: Tensor) -> Tensor:
        return self._with(old, _UNIT * (self._part(old) / _UNIT).asinh())

    def log_volume(self, rows: Tensor) -> Tensor:
        cosh = self._sinh_and_cosh(rows)[1]
        return torch.where(cosh < _FURTHEST, cosh.log(), -torch.inf).sum(0)

    def pull(self, rows: Tensor, grad: Tensor) -> Tensor:
        sinh, cosh = self._sinh_and_cosh(rows)
        return self._with(grad, self._part(grad) * cosh + sinh / (_UNIT * cosh))


class Image(NamedTuple):
    """Positions in the old coordinates, and the parts that their gradient needs again."""

    position: Tensor
    compressed: Tensor
    free: Tensor  # this and the rest have a column for each chain
    global_values: Tensor
    log_scale: Tensor
    shifted: Tensor
    among: "Image | None"


@dataclass(frozen=True)
class Rescaling(Tuned):
    origin: Tensor  # [d]
    basis: Scale  # which leaves each global coordinate to itself
    columns: Tensor  # [k]: the global coordinates
    neck: Tensor  # [d, 1]: where a coordinate goes as its scale vanishes
    levels: Tensor  # [2d, 1]: the constant terms of s, and then of m
    slopes: Tensor  # [2d, 2k]: their coefficients on the `features`
    skew: Tensor  # [d, 1], within (-1, 1)
    among: "Rescaling | None" = None  # of several global coordinates, which then have no skew here
    compression: Compression | None = None

    @cached_property
    def single(self) -> "Rescaling":
        parts = {name: getattr(self, name).float() for name in ("neck", "levels", "slopes", "skew")}
        origin = self.origin.float()
        among = self.among and self.among.single
        return replace(self, origin=origin, basis=self.basis.to(origin), among=among, **parts)

    def _laws(self, global_values: Tensor) -> tuple[Tensor, ...]:
        return (self.levels + self.slopes @ features(global_values)).chunk(2)

    def image(self, position: Tensor) -> Image:
        free, among = position.T, None
        if self.among:
            among = self.among.image(free.index_select(0, self.columns).T)
            free = free.index_copy(0, self.columns, among.position.T)
        skewed = free + self.skew * (_bent(free) - _BEND)
        global_values = skewed.index_select(0, self.columns)
        log_scale, shift = self._laws(global_values)
        shifted = shift + skewed
        rows = self.origin + self.basis.color((self.neck + log_scale.exp() * shifted).T)
        old = self.compression.expanded(rows) if self.compression else rows
        return Image(old, rows, free, global_values, log_scale, shifted, among)

    def _stretch(self, free: Tensor) -> Tensor:
        return 1 + self.skew * free / _bent(free)

    def log_volume(self, image: Image) -> Tensor:
        """Of the Jacobian, up to a constant."""
        total = (image.log_scale + self._stretch(image.free).log()).sum(0)
        if self.among and image.among:
            total = total + self.among.log_volume(image.among)
        return total + self.compression.log_volume(image.compressed) if self.compression else total

    def pull(self, image: Image, grad: Tensor) -> Tensor:
        """The gradient in the new coordinates, volume included, from that in the old ones."""
        if self.compression:
            grad = self.compression.pull(image.compressed, grad)
        along_shift = self.basis.pull(grad).T * image.log_scale.exp()
        for_scale, for_shift = self.slopes.chunk(2)
        along_features = for_scale.T @ (along_shift * image.shifted + 1) + for_shift.T @ along_shift
        below, above = along_features.chunk(2)
        extra = below + (above - below) * (_SHARPNESS * (image.global_values - _KNOT)).sigmoid()
        along_skewed = along_shift.index_add(0, self.columns, extra)
        stretch, root = self._stretch(image.free), _bent(image.free)
        along_free = along_skewed * stretch + self.skew * _BEND**2 / (root * root * root * stretch)
        if self.among and image.among:
            own = self.among.pull(image.among, along_free.index_select(0, self.columns).T)
            along_free = along_free.index_copy(0, self.columns, own.T)
        return along_free.T

    def preimage(self, old: Tensor) -> Tensor:
        rows = self.compression.compressed(old) if self.compression else old
        offsets = self.basis.whiten(rows - self.origin).T - self.neck
        log_scale, shift = self.levels.chunk(2)
        log_scale, shift = self._laws((offsets / log_scale.exp() - shift)[self.columns])
        lifted, room = offsets / log_scale.exp() - shift + self.skew * _BEND, 1 - self.skew**2
        free = (lifted - self.skew * (lifted**2 + room * _BEND**2).sqrt()) / room
        if self.among:
            free = free.index_copy(0, self.columns, self.among.preimage(free[self.columns].T).T)
        return free.T

    @property
    def products(self) -> Cost:
        """Of the matrix products in one direction."""
        return self.basis.cost + product_cost(self.slopes.numel())

    @property
    def arithmetic(self) -> Cost:
        """Of the rest in one direction, in plain torch."""
        own = elementwise_cost(25, len(self.origin))
        return own + self.among.arithmetic if self.among else own
