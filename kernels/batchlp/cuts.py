"""Explicit pools of cuts."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp.select import index_of, put, tag

BLOCK = 128
MOST_CUTS = 2**18  # in one pool


class CutPools(NamedTuple):
    """Several pools of one capacity. Unused places hold zeros, which is a cut that never binds.

    Cuts lie side by side in blocks, so that pricing vectorises and stops at the last block in use. A pool can
    then fill up without a change of shape, which would compile everything again.
    """

    blocks: Float[Array, "pool block width cut"]
    sizes: Int[Array, " pool"]

    @staticmethod
    def of(pools: Sequence[Float[np.ndarray, "cut width"]], capacity: int = 0) -> CutPools:
        blocks = -(-max(capacity, 1, *map(len, pools)) // BLOCK)
        if blocks * BLOCK > MOST_CUTS:
            raise ValueError(f"a pool holds at most {MOST_CUTS} cuts")
        rows = np.zeros((len(pools), blocks * BLOCK, pools[0].shape[1]))
        for index, pool in enumerate(pools):
            rows[index, : len(pool)] = pool
        stacked = rows.reshape(len(pools), blocks, BLOCK, rows.shape[2]).swapaxes(2, 3)
        return CutPools(*jax.device_put((stacked, np.array([len(pool) for pool in pools], dtype=int))))

    @staticmethod
    def none() -> CutPools:
        """For plain LPs, which have no parameters either."""
        return CutPools(jnp.zeros((1, 1, 0, BLOCK)), jnp.zeros(1, int))

    @property
    def width(self) -> int:
        return self.blocks.shape[2]

    @property
    def capacity(self) -> int:
        return self.blocks.shape[1] * BLOCK

    def rows(self, pool: int) -> Float[np.ndarray, "cut width"]:
        """The cuts of one pool, on the host."""
        size = int(np.asarray(self.sizes)[pool])
        blocks = np.asarray(self.blocks)[pool, : -(-size // BLOCK)]
        return blocks.swapaxes(1, 2).reshape(len(blocks) * BLOCK, self.width)[:size]

    def deepest(self, point: Float[Array, " width"], pool: Int[Array, ""]) -> Float[Array, " width"]:
        if self.width == 0:
            return point

        def price(block: Array, deepest: Array) -> Array:
            depth = heights(point, self.blocks[pool, block])
            return jnp.maximum(deepest, tag(depth, MOST_CUTS, first=block * BLOCK))

        deepest = lax.fori_loop(0, -(-self.sizes[pool] // BLOCK), price, jnp.zeros(BLOCK, int))
        index = index_of(deepest.max(), MOST_CUTS)
        return self.blocks[pool, index // BLOCK, :, index % BLOCK]

    def added(self, pool: Array, cut: Float[Array, " width"], wanted: Bool[Array, ""]) -> CutPools:
        """With one more cut, if it is wanted. The pool must have a free place either way."""
        size = self.sizes[pool]
        corner = (pool, size // BLOCK, jnp.zeros_like(size), size % BLOCK)
        blocks = lax.dynamic_update_slice(self.blocks, jnp.where(wanted, cut, 0.0)[None, None, :, None], corner)
        return CutPools(blocks, put(self.sizes, pool, size + wanted.astype(int)))


def heights(point: Float[Array, " width"], block: Float[Array, "width *cut"]) -> Float[Array, "*cut"]:
    """`point @ block`. Written out, a narrow product reads the pool in place, where a dot copies the block first."""
    if len(point) > 32:
        return jnp.tensordot(point, block, 1)
    return reduce(operator.add, (point[i] * block[i] for i in range(len(point))))
