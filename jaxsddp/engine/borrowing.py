"""Cuts that need no LP: at a new state, each opening borrows the best duals that were found at states nearby.

Where openings differ only in their right-hand sides, the duals of one LP bound them all, by a plane in the data that
vary. A few hundred trial states with all their openings describe a stage far better than their few hundred cuts do.
"""

from __future__ import annotations

from collections.abc import Sequence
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
from batchlp.select import entry, index_of, once, put, signed_tag
from jaxsddp.engine.backward import Candidate, add_cuts, candidate
from jaxsddp.engine.future import Future
from jaxsddp.engine.passes import Findings
from jaxsddp.engine.planes import NO_PLANE, Varying, cuts_of_planes, data_at
from jaxsddp.engine.stage import point_of
from jaxsddp.engine.sweep import Sweeper
from jaxsddp.engine.tables import Tables, of_stage

CHOICE = 800  # planes from which an opening takes its best
MOST_PLANES = 2**16  # of one stage
BATCH = 256  # states


class Lenders(NamedTuple):
    """Trial states that were solved: the plane of each opening's LP, and their mean cut."""

    planes: Float[AnyArray, "lender datum opening"]
    cuts: Float[AnyArray, "width lender"]

    @staticmethod
    def of(found: Sequence[Findings], trials: Sequence[int], tour_rank: Int[ndarray, " opening"], count: int) -> Lenders:
        """From pieces of a backward pass with so many trials each, in a stage of `count` openings."""

        def by_trial(part: int) -> Float[ndarray, "trial opening datum"]:
            used = [np.asarray(each.read[part])[: size * count] for each, size in zip(found, trials, strict=True)]
            return np.concatenate(used).reshape(sum(trials), count, -1)[:room]

        room = MOST_PLANES // len(tour_rank)
        cuts, planes = by_trial(0).mean(axis=1), by_trial(2)[:, np.minimum(tour_rank, count - 1)]
        lenders = Lenders(np.zeros((room, planes.shape[2], len(tour_rank))), np.zeros((cuts.shape[1], room)))
        lenders.planes[len(cuts) :, -1], lenders.cuts[-1] = NO_PLANE, NO_PLANE
        lenders.planes[: len(cuts)], lenders.cuts[:, : len(cuts)] = planes.swapaxes(1, 2), cuts.T
        return lenders

    def nearest(self, point: Float[Array, " width"]) -> Float[Array, "datum plane"]:
        """The planes of those whose cuts are highest at a point, the highest first."""
        room, data, openings = self.planes.shape
        keys = signed_tag(heights(point, self.cuts), room, jnp.arange(room))

        def take_next(rank: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            key = jnp.where(keys < carry[0], keys, np.iinfo(int).min).max()
            planes = entry(self.planes, index_of(key, room))
            return key, lax.dynamic_update_slice_in_dim(carry[1], planes, rank * openings, 1, allow_negative_indices=False)

        count = max(1, min(CHOICE // openings, room))
        return lax.fori_loop(0, count, take_next, (jnp.asarray(np.iinfo(int).max), jnp.zeros((data, count * openings))))[1]


def best_planes(planes: Float[Array, "datum plane"], data: Float[Array, "opening datum"]) -> Float[Array, "opening datum"]:
    """The highest plane for each opening. Any is valid, so float32 will do, measured from the opening's first plane."""
    openings, mask = len(data), (1 << (planes.shape[1] - 1).bit_length()) - 1
    first = (planes[:, :openings].T * data).sum(axis=1)
    rough_planes, rough_data, first = once(tuple(array.astype(np.float32) for array in (planes, data, first)))

    def choose(opening: Array, chosen: Array) -> Array:
        gain = heights(entry(rough_data, opening), rough_planes) - entry(first, opening)
        keys = (lax.bitcast_convert_type(gain, np.int32) & ~mask) | jnp.arange(len(gain), dtype=np.int32)
        best = jnp.maximum(keys.max(), opening.astype(np.int32)) & mask
        return put(chosen, opening, entry(planes, best, axis=1))

    return lax.fori_loop(0, openings, choose, jnp.zeros_like(data))


def borrowed_cuts(
    tables: Tables,
    varying: Varying,
    future: Future,
    lenders: Lenders,
    source: Array,
    states: Float[Array, "path state"],
    used: Array,
) -> Candidate:
    stage, decided = of_stage(tables.following, source), tables.decided
    openings = jnp.arange(tables.node.shape[1])

    def cut_at(state: Float[Array, " state"]) -> Candidate:
        data = data_at(tables, varying, stage, state[None], jnp.zeros_like(openings), openings)
        planes = best_planes(lenders.nearest(point_of(state, jnp.zeros(()), decided)), data)
        rows, height = cuts_of_planes(tables, stage, state, planes, data)
        status = jnp.where(height > NO_PLANE / 2, Status.OPTIMAL, Status.UNBOUNDED)
        return candidate(future, source, jnp.zeros((), int), rows, height, status)

    def add_cut(path: Array, cuts: Candidate) -> Candidate:
        return jax.tree.map(lambda all_, one: put(all_, path, one), cuts, cut_at(entry(states, path)))

    blank = Candidate(jnp.zeros((len(states), future.width)), jnp.full(len(states), -jnp.inf), jnp.zeros((len(states), len(openings))))
    return lax.fori_loop(0, used, add_cut, blank)


def with_cuts(future: Future, source: Array, states: Float[Array, "path state"], cuts: Candidate, decided: int) -> Future:
    cuts = jax.tree.map(lambda array: array[:, None], cuts)
    return add_cuts(future, source, states, cuts, jnp.isfinite(cuts.height), decided)


def _with_cuts(decided: int, future: Future, source: Array, states: Array, cuts: Candidate) -> Future:
    return with_cuts(future, source, states, cuts, decided)


def borrow(
    sweeper: Sweeper,
    tables: Tables,
    varying: Varying,
    future: Future,
    lenders: Lenders,
    source: Int[ndarray, ""],
    states: Float[ndarray, "path state"],
) -> Future:
    """With a borrowed cut at each of these states, where it is higher than the pool. The `future` is used up."""
    lenders, call = sweeper.programs.placed(lenders), sweeper.programs.call

    def cuts_from(sweeper: Sweeper, first: int) -> tuple[ndarray, Candidate]:
        used = len(part := states[first : first + BATCH])
        part = np.pad(part, ((0, BATCH - used), (0, 0)))
        return part, jax.block_until_ready(call(borrowed_cuts, tables, varying, future, lenders, source, part, np.array(used)))

    for part, cuts in sweeper.share(cuts_from, range(0, len(states), BATCH), tables):
        future = call(_with_cuts, tables.decided, future, source, part, cuts, static=1, donate=(1,))
    return future
