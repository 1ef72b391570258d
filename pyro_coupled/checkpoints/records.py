"""The pilot's records as the plain values that a checkpoint holds."""

import inspect
from typing import Any

from ..estimates.floors import Floor, LightMode
from ..estimates.stages import Aim
from ..estimates.thinning import Thinning
from ..estimates.weights import Schedule
from ..moves.outliers import Outliers
from ..runs.controls import Controls, Langevin, Terms
from ..scales import Dense, Diagonal, LowRank
from ..targets.reduced.symmetries import Symmetry
from ..targets.reparameterisation import Reduction, Reparameterisation
from ..targets.rescaling import Compression, Rescaling
from ..tuning.adapt.geometry import Geometry
from ..tuning.adapt.modes import Modes
from ..tuning.choose.choice import Choice, Meeting, Trajectories
from ..tuning.pilot import Findings
from ..tuning.size.sizing import Plan

# Files hold these names and those of the records' fields. Changing one needs a new format version.
_RECORDS: dict[str, Any] = {
    "findings": Findings,
    "reparameterisation": Reparameterisation,
    "reduction": Reduction,
    "symmetry": Symmetry,
    "thinning": Thinning,
    "rescaling": Rescaling,
    "compression": Compression,
    "geometry": Geometry,
    "modes": Modes,
    "diagonal": Diagonal,
    "dense": Dense,
    "low rank": LowRank,
    "choice": Choice,
    "trajectories": Trajectories,
    "meeting": Meeting,
    "outliers": Outliers,
    "plan": Plan,
    "schedule": Schedule,
    "aim": Aim,
    "controls": Controls,
    "terms": Terms,
    "langevin": Langevin,
    "floor": Floor,
    "light mode": LightMode,
}
_NAMES = {kind: name for name, kind in _RECORDS.items()}


def as_stored(item: Any) -> Any:
    if type(item) in _NAMES:
        names = inspect.signature(type(item)).parameters
        fields = {name: as_stored(getattr(item, name)) for name in names}
        return {"record": _NAMES[type(item)], "fields": fields}
    if isinstance(item, dict):
        return {"entries": {key: as_stored(value) for key, value in item.items()}}
    return [*map(as_stored, item)] if isinstance(item, list) else item


def restored(item: Any) -> Any:
    if not isinstance(item, dict):
        return [*map(restored, item)] if isinstance(item, list) else item
    if "entries" in item:
        return {key: restored(value) for key, value in item["entries"].items()}
    return _RECORDS[item["record"]](**{name: restored(v) for name, v in item["fields"].items()})
