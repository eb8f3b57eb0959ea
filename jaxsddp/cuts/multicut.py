"""Multicut: a pool of cuts for each opening of the next stage, behind one aggregate row.

At any point the highest cut of each opening, summed with the risk weights of their values, is the most violated
cut on the whole cost-to-go. So the basis needs no more slots than single cuts do.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from batchlp.cuts import MOST_CUTS, heights
from batchlp.select import index_of, signed_tag

BLOCK = 8


class OpeningCuts(NamedTuple):
    """Openings lie side by side, and gain their cuts together."""

    blocks: Float[Array, "parent block width cut opening"]
    sizes: Int[Array, " parent"]

    @staticmethod
    def of(rows: Sequence[Float[np.ndarray, "cut opening width"]], capacity: int) -> OpeningCuts:
        table = np.zeros((len(rows), capacity, *rows[0].shape[1:]))
        for parent, cuts in enumerate(rows):
            table[parent, : len(cuts)] = cuts
        blocks = table.reshape(len(rows), -1, BLOCK, *table.shape[2:]).transpose(0, 1, 4, 2, 3)
        return OpeningCuts(jnp.asarray(blocks), jnp.array([len(cuts) for cuts in rows]))

    @property
    def capacity(self) -> int:
        return self.blocks.shape[1] * BLOCK

    def rows(self, parent: int) -> Float[np.ndarray, "cut opening width"]:
        blocks = np.asarray(self.blocks)[parent].transpose(0, 2, 3, 1)
        return blocks.reshape(-1, *blocks.shape[2:])[: np.asarray(self.sizes)[parent]]

    def highest(self, point: Float[Array, " width"], parent: Array) -> Float[Array, "opening width"]:
        """The highest cut of each opening at a point."""
        size = self.sizes[parent]
        lowest = jnp.full(self.blocks.shape[-2:], jnp.iinfo(jnp.int64).min)

        def price(block: Array, best: Array) -> Array:
            index = (block * BLOCK + jnp.arange(BLOCK))[:, None]
            keys = signed_tag(heights(point, self.blocks[parent, block]), MOST_CUTS, index)
            return jnp.maximum(best, jnp.where(index < size, keys, lowest))

        index = index_of(lax.fori_loop(0, -(-size // BLOCK), price, lowest).max(axis=0), MOST_CUTS)
        return self.blocks[parent, index // BLOCK, :, index % BLOCK, jnp.arange(len(index))]

    def added(self, parent: Array, rows: Float[Array, "opening width"], wanted: Array) -> OpeningCuts:
        size = self.sizes[parent]
        zero = jnp.zeros((), int)
        corner = (parent, size // BLOCK, zero, size % BLOCK, zero)
        blocks = lax.dynamic_update_slice(self.blocks, jnp.where(wanted, rows.T, 0.0)[None, None, :, None], corner)
        return OpeningCuts(blocks, self.sizes.at[parent].add(wanted.astype(int)))
