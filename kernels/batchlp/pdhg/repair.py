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
ROUNDS = 6


def repair(
    lp: LP, rows: Rows, x: Float[Array, " column"], y: Float[Array, " row+slot"], wanted: Bool[Array, ""]
) -> Float[Array, " row+slot"]:
    """Newton's method on the reduced costs of the wrong sign. It may fail, which the certificate will show."""
    no_lower, no_upper = x - lp.lower > FAR, lp.upper - x > FAR
    equality = rows.lower == rows.upper

    def reduced_cost(y: Array) -> Array:
        return lp.cost - rows.weighted(y, len(x))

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
    rows: Rows, movable: Bool[Array, " row+slot"], pinned: Bool[Array, " column"], reduced: Float[Array, " column"]
) -> Float[Array, " row+slot"]:
    """The change of the movable duals that zeroes the pinned reduced costs: least squares by conjugate gradients."""

    def gradient_at(residual: Array) -> Array:
        return jnp.where(movable, rows.times(residual), 0)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        *_, squared, count = carry
        return (squared > (NOISE / 100) ** 2) & (count < 2 * len(movable))

    def descend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        change, residual, direction, squared, count = carry
        effect = jnp.where(pinned, rows.weighted(direction, len(reduced)), 0)
        length = squared / (effect @ effect)
        residual = residual - length * effect
        gradient = gradient_at(residual)
        following = gradient @ gradient
        return change + length * direction, residual, gradient + following / squared * direction, following, count + 1

    residual = jnp.where(pinned, reduced, 0)
    gradient = gradient_at(residual)
    start: tuple[Array, ...] = jnp.zeros_like(gradient), residual, gradient, gradient @ gradient, jnp.zeros((), int)
    return lax.while_loop(unfinished, descend, start)[0]
