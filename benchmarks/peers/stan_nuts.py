"""Stan's NUTS through the `stanli` wheel, at its best: each metric and each program is timed."""

import inspect
import re
import time
from collections.abc import Iterator
from subprocess import TimeoutExpired
from typing import Any

import numpy as np
import stanli

from ..isolation import isolated
from ..models.catalogue import CATALOGUE
from ..models.stan_twins import RENAMED, TWINS
from .chain import Chain, acceptance_rate

WARMUP, FEWEST_DRAWS, MOST_DRAWS = 1000, 1000, 20_000
MOST_DENSE = 300  # coordinates; a larger dense metric cannot be learnt from this warm-up
PATIENCE, IMPORT_SECONDS = 2.0, 10.0  # a variant that takes so much longer than another is stopped


def _data(name: str) -> dict[str, Any]:
    posterior, data = CATALOGUE[name], {}
    for argument, tensor in zip(
        inspect.signature(posterior.model).parameters, posterior.args(), strict=True
    ):
        values = tensor.numpy() + (0 if tensor.is_floating_point() else 1)
        data[argument] = values.astype(int) if (values == values.round()).all() else values
    table = data["x"] if "x" in data else data["y"]
    return data | {"N": len(data["y"]), "K": table.shape[-1]}


def _parameters(code: str) -> list[str]:
    block = code.partition("parameters {")[2].partition("}")[0]
    return re.findall(r"(\w+);", block)


def one_chain(name: str, code: str, metric: str, seconds: float) -> Chain:
    """Start-up is compiling and warm-up. The rate is that of the chain, carried on."""
    data, sites, start = _data(name), _parameters(code), time.perf_counter()
    model = stanli.Model(stan_code=code, data=data, fast_math=True)
    options = {"chains": 1, "refresh": 0, "metric": metric, "delta": acceptance_rate(name)}
    warm = model.sample(seed=1, warmup=WARMUP, samples=1, **options)
    start_up = time.perf_counter() - start
    options["inits"] = model.unconstrain({site: warm[site][0].tolist() for site in sites})
    options |= {"inv_metric": warm.inv_metric, "step_size": float(warm.step_size[0])}
    count = int(np.clip(WARMUP * seconds / start_up, FEWEST_DRAWS, MOST_DRAWS))
    start = time.perf_counter()
    fit = model.sample(seed=2, warmup=0, samples=count, adapt_engaged=False, **options)
    sampling = time.perf_counter() - start
    return Chain.of({RENAMED.get(site, site): fit[site] for site in sites}, start_up, sampling)


def stan_chains(name: str, seconds: float) -> Iterator[Chain]:
    limit = None
    for code in TWINS[CATALOGUE[name].model]:
        for metric in ("diag_e", "dense_e"):
            start = time.perf_counter()
            try:
                chain = isolated(one_chain, name, code, metric, seconds, limit=limit)
            except TimeoutExpired:
                continue
            limit = limit or IMPORT_SECONDS + PATIENCE * (time.perf_counter() - start)
            yield chain
            if sum(mean.size for mean in chain.mean.values()) > MOST_DENSE:
                break
