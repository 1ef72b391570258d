"""One run of a Pyro model with its latent values supplied, and its density collected."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...base.errors import ModelError
from ..coordinates.centring import Decentred, location_scale
from ..coordinates.charts import Chart
from ..coordinates.supports import chart_of
from ..scoring.families import accurate
from ..scoring.terms import Term, score, validation_off
from ..scoring.wrappers import Peeled, pad_right, peel
from .foreign import arrays_as_tensors, observation, pandas_errors_explained
from .integers import KeepingDigits


class Statement(NamedTuple):
    """How a site was scored, after every handler has had its say."""

    fn: Any
    peeled: Peeled
    plates: tuple[Any, ...]
    scale: Tensor | float


@dataclass
class Record:
    """What one run produced."""

    values: dict[str, Tensor] = field(default_factory=dict)  # latent and deterministic sites
    terms: dict[str, Term] = field(default_factory=dict)
    data: dict[str, Tensor] = field(default_factory=dict)  # observed values
    masks: dict[str, Tensor | bool] = field(default_factory=dict)
    event_dims: dict[str, int] = field(default_factory=dict)  # of a term, within one observation
    statements: dict[str, Statement] = field(default_factory=dict)
    plates: dict[str, list[str | None]] = field(default_factory=dict)  # along each dimension


class Supplied(NamedTuple):
    value: Tensor
    volume: Term | None  # what the change of variables adds
    free: Tensor


# Given a latent site's name, distribution and chart. A value known without coordinates is a pair.
Supply = Callable[[str, Any, Chart], Supplied | tuple[Tensor, None]]


class _Collector(Messenger):
    def __init__(self, supply: Supply, scored: bool, centring: dict[str, Tensor]) -> None:
        super().__init__()
        self.supply, self.scored, self.centring = supply, scored, centring
        self.record = Record()
        self._names: set[str] = set()

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            return _refuse_subsampling(msg)
        if name in self._names:
            raise ModelError(f"Two sites are named {name!r}. Give each site its own name.")
        self._names.add(name)
        if not hasattr(fn, "log_prob") or not hasattr(fn, "batch_shape"):
            raise ModelError(f"Site {name!r} has no density. Sample it from a Pyro distribution.")
        peeled = peel(fn, msg["mask"])
        if self.scored:
            peeled = peeled._replace(base=accurate(peeled.base))
        base, inside, known = peeled.base, False, None
        if msg["value"] is None and isinstance(base, dist.Delta):
            self.record.values[name], msg["value"] = fn.sample().clone(), fn.sample()
        elif msg["value"] is None:
            chart = _chart(name, fn, msg)
            if name in self.centring:
                chart = Decentred(
                    chart.shape, chart, location_scale(base, chart), self.centring[name]
                )
            value, volume, *free = self.supply(name, fn, chart)
            # Copies, here and above, because the model may go on to write to what it is given.
            self.record.values[name], msg["value"], inside = value, value.clone(), chart.exact
            known = chart.log_prob(base, *free) if self.scored and free else None
            if volume is not None:
                self.record.terms[f"{name} (support)"] = volume
        elif isinstance(base, dist.Delta) and (peeled.mask is False or _is_reparametrised(msg)):
            self.record.values[name] = torch.as_tensor(msg["value"]).clone()
            if peeled.mask is False:
                return None
        elif not isinstance(base, dist.Unit):
            value, is_seen = observation(name, msg["value"])
            msg["value"] = self.record.data[name] = value
            if is_seen is not None:
                peeled = _masked(name, peeled, is_seen)
        msg["done"] = True
        if self.scored:
            known = base.log_factor.clone() if isinstance(base, dist.Unit) else known
            self._score(msg, peeled, inside, known)
        return None

    def _pyro_post_sample(self, msg: Any) -> None:
        frames = [frame for frame in msg["cond_indep_stack"] if frame.vectorized]
        if (
            self.scored
            and frames
            and isinstance(msg["value"], Tensor)
            and hasattr(msg["fn"], "event_dim")
        ):
            self.record.plates[msg["name"]] = _plates(
                msg["value"].shape, msg["fn"].event_dim, frames
            )

    def _score(self, msg: Any, peeled: Peeled, inside: bool, known: Tensor | None) -> None:
        name = msg["name"]
        dims = len(peeled.shape) - len(msg["fn"].batch_shape)
        term = score(peeled, msg["value"], inside=inside, known=known)
        if isinstance(msg["scale"], Tensor) or msg["scale"] != 1:
            term = term._replace(log_prob=term.log_prob * pad_right(msg["scale"], dims))
        self.record.terms[name], self.record.event_dims[name] = term, dims
        self.record.masks[name] = pad_right(peeled.mask, len(peeled.base.event_shape))
        self.record.statements[name] = Statement(
            msg["fn"], peeled, msg["cond_indep_stack"], msg["scale"]
        )


def _plates(shape: torch.Size, event_dim: int, frames: list[Any]) -> list[str | None]:
    """A deterministic site counts all its dimensions as an event, and so is matched by size."""
    for events in (event_dim, *range(len(shape))):
        places = {len(shape) - events + frame.dim: frame for frame in frames}
        if all(place >= 0 and shape[place] == frame.size for place, frame in places.items()):
            return [places[dim].name if dim in places else None for dim in range(len(shape))]
    return [None] * len(shape)


def _masked(name: str, peeled: Peeled, is_seen: Tensor) -> Peeled:
    if dims := len(peeled.base.event_shape):
        events = is_seen.flatten(-dims)
        if not (is_seen := events.all(-1)).equal(events.any(-1)):
            raise ModelError(
                f"The masked array at site {name!r} hides part of a draw of "
                f"{type(peeled.base).__name__}. Mask whole draws, or score the seen entries by "
                "their marginal distribution."
            )
    return peeled._replace(mask=peeled.mask is not False and is_seen & peeled.mask)


def _is_reparametrised(msg: Any) -> bool:
    """Some reparametrisers leave the site's density on a point mass at its new value."""
    return peel(msg["fn"]).base.v is msg["value"]


def _chart(name: str, fn: Any, msg: Any) -> Chart:
    copies = msg["args"][0] if msg["args"] else msg["kwargs"].get("sample_shape", ())
    try:
        return chart_of(fn, (*copies, *fn.batch_shape, *fn.event_shape))
    except NotImplementedError as error:
        raise ModelError(
            f"The support of site {name!r} ({type(peel(fn).base).__name__}) has no known "
            f"coordinates: {str(error) or 'it declares none'}. Give the distribution a `support` "
            "that `biject_to` knows, or build the value from simpler sites."
        ) from None


def _refuse_subsampling(msg: Any) -> None:
    size = msg["fn"].size
    used = msg["fn"].subsample_size if msg["value"] is None else len(msg["value"])
    if used is not None and used < size:
        raise ModelError(
            f"Plate {msg['name']!r} subsamples {used} of its {size} items, so a run of the model "
            "does not give the posterior density. Remove `subsample_size` and `subsample`."
        )


class BoundModel:
    """A model with its arguments, and a private copy of the param store."""

    def __init__(
        self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> None:
        self.model, self.args, self.kwargs = model, args, kwargs
        self.centring: dict[str, Tensor] = {}  # the weights of the sites that are decentred
        self._params = pyro.get_param_store().get_state()
        self._has_large_integers: bool | None = None  # as the first whole run shows

    def run(self, supply: Supply, *, scored: bool = True) -> Record:
        # Watching every operation slows a loop, so it ends if it is of no use.
        digits = None if self._has_large_integers is False else KeepingDigits()
        with validation_off(), pyro.get_param_store().scope(self._params):
            with _Collector(supply, scored, self.centring) as collector:
                with arrays_as_tensors(), pandas_errors_explained(), digits or nullcontext():
                    self.model(*self.args, **self.kwargs)
        if self._has_large_integers is None and digits is not None:
            self._has_large_integers = digits.has_widened
        return collector.record
