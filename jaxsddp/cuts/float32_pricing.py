"""Pricing a large pool in float32, which reads half the memory.

The cut that it picks is the exact one, so every bound stays certified. It may overlook a cut that is violated by some
millionths of the cost-to-go, which is far below the error of so many cuts.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from batchlp import CutPools
from batchlp.cuts import BLOCK, MOST_CUTS, heights
from batchlp.lp import AnyArray
from batchlp.select import barrier, entry, index_of, tag

LARGE_POOL = 1024  # cuts. By default a smaller pool is priced exactly


class Float32Copy(NamedTuple):
    """One pool in float32. It is read only if the pool has `least` cuts or more."""

    blocks: Float[Array, "block width cut"]
    least: Int[AnyArray, ""]


def float32_copy(pools: CutPools, pool: Int[Array, ""], least: Int[AnyArray, ""]) -> Float32Copy:
    return Float32Copy(entry(pools.blocks, pool).astype(np.float32), least)


class Float32Pricing(NamedTuple):
    """The cuts of a batch whose LPs all have the pool that was copied."""

    exact: CutPools
    copy: Float32Copy

    @property
    def width(self) -> int:
        return self.exact.width

    def deepest(self, point: Float[Array, " width"], pool: Int[Array, ""]) -> Float[Array, " width"]:
        is_large = entry(self.exact.sizes, pool) >= self.copy.least
        return lax.cond(is_large, self._nearly_most_violated, self.exact.deepest, point, pool)

    def _nearly_most_violated(self, point: Float[Array, " width"], pool: Int[Array, ""]) -> Float[Array, " width"]:
        rounded = barrier(point.astype(np.float32))

        def price(block: Array, best: Array) -> Array:
            violations = heights(rounded, entry(self.copy.blocks, block))
            return jnp.maximum(best, tag(violations, MOST_CUTS, first=block * BLOCK))

        best = lax.fori_loop(0, self.exact.blocks_in_use(pool), price, jnp.zeros(BLOCK, np.int32))
        return self.exact.cut(pool, index_of(best.max(), MOST_CUTS).astype(int))
