"""Cuts that need no LP: at a new state, each opening borrows the best duals that were found at states nearby.

A few hundred trial states with all their openings describe a stage far better than their few hundred cuts do, and a
borrowed cut costs about as much as one LP.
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
from batchlp.select import entry, index_of, once, put, signed_tag, tag
from jaxsddp.backend.executor import Sweeper
from jaxsddp.backend.passes import Findings
from jaxsddp.cuts.cost_to_go import Future
from jaxsddp.cuts.dual_planes import NO_PLANE, Varying, cuts_of_planes, data_at
from jaxsddp.cuts.float32_pricing import RoughPool, rough_blocks
from jaxsddp.presolve import Tables, of_stage
from jaxsddp.sddp.backward import Candidate, add_cuts, candidate
from jaxsddp.sddp.subproblem import point_of

OPENINGS = range(16, 401)  # with fewer there is little to borrow, and with more a choice costs as much as an LP
MOST_DATA = 32  # in more dimensions no state is near another
CHOICE = 800  # planes from which an opening takes its best
MOST_PLANES = 80_000  # of one stage
BATCH = 256  # states
WORTH = 0.7  # a cut is kept if it gains this share of its batch's mean gain


def lendable(tables: Tables, sweeper: Sweeper) -> Varying | None:
    """The rows that vary, where borrowing is valid and pays. Its loops suit a CPU."""
    if sweeper.lanes > 1 or not sweeper.programs.on_cpu or tables.node.shape[1] not in OPENINGS:
        return None
    varying = Varying.of(tables)
    return varying if varying and len(tables.initial) + sum(map(len, varying)) < MOST_DATA else None


class Lenders(NamedTuple):
    """Trial states that were solved: the plane of each opening's LP, and their mean cut."""

    planes: Float[AnyArray, "lender datum opening"]
    cuts: Float[AnyArray, "width lender"]

    @staticmethod
    def of(pieces: Sequence[Findings], trials: Sequence[int], ranks: Int[ndarray, " opening"], count: int) -> Lenders:
        """From pieces of a backward pass of so many trials each, which solved `count` openings in these `ranks`."""

        def by_trial(part: int) -> Float[ndarray, "trial rank number"]:
            used = [np.asarray(piece.read[part])[: size * count] for piece, size in zip(pieces, trials, strict=True)]
            return np.concatenate(used).reshape(sum(trials), count, -1)[:room]

        room = MOST_PLANES // len(ranks)
        cuts, planes = by_trial(0).mean(axis=1), by_trial(2)[:, np.minimum(ranks, count - 1)]
        lenders = Lenders(np.zeros((room, planes.shape[2], len(ranks))), np.zeros((cuts.shape[1], room)))
        lenders.planes[:, -1] = lenders.cuts[-1] = NO_PLANE
        lenders.planes[: len(cuts)], lenders.cuts[:, : len(cuts)] = planes.swapaxes(1, 2), cuts.T
        return lenders

    def nearest(self, point: Float[Array, " width"]) -> Float[Array, "datum plane"]:
        """The planes of those whose cuts are highest at a point, the highest first."""
        (room, data, openings), extremes = self.planes.shape, np.iinfo(int)
        keys, count = signed_tag(heights(point, self.cuts), room, jnp.arange(room)), CHOICE // openings

        def take_next(rank: Array, taken: tuple[Array, Array]) -> tuple[Array, Array]:
            key = jnp.where(keys < taken[0], keys, extremes.min).max()
            own = entry(self.planes, index_of(key, room))
            return key, lax.dynamic_update_slice_in_dim(taken[1], own, rank * openings, 1, allow_negative_indices=False)

        return lax.fori_loop(0, count, take_next, (jnp.asarray(extremes.max), jnp.zeros((data, count * openings))))[1]


def borrow(
    sweeper: Sweeper,
    tables: Tables,
    varying: Varying,
    future: Future,
    lenders: Lenders,
    source: Int[ndarray, ""],
    states: Float[ndarray, "path state"],
) -> Future:
    """With a borrowed cut at those of the states where it gains most. The `future` passed in is used up."""
    given, call = (tables, varying, future, sweeper.programs.place(lenders), source), sweeper.programs.call

    def cuts_from(_: Sweeper, first: int) -> tuple[ndarray, Candidate]:
        used = min(BATCH, len(states) - first)
        batch = np.pad(states[first : first + used], ((0, BATCH - used), (0, 0)))
        return batch, jax.block_until_ready(call(_borrowed_cuts, *given, batch, np.array(used)))

    for batch, cuts in sweeper.share(cuts_from, range(0, len(states), BATCH), tables):
        future = call(_with_best, tables, future, source, batch, cuts, donate=(1,))
    return future


def _borrowed_cuts(
    tables: Tables, varying: Varying, future: Future, lenders: Lenders, source: Array, states: Array, used: Array
) -> Candidate:
    stage, openings = of_stage(tables.following, source), jnp.arange(tables.node.shape[1])

    def cut_at(state: Float[Array, " state"]) -> Candidate:
        data = data_at(tables, varying, stage, state[None], jnp.zeros_like(openings), openings)
        planes = _highest(lenders.nearest(point_of(state, jnp.zeros(()), tables.decided)), data)
        rows, height = cuts_of_planes(tables, stage, state, planes, data)
        status = jnp.where(height > NO_PLANE / 2, Status.OPTIMAL, Status.UNBOUNDED)
        return candidate(future, source, jnp.zeros((), int), rows, height, status)

    def add_cut(path: Array, cuts: Candidate) -> Candidate:
        return jax.tree.map(lambda all_, one: put(all_, path, one), cuts, cut_at(entry(states, path)))

    none = Candidate(jnp.zeros((BATCH, future.width)), jnp.full(BATCH, -jnp.inf), jnp.zeros((BATCH, len(openings))))
    return lax.fori_loop(0, used, add_cut, none)


def _highest(planes: Float[Array, "datum plane"], data: Float[Array, "opening datum"]) -> Float[Array, "opening datum"]:
    """For each opening. Any plane is valid, so float32 will do, measured from the opening's own first plane."""
    size, first = planes.shape[1], (planes[:, : len(data)].T * data).sum(axis=1)
    rough_planes, rough_data, first = once(tuple(array.astype(np.float32) for array in (planes, data, first)))

    def choose(opening: Array, chosen: Array) -> Array:
        gains = heights(entry(rough_data, opening), rough_planes) - entry(first, opening)
        best = jnp.maximum(tag(gains, size).max(), opening.astype(np.int32))
        return put(chosen, opening, entry(planes, index_of(best, size), axis=1))

    return lax.fori_loop(0, len(data), choose, jnp.zeros_like(data))


def _with_best(tables: Tables, future: Future, source: Array, states: Array, cuts: Candidate) -> Future:
    """Every later LP prices every cut, so one that gains little costs more than it is worth."""
    pool, found = RoughPool(future.pools, once(rough_blocks(future.pools, source))), jnp.isfinite(cuts.height)

    def note_gain(path: Array, gains: Array) -> Array:
        height = entry(cuts.height, path)
        margin = 0.05 * jnp.abs(height)  # only cuts that pass above a point are found, so it lies this much lower
        point = point_of(entry(states, path), height - margin, tables.decided)
        return put(gains, path, margin - pool.deepest(point, source) @ point)

    gains = jnp.where(found, lax.fori_loop(0, BATCH, note_gain, jnp.zeros(BATCH)), 0.0)
    wanted = found & (gains * found.sum(dtype=float) >= WORTH * jnp.maximum(gains, 0).sum())
    first = jnp.argsort(~wanted)  # adding stops after the last one wanted
    cuts, wanted = jax.tree.map(lambda all_: all_[first, None], (cuts, wanted))
    return add_cuts(future, source, states[first], cuts, wanted, tables.decided)
