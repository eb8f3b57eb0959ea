"""Saying where a problem without a solution goes wrong."""

from __future__ import annotations

import contextlib
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InfeasibleError, InputError
from jaxsddp.evaluation.assembly import Assembly, with_infinities
from jaxsddp.evaluation.refinement import minimise
from jaxsddp.model.discounting import successors
from jaxsddp.model.linear_program import LinearProgram
from jaxsddp.model.lp_text import ending_of, lp_text
from jaxsddp.model.policy import Cuts
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.sparse import Sparse
from jaxsddp.presolve.horizon import unroll
from jaxsddp.sddp.result import Training


class _OpeningLP(NamedTuple):
    """One opening's LP in the user's units, with no cost-to-go, and its new exogenous state."""

    cost: Float[ndarray, " column"]
    matrix: Sparse
    limits: tuple[ndarray, ndarray]
    bounds: tuple[ndarray, ndarray]
    exogenous: Float[ndarray, " exogenous"]

    def assembled(self) -> tuple[Assembly, ndarray, ndarray]:
        """Its constraints, to add to, and the numbers of their columns and rows."""
        lp = Assembly()
        x, rows = lp.columns(*self.bounds, self.matrix.shape[1]), lp.rows(*self.limits, self.matrix.shape[0])
        lp.add(self.matrix.row, self.matrix.column, self.matrix.values)
        return lp, x, rows


def explain(training: Training) -> InfeasibleError:
    """Follow the decisions that come nearest to meeting the feasibility cuts, against the hardest openings, until
    a stage fails by its own rows."""
    problem, cuts = training.policy.problem, training.policy.cuts
    links = successors(problem)
    state = np.append(problem.initial, problem.exogenous_initial)
    source = 0
    node = 0
    for index in unroll(problem, negligible=-1)[0]:
        stage = problem.stages[index]
        hardest = None
        for opening in np.flatnonzero(links[source][1][node]).tolist():
            lp = _opening_lp(stage, opening, state)
            ahead = cuts[index + 1][stage.node[opening]] if index + 1 < len(cuts) else Cuts.none(len(state))
            if (nearest := _least_violation(lp, stage, ahead.take(ahead.feasibility))) is None:
                return _error(training, int(index), int(opening), state, lp)
            if hardest is None or nearest[0] > hardest[0]:
                hardest = (*nearest, stage.node[opening])
        if hardest is None or hardest[0] <= 0:
            break
        (_, state, node) = hardest
        source = index + 1
    return InfeasibleError("the problem has no solution: no first decision keeps every later stage feasible", training)


def _opening_lp(stage: Stage, opening: int, state: Float[ndarray, " state"]) -> _OpeningLP:
    def own(vector: ndarray) -> ndarray:
        return vector[opening] if vector.ndim > 1 else vector

    decided = len(stage.outgoing)
    taken = stage.sparse_incoming.at(opening).times(state[:decided])
    exogenous = state[decided:]
    if (move := stage.exogenous) and len(exogenous):
        exogenous = own(move.scale) * move.sparse_matrix.times(exogenous) + own(move.shift)
        taken = taken + move.sparse_effect.times(exogenous)
    sides = stage.row_lower, stage.row_upper, stage.lower, stage.upper
    row_lower, row_upper, lower, upper = (with_infinities(own(side)) for side in sides)
    limits = row_lower - taken, row_upper - taken
    return _OpeningLP(own(stage.cost), stage.sparse_matrix.at(opening), limits, (lower, upper), exogenous)


def _least_violation(opening: _OpeningLP, stage: Stage, cuts: Cuts) -> tuple[float, ndarray] | None:
    """How far the best decision misses the cuts, and the state that it leaves. None if there is no decision."""
    lp, x, _ = opening.assembled()
    decided = len(stage.outgoing)
    violation = lp.columns(0.0, np.inf, 1)
    rows = lp.rows(-np.inf, -cuts.intercept - cuts.slope[:, decided:] @ opening.exogenous, len(cuts.intercept))
    lp.add(rows[:, None], x[stage.outgoing], cuts.slope[:, :decided])
    lp.add(rows, violation, -1.0)
    lp.charge(violation, 1.0)
    with contextlib.suppress(InfeasibleError):
        nearest = minimise(lp.standard_form(), least_cost=1.0)
        return nearest.value, np.append(nearest.x[stage.outgoing].astype(float), opening.exogenous)
    return None


def _error(training: Training, index: int, opening: int, state: ndarray, lp: _OpeningLP) -> InfeasibleError:
    problem = training.policy.problem
    stage = problem.stages[index]
    (elastic, _, rows) = lp.assembled()
    added, removed = slacks = elastic.columns(0.0, np.inf, 2, len(rows))
    elastic.add(rows, added, 1.0)
    elastic.add(rows, removed, -1.0)
    elastic.charge(slacks, 1.0)
    solution = minimise(elastic.standard_form(), least_cost=1.0)
    short = (solution.x[added] - solution.x[removed]).astype(float)
    missed = np.abs(short) > 1e-9 * np.abs(short).max(initial=0)
    faults = [
        f"row `{stage.rows[row]}` is {'short' if short[row] > 0 else 'over'} by {abs(short[row]):.6g}"
        for row in np.flatnonzero(missed)
    ]
    involved = [f"`{stage.rows[row]}`" for row in np.flatnonzero(~missed & (np.abs(solution.dual) > 1e-9))]
    node = f", node {stage.nodes[stage.node[opening]]}" if len(stage.nodes) > 1 else ""
    message = f"stage {index + 1}{node}, opening {opening + 1} is infeasible: {_listed(faults)}"
    if involved:
        message += f", given {_listed(involved)}"
    if len(state):
        message += f". Its incoming state is {_listed(_named_states(problem, state))}"
    if index:
        message += "; no earlier decisions keep every stage feasible"
    return InfeasibleError(message, training, partial(_write, lp._replace(cost=problem.sign * lp.cost), stage))


def _named_states(problem: Problem, state: ndarray) -> list[str]:
    return [
        f"{name} = {value:.6g}" for name, value in zip(problem.states + problem.exogenous_states, state, strict=True)
    ]


def _listed(items: list[str], most: int = 8) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def _write(lp: _OpeningLP, stage: Stage, path: str | Path) -> None:
    continuous = np.zeros(len(lp.cost), bool)
    program = LinearProgram(lp.cost, lp.bounds[0], lp.bounds[1], continuous, lp.matrix.scipy(), *lp.limits)
    content = lp_text(program, stage.columns, stage.rows, ending_of(Path(path)))
    try:
        Path(path).write_bytes(content)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
