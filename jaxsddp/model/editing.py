"""Adding a column or a row to a stage that is already built."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from jaxsddp.model.problem import Stage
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
