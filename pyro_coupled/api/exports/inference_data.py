"""Runs as ArviZ ``InferenceData``. Only plain draws go in, never the signed corrections."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pyro.infer import MCMC
from torch import Tensor

from ...base.arguments import check_callable, check_count
from ...estimator.runs.compute import borrowed_process
from ...model.flattening.run import BoundModel
from ..reports.extras import require
from ..result import Result, kept_draws
from .likelihood import Likelihood

_CHAINS, _SAMPLES = 4, 4000
_NOTE = (
    "Plain MCMC draws after burn-in, without the bias correction. Each chain joins the draws of "
    "{} pairs end to end."
)


def _joined_chains(
    result: Result, num_chains: int | None, num_samples: int | None
) -> tuple[dict[str, Tensor], dict[str, str]]:
    """A few long chains, which is what ArviZ is built for, from the many short ones."""
    settings = result.settings
    num_pairs, length, _ = kept_draws(result, "to_arviz").atoms.chain.shape
    chains = num_chains or min(_CHAINS, num_pairs)
    wanted = num_samples or max(_SAMPLES, chains)
    if chains > min(num_pairs, wanted):
        raise ValueError(
            f"num_chains={chains} is more than the {num_pairs} pairs or the {wanted} draws"
        )
    pairs = min(num_pairs, wanted) // chains * chains
    steps = min(length, -(-wanted // pairs))
    draws = result.get_samples(steps, group_by_chain=True, sites=[*result.mean])
    shape = (chains, pairs // chains * steps)
    joined = {name: v[:pairs].reshape(*shape, *v.shape[2:]) for name, v in draws.items()}
    notes = {"note": _NOTE.format(pairs // chains), "warnings": "\n".join(result.warnings)}
    return joined, notes | {"kernel": settings.kernel}


def _divergences(mcmc: MCMC) -> dict[str, Tensor]:
    # `mcmc.diagnostics()` would also compute R-hat, which fails for integer sites.
    if not all("divergences" in chain for chain in mcmc._diagnostics):
        return {}
    diverging = torch.zeros(mcmc.num_chains, mcmc.num_samples, dtype=torch.bool, device="cpu")
    for row, chain in zip(diverging, mcmc._diagnostics, strict=True):
        row[chain["divergences"]] = True
    return {"diverging": diverging}


def _arrays(tensors: Mapping[str, Tensor]) -> dict[str, Any] | None:
    return {name: np.array(v.detach().cpu().numpy()) for name, v in tensors.items()} or None


def _plottable(draws: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """ArviZ subtracts values to draw them, which NumPy refuses for booleans."""
    return {name: v.long() if v.dtype == torch.bool else v for name, v in draws.items()}


def _container(
    arviz: Any, groups: Mapping[str, Mapping[str, Tensor]], coords: Any, dims: Any
) -> Any:
    """An `InferenceData` before ArviZ 1, and an `xarray.DataTree` from then on."""
    arrays = {name: _arrays(group) for name, group in groups.items() if group}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**arrays, coords=coords, dims=dims)
    return arviz.from_dict(arrays, coords=coords, dims=dims)


def _pointwise_dims(
    pointwise: dict[str, Tensor], observed: dict[str, Tensor], dims: Mapping[str, Sequence[str]]
) -> dict[str, list[str]]:
    """The data's own dimensions, unless masked entries were dropped or the data were broadcast."""
    names = {}
    for name, values in pointwise.items():
        count = values.dim() - 2
        if values.shape[2:] == observed[name].shape[:count]:
            names[name] = list(dims.get(name, ())[:count])
        else:
            names[name] = [f"{name}_point_{i}" for i in range(count)]
    return names


def to_arviz(
    run: Result | MCMC,
    *,
    model: Callable[..., Any] | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    log_likelihood: bool = True,
    num_chains: int | None = None,
    num_samples: int | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> Any:
    """An ``arviz.InferenceData`` from a `Result`, or from a Pyro ``MCMC`` run.

    ArviZ 1 and later get an ``xarray.DataTree``, which has taken that class's place.

    The draws are plain MCMC draws after burn-in, so what ArviZ computes from them is not unbiased.
    A result's many short chains are thinned and joined end to end. That blinds R-hat: judge
    convergence by ``result.warnings`` and the meeting times.

    :param model: with ``args`` and ``kwargs``, gives the observed data and the pointwise log
        likelihoods that ``az.loo`` needs. A Pyro run supplies its own.
    :param log_likelihood: ``False`` leaves the model unused.
    :param num_chains: for a result, 4 by default. Its number of pairs joins nothing.
    :param num_samples: for a result, about how many draws to take in all; 4,000 by default.
    :param coords: as for ``az.from_dict``, like ``dims``.
    """
    check_callable("model", model, optional=True)
    check_count("num_chains", num_chains, 1, optional=True)
    check_count("num_samples", num_samples, 1, optional=True)
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple of the model's arguments, such as (data,)")
    if model is None and (args or kwargs):
        raise ValueError("args and kwargs go to the model, so pass model= too")
    arviz = require("arviz", "arviz")
    statistics, notes = dict[str, Tensor](), dict[str, str]()
    if isinstance(run, MCMC):
        if run._samples is None:
            raise ValueError("Call run() on the MCMC before converting it")
        if num_chains or num_samples:
            raise ValueError("num_chains and num_samples are for a Result. A Pyro run has its own.")
        draws, statistics = dict(run.get_samples(group_by_chain=True)), _divergences(run)
        if model is None:
            model, args, kwargs = getattr(run.kernel, "model", None), run._args, run._kwargs
    elif isinstance(run, Result):
        draws, notes = _joined_chains(run, num_chains, num_samples)
    else:
        raise TypeError(f"run must be a Result or a pyro.infer.MCMC, got {type(run).__name__}")

    observed, pointwise = dict[str, Tensor](), dict[str, Tensor]()
    if model is not None and log_likelihood:
        lead = next(iter(draws.values())).shape[:2]
        flat = {name: value.detach().flatten(0, 1) for name, value in draws.items()}
        with borrowed_process():
            likelihood = Likelihood(BoundModel(model, tuple(args), dict(kwargs or {})), flat)
            pointwise = {name: v.unflatten(0, lead) for name, v in likelihood.pointwise().items()}
        draws |= {name: value.unflatten(0, lead) for name, value in likelihood.latent.items()}
        observed = likelihood.observed

    named = {name: list(names) for name, names in (dims or {}).items()}
    groups = {"posterior": _plottable(draws), "sample_stats": statistics, "observed_data": observed}
    data = _container(arviz, groups, coords and dict(coords), named)
    data.posterior.attrs.update(notes, inference_library="pyro_coupled")
    if pointwise:
        names = _pointwise_dims(pointwise, observed, named)
        group = arviz.dict_to_dataset(_arrays(pointwise), coords=coords, dims=names)
        if hasattr(data, "add_groups"):
            data.add_groups(log_likelihood=group)
        else:
            data["log_likelihood"] = group
    return data
