"""Choosing between two solvers by timing both on a few LPs of the run, where the problem's size does not settle it."""

from __future__ import annotations

import numpy as np

from batchlp import Solver
from batchlp.lp import traits_of
from jaxsddp.backend.processes import agreed
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.sddp.backward import Backward
from jaxsddp.sddp.budget import Budget
from jaxsddp.sddp.iteration import init
from jaxsddp.sddp.plan import plan_iteration
from jaxsddp.sddp.result import Training
from jaxsddp.sddp.state import Context, State

OPENINGS = 6  # that are timed
LEAD = 1.3  # the rival must be so many times as fast, so that the clock's noise seldom changes a run


def init_with_faster(
    start: Training, favourite: Solver, rival: Solver | None, fixed_paths: int | None, budget: Budget
) -> tuple[Context, State]:
    """`init` with the favourite, unless its rival is clearly faster. A run that goes on keeps the one it had."""
    if rival is None:
        return init(start, favourite, fixed_paths, budget)
    if start.iterations:
        return init(start, rival if traits_of(rival).name == start.solver else favourite, fixed_paths, budget)
    first, second = (init(start, solver, fixed_paths, budget) for solver in (favourite, rival))
    return second if agreed(_seconds(*first) / _seconds(*second)) > LEAD else first


def _seconds(context: Context, state: State) -> float:
    """The time of some openings of the middle stage from a warm start. The backward pass reuses what this compiles."""
    openings = context.tables.openings[context.horizon.stages]
    random_steps = np.flatnonzero(openings > 1)
    step = int(random_steps[len(random_steps) // 2])
    plan = plan_iteration(context, state, np.random.default_rng(0))
    centre = state.centre[plan.parents, None]
    backward = Backward.of(context, plan, np.where(np.isnan(centre), context.tables.initial, centre))
    piece = backward.priced_at(step, context, state).piece(step, range(1), context)

    def solve(count: int, starts: WarmStarts) -> WarmStarts:
        tables = context.exact_tables._replace(openings=np.minimum(context.tables.openings, count))
        return context.backend.solve_step(piece._replace(tables=tables), starts, piece.blank(state.cost_to_go))[1]

    starts = solve(1, state.warm_starts)
    began = context.budget.working_seconds
    solve(OPENINGS, starts)
    return context.budget.working_seconds - began
