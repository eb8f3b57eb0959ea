"""The backward pass: at each trial state, solve every opening and add their risk-weighted cut."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp import Batch, Solution, Status
from jaxsddp.sddp.future import Future, average_cut
from jaxsddp.sddp.stage import has_failures, opening_cuts, point_of, pose
from jaxsddp.sddp.tables import Tables

IMPROVEMENT = 1e-11  # a cut that gains less than this share of its height is not kept


class Lessons(NamedTuple):
    """The cuts, and what each step of the pass found."""

    future: Future
    heights: Float[Array, " step"]  # the first path's cut at its state: +inf if infeasible, -inf if unbounded
    added: Int[Array, " step"]
    bad: Float[Array, "step node opening"]  # the share of paths on which an opening weighed above its probability


class Candidate(NamedTuple):
    row: Float[Array, " width"]
    height: Float[Array, ""]
    weights: Float[Array, " opening"]


class Backward(NamedTuple):
    """A trial is a path's state under one sample of the levers."""

    tables: Tables
    tour: Int[Array, "stage opening"]  # the order in which to solve the openings
    tour_rank: Int[Array, "stage opening"]
    sources: Int[Array, " step"]
    states: Float[Array, "step path state"]
    moves: Float[Array, "step path sample lever"]
    worst_only: Bool[Array, ""]  # keep one cut for each path: that of its worst sample

    def blank(self, future: Future) -> Lessons:
        steps = len(self.sources)
        bad = np.zeros((steps, *self.tables.probabilities.shape[1:]))
        return Lessons(future, np.zeros(steps), np.zeros(steps, int), bad)

    def stage(self, step: Array) -> Array:
        return self.tables.following[self.sources[step]]

    def _trials(self, step: Array) -> tuple[Float[Array, "trial state"], Float[Array, "trial lever"]]:
        paths, samples, levers = self.moves.shape[1:]
        return jnp.repeat(self.states[step], samples, axis=0), self.moves[step].reshape(paths * samples, levers)

    def _order(self, stage: Array) -> tuple[Int[Array, " batch"], Int[Array, " batch"], Array]:
        """The trial and the opening of each LP, and how many are real. Padding comes last."""
        trials, count = self.moves.shape[1] * self.moves.shape[2], self.tables.openings[stage]
        trial, rank = jnp.divmod(jnp.arange(trials * self.tour.shape[1]), count)
        return jnp.minimum(trial, trials - 1), self.tour[stage][rank], trials * count

    def pose(self, lessons: Lessons, step: Array) -> Batch:
        stage = self.stage(step)
        return pose(self.tables, lessons.future, stage, *self._trials(step), *self._order(stage))

    def absorb(self, lessons: Lessons, step: Array, batch: Batch, solution: Solution) -> Lessons:
        future, source, stage, (states, _) = lessons.future, self.sources[step], self.stage(step), self._trials(step)
        trial, openings, _ = self._order(stage)
        rows, heights = opening_cuts(self.tables, stage, states[trial], openings, solution)
        at = jnp.arange(len(states))[:, None] * self.tables.openings[stage] + self.tour_rank[stage][None, :]
        rows, heights, status = rows[at], heights[at], solution.status[at]

        def for_every_node(*outcomes: Array) -> Candidate:
            return jax.vmap(lambda node: candidate(future, source, node, *outcomes))(jnp.arange(future.nodes))

        candidates = jax.vmap(for_every_node)(rows, heights, status)
        settled = ~has_failures(batch, solution)
        before = future.pools.sizes.sum()
        future = add_cuts(future, source, states, candidates, settled & self._kept(candidates), self.tables.decided)
        if future.opening_cuts is not None:
            future = add_opening_cuts(future, source, states, rows, heights, status, settled, self.tables.decided)
        bad = candidates.weights > future.preference.probabilities[source][None] * (1 + 1e-9)
        return Lessons(
            future,
            lessons.heights.at[step].set(candidates.height[0, 0]),
            lessons.added.at[step].set(future.pools.sizes.sum() - before),
            lessons.bad.at[step].set(jnp.where(bad, 1.0, 0.0).mean(axis=0)),
        )

    def _kept(self, candidates: Candidate) -> Bool[Array, "trial node"]:
        heights = candidates.height.reshape(*self.moves.shape[1:3], -1)
        worst = heights == heights.max(axis=1, keepdims=True)
        return ((worst | ~self.worst_only) & (heights > -jnp.inf)).reshape(candidates.height.shape)


def candidate(future: Future, source: Array, node: Array, rows: Array, heights: Array, status: Array) -> Candidate:
    """A node's cut from its openings' cuts: the deepest feasibility cut if there is one, else their average."""
    possible = future.preference.probabilities[source, node] > 0
    infeasible = possible & (status == Status.INFEASIBLE)
    unbounded = (possible & (status == Status.UNBOUNDED)).any() | ~possible.any()
    weighting = future.preference.weigh(source, node, heights)
    deepest = rows[jnp.argmax(jnp.where(infeasible, heights, -jnp.inf))]
    height = jnp.where(unbounded, -jnp.inf, weighting.weights @ heights + weighting.offset)
    return Candidate(
        jnp.where(infeasible.any(), deepest, average_cut(rows, weighting)),
        jnp.where(infeasible.any(), jnp.inf, height),
        jnp.where(jnp.isfinite(height) & ~infeasible.any(), weighting.weights, 0.0),
    )


def add_cuts(
    future: Future, source: Array, states: Array, candidates: Candidate, wanted: Bool[Array, "trial node"], decided: int
) -> Future:
    """Add each candidate that cuts deeper at its state than any cut in its pool."""

    def add(index: Array, future: Future) -> Future:
        trial, node = jnp.divmod(index, future.nodes)
        row, height, weights = jax.tree.map(lambda array: array[trial, node], candidates)
        pool, finite = source * future.nodes + node, jnp.isfinite(height)
        # Weights sum to one only up to rounding, and θ's coefficient tells the two kinds of cut apart.
        row = jnp.where(jnp.arange(len(row)) == decided, jnp.where(finite, -1.0, 0.0), row)
        point = point_of(states[trial], jnp.where(finite, height - IMPROVEMENT * (1 + jnp.abs(height)), 1e30), decided)
        rival = future.pools.deepest(point, pool)
        outdone = (rival[decided] == row[decided]) & (rival @ point > jnp.where(finite, 0.0, 0.999 * (row @ point)))
        keep = wanted[trial, node] & ~outdone
        return future._replace(
            pools=future.pools.added(pool, row, keep),
            weights=None if future.weights is None else future.weights.at[pool, future.pools.sizes[pool]].set(weights),
            grounded=future.grounded.at[pool].max(keep & finite),
        )

    return lax.fori_loop(0, wanted.size, add, future)


def add_opening_cuts(
    future: Future,
    source: Array,
    states: Array,
    rows: Array,
    heights: Array,
    status: Array,
    settled: Array,
    decided: int,
) -> Future:
    """Add a trial's cuts if every opening has one, and some opening gains by it."""
    possible = (future.preference.probabilities[source] > 0).any(axis=0)

    def add(trial: Array, future: Future) -> Future:
        store = future.opening_cuts
        assert store is not None
        point, height = point_of(states[trial], jnp.zeros(()), decided), heights[trial]
        gains = height - IMPROVEMENT * (1 + jnp.abs(height)) > store.highest(point, source) @ point
        complete = settled & (~possible | (status[trial] == Status.OPTIMAL)).all()
        keep = complete & ((possible & gains).any() | (store.sizes[source] == 0))
        return future._replace(opening_cuts=store.added(source, jnp.where(possible[:, None], rows[trial], 0.0), keep))

    return lax.fori_loop(0, len(states), add, future)
