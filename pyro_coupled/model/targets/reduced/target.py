"""The target of what is left for chains to do, and the reading of whole draws from it."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ....base.errors import StorageError
from ....base.layout import Layout
from ....base.randomness import seeded, uniform_like
from ....trace.analyses.dependence import Dependence
from ....trace.passes.twins import with_float_twins
from ...evaluation.audited import Audited
from ...evaluation.one_chain import Names, OneChain
from ..model import ModelTarget
from ..reparameterisation import Reduction, Reparameterisation
from ..spread import Spread
from ..target import Reading, State, Target, zero_if_undefined
from . import counts
from .summation import Summation, terms_in_pieces

_SPARE = "(nothing)"  # a standard normal coordinate, where no other is left
_LABELLING, _LOTS = "(the labelling)", "(the lots for a labelling)"
_SPARE_DRAWS = 256


class _Reduced:
    """Functions of one chain, made of replays of the whole model's tape."""

    def __init__(self, whole: ModelTarget, how: Reduction, summation: Summation | None) -> None:
        traced = whole.whole_tape
        assert traced is not None
        self._tapes = {name: traced.straight_tape((name,)) for name in ("log_p", "values")}
        self._tapes["terms"] = terms_in_pieces(traced)
        if how.relaxed is not None:
            self._tapes = {name: with_float_twins(tape) for name, tape in self._tapes.items()}
        self.how, self._summation, self._width = how, summation, whole.num_continuous
        is_relaxed = torch.zeros_like(how.sizes > 0) if how.relaxed is None else how.relaxed
        kinds = how.sizes > 0, is_relaxed, (how.sizes == 0) & ~is_relaxed
        self.summed, self.relaxed, self.kept = (kind.cpu().nonzero()[:, 0] for kind in kinds)
        self.has_spare = self._width + len(self.relaxed) + len(self.kept) == 0
        self.code_sizes = [size for each in how.symmetries for size in each.code_sizes]
        self.num_lots = sum(each.num_lots for each in how.symmetries)
        self._for_labels = [2 * each.size * each.is_assumed for each in how.symmetries]
        self.num_uniforms = len(self.summed) + sum(self._for_labels)

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "_functions"}

    @cached_property
    def _functions(self) -> dict[str, Any]:
        return {name: tape.function() for name, tape in self._tapes.items()}

    def _replay(
        self, name: str, continuous: Tensor, kept: Tensor, numbers: Tensor
    ) -> Sequence[Tensor]:
        """With each summed coordinate at the value that has its place in `numbers`."""
        lower = self.how.lower.to(continuous)
        discrete = lower.index_add(0, self.summed.to(lower.device), numbers.to(lower))
        if len(self.relaxed):
            whole = counts.counts_at(continuous[self._width :])
            discrete = discrete.index_copy(0, self.relaxed.to(lower.device), whole)
        if len(self.kept):
            discrete = discrete.index_copy(0, self.kept.to(lower.device), kept)
        return self._functions[name](continuous[: self._width], discrete)

    def _sources(self, continuous: Tensor, kept: Tensor) -> list[Tensor]:
        assert self._summation is not None
        runs = self._summation.runs
        return self._summation.sources([self._replay("terms", continuous, kept, r) for r in runs])

    def _split(self, smooth: Tensor, discrete: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The continuous and the discrete coordinates but for the symmetries' codes, and those."""
        symmetries = self.how.symmetries
        folded, *lots = smooth.split(
            [len(smooth) - self.num_lots, *(s.num_lots for s in symmetries)]
        )
        kept, *codes = discrete.split([len(self.kept), *(len(s.code_sizes) for s in symmetries)])
        both = zip(symmetries, codes, lots, strict=True)
        return folded, kept, [code if s.is_tracked else own for s, code, own in both]

    def _unfolded(self, continuous: Tensor, codes: list[Tensor]) -> Tensor:
        for symmetry, code in zip(self.how.symmetries, codes, strict=True):
            if not symmetry.is_assumed:
                continuous = symmetry.applied(continuous, symmetry.held_by(code))
        return continuous

    def density(self, smooth: Tensor, discrete: Tensor, _: Names) -> dict[str, Tensor]:
        folded, kept, codes = self._split(smooth, discrete)
        continuous = self._unfolded(folded, codes)
        if self._summation is None:
            log_p = self._replay("log_p", continuous, kept, self.summed)[0]
        else:
            log_p = self._summation.elimination.log_total(self._sources(continuous, kept))
        if len(self.relaxed):
            log_p = log_p + counts.log_volume(continuous[self._width :])
        if self.has_spare:
            log_p = log_p - continuous.square().sum() / 2
        for symmetry, code in zip(self.how.symmetries, codes, strict=True):
            log_p = log_p + symmetry.log_weight(folded)
            if symmetry.has_lots:
                log_p = log_p - code.square().sum() / 2
        return {"log_p": log_p, "terms": log_p[None]}

    def preferred(self, smooth: Tensor, discrete: Tensor) -> Tensor:
        folded, kept, codes = self._split(smooth, discrete)
        lots, tracking = list[Tensor](), list[Tensor]()
        for symmetry, code in zip(self.how.symmetries, codes, strict=True):
            folded, code = symmetry.preferred(folded, code)
            (tracking if symmetry.is_tracked else lots).append(code)
        return torch.cat([folded, *lots, kept, *tracking])

    def reading(self, smooth: Tensor, discrete: Tensor, _: Names) -> dict[str, Tensor]:
        """`smooth` holds the continuous coordinates, and then uniforms."""
        parts = [len(smooth) - self.num_uniforms, len(self.summed), *self._for_labels]
        smooth, for_values, *for_labels = smooth.split(parts)
        folded, kept, codes = self._split(smooth, discrete)
        continuous = self._unfolded(folded, codes)
        for symmetry, uniforms in zip(self.how.symmetries, for_labels, strict=True):
            if symmetry.is_assumed:
                continuous = symmetry.applied(continuous, symmetry.at_random(uniforms))
        if self._summation is None:
            draw = self._replay("values", continuous, kept, self.summed)[0]
            return {"draw": draw, "moments": smooth[:0]}
        found = self._summation.elimination.posterior(self._sources(continuous, kept), for_values)
        mean = found.mean + self.how.lower[self.summed].to(smooth)
        draw = self._replay("values", continuous, kept, found.draw)[0]
        return {"draw": draw, "moments": torch.cat([mean, found.variance])}


def _discrete_shapes(whole: ModelTarget, chosen: Tensor) -> dict[str, tuple[int, ...]]:
    layout = whole.model.discrete
    flags = layout.split(torch.isin(torch.arange(layout.size), chosen))
    return {name: (int(own.sum()),) for name, own in flags.items() if own.any()}


class ReducedTarget(ModelTarget):
    """Its states hold no site values. `read` draws those, given a position."""

    separate_values = False

    def __init__(self, whole: ModelTarget, how: Reduction, summation: Summation | None) -> None:
        self.whole, self.summation, self._parts = whole, summation, _Reduced(whole, how, summation)
        self.model, self.sites, self.latent = whole.model, whole.sites, whole.latent
        self.plates = whole.plates
        self.reparameterisation = replace(whole.reparameterisation, reduction=how)
        self.reduction, self.concerns, parts = how, whole.concerns, self._parts
        self.discrete_sites, self.is_summed_out = whole.discrete_sites, parts.has_spare
        self._unfolded_width = whole.num_continuous + len(parts.relaxed) + int(parts.has_spare)
        self.num_continuous = self._unfolded_width + parts.num_lots
        shapes = dict(whole.model.continuous.shapes) | ({_SPARE: (1,)} if parts.has_spare else {})
        shapes |= _discrete_shapes(whole, parts.relaxed)
        shapes |= {_LOTS: (parts.num_lots,)} if parts.num_lots else {}
        shapes |= _discrete_shapes(whole, parts.kept)
        shapes |= {_LABELLING: (len(parts.code_sizes),)} if parts.code_sizes else {}
        self.coordinates = Layout(shapes, dict.fromkeys(shapes, torch.float64))
        self.probes = self.reduced(whole.probes)
        outputs: dict[str, tuple[int, ...]] = {"log_p": (), "terms": (1,)}
        function = OneChain(parts.density, outputs, self.num_continuous, None, whole.is_guarded)
        self.evaluator = Audited(function, self.probes[:3], None)
        self.probes = self.preferred(self.probes)
        self.probes = self.probes[self.log_p(self.probes).isfinite()]

    def reduced(self, positions: Tensor) -> Tensor:
        """From those of the whole model."""
        continuous, discrete = positions.tensor_split([self.whole.num_continuous], 1)
        spare = positions.new_zeros(len(positions), int(self._parts.has_spare))
        relaxed = counts.coordinates_of(discrete[:, self._parts.relaxed])
        return self.uncoded(
            torch.cat([continuous, relaxed, spare, discrete[:, self._parts.kept]], 1)
        )

    def uncoded(self, positions: Tensor) -> Tensor:
        """From those of the same target with no symmetry folded."""
        continuous, kept = positions.tensor_split([self._unfolded_width], 1)
        lots = [s.idle_lots(kept).expand(len(kept), -1) for s in self._parts.how.symmetries]
        codes = kept.new_zeros(len(kept), len(self._parts.code_sizes))
        return torch.cat([continuous, *lots, kept, codes], 1)

    def adopted(self, source: Target, positions: Tensor) -> Tensor:
        """From those of the whole model, or of a form of it that has the same sums and no more."""
        if isinstance(source, ReducedTarget):
            rows, width = self.whole.probes[:1].repeat(len(positions), 1), source.num_continuous
            rows[:, :width] = positions[:, :width]
            rows[:, width + source._parts.kept] = positions[:, width:]
            positions = rows
        return self.reduced(positions)

    @cached_property
    def has_gradient(self) -> bool:
        """Differences would see the steps between counts."""
        return self.whole.has_gradient if len(self._parts.relaxed) else super().has_gradient

    def _names(self, grad: bool) -> Names:
        return super()._names(grad or len(self._parts.relaxed) > 0)

    def state(self, position: Tensor, grad: bool = False) -> State:
        if len(self._parts.relaxed) == 0:
            return super().state(position, grad)
        state, own = (
            super().state(position, True),
            slice(self.whole.num_continuous, self._unfolded_width),
        )
        assert state.grad is not None
        log_p = zero_if_undefined(
            state.log_p + counts.log_tilt(position[:, own], state.grad[:, own])
        )
        return State(position, log_p, state.grad if grad else None)

    def log_p(self, position: Tensor) -> Tensor:
        return self.state(position).log_p if len(self._parts.relaxed) else super().log_p(position)

    def _with_uniforms(self, positions: Tensor) -> Tensor:
        uniforms = uniform_like(positions[:, :1].expand(-1, self._parts.num_uniforms))
        continuous, kept = positions.T.tensor_split([self.num_continuous])
        return torch.cat([continuous, uniforms.T, kept]).T

    @cached_property
    def _reader(self) -> Audited:
        shapes = {"draw": (self.sites.size,), "moments": (2 * len(self._parts.summed),)}
        width = self.num_continuous + self._parts.num_uniforms
        with seeded(0):
            points = self._with_uniforms(self.probes[:3])
            return Audited(OneChain(self._parts.reading, dict(shapes), width), points, None)

    @cached_property
    def _averaged(self) -> tuple[Tensor, Tensor]:
        """The summed coordinates that are the very elements of a site, and those columns."""
        columns = self.whole.site_columns()[self._parts.summed].to(self.device)
        return (columns >= 0).nonzero()[:, 0], columns[columns >= 0]

    @property
    def averaged_columns(self) -> Tensor:
        return self._averaged[1]

    @property
    def reader(self) -> Audited:
        return self._reader

    def read(self, rows: Tensor) -> Reading:
        places, columns = self._averaged
        if len(places) == 0:
            return Reading(self._reader(self._with_uniforms(rows), ("draw",))[0])
        draw, moments = self._reader(self._with_uniforms(rows), ("draw", "moments"))
        mean, variance = (part.index_select(0, places) for part in moments.T.chunk(2))
        exact = draw.T.index_copy(0, columns, mean).T
        return Reading(draw, exact, torch.zeros_like(draw.T).index_copy(0, columns, variance).T)

    def preferred(self, positions: Tensor) -> Tensor:
        if not self._parts.how.symmetries or len(positions) == 0:
            return positions
        return torch.vmap(self._parts.preferred)(*positions.tensor_split([self.num_continuous], 1))

    def positions_of(self, latent_values: Tensor) -> Tensor:
        return self.preferred(self.reduced(self.whole.positions_of(latent_values)))

    def spread(self) -> Spread:
        if self._parts.has_spare:
            draws = torch.randn(_SPARE_DRAWS, 1).to(self.probes)
            return Spread.of(draws, draws[:1], 1, draws[:0])
        whole = self.whole.spread()
        draws = self.reduced(torch.cat([whole.by_site, whole.values], 1))
        draws[:, self._unfolded_width : self.num_continuous].normal_()
        for column, size in enumerate(self._parts.code_sizes, -len(self._parts.code_sizes)):
            draws[:, column] = torch.randint_like(draws[:, column], size)
        joint, rare = self.reduced(whole.joint), self.reduced(whole.rare)
        return Spread.of(draws, joint, self.num_continuous, rare)

    def discrete_range(self, points: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.whole.discrete_range(self.whole.probes[:4])
        kept, sizes = self._parts.kept, lower.new_tensor(self._parts.code_sizes)
        return torch.cat([lower[kept], 0 * sizes]), torch.cat([upper[kept], sizes - 1])

    def site_columns(self) -> Tensor:
        columns = self.whole.site_columns()[self._parts.kept]
        return torch.nn.functional.pad(columns, (0, len(self._parts.code_sizes)), value=-1)

    def dependence(self, continuous: bool = False) -> Dependence | None:
        return None  # the sum ties together whatever is left

    def hierarchical_sites(self) -> list[str]:
        return []

    def reparameterised(self, how: Reparameterisation) -> "ReducedTarget":
        return self

    @property
    def path_examples(self) -> Tensor | None:
        return self.whole.path_examples

    def fingerprint(self) -> bytes:
        return self.whole.fingerprint()

    def guard(self) -> None:
        """The whole model too, from which any other reduction takes its guard."""
        self.whole.guard()
        super().guard()

    def whole_draws(self, points: Tensor) -> Tensor:
        with seeded(0):
            draws = self.read(points).draw[:, : self.sites.only(self.latent).size]
        positions = self.whole.positions_of(draws)
        return positions[positions.isfinite().all(1)]

    def noisiest_site(self, point: Tensor) -> str | None:
        positions = self.whole_draws(point[None])
        return self.whole.noisiest_site(positions[0]) if len(positions) else None

    def audit(self, points: Tensor) -> None:
        """The tapes are held against the model itself at whole draws."""
        self.evaluator.audit(points)
        with seeded(0):
            self._reader.audit(self._with_uniforms(points))
        if len(positions := self.whole_draws(points)):
            self.whole.audit(positions)


def reduced(target: Target, how: Reduction | None) -> Target:
    """As a checkpoint describes it."""
    if how is None or not isinstance(target, ModelTarget):
        return target
    summation = None
    if how.sizes.any():
        found, traced = target.dependence(), target.whole_tape
        if found is None or traced is None:
            raise StorageError("The checkpoint's model was traced, and this one cannot be.")
        lengths = [piece.shape[0] for piece in terms_in_pieces(traced).outputs]
        summation = Summation.planned(found, lengths, how.sizes, sys.maxsize)
    return ReducedTarget(target, how, summation)
