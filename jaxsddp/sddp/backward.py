"""The backward pass: at each trial state, solve every opening and add their risk-weighted cut."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp import Batch, Cuts, Solution, Status
from batchlp.cuts import WholePools
from batchlp.lp import AnyArray
from batchlp.select import add, gather, once, put
from jaxsddp.backend.passes import Findings
from jaxsddp.cuts.cost_to_go import Future, average_cut
from jaxsddp.cuts.dual_planes import Varying, data_at, planes_of
from jaxsddp.cuts.float32_pricing import RoughPool
from jaxsddp.presolve import Tables, of_stage
from jaxsddp.sddp.subproblem import opening_cuts, point_of, pose

IMPROVEMENT = 1e-11  # a cut that gains less than this share of its height is not kept


class Lessons(NamedTuple):
    """The cuts, and what each step of the pass found."""

    future: Future
    heights: Float[AnyArray, " step"]  # one path's cut at its state: +inf if infeasible, -inf if unbounded
    added: Int[AnyArray, " step"]
    bad: Float[AnyArray, "step node opening"]  # the paths in which an opening weighed above its probability


class Candidate(NamedTuple):
    row: Float[Array, " width"]
    height: Float[Array, ""]
    weights: Float[Array, " opening"]


class Pull(NamedTuple):
    """How far each trial state is moved from where its path went, as a share of the way to a centre."""

    centre: Float[AnyArray, "source state"]
    share: Float[AnyArray, "source state"]

    def on(self, states: Float[Array, "path state"], source: Array) -> Float[Array, "path state"]:
        centre, share = of_stage(self, source)
        return states + share[None] * (centre[None] - states)


class Backward(NamedTuple):
    """A trial is a path's state under one sample of the levers."""

    tables: Tables
    tour: Int[AnyArray, "stage opening"]  # the order in which to solve the openings
    tour_rank: Int[AnyArray, "stage opening"]
    sources: Int[AnyArray, " step"]
    states: Float[AnyArray, "step path state"]
    moves: Float[AnyArray, "step path sample lever"]
    pull: Pull
    paths: Int[AnyArray, ""]  # in use
    worst_only: Bool[AnyArray, ""]  # keep one cut for each path: that of its worst sample
    varying: Varying | None = None  # if the LPs are to lend their planes
    rough: Any = None  # the blocks of a `RoughPool`, if the pass has one step and may price roughly
    first_rank: Any = None  # where on the tour each trial begins, if not at its start

    def blank(self, future: Future) -> Lessons:
        steps = len(self.sources)
        bad = np.zeros((steps, *self.tables.probabilities.shape[1:]))
        return Lessons(future, np.zeros(steps), np.zeros(steps, int), bad)

    def piece(self, step: int, paths: range, width: int) -> Backward:
        """A pass of that one step for some of the paths, padded to a common width."""
        taken = np.minimum(np.arange(paths.start, paths.start + width), paths.stop - 1)
        states, moves = self.states[step, taken][None], self.moves[step, taken][None]
        return self._replace(sources=self.sources[step, None], states=states, moves=moves, paths=np.array(len(paths)))

    @property
    def size(self) -> int:
        return self.moves.shape[1] * self.moves.shape[2] * self.tour.shape[1]

    def used(self, step: Array) -> Array:
        return self.paths * self.moves.shape[2] * of_stage(self.tables.openings, self.stage(step))

    def stage(self, step: Array) -> Array:
        return of_stage(self.tables.following, of_stage(self.sources, step))

    def cuts(self, lessons: Lessons) -> Cuts:
        return lessons.future.cuts

    def trials(self, step: Array) -> tuple[Float[Array, "trial state"], Float[Array, "trial lever"]]:
        paths, samples, levers = self.moves.shape[1:]
        states, moves, source = of_stage((self.states, self.moves, self.sources), step)
        return jnp.repeat(self.pull.on(states, source), samples, axis=0), moves.reshape(paths * samples, levers)

    @property
    def _first_rank(self) -> Array | int:
        return 0 if self.first_rank is None else self.first_rank

    def order(self, stage: Array, lps: Int[Array, " batch"]) -> tuple[Int[Array, " batch"], Int[Array, " batch"]]:
        """The trial and the opening of each LP. Padding comes last."""
        count = of_stage(self.tables.openings, stage)
        trial, rank = lax.div(lps, count), lax.rem(lps, count)
        openings = gather(of_stage(self.tour, stage), lax.rem(rank + self._first_rank, count))
        return once((jnp.minimum(trial, self.size // self.tour.shape[1] - 1), openings))

    def pose(self, lessons: Lessons, step: Array, lps: Int[Array, " batch"]) -> Batch:
        stage, (states, moves) = self.stage(step), self.trials(step)
        batch = pose(self.tables, lessons.future, stage, states, moves, *self.order(stage, lps), self.used(step))
        return batch if self.rough is None else batch._replace(cuts=RoughPool(lessons.future.pools, self.rough))

    def read(
        self, lessons: Lessons, step: Array, lps: Int[Array, " batch"], batch: Batch, solution: Solution
    ) -> tuple[Array, ...]:
        """Each LP's cut, its height, and perhaps its plane."""
        stage, (states, _) = self.stage(step), self.trials(step)
        trial, openings = self.order(stage, lps)
        cuts = opening_cuts(self.tables, stage, states[trial], openings, solution)
        if self.varying is None:
            return cuts
        data = data_at(self.tables, self.varying, stage, states, trial, openings)
        return *cuts, planes_of(self.tables, self.varying, stage, data, openings, solution)

    def absorb(self, lessons: Lessons, step: Array, findings: Findings) -> Lessons:
        stage, (states, _), decided = self.stage(step), self.trials(step), self.tables.decided
        future, source, trials = lessons.future, of_stage(self.sources, step), jnp.arange(len(states))
        count, rank = of_stage((self.tables.openings, self.tour_rank), stage)
        at = trials[:, None] * count + lax.rem(rank + count - self._first_rank, count)[None, :]
        rows, heights, status = (array[at] for array in (*findings.read[:2], findings.status))

        def for_every_node(*outcomes: Array) -> Candidate:
            return jax.vmap(lambda node: candidate(future, source, node, *outcomes))(jnp.arange(future.nodes))

        candidates = once(jax.vmap(for_every_node)(rows, heights, status))
        real = (trials < self.paths * self.moves.shape[2]) & ~findings.failed(self.used(step))
        before = future.pools.sizes.sum()
        future = add_cuts(future, source, states, candidates, real[:, None] & self._kept(candidates), decided)
        if future.opening_cuts is not None:
            future = add_opening_cuts(future, source, states, rows, heights, status, real, decided)
        bad = real[:, None, None] & (candidates.weights > future.preference.probabilities[source][None] * (1 + 1e-9))
        return Lessons(
            future,
            put(lessons.heights, step, candidates.height[0, 0]),
            add(lessons.added, step, future.pools.sizes.sum() - before),
            add(lessons.bad, step, jnp.where(bad, 1.0, 0.0).sum(axis=0) / self.moves.shape[2]),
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

    def add_one(index: Array, future: Future) -> Future:
        trial, node = jnp.divmod(index, future.nodes)
        row, height, weights = jax.tree.map(lambda array: array[trial, node], candidates)
        pool, finite = source * future.nodes + node, jnp.isfinite(height)
        # Weights sum to one only up to rounding, and θ's coefficient tells the two kinds of cut apart.
        row = jnp.where(jnp.arange(len(row)) == decided, jnp.where(finite, -1.0, 0.0), row)
        point = point_of(states[trial], jnp.where(finite, height - IMPROVEMENT * (1 + jnp.abs(height)), 1e30), decided)
        rival = future.pools.deepest(point, pool)
        outdone = (rival[decided] == row[decided]) & (rival @ point > jnp.where(finite, 0.0, 0.999 * (row @ point)))
        keep = once(wanted[trial, node] & ~outdone)
        return future._replace(
            pools=future.pools.added(pool, row, keep),
            weights=None if future.weights is None else future.weights.at[pool, future.pools.sizes[pool]].set(weights),
            grounded=future.grounded.at[pool].max(keep & finite),
        )

    last = jnp.where(wanted.ravel(), jnp.arange(wanted.size), -1).max()
    return lax.fori_loop(0, wanted.size if isinstance(future.pools, WholePools) else last + 1, add_one, future)


def add_opening_cuts(
    future: Future,
    source: Array,
    states: Array,
    rows: Array,
    heights: Array,
    status: Array,
    real: Array,
    decided: int,
) -> Future:
    """Add a trial's cuts if every opening has one, and some opening gains by it."""
    possible = (future.preference.probabilities[source] > 0).any(axis=0)

    def add_one(trial: Array, future: Future) -> Future:
        store = future.opening_cuts
        assert store is not None
        point, height = point_of(states[trial], jnp.zeros(()), decided), heights[trial]
        gains = height - IMPROVEMENT * (1 + jnp.abs(height)) > store.highest(point, source) @ point
        complete = real[trial] & (~possible | (status[trial] == Status.OPTIMAL)).all()
        keep = complete & ((possible & gains).any() | (store.sizes[source] == 0))
        return future._replace(opening_cuts=store.added(source, jnp.where(possible[:, None], rows[trial], 0.0), keep))

    return lax.fori_loop(0, len(states), add_one, future)
