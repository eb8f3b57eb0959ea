"""The triangular part of a sparse basis, found by peeling off rows in which one basic column is left.

Where no such row is left, a column is set aside as a *spike*, to be pivoted in afterwards. Rivers are trees, so
there are about as many spikes as rows that tie them together.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from batchlp.select import add, barrier, entry, put
from batchlp.simplex.sparse.etas import Etas
from batchlp.simplex.sparse.walks import Walks

# A row's tally counts its waiting entries in its high bits, and sums their numbers in the low ones. So a row with
# one entry left names that entry.
ONE = 1 << 42
CLOSED = 1 << 62
SMALL = 1e-3  # a smaller entry is no safe pivot, and its column becomes a spike


class Peeling(NamedTuple):
    etas: Etas
    place: Int[Array, " variable"]  # the row on which each column was pivoted; -1 if none
    waiting: Bool[Array, " column"]
    tally: Int[Array, " row"]
    ready: Int[Array, " row"]  # a stack of the rows whose tally has come down to one entry
    height: Int[Array, ""]
    goes_on: Bool[Array, ""]


def peel(
    matrix: Walks, etas: Etas, basic: Bool[Array, " column"], open_rows: Bool[Array, " row"], awake: Array
) -> tuple[Etas, Int[Array, " column"], Bool[Array, " row"]]:
    """The etas that eliminate as many `basic` columns as it can on `open_rows`, the row of each, and the rows left."""
    rows, columns = matrix.shape

    def count(at: Array, tally: Array) -> Array:
        return add(tally, matrix.row_of(at), jnp.where(entry(basic, matrix.column_of(at)), ONE + at.astype(int), 0))

    def sparsest(tally: Array) -> Array:
        """Of the rows with an entry left, or else a closed or an empty one."""
        return (jnp.where(tally >= ONE, tally & -ONE, CLOSED) + jnp.arange(rows)).min() & (ONE - 1)

    def take_column(state: Peeling) -> Peeling:
        """Pivot on a ready row, or else set aside a column of the row that is nearest to being ready."""
        row = lax.cond(state.height > 0, lambda: entry(state.ready, state.height - 1), lambda: sparsest(state.tally))
        row, tally = barrier((row, entry(state.tally, row)))
        alone = _is_single(tally)
        found = (tally >= ONE) & (tally < CLOSED)
        at = _longest_column(matrix, row, state.waiting, tally & (ONE - 1), search=found & ~alone)
        column = matrix.column_of(at).astype(int)
        pivot = matrix.value_of(at)
        column, pivot, pivots = barrier((column, pivot, alone & (jnp.abs(pivot) > SMALL)))

        def eliminate(at: Array, state: Peeling) -> Peeling:
            other = matrix.row_of(at).astype(int)
            wanted = pivots & (other != row) & entry(awake, other)
            tally = add(state.tally, other, -ONE - at.astype(int))
            return state._replace(
                etas=state.etas.appended(other, -matrix.value_of(at) / pivot, wanted),
                tally=tally,
                ready=put(state.ready, state.height, other),
                height=state.height + jnp.where(_is_single(entry(tally, other)), 1, 0),
            )

        state = state._replace(
            place=put(state.place, jnp.where(pivots, column, columns), row),
            waiting=put(state.waiting, jnp.where(found, column, columns), jnp.asarray(False)),
            height=jnp.maximum(state.height - 1, 0),
            goes_on=found | (state.height > 0),
        )
        state = matrix.down_column(column, eliminate, state, found)
        tally = add(state.tally, row, jnp.where(pivots, CLOSED, 0))
        return state._replace(etas=state.etas.pivoted(row, pivot, pivots), tally=tally)

    tally = matrix.everywhere(count, jnp.where(open_rows, 0, CLOSED))
    # Both lists by column have one more place, for what is not to be written.
    start = Peeling(
        etas, jnp.full(columns + 1, -1), jnp.append(basic, False), tally, *_singles(tally), jnp.asarray(True)
    )
    end = lax.while_loop(lambda state: state.goes_on, take_column, start)
    return end.etas, end.place[:columns], end.tally < CLOSED


def _is_single(tally: Array) -> Array:
    return tally & -ONE == ONE


def _singles(tally: Int[Array, " row"]) -> tuple[Int[Array, " row"], Int[Array, ""]]:
    def push(row: Array, stack: tuple[Array, Array]) -> tuple[Array, Array]:
        ready, height = stack
        return put(ready, height, row), height + jnp.where(_is_single(entry(tally, row)), 1, 0)

    return lax.fori_loop(0, len(tally), push, (jnp.zeros(len(tally) + 1, int), jnp.zeros((), int)))


def _longest_column(matrix: Walks, row: Array, waiting: Array, otherwise: Array, search: Array) -> Array:
    """The row's entry in its longest waiting column: setting that aside frees the most rows."""
    starts = matrix.matrix.column_starts

    def better(at: Array, best: Array) -> Array:
        column = matrix.column_of(at)
        length = (entry(starts, column + 1) - entry(starts, column)).astype(int)
        return jnp.maximum(best, jnp.where(entry(waiting, column), length * ONE + at.astype(int), 0))

    return (matrix.along_row(row, better, otherwise, search) & (ONE - 1)).astype(np.uint32)
