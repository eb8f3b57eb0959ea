"""A problem as other programs' files list it: with only one kind of state, and its numbers one by one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.model.explicit import explicit, unlimited
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.saddle import refuse_saddle
from jaxsddp.model.sharing import once
from jaxsddp.model.sparse import Sparse, joined
from jaxsddp.model.stage_arrays import Value, unused

NO_LIMIT = 1e30  # JSON has no infinity, for a limit that only some openings have

Terms = list[tuple[str, Value]]


def state_names(problem: Problem) -> list[str]:
    """The decided states and then the exogenous ones, all distinct."""
    names = dict.fromkeys(problem.states)
    for name in problem.exogenous_states:
        names[unused(name, names)] = None
    return list(names)


def plain(problem: Problem) -> Problem:
    """Each exogenous state becomes a free column, and a row for its step. Levers keep their nominal values."""
    refuse_saddle(problem, "StochOptFormat, MSPFormat and cut files cannot express it")
    names = state_names(problem)
    return replace(
        problem,
        stages=tuple(_plain_stage(problem, stage, names[len(problem.states) :]) for stage in problem.stages),
        states=tuple(names),
        initial=np.concatenate([problem.initial, problem.exogenous_initial]),
        exogenous_states=(),
        exogenous_initial=np.zeros(0),
    )


def _plain_stage(problem: Problem, stage: Stage, names: list[str]) -> Stage:
    if not names:
        return stage
    lp, columns, rows = explicit(problem, stage), set(stage.columns), set(stage.rows)
    return replace(
        stage,
        columns=(*stage.columns, *(unused(name, columns) for name in names)),
        rows=(*stage.rows, *(unused(f"dynamics({name})", rows) for name in names)),
        cost=joined([stage.cost, np.zeros(len(names))]),
        sparse_matrix=lp.matrix,
        sparse_incoming=lp.incoming,
        row_lower=once(lp.row_lower, 1),
        row_upper=once(lp.row_upper, 1),
        lower=lp.lower,
        upper=lp.upper,
        outgoing=lp.outgoing,
        exogenous=None,
        levers=None,
    )


def by_place(array: Float[ndarray, "*opening place"]) -> list[Value]:
    """For each place a number, or an array if it differs by opening."""
    table = np.atleast_2d(np.asarray(array, float))
    values = table[0].tolist()
    for place in np.flatnonzero((table != table[0]).any(axis=0)):
        values[place] = table[:, place]
    return values


def limits_by_place(array: Float[ndarray, "*opening place"]) -> list[Value]:
    return by_place(unlimited(array))


def terms_by_row(matrix: Sparse, names: Sequence[str]) -> list[Terms]:
    rows: list[Terms] = [[] for _ in range(matrix.shape[0])]
    for row, column, value in zip(matrix.row.tolist(), matrix.column.tolist(), by_place(matrix.values), strict=True):
        rows[row].append((names[column], value))
    return rows
