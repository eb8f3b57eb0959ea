"""An LP's rows and the cuts in its slots, as one linear operator.

These are products with one vector. Under `vmap`, those with a shared matrix become matrix-matrix products.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from batchlp.lp import LP


class Pattern(NamedTuple):
    """Where any matrix of a batch is not zero. Spare places point past the matrix."""

    rows: Int[Array, " entry"]
    columns: Int[Array, " entry"]

    @staticmethod
    def of(matrix: Float[Array, "*batch row column"], nonzeros: int) -> Pattern:
        occupied = (matrix != 0).any(0) if matrix.ndim == 3 else matrix != 0
        return Pattern(*jnp.nonzero(occupied, size=nonzeros, fill_value=occupied.shape))


class Rows(NamedTuple):
    """lower ≤ self.times(x) ≤ upper: the LP's rows, then the slots."""

    entries: Float[Array, "row column"] | Float[Array, " entry"]
    pattern: Pattern | None
    cuts: Float[Array, "slot column"]
    lower: Float[Array, " row+slot"]
    upper: Float[Array, " row+slot"]

    @staticmethod
    def of(
        lp: LP, slots: Float[Array, "slot width"], parameters: Float[Array, " parameter"], pattern: Pattern | None
    ) -> Rows:
        coupled = slots.shape[1] - len(parameters)
        return Rows(
            lp.matrix if pattern is None else lp.matrix.at[tuple(pattern)].get(mode="fill", fill_value=0),
            pattern,
            slots[:, :coupled],
            jnp.concatenate([lp.row_lower, jnp.full(len(slots), -jnp.inf)]),
            jnp.concatenate([lp.row_upper, -slots[:, coupled:] @ parameters]),
        )

    def magnitudes(self) -> Rows:
        return self._replace(entries=jnp.abs(self.entries), cuts=jnp.abs(self.cuts))

    def times(self, x: Float[Array, " column"]) -> Float[Array, " row+slot"]:
        if self.pattern is None:
            own = self.entries @ x
        else:
            own = _scatter(self.entries, x, self.pattern.columns, self.pattern.rows, len(self.lower) - len(self.cuts))
        return jnp.concatenate([own, (self.cuts * x[None, : self.cuts.shape[1]]).sum(1)])

    def weighted(self, y: Float[Array, " row+slot"], columns: int) -> Float[Array, " column"]:
        """The rows, summed with weights `y`."""
        of_rows, of_cuts = jnp.split(y, [len(y) - len(self.cuts)])
        if self.pattern is None:
            own = of_rows @ self.entries
        else:
            own = _scatter(self.entries, of_rows, self.pattern.rows, self.pattern.columns, columns)
        return own + jnp.pad((of_cuts[:, None] * self.cuts).sum(0), (0, columns - self.cuts.shape[1]))


def _scatter(entries: Array, vector: Array, source: Array, target: Array, size: int) -> Array:
    return jnp.zeros(size).at[target].add(entries * vector.at[source].get(mode="clip"), mode="drop")
