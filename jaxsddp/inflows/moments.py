"""Move a small sample until it has the moments of the distribution it came from."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from numpy import ndarray

from jaxsddp.inflows.settings import optax_settings

STEPS = 300


def match_moments(
    draws: Float[ndarray, "opening site"], covariance: Float[ndarray, "site site"], logarithm: bool
) -> Float[ndarray, "opening site"]:
    """Adjust normal draws so that they, or with `logarithm` their exponentials, have the right moments.

    Means come out exact. Too few openings cannot have all the rest: variances then come first, and skewness last.
    """
    count, varies = len(draws), np.diag(covariance) > 0
    covariance = covariance[np.ix_(varies, varies)]
    spread = np.sqrt(np.diag(covariance))
    # For log-normal noise the moments are those of the noise over its mean.
    target = np.expm1(covariance) if logarithm else covariance
    deviation = np.sqrt(np.diag(target))
    skewness = deviation * (deviation**2 + 3) if logarithm else np.zeros_like(deviation)
    # The most skewed sample is one flood and no droughts at all, so stay well short of it.
    skewness = np.minimum(skewness, 0.5 * (count - 2) / np.sqrt(max(count - 1, 1)))

    centred = np.zeros((count, len(spread)))
    if count > 1 and varies.any():
        with optax_settings():
            centred = np.asarray(_descend(draws[:, varies] / spread, spread, target, skewness, logarithm))
    matched = np.zeros_like(draws)
    matched[:, varies] = centred + spread**2 / 2 if logarithm else centred
    return matched


@partial(jax.jit, static_argnames="logarithm")
def _descend(
    start: Float[Array, "opening site"],
    spread: Float[Array, " site"],
    covariance: Float[Array, "site site"],
    skewness: Float[Array, " site"],
    logarithm: bool,
) -> Float[Array, "opening site"]:
    """L-BFGS on standardised draws. The result has mean zero or, with `logarithm`, exponentials of mean one."""
    count, sites = start.shape
    deviation = jnp.sqrt(jnp.diag(covariance))
    correlation = covariance / jnp.outer(deviation, deviation)

    def centre(standard: Array) -> Array:
        draws = standard * spread
        return jax.nn.log_softmax(draws, axis=0) + np.log(count) if logarithm else draws - draws.mean(axis=0)

    def mismatch(standard: Array) -> Array:
        scores = (jnp.expm1(centre(standard)) if logarithm else centre(standard)) / deviation
        error = scores.T @ scores / count - correlation
        skew_error = (scores**3).mean(axis=0) - skewness
        return 10 * (jnp.diag(error) ** 2).sum() + (error**2).sum() / sites + 0.01 * (skew_error**2).sum()

    optimiser = optax.lbfgs()

    def step(carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        standard, state = carry
        value, gradient = optax.value_and_grad_from_state(mismatch)(standard, state=state)
        update, state = optimiser.update(gradient, state, standard, value=value, grad=gradient, value_fn=mismatch)
        return standard + update, state

    def unfinished(carry: tuple[Array, optax.OptState]) -> Array:
        steps, gradient = (optax.tree_utils.tree_get(carry[1], key) for key in ("count", "grad"))
        return (steps == 0) | ((steps < STEPS) & (jnp.linalg.norm(gradient) > 1e-8))

    return centre(jax.lax.while_loop(unfinished, step, (start, optimiser.init(start)))[0])
