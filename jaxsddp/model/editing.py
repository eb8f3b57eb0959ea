"""Adding a column, a row or a first stage to what is already built."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from jaxsddp.model.problem import Exogenous, Problem, Stage
from jaxsddp.model.sparse import Sparse, joined


def appended(vector: ndarray, extra: Any) -> ndarray:
    """The vector with one more entry. Either may have an axis of openings."""
    return joined([vector, np.asarray(extra, float)[..., None]])


def with_column(stage: Stage, name: str, lower: float, upper: float, *, state: bool = False) -> Stage:
    """One more column, at no cost and in no row. As a `state` it is the last, and no row reads its incoming value."""
    levers, surrogate = stage.levers, stage.surrogate
    return replace(
        stage,
        columns=(*stage.columns, name),
        cost=appended(stage.cost, 0),
        sparse_matrix=stage.sparse_matrix.padded(columns=1),
        sparse_incoming=stage.sparse_incoming.padded(columns=int(state)),
        lower=appended(stage.lower, lower),
        upper=appended(stage.upper, upper),
        outgoing=np.append(stage.outgoing, len(stage.columns)).astype(int) if state else stage.outgoing,
        levers=levers and replace(levers, sparse_upper=levers.sparse_upper.padded(rows=1)),
        surrogate=surrogate and replace(surrogate, cost=appended(surrogate.cost, 0)),
    )


def with_row(
    stage: Stage, name: str, coefficients: ndarray, lower: Any, upper: Any, incoming: Any = 0, by_lever: Any = 0
) -> Stage:
    """One more row, which no exogenous state moves. `by_lever` is how far each lever moves its limits."""
    exogenous, levers, surrogate = stage.exogenous, stage.levers, stage.surrogate
    return replace(
        stage,
        rows=(*stage.rows, name),
        sparse_matrix=_above(stage.sparse_matrix, coefficients),
        sparse_incoming=_above(stage.sparse_incoming, incoming),
        row_lower=appended(stage.row_lower, lower),
        row_upper=appended(stage.row_upper, upper),
        exogenous=exogenous and replace(exogenous, sparse_effect=exogenous.sparse_effect.padded(rows=1)),
        levers=levers and replace(levers, sparse_rows=_above(levers.sparse_rows, by_lever)),
        surrogate=surrogate and replace(surrogate, future=appended(surrogate.future, 0)),
    )


def _above(matrix: Sparse, row: Any) -> Sparse:
    """The matrix with one more row: a number for all columns, a vector, or a vector for each opening."""
    values = np.asarray(row, float) + np.zeros(matrix.shape[1])
    return Sparse.blocks([[matrix], [values[..., None, :]]])


def standing_still(problem: Problem) -> Stage:
    """A stage that costs nothing and hands its state on."""
    count, lags, zeros = len(problem.states), len(problem.exogenous_states), np.zeros(len(problem.states))
    return Stage(
        columns=problem.states,
        rows=tuple(f"keep_{name}" for name in problem.states),
        cost=zeros,
        sparse_matrix=Sparse.diagonal(zeros + 1),
        sparse_incoming=Sparse.diagonal(zeros - 1),
        row_lower=zeros,
        row_upper=zeros,
        lower=zeros - np.inf,
        upper=zeros + np.inf,
        outgoing=np.arange(count),
        probabilities=np.ones((1, 1)),
        node=np.zeros(1, int),
        nodes=("start",),
        exogenous=Exogenous(Sparse.diagonal(np.ones(lags)), np.ones(lags), np.zeros(lags), Sparse.zeros(count, lags)),
    )


def also_when_resampled(problem: Problem, transform: Callable[[Problem], Problem], variant: str = "") -> Problem:
    """The transformed problem, whose fresh draws are transformed too."""

    def changed(problem: Problem) -> Problem:
        return replace(transform(problem), variant=variant or problem.variant)

    resample = problem.resample
    return replace(changed(problem), resample=resample and (lambda rng, count: changed(resample(rng, count))))
