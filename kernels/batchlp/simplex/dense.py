"""A basis with an explicit inverse. Every step is a few whole-array operations, which suits small LPs and lanes."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp.select import entry, gather, greatest, index_of, largest, put, tag
from batchlp.simplex.basis import SINGULAR, Leaving, Move, PivotRow, Start, System
from batchlp.simplex.support import Whole, every

LIFE = 100  # pivots between factorisations, and one more for each row


class DenseBasis(NamedTuple):
    head: Int[Array, " basic"]  # the variable of each row of the inverse
    place: Int[Array, " variable"]
    inverse: Float[Array, "basic basic"]
    slots: Float[Array, "slot width"]
    x: Float[Array, " variable"]

    @staticmethod
    def of(start: Start, matrix: Array) -> DenseBasis:
        """Not yet factorised: it only tells which variables are basic."""
        logical = DenseBasis.logical(matrix.shape[-1], start.slots, start.x)
        return logical._replace(place=jnp.where(start.basic, 0, -1).astype(int))

    @staticmethod
    def logical(columns: int, slots: Float[Array, "slot width"], x: Float[Array, " variable"]) -> DenseBasis:
        head = jnp.arange(columns, len(x))
        return DenseBasis(head, jnp.maximum(jnp.arange(len(x)) - columns, -1), -jnp.eye(len(head)), slots, x)

    def saved(self, pool: Array) -> Start:
        return Start(self.place >= 0, self.x, self.slots, pool)

    def factorised(self, system: System, basic: Bool[Array, " variable"], slots: Array) -> DenseBasis:
        """Gauss-Jordan with partial pivoting.

        LAPACK would be slower at this size, and would keep XLA from compiling the solver's loops as one function.
        """
        columns = system.matrix.shape[1]

        def bring_in(carry: tuple[DenseBasis, Array, Array]) -> tuple[DenseBasis, Array, Array]:
            basis, waiting, vacant = carry
            entering = jnp.max(jnp.where(waiting, jnp.arange(columns), 0))
            column = basis.inverse @ basis._column(system, entering)
            size = jnp.where(vacant, jnp.abs(column), 0.0)
            row = largest(size)
            sound = entry(size, row) > SINGULAR
            basis = lax.cond(sound, lambda: basis._exchanged(row, entering, column), lambda: basis)
            filled = sound & (jnp.arange(len(size)) == row)
            return basis, waiting & (jnp.arange(columns) != entering), vacant & ~filled

        start = DenseBasis.logical(columns, slots, self.x), basic[:columns], ~basic[columns:]
        return lax.while_loop(lambda carry: carry[1].any(), bring_in, start)[0]

    def refactorisation_due(self, pivots: Array) -> Bool[Array, ""]:
        return pivots >= LIFE + len(self.inverse)

    def refactorisation_urgent(self, pivots: Array) -> Bool[Array, ""]:
        return self.refactorisation_due(pivots)

    def pivot_row(self, system: System, leaving: Leaving) -> tuple[DenseBasis, PivotRow]:
        direction = jnp.sign(leaving.excess) * entry(self.inverse, entry(self.place, leaving.variable))
        return self, PivotRow(self.price(system, direction), Whole(), greatest(jnp.abs(direction)))

    def btran(self, weights: Float[Array, " leading"]) -> Float[Array, " basic"]:
        return jnp.where(self.head < len(weights), gather(weights, self.head), 0.0) @ self.inverse

    def price(self, system: System, multipliers: Float[Array, " basic"]) -> Float[Array, " variable"]:
        rows, columns = system.matrix.shape
        in_slots = (multipliers[rows:] @ self.slots)[: system.coupled]
        in_columns = multipliers[:rows] @ system.matrix + jnp.pad(in_slots, (0, columns - system.coupled))
        return jnp.concatenate([in_columns, -multipliers])

    def balanced(self, system: System) -> DenseBasis:
        """Correcting the residual costs what solving afresh does, and is a step of iterative refinement as well."""
        columns = system.matrix.shape[1]
        point = jnp.concatenate([self.x[: system.coupled], system.parameters])
        activity = jnp.concatenate([system.matrix @ self.x[:columns], self.slots @ point])
        correction = self.inverse @ (activity - self.x[columns:])
        return self._replace(x=self.x - jnp.where(self.place >= 0, gather(correction, self.place), 0.0))

    def with_whole_x(self) -> DenseBasis:
        return self

    def most_violated(self, system: System) -> Leaving:
        x = self.x
        in_slot = jnp.arange(len(x)) >= len(x) - len(self.slots)
        beyond = system.violation(x, system.lower, system.upper, in_slot, jnp.abs(x[: system.coupled]).sum())
        key = tag(beyond, len(x)).max()
        variable = index_of(key, len(x))
        value = entry(x, variable)
        excess = value - jnp.clip(value, entry(system.lower, variable), entry(system.upper, variable))
        return Leaving(variable, jnp.where(key >= 0, excess, 0.0))

    def moved(self, system: System, move: Move) -> DenseBasis:
        leaving, entering = move.leaving, move.entering
        at_bound = jnp.where(leaving.excess > 0, system.upper, system.lower)
        leaves = (jnp.arange(len(self.x)) == leaving.variable) & (entering != leaving.variable)
        x = jnp.where(leaves, at_bound, move.flipped(every, self.x))
        column = self.inverse @ self._column(system, entering)
        return self._replace(x=x)._exchanged(entry(self.place, leaving.variable), entering, column).balanced(system)

    def with_violated_rows(self, system: System) -> tuple[DenseBasis, Bool[Array, ""]]:
        return self, jnp.asarray(False)

    def with_cut(self, system: System, slot: Array, cut: Array, depth: Array, wanted: Array) -> DenseBasis:
        def filled() -> DenseBasis:
            slots, size = len(self.slots), len(self.inverse)
            variable = len(self.x) - slots + slot
            row = jnp.where(jnp.arange(size) == size - slots + slot, -1.0, self.btran(cut[: system.coupled]))
            inverse = put(self.inverse, entry(self.place, variable), row)
            return self._replace(inverse=inverse, slots=put(self.slots, slot, cut), x=put(self.x, variable, depth))

        return lax.cond(wanted, filled, lambda: self)

    def _column(self, system: System, variable: Array) -> Float[Array, " basic"]:
        """A variable's coefficients in the rows and slots."""
        columns = system.matrix.shape[1]
        in_rows = jnp.where(variable < columns, entry(system.matrix, variable, axis=1), 0.0)
        in_slots = jnp.where(variable < system.coupled, entry(self.slots, variable, axis=1), 0.0)
        own = jnp.arange(len(self.inverse)) == variable - columns
        return jnp.where(own, -1.0, jnp.concatenate([in_rows, in_slots]))

    def _exchanged(self, row: Array, entering: Array, column: Float[Array, " basic"]) -> DenseBasis:
        """Make a variable basic in `row`, given its column times the inverse: a rank-one update."""
        pivot_row = entry(self.inverse, row) / entry(column, row)
        inverse = put(self.inverse - column[:, None] * pivot_row[None, :], row, pivot_row)
        place = jnp.where(jnp.arange(len(self.place)) == entering, row, jnp.where(self.place == row, -1, self.place))
        return self._replace(head=put(self.head, row, entering), place=place, inverse=inverse)
