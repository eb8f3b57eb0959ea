"""Dropping cuts in place, one pool at a time, since a copy of all the pools may be gigabytes."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from batchlp.select import entry, put
from jaxsddp.backend.executor import Backend
from jaxsddp.cuts.cost_to_go import CostToGo
from jaxsddp.cuts.multicut import OpeningCuts

Kept = Bool[np.ndarray, " cut"]


def with_pool_kept(backend: Backend, cost_to_go: CostToGo, pool: int, kept: Kept, endogenous: int) -> CostToGo:
    """With only these cuts in a pool, in their order. The `cost_to_go` passed in is used up."""
    if kept.all():
        return cost_to_go
    places = _places(kept, cost_to_go.pools.capacity)
    return backend.programs.call(_with_pool, endogenous, cost_to_go, np.array(pool), places, static=1, donate=(1,))


def with_openings_kept(backend: Backend, cost_to_go: CostToGo, parent: int, kept: Kept) -> CostToGo:
    """The same for a parent's cuts by opening."""
    store = cost_to_go.opening_cuts
    if store is None or kept.all():
        return cost_to_go
    store = backend.programs.call(_with_openings, store, np.array(parent), _places(kept, store.capacity), donate=(0,))
    return cost_to_go._replace(opening_cuts=store)


def _places(kept: Kept, capacity: int) -> Int[np.ndarray, " capacity"]:
    """Where each place takes its cut from. An empty one takes it from past the end."""
    return np.pad(np.flatnonzero(kept), (0, capacity - kept.sum()), constant_values=capacity)


def _with_pool(endogenous: int, cost_to_go: CostToGo, pool: Array, places: Int[Array, " capacity"]) -> CostToGo:
    pools = cost_to_go.pools
    weights = cost_to_go.weights
    blocks = _moved(entry(pools.blocks, pool), places)
    size = (places < len(places)).sum()
    return cost_to_go._replace(
        pools=pools._replace(blocks=put(pools.blocks, pool, blocks), sizes=put(pools.sizes, pool, size)),
        weights=None if weights is None else put(weights, pool, _taken(entry(weights, pool), places)),
        has_optimality_cut=put(cost_to_go.has_optimality_cut, pool, blocks[:, endogenous].any()),
    )


def _with_openings(store: OpeningCuts, parent: Array, places: Int[Array, " capacity"]) -> OpeningCuts:
    blocks = _moved(entry(store.blocks, parent), places)
    return OpeningCuts(put(store.blocks, parent, blocks), put(store.sizes, parent, (places < len(places)).sum()))


def _moved(blocks: Float[Array, "block width cut *opening"], places: Array) -> Float[Array, "block width cut *opening"]:
    by_cut = blocks.swapaxes(1, 2)
    return _taken(by_cut.reshape(len(places), *by_cut.shape[2:]), places).reshape(by_cut.shape).swapaxes(1, 2)


def _taken(rows: Array, places: Array) -> Array:
    return jnp.take(rows, places, axis=0, mode="fill", fill_value=0.0)
