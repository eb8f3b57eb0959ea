"""The backward pass: at each trial point x̄, solve every opening j and add their risk-weighted cut,

    θ ≥ Σ_j w_j (Q_j + π_j · (x - x̄)),

where Q_j and π_j are the bound and the slope that the duals of opening j certify, and w are the weights that the risk
measure gives the Q_j. It goes from the last stage to the first, so each stage is solved under the cuts just added.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp import Batch, Cuts, Solution
from batchlp.lp import AnyArray
from batchlp.select import add, barrier, gather, put
from jaxsddp.backend.executor import Backend
from jaxsddp.backend.passes import StageResults, stage_and_size
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.cuts.assembly import Candidate, Openings, add_cuts, add_opening_cuts, assemble
from jaxsddp.cuts.cost_to_go import CostToGo
from jaxsddp.cuts.dual_planes import RandomRows, data_at, planes_of
from jaxsddp.cuts.dual_reuse import DualLibrary, reuse_duals
from jaxsddp.cuts.float32_pricing import Float32Copy, Float32Pricing, float32_copy
from jaxsddp.cuts.from_duals import opening_cuts
from jaxsddp.presolve import Tables, of_stage
from jaxsddp.sddp.opening_starts import solve_by_opening
from jaxsddp.sddp.plan import Plan
from jaxsddp.sddp.schedule import EXTRA_POINTS_A_PATH
from jaxsddp.sddp.stabilisation import Stabilisation, damped
from jaxsddp.sddp.state import Context, State
from jaxsddp.sddp.subproblem import build_subproblems
from jaxsddp.sddp.trial_points import TrialPoints


def backward_pass(context: Context, state: State, plan: Plan, points: TrialPoints) -> tuple[State, CutsMade]:
    """Add cuts at the trial points of each stage. Where time runs short, the earlier stages take fewer of them."""
    backward = Backward.of(context, plan, points.solved)
    steps, paths = points.solved.shape[:2]
    made = []
    for step, taken in context.budget.backwards(steps, paths, state.history.paths[-1], context.schedule.fixed):
        backend = context.backend_for_cuts(state)
        backward = backward.priced_at(step, context, state)
        pieces = [backward.piece(step, among, context) for among in backend.split(taken, context.paths_a_piece)]

        # Solve every opening at each trial point.
        built = pieces[0].blank(state.cost_to_go)
        if plan.starts_by_opening:
            results, starts = solve_by_opening(backend, pieces, built, state.warm_starts, state.opening_starts)
            state = state._replace(opening_starts=starts)
        else:
            results, starts = backend.map(partial(_solved, backend, built), pieces, state.warm_starts)
            state = state._replace(warm_starts=starts)

        # Weigh each trial point's openings into one cut, unless its piece has done so, and add it.
        for piece, result in zip(pieces, results, strict=True):
            built = backend.update(piece, built, result)
        state = state._replace(cost_to_go=built.cost_to_go)
        made.append(built.made.on_host(1, taken))

        # The same duals give cuts at the extra trial points, with no further LP.
        if step and points.extra.size:
            extra = points.extra[step, : EXTRA_POINTS_A_PATH * taken]
            state = _with_reused_duals(context, state, pieces, results, extra)
    return state, CutsMade(*map(np.concatenate, zip(*reversed(made), strict=True)))


def _solved(backend: Backend, built: Built, piece: Backward, starts: WarmStarts) -> tuple[StageResults, WarmStarts]:
    """The cuts of large LPs are long, so a piece of them hands on only their weighted sums, if those are enough."""
    results, starts = backend.solve_step(piece, starts, built)
    if backend.large_lps and piece.random_rows is None and built.cost_to_go.opening_cuts is None:
        results = results._replace(read=backend.programs.call(Backward.candidates, piece, built, np.array(0), results))
    return results, starts


class CutsMade(NamedTuple):
    """What each step of a backward pass found."""

    values: Float[AnyArray, " step"]  # of one path's cut at its trial point: +inf if infeasible, -inf if unbounded
    added: Int[AnyArray, " step"]  # the number of cuts that joined a pool
    bad: Float[AnyArray, "step node opening"]  # the paths in which an opening weighed more than its probability

    def on_host(self, steps: int, paths: int) -> CutsMade:
        """The first steps, with `bad` as a share of the paths."""
        values, added, bad = (np.asarray(array)[:steps] for array in self)
        return CutsMade(values, added, bad / paths)


class Built(NamedTuple):
    """What a backward pass carries from step to step."""

    cost_to_go: CostToGo
    made: CutsMade


class Backward(NamedTuple):
    """What a backward pass is given. Its methods are those of `backend.passes.Pass`.

    A trial is a path's state under one sample of the levers. Its openings are solved in the order of a tour, on which
    each is like the one before, so that warm starts take few pivots.
    """

    tables: Tables
    tour: Int[AnyArray, "stage opening"]
    tour_rank: Int[AnyArray, "stage opening"]  # the place of each opening on the tour
    parents: Int[AnyArray, " step"]
    states: Float[AnyArray, "step path state"]
    moves: Float[AnyArray, "step path sample lever"]
    stabilisation: Stabilisation
    paths: Int[AnyArray, ""]  # the number before the padding
    worst_only: Bool[AnyArray, ""]  # whether each path keeps only the cut of its worst sample
    random_rows: RandomRows | None  # if the duals are to be reused
    float32: Float32Copy | None = None  # of the pool that a pass of one step prices
    first_rank: Int[AnyArray, ""] | None = None  # where on the tour each trial begins, if not at its start

    def build(self, built: Built, step: Array, lps: Int[Array, " batch"]) -> Batch:
        """The subproblem of each opening at each trial."""
        stage = self.stage(step)
        batch = build_subproblems(
            self.tables, built.cost_to_go, stage, *self.trials(step), *self.order(stage, lps), self.used(step)
        )
        return batch._replace(cuts=Float32Pricing(built.cost_to_go.pools, self.float32)) if self.float32 else batch

    def read(self, built: Built, step: Array, lps: Array, batch: Batch, solution: Solution) -> tuple[Array, ...]:
        """Each LP's cut, its value Q_j and, if the duals are to be reused, its dual plane."""
        stage = self.stage(step)
        states, _ = self.trials(step)
        trials, openings = self.order(stage, lps)
        cuts = opening_cuts(self.tables, stage, states[trials], openings, solution)
        if self.random_rows is None:
            return cuts
        data = data_at(self.tables, self.random_rows, stage, states, trials, openings)
        return *cuts, planes_of(self.tables, self.random_rows, stage, data, openings, solution)

    def candidates(self, built: Built, step: Array, results: StageResults) -> Candidate:
        """Assemble a cut for each trial and each node of the parent."""
        cost_to_go = built.cost_to_go
        parent = of_stage(self.parents, step)

        def for_every_node(openings: Openings) -> Candidate:
            return jax.vmap(lambda node: assemble(cost_to_go, parent, node, openings))(jnp.arange(cost_to_go.nodes))

        return barrier(jax.vmap(for_every_node)(self._by_trial(step, results)))

    def update(self, built: Built, step: Array, results: StageResults) -> Built:
        """Add the candidates that cut deeper."""
        cost_to_go = built.cost_to_go
        parent = of_stage(self.parents, step)
        states, _ = self.trials(step)
        samples = self.moves.shape[2]
        candidates = results.read if isinstance(results.read, Candidate) else self.candidates(built, step, results)
        real = (jnp.arange(len(states)) < self.paths * samples) & ~results.failed(self.used(step))
        wanted = real[:, None] & self._kept(candidates)
        grown = add_cuts(cost_to_go, parent, states, candidates, wanted, self.tables.endogenous)
        if grown.opening_cuts is not None:
            grown = add_opening_cuts(grown, parent, states, self._by_trial(step, results), real, self.tables.endogenous)

        bad = real[:, None, None] & (candidates.weights > cost_to_go.risk.probabilities[parent][None] * (1 + 1e-9))
        made = CutsMade(
            values=put(built.made.values, step, candidates.value[0, 0]),
            added=add(built.made.added, step, grown.pools.sizes.sum() - cost_to_go.pools.sizes.sum()),
            bad=add(built.made.bad, step, jnp.where(bad, 1.0, 0.0).sum(axis=0) / samples),
        )
        return Built(grown, made)

    def trials(self, step: Array) -> tuple[Float[Array, "trial state"], Float[Array, "trial lever"]]:
        """The state and the moves of each trial."""
        paths, samples, levers = self.moves.shape[1:]
        states, moves, parent = of_stage((self.states, self.moves, self.parents), step)
        states = damped(self.stabilisation, states, parent)
        return jnp.repeat(states, samples, axis=0), moves.reshape(paths * samples, levers)

    def order(self, stage: Array, lps: Int[Array, " batch"]) -> tuple[Int[Array, " batch"], Int[Array, " batch"]]:
        """The trial and the opening of each LP. Padding comes last."""
        count = of_stage(self.tables.openings, stage)
        trials = jnp.minimum(lax.div(lps, count), self.size // self.tour.shape[1] - 1)
        ranks = lax.rem(lax.rem(lps, count) + self._first_rank, count)
        return barrier((trials, gather(of_stage(self.tour, stage), ranks)))

    def noted(self, library: DualLibrary | None, results: StageResults, first: Array) -> DualLibrary:
        """Write the dual planes that a pass of one step found into a library, from its `first` place on."""
        stage = self.stage(jnp.zeros((), int))
        trials = self.size // self.tour.shape[1]
        cuts, _, planes = (array[self._lps_by_trial(stage, trials)] for array in results.read)
        count = of_stage(self.tables.openings, stage)
        mean = jnp.where(jnp.arange(cuts.shape[1])[None, :, None] < count, cuts, 0.0).sum(axis=1) / count.astype(float)
        library = library or DualLibrary.empty(planes.shape[1], planes.shape[2], cuts.shape[2])
        return library.with_trials(first, mean, planes, jnp.arange(trials) < self.paths)

    def _by_trial(self, step: Array, results: StageResults) -> Openings:
        lps = self._lps_by_trial(self.stage(step), self.size // self.tour.shape[1])
        return Openings(results.read[0][lps], results.read[1][lps], results.status[lps])

    def _lps_by_trial(self, stage: Array, trials: int) -> Int[Array, "trial opening"]:
        """Undo `order`."""
        count, ranks = of_stage((self.tables.openings, self.tour_rank), stage)
        return jnp.arange(trials)[:, None] * count + lax.rem(ranks + count - self._first_rank, count)[None, :]

    def _kept(self, candidates: Candidate) -> Bool[Array, "trial node"]:
        values = candidates.value.reshape(*self.moves.shape[1:3], -1)
        is_worst = values == values.max(axis=1, keepdims=True)
        return ((is_worst | ~self.worst_only) & (values > -jnp.inf)).reshape(candidates.value.shape)

    @property
    def _first_rank(self) -> AnyArray | int:
        return 0 if self.first_rank is None else self.first_rank

    @property
    def size(self) -> int:
        return self.moves.shape[1] * self.moves.shape[2] * self.tour.shape[1]

    def used(self, step: Array) -> Array:
        return self.paths * self.moves.shape[2] * of_stage(self.tables.openings, self.stage(step))

    def stage(self, step: Array) -> Array:
        return of_stage(self.tables.following, of_stage(self.parents, step))

    def cuts(self, built: Built) -> Cuts:
        return built.cost_to_go.cuts

    @staticmethod
    def of(context: Context, plan: Plan, states: Float[np.ndarray, "step path state"]) -> Backward:
        robust = context.method.robust
        return Backward(
            plan.tables,
            *context.tours,
            context.horizon.parents,
            states,
            plan.moves,
            plan.stabilisation,
            paths=np.array(plan.paths),
            worst_only=np.array(bool(robust and robust.keep == "worst")),
            random_rows=context.random_rows,
        )

    def blank(self, cost_to_go: CostToGo) -> Built:
        steps = len(self.parents)
        bad = np.zeros((steps, *self.tables.probabilities.shape[1:]))
        return Built(cost_to_go, CutsMade(np.zeros(steps), np.zeros(steps, int), bad))

    def piece(self, step: int, paths: range, context: Context) -> Backward:
        """A pass of that one step for some of the paths, padded to a common width."""
        taken = np.minimum(np.arange(paths.start, paths.start + context.paths_a_piece), paths.stop - 1)
        states, moves = (array[step, taken][None] for array in (self.states, self.moves))
        return self._replace(parents=self.parents[step, None], states=states, moves=moves, paths=np.array(len(paths)))

    def priced_at(self, step: int, context: Context, state: State) -> Backward:
        """With a float32 copy of the step's pool. One too small to be priced that way keeps whatever copy is there."""
        if (least := context.float32_from) is None:
            return self
        pools = state.cost_to_go.pools
        pool = context.horizon.stages[step] + 1
        if self.float32 and np.asarray(pools.sizes)[pool] < least:
            return self
        return self._replace(float32=context.backend.programs.call(float32_copy, pools, pool, np.array(least)))


def _with_reused_duals(
    context: Context, state: State, pieces: list[Backward], results: list[StageResults], points: np.ndarray
) -> State:
    first = pieces[0]
    assert first.random_rows
    library = (_library_at_once if state.cost_to_go.at_once else _library)(context, pieces, results)
    given = first.tables, first.random_rows, state.cost_to_go, library, np.asarray(first.parents[0])
    return state._replace(cost_to_go=reuse_duals(context.backend_for_cuts(state), *given, points))


def _library(context: Context, pieces: list[Backward], results: list[StageResults]) -> DualLibrary:
    """Many small pieces are joined fastest by NumPy."""
    first = pieces[0]
    stage, used = stage_and_size(first, 0)
    count = used // int(first.paths)

    def by_trial(part: int) -> Float[np.ndarray, "trial rank number"]:
        arrays = (np.asarray(result.read[part]) for result in results)
        real = np.concatenate([array[: piece.paths * count] for array, piece in zip(arrays, pieces, strict=True)])
        return real.reshape(-1, count, real.shape[1])

    ranks = np.minimum(np.asarray(first.tour_rank)[stage], count - 1)
    return DualLibrary.of(by_trial(0).mean(axis=1), by_trial(2)[:, ranks])


def _library_at_once(context: Context, pieces: list[Backward], results: list[StageResults]) -> DualLibrary:
    """The results of a few large pieces stay where the back end left them."""
    library: Any = None
    first = 0
    for piece, result in zip(pieces, results, strict=True):
        library = context.backend.programs.call(Backward.noted, piece, library, result, np.array(first))
        first += int(piece.paths)
    return library
