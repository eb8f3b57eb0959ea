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
from jaxtyping import Bool, Float, Int

from batchlp.cuts import MOST_CUTS, heights, places_after
from batchlp.products import over_part_in_use
from batchlp.select import barrier, entry, highest_along, index_of, put, signed_tag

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

    def highest(self, point: Float[Array, " width"], parent: Array, at_once: bool) -> Float[Array, "opening width"]:
        """The highest cut of each opening at a point, found in one product or else in a loop over blocks."""
        index = self._highest_at_once(point, parent) if at_once else self._highest_by_block(point, parent)
        return self.blocks[parent, index // BLOCK, :, index % BLOCK, jnp.arange(len(index))]

    def _highest_at_once(self, point: Float[Array, " width"], parent: Array) -> Int[Array, " opening"]:
        def among(blocks: int) -> Int[Array, " opening"]:
            values = heights(point, entry(self.blocks[:, :blocks], parent).swapaxes(0, 1)).reshape(blocks * BLOCK, -1)
            in_use = jnp.arange(blocks * BLOCK) < self.sizes[parent]
            return highest_along(jnp.where(in_use[:, None], values, -jnp.inf), 0)

        point, parent = barrier((point, parent))  # or each point's cuts would be copied, ahead of the caller's loop
        return over_part_in_use(among, -(-self.sizes.max() // BLOCK), self.blocks.shape[1])

    def _highest_by_block(self, point: Float[Array, " width"], parent: Array) -> Int[Array, " opening"]:
        size = self.sizes[parent]
        lowest = jnp.full(self.blocks.shape[-2:], jnp.iinfo(jnp.int64).min)

        def price(block: Array, best: Array) -> Array:
            index = (block * BLOCK + jnp.arange(BLOCK))[:, None]
            keys = signed_tag(heights(point, self.blocks[parent, block]), MOST_CUTS, index)
            return jnp.maximum(best, jnp.where(index < size, keys, lowest))

        return index_of(lax.fori_loop(0, -(-size // BLOCK), price, lowest).max(axis=0), MOST_CUTS)

    def extended(
        self, parent: Array, rows: Float[Array, "trial opening width"], wanted: Bool[Array, " trial"]
    ) -> OpeningCuts:
        """With the cuts of all the wanted trial points."""
        places = places_after(self.sizes[parent], wanted, self.capacity)
        new = jnp.zeros((self.capacity, *rows.shape[1:])).at[places].set(rows, mode="drop")
        blocks = entry(self.blocks, parent) + new.reshape(-1, BLOCK, *rows.shape[1:]).transpose(0, 3, 1, 2)
        return OpeningCuts(put(self.blocks, parent, blocks), self.sizes.at[parent].add(wanted.sum()))

    def added(self, parent: Array, rows: Float[Array, "opening width"], wanted: Array) -> OpeningCuts:
        size = self.sizes[parent]
        zero = jnp.zeros((), int)
        corner = (parent, size // BLOCK, zero, size % BLOCK, zero)
        blocks = lax.dynamic_update_slice(self.blocks, jnp.where(wanted, rows.T, 0.0)[None, None, :, None], corner)
        return OpeningCuts(blocks, self.sizes.at[parent].add(wanted.astype(int)))
