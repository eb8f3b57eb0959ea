"""The algorithm: `init` makes the state of a run, and each `step` advances it by one iteration."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from batchlp import Solver, Status
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.sddp import artificial_bound, stabilisation
from jaxsddp.sddp.backward import Backward, CutsMade, backward_pass
from jaxsddp.sddp.budget import Budget
from jaxsddp.sddp.fidelity import work_of
from jaxsddp.sddp.forward import Forward, Paths, forward_pass
from jaxsddp.sddp.opening_starts import one_opening
from jaxsddp.sddp.plan import Plan, plan_iteration, sample_paths
from jaxsddp.sddp.result import Training
from jaxsddp.sddp.round_trip import round_trip
from jaxsddp.sddp.selection import is_due
from jaxsddp.sddp.state import Context, State
from jaxsddp.sddp.trial_points import choose_trial_points

RECENT_PATHS = 5  # their gain sets how exactly the next LPs are solved
FEWEST_PATHS_LEFT = 2  # with time for fewer, a run keeps to the fidelity that it has


class Info(NamedTuple):
    """What an iteration found, beside its cuts."""

    paths: Paths
    cuts: CutsMade

    @property
    def is_infeasible(self) -> bool:
        """Whether the first stage has no decision that keeps the later ones feasible."""
        return bool(self.cuts.values[0] == np.inf)


def init(start: Training, solver: Solver, fixed_paths: int | None, budget: Budget) -> tuple[Context, State]:
    """Prepare to go on from `start`, which may have no iterations yet. With no `fixed_paths`, their number grows."""
    context = Context.of(start, solver, fixed_paths, budget)
    return context, State.of(context)


def step(context: Context, state: State) -> tuple[State, Info]:
    """One forward and one backward pass. The state passed in is used up, since cuts are written in place.

    The draws depend only on the seed and on the number of the iteration, so a run resumes bit for bit.
    """
    rng = np.random.default_rng([context.start.seed, state.history.iterations + 1])
    plan = plan_iteration(context, state, rng)
    work_before = context.backend.work.copy()
    state = state.with_room(context, plan.most_cuts)
    forward = sample_paths(context, state, plan, rng, plan.moves[:, plan.earlier.shape[1] :])

    if plan.is_one_loop:
        state, paths, cuts = round_trip(context, state, plan, forward)
    else:
        _compile_passes(context, state, plan, forward)
        backend = context.backend_for_decisions(state)
        paths, starts = forward_pass(
            backend, forward, context.tables.initial, len(plan.parents), state.warm_starts, context.paths_a_batch
        )
        state, points = choose_trial_points(context, state._replace(warm_starts=starts), plan, paths, rng)
        state, cuts = backward_pass(context, state, plan, points)

    state = _recorded(context, state, plan, paths, cuts)
    state = _with_next_fidelity(context, state, plan, cuts, context.backend.work - work_before)
    state = _with_selection(context, state, plan).within_limits(context)
    return state._replace(history=state.history.timed(context.budget.seconds)), Info(paths, cuts)


def _recorded(context: Context, state: State, plan: Plan, paths: Paths, cuts: CutsMade) -> State:
    """Note the iteration's bound and paths, and what the next iteration adapts to."""
    units = context.units
    stages = context.horizon.stages
    bound = units.cost * cuts.values[0] if cuts.values[0] < np.inf else state.history.bound
    history = state.history.after(
        bound=bound,
        paths=plan.paths,
        forward_cost=units.cost * paths.totals(context.tables, stages[: len(plan.parents)]).mean(),
    )
    history = history.visited(plan.parents, paths.states[:-1] * units.state, cuts.bad, context.method.sampling)
    feasible = (paths.status[:-1] != Status.INFEASIBLE).all()
    # Each LP may err so much that all stages together lose less than the last few paths gained.
    harmless_error = history.gain(RECENT_PATHS) / (2 * len(stages))
    priced_in_float32 = (
        context.float32_from is not None and np.asarray(state.cost_to_go.pools.sizes).max() >= context.float32_from
    )
    return state._replace(
        history=history,
        warm_starts=context.backend.loosened(state.warm_starts, harmless_error),
        centre=stabilisation.next_centre(state.centre, plan.parents, paths.states[:-1], feasible),
        streaks=stabilisation.next_streaks(state.streaks, plan.stabilisation, plan.parents, paths.states[:-1]),
        artificial_bound=artificial_bound.widened(context, state.artificial_bound, paths, cuts, history.bound),
        cuts_a_step=float(np.median(cuts.added)) / state.cost_to_go.nodes,
        paths_at_last_cut=history.paths[-1] if cuts.added.any() else state.paths_at_last_cut,
        last_pass_reused_duals=plan.extra_points > 0,
        reused_duals=state.reused_duals or plan.extra_points > 0,
        relaxed_stages=state.relaxed_stages or state.fidelity.is_relaxed,
        priced_in_float32=state.priced_in_float32 or bool(priced_in_float32),
    )


def _with_next_fidelity(context: Context, state: State, plan: Plan, cuts: CutsMade, counts: Counter[str]) -> State:
    """Choose between the exact and the relaxed stages. The bases of one do not fit the other."""
    if context.relaxed_tables is None:
        return state
    budget = context.budget
    rows = plan.tables.lp.matrix.shape[-2]
    work = work_of(counts["lp_solves"], counts["pivots"], rows)
    fidelity = state.fidelity.after(state.history, work, added_cuts=bool(cuts.added.any()))
    if fidelity.is_relaxed == state.fidelity.is_relaxed:
        return state._replace(fidelity=fidelity)

    # Both the number of pivots and the time of each grow with the rows. The other stages may be still to compile.
    other = context.relaxed_tables if fidelity.is_relaxed else context.exact_tables
    pace = budget.pace * (other.lp.matrix.shape[-2] / rows) ** 2
    if state.history.is_climbing and budget.paths_left(0, pace + budget.compile_seconds()) < FEWEST_PATHS_LEFT:
        return state._replace(fidelity=fidelity._replace(is_relaxed=state.fidelity.is_relaxed))
    budget.pace = pace
    return state._replace(fidelity=fidelity, warm_starts=WarmStarts())


def _with_selection(context: Context, state: State, plan: Plan) -> State:
    """Select cuts if that is due. Selection knows only the paths' states, so there are two reasons to put it off."""
    cuts_a_pool = state.cost_to_go.cuts_a_pool
    if plan.extra_points:  # it would drop their cuts
        return state._replace(cuts_kept=cuts_a_pool)
    if plan.is_policy_poor:  # it would drop cuts that keep the paths from straying, so only a fixed cycle goes ahead
        state = state._replace(cuts_kept=cuts_a_pool)
    if is_due(context.method.selection, state.history.iterations, cuts_a_pool, state.cuts_kept):
        return state.with_selected_cuts(context)
    return state


def _compile_passes(context: Context, state: State, plan: Plan, forward: Forward) -> None:
    """Show the back end both passes, so that it can compile them at the same time. This changes no result."""
    _, batch = next(forward.batches(context.paths_a_batch))
    paths = batch.blank(context.tables.initial)
    piece = Backward.of(context, plan, paths.states).priced_at(0, context, state).piece(0, range(1), context)
    piece = one_opening(piece, 0) if plan.starts_by_opening else piece
    backend = context.backend_for_decisions(state)
    backend.compile_together(batch, paths, piece, piece.blank(state.cost_to_go), state.warm_starts)
