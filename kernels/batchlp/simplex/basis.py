"""A basis with an explicit inverse, and slots that hold copies of cuts.

The variables are the columns, then one logical for each row, then one for each slot. A logical equals its row's
activity. Cuts that touch w columns have at most w active, so with w + 1 slots one is always free, and the basis
keeps its size however many cuts there are.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp.lp import LP
from batchlp.select import entry, gather, largest, put

SINGULAR = 1e-9


class System(NamedTuple):
    """One LP with a cost and bounds for every variable."""

    matrix: Float[Array, "row column"]
    cost: Float[Array, " variable"]
    lower: Float[Array, " variable"]
    upper: Float[Array, " variable"]
    parameters: Float[Array, " parameter"]
    pool: Int[Array, ""]
    coupled: int  # how many leading columns the cuts touch

    @staticmethod
    def of(lp: LP, parameters: Array, pool: Array, basis: Basis, slackest: Array) -> System:
        slots, width = basis.slots.shape
        return System(
            lp.matrix,
            jnp.pad(lp.cost, (0, len(lp.row_lower) + slots)),
            jnp.concatenate([lp.lower, lp.row_lower, jnp.full(slots, slackest)]),
            jnp.concatenate([lp.upper, lp.row_upper, jnp.zeros(slots)]),
            parameters,
            pool,
            width - len(parameters),
        )


class Basis(NamedTuple):
    head: Int[Array, " basic"]  # the variable of each row of the inverse
    place: Int[Array, " variable"]  # and the row of each variable; -1 if it is not basic
    inverse: Float[Array, "basic basic"]
    slots: Float[Array, "slot width"]
    x: Float[Array, " variable"]

    @staticmethod
    def logical(columns: int, slots: Float[Array, "slot width"], x: Float[Array, " variable"]) -> Basis:
        """The basis of all the logicals."""
        head = jnp.arange(columns, len(x))
        return Basis(head, jnp.maximum(jnp.arange(len(x)) - columns, -1), -jnp.eye(len(head)), slots, x)

    def point(self, system: System) -> Float[Array, " width"]:
        return jnp.concatenate([self.x[: system.coupled], system.parameters])

    def column(self, system: System, variable: Array) -> Float[Array, " basic"]:
        """A variable's coefficients in the rows and slots."""
        columns = system.matrix.shape[1]
        in_rows = jnp.where(variable < columns, entry(system.matrix, variable, axis=1), 0.0)
        in_slots = jnp.where(variable < system.coupled, entry(self.slots, variable, axis=1), 0.0)
        own = jnp.arange(len(self.inverse)) == variable - columns
        return jnp.where(own, -1.0, jnp.concatenate([in_rows, in_slots]))

    def combine(self, system: System, multipliers: Float[Array, " basic"]) -> Float[Array, " variable"]:
        """The rows and slots, summed with these multipliers."""
        rows, columns = system.matrix.shape
        in_slots = (multipliers[rows:] @ self.slots)[: system.coupled]
        in_columns = multipliers[:rows] @ system.matrix + jnp.pad(in_slots, (0, columns - system.coupled))
        return jnp.concatenate([in_columns, -multipliers])

    def express(self, weights: Float[Array, " leading"]) -> Float[Array, " basic"]:
        """The multipliers whose `combine` equals `weights` on the basic variables; later weights are zero."""
        return jnp.where(self.head < len(weights), gather(weights, self.head), 0.0) @ self.inverse

    def balanced(self, system: System) -> Basis:
        """Move the basic variables so that every row holds.

        Correcting the residual costs what solving afresh does, and is a step of iterative refinement as well.
        """
        columns = system.matrix.shape[1]
        activity = jnp.concatenate([system.matrix @ self.x[:columns], self.slots @ self.point(system)])
        correction = self.inverse @ (activity - self.x[columns:])
        return self._replace(x=self.x - jnp.where(self.place >= 0, gather(correction, self.place), 0.0))

    def exchanged(self, row: Array, entering: Array, column: Float[Array, " basic"]) -> Basis:
        """Make a variable basic in `row`, given its column times the inverse: a rank-one update."""
        pivot_row = entry(self.inverse, row) / entry(column, row)
        inverse = put(self.inverse - column[:, None] * pivot_row[None, :], row, pivot_row)
        place = jnp.where(jnp.arange(len(self.place)) == entering, row, jnp.where(self.place == row, -1, self.place))
        return self._replace(head=put(self.head, row, entering), place=place, inverse=inverse)


def factorise(system: System, basic: Bool[Array, " variable"], slots: Array, x: Array) -> Basis:
    """Invert a basis by Gauss-Jordan with partial pivoting. A dependent column gives way to a logical.

    LAPACK would be slower at this size, and would keep XLA from compiling the solver's loops as one function.
    """
    columns = system.matrix.shape[1]

    def bring_in(carry: tuple[Basis, Array, Array]) -> tuple[Basis, Array, Array]:
        basis, waiting, vacant = carry
        entering = jnp.max(jnp.where(waiting, jnp.arange(columns), 0))
        column = basis.inverse @ basis.column(system, entering)
        size = jnp.where(vacant, jnp.abs(column), 0.0)
        row = largest(size)
        sound = entry(size, row) > SINGULAR
        basis = lax.cond(sound, lambda: basis.exchanged(row, entering, column), lambda: basis)
        return basis, waiting & (jnp.arange(columns) != entering), vacant & ~(sound & (jnp.arange(len(size)) == row))

    start = Basis.logical(columns, slots, x), basic[:columns], ~basic[columns:]
    return lax.while_loop(lambda carry: carry[1].any(), bring_in, start)[0]
