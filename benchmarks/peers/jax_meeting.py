"""Meeting times on a standard normal, as a jitted and vmapped JAX while loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..models.densities import random_walk_scale


class _Pair(NamedTuple):
    key: Array
    chains: tuple[Array, Array]
    steps: Array
    apart: Array


def _step(pair: _Pair) -> _Pair:
    """Reflection-maximal proposals, and one uniform for both acceptances."""
    x, y = pair.chains
    scale = random_walk_scale(len(x))
    key, for_noise, for_coins = jax.random.split(pair.key, 3)
    noise = jax.random.normal(for_noise, x.shape, jnp.float32).astype(x.dtype)  # as we draw it
    overlap, threshold = jnp.log(jax.random.uniform(for_coins, (2,)))
    shift = (x - y) / scale
    along, length = noise @ shift, shift @ shift
    agree = overlap < -along - length / 2
    to_x = x + scale * noise
    to_y = jnp.where(agree, to_x, y + scale * (noise - 2 * along / length * shift))
    move_x, move_y = (2 * threshold < old @ old - new @ new for old, new in ((x, to_x), (y, to_y)))
    chains = jnp.where(move_x, to_x, x), jnp.where(move_y, to_y, y)
    return _Pair(key, chains, pair.steps + 1, ~(agree & move_x & move_y))


@jax.jit
@jax.vmap
def _meeting_times(key: Array, x: Array, y: Array) -> Array:
    first = _Pair(key, (x, y), jnp.array(0), jnp.array(True))
    return jax.lax.while_loop(lambda pair: pair.apart, _step, first).steps


def meeting_times(x: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    return np.asarray(_meeting_times(jax.random.split(jax.random.PRNGKey(seed), len(x)), x, y))
