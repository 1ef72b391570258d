"""NumPyro's NUTS with a dense mass matrix."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS

from ..models.posteriors import POSTERIORS
from ..models.twins import TWINS
from .chain import Chain

WARMUP = 1000
STRIDE = 5000  # draws between looks at the clock


def numpyro_nuts(name: str, seconds: float) -> Chain:
    """Start-up is a whole run of one draw. The rate is that of its chain, carried on.

    The loop that carries it on is compiled off the clock, since a user compiles only once.
    """
    args = tuple(jnp.asarray(tensor.numpy()) for tensor in POSTERIORS[name].args())
    start = time.perf_counter()
    kernel = NUTS(TWINS[name], dense_mass=True)
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=1, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0), *args)
    state = jax.block_until_ready(mcmc.last_state)
    start_up = time.perf_counter() - start

    def draw(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, args, {})
        return state, state.z

    loop = jax.jit(lambda state: jax.lax.scan(draw, state, length=STRIDE)).lower(state).compile()
    parts, sampling, start = [], 0.0, time.perf_counter()
    while sampling < seconds:
        state, part = jax.block_until_ready(loop(state))
        parts.append(part)
        sampling = time.perf_counter() - start
    free = {site: np.concatenate([part[site] for part in parts]) for site in parts[0]}
    draws = jax.jit(jax.vmap(kernel.postprocess_fn(args, {})))(free)
    return Chain.of({site: np.asarray(v) for site, v in draws.items()}, start_up, sampling)
