"""Starting each LP from the best of a library of solved bases.

LPs that share their costs and their matrix share their feasible duals. The duals of basis k bound the value of LP j by

    y⁺·row_lower_j + y⁻·row_upper_j + d⁺·lower_j + d⁻·upper_j + cut·parameters_j,

where y are its row duals and d its reduced costs. The dual simplex only ever raises that bound, so the basis with the
highest has the least way left to go. The bounds of all pairs are one matrix product.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from batchlp.lp import Batch
from batchlp.products import by_term, products
from batchlp.select import highest_along
from batchlp.simplex.rounds import Progress

LARGEST = 1024  # bases in a library
LPS_A_BASIS = 16  # at least
GOLDEN = (np.sqrt(5) - 1) / 2


def library_size(lps: int) -> int:
    """How many of so many LPs are solved first, for their bases."""
    return min(LARGEST, lps // LPS_A_BASIS)


def spread_sample(used: Int[Array, ""], count: int) -> Int[Array, " count"]:
    """One LP from each of `count` equal runs of a batch. Its place in the run varies, since batches are periodic."""
    positions = np.arange(count) + np.arange(count) * GOLDEN % 1
    return jnp.asarray(positions / count * used.astype(float)).astype(jnp.int32)


def best_bases(batch: Batch, library: Progress, usable: Bool[Array, " basis"]) -> Int[Array, " lp"]:
    """For each LP, the `usable` basis of its own pool whose duals give it the highest bound, or else any."""
    lp = batch.lp
    rows, columns = lp.matrix.shape[-2:]
    duals = jnp.where(library.basis.place < 0, library.reduced_cost, 0.0)
    reduced_cost, row_dual, slot_dual = jnp.split(duals, [columns, columns + rows], axis=1)
    cut = -(slot_dual[:, :, None] * library.basis.slots[:, :, batch.coupled :]).sum(axis=1)

    slopes = [cut]
    data = [batch.parameters]
    intercept = jnp.where(usable, 0.0, -jnp.inf)
    for slope, limit in (
        (jnp.maximum(row_dual, 0), lp.row_lower),
        (jnp.minimum(row_dual, 0), lp.row_upper),
        (jnp.maximum(reduced_cost, 0), lp.lower),
        (jnp.minimum(reduced_cost, 0), lp.upper),
    ):
        if limit.ndim == 1:
            intercept += (slope * _finite(limit)[None]).sum(axis=1)
        else:
            slopes.append(slope)
            data.append(_finite(limit))
    bounds = products(by_term(jnp.hstack(slopes)), by_term(jnp.hstack(data))) + intercept[:, None]
    return highest_along(jnp.where(library.pool[:, None] == batch.pool[None], bounds, -jnp.inf), 0)


def _finite(limit: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The dual of an infinite limit is zero but for rounding."""
    return jnp.where(jnp.isfinite(limit), limit, 0.0)
