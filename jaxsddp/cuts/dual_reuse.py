"""Cuts that need no LP, as in stochastic decomposition (Higle and Sen).

At an extra trial point, each opening takes the highest of the dual planes that were found at trial points nearby.
A few hundred trial points with all their openings describe a stage far better than their few hundred cuts do, and
such a cut costs about as much as one LP.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from batchlp import Status
from batchlp.cuts import WholePools, heights
from batchlp.lp import AnyArray
from batchlp.products import by_term, products
from batchlp.select import barrier, entry, gather, index_of, put, signed_tag, tag, tree_where
from jaxsddp.backend.executor import Backend
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.cuts.assembly import Candidate, Claim, Openings, assemble, without_repeats
from jaxsddp.cuts.cost_to_go import CostToGo, point_of
from jaxsddp.cuts.dual_planes import NO_PLANE, RandomRows, cuts_of_planes, data_at
from jaxsddp.presolve import Tables, of_stage

OPENINGS = range(16, 401)  # with fewer there is little to reuse, and with more a choice costs as much as an LP
MOST_DATA = 32  # in more dimensions no trial point is near another
CHOICE = 1600  # the planes from which an opening takes its best
MOST_PLANES = 128_000  # of one stage
BATCH = 256  # extra trial points
BATCHES_AT_ONCE = 1280, 5120, 14_336  # the same, where they are not taken in a loop. Each size is a program
WORTH = 0.5  # a cut is kept if it gains this share of its batch's mean gain


def reuse_pays(tables: Tables, random_rows: RandomRows) -> bool:
    return tables.node.shape[1] in OPENINGS and len(tables.initial) + sum(map(len, random_rows)) < MOST_DATA


class DualLibrary(NamedTuple):
    """The trial points that were solved: the dual plane of each opening's LP, and their mean cut."""

    planes: Float[AnyArray, "trial opening datum"]
    rounded: Float[AnyArray, "trial datum opening"]  # the same in float32, as the search reads them
    cuts: Float[AnyArray, "width trial"]

    @staticmethod
    def of(cuts: Float[ndarray, "trial width"], planes: Float[ndarray, "trial opening datum"]) -> DualLibrary:
        """Cut or pad to one size, so that every stage shares a program."""
        _, openings, data = planes.shape
        room = MOST_PLANES // openings
        all_planes = np.zeros((room, openings, data))
        all_cuts = np.zeros((cuts.shape[1], room))
        all_planes[..., -1] = all_cuts[-1] = NO_PLANE
        all_planes[: len(cuts)] = planes[:room]
        all_cuts[:, : len(cuts)] = cuts[:room].T
        return DualLibrary(all_planes, all_planes.swapaxes(1, 2).astype(np.float32, order="C"), all_cuts)

    @staticmethod
    def empty(openings: int, data: int, width: int) -> DualLibrary:
        room = MOST_PLANES // openings
        planes = jnp.zeros((room, openings, data)).at[..., -1].set(NO_PLANE)
        cuts = jnp.zeros((width, room)).at[-1].set(NO_PLANE)
        return DualLibrary(planes, planes.swapaxes(1, 2).astype(np.float32), cuts)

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
            self.planes.at[places].set(planes, mode="drop"),
            self.rounded.at[places].set(planes.swapaxes(1, 2).astype(np.float32), mode="drop"),
            self.cuts.at[:, places].set(cuts.T, mode="drop"),
        )

    def highest(
        self, point: Float[Array, " width"], data: Float[Array, "opening datum"], endogenous: int, at_once: bool
    ) -> Float[Array, "opening datum"]:
        """Each opening's highest plane among those of the trial points nearest to a point.

        Any plane is valid, so the search is in float32. It measures from the opening's own plane at the nearest one.
        """
        openings = len(data)
        trials = barrier(self._nearest(point, at_once))
        terms = barrier(self._at_state(trials, data[0, :endogenous], at_once))
        varying = data[:, endogenous:].astype(np.float32)
        own = barrier((terms[:, :openings].T * varying).sum(axis=1))
        gains = products(by_term(terms.T), by_term(varying)) - own[None]

        size = len(gains)
        keys = jax.vmap(partial(tag, size=size), 1, 1)(gains).max(axis=0)
        best = barrier(index_of(jnp.maximum(keys, jnp.arange(openings, dtype=np.int32)), size))
        places = barrier(gather(trials, best // openings) * openings + best % openings)
        return gather(self.planes.reshape(-1, data.shape[1]), places)

    def _nearest(self, point: Float[Array, " width"], at_once: bool) -> Int[Array, " rank"]:
        """The trial points whose cuts are highest at a point, the highest first."""
        room, openings, _ = self.planes.shape
        count = max(1, CHOICE // openings)
        if at_once:
            return lax.top_k(heights(point, self.cuts), count)[1]
        keys = barrier(signed_tag(heights(point, self.cuts), room, jnp.arange(room)))

        def take_next(rank: Array, taken: tuple[Array, Array]) -> tuple[Array, Array]:
            last_key, trials = taken
            key = jnp.where(keys < last_key, keys, np.iinfo(int).min).max()
            return key, put(trials, rank, index_of(key, room))

        return lax.fori_loop(0, count, take_next, (jnp.asarray(np.iinfo(int).max), jnp.zeros(count, np.int32)))[1]

    def _at_state(self, trials: Int[Array, " rank"], state: Array, at_once: bool) -> Float[Array, "term plane"]:
        """The planes of these trial points, with the endogenous states, which all openings share, in the intercept."""
        _, data, openings = self.rounded.shape
        state = barrier(state.astype(np.float32))

        def of_trial(trial: Array) -> Float[Array, "term opening"]:
            planes = entry(self.rounded, trial)
            intercept = planes[-1] + (heights(state, planes[: len(state)]) if len(state) else 0)
            return jnp.vstack([planes[len(state) : -1], intercept])

        def write(rank: Array, terms: Array) -> Array:
            own = of_trial(entry(trials, rank))
            return lax.dynamic_update_slice_in_dim(terms, own, rank * openings, 1, allow_negative_indices=False)

        shape = data - len(state), len(trials) * openings
        if at_once:
            return jax.vmap(of_trial, out_axes=1)(trials).reshape(shape)
        return lax.fori_loop(0, len(trials), write, jnp.zeros(shape, np.float32))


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
        planes = library.highest(point_of(state, 0.0, tables.endogenous), data, tables.endogenous, at_once)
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


def _add_best(tables: Tables, cost_to_go: CostToGo, parent: Array, points: Array, cuts: Candidate) -> CostToGo:
    """Add the cuts that gain most. Every later LP prices every cut, so one that gains little is not worth keeping."""
    found = jnp.isfinite(cuts.value)
    claims = barrier(jax.vmap(partial(Claim.of, endogenous=tables.endogenous))(cuts.cut, cuts.value, points))
    gains = jnp.where(found, cost_to_go.clearance(claims.point, parent, tables.endogenous), 0.0)
    wanted = without_repeats(Claim.meets, claims, (gains > 0) & (gains * found.sum(dtype=float) >= WORTH * gains.sum()))
    pools = cost_to_go.pools
    if isinstance(pools, WholePools):
        pools, _ = pools.extended(parent, claims.cut[None], wanted[None])
    else:
        pools = lax.fori_loop(0, len(points), lambda at, pools: pools.added(parent, claims.cut[at], wanted[at]), pools)
    return cost_to_go._replace(
        pools=pools, has_optimality_cut=cost_to_go.has_optimality_cut.at[parent].max(wanted.any())
    )
