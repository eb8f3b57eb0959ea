"""The forward pass: follow the policy along sampled paths. Training and simulation both use it.

    for each stage t, from the first to the last:
        draw an opening j
        solve Q_t(x_t, j) under the cuts so far, which gives x_{t+1}

`Forward.build`, `read` and `update` are the body of that loop, and the back end compiles the loop round them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp import LP, Batch, Cuts, Solution
from batchlp.lp import AnyArray
from batchlp.select import barrier, put
from jaxsddp.backend.executor import Backend
from jaxsddp.backend.passes import StageResults
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.cuts.cost_to_go import CostToGo, point_of
from jaxsddp.cuts.from_duals import slopes
from jaxsddp.presolve import Tables, of_stage, padded
from jaxsddp.presolve.lookup import by_opening, likelihood_ratios, pick, price_costs
from jaxsddp.sddp.stabilisation import Stabilisation, within
from jaxsddp.sddp.subproblem import build_subproblems

TIE_BREAK = 1e-8  # in scaled units: above the solvers' tolerances, and below any cost that matters
FAR = 1e6  # a bound beyond this is no place to lean towards
NUMBERS_A_BATCH = 2**24  # the most that a batch of paths may hold in its states and records


def forward_pass(
    backend: Backend,
    forward: Forward,
    initial: Float[np.ndarray, " state"],
    steps: int,
    starts: WarmStarts,
    width: int,
    record: bool = False,
) -> tuple[Paths, WarmStarts]:
    """Follow every path of `forward` for so many steps, in batches of `width`, so that any number shares a program."""

    def follow(batch: Forward, starts: WarmStarts) -> tuple[Paths, WarmStarts]:
        followed, starts = backend.run(batch, batch.blank(initial, record), range(steps), starts)
        return jax.tree.map(lambda array: np.asarray(array)[: steps + 1, : batch.in_use], followed), starts

    places, batches = zip(*forward.batches(width, record), strict=True)
    parts, starts = backend.map(follow, batches, starts)
    paths = jax.tree.map(lambda array: np.empty((steps + 1, forward.in_use, *array.shape[2:]), array.dtype), parts[0])
    for among in reversed(places):  # each part is let go once it is copied, since a simulation's may be gigabytes
        for whole, part in zip(jax.tree.leaves(paths), jax.tree.leaves(parts.pop()), strict=True):
            whole[:, among] = part
    return paths, starts


class Record(NamedTuple):
    """Each LP's whole answer, which a simulation keeps on request."""

    x: Float[AnyArray, "step path column"]
    row_dual: Float[AnyArray, "step path row"]
    reduced_cost: Float[AnyArray, "step path column"]
    marginal_state: Float[AnyArray, "step path state"]


class Paths(NamedTuple):
    """`states` and `nodes` are those that enter each step. The other arrays are what happened in it."""

    states: Float[AnyArray, "step path state"]
    nodes: Int[AnyArray, "step path"]
    openings: Int[AnyArray, "step path"]
    status: Int[AnyArray, "step path"]
    probabilities: Float[AnyArray, "step path"]  # with which those openings were sampled
    costs: Float[AnyArray, "step path"]  # as reported
    record: Record | None

    def discounts(self, tables: Tables, stages: Int[np.ndarray, " step"]) -> Float[np.ndarray, "step path"]:
        """What each step's cost weighs in its path's total. This runs on the host, as does `totals`."""
        factors = tables.discount[stages[:-1, None], self.openings[: len(stages) - 1]]
        return np.cumprod(np.vstack([np.ones(self.costs.shape[1]), factors]), axis=0)

    def totals(self, tables: Tables, stages: Int[np.ndarray, " step"]) -> Float[np.ndarray, " path"]:
        return (self.discounts(tables, stages) * self.costs[: len(stages)]).sum(axis=0)


class Forward(NamedTuple):
    """What a forward pass is given. Its methods are those of `backend.passes.Pass`, and it carries `Paths`."""

    tables: Tables
    cost_to_go: CostToGo
    parents: Int[AnyArray, " step"]  # where each step starts
    draws: Float[AnyArray, "step path"]  # one in [0, 1) samples an opening, and -1 - j takes opening j
    probabilities: Float[AnyArray, "parent node opening"]  # with which to sample
    risk_adjusted: Bool[AnyArray, ""]  # whether to sample by the cuts' risk weights instead
    exploration: Float[AnyArray, ""]  # every opening is sampled at this share of its true probability or more
    moves: Float[AnyArray, "step path lever"]
    artificial_bound: Float[AnyArray, ""]  # on the states that have no bounds of their own
    in_use: Int[AnyArray, ""]  # the number of paths before the padding
    trust_region: Stabilisation | None = None  # if it has a reach

    def build(self, paths: Paths, step: Array, lps: Int[Array, " path"]) -> Batch:
        """The subproblem of each path, at its state and in its sampled opening."""
        stage = self.stage(step)
        openings, _ = self.sample(paths, step, lps)
        states, moves = of_stage((paths.states, self.moves), step)
        batch = build_subproblems(self.tables, self.cost_to_go, stage, states, moves, lps, openings, self.in_use)
        return batch._replace(lp=self.with_one_decision(batch, stage))

    def read(self, paths: Paths, step: Array, lps: Int[Array, " path"], batch: Batch, solution: Solution) -> Paths:
        """One step of these paths, with the states and nodes that leave it."""
        tables = self.tables
        stage = self.stage(step)
        openings, probabilities = self.sample(paths, step, lps)
        # A rounding error, or an infeasible LP's last point, must not carry a state outside its bounds.
        bounds = (jnp.broadcast_to(side, solution.x.shape) for side in (batch.lp.lower, batch.lp.upper))
        endogenous = jnp.clip(solution.x, *bounds)[:, : tables.endogenous]
        cost = jnp.einsum("...c,...c->...", pick(tables.reported_cost, 1, stage, openings), solution.x)
        if tables.saddle:
            cost += (price_costs(tables.saddle, stage, openings, batch.parameters[:, :-1]) * solution.x).sum(axis=1)
        answers = solution.x, solution.row_dual, solution.reduced_cost
        return Paths(
            states=jnp.concatenate([endogenous, batch.parameters[:, :-1]], axis=1),
            nodes=by_opening(tables.node, stage, openings),
            openings=openings,
            status=solution.status.astype(int),
            probabilities=probabilities,
            costs=cost + by_opening(tables.reported_constant, stage, openings),
            record=paths.record and Record(*answers, slopes(tables, stage, openings, solution)),
        )

    def update(self, paths: Paths, step: Array, results: StageResults) -> Paths:
        """Write the step into the paths. Its outgoing states and nodes enter the next one."""
        latest: Paths = results.read
        rest = jax.tree.map(lambda by_step, one: put(by_step, step, one), paths[2:], latest[2:])
        return Paths(put(paths.states, step + 1, latest.states), put(paths.nodes, step + 1, latest.nodes), *rest)

    def sample(self, paths: Paths, step: Array, lps: Int[Array, " path"]) -> tuple[Array, Array]:
        """The opening of each of these paths, by the inverse of the distribution function, and its probability."""
        parent = of_stage(self.parents, step)
        draws = self.draws[step][lps]
        rows = paths.nodes[step][lps]
        chances = self.probabilities[parent]
        least = self.exploration * self.tables.probabilities[parent]
        has_weights = self.cost_to_go.opening_cuts is not None or self.cost_to_go.weights is not None
        if has_weights and chances.shape == self.cost_to_go.risk.probabilities.shape[1:]:  # each path has its own row
            chances = self._risk_weights(chances[rows], paths, step, lps)
            least, rows = least[rows], jnp.arange(len(rows))
        chances = jnp.maximum(chances, least)
        if self.tables.has_beliefs:
            chances = chances[rows] * likelihood_ratios(self.tables, self.stage(step), paths.states[step][lps])
            rows = jnp.arange(len(rows))
        cumulative = jnp.cumsum(chances, axis=1)
        total = cumulative[rows, -1]
        passed = (cumulative[rows] > (draws * total)[:, None]) & (chances[rows] > 0)
        sampled = jnp.where(passed, jnp.arange(chances.shape[1])[None], chances.shape[1]).min(axis=1)
        openings = jnp.where(draws < 0, -1 - draws.astype(int), sampled)
        return barrier((openings, chances[rows, openings] / total))

    def _risk_weights(self, chances: Float[Array, "path opening"], paths: Paths, step: Array, lps: Array) -> Array:
        """The cuts' risk weights in place of the chances, if asked for."""

        def of_path(path: Array) -> Float[Array, " opening"]:
            point = point_of(paths.states[step, path], 0.0, self.tables.endogenous)
            node = paths.nodes[step, path] if self.cost_to_go.nodes > 1 else 0
            pool = of_stage(self.parents, step) * self.cost_to_go.nodes + node
            return self.cost_to_go.risk_weights(point, pool, self.tables.endogenous)

        if self.cost_to_go.at_once:
            return lax.cond(self.risk_adjusted, lambda: jax.vmap(of_path)(lps), lambda: chances)
        real = jnp.where(self.risk_adjusted, (lps < self.in_use).sum(), 0)
        return lax.fori_loop(0, real, lambda index, chances: chances.at[index].set(of_path(lps[index])), chances)

    def with_one_decision(self, batch: Batch, stage: Array) -> LP:
        """Change the costs and bounds, so that each LP has one finite decision. No cut is made from such an LP."""
        theta = self.tables.endogenous
        lower_bound = self.cost_to_go.lower_bound[stage + 1]
        # Until there is a cut, any bound on θ will do: it only picks the state at which to make one.
        is_free = jnp.isinf(lower_bound) & ~self.cost_to_go.has_optimality_cut[batch.pool].all()

        def held(bounds: Array) -> Array:
            own = bounds[..., :theta]
            return bounds.at[..., :theta].set(jnp.where(jnp.isinf(own), jnp.copysign(self.artificial_bound, own), own))

        lp = batch.lp._replace(
            cost=_with_ties_broken(batch.lp, self.tables.endogenous),
            lower=held(batch.lp.lower).at[..., theta].set(jnp.where(is_free, 0.0, lower_bound)),
            upper=held(batch.lp.upper),
        )
        return lp if self.trust_region is None else within(lp, self.trust_region, stage + 1)

    @property
    def size(self) -> int:
        return self.draws.shape[1]

    def used(self, step: Array) -> Array:
        return self.in_use

    def stage(self, step: Array) -> Array:
        return of_stage(self.tables.following, of_stage(self.parents, step))

    def cuts(self, paths: Paths) -> Cuts:
        return self.cost_to_go.cuts

    def blank(self, initial: Float[np.ndarray, " state"], record: bool = False) -> Paths:
        """Paths that stand at the initial state."""
        shape = self.draws.shape
        rows, columns = self.tables.lp.matrix.shape[-2:]
        sizes = columns, rows, columns, len(initial)
        kept = Record(*(np.zeros((*shape, size)) for size in sizes)) if record else None
        nodes, openings, status = np.zeros((3, *shape), int)
        return Paths(np.tile(initial, (*shape, 1)), nodes, openings, status, np.zeros(shape), np.zeros(shape), kept)

    def batches(self, most: int, record: bool = False) -> Iterator[tuple[slice, Forward]]:
        """The paths in batches of one width, each with its place among them all."""
        numbers_a_step = 2 * len(self.tables.initial) + 2 * record * sum(self.tables.lp.matrix.shape[-2:])
        width = min(most, padded(NUMBERS_A_BATCH // max(1, len(self.parents) * numbers_a_step), 2) // 2)
        for first in range(0, int(self.in_use), width):
            among = slice(first, min(first + width, int(self.in_use)))
            draws, moves = (widened(array[:, among], width) for array in (self.draws, self.moves))
            yield among, self._replace(draws=draws, moves=moves, in_use=np.array(among.stop - first))


def widened(array: AnyArray, paths: int) -> np.ndarray:
    """An array by step and path, padded to that many paths."""
    wide = np.zeros((len(array), paths, *array.shape[2:]))
    wide[:, : array.shape[1]] = array
    return wide


def _with_ties_broken(lp: LP, endogenous: int) -> Array:
    """Costs that lean each state slightly towards one of its bounds, so that a decision depends on the state alone.

    Cuts often leave a whole face optimal. If the warm start chose among it, a simulation could go where training
    never went, and a policy whose bound has converged would still cost more than that bound.
    """
    has_lower, has_upper = (jnp.abs(jnp.atleast_2d(side)[0, :endogenous]) < FAR for side in (lp.lower, lp.upper))
    sizes = TIE_BREAK * (1 + np.sqrt(np.arange(2, endogenous + 2) * np.pi) % 1)  # no two sums of them are equal
    lean = jnp.where(has_upper, -sizes, jnp.where(has_lower, sizes, 0.0))
    return lp.cost + jnp.broadcast_to(jnp.pad(lean, (0, lp.cost.shape[-1] - endogenous)), lp.cost.shape)
