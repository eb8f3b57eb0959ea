"""The forward pass: follow the policy along sampled paths. Training and simulation both use it."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp import LP, Batch, Solution
from batchlp.lp import AnyArray
from jaxsddp.sddp.future import Future
from jaxsddp.sddp.stage import pick, point_of, pose, slopes
from jaxsddp.sddp.sweep import Sweeper
from jaxsddp.sddp.tables import Tables

TIE_BREAK = 1e-8  # in scaled units: above the solvers' tolerances, and below any cost that matters
FAR = 1e6
CHUNK = 256  # paths in a batch, unless the solver has more lanes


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
    used: Int[AnyArray, ""]  # paths; the rest are padding

    def blank(self, initial: Float[np.ndarray, " state"], record: bool = False) -> Paths:
        shape, (rows, columns) = self.draws.shape, self.tables.lp.matrix.shape[-2:]
        kept = (
            Record(*(np.zeros((*shape, size)) for size in (columns, rows, columns, len(initial)))) if record else None
        )
        whole, real = np.zeros((3, *shape), int), np.zeros((2, *shape))
        return Paths(np.tile(initial, (*shape, 1)), whole[0], whole[1], whole[2], real[0], real[1], kept)

    def follow(self, sweeper: Sweeper, initial: np.ndarray, steps: int, width: int, record: bool = False) -> Paths:
        """All the paths, on the host, found in batches of `width` so that any number shares one program."""
        whole: Any = None
        for first in range(0, int(self.used), width):
            count = min(width, int(self.used) - first)
            draws, moves = (widened(array[:, first : first + count], width) for array in (self.draws, self.moves))
            batch = self._replace(draws=draws, moves=moves, used=np.array(count))
            paths = jax.tree.map(np.asarray, sweeper.run(batch, batch.blank(initial, record), range(steps)))
            if whole is None:
                whole = jax.tree.map(lambda part: np.empty((steps + 1, self.used, *part.shape[2:]), part.dtype), paths)
            for array, part in zip(jax.tree.leaves(whole), jax.tree.leaves(paths), strict=True):
                array[:, first : first + count] = part[: steps + 1, :count]
        return whole

    def stage(self, step: Array) -> Array:
        return self.tables.following[self.sources[step]]

    def sample(self, paths: Paths, step: Array) -> tuple[Int[Array, " path"], Float[Array, " path"]]:
        """Each path's opening, and its chance."""
        future, source, decided = self.future, self.sources[step], self.tables.decided
        nodes, draws, odds = paths.nodes[step], self.draws[step], self.odds[source]
        floor, row = self.exploration * self.tables.probabilities[source], nodes
        weighted = future.opening_cuts is not None or future.weights is not None
        if weighted and odds.shape == future.preference.probabilities.shape[1:]:  # each path has odds of its own

            def weights(state: Array, node: Array) -> Array:
                return future.risk_weights(
                    point_of(state, jnp.zeros(()), decided), source * future.nodes + node, decided
                )

            odds = lax.cond(
                self.risk_adjusted, lambda: jax.vmap(weights)(paths.states[step], nodes), lambda: odds[nodes]
            )
            floor, row = floor[nodes], jnp.arange(len(nodes))
        odds = jnp.maximum(odds, floor)
        cumulative, each = jnp.cumsum(odds, axis=1), jnp.arange(odds.shape[1])[None]
        total = cumulative[row, -1]
        passed = (cumulative[row] > (draws * total)[:, None]) & (odds[row] > 0)
        openings = jnp.where(draws < 0, -1 - draws.astype(int), jnp.where(passed, each, odds.shape[1]).min(axis=1))
        return openings, odds[row, openings] / total

    def pose(self, paths: Paths, step: Array) -> Batch:
        stage, (openings, _), decided = self.stage(step), self.sample(paths, step), self.tables.decided
        each = jnp.arange(len(openings))
        batch = pose(self.tables, self.future, stage, paths.states[step], self.moves[step], each, openings, self.used)
        # Until there is a cut, any floor will do: it only picks the state at which to make one.
        floor = self.future.floor[stage + 1]
        floor = jnp.where(jnp.isinf(floor) & ~self.future.grounded[batch.pool].all(), 0.0, floor)
        lp = _boxed(_with_ties_broken(batch.lp, decided), decided, self.radius)
        return batch._replace(lp=lp._replace(lower=lp.lower.at[..., decided].set(floor)))

    def absorb(self, paths: Paths, step: Array, batch: Batch, solution: Solution) -> Paths:
        tables, stage, (openings, chances) = self.tables, self.stage(step), self.sample(paths, step)
        decided = tables.decided
        # A rounding error, or an infeasible LP's last point, must not carry a state outside its bounds.
        limits = (jnp.broadcast_to(limit, solution.x.shape)[:, :decided] for limit in (batch.lp.lower, batch.lp.upper))
        outgoing = jnp.concatenate([jnp.clip(solution.x[:, :decided], *limits), batch.parameters[:, :-1]], axis=1)
        cost = jnp.einsum("...c,...c->...", pick(tables.reported_cost, 1, stage, openings), solution.x)
        record = paths.record and Record(
            solution.x, solution.row_dual, solution.reduced_cost, slopes(tables, stage, openings, solution)
        )
        return Paths(
            paths.states.at[step + 1].set(outgoing),
            paths.nodes.at[step + 1].set(tables.node[stage][openings]),
            paths.openings.at[step].set(openings),
            paths.status.at[step].set(solution.status.astype(int)),
            paths.chances.at[step].set(chances),
            paths.costs.at[step].set(cost + tables.reported_constant[stage][openings]),
            jax.tree.map(lambda all_steps, this: all_steps.at[step].set(this), paths.record, record),
        )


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
