"""The engine's side of a simulation: a policy on the device, and its paths in the user's units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from batchlp import Solver, Status
from jaxsddp.backend.executor import Sweeper
from jaxsddp.cuts import cost_to_go as futures
from jaxsddp.errors import UnboundedError
from jaxsddp.evaluation.outcome import Simulation
from jaxsddp.integer.stand_in import stand_in
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.presolve import Tables, Units, tabulate
from jaxsddp.presolve.horizon import sources_of
from jaxsddp.presolve.lower_bounds import scaled_floors
from jaxsddp.presolve.reduction import Answer
from jaxsddp.sddp.forward import CHUNK, Forward, Paths, Record


class Start(NamedTuple):
    """Where all the paths begin. The forward pass draws its first openings as if from node 0."""

    source: int
    state: Float[ndarray, " state"]


class Walker:
    """A policy's cuts on the device, with the tables of the problem to run them on."""

    def __init__(self, policy: Policy, problem: Problem, solver: Solver) -> None:
        trained, units = tabulate(policy.problem)
        future = futures.load(policy, trained, units, scaled_floors(policy.problem, units.cost, len(trained.following)))
        self.problem, self.sweeper = problem, Sweeper(solver)
        self.host, self.units = (trained, units) if problem is policy.problem else tabulate(problem, like=units)
        self.sweeper.stand_in = stand_in(problem, self.units, self.sweeper)
        self.tables, self.future = self.sweeper.programs.place((self.host, future))

    def walk(
        self, start: Start, stages: ndarray, draws: Float[ndarray, "scenario step"], risk_adjusted: bool, record: bool
    ) -> Simulation:
        sources, (count, steps) = sources_of(stages, start.source), draws.shape
        forward = Forward(
            self.tables,
            self.future,
            sources,
            draws=np.pad(draws.T, ((0, len(sources) - steps), (0, 0))),
            odds=self.tables.probabilities,
            risk_adjusted=np.array(risk_adjusted),
            exploration=np.array(0.0),
            moves=np.zeros((len(sources), count, 0)),
            radius=np.array(np.inf),
            in_use=np.array(count),
        )
        initial = start.state / self.units.state
        paths = forward.follow(self.sweeper, initial, steps, max(CHUNK, self.sweeper.lanes), record)
        return _in_user_units(paths, stages, self.problem, self.host, self.units, self.sweeper)


def _restored(paths: Paths, stages: ndarray, problem: Problem, units: Units) -> Answer:
    """The recorded answers by step and path, with the rows and variables that the user named."""
    assert paths.record
    own, decided = [problem.stages[stage] for stage in stages], len(problem.states)
    rows, columns = max(len(stage.rows) for stage in own), max(len(stage.columns) for stage in own)
    whole = Answer(*(np.zeros((len(stages), paths.costs.shape[1], size)) for size in (columns, rows, columns)))
    for step, stage in enumerate(own):
        inputs = np.hstack([paths.states[step, :, :decided], paths.states[step + 1, :, decided:]]) * units.state
        answer = Answer(*(array[step] for array in paths.record[:3]))
        for array, part in zip(
            whole, units.restored(stages[step], stage, answer, paths.openings[step], inputs), strict=True
        ):
            array[step, :, : part.shape[1]] = part
    return whole


def _in_user_units(
    paths: Paths, stages: ndarray, problem: Problem, tables: Tables, units: Units, sweeper: Sweeper
) -> Simulation:
    steps, status = len(stages), paths.status[: len(stages)]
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
        probability=np.prod(paths.chances[:steps], axis=0),
        lp_solves=sweeper.lp_solves,
        fallbacks=sweeper.fallbacks,
        _record=record,
    )
