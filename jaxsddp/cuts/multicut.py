"""Multicut: a pool of cuts for each opening of the next stage, behind one aggregate row.

At any point the highest cut of each opening, summed with the risk weights of their heights, is the deepest cut on
the whole cost-to-go. So the basis needs no more slots than single cuts do.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from batchlp.cuts import MOST_CUTS, heights
from batchlp.select import index_of, signed_tag

BLOCK = 8


class OpeningCuts(NamedTuple):
    """Openings lie side by side, and gain their cuts together."""

    blocks: Float[Array, "source block width cut opening"]
    sizes: Int[Array, " source"]

    @staticmethod
    def of(rows: Sequence[Float[np.ndarray, "cut opening width"]], capacity: int) -> OpeningCuts:
        table = np.zeros((len(rows), capacity, *rows[0].shape[1:]))
        for source, cuts in enumerate(rows):
            table[source, : len(cuts)] = cuts
        blocks = table.reshape(len(rows), -1, BLOCK, *table.shape[2:]).transpose(0, 1, 4, 2, 3)
        return OpeningCuts(*jax.device_put((blocks, np.array([len(cuts) for cuts in rows]))))

    @property
    def capacity(self) -> int:
        return self.blocks.shape[1] * BLOCK

    def rows(self, source: int) -> Float[np.ndarray, "cut opening width"]:
        blocks = np.asarray(self.blocks)[source].transpose(0, 2, 3, 1)
        return blocks.reshape(-1, *blocks.shape[2:])[: np.asarray(self.sizes)[source]]

    def highest(self, point: Float[Array, " width"], source: Array) -> Float[Array, "opening width"]:
        size, openings = self.sizes[source], jnp.arange(self.blocks.shape[-1])
        lowest = jnp.full(self.blocks.shape[-2:], jnp.iinfo(jnp.int64).min)

        def price(block: Array, best: Array) -> Array:
            index = (block * BLOCK + jnp.arange(BLOCK))[:, None]
            keys = signed_tag(heights(point, self.blocks[source, block]), MOST_CUTS, index)
            return jnp.maximum(best, jnp.where(index < size, keys, lowest))

        index = index_of(lax.fori_loop(0, -(-size // BLOCK), price, lowest).max(axis=0), MOST_CUTS)
        return self.blocks[source, index // BLOCK, :, index % BLOCK, openings]

    def added(self, source: Array, rows: Float[Array, "opening width"], wanted: Array) -> OpeningCuts:
        size, zero = self.sizes[source], jnp.zeros((), int)
        corner = (source, size // BLOCK, zero, size % BLOCK, zero)
        blocks = lax.dynamic_update_slice(self.blocks, jnp.where(wanted, rows.T, 0.0)[None, None, :, None], corner)
        return OpeningCuts(blocks, self.sizes.at[source].add(wanted.astype(int)))
