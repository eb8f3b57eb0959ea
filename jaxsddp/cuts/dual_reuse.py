"""Cuts that need no LP, as in stochastic decomposition (Higle and Sen).

At an extra trial point, each opening takes the highest of the dual planes that were found at trial points nearby.
A few hundred trial points with all their openings describe a stage far better than their few hundred cuts do, and
such a cut costs about as much as one LP.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp import Status
from batchlp.cuts import heights
from batchlp.lp import AnyArray
from batchlp.select import entry, index_of, once, put, signed_tag, tag
from jaxsddp.backend.executor import Backend
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.cuts.assembly import Candidate, Openings, add_cuts, assemble
from jaxsddp.cuts.cost_to_go import CostToGo, point_of
from jaxsddp.cuts.dual_planes import NO_PLANE, RandomRows, cuts_of_planes, data_at
from jaxsddp.cuts.float32_pricing import LARGE_POOL, Float32Pricing, float32_copy
from jaxsddp.presolve import Tables, of_stage

OPENINGS = range(16, 401)  # with fewer there is little to reuse, and with more a choice costs as much as an LP
MOST_DATA = 32  # in more dimensions no trial point is near another
CHOICE = 800  # the planes from which an opening takes its best
MOST_PLANES = 80_000  # of one stage
BATCH = 256  # extra trial points
WORTH = 0.7  # a cut is kept if it gains this share of its batch's mean gain


def reuse_pays(tables: Tables, random_rows: RandomRows) -> bool:
    return tables.node.shape[1] in OPENINGS and len(tables.initial) + sum(map(len, random_rows)) < MOST_DATA


class DualLibrary(NamedTuple):
    """The trial points that were solved: the dual plane of each opening's LP, and their mean cut."""

    planes: Float[AnyArray, "trial datum opening"]
    cuts: Float[AnyArray, "width trial"]

    @staticmethod
    def of(cuts: Float[ndarray, "trial width"], planes: Float[ndarray, "trial opening datum"]) -> DualLibrary:
        """Cut or pad to one size, so that every stage shares a program."""
        _, openings, data = planes.shape
        room = MOST_PLANES // openings
        library = DualLibrary(np.zeros((room, data, openings)), np.zeros((cuts.shape[1], room)))
        library.planes[:, -1] = library.cuts[-1] = NO_PLANE
        library.planes[: len(cuts)] = planes[:room].swapaxes(1, 2)
        library.cuts[:, : len(cuts)] = cuts[:room].T
        return library

    def nearest(self, point: Float[Array, " width"]) -> Float[Array, "datum plane"]:
        """The planes of the trial points whose cuts are highest at a point, the highest first."""
        room, data, openings = self.planes.shape
        keys = signed_tag(heights(point, self.cuts), room, jnp.arange(room))
        count = max(1, CHOICE // openings)

        def take_next(rank: Array, taken: tuple[Array, Array]) -> tuple[Array, Array]:
            last_key, planes = taken
            key = jnp.where(keys < last_key, keys, np.iinfo(int).min).max()
            own = entry(self.planes, index_of(key, room))
            return key, lax.dynamic_update_slice_in_dim(planes, own, rank * openings, 1, allow_negative_indices=False)

        none = jnp.asarray(np.iinfo(int).max), jnp.zeros((data, count * openings))
        return lax.fori_loop(0, count, take_next, none)[1]


def reuse_duals(
    backend: Backend,
    tables: Tables,
    random_rows: RandomRows,
    cost_to_go: CostToGo,
    library: DualLibrary,
    parent: Int[ndarray, ""],
    points: Float[ndarray, "point state"],
) -> CostToGo:
    """Add a cut at those of the extra trial points where it gains most. The `cost_to_go` passed in is used up."""
    call = backend.programs.call
    given = tables, random_rows, cost_to_go, backend.programs.place(library), parent

    def cuts_from(first: int, starts: WarmStarts) -> tuple[tuple[ndarray, Candidate], WarmStarts]:
        used = min(BATCH, len(points) - first)
        batch = np.pad(points[first : first + used], ((0, BATCH - used), (0, 0)))
        return (batch, jax.block_until_ready(call(_cuts_at, *given, batch, np.array(used)))), starts

    for batch, cuts in backend.map(cuts_from, range(0, len(points), BATCH), WarmStarts())[0]:
        cost_to_go = call(_add_best, tables, cost_to_go, parent, batch, cuts, donate=(1,))
    return cost_to_go


def _cuts_at(
    tables: Tables,
    random_rows: RandomRows,
    cost_to_go: CostToGo,
    library: DualLibrary,
    parent: Array,
    points: Float[Array, "point state"],
    used: Array,
) -> Candidate:
    stage = of_stage(tables.following, parent)
    openings = jnp.arange(tables.node.shape[1])

    def cut_at(index: Array, found: Candidate) -> Candidate:
        state = entry(points, index)
        data = data_at(tables, random_rows, stage, state[None], jnp.zeros_like(openings), openings)
        planes = _highest(library.nearest(point_of(state, 0.0, tables.endogenous)), data)
        cuts, values = cuts_of_planes(tables, stage, state, planes, data)
        status = jnp.where(values > NO_PLANE / 2, Status.OPTIMAL, Status.UNBOUNDED)
        candidate = assemble(cost_to_go, parent, jnp.zeros((), int), Openings(cuts, values, status))
        return jax.tree.map(lambda by_point, one: put(by_point, index, one), found, candidate)

    none = Candidate(jnp.zeros((BATCH, cost_to_go.width)), jnp.full(BATCH, -jnp.inf), jnp.zeros((BATCH, len(openings))))
    return lax.fori_loop(0, used, cut_at, none)


def _highest(planes: Float[Array, "datum plane"], data: Float[Array, "opening datum"]) -> Float[Array, "opening datum"]:
    """Each opening's highest plane. Any plane is valid, so float32 will do, measured from the opening's own first."""
    size = planes.shape[1]
    own = (planes[:, : len(data)].T * data).sum(axis=1)
    planes32, data32, own32 = once(tuple(array.astype(np.float32) for array in (planes, data, own)))

    def choose(opening: Array, chosen: Array) -> Array:
        gains = heights(entry(data32, opening), planes32) - entry(own32, opening)
        best = jnp.maximum(tag(gains, size).max(), opening.astype(np.int32))
        return put(chosen, opening, entry(planes, index_of(best, size), axis=1))

    return lax.fori_loop(0, len(data), choose, jnp.zeros_like(data))


def _add_best(tables: Tables, cost_to_go: CostToGo, parent: Array, points: Array, cuts: Candidate) -> CostToGo:
    """Add the cuts that gain most. Every later LP prices every cut, so one that gains little is not worth keeping."""
    pool = Float32Pricing(cost_to_go.pools, once(float32_copy(cost_to_go.pools, parent, jnp.asarray(LARGE_POOL))))
    found = jnp.isfinite(cuts.value)

    def note_gain(index: Array, gains: Array) -> Array:
        value = entry(cuts.value, index)
        margin = 0.05 * jnp.abs(value)  # only cuts that pass above a point are found, so it lies this much lower
        point = point_of(entry(points, index), value - margin, tables.endogenous)
        return put(gains, index, margin - pool.deepest(point, parent) @ point)

    gains = jnp.where(found, lax.fori_loop(0, BATCH, note_gain, jnp.zeros(BATCH)), 0.0)
    wanted = found & (gains * found.sum(dtype=float) >= WORTH * jnp.maximum(gains, 0).sum())
    order = jnp.argsort(~wanted)  # adding stops after the last one wanted
    cuts, wanted = jax.tree.map(lambda by_point: by_point[order, None], (cuts, wanted))
    return add_cuts(cost_to_go, parent, points[order], cuts, wanted, tables.endogenous)
