"""One lane's basis between two rounds: a dense inverse, with a factorisation that takes few launches."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from batchlp.select import barrier, entry, gather
from batchlp.simplex.basis import SINGULAR, Start, System
from batchlp.simplex.dense import DenseBasis

PLACE = jnp.int16  # every step reads the places, and no device holds a dense inverse of more rows for each lane
VACANT, LOGICAL = -1, -2  # in a factorisation, a row that waits for a column, and one that keeps its logical


class LaneBasis(DenseBasis):
    """The steps of the wide kernel do the pivoting, so only the methods that begin and end a round are used."""

    __slots__ = ()

    @staticmethod
    def resumed(start: Start, matrix: Array) -> LaneBasis:
        """Not yet factorised: it only tells which variables are basic."""
        basis = DenseBasis.of(start, matrix)
        return LaneBasis(*basis._replace(place=basis.place.astype(PLACE)))

    def factorised(self, system: System, basic: Bool[Array, " variable"], slots: Array) -> LaneBasis:
        """Gauss-Jordan with partial pivoting on the tableau [basic columns, I], in a loop of known length."""
        rows, columns = system.matrix.shape
        size = len(self.inverse)
        count = min(columns, rows + system.coupled)  # no more columns than this are independent
        rank = jnp.where(basic[:columns], jnp.cumsum(basic[:columns]) - 1, -1)
        chosen = rank[:, None] == jnp.arange(count)[None]
        in_slots = jnp.pad(slots[:, : system.coupled], ((0, 0), (0, columns - system.coupled)))
        wanted = jnp.vstack([system.matrix, in_slots]) @ chosen.astype(float)

        def bring_in(rank: Array, loop: tuple[Array, Array]) -> tuple[Array, Array]:
            tableau, holder = loop
            column = entry(tableau, rank, axis=1)
            sizes = jnp.where(holder == VACANT, jnp.abs(column), 0.0)
            row, largest = barrier((jnp.argmax(sizes), sizes.max()))
            pivot_row = entry(tableau, row)
            sound = largest > SINGULAR
            here = sound & (jnp.arange(size) == row)
            pivot_row = jnp.where(sound, pivot_row / entry(column, row), 0.0)
            tableau = jnp.where(here[:, None], pivot_row[None], tableau - column[:, None] * pivot_row[None])
            return tableau, jnp.where(here, rank, holder)

        first = -jnp.hstack([wanted, jnp.eye(size)]), jnp.where(basic[columns:], LOGICAL, VACANT).astype(int)
        tableau, holder = lax.fori_loop(0, count, bring_in, first, unroll=2)  # two take turns, with no copy
        head = jnp.where(holder >= 0, gather(jnp.argmax(chosen, axis=0), holder), columns + jnp.arange(size))
        place = jnp.where(head[:, None] == jnp.arange(len(self.x))[None], jnp.arange(size)[:, None], -1).max(axis=0)
        return LaneBasis(head, place.astype(PLACE), tableau[:, count:], slots, self.x)
