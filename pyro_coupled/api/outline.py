"""All that a result needs besides its pairs, which a checkpoint keeps beside them."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..base.layout import Layout
from ..estimator.estimates.floors import Floor, LightMode
from ..estimator.estimates.record import Corrections, PairRecord
from ..estimator.estimates.reliability import concerns, slow_joining, unvisited
from ..estimator.estimates.weights import Schedule
from .checkpoints.records import as_stored, restored
from .reports.labels import Plates
from .reports.settings import Settings


def layout_to_list(layout: Layout) -> list[Any]:
    dtypes = {name: str(dtype).removeprefix("torch.") for name, dtype in layout.dtypes.items()}
    return [[name, shape, dtypes[name]] for name, shape in layout.shapes.items()]


def layout_from_list(stored: list[Any]) -> Layout:
    shapes = {name: tuple(shape) for name, shape, _ in stored}
    return Layout(shapes, {name: getattr(torch, dtype) for name, _, dtype in stored})


def _with_sample_of(record: PairRecord, pairs: int) -> PairRecord:
    """Stored blocks may hold more, even if none is wanted now."""
    if record.sample is None or pairs == 0:
        return record._replace(sample=None, corrections=None)
    kept = record.corrections
    corrections = kept and Corrections(*(part[kept.pair < pairs] for part in kept))
    return record._replace(sample=record.sample[:pairs], corrections=corrections)


@dataclass(frozen=True)
class Outline:
    layout: Layout
    settings: Settings
    latent: list[str]
    functions: list[str]
    plates: Plates
    doubts: list[str]  # that the pairs' estimates cannot show
    coverage: list[str]  # those which say that the chains may lack part of the posterior
    joining_steps: int
    floor: Floor | None
    light_mode: LightMode | None
    heavy: list[str]
    is_averaged: Tensor
    padding: dict[str, Tensor]  # masked-out entries of latents, whose placeholders are no estimate
    kept_pairs: int

    def stored(self) -> dict[str, Any]:
        fields = {name: as_stored(item) for name, item in vars(self).items()}
        own = {"layout": layout_to_list(self.layout), "settings": asdict(self.settings)}
        return fields | own

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Outline":
        own = layout_from_list(stored.pop("layout")), Settings(**stored.pop("settings"))
        return cls(*own, **{name: restored(item) for name, item in stored.items()})

    def aiming_for(self, precision: float | None) -> "Outline":
        return replace(self, settings=replace(self.settings, precision=precision))

    def filled(self, record: PairRecord) -> tuple[Any, ...]:
        """The arguments of a `Result`."""
        settings = replace(self.settings, num_pairs=len(record.replicates))
        schedule = Schedule(settings.burn_in, settings.horizon, settings.lag)
        coverage = self.coverage + slow_joining(record, schedule, self.joining_steps)
        steps, layout = settings.num_pairs * schedule.length, self.layout
        record = record._replace(floor=self.floor.at(steps) if self.floor else None, ends=None)
        doubts = [
            *dict.fromkeys(self.doubts + coverage),
            *unvisited(self.light_mode, steps),
            *concerns(record, schedule, settings.precision, layout, self.heavy, self.is_averaged),
        ]
        if self.padding:
            record = record._replace(replicates=record.replicates.clone())
        for name, replicates in layout.split(record.replicates).items():
            if name in self.padding:
                replicates.masked_fill_(self.padding[name].to(replicates.device), torch.nan)
        record = _with_sample_of(record, self.kept_pairs)
        return record, layout, self.latent, self.functions, settings, doubts, coverage, self.plates
