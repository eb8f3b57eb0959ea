"""The two steps of the bounded dual simplex: a pivot, and letting in a violated cut."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from batchlp.select import either, entry, index_of, once, put, tag
from batchlp.simplex.basis import Basis, Leaving, Move, System
from batchlp.simplex.support import NEVER, Pick, Search

SMALLEST_PIVOT = 1e-9
HARRIS = 1e-11  # how far a reduced cost may cross zero for the sake of a larger pivot
FEW_PIVOTS = 64
BREAKPOINTS, BREAKPOINTS_IN_LOCKSTEP = 128, 8  # that a step reaches, at most


class Tableau(NamedTuple):
    basis: Basis
    reduced: Float[Array, " variable"]  # those of the logicals are the duals, or once it is blocked a Farkas ray
    leaving: Leaving
    blocked: Bool[Array, ""]  # nothing can bring the leaving variable back: the LP is infeasible
    optimal: Bool[Array, ""]  # no bound, row or cut is violated
    pivots: Int[Array, ""]

    @property
    def can_pivot(self) -> Bool[Array, ""]:
        return (self.leaving.excess != 0) & ~self.blocked

    @property
    def finished(self) -> Bool[Array, ""]:
        return self.optimal | self.blocked


class Walk(NamedTuple):
    """Along the breakpoints of a ratio test."""

    state: Any  # of the search
    key: Int[Array, ""]
    left: Float[Array, ""]  # of the excess
    passed: Int[Array, " breakpoint"]
    passes: Int[Array, ""]


def long_step(system: System, search: Search, relief: Callable[[Array], Array], excess: Array) -> tuple[Array, ...]:
    """Walk the breakpoints in order while flipping a bound leaves some excess.

    Returns the key that stops us, and a list of the variables passed, with its length. Few are passed on average,
    so a search for each is much cheaper than a sort. To stop early is to take a shorter step, which is as valid.
    """

    def after(walk: Walk) -> Walk:
        state, key = search.following(walk.state, walk.key)
        variable, passes = index_of(key, len(system.cost)), walk.passes + 1
        return Walk(state, key, walk.left - relief(variable), put(walk.passed, passes, variable), passes)

    def goes_on(walk: Walk) -> Array:
        return (walk.left > 0) & (walk.key < NEVER) & (walk.passes < BREAKPOINTS - 1)

    first = Walk(search.state, jnp.asarray(-1), excess, jnp.zeros(BREAKPOINTS, jnp.int32), jnp.asarray(-1))
    last = system.repeat(goes_on, after, first, BREAKPOINTS_IN_LOCKSTEP)
    return last.key, last.passed, last.passes


def leeways(system: System, pivots: Array) -> Float[Array, " variable"]:
    """What the ratio test adds to each reduced cost, which settles its ties.

    A variable with a wide range gets little, and so enters first: it is the least likely to overshoot and leave again.
    That takes small pivots too, among which a degenerate LP can wander for ever, so later the largest pivot wins.
    """
    reach = jnp.clip(system.upper - system.lower, 0, jnp.where(pivots < FEW_PIVOTS, 100, 0))
    return HARRIS / (1 + reach)


def pivot(system: System, leeway: Float[Array, " variable"], tableau: Tableau) -> Tableau:
    basis, reduced, leaving, _, _, pivots = tableau
    basis, row = basis.pivot_row(system, leaving)
    alpha, variables = row.alpha, len(reduced)

    def target(pick: Pick) -> Array:
        """A variable relieves the excess by moving the way of its alpha, until it reaches this bound."""
        return jnp.where(pick(alpha) > 0, pick(system.upper), pick(system.lower))

    def margin(pick: Pick) -> Array:
        return jnp.maximum(jnp.where(pick(alpha) > 0, pick(reduced), -pick(reduced)), 0.0)

    def relief(variable: Array) -> Array:
        pick = partial(entry, index=variable)
        return pick(alpha) * (target(pick) - pick(basis.x))

    def breakpoints(pick: Pick) -> Array:
        rate = jnp.abs(pick(alpha))
        eligible = (pick(basis.place) < 0) & (target(pick) != pick(basis.x)) & (rate > SMALLEST_PIVOT * row.norm)
        return jnp.where(eligible, (margin(pick) + pick(leeway)) / rate, jnp.inf)

    search = row.support.search(breakpoints)
    stop, passed, passes = long_step(system, search, relief, jnp.abs(leaving.excess) - 0.5 * system.tolerance)

    # Where nothing can enter, the leaving variable takes its own place, which spares the loop a branch.
    blocked = stop >= NEVER
    entering = jnp.where(blocked, leaving.variable, index_of(stop, variables))
    at = partial(entry, index=entering)
    step = jnp.where(blocked, 0.0, margin(at) / jnp.abs(at(alpha)))

    def flipped(pick: Pick, x: Array) -> Array:
        crossed = search.before(pick, stop) & (margin(pick) - step * jnp.abs(pick(alpha)) <= HARRIS) & ~blocked
        return jnp.where(crossed, target(pick), pick(x))

    def stepped(pick: Pick, reduced: Array) -> Array:
        return jnp.where(blocked, 0.0, 1.0) * reduced - jnp.where(blocked, 1.0, step) * pick(alpha)

    basis = basis.moved(system, Move(leaving, entering, row, passed, passes, flipped))
    basis, reduced, step = once((basis, reduced, step))  # so that XLA updates `reduced` in place
    reduced = row.support.updated(reduced, stepped, everywhere=blocked)
    following = either(blocked, leaving, basis.worst(system))
    return Tableau(basis, reduced, following, blocked, jnp.asarray(False), pivots + jnp.where(blocked, 0, 1))


def admit(system: System, deepest: Callable[[Array], Array], tableau: Tableau) -> Tableau:
    """Once all bounds hold, and only then since pricing costs more, let in the violated rows and the deepest cut."""
    basis, any_row = tableau.basis.settled().with_violated_rows(system)
    point = jnp.concatenate([basis.x[: system.coupled], system.parameters])
    cut = deepest(point)
    depth, feasible = cut @ point, tableau.leaving.excess == 0
    violated = feasible & (depth > system.tolerance * (1 + 0.01 * (jnp.abs(cut) @ jnp.abs(point))))

    slots = len(basis.slots)
    slot, violated = once((slackest_free(basis.place[-slots:], basis.x[-slots:]), violated))
    return tableau._replace(
        basis=basis.with_cut(system, slot, cut, depth, violated),
        leaving=either(violated, Leaving(len(basis.x) - slots + slot, depth), tableau.leaving),
        optimal=feasible & ~violated & ~any_row,
    )


def slackest_free(place: Int[Array, " slot"], activity: Float[Array, " slot"]) -> Int[Array, ""]:
    """Among equals it is the first, so that the slots in use stay together."""
    slack = jnp.where(place >= 0, jnp.abs(activity), -1.0)[::-1]
    return len(slack) - 1 - index_of(tag(slack, len(slack)).max(), len(slack))
