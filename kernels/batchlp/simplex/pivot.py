"""One step of the bounded dual simplex."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp.lp import Cuts
from batchlp.select import entry, greatest, index_of, largest, put, tag
from batchlp.simplex.basis import Basis, System

SMALLEST_PIVOT = 1e-9
HARRIS = 1e-11  # how far a reduced cost may cross zero for the sake of a larger pivot
NEVER = np.iinfo(np.int64).max


class Leaving(NamedTuple):
    """A basic variable outside its bounds. A violated cut is one too, once it has a slot."""

    variable: Int[Array, ""]
    excess: Float[Array, ""]  # positive above the upper bound, negative below the lower, zero if there is none


class Tableau(NamedTuple):
    basis: Basis
    reduced: Float[Array, " variable"]
    leaving: Leaving
    blocked: Bool[Array, ""]  # nothing can bring the leaving variable back: the LP is infeasible
    pivots: Int[Array, ""]

    @property
    def unfinished(self) -> Bool[Array, ""]:
        return (self.leaving.excess != 0) & ~self.blocked


def jitter(size: int, pivots: Array, patience: int) -> Float[Array, " size"]:
    """Ones at first, then factors that change with each pivot: choices made at random do not cycle."""
    table = np.concatenate([np.ones(size), np.random.default_rng(0).uniform(0.05, 1, size + 1024)])
    first = jnp.where(pivots < patience, 0, size + ((pivots * 389) & 1023))
    return lax.dynamic_slice_in_dim(jnp.asarray(table), first, size, allow_negative_indices=False)


def choose_leaving(system: System, cuts: Cuts, basis: Basis, tolerance: Array, noise: Array) -> tuple[Basis, Leaving]:
    """The worst violated bound or, only when all bounds hold, the deepest cut, since pricing costs more."""
    x = basis.x
    # A cut's activity is a small difference of terms as large as the columns it touches.
    least = jnp.where(
        jnp.arange(len(x)) < len(x) - len(basis.slots), 1.0, 1 + 0.01 * jnp.abs(x[: system.coupled]).sum()
    )
    beyond = jnp.maximum(system.lower - x, x - system.upper) - tolerance * (least + jnp.abs(x))
    key = tag(beyond * noise, len(x)).max()
    variable = index_of(key, len(x))

    def by_bound() -> tuple[Basis, Leaving]:
        value = entry(x, variable)
        return basis, Leaving(
            variable, value - jnp.clip(value, entry(system.lower, variable), entry(system.upper, variable))
        )

    def by_cut() -> tuple[Basis, Leaving]:
        point = basis.point(system)
        cut = cuts.deepest(point, system.pool)
        depth = cut @ point
        violated = depth > tolerance * (1 + 0.01 * (jnp.abs(cut) @ jnp.abs(point)))
        return lax.cond(
            violated, lambda: slot_in(system, basis, cut, depth), lambda: (basis, Leaving(variable, 0 * depth))
        )

    return lax.cond(key >= 0, by_bound, by_cut)


def slot_in(system: System, basis: Basis, cut: Float[Array, " width"], depth: Array) -> tuple[Basis, Leaving]:
    """Put a cut in the slackest free slot. That slot's logical is basic, so one row of the inverse changes."""
    slots, size = len(basis.slots), len(basis.inverse)
    slot = largest(jnp.where(basis.place[-slots:] >= 0, jnp.abs(basis.x[-slots:]), -1.0))
    variable = len(basis.x) - slots + slot
    row = jnp.where(jnp.arange(size) == size - slots + slot, -1.0, basis.express(cut[: system.coupled]))

    inverse = put(basis.inverse, entry(basis.place, variable), row)
    filled = basis._replace(inverse=inverse, slots=put(basis.slots, slot, cut), x=put(basis.x, variable, depth))
    return filled, Leaving(variable, depth)


def long_step(keys: Int[Array, " variable"], relief: Float[Array, " variable"], excess: Array) -> Int[Array, ""]:
    """Walk the breakpoints in order while flipping a bound leaves some excess; return the one that stops us.

    Few are passed on average, so a search for each is much cheaper than a sort.
    """

    def after(key: Array, left: Array) -> tuple[Array, Array]:
        key = jnp.min(jnp.where(keys > key, keys, NEVER))
        return key, left - entry(relief, index_of(key, len(keys)))

    first = jnp.asarray(-1), excess
    return lax.while_loop(lambda at: (at[1] > 0) & (at[0] != NEVER), lambda at: after(*at), first)[0]


def leaving_row(basis: Basis, leaving: Leaving) -> Float[Array, " basic"]:
    """The direction in which the duals move, which is a Farkas ray if nothing blocks it."""
    return jnp.sign(leaving.excess) * entry(basis.inverse, entry(basis.place, leaving.variable))


def pivot(system: System, cuts: Cuts, tableau: Tableau, tolerance: Array) -> Tableau:
    basis, reduced, leaving, _, pivots = tableau
    variables = jnp.arange(len(reduced))
    noise = jitter(len(reduced), pivots, patience=4 * len(basis.inverse))
    direction = leaving_row(basis, leaving)
    alpha = basis.combine(system, direction)

    # A variable relieves the excess by moving the way of its alpha, until it reaches its target bound.
    target = jnp.where(alpha > 0, system.upper, system.lower)
    rate = jnp.abs(alpha)
    eligible = (basis.place < 0) & (target != basis.x) & (rate > SMALLEST_PIVOT * greatest(jnp.abs(direction)))
    margin = jnp.maximum(jnp.where(alpha > 0, reduced, -reduced), 0.0)
    keys = jnp.where(eligible, tag((margin + HARRIS * noise) / rate, len(rate)), NEVER)
    stop = long_step(keys, alpha * (target - basis.x), jnp.abs(leaving.excess) - 0.5 * tolerance)

    def advance() -> Tableau:
        entering = index_of(stop, len(keys))
        step = entry(margin, entering) / entry(rate, entering)
        flipped = (keys < stop) & (margin - step * rate <= HARRIS)
        at_bound = jnp.where(leaving.excess > 0, system.upper, system.lower)
        x = jnp.where(variables == leaving.variable, at_bound, jnp.where(flipped, target, basis.x))
        column = basis.inverse @ basis.column(system, entering)
        moved = basis._replace(x=x).exchanged(entry(basis.place, leaving.variable), entering, column)
        moved, following = choose_leaving(system, cuts, moved.balanced(system), tolerance, noise)
        priced = jnp.where(variables == entering, 0.0, reduced - step * alpha)
        return Tableau(moved, priced, following, jnp.asarray(False), pivots + 1)

    return lax.cond(stop == NEVER, lambda: tableau._replace(blocked=jnp.asarray(True)), advance)
