"""The forward pass: follow the policy along sampled paths. Training and simulation both use it."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp import LP, Batch, Cuts, Solution
from batchlp.lp import AnyArray
from batchlp.select import once, put
from jaxsddp.backend.executor import Sweeper
from jaxsddp.backend.passes import Findings
from jaxsddp.cuts.cost_to_go import Future
from jaxsddp.presolve import Tables, of_stage, padded
from jaxsddp.sddp.subproblem import by_opening, pick, point_of, pose, slopes

TIE_BREAK = 1e-8  # in scaled units: above the solvers' tolerances, and below any cost that matters
FAR = 1e6
STEADIED = "cost", "lower", "upper"
CHUNK = 32  # paths in a batch, unless the solver has more lanes
BATCH_NUMBERS = 2**24  # and unless their states and records would be more numbers than this


class Record(NamedTuple):
    x: Float[AnyArray, "step path column"]
    row_dual: Float[AnyArray, "step path row"]
    reduced_cost: Float[AnyArray, "step path column"]
    marginal_state: Float[AnyArray, "step path state"]


class Paths(NamedTuple):
    """`states` and `nodes` are those that enter each step; the other arrays are what happened in it."""

    states: Float[AnyArray, "step path state"]
    nodes: Int[AnyArray, "step path"]
    openings: Int[AnyArray, "step path"]
    status: Int[AnyArray, "step path"]
    chances: Float[AnyArray, "step path"]  # of sampling those openings
    costs: Float[AnyArray, "step path"]  # as reported
    record: Record | None

    def discounts(self, tables: Tables, stages: Int[np.ndarray, " step"]) -> Float[np.ndarray, "step path"]:
        """What each step's cost weighs in its path's total. This runs on the host, as does `totals`."""
        factors = tables.discount[stages[:-1, None], self.openings[: len(stages) - 1]]
        return np.cumprod(np.vstack([np.ones(self.costs.shape[1]), factors]), axis=0)

    def totals(self, tables: Tables, stages: Int[np.ndarray, " step"]) -> Float[np.ndarray, " path"]:
        return (self.discounts(tables, stages) * self.costs[: len(stages)]).sum(axis=0)


class Forward(NamedTuple):
    tables: Tables
    future: Future
    sources: Int[AnyArray, " step"]  # where each step starts
    draws: Float[AnyArray, "step path"]  # in [0, 1): sample an opening; -1 - j: take opening j
    odds: Float[AnyArray, "source node opening"]
    risk_adjusted: Bool[AnyArray, ""]  # take the odds from the cuts instead
    exploration: Float[AnyArray, ""]  # the least share of its probability that any opening's odds have
    moves: Float[AnyArray, "step path lever"]
    radius: Float[AnyArray, ""]  # holds states that have no bounds, while the cuts leave a stage unbounded
    in_use: Int[AnyArray, ""]  # the paths in use; the rest are padding

    def blank(self, initial: Float[np.ndarray, " state"], record: bool = False) -> Paths:
        shape, (rows, columns) = self.draws.shape, self.tables.lp.matrix.shape[-2:]
        kept = (
            Record(*(np.zeros((*shape, size)) for size in (columns, rows, columns, len(initial)))) if record else None
        )
        whole, real = np.zeros((3, *shape), int), np.zeros((2, *shape))
        return Paths(np.tile(initial, (*shape, 1)), whole[0], whole[1], whole[2], real[0], real[1], kept)

    def part(self, first: int, width: int) -> Forward:
        """The paths from `first` on, cut or padded to that many."""
        count = min(width, int(self.in_use) - first)
        draws, moves = (widened(array[:, first : first + count], width) for array in (self.draws, self.moves))
        return self._replace(draws=draws, moves=moves, in_use=np.array(count))

    def batch_width(self, most: int, states: int, record: bool = False) -> int:
        numbers = len(self.sources) * (2 * states + record * 2 * sum(self.tables.lp.matrix.shape[-2:]))
        return min(most, padded(BATCH_NUMBERS // max(1, numbers), 2) // 2)

    def follow(self, sweeper: Sweeper, initial: np.ndarray, steps: int, width: int, record: bool = False) -> Paths:
        """All the paths, on the host, found in batches of `width` so that any number shares one program."""
        width = self.batch_width(width, len(initial), record)
        like = self.part(0, 1).blank(initial, record)
        whole = jax.tree.map(lambda part: np.empty((steps + 1, self.in_use, *part.shape[2:]), part.dtype), like)

        def follow_batch(sweeper: Sweeper, first: int) -> None:
            batch, count = self.part(first, width), min(width, int(self.in_use) - first)
            paths = sweeper.run(batch, batch.blank(initial, record), range(steps))
            for array, part in zip(jax.tree.leaves(whole), jax.tree.leaves(paths), strict=True):
                array[:, first : first + count] = np.asarray(part)[: steps + 1, :count]

        sweeper.share(follow_batch, range(0, int(self.in_use), width), self.tables)
        return whole

    def branch(self, sweeper: Sweeper, parents: Float[np.ndarray, "step trial state"], width: int) -> np.ndarray:
        """The states that enter each step, from the parents of the step before, which share the paths equally.

        The steps are taken last first, so that each reads its parent before that is written over.
        """
        steps, trials = parents.shape[:2]
        children = np.empty((steps, self.in_use, parents.shape[2]))

        def branch_batch(sweeper: Sweeper, first: int) -> None:
            batch, count = self.part(first, width), min(width, int(self.in_use) - first)
            paths = batch.blank(parents[0, 0])
            paths.states[:steps, :count] = parents[:, np.arange(first, first + count) * trials // self.in_use]
            paths = sweeper.run(batch, paths, range(steps - 2, -1, -1))
            children[:, first : first + count] = np.asarray(paths.states)[:steps, :count]

        sweeper.share(branch_batch, range(0, int(self.in_use), width), self.tables)
        return children

    @property
    def size(self) -> int:
        return self.draws.shape[1]

    def used(self, step: Array) -> Array:
        return self.in_use

    def stage(self, step: Array) -> Array:
        return of_stage(self.tables.following, of_stage(self.sources, step))

    def cuts(self, paths: Paths) -> Cuts:
        return self.future.cuts

    def sample(
        self, paths: Paths, step: Array, lps: Int[Array, " path"]
    ) -> tuple[Int[Array, " path"], Float[Array, " path"]]:
        """The opening of each of these paths, and its chance."""
        future, source = self.future, of_stage(self.sources, step)
        nodes, draws, odds = paths.nodes[step][lps], self.draws[step][lps], self.odds[source]
        floor, row = self.exploration * self.tables.probabilities[source], nodes
        weighted = future.opening_cuts is not None or future.weights is not None
        if weighted and odds.shape == future.preference.probabilities.shape[1:]:  # each path has odds of its own
            odds = self._risk_adjusted(odds[nodes], paths, step, lps)
            floor, row = floor[nodes], jnp.arange(len(nodes))
        odds = jnp.maximum(odds, floor)
        cumulative, each = jnp.cumsum(odds, axis=1), jnp.arange(odds.shape[1])[None]
        total = cumulative[row, -1]
        passed = (cumulative[row] > (draws * total)[:, None]) & (odds[row] > 0)
        openings = jnp.where(draws < 0, -1 - draws.astype(int), jnp.where(passed, each, odds.shape[1]).min(axis=1))
        return once((openings, odds[row, openings] / total))

    def _risk_adjusted(
        self, odds: Float[Array, "path opening"], paths: Paths, step: Array, lps: Int[Array, " path"]
    ) -> Float[Array, "path opening"]:
        """The odds that the cuts give, if they are asked for. Path by path, since padding would cost the most."""
        future, decided = self.future, self.tables.decided

        def weigh(index: Array, odds: Array) -> Array:
            point = point_of(paths.states[step, lps[index]], jnp.zeros(()), decided)
            pool = of_stage(self.sources, step) * future.nodes + paths.nodes[step, lps[index]]
            return odds.at[index].set(future.risk_weights(point, pool, decided))

        return lax.fori_loop(0, jnp.where(self.risk_adjusted, (lps < self.in_use).sum(), 0), weigh, odds)

    def pose(self, paths: Paths, step: Array, lps: Int[Array, " path"]) -> Batch:
        stage, (openings, _) = self.stage(step), self.sample(paths, step, lps)
        states, moves = of_stage((paths.states, self.moves), step)
        batch = pose(self.tables, self.future, stage, states, moves, lps, openings, self.in_use)
        return self.steadied(batch, stage)

    def steadied(self, batch: Batch, stage: Array) -> Batch:
        """With the `STEADIED` fields changed so that each LP has one finite decision."""
        floor, decided = self.future.floor[stage + 1], self.tables.decided
        # Until there is a cut, any floor will do: it only picks the state at which to make one.
        floor = jnp.where(jnp.isinf(floor) & ~self.future.grounded[batch.pool].all(), 0.0, floor)
        lp = _boxed(_with_ties_broken(batch.lp, decided), decided, self.radius)
        return batch._replace(lp=lp._replace(lower=lp.lower.at[..., decided].set(floor)))

    def read(self, paths: Paths, step: Array, lps: Int[Array, " path"], batch: Batch, solution: Solution) -> Paths:
        """One step of these paths, with the states and nodes that leave it."""
        tables, stage, (openings, chances) = self.tables, self.stage(step), self.sample(paths, step, lps)
        decided = tables.decided
        # A rounding error, or an infeasible LP's last point, must not carry a state outside its bounds.
        limits = (jnp.broadcast_to(limit, solution.x.shape)[:, :decided] for limit in (batch.lp.lower, batch.lp.upper))
        outgoing = jnp.concatenate([jnp.clip(solution.x[:, :decided], *limits), batch.parameters[:, :-1]], axis=1)
        cost = jnp.einsum("...c,...c->...", pick(tables.reported_cost, 1, stage, openings), solution.x)
        record = paths.record and Record(
            solution.x, solution.row_dual, solution.reduced_cost, slopes(tables, stage, openings, solution)
        )
        cost += by_opening(tables.reported_constant, stage, openings)
        nodes, status = by_opening(tables.node, stage, openings), solution.status.astype(int)
        return Paths(outgoing, nodes, openings, status, chances, cost, record)

    def absorb(self, paths: Paths, step: Array, findings: Findings) -> Paths:
        this: Paths = findings.read
        rest = jax.tree.map(lambda all_steps, one: put(all_steps, step, one), paths[2:], this[2:])
        return Paths(put(paths.states, step + 1, this.states), put(paths.nodes, step + 1, this.nodes), *rest)


def widened(array: Any, paths: int) -> np.ndarray:
    """An array by step and path, padded to that many paths."""
    wide = np.zeros((len(array), paths, *array.shape[2:]))
    wide[:, : array.shape[1]] = array
    return wide


def _boxed(lp: LP, decided: int, radius: Array) -> LP:
    def held(bounds: Array) -> Array:
        own = bounds[..., :decided]
        return bounds.at[..., :decided].set(jnp.where(jnp.isinf(own), jnp.copysign(radius, own), own))

    return lp._replace(lower=held(lp.lower), upper=held(lp.upper))


def _with_ties_broken(lp: LP, decided: int) -> LP:
    """Lean each state slightly towards one of its bounds, so that a decision depends on the state alone.

    Cuts often leave a whole face optimal. If the hot start chose among it, a simulation could go where training
    never went, and a policy whose bound has converged would still cost more than that bound.
    """
    lower, upper = (jnp.abs(jnp.atleast_2d(bounds)[0, :decided]) < FAR for bounds in (lp.lower, lp.upper))
    sizes = TIE_BREAK * (1 + np.sqrt(np.arange(2, decided + 2) * np.pi) % 1)
    lean = jnp.pad(jnp.where(upper, -sizes, jnp.where(lower, sizes, 0.0)), (0, lp.cost.shape[-1] - decided))
    return lp._replace(cost=lp.cost + jnp.broadcast_to(lean, lp.cost.shape))
