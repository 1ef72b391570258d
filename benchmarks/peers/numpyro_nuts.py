"""NumPyro's NUTS: with a dense mass matrix on a small model, and its default on a larger one."""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_median, init_to_uniform

from ..models.catalogue import CATALOGUE
from ..models.discrete import DISCRETE, MANY_ROWS
from ..models.posteriors import POSTERIORS
from ..models.twins import TWINS
from .chain import Chain, acceptance_rate

WARMUP = 1000
SMALL_STRIDE, STRIDE = 5000, 200  # draws between looks at the clock
FEWEST_DRAWS = 1000


def numpyro_nuts(name: str, seconds: float) -> Chain:
    """Start-up is a whole run of one draw. The rate is that of its chain, carried on.

    The loop that carries it on is compiled off the clock, since a user compiles only once.
    """
    args = tuple(jnp.asarray(tensor.numpy()) for tensor in CATALOGUE[name].args())
    is_small = name in POSTERIORS
    stride, acceptance = SMALL_STRIDE if is_small else STRIDE, acceptance_rate(name)
    start = time.perf_counter()
    kernel = NUTS(
        partial(TWINS[name], *args),
        dense_mass=is_small,
        target_accept_prob=acceptance,
        # From its default start it can stay in a labelling that the priors rule out.
        init_strategy=init_to_median if name in DISCRETE | MANY_ROWS else init_to_uniform,
    )
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=1, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0))
    state = jax.block_until_ready(mcmc.last_state)
    start_up = time.perf_counter() - start

    def draw(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, state.z

    loop = jax.jit(lambda state: jax.lax.scan(draw, state, length=stride)).lower(state).compile()
    parts, sampling, start = [], 0.0, time.perf_counter()
    while sampling < seconds or len(parts) * stride < FEWEST_DRAWS:
        state, part = jax.block_until_ready(loop(state))
        parts.append(part)
        sampling = time.perf_counter() - start
    free = {site: np.concatenate([part[site] for part in parts]) for site in parts[0]}
    draws = jax.jit(jax.vmap(kernel.postprocess_fn((), {})))(free)
    return Chain.of({site: np.asarray(v) for site, v in draws.items()}, start_up, sampling)
