"""Finding the most violated cut of every lane at once."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from batchlp.cuts import WRITTEN_OUT, CutPools, OnePool
from batchlp.lp import Cuts
from batchlp.select import gather, once

Pricing = Callable[[Float[Array, "lane width"], Int[Array, " lane"]], Float[Array, "lane width"]]
"""From each lane's point and pool to its most violated cut."""


def pricing_of_lanes(cuts: Cuts) -> Pricing:
    """Call this outside the loop of steps, since it lays out a pool that all lanes share."""
    if isinstance(cuts, CutPools) and len(cuts.sizes) == 1:
        cuts = OnePool(cuts, jnp.zeros((), int))
    if not isinstance(cuts, OnePool) or not cuts.width:
        return jax.vmap(cuts.deepest)
    rows = cuts.pools.all_rows(cuts.pool)
    highest = highest_of(rows)
    return lambda points, _: gather(rows, highest(points))


def highest_of(rows: Float[Array, "row width"]) -> Callable[[Float[Array, "lane width"]], Int[Array, " lane"]]:
    """A function that finds, for each of many points, the row whose product with it is highest.

    A product of few terms is written out, so that it fuses with the search and is never stored.
    """
    terms = once(list(rows.T)) if rows.shape[1] <= WRITTEN_OUT else []

    def highest(points: Float[Array, "lane width"]) -> Int[Array, " lane"]:
        points = once(points)
        if terms:
            products = sum(points[:, index, None] * term[None] for index, term in enumerate(terms))
        else:
            products = points @ rows.T
        return once(lax.argmax(products, 1, jnp.int32))

    return highest
