"""One step of the wide kernel: some twenty launches for all the lanes, whose axis comes first in every array.

A step restores the rows, and looks for the basic variable and the cut that are most violated. If there is neither, the
LP is solved. Otherwise one of them leaves the basis, in a pivot with the bound-flipping ratio test. Nothing branches:
a lane that has nothing to do takes a step of length zero.

A GPU launches a kernel for each reduction, and for each gather whose indices it must first assemble. So an entry is
picked by a comparison inside a reduction, and a search returns what it found along with where.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp.select import index_of, once, tag
from batchlp.simplex.pivot import HARRIS, SMALLEST_PIVOT
from batchlp.simplex.rounds import harris_tolerances
from batchlp.simplex.support import NEVER
from batchlp.simplex.wide.narrowing import take
from batchlp.simplex.wide.pricing import Pricing

BUSY, OPTIMAL, BLOCKED, PAUSED = range(4)
CANDIDATES = 256  # breakpoints at which a ratio test may stop, at most


class Systems(NamedTuple):
    """What a step reads and does not change: the fields of a `System` for each lane, and how to settle ties."""

    matrix: Float[Array, "*lane basic variable"]  # with an empty row for each slot, and a column for each logical
    lower: Float[Array, "lane variable"]
    upper: Float[Array, "lane variable"]
    parameters: Float[Array, "lane parameter"]
    pool: Int[Array, " lane"]
    tolerance: Float[Array, " lane"]
    earlier_pivots: Int[Array, " lane"]
    stalling: Bool[Array, " lane"]

    def at(self, lanes: Int[Array, " lane"]) -> Systems:
        return Systems(self.matrix if self.matrix.ndim == 2 else take(self.matrix, lanes), *take(self[1:], lanes))


class Lanes(NamedTuple):
    """What a step changes."""

    place: Int[Array, "lane variable"]  # the row of the inverse that belongs to each variable; -1 if it is not basic
    inverse: Float[Array, "lane basic basic"]
    slots: Float[Array, "lane slot width"]
    x: Float[Array, "lane variable"]
    reduced_cost: Float[Array, "lane variable"]
    pivots_left: Int[Array, " lane"]  # before the lane pauses for a new factorisation
    state: Int[Array, " lane"]


class Leaving(NamedTuple):
    """The variable that is to leave each basis. It may be the logical of a slot that is about to take a cut."""

    variable: Int[Array, " lane"]
    place: Int[Array, " lane"]
    excess: Float[Array, " lane"]  # positive above the upper bound, negative below the lower, zero if there is none
    is_cut: Bool[Array, " lane"]


def step(pricing: Pricing, systems: Systems, lanes: Lanes) -> Lanes:
    """Advance every busy lane by one step."""
    x, squared_norms = _balanced(systems, lanes)
    lanes = lanes._replace(x=x)
    points = once(_points(systems, lanes))
    cuts = pricing(points, systems.pool)
    leaving = once(_most_violated(systems, lanes, squared_norms, cuts * points))

    slot = leaving.variable - (x.shape[1] - lanes.slots.shape[1])
    takes_cut = leaving.is_cut[:, None] & _is(slot, lanes.slots.shape[1])
    lanes = lanes._replace(slots=jnp.where(takes_cut[:, :, None], cuts[:, None, :], lanes.slots))
    row, smallest = _btran(systems, lanes, leaving, cuts)
    return _pivoted(systems, lanes, leaving, row, smallest)


def _balanced(systems: Systems, lanes: Lanes) -> tuple[Float[Array, "lane variable"], Float[Array, "lane variable"]]:
    """`x` with the basic variables moved so that every row holds, and the squared norms of their rows of the inverse.

    Correcting the residual costs what solving afresh does, and is a step of iterative refinement as well.
    """
    size = lanes.inverse.shape[1]
    in_slots = (lanes.slots * _points(systems, lanes)[:, None, :]).sum(axis=2)
    in_rows = jnp.einsum("...bv,...v->...b", systems.matrix, lanes.x)
    in_rows, in_slots = once((in_rows, in_slots))
    residual = in_rows + jnp.pad(in_slots, ((0, 0), (size - in_slots.shape[1], 0)))
    correction, squared_norms = once((_ftran(lanes, residual), (lanes.inverse**2).sum(axis=2)))
    moves = (lanes.place >= 0) & (lanes.state == BUSY)[:, None]
    x = once(jnp.where(moves, lanes.x - _of(correction[:, None, :], lanes.place), lanes.x))
    return x, _of(squared_norms[:, None, :], lanes.place)


def _most_violated(systems: Systems, lanes: Lanes, squared_norms: Array, terms: Float[Array, "lane width"]) -> Leaving:
    """The basic variable with the steepest edge, or else the cut with these `terms`, if that is violated.

    A slot whose logical is basic is free. Its cut is left to pricing, which finds it again if it matters.
    """
    x = lanes.x
    variables = jnp.broadcast_to(jnp.arange(x.shape[1], dtype=jnp.int32), x.shape)
    in_slot = variables >= x.shape[1] - lanes.slots.shape[1]
    excess = x - jnp.clip(x, systems.lower, systems.upper)
    violated = jnp.abs(excess) > systems.tolerance[:, None] * (1 + jnp.abs(x))
    merit = jnp.where(in_slot, 0.0, jnp.where(violated, excess**2 / squared_norms, -1.0))
    merit = jnp.where(lanes.place >= 0, merit, -1.0)
    merit, variable, place, excess = once(_at_highest(merit, variables, lanes.place, excess))

    busy = lanes.state == BUSY
    feasible = merit <= 0
    depth = terms.sum(axis=1)
    is_cut = busy & feasible & (depth > systems.tolerance * (1 + 0.01 * jnp.abs(terms).sum(axis=1)))
    return Leaving(variable, place, jnp.where(is_cut, depth, jnp.where(busy & ~feasible, excess, 0.0)), is_cut)


def _btran(systems: Systems, lanes: Lanes, leaving: Leaving, cuts: Array) -> tuple[Array, Array]:
    """The leaving variable's row of the inverse, and the smallest pivot that is safe for a row of that size.

    That of a new cut is the sum of the coupled columns' rows, weighted by the cut, less the unit vector of its slot.
    """
    size = lanes.inverse.shape[1]
    coupled = _coupled(systems, lanes)
    of_cut = jnp.where(_is(lanes.place[:, :coupled], size), cuts[:, :coupled, None], 0.0).sum(axis=1)
    weights = once(jnp.where(leaving.is_cut[:, None], of_cut, _is(leaving.place, size).astype(float)))
    row = (weights[:, :, None] * lanes.inverse).sum(axis=1)
    own = leaving.is_cut[:, None] & _is(leaving.variable - (lanes.x.shape[1] - size), size)
    row = jnp.where(own, -1.0, row)
    return once((row, (SMALLEST_PIVOT * jnp.abs(row)).max(axis=1)))


def _price(systems: Systems, lanes: Lanes, row: Float[Array, "lane basic"]) -> Float[Array, "lane variable"]:
    """The rows and slots, summed with these multipliers."""
    coupled = _coupled(systems, lanes)
    in_slots = (row[:, -lanes.slots.shape[1] :, None] * lanes.slots[:, :, :coupled]).sum(axis=1)
    in_rows, in_slots = once((jnp.einsum("...b,...bv->...v", row, systems.matrix), in_slots))
    return in_rows + jnp.pad(in_slots, ((0, 0), (0, in_rows.shape[1] - coupled)))


def _pivoted(systems: Systems, lanes: Lanes, leaving: Leaving, row: Array, smallest: Array) -> Lanes:
    """After the ratio test on this row of the inverse, and the exchange that it asks for."""
    count = lanes.x.shape[1]
    priced = _price(systems, lanes, row)
    alpha = jnp.sign(leaving.excess)[:, None] * priced

    # A variable relieves the excess by moving the way of its alpha, until it reaches its target.
    target = jnp.where(alpha > 0, systems.upper, systems.lower)
    margin = jnp.maximum(jnp.where(alpha > 0, lanes.reduced_cost, -lanes.reduced_cost), 0.0)
    eligible = (lanes.place < 0) & (target != lanes.x) & (jnp.abs(alpha) > smallest[:, None])
    harris = jax.vmap(harris_tolerances)(systems.upper - systems.lower, systems.earlier_pivots, systems.stalling)
    keys = jax.vmap(lambda ratios: tag(ratios, count))(jnp.where(eligible, (margin + harris) / jnp.abs(alpha), jnp.inf))
    keys, relief = once((keys, jnp.where(eligible, alpha * (target - lanes.x), 0.0)))
    stop = _ratio_test(keys, relief, jnp.abs(leaving.excess) - 0.5 * systems.tolerance)

    # Where nothing can enter, the leaving variable takes its own place, and the reduced costs become a Farkas ray.
    violated = leaving.excess != 0
    blocked = violated & (stop >= NEVER)
    pivots = violated & ~blocked
    entering = jnp.where(pivots, index_of(stop, count).astype(jnp.int32), leaving.variable)
    pivots_left = jnp.where(pivots, lanes.pivots_left - 1, lanes.pivots_left)
    state = jnp.where(pivots, jnp.where(pivots_left > 0, BUSY, PAUSED), jnp.where(blocked, BLOCKED, OPTIMAL))
    state = jnp.where(lanes.state == BUSY, state, lanes.state).astype(lanes.state.dtype)
    reciprocal = 1 / _of(priced, entering)
    length = jnp.where(pivots, _of(margin, entering) * jnp.abs(reciprocal), 0.0)
    stop, blocked, pivots, entering, pivots_left, state, reciprocal, length = once(
        (stop, blocked, pivots, entering, pivots_left, state, reciprocal, length)
    )

    leaves = _is(leaving.variable, count)
    flips = pivots[:, None] & (keys < stop[:, None]) & (margin - length[:, None] * jnp.abs(alpha) <= HARRIS)
    bound = jnp.where(leaving.excess[:, None] > 0, systems.upper, systems.lower)
    return Lanes(
        place=jnp.where(_is(entering, count), leaving.place[:, None], jnp.where(leaves, -1, lanes.place)),
        inverse=_exchanged(systems, lanes, leaving, entering, row * reciprocal[:, None]),
        slots=lanes.slots,
        x=jnp.where(pivots[:, None] & leaves, bound, jnp.where(flips, target, lanes.x)),
        reduced_cost=jnp.where(blocked[:, None], -alpha, lanes.reduced_cost - length[:, None] * alpha),
        pivots_left=pivots_left,
        state=state,
    )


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
    size = lanes.inverse.shape[1]
    coupled = _coupled(systems, lanes)
    in_slots = jnp.where(entering[:, None] < coupled, _of(lanes.slots, entering[:, None]), 0.0)
    in_rows = _of(systems.matrix, entering[:, None])
    column = once(_ftran(lanes, in_rows + jnp.pad(in_slots, ((0, 0), (size - in_slots.shape[1], 0)))))

    updated = lanes.inverse - column[:, :, None] * new_row[:, None, :]
    updated = jnp.where(_is(leaving.place, size)[:, :, None], new_row[:, None, :], updated)
    return jnp.where((leaving.excess != 0)[:, None, None], updated, lanes.inverse)


def _ftran(lanes: Lanes, columns: Float[Array, "lane basic"]) -> Float[Array, "lane basic"]:
    """Each inverse times a column. Written out, it fuses with its neighbours, where a dot is a library call."""
    return (lanes.inverse * columns[:, None, :]).sum(axis=2)


def _coupled(systems: Systems, lanes: Lanes) -> int:
    return lanes.slots.shape[2] - systems.parameters.shape[1]


def _points(systems: Systems, lanes: Lanes) -> Float[Array, "lane width"]:
    return jnp.hstack([lanes.x[:, : _coupled(systems, lanes)], systems.parameters])


def _is(index: Int[Array, "*shape"], count: int) -> Bool[Array, "*shape count"]:
    """Which of so many places each index names."""
    return index[..., None] == lax.broadcasted_iota(index.dtype, (*index.shape, count), index.ndim)


def _of(array: Float[Array, "*outer entry"], index: Int[Array, "*outer"]) -> Float[Array, "*outer"]:
    """The entries along the last axis that `index` names, which may broadcast. Out of range, it names any entry."""
    *outer, count = array.shape
    if not count:
        return jnp.zeros(outer)
    kind = jnp.int32 if array.size < 2**31 else jnp.int64
    first = count * jnp.arange(array.size // count, dtype=kind).reshape(outer)
    return take(array.ravel(), jnp.add(*jnp.broadcast_arrays(first, jnp.clip(index, 0, count - 1).astype(kind))))


def _at_highest(merit: Array, variables: Array, *others: Array) -> tuple[Array, ...]:
    """Each lane's highest merit, with the first variable that has it, and that variable's entries of the `others`."""

    def better(one: tuple[Array, ...], other: tuple[Array, ...]) -> tuple[Array, ...]:
        wins = (one[0] > other[0]) | ((one[0] == other[0]) & (one[1] < other[1]))
        return tuple(lax.select(wins, *pair) for pair in zip(one, other, strict=True))

    lowest = jnp.array(-jnp.inf), *(jnp.zeros((), array.dtype) for array in (variables, *others))
    return lax.reduce((merit, variables, *others), lowest, better, (1,))
