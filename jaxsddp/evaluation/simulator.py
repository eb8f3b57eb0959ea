"""A simulation as a forward pass, and its paths in the user's units."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp import Solver, Status
from jaxsddp.backend.executor import Backend
from jaxsddp.backend.processes import check_same
from jaxsddp.backend.warm_starts import WarmStarts
from jaxsddp.cuts.conversion import to_cost_to_go
from jaxsddp.cuts.cost_to_go import CostToGo
from jaxsddp.errors import UnboundedError
from jaxsddp.evaluation.outcome import Simulation
from jaxsddp.integer.stages import NonlinearStages
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.model.saddle import concave_places
from jaxsddp.presolve import Tables, Units, tabulate
from jaxsddp.presolve.horizon import parents_of
from jaxsddp.presolve.lower_bounds import scaled_lower_bounds
from jaxsddp.presolve.reduction import Answer
from jaxsddp.sddp.forward import Forward, Paths, Record, forward_pass

ROUNDING = 1e-7  # in scaled units


class Start(NamedTuple):
    """Where all the paths begin. The forward pass draws its first openings as if from node 0."""

    parent: int
    state: Float[ndarray, " state"]


class Simulator:
    """A policy's cuts in pools, with the tables of the problem to run them on."""

    def __init__(self, policy: Policy, problem: Problem, solver: Solver, start: Start | None = None) -> None:
        trained, units = tabulate(policy.problem)
        lower_bounds = scaled_lower_bounds(policy.problem, units.cost, len(trained.following))
        cost_to_go = to_cost_to_go(policy, trained, units, lower_bounds)
        self.problem = problem
        self.start = start or Start(0, np.append(problem.initial, problem.exogenous_initial))
        if start and not start.parent and problem.has_integers:
            # The first stage's big-Ms are tightened for the initial state.
            problem = replace(problem, initial=start.state[: len(problem.states)])
        self.host, self.units = (trained, units) if problem is policy.problem else tabulate(problem, like=units)
        if self.start.parent == 0:
            self.host = with_incumbent(self.host, self.units, policy, self.start.state)
        check_same((self.host, policy.cuts))
        self.backend = Backend.of(solver, self.host.is_sparse)
        self.nonlinear = NonlinearStages.of(problem, self.units, self.backend.solve)
        self.tables, self.cost_to_go = self.backend.with_suited_pools((self.host, cost_to_go))

    def simulate(
        self, stages: ndarray, draws: Float[ndarray, "scenario step"], risk_adjusted: bool, record: bool
    ) -> Simulation:
        """Follow the policy from the start, along these stages."""
        forward = self._forward(parents_of(stages, self.start.parent), draws, risk_adjusted)
        backend = self._backend_for_decisions()
        initial = self.start.state / self.units.state
        paths, _ = forward_pass(backend, forward, initial, len(stages), WarmStarts(), backend.paths_a_batch(), record)
        return _in_user_units(paths, stages, self.problem, self.host, self.units, backend)

    def step(self, parent: int, states: Float[ndarray, "path state"], openings: Int[ndarray, " path"]) -> Simulation:
        """Record the one stage after `parent`, for paths that each have their own state and opening."""
        stages = self.host.following[parent, None]
        forward = self._forward(parents_of(stages, parent), -1.0 - openings[:, None], risk_adjusted=False)
        backend = self._backend_for_decisions()
        starts = WarmStarts()
        pieces = []
        for among, batch in forward.batches(backend.paths_a_batch(), record=True):
            paths = batch.blank(self.host.initial, record=True)
            paths.states[0, : batch.in_use] = states[among] / self.units.state
            paths, starts = backend.run(batch, paths, range(1), starts)
            pieces.append(jax.tree.map(lambda array: np.array(np.asarray(array)[:2]), paths))
        paths = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1)[:, : len(states)], *pieces)
        return _in_user_units(paths, stages, self.problem, self.host, self.units, backend)

    def _backend_for_decisions(self) -> Backend:
        return replace(self.backend, handler=self.nonlinear.decisions if self.nonlinear else None)

    def _forward(self, parents: ndarray, draws: Float[ndarray, "scenario step"], risk_adjusted: bool) -> Forward:
        by_step = np.pad(draws.T, ((0, len(parents) - draws.shape[1]), (0, 0)))
        return plain_forward(self.tables, self.cost_to_go, parents, by_step, risk_adjusted)


def with_incumbent(tables: Tables, units: Units, policy: Policy, initial: Float[ndarray, " state"]) -> Tables:
    """The tables with the first stage's outgoing states at the policy's incumbent, if it has one for this start."""
    count = tables.endogenous
    if policy.incumbent is None or not np.array_equal(initial[:count], policy.problem.initial):
        return tables
    lower, upper = np.array(tables.lp.lower), np.array(tables.lp.upper)
    own = lower[0, ..., :count].copy(), upper[0, ..., :count].copy()
    held = policy.incumbent / units.state[:count]
    slack = ROUNDING * (1 + np.abs(held))
    lower[0, ..., :count] = np.maximum(own[0], np.minimum(held - slack, np.atleast_2d(own[1])[0]))
    upper[0, ..., :count] = np.minimum(own[1], np.maximum(held + slack, np.atleast_2d(own[0])[0]))
    return tables._replace(lp=tables.lp._replace(lower=lower, upper=upper))


def plain_forward(
    tables: Tables, cost_to_go: CostToGo, parents: Any, draws: Float[Any, "step path"], risk_adjusted: bool = False
) -> Forward:
    """A forward pass that only follows the policy: it does not explore, and no lever moves."""
    return Forward(
        tables,
        cost_to_go,
        parents,
        draws,
        probabilities=tables.probabilities,
        risk_adjusted=np.array(risk_adjusted),
        exploration=np.array(0.0),
        moves=np.zeros((*draws.shape, 0)),
        artificial_bound=np.array(np.inf),
        in_use=np.array(draws.shape[1]),
    )


def _restored(paths: Paths, stages: ndarray, problem: Problem, units: Units) -> Answer:
    """The recorded answers by step and path, with the rows and variables that the user named."""
    assert paths.record
    own = [problem.stages[stage] for stage in stages]
    endogenous = len(problem.states)
    rows, columns = max(len(stage.rows) for stage in own), max(len(stage.columns) for stage in own)
    whole = Answer(*(np.zeros((len(stages), paths.costs.shape[1], size)) for size in (columns, rows, columns)))
    for step, stage in enumerate(own):
        inputs = np.hstack([paths.states[step, :, :endogenous], paths.states[step + 1, :, endogenous:]]) * units.state
        answer = Answer(*(array[step] for array in paths.record[:3]))
        for array, part in zip(
            whole, units.restored(stages[step], stage, answer, paths.openings[step], inputs), strict=True
        ):
            array[step, :, : part.shape[1]] = part
    return whole


def _in_user_units(
    paths: Paths, stages: ndarray, problem: Problem, tables: Tables, units: Units, backend: Backend
) -> Simulation:
    steps = len(stages)
    status = paths.status[: len(stages)]
    lost = np.logical_or.accumulate(status == Status.INFEASIBLE)
    if (unbounded := ((status == Status.UNBOUNDED) & ~lost).any(axis=1)).any():
        stage = stages[unbounded.argmax()]
        raise UnboundedError(f"the policy's cuts leave stage {stage + 1} unbounded; train it for longer")

    def converted(array: Any, unit: ndarray | float) -> Any:
        array *= unit
        array[lost] = np.nan
        return array.swapaxes(0, 1)

    record = None
    if paths.record:
        x, row_dual, reduced_cost = (converted(array, 1.0) for array in _restored(paths, stages, problem, units))
        marginal_state = converted(paths.record.marginal_state[:steps], units.cost / units.state)
        concave, slopes = concave_places(problem)
        marginal_state[..., np.append(len(problem.states) + concave, slopes)] = np.nan  # no dual tells these
        record = Record(x, row_dual, reduced_cost, marginal_state)
    total = units.cost * np.where(lost[-1], np.inf, paths.totals(tables, stages))
    return Simulation(
        problem,
        stages,
        openings=np.asarray(paths.openings[:steps].T),
        costs=converted(paths.costs[:steps], units.cost),
        discounts=paths.discounts(tables, stages).T,
        total=total,
        states=converted(paths.states[1:], units.state),
        feasible=~lost[-1],
        probability=np.prod(paths.probabilities[:steps], axis=0),
        lp_solves=backend.work["lp_solves"],
        fallbacks=backend.work["fallbacks"],
        _record=record,
    )
