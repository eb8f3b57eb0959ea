"""What the steps of the wide kernel read and change. The lane is the first axis of every array.

A step moves every byte of these several times, so they are kept small. Bounds that the LPs share are stored once, and
a nonbasic variable has only the name of its bound, not its value.

A GPU launches a kernel for each concatenation, and for each gather whose indices it must first assemble. The helpers
here pad and select instead, and gather from flat arrays, which fuses into whatever reads the result.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp.simplex.rounds import limit_of_phase
from batchlp.simplex.wide.narrowing import take

BUSY, OPTIMAL, BLOCKED, PAUSED = range(4)  # the states of a lane
AT_LOWER, AT_UPPER, NEAREST_ZERO = -1, -2, -3  # the places of nonbasic variables

Limits = tuple[Array, Array]  # lower and upper


class Systems(NamedTuple):
    """What a step does not change: a `System` for each lane, and how to settle its ties."""

    matrix: Float[Array, "*lane basic variable"]  # with an empty row for each slot, and a column for each logical
    of_columns: Limits  # the LP's own, whatever the phase. Each may be shared
    of_logicals: Limits
    parameters: Float[Array, "lane parameter"]
    pool: Int[Array, " lane"]
    tolerance: Float[Array, " lane"]
    phase: Int[Array, " lane"]
    earlier_pivots: Int[Array, " lane"]
    stalling: Bool[Array, " lane"]

    def at(self, lanes: Int[Array, " lane"]) -> Systems:
        matrix = self.matrix if self.matrix.ndim == 2 else take(self.matrix, lanes)
        lower, upper = (limit if limit.ndim == 1 else take(limit, lanes) for limit in self.of_columns)
        return Systems(matrix, (lower, upper), *take(self[2:], lanes))

    def limits(self) -> Limits:
        """The bounds of every variable."""
        lower, upper = map(side_by_side, map(self._in_phase, self.of_columns), self.of_logicals)
        return lower, upper

    def leading_limits(self, count: int) -> Limits:
        """The bounds of the first columns."""
        lower, upper = (self._in_phase(limit[..., :count]) for limit in self.of_columns)
        return lower, upper

    def limits_at(self, variables: Int[Array, "lane some"]) -> Limits:
        """The bounds of these variables."""

        def limit(of_columns: Array, of_logicals: Array) -> Array:
            columns = of_columns.shape[-1]
            of_column = self._in_phase(entries(of_columns[..., None, :], variables))
            return jnp.where(variables < columns, of_column, entries(of_logicals[:, None, :], variables - columns))

        lower, upper = map(limit, self.of_columns, self.of_logicals)
        return lower, upper

    def _in_phase(self, limit: Array) -> Array:
        return limit_of_phase(jnp.atleast_2d(limit), self.phase[:, None])


class Leaving(NamedTuple):
    """The variable that is to leave each basis. It may be the logical of a slot that is about to take a cut."""

    place: Int[Array, " lane"]
    excess: Float[Array, " lane"]  # positive above the upper bound, negative below the lower, zero if there is none
    is_cut: Bool[Array, " lane"]
    cut: Float[Array, "lane width"]


class Lanes(NamedTuple):
    """What a step changes."""

    head: Int[Array, "lane basic"]  # the variable of each row of the inverse
    basic: Float[Array, "lane basic"]  # and its value
    place: Int[Array, "lane variable"]  # each variable's row of the inverse, or else where it rests
    inverse: Float[Array, "lane basic basic"]
    slots: Float[Array, "lane slot width"]
    reduced_cost: Float[Array, "lane variable"]
    pivots_left: Int[Array, " lane"]  # before the lane pauses for a new factorisation
    state: Int[Array, " lane"]

    def x(self, limits: Limits) -> Float[Array, "lane leading"]:
        """The values of the first variables, given their bounds."""
        place = self.place[:, : limits[0].shape[1]]
        return jnp.where(place >= 0, entries(self.basic[:, None, :], place), resting(place, limits))


def resting(place: Int[Array, "*shape"], limits: Limits) -> Float[Array, "*shape"]:
    """The values of nonbasic variables."""
    lower, upper = limits
    return jnp.where(place == AT_LOWER, lower, jnp.where(place == AT_UPPER, upper, jnp.clip(0.0, lower, upper)))


def resting_place(x: Float[Array, "*shape"], limits: Limits) -> Int[Array, "*shape"]:
    """Where nonbasic variables of these values rest. One between its bounds has no reduced cost, so it may move."""
    lower, upper = limits
    return jnp.where(x == lower, AT_LOWER, jnp.where(x == upper, AT_UPPER, NEAREST_ZERO))


def side_by_side(left: Float[Array, "lane left"], right: Float[Array, "lane right"]) -> Float[Array, "lane both"]:
    """`jnp.hstack`, in a form that fuses."""
    first = left.shape[1]
    is_left = jnp.arange(first + right.shape[1])[None] < first
    return jnp.where(is_left, jnp.pad(left, ((0, 0), (0, right.shape[1]))), jnp.pad(right, ((0, 0), (first, 0))))


def one_hot(index: Int[Array, "*shape"], count: int) -> Bool[Array, "*shape count"]:
    """Which of so many places each index names."""
    return index[..., None] == lax.broadcasted_iota(index.dtype, (*index.shape, count), index.ndim)


def entries(array: Array, index: Int[Array, "*outer"]) -> Array:
    """The entries along the last axis that `index` names, which may broadcast. Out of range, it names any entry."""
    *outer, count = array.shape
    if not count:
        return jnp.zeros(jnp.broadcast_shapes(tuple(outer), index.shape), array.dtype)
    kind = jnp.int32 if array.size < 2**31 else jnp.int64
    first = count * jnp.arange(array.size // count, dtype=kind).reshape(outer)
    return take(array.ravel(), jnp.add(*jnp.broadcast_arrays(first, jnp.clip(index, 0, count - 1).astype(kind))))
