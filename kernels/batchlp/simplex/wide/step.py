"""One step of the wide kernel: some twenty launches for all the lanes.

A step pivots with the bound-flipping ratio test. Then it restores the rows, and looks for the basic variable and the
cut that are most violated. If there is neither the LP is solved, and otherwise one of them leaves in the next step.
Nothing branches: a lane that has nothing to do takes a step of length zero.

A GPU launches a kernel for each reduction, so a search returns what it found along with where.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from batchlp.cuts import Pricing
from batchlp.select import barrier, index_of, tag
from batchlp.simplex.pivot import HARRIS, SMALLEST_PIVOT
from batchlp.simplex.rounds import harris_tolerances
from batchlp.simplex.support import NEVER
from batchlp.simplex.wide.lanes import (
    AT_LOWER,
    AT_UPPER,
    BLOCKED,
    BUSY,
    OPTIMAL,
    PAUSED,
    Lanes,
    Leaving,
    Systems,
    entries,
    one_hot,
    resting,
    side_by_side,
)

CANDIDATES = 256  # breakpoints at which a ratio test may stop, at most


def step(pricing: Pricing, systems: Systems, before: tuple[Lanes, Leaving]) -> tuple[Lanes, Leaving]:
    """Advance every busy lane by one pivot."""
    return checked(pricing, systems, barrier(_pivoted(systems, *before)))


def checked(pricing: Pricing, systems: Systems, lanes: Lanes) -> tuple[Lanes, Leaving]:
    """Restore the rows, and choose what leaves next: the basic variable with the steepest edge, or else a cut.

    A slot whose logical is basic is free. Its cut is left to pricing, which finds it again if it matters.
    """
    basic, squared_norms = _balanced(systems, lanes)
    lanes = lanes._replace(basic=basic)
    excess = basic - jnp.clip(basic, *systems.limits_at(lanes.head))
    violated = jnp.abs(excess) > systems.tolerance[:, None] * (1 + jnp.abs(basic))
    is_free_slot = lanes.head >= _first_slot(lanes)
    merit = jnp.where(is_free_slot, 0.0, jnp.where(violated, excess**2 / squared_norms, -1.0))
    merit, place, excess = barrier(_at_highest(merit, excess))
    feasible = merit <= 0

    points = side_by_side(lanes.x(systems.leading_limits(_coupled(systems, lanes))), systems.parameters)
    cut = pricing(points, systems.pool)
    depth = (cut * points).sum(axis=1)
    is_cut = feasible & (depth > systems.tolerance * (1 + 0.01 * jnp.abs(cut * points).sum(axis=1)))

    state = jnp.where(feasible & ~is_cut, OPTIMAL, jnp.where(lanes.pivots_left > 0, BUSY, PAUSED))
    state = jnp.where(lanes.state == BUSY, state, lanes.state).astype(lanes.state.dtype)
    excess = jnp.where(state == BUSY, jnp.where(is_cut, depth, excess), 0.0)
    state, leaving = barrier((state, Leaving(place, excess, is_cut & (state == BUSY), cut)))
    return lanes._replace(state=state), leaving


def _balanced(systems: Systems, lanes: Lanes) -> tuple[Float[Array, "lane basic"], Float[Array, "lane basic"]]:
    """The basic variables, moved so that every row holds, and the squared norms of their rows of the inverse.

    Correcting the residual costs what solving afresh does, and is a step of iterative refinement as well.
    """
    x = barrier(lanes.x(systems.limits()))
    points = side_by_side(x[:, : _coupled(systems, lanes)], systems.parameters)
    in_rows = jnp.einsum("...bv,...v->...b", systems.matrix, x)
    in_slots = (lanes.slots * points[:, None, :]).sum(axis=2)
    in_rows, in_slots = barrier((in_rows, in_slots))
    residual = in_rows + _under_the_rows(lanes, in_slots)
    correction, squared_norms = barrier((_ftran(lanes, residual), (lanes.inverse**2).sum(axis=2)))
    return jnp.where((lanes.state == BUSY)[:, None], lanes.basic - correction, lanes.basic), squared_norms


def _pivoted(systems: Systems, lanes: Lanes, leaving: Leaving) -> Lanes:
    """After the ratio test on the leaving variable's row of the tableau, and the exchange that it asks for."""
    count = lanes.place.shape[1]
    variable = entries(lanes.head, leaving.place)
    takes_cut = leaving.is_cut[:, None] & one_hot(variable - _first_slot(lanes), lanes.slots.shape[1])
    lanes = lanes._replace(slots=jnp.where(takes_cut[:, :, None], leaving.cut[:, None, :], lanes.slots))
    row, smallest = _btran(systems, lanes, leaving, takes_cut)
    priced = _price(systems, lanes, row)
    alpha = jnp.sign(leaving.excess)[:, None] * priced

    # A variable relieves the excess by moving the way of its alpha, until it reaches its bound on that side.
    lower, upper = systems.limits()
    way = jnp.where(alpha > 0, upper, lower) - resting(lanes.place, (lower, upper))
    margin = jnp.maximum(jnp.where(alpha > 0, lanes.reduced_cost, -lanes.reduced_cost), 0.0)
    eligible = (lanes.place < 0) & (way != 0) & (jnp.abs(alpha) > smallest[:, None])
    harris = jax.vmap(harris_tolerances)(upper - lower, systems.earlier_pivots, systems.stalling)
    keys = jax.vmap(lambda ratios: tag(ratios, count))(jnp.where(eligible, (margin + harris) / jnp.abs(alpha), jnp.inf))
    keys, relief = barrier((keys, jnp.where(eligible, alpha * way, 0.0)))
    stop = _ratio_test(keys, relief, jnp.abs(leaving.excess) - 0.5 * systems.tolerance)

    # Where nothing can enter, the leaving variable takes its own place, and the reduced costs become a Farkas ray.
    blocked = (leaving.excess != 0) & (stop >= NEVER)
    pivots = (leaving.excess != 0) & ~blocked
    entering = jnp.where(pivots, index_of(stop, count).astype(variable.dtype), variable)
    reciprocal = 1 / entries(priced, entering)
    length = jnp.where(pivots, entries(margin, entering) * jnp.abs(reciprocal), 0.0)
    value = resting(entries(lanes.place, entering)[:, None], systems.limits_at(entering[:, None]))
    pivots_left = jnp.where(pivots, lanes.pivots_left - 1, lanes.pivots_left)
    state = jnp.where(blocked, BLOCKED, lanes.state)
    stop, blocked, pivots, variable, entering, reciprocal, length, value, pivots_left, state = barrier(
        (stop, blocked, pivots, variable, entering, reciprocal, length, value, pivots_left, state)
    )

    flips = (keys < stop[:, None]) & (margin - length[:, None] * jnp.abs(alpha) <= HARRIS)
    place = jnp.where(flips, jnp.where(alpha > 0, AT_UPPER, AT_LOWER), lanes.place)
    place = jnp.where(one_hot(variable, count), jnp.where(leaving.excess > 0, AT_UPPER, AT_LOWER)[:, None], place)
    place = jnp.where(one_hot(entering, count), leaving.place[:, None].astype(place.dtype), place)
    here = pivots[:, None] & one_hot(leaving.place, lanes.head.shape[1])
    return Lanes(
        head=jnp.where(here, entering[:, None], lanes.head),
        basic=jnp.where(here, value, lanes.basic),
        place=jnp.where(pivots[:, None], place, lanes.place),
        inverse=_exchanged(systems, lanes, leaving, entering, row * reciprocal[:, None]),
        slots=lanes.slots,
        reduced_cost=jnp.where(blocked[:, None], -alpha, lanes.reduced_cost - length[:, None] * alpha),
        pivots_left=pivots_left,
        state=state,
    )


def _btran(systems: Systems, lanes: Lanes, leaving: Leaving, takes_cut: Array) -> tuple[Array, Array]:
    """The leaving variable's row of the inverse, and the smallest pivot that is safe for a row of that size.

    That of a new cut is the sum of the coupled columns' rows, weighted by the cut, less the unit vector of its slot.
    """
    of_cut = jnp.where(lanes.head < _coupled(systems, lanes), entries(leaving.cut[:, None, :], lanes.head), 0.0)
    weights = jnp.where(leaving.is_cut[:, None], of_cut, one_hot(leaving.place, lanes.head.shape[1]).astype(float))
    row = (weights[:, :, None] * lanes.inverse).sum(axis=1)
    row = jnp.where(_under_the_rows(lanes, takes_cut), -1.0, row)
    return barrier((row, (SMALLEST_PIVOT * jnp.abs(row)).max(axis=1)))


def _price(systems: Systems, lanes: Lanes, row: Float[Array, "lane basic"]) -> Float[Array, "lane variable"]:
    """The rows and slots, summed with these multipliers."""
    coupled = _coupled(systems, lanes)
    in_slots = (row[:, -lanes.slots.shape[1] :, None] * lanes.slots[:, :, :coupled]).sum(axis=1)
    in_rows, in_slots = barrier((jnp.einsum("...b,...bv->...v", row, systems.matrix), in_slots))
    return in_rows + jnp.pad(in_slots, ((0, 0), (0, in_rows.shape[1] - coupled)))


def _ratio_test(keys: Int[Array, "lane variable"], relief: Array, excess: Float[Array, " lane"]) -> Int[Array, " lane"]:
    """The key of the last breakpoint that is reached with some of the excess left.

    Summing the relief before every candidate takes two reductions, where a sort or a search would take many launches.
    With many variables, only the first breakpoint of each group is a candidate. That may shorten the step, which is as
    valid.
    """
    group = -(-keys.shape[1] // CANDIDATES)
    candidates = jnp.pad(keys, ((0, 0), (0, -keys.shape[1] % group)), constant_values=NEVER)
    candidates = candidates.reshape(len(keys), group, -1).min(axis=1)
    before = jnp.where(keys[:, :, None] < candidates[:, None, :], relief[:, :, None], 0.0).sum(axis=1)
    return jnp.where(before < excess[:, None], candidates, -1).max(axis=1)


def _exchanged(systems: Systems, lanes: Lanes, leaving: Leaving, entering: Array, new_row: Array) -> Array:
    """The inverse after the exchange, which gives the leaving variable's place a `new_row`: a rank-one update."""
    in_slots = jnp.where(entering[:, None] < _coupled(systems, lanes), entries(lanes.slots, entering[:, None]), 0.0)
    column = barrier(_ftran(lanes, entries(systems.matrix, entering[:, None]) + _under_the_rows(lanes, in_slots)))
    updated = lanes.inverse - column[:, :, None] * new_row[:, None, :]
    updated = jnp.where(one_hot(leaving.place, lanes.head.shape[1])[:, :, None], new_row[:, None, :], updated)
    return jnp.where((leaving.excess != 0)[:, None, None], updated, lanes.inverse)


def _ftran(lanes: Lanes, columns: Float[Array, "lane basic"]) -> Float[Array, "lane basic"]:
    """Each inverse times a column. Written out, it fuses with its neighbours, where a dot is a library call."""
    return (lanes.inverse * columns[:, None, :]).sum(axis=2)


def _under_the_rows(lanes: Lanes, by_slot: Array) -> Array:
    """A column of the basis that is zero but for these entries in the slots."""
    return jnp.pad(by_slot, ((0, 0), (lanes.head.shape[1] - by_slot.shape[1], 0)))


def _first_slot(lanes: Lanes) -> int:
    """The variable that is its logical."""
    return lanes.place.shape[1] - lanes.slots.shape[1]


def _coupled(systems: Systems, lanes: Lanes) -> int:
    return lanes.slots.shape[2] - systems.parameters.shape[1]


def _at_highest(merit: Float[Array, "lane basic"], other: Float[Array, "lane basic"]) -> tuple[Array, ...]:
    """Each lane's highest merit, the first place that has it, and the `other` array's entry there."""

    def better(one: tuple[Array, ...], another: tuple[Array, ...]) -> tuple[Array, ...]:
        wins = (one[0] > another[0]) | ((one[0] == another[0]) & (one[1] < another[1]))
        return tuple(lax.select(wins, *pair) for pair in zip(one, another, strict=True))

    places = lax.broadcasted_iota(jnp.int32, merit.shape, 1)
    return lax.reduce((merit, places, other), (jnp.array(-jnp.inf), jnp.int32(0), jnp.zeros(())), better, (1,))
