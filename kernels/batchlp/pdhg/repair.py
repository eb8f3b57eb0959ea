"""Duals whose Lagrangian is finite.

A column with an infinite bound needs a reduced cost of the right sign, which a first-order method reaches only in
the limit. A bound implied by the right-hand side would hide the error, but then the Lagrangian would hold for that
right-hand side alone. So the duals are moved, as little as possible, until the signs are right.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from batchlp.certificate import DUAL_TOLERANCE
from batchlp.lp import LP
from batchlp.pdhg.rows import Rows

FAR = 1e4  # a bound this far from x is as costly as an infinite one
NOISE = DUAL_TOLERANCE / 100
ROUNDS, STEPS_A_ROUND = 6, 12


def repair(
    lp: LP, rows: Rows, x: Float[Array, " column"], y: Float[Array, " dual"], wanted: Bool[Array, ""]
) -> Float[Array, " dual"]:
    """Newton's method on the reduced costs of the wrong sign. It may fail, which the certificate will show."""
    no_lower = x - lp.lower > FAR
    no_upper = lp.upper - x > FAR
    equality = rows.lower == rows.upper

    def reduced_cost(y: Array) -> Array:
        return lp.cost - rows.weighted(y)

    def wrong(reduced: Array, margin: float) -> Array:
        return (no_lower & (reduced > margin)) | (no_upper & (reduced < -margin))

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        _, reduced, round_ = carry
        return wanted & wrong(reduced, NOISE).any() & (round_ < ROUNDS)

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, reduced, round_ = carry
        pinned = wrong(reduced, -NOISE) & unfinished(carry)
        moved = y + _least_change(rows, equality | (y != 0), pinned, reduced)
        y = jnp.where(equality | (moved * y > 0), moved, 0)
        return y, reduced_cost(y), round_ + 1

    return lax.while_loop(unfinished, newton, (y, reduced_cost(y), jnp.zeros((), int)))[0]


def _least_change(
    rows: Rows, movable: Bool[Array, " dual"], pinned: Bool[Array, " column"], reduced: Float[Array, " column"]
) -> Float[Array, " dual"]:
    """The change of the movable duals that zeroes the pinned reduced costs: least squares by conjugate gradients."""

    def gradient_at(residual: Array) -> Array:
        return jnp.where(movable, rows.times(residual), 0)

    def descend(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        change, residual, direction, squared = carry
        effect = jnp.where(pinned, rows.weighted(direction), 0)
        unfinished = squared > (NOISE / 100) ** 2
        length = jnp.where(unfinished, squared / (effect @ effect), 0)
        residual = residual - length * effect
        gradient = gradient_at(residual)
        following = gradient @ gradient
        turned = gradient + jnp.where(unfinished, following / squared, 0) * direction
        return change + length * direction, residual, turned, following

    residual = jnp.where(pinned, reduced, 0)
    gradient = gradient_at(residual)
    start: tuple[Array, ...] = jnp.zeros_like(gradient), residual, gradient, gradient @ gradient
    return lax.fori_loop(0, STEPS_A_ROUND, descend, start)[0]
