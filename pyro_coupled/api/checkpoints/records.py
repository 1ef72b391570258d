"""The pilot's records as the plain values that a checkpoint holds."""

from typing import Any, NamedTuple

from ...estimator.estimates.floors import Floor, LightMode
from ...estimator.estimates.stages import Aim
from ...estimator.estimates.thinning import Thinning
from ...estimator.estimates.weights import Schedule
from ...estimator.runs.controls import Controls, Langevin, Terms
from ...model.scales import Dense, Diagonal, LowRank
from ...model.targets.reparameterisation import Reduction, Reparameterisation
from ...model.targets.rescaling import Compression, Rescaling
from ...model.targets.symmetries import Symmetry
from ...pilot.choose.choice import Choice, Trajectories
from ...pilot.choose.trials import Meeting
from ...pilot.findings import Findings
from ...pilot.geometry import Geometry
from ...pilot.modes import Modes
from ...pilot.size.sizing import Plan


class Format(NamedTuple):
    kind: Any
    attributes: dict[str, str]  # by the key that a file has for each


def _format(kind: Any, keys: str, **renamed: str) -> Format:
    """An attribute has the name of its key, unless it has been `renamed`."""
    return Format(kind, {key: renamed.get(key, key) for key in keys.split()})


# This table is the file format. Classes and attributes may change their names, but a change to a
# name or a key here needs a new version. A key that an older file lacks takes its default.
FORMATS = {
    "findings": _format(
        Findings,
        "reparameterisation geometry choices joining_steps concerns averages path_examples "
        "is_guarded",
    ),
    "reparameterisation": _format(Reparameterisation, "centring rescaling reduction"),
    "reduction": _format(Reduction, "lower sizes symmetries relaxed"),
    "symmetry": _format(
        Symmetry, "size sites permuted flipped is_tracked key_columns key_weights has_lots"
    ),
    "thinning": _format(Thinning, "pairs steps stride"),
    "rescaling": _format(
        Rescaling, "origin basis columns neck levels slopes skew among compression"
    ),
    "compression": _format(Compression, "columns"),
    "geometry": _format(
        Geometry,
        "draws labels scale step_size modes structure widest divergence_rate heavy_share "
        "largest_weight visits concerns",
    ),
    "modes": _format(Modes, "weights centres roots"),
    "diagonal": _format(Diagonal, "diagonal"),
    "dense": _format(Dense, "matrix inverse"),
    "low rank": _format(LowRank, "diagonal basis stretch"),
    "choice": _format(Choice, "step_size jump_share trajectories has_jump meeting"),
    "trajectories": _format(
        Trajectories,
        "step_size num_steps contraction small_share rough langevin_size num_short short_steps",
    ),
    "meeting": _format(Meeting, "mean ninth_decile last_percentile"),
    "plan": _format(
        Plan,
        "centre schedule max_steps num_pairs reach aim controls floor heavy thinning light_mode",
    ),
    "schedule": _format(Schedule, "burn_in horizon lag"),
    "aim": _format(Aim, "precision counted most_pairs fewest_pairs"),
    "controls": _format(Controls, "terms coefficients"),
    "terms": _format(Terms, "origin step has_all_pairs"),
    "langevin": _format(Langevin, "scale size"),
    "floor": _format(Floor, "rounding reach variance"),
    "light mode": _format(LightMode, "quantity mass"),
}
# Of the two extra kernels that version 2 could have. Every pair is unbiased with or without them,
# so such a run is finished by its main kernel alone.
_RETIRED_KEYS = {"averaging", "outliers", "has_two_kernels", "has_prelude"}
_NAMES = {each.kind: name for name, each in FORMATS.items()}


def as_stored(item: Any) -> Any:
    if name := _NAMES.get(type(item)):
        attributes = FORMATS[name].attributes.items()
        fields = {key: as_stored(getattr(item, attribute)) for key, attribute in attributes}
        return {"record": name, "fields": fields}
    if isinstance(item, dict):
        return {"entries": {key: as_stored(value) for key, value in item.items()}}
    return [*map(as_stored, item)] if isinstance(item, list) else item


def restored(item: Any) -> Any:
    if not isinstance(item, dict):
        return [*map(restored, item)] if isinstance(item, list) else item
    if "entries" in item:
        return {key: restored(value) for key, value in item["entries"].items()}
    kind, attributes = FORMATS[item["record"]]
    fields = {key: value for key, value in item["fields"].items() if key not in _RETIRED_KEYS}
    return kind(**{attributes[key]: restored(value) for key, value in fields.items()})
