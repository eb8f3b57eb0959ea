"""Variables that are decided before their stage's opening is seen.

Such a variable is decided by the stage before, which hands it on as a state. In its own stage it equals that state,
and keeps its cost and its rows. So the algorithm needs to know nothing of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsddp.model.editing import standing_still
from jaxsddp.model.problem import Cycle, Problem, Stage
from jaxsddp.model.sparse import Sparse, joined


def decided_ahead(problem: Problem, columns: Sequence[Sequence[int]]) -> Problem:
    """The problem with these columns of each stage decided a stage earlier, if need be in a new first stage."""
    if not any(columns):
        return problem
    stages, columns, cycle = list(problem.stages), list(columns), problem.cycle
    if columns[0]:
        stages.insert(0, standing_still(problem))
        columns.insert(0, [])
        cycle = cycle and Cycle(cycle.stage + 1, cycle.probabilities)
    by_stage = [{f"ahead({stage.columns[at]})": at for at in own} for stage, own in zip(stages, columns, strict=True)]
    states = tuple(dict.fromkeys(name for own in by_stage for name in own))

    following = [*range(1, len(stages)), cycle.stage if cycle else None]
    changed = []
    for stage, own, after in zip(stages, by_stage, following, strict=True):
        wanted = ({}, stage) if after is None else (by_stage[after], stages[after])
        changed.append(_tied(_deciding(stage, states, *wanted), states, own))
    initial = np.append(problem.initial, np.zeros(len(states)))
    return replace(problem, stages=tuple(changed), states=problem.states + states, initial=initial, cycle=cycle)


def _deciding(stage: Stage, states: tuple[str, ...], wanted: dict[str, int], after: Stage) -> Stage:
    """The stage with a column for each new state. It is zero unless the stage `after` wants it for one of its own."""
    count, first = len(states), len(stage.columns)
    places = np.array([states.index(name) for name in wanted], int)
    theirs = np.array(list(wanted.values()), int)
    lower, upper = np.zeros((2, count))
    lower[places] = np.atleast_2d(after.lower).min(axis=0)[theirs]
    upper[places] = np.atleast_2d(after.upper).max(axis=0)[theirs]
    if after.levers:
        upper[places[np.isin(theirs, after.levers.sparse_upper.row)]] = np.inf
    levers = stage.levers
    return replace(
        stage,
        columns=stage.columns + states,
        cost=joined([stage.cost, np.zeros(count)]),
        sparse_matrix=stage.sparse_matrix.padded(columns=count),
        sparse_incoming=stage.sparse_incoming.padded(columns=count),
        lower=joined([stage.lower, lower]),
        upper=joined([stage.upper, upper]),
        outgoing=np.append(stage.outgoing, first + np.arange(count)),
        integer=np.append(stage.integer, first + places[np.isin(theirs, after.integer)]),
        levers=levers and replace(levers, sparse_upper=levers.sparse_upper.padded(rows=count)),
    )


def _tied(stage: Stage, states: tuple[str, ...], own: dict[str, int]) -> Stage:
    """The stage with a row for each of its `own` columns, which sets it to the state that enters."""
    count, every = len(own), len(stage.outgoing)
    rows, columns = np.arange(count), list(own.values())
    entering = [every - len(states) + states.index(name) for name in own]
    ties = Sparse.from_entries((count, len(stage.columns)), rows, columns, 1.0)
    exogenous, levers = stage.exogenous, stage.levers
    return replace(
        stage,
        rows=stage.rows + tuple(own),
        sparse_matrix=Sparse.blocks([[stage.sparse_matrix], [ties]]),
        sparse_incoming=Sparse.blocks(
            [[stage.sparse_incoming], [Sparse.from_entries((count, every), rows, entering, -1.0)]]
        ),
        row_lower=joined([stage.row_lower, np.zeros(count)]),
        row_upper=joined([stage.row_upper, np.zeros(count)]),
        # A column that equals an integer is whole, so its stage can stay an LP. A state must still be known as one.
        integer=np.setdiff1d(stage.integer, np.setdiff1d(columns, stage.outgoing)),
        exogenous=exogenous and replace(exogenous, sparse_effect=exogenous.sparse_effect.padded(rows=count)),
        levers=levers and replace(levers, sparse_rows=levers.sparse_rows.padded(rows=count)),
    )
