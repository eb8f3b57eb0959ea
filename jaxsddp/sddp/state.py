"""What a run is given, its `Context`, and what an iteration changes, its `State`. Both are in scaled units."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp import Solver
from jaxsddp.backend.executor import Backend
from jaxsddp.backend.processes import check_same
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.cuts.conversion import numbers_a_cut, to_cost_to_go, to_policy
from jaxsddp.cuts.cost_to_go import CostToGo
from jaxsddp.cuts.dual_planes import RandomRows
from jaxsddp.integer.stages import NonlinearStages
from jaxsddp.model.extremes import describe_ranges
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.model.reach import Box, state_boxes
from jaxsddp.model.robust import chosen_levers, lever_names
from jaxsddp.presolve import Tables, Units, padded, tabulate
from jaxsddp.presolve.horizon import Horizon
from jaxsddp.presolve.lower_bounds import scaled_lower_bounds
from jaxsddp.presolve.tour import tours
from jaxsddp.sddp import heuristics
from jaxsddp.sddp.budget import Budget
from jaxsddp.sddp.fidelity import FIDELITY, Fidelity
from jaxsddp.sddp.history import History
from jaxsddp.sddp.opening_starts import own_starts_pay
from jaxsddp.sddp.options import Method
from jaxsddp.sddp.result import MEAN_VALUE_START, Training
from jaxsddp.sddp.schedule import Schedule, scenarios_before_last
from jaxsddp.sddp.selection import FILL, Limits, select
from jaxsddp.sddp.stabilisation import Streaks, first_centre

# The names in `Training.memory` of the fields of a `State`. Saved runs have them, so they never change.
SAVED_AS = {
    "centre": "centre",
    "artificial_bound": "radius",
    "cuts_kept": "kept",
    "cuts_a_step": "gained",
    "paths_at_last_cut": "paths_at_last_cut",
    "streaks": "streaks",
    "reused_duals": "borrowed",
    "relaxed_stages": "relaxed_stages",
    "priced_in_float32": "priced_in_float32",
    "started_from_mean_value": MEAN_VALUE_START,
}
OPENING_STARTS = "opening_basis"
AVERAGED = 20  # first-stage decisions in an incumbent. By convexity their mean is feasible, and costs no more than they


@dataclass(frozen=True, eq=False)
class Context:
    start: Training  # the run before the first of these iterations
    tables: Tables  # as NumPy's arrays
    units: Units
    lower_bounds: Float[ndarray, " parent"]  # on each θ
    horizon: Horizon
    nominal_levers: Float[ndarray, "stage lever"]
    schedule: Schedule
    budget: Budget
    limits: Limits
    backend: Backend
    nonlinear: NonlinearStages | None
    starts_by_opening: bool  # whether each opening keeps its own warm start
    # These are placed where the back end reads them.
    exact_tables: Tables
    relaxed_tables: Tables | None
    tours: tuple[Int[ndarray, "stage opening"], Int[ndarray, "stage opening"]]  # the openings in order, and their ranks
    # Each of these is None where its heuristic is off.
    random_rows: RandomRows | None  # for the reuse of duals
    float32_from: int | None  # the size of pool from which it is priced in float32

    @staticmethod
    def of(start: Training, solver: Solver, fixed_paths: int | None, budget: Budget) -> Context:
        problem = start.policy.problem
        method = start.method
        levers = lever_names(problem, method.robust.levers) if method.robust else ()
        tables, units = tabulate(problem, levers=levers)
        if tables.has_costs_far_apart:
            warnings.warn(f"precision may run out, as {describe_ranges(problem)}", stacklevel=4)
        lower_bounds = scaled_lower_bounds(problem, units.cost, len(tables.following), levers)
        horizon = Horizon.of(problem, negligible=1e-3)
        backend = Backend.of(solver, tables.is_sparse, tables.lp.matrix.shape[-2])
        check_same((tables, start.policy.cuts, start.seed), method, start.policy.risk)
        random_rows = heuristics.rows_for_dual_reuse(method, problem, tables, fixed_paths)
        relaxed = heuristics.relaxed_tables(start, tables, units, lower_bounds, random_rows is not None)
        a_path = max(len(horizon.parents) * (1 + len(tables.initial)), sum(numbers_a_cut(start.policy, tables)) // 8)
        tour = tours(tables, len(problem.stages))
        nominal = [np.atleast_2d(chosen_levers(stage, levers).nominal).mean(axis=0) for stage in problem.stages]
        return Context(
            start,
            tables,
            units,
            lower_bounds,
            horizon,
            nominal_levers=np.array(nominal),
            schedule=Schedule.of(
                fixed_paths,
                a_path,
                scenarios_before_last(problem),
                reuses_duals=random_rows is not None,
                narrowest=backend.fewest_paths(tables.node.shape[1]),
            ),
            budget=replace(budget, compile_seconds=lambda: backend.programs.seconds),
            limits=Limits.of(method.selection, start.policy),
            backend=backend,
            nonlinear=NonlinearStages.of(problem, units, backend.solve, method.integers.effort),
            starts_by_opening=problem.is_linear and backend.fewest_paths(1) == 1 and own_starts_pay(tables),
            exact_tables=backend.programs.place(tables),
            relaxed_tables=backend.programs.place(relaxed),
            tours=backend.programs.place((tour, tour.argsort(axis=1))),
            random_rows=random_rows,
            float32_from=heuristics.float32_from(method, problem, tables, backend, random_rows is not None),
        )

    @property
    def problem(self) -> Problem:
        return self.start.policy.problem

    @property
    def method(self) -> Method:
        return self.start.method

    @property
    def paths_a_batch(self) -> int:
        """How many paths a forward pass follows together."""
        return self.schedule.capped(self.backend.paths_a_batch(training=True))

    @property
    def paths_a_piece(self) -> int:
        """How many paths a backward pass solves together, with all their openings."""
        return self.schedule.capped(self.backend.trials_a_piece(self.tables.node.shape[1]))

    def backend_for_decisions(self, state: State) -> Backend:
        """The back end of a forward pass. If the run is cancelled meanwhile, it ends in this state."""
        handler = self.nonlinear.decisions if self.nonlinear else None
        return replace(self.backend, handler=handler, poll=partial(self.budget.poll, state))

    def backend_for_cuts(self, state: State) -> Backend:
        """The back end of a backward pass, whose duality handler strengthens the cuts of stages with integers."""
        backend = self.backend_for_decisions(state)
        if self.nonlinear is None:
            return backend
        strength = self.method.integers.strength(self.problem, state.history.bounds)
        return replace(backend, handler=partial(self.nonlinear.cuts, strength=strength))

    def cost_to_go(self, policy: Policy, room: int = 0) -> CostToGo:
        """A policy's cuts in pools. They hold the widest pass from the start, since each new size compiles again."""
        widest = padded(self.schedule.most_extra_points, 128)
        cost_to_go = to_cost_to_go(policy, self.tables, self.units, self.lower_bounds, room, widest)
        return self.backend.with_suited_pools(cost_to_go)


class State(NamedTuple):
    cost_to_go: CostToGo
    warm_starts: WarmStarts
    opening_starts: WarmStarts  # by stage and then opening, if each has its own
    history: History
    centre: Float[ndarray, "parent state"]  # of the recent paths, and NaN until one has come by
    streaks: Streaks  # of the states on an edge of the trust region
    paths_at_last_cut: int  # the trial paths so far when a cut last joined a pool
    fidelity: Fidelity
    artificial_bound: float = 2.0**10
    cuts_kept: float = 0.0  # in a pool, on average, by the last selection
    cuts_a_step: float = 0.0  # that a node typically gained in the last iteration
    last_pass_reused_duals: bool = False
    # Whether each heuristic has run at some time.
    reused_duals: bool = False
    relaxed_stages: bool = False
    priced_in_float32: bool = False
    started_from_mean_value: bool = False

    @staticmethod
    def of(context: Context) -> State:
        """The state in which `context.start` ended."""
        start = context.start
        history = History.of(start, context.tables.probabilities.shape)
        is_same_solver = start.solver == context.backend.traits.name

        def saved_starts(prefix: str) -> WarmStarts:
            names = sorted(name for name in start.memory if name.startswith(prefix) and is_same_solver)
            return WarmStarts(saved=[start.memory[name] for name in names])

        fresh = State(
            context.cost_to_go(start.policy),
            saved_starts(_starts_name(context)),
            saved_starts(OPENING_STARTS),
            history,
            centre=first_centre(start.trial_states, context.units.state, len(context.tables.following)),
            streaks=np.zeros((len(context.tables.following), context.tables.endogenous), int),
            paths_at_last_cut=history.paths[-1],
            fidelity=Fidelity.of(start, may_relax=context.relaxed_tables is not None and history.is_climbing),
        )
        saved = {field: start.memory[name] for field, name in SAVED_AS.items() if name in start.memory}
        values: dict[str, Any] = {field: array if array.ndim else array.item() for field, array in saved.items()}
        return fresh._replace(**values)

    @property
    def held_by_trust_region(self) -> bool:
        """Whether it held back some state in the last iteration."""
        return bool(self.streaks.any())

    def policy(self, context: Context) -> Policy:
        policy = to_policy(self.cost_to_go, context.start.policy, context.units)
        is_held = self.held_by_trust_region and not context.method.stabiliser and self.history.iterations > AVERAGED
        if not is_held or any(cuts.feasibility.any() for cuts in policy.cuts[1]):
            return replace(policy, incumbent=None)
        latest = np.concatenate(self.history.trial_chunks[1])[-AVERAGED:]
        return replace(policy, incumbent=latest[:, : context.tables.endogenous].mean(axis=0))

    def training(self, context: Context, stop_reason: str = "") -> Training:
        """A snapshot that later iterations leave alone, and from which `State.of` makes this state again."""
        start = context.start
        starts = {_starts_name(context): self.warm_starts, OPENING_STARTS: self.opening_starts}
        memory = {f"{name}{at:02}": array for name in starts for at, array in enumerate(starts[name].to_save())}
        memory |= {name: np.array(getattr(self, field)) for field, name in SAVED_AS.items()}
        memory[FIDELITY] = np.array(self.fidelity, float)
        training = replace(
            start,
            policy=self.policy(context),
            solver=context.backend.traits.name,
            stop_reason=stop_reason,
            compile_seconds=start.compile_seconds + context.backend.programs.seconds,
            memory=memory,
            **{name: getattr(start, name) + count for name, count in context.backend.work.copy().items()},
        )
        return self.history.written_into(training)

    def with_room(self, context: Context, cuts: int) -> State:
        """With space for so many more cuts in every pool."""
        if self.cost_to_go.room > cuts:
            return self
        return self._replace(cost_to_go=context.cost_to_go(self.policy(context), room=cuts))

    def with_selected_cuts(self, context: Context, others: Float[ndarray, "parent point state"] | None = None) -> State:
        """With only the cuts that the method's selection keeps, given the trial states and these other points."""
        selection = context.method.selection
        assert selection
        unit = context.units.state

        def trials_of(parent: int) -> Float[ndarray, "trial state"]:
            trials = np.concatenate(self.history.trial_chunks[parent]) / unit
            return trials if others is None else np.vstack([trials, others[parent]])

        boxes = [Box(box.lower / unit, box.upper / unit) for box in state_boxes(context.problem)]
        given = trials_of, boxes[: len(self.history.trial_chunks)], context.tables.endogenous
        cost_to_go = select(selection, context.backend, self.cost_to_go, *given, FILL * context.limits.cuts)
        return self._replace(cost_to_go=cost_to_go, cuts_kept=cost_to_go.cuts_a_pool)

    def within_limits(self, context: Context) -> State:
        """With no more cuts and trial states than a run may keep."""
        limits = context.limits
        state = self._replace(history=self.history.with_latest_states(limits.trial_states))
        if np.asarray(self.cost_to_go.pools.sizes).max() <= limits.cuts:
            return state
        warnings.warn(
            f"the cuts have reached their limit of memory, so a stage keeps only its {limits.cuts:,.0f} most used; "
            "a larger one, as in --selection level-one:gigabytes=4, may give a better bound",
            stacklevel=4,
        )
        return state.with_selected_cuts(context)


def _starts_name(context: Context) -> str:
    """Starts hold cuts in scaled units, so they get a new name whenever the choice of units changes."""
    return "start" if context.problem.has_integers else "basis"
