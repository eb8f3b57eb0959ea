"""Derivatives of the optimal value in the initial state, in right-hand sides and in bounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from batchlp import Solver
from jaxsddp.errors import InputError
from jaxsddp.evaluation.bounds import check_kind, is_risk_neutral
from jaxsddp.evaluation.simulation import Simulation, simulate
from jaxsddp.inputs import several
from jaxsddp.model.editing import with_row
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Exogenous, Problem, Stage
from jaxsddp.model.robust import chosen_levers, lever_names
from jaxsddp.model.saddle import refuse_saddle
from jaxsddp.model.sparse import Sparse, joined
from jaxsddp.sddp.result import Training, as_training
from jaxsddp.training.stopping import PathLimit
from jaxsddp.training.train import train


class Sensitivity(NamedTuple):
    value: float
    error: float | None = None  # the standard error, if the value was sampled


class Direction(NamedTuple):
    """What one more unit does to a stage: the moves of its rows' limits and of its columns' bounds."""

    rows: ndarray
    lower: ndarray
    upper: ndarray


def sensitivities(
    training: Training,
    *,
    rows: str | Sequence[str] = (),
    lower: str | Sequence[str] = (),
    upper: str | Sequence[str] = (),
    scenarios: int | None = None,
    solver: str | Solver = "auto",
) -> dict[str, Sensitivity]:
    """The change in the optimal value for one more unit of each initial state, and of each named limit.

    A named limit is raised in every stage. By default the run is replayed with those limits as states, so that the cuts
    carry their slopes. That takes as long as training did, and is exact at convergence. For other data, see
    `OptimalValue`.

    Args:
        training: What `train` returns.
        rows: The names of rows or levers, for their right-hand sides.
        lower: The names of variables, for their lower bounds.
        upper: The names of variables, for their upper bounds.
        scenarios: Take the mean of the duals of so many scenarios, in place of a replay. That is quick, but is off
            wherever a decision sits on a kink of the cost-to-go: often with few openings, and seldom with many.
        solver: The LP solver, as for `train`.

    Returns:
        A `value` and, if it was sampled, a standard `error`, under keys such as "initial volume" and "row demand".
    """
    training, lower, upper = as_training(training), several(lower), several(upper)
    problem = training.policy.problem
    refuse_saddle(problem, "there are no sensitivities")
    if problem.has_integers:
        raise InputError("with integer variables the optimal value has no derivatives: train the relaxation for them")
    names = [f"initial {name}" for name in problem.states + problem.exogenous_states]
    found = dict(zip(names, map(Sensitivity, _root_slope(training.policy).tolist()), strict=True))
    wanted = [("row", name) for name in lever_names(problem, rows)]
    wanted += [(kind, name) for kind, columns in (("lower", lower), ("upper", upper)) for name in columns]
    known = [column for stage in problem.stages for column in stage.columns]
    for name in (*lower, *upper):
        if name not in known:
            member = next((f"; name one, such as {each!r}" for each in known if each.startswith(f"{name}[")), "")
            raise InputError(f"the problem has no variable named {name!r}{member}")
    if not wanted:
        return found
    directions = [[_direction(stage, kind, name) for kind, name in wanted] for stage in problem.stages]
    if scenarios is None:
        replay = _replayed(training, _lifted(problem, directions), solver)
        values = list(map(Sensitivity, _root_slope(replay.policy)[-len(wanted) :].tolist()))
    else:
        check_kind(training, "risk-adjusted")
        adjusted = not is_risk_neutral(training)
        values = _sampled(
            simulate(training.policy, scenarios, risk_adjusted=adjusted, record=True, solver=solver), directions
        )
    return found | {f"{kind} {name}": value for (kind, name), value in zip(wanted, values, strict=True)}


def _replayed(training: Training, problem: Problem, solver: str | Solver) -> Training:
    """A run like this one on another problem, with as many trial paths, whether they grew or not."""
    paths = int(training.paths[-1])
    limit: dict[str, Any] = {"iterations": paths} if paths == training.iterations else {"stop": [PathLimit(paths)]}
    return train(problem, risk=training.policy.risk, method=training.method, seed=training.seed, solver=solver, **limit)


def _root_slope(policy: Policy) -> ndarray:
    problem = policy.problem
    cuts = policy.cuts[0][0]
    cuts = cuts.take(~cuts.feasibility)
    if not len(cuts.intercept):
        raise InputError("the policy has no finite bound yet, so it has no derivatives; train it for longer")
    heights = cuts.intercept + cuts.slope @ np.append(problem.initial, problem.exogenous_initial)
    return cuts.slope[(problem.sign * heights).argmax()]


def _direction(stage: Stage, kind: str, name: str) -> Direction:
    lever = chosen_levers(stage, [name if kind == "row" else ""])
    column = np.array([each == name for each in stage.columns], float)
    rows, upper = (moves.times(np.ones(1)) for moves in (lever.sparse_rows, lever.sparse_upper))
    return Direction(rows, column * (kind == "lower"), upper + column * (kind == "upper"))


def _lifted(problem: Problem, directions: list[list[Direction]]) -> Problem:
    """The problem with a constant exogenous state, at zero, for each direction. A bound that moves becomes a row."""
    lags = len(problem.exogenous_states)
    count = len(directions[0])

    def lift(stage: Stage, directions: list[Direction]) -> Stage:
        rows, lower, upper = (np.column_stack(each) for each in zip(*directions, strict=True))
        for side, moves, unlimited in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
            moving = moves.any(axis=1)
            bounds = getattr(stage, side)
            for column in np.flatnonzero(moving):
                least, most = (bounds[..., column], np.inf) if side == "lower" else (-np.inf, bounds[..., column])
                # Levers that moved the bound now move its row.
                levers = stage.levers if side == "upper" else None
                by_lever = levers.sparse_upper.take([column]).dense()[0] if levers else 0
                unit = np.arange(len(stage.columns)) == column
                stage = with_row(stage, f"{side} {stage.columns[column]}", unit, least, most, by_lever=by_lever)
            freed: dict[str, Any] = {side: np.where(moving, unlimited, bounds)}
            stage, rows = replace(stage, **freed), np.vstack([rows, moves[moving]])
        none = Exogenous(Sparse.zeros(0, 0), np.zeros(0), np.zeros(0), Sparse.zeros(len(rows), 0))
        move = stage.exogenous if stage.exogenous and lags else none
        ones = np.ones(count)
        matrix = Sparse.blocks(
            [[move.sparse_matrix.padded(columns=count)], [Sparse.zeros(count, lags), Sparse.diagonal(ones)]]
        )
        scale = joined([move.scale, ones])
        shift = joined([move.shift, 0 * ones])
        return replace(stage, exogenous=Exogenous(matrix, scale, shift, Sparse.blocks([[move.sparse_effect, -rows]])))

    return replace(
        problem,
        stages=tuple(map(lift, problem.stages, directions)),
        exogenous_states=problem.exogenous_states + tuple(f"direction {index}" for index in range(count)),
        exogenous_initial=np.append(problem.exogenous_initial, np.zeros(count)),
        resample=None,
    )


def _sampled(simulation: Simulation, directions: list[list[Direction]]) -> list[Sensitivity]:
    if not simulation.feasible.all() or len(simulation.total) < 2:
        raise InputError("sampled derivatives need two or more scenarios, and none infeasible")
    sign = simulation.problem.sign
    totals = np.zeros((len(directions[0]), len(simulation.total)))
    for step, index in enumerate(simulation.stages):
        duals, reduced = simulation.stage_duals(step)
        at_lower = sign * reduced > 0
        for total, (rows, lower, upper) in zip(totals, directions[index], strict=True):
            total += simulation.discounts[:, step] * (
                duals @ rows + (reduced * np.where(at_lower, lower, upper)).sum(axis=1)
            )
    return [Sensitivity(float(total.mean()), float(total.std(ddof=1) / len(total) ** 0.5)) for total in totals]
