"""Explicit pools of cuts, and pricing: finding the cut k of a pool whose product k·point is highest."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp.lp import Cuts
from batchlp.select import entry, index_of, once, put, tag

BITS = 7
BLOCK = 1 << BITS  # cuts
MOST_CUTS = 2**18  # in one pool
WRITTEN_OUT = 32  # a product of more terms than this is a matrix product
NARROW = 16  # for one point, a product of more terms than this is a loop,
STRIP = 4  # over strips of so many

Deepest = Callable[[Float[Array, " width"]], Float[Array, " width"]]


class CutPools(NamedTuple):
    """Several pools of one capacity. Unused places hold zeros, which is a cut that never binds.

    Cuts lie side by side in blocks, so that pricing vectorises and stops at the last block in use. A pool can
    then fill up without a change of shape, which would compile everything again.
    """

    blocks: Float[Array, "pool block width cut"]
    sizes: Int[Array, " pool"]

    @staticmethod
    def of(pools: Sequence[Float[np.ndarray, "cut width"]], capacity: int = 0) -> CutPools:
        """Put `pools`, each an array with a cut in every row, on the device, with room for at least `capacity` cuts."""
        blocks = -(-max(capacity, 1, *map(len, pools)) // BLOCK)
        if blocks * BLOCK > MOST_CUTS:
            raise ValueError(f"a pool holds at most {MOST_CUTS} cuts")
        stacked = np.zeros((len(pools), blocks, pools[0].shape[1], BLOCK))
        for index, pool in enumerate(pools):
            for block, first in enumerate(range(0, len(pool), BLOCK)):
                cuts = pool[first : first + BLOCK]
                stacked[index, block, :, : len(cuts)] = cuts.T
        sizes = np.array([len(pool) for pool in pools], dtype=int)
        return CutPools(*jax.device_put((stacked, sizes), may_alias=False))

    @staticmethod
    def none() -> CutPools:
        """Return the pools of plain LPs, which have no cuts and no parameters."""
        return CutPools(jnp.zeros((1, 1, 0, BLOCK)), jnp.zeros(1, int))

    @property
    def width(self) -> int:
        """The length of a cut."""
        return self.blocks.shape[2]

    @property
    def capacity(self) -> int:
        """How many cuts each pool can hold."""
        return self.blocks.shape[1] * BLOCK

    def rows(self, pool: int) -> Float[np.ndarray, "cut width"]:
        """Return the cuts of one `pool`, on the host."""
        size = int(np.asarray(self.sizes)[pool])
        blocks = np.asarray(self.blocks)[pool, : -(-size // BLOCK)]
        return blocks.swapaxes(1, 2).reshape(len(blocks) * BLOCK, self.width)[:size]

    def all_rows(self, pool: Int[Array, ""]) -> Float[Array, "capacity width"]:
        """Return the cuts of one `pool`, on the device, with its unused places."""
        return entry(self.blocks, pool).swapaxes(1, 2).reshape(self.capacity, self.width)

    def cut(self, pool: Array, index: Array) -> Float[Array, " width"]:
        """Return the cut at `index` in `pool`."""
        shape = 1, 1, self.width, 1
        return once(lax.dynamic_slice(self.blocks, _corner(pool, index), shape, allow_negative_indices=False).ravel())

    def deepest(self, point: Float[Array, " width"], pool: Int[Array, ""]) -> Float[Array, " width"]:
        """Return the cut of `pool` that `point` violates most. With none violated, it is any valid cut."""
        return _deepest(self, point, pool) if self.width else point

    def shifted(self, parameters: Float[Array, " parameter"], pool: Int[Array, ""]) -> Deepest:
        """Return `deepest` for points with these `parameters`, which shift the intercepts of `pool` once for all."""
        coupled = self.width - len(parameters)

        def shift(block: Array, intercepts: Array) -> Array:
            return put(intercepts, block, self._heights(parameters, pool, block, first=coupled))

        intercepts = lax.fori_loop(0, self._blocks_in_use(pool), shift, jnp.zeros((self.blocks.shape[1], BLOCK)))
        return lambda point: self._highest(
            pool, lambda block: entry(intercepts, block) + self._heights(point[:coupled], pool, block)
        )

    def added(self, pool: Array, cut: Float[Array, " width"], wanted: Bool[Array, ""]) -> CutPools:
        """Return the pools with one more `cut` in `pool`, if it is `wanted`. It needs a free place either way."""
        size = entry(self.sizes, pool)
        cut = jnp.where(wanted, cut, 0.0)[None, None, :, None]
        blocks = lax.dynamic_update_slice(self.blocks, cut, _corner(pool, size), allow_negative_indices=False)
        return self._replace(blocks=blocks, sizes=put(self.sizes, pool, size + wanted.astype(int)))

    def _blocks_in_use(self, pool: Array) -> Array:
        return (entry(self.sizes, pool) + BLOCK - 1) >> BITS

    def _highest(self, pool: Array, depths: Callable[[Array], Array]) -> Float[Array, " width"]:
        """The cut of a pool for which `depths`, a function of a block, is highest."""

        def price(block: Array, highest: Array) -> Array:
            return jnp.maximum(highest, tag(depths(block), MOST_CUTS, first=block * BLOCK))

        highest = lax.fori_loop(0, self._blocks_in_use(pool), price, jnp.zeros(BLOCK, int))
        return self.cut(pool, index_of(highest.max(), MOST_CUTS))

    def _heights(self, part: Float[Array, " part"], pool: Array, block: Array, first: int = 0) -> Float[Array, " cut"]:
        """A block's coefficients from `first` on, times a part of a point. It reads the pool in place, in strips."""

        def strip(start: Array | int, length: int) -> Array:
            corner = pool, jnp.asarray(block, int), jnp.asarray(first + start, int), jnp.zeros((), int)
            cuts = lax.dynamic_slice(self.blocks, corner, (1, 1, length, BLOCK), allow_negative_indices=False)
            weights = lax.dynamic_slice_in_dim(part, start, length, allow_negative_indices=False)
            return heights(weights, cuts[0].swapaxes(0, 1)).ravel()

        if len(part) <= NARROW:
            return strip(0, len(part)) if len(part) else jnp.zeros(BLOCK)
        odd = (len(part) - 1) % STRIP + 1
        strips = (len(part) - odd) // STRIP
        return lax.fori_loop(0, strips, lambda n, sums: sums + strip(odd + n * STRIP, STRIP), strip(0, odd))


class OnePool(NamedTuple):
    """The cuts of a batch whose LPs all have the same pool. The wide kernel then prices them in one matrix product."""

    pools: CutPools
    pool: Int[Array, ""]

    @property
    def width(self) -> int:
        return self.pools.width

    def deepest(self, point: Float[Array, " width"], pool: Int[Array, ""]) -> Float[Array, " width"]:
        return self.pools.deepest(point, self.pool)


class WholePools(CutPools):
    """Pools on a device with many lanes."""

    __slots__ = ()


@jax.custom_batching.custom_vmap
def _deepest(pools: CutPools, point: Float[Array, " width"], pool: Int[Array, ""]) -> Float[Array, " width"]:
    """One point is priced in a loop over the blocks in use, which suits a CPU."""
    return pools._highest(pool, lambda block: pools._heights(point, pool, block))


@_deepest.def_vmap
def _deepest_in_lanes(lanes: int, batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
    """Under `vmap` each lane prices its whole pool at once, since on a GPU every trip of a loop costs launches."""

    def of_lane(pools: CutPools, point: Array, pool: Array) -> Array:
        point, pool = once((point, pool))  # or each lane's pool would be copied, ahead of the caller's loop
        blocks = entry(pools.blocks, pool)
        if len(point) > WRITTEN_OUT:
            depths = (blocks * point[None, :, None]).sum(axis=1)
        else:
            depths = heights(point, blocks.swapaxes(0, 1))
        return pools.cut(pool, jnp.argmax(depths))

    axes = jax.tree.map(lambda flag: 0 if flag else None, batched)
    return jax.vmap(of_lane, tuple(axes))(*arguments), True


def _corner(pool: Array, index: Array) -> tuple[Array, ...]:
    """Where a cut begins in the blocks."""
    return pool, index >> BITS, jnp.zeros_like(index), index & (BLOCK - 1)


def pricing(cuts: Cuts, parameters: Float[Array, " parameter"], pool: Int[Array, ""]) -> Deepest:
    """A function from each point of one LP to the cut that it violates most."""
    if isinstance(cuts, CutPools) and len(parameters) > NARROW:
        return cuts.shifted(parameters, pool)
    return lambda point: cuts.deepest(point, pool)


def heights(point: Float[Array, " width"], block: Float[Array, "width *cut"]) -> Float[Array, "*cut"]:
    """`point @ block`. Written out, a narrow product reads the pool in place, where a dot copies the block first."""
    if len(point) > WRITTEN_OUT:
        return jnp.tensordot(point, block, 1)
    return reduce(operator.add, (point[i] * block[i] for i in range(len(point))))
