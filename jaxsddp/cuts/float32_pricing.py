"""Pricing a large pool in float32, which reads half the memory.

The cut that it picks is the exact one, so every bound stays certified. It may overlook a cut that is violated by some
millionths of the cost-to-go, which is far below the error of so many cuts. A smaller pool is priced exactly.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from batchlp import CutPools
from batchlp.cuts import BITS, BLOCK, MOST_CUTS, heights
from batchlp.select import entry, index_of, once, tag

LARGE_POOL = 1024


def rough_blocks(pools: CutPools, pool: Int[Array, ""]) -> Float[Array, "block width cut"]:
    return entry(pools.blocks, pool).astype(np.float32)


class RoughPool(NamedTuple):
    """The pools of a batch whose LPs all have the same one."""

    exact: CutPools
    blocks: Float[Array, "block width cut"]  # read only if the pool is large

    @property
    def width(self) -> int:
        return self.exact.width

    def deepest(self, point: Float[Array, " width"], pool: Int[Array, ""]) -> Float[Array, " width"]:
        large = entry(self.exact.sizes, pool) >= LARGE_POOL
        return lax.cond(large, self._nearly_deepest, self.exact.deepest, point, pool)

    def _nearly_deepest(self, point: Float[Array, " width"], pool: Int[Array, ""]) -> Float[Array, " width"]:
        rough = once(point.astype(np.float32))

        def price(block: Array, deepest: Array) -> Array:
            return jnp.maximum(deepest, tag(heights(rough, entry(self.blocks, block)), MOST_CUTS, first=block * BLOCK))

        in_use = (entry(self.exact.sizes, pool) + BLOCK - 1) >> BITS
        deepest = lax.fori_loop(0, in_use, price, jnp.zeros(BLOCK, np.int32))
        return self.exact.cut(pool, index_of(deepest.max(), MOST_CUTS).astype(int))
