"""Cuts that need no LP, as in stochastic decomposition (Higle and Sen).

At an extra trial point, each opening takes the highest of the dual planes that were found at trial points nearby.
A few hundred trial points with all their openings describe a stage far better than their few hundred cuts do, and
such a cut costs about as much as one LP.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from batchlp import Cuts, Status
from batchlp.cuts import heights
from batchlp.lp import AnyArray
from batchlp.select import barrier, entry, gather, index_of, put, signed_tag, tag, tree_where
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
BATCHES_AT_ONCE = 1280, 5120, 14_336  # the same, where they are not taken in a loop. Each size is a program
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

    @staticmethod
    def empty(openings: int, data: int, width: int) -> DualLibrary:
        room = MOST_PLANES // openings
        planes = jnp.zeros((room, data, openings)).at[:, -1].set(NO_PLANE)
        return DualLibrary(planes, jnp.zeros((width, room)).at[-1].set(NO_PLANE))

    def with_trials(
        self,
        first: Array,
        cuts: Float[Array, "trial width"],
        planes: Float[Array, "trial opening datum"],
        real: Bool[Array, " trial"],
    ) -> DualLibrary:
        """With the real ones of these trial points in the places from `first` on, as far as there is room."""
        places = jnp.where(real, first + jnp.arange(len(real)), len(self.planes))
        return DualLibrary(
            self.planes.at[places].set(planes.swapaxes(1, 2), mode="drop"),
            self.cuts.at[:, places].set(cuts.T, mode="drop"),
        )

    def nearest(self, point: Float[Array, " width"], at_once: bool) -> Float[Array, "datum plane"]:
        """The planes of the trial points whose cuts are highest at a point, the highest first."""
        room, data, openings = self.planes.shape
        count = max(1, CHOICE // openings)
        if at_once:
            trials = lax.top_k(heights(point, self.cuts), count)[1]
            return gather(self.planes, trials).swapaxes(0, 1).reshape(data, count * openings)
        keys = signed_tag(heights(point, self.cuts), room, jnp.arange(room))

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
    sizes = BATCHES_AT_ONCE if cost_to_go.at_once else (BATCH,)
    size = next((size for size in sizes if size >= len(points)), sizes[-1])

    def cuts_from(first: int, starts: WarmStarts) -> tuple[tuple[ndarray, Candidate], WarmStarts]:
        used = min(size, len(points) - first)
        batch = np.pad(points[first : first + used], ((0, size - used), (0, 0)))
        return (batch, jax.block_until_ready(call(_cuts_at, *given, batch, np.array(used)))), starts

    for batch, cuts in backend.map(cuts_from, range(0, len(points), size), WarmStarts())[0]:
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
    at_once = cost_to_go.at_once

    def cut_at(index: Array) -> Candidate:
        state = entry(points, index)
        data = data_at(tables, random_rows, stage, state[None], jnp.zeros_like(openings), openings)
        planes = _highest(library.nearest(point_of(state, 0.0, tables.endogenous), at_once), data, at_once)
        cuts, values = cuts_of_planes(tables, stage, state, planes, data)
        status = jnp.where(values > NO_PLANE / 2, Status.OPTIMAL, Status.UNBOUNDED)
        return assemble(cost_to_go, parent, jnp.zeros((), int), Openings(cuts, values, status))

    size = len(points)
    none = Candidate(jnp.zeros((size, cost_to_go.width)), jnp.full(size, -jnp.inf), jnp.zeros((size, len(openings))))
    return _filled(none, cut_at, used, at_once)


def _filled(blank: Any, function: Callable[[Array], Any], count: Array | int, at_once: bool) -> Any:
    """The arrays of `blank`, with `function(index)` as their first `count` entries."""
    if at_once:
        indices = jnp.arange(len(jax.tree.leaves(blank)[0]))
        return jax.vmap(tree_where)(indices < count, jax.vmap(function)(indices), blank)

    def fill(index: Array, found: Any) -> Any:
        return jax.tree.map(lambda array, one: put(array, index, one), found, function(index))

    return lax.fori_loop(0, count, fill, blank)


def _highest(planes: Float[Array, "datum plane"], data: Float[Array, "opening datum"], at_once: bool) -> Array:
    """Each opening's highest plane. Any plane is valid, so float32 will do, measured from the opening's own first."""
    size = planes.shape[1]
    own = (planes[:, : len(data)].T * data).sum(axis=1)
    terms = list(planes) if at_once else planes  # apart, so that the search over all points reads each only once
    terms, data32, own32 = barrier(jax.tree.map(lambda array: array.astype(np.float32), (terms, data, own)))

    def choose(opening: Array) -> Float[Array, " datum"]:
        gains = heights(entry(data32, opening), terms) - entry(own32, opening)
        best = jnp.maximum(tag(gains, size).max(), opening.astype(np.int32))
        return entry(planes, index_of(best, size), axis=1)

    return _filled(jnp.zeros_like(data), choose, len(data), at_once)


def _add_best(tables: Tables, cost_to_go: CostToGo, parent: Array, points: Array, cuts: Candidate) -> CostToGo:
    """Add the cuts that gain most. Every later LP prices every cut, so one that gains little is not worth keeping."""
    pool: Cuts = cost_to_go.pools
    if not cost_to_go.at_once:
        pool = Float32Pricing(
            cost_to_go.pools, barrier(float32_copy(cost_to_go.pools, parent, jnp.asarray(LARGE_POOL)))
        )
    found = jnp.isfinite(cuts.value)

    def gain_at(index: Array) -> Array:
        value = entry(cuts.value, index)
        margin = 0.05 * jnp.abs(value)  # only cuts that pass above a point are found, so it lies this much lower
        point = point_of(entry(points, index), value - margin, tables.endogenous)
        return margin - pool.deepest(point, parent) @ point

    gains = jnp.where(found, _filled(jnp.zeros(len(points)), gain_at, len(points), cost_to_go.at_once), 0.0)
    wanted = found & (gains * found.sum(dtype=float) >= WORTH * jnp.maximum(gains, 0).sum())
    order = jnp.argsort(~wanted)  # adding stops after the last one wanted
    cuts, wanted = jax.tree.map(lambda by_point: by_point[order, None], (cuts, wanted))
    return add_cuts(cost_to_go, parent, points[order], cuts, wanted, tables.endogenous)
