"""The floor of a three-parameter log-normal, by maximum likelihood."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float
from numpy import ndarray

from jaxsddp.inflows.settings import optax_settings

STEPS = 600
# With a floor this many standard deviations below the data, a log-normal is as good as normal.
WIDEST_GAP = 100.0


def likeliest_floor(values: Float[ndarray, "year *series"]) -> Float[ndarray, "*series"]:
    """The floor of each series, which may hold NaNs. Given its floor, the other two parameters have a closed form."""
    lowest, spread = np.nanmin(values, axis=0), np.nanstd(values, axis=0)
    spread = np.where(spread > 0, spread, 1.0)
    with optax_settings():
        gap = _likeliest_gap(np.nan_to_num((values - lowest) / spread), ~np.isnan(values))
        return lowest - spread * np.asarray(gap)


@jax.jit
def _likeliest_gap(excess: Float[Array, "year *series"], known: Bool[Array, "year *series"]) -> Float[Array, "*series"]:
    """How far the floor lies below the lowest value. Adam treats each series on its own, so all share one descent."""
    count = known.sum(axis=0).astype(excess.dtype)

    def surprise(log_gap: Array) -> Array:
        """The negative log-likelihood a value, at the best log mean and log variance for this gap."""
        logs = jnp.log(excess + jnp.exp(log_gap))
        variance = jnp.var(logs, axis=0, where=known) + 1e-30
        return (jnp.mean(logs, axis=0, where=known) + 0.5 * jnp.log(variance)).sum()

    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, STEPS), b2=0.9, eps=1e-12)

    def step(_: int, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        log_gap, state = carry
        update, state = optimiser.update(jax.grad(surprise)(log_gap), state)
        # The likelihood grows without limit as the floor meets the lowest value. That peak is spurious: keep off it.
        return jnp.clip(log_gap + update, -jnp.log(count), jnp.log(WIDEST_GAP)), state

    start = jnp.zeros_like(count)
    return jnp.exp(jax.lax.fori_loop(0, STEPS, step, (start, optimiser.init(start)))[0])
