"""Adding a column or a row to a stage that is already built."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from jaxsddp.model.problem import Stage


def appended(array: ndarray, extra: Any, rank: int, axis: int = -1) -> ndarray:
    """`array` with one more entry along `axis`. Either may have an axis of openings before the `rank` others."""
    extra, shape = np.asarray(extra, float), list(array.shape[array.ndim - rank :])
    del shape[axis]
    openings = np.broadcast_shapes(array.shape[: array.ndim - rank], extra.shape[: max(0, extra.ndim - len(shape))])
    extra = np.expand_dims(np.broadcast_to(extra, (*openings, *shape)), axis)
    return np.concatenate([np.broadcast_to(array, (*openings, *array.shape[array.ndim - rank :])), extra], axis=axis)


def with_column(stage: Stage, name: str, lower: float, upper: float, *, state: bool = False) -> Stage:
    """One more column, at no cost and in no row. As a `state` it is the last, and no row reads its incoming value."""
    levers, surrogate = stage.levers, stage.surrogate
    return replace(
        stage,
        columns=(*stage.columns, name),
        cost=appended(stage.cost, 0, 1),
        matrix=appended(stage.matrix, 0, 2),
        incoming=appended(stage.incoming, 0, 2) if state else stage.incoming,
        lower=appended(stage.lower, lower, 1),
        upper=appended(stage.upper, upper, 1),
        outgoing=np.append(stage.outgoing, len(stage.columns)).astype(int) if state else stage.outgoing,
        levers=levers and replace(levers, upper=appended(levers.upper, 0, 2, -2)),
        surrogate=surrogate and replace(surrogate, cost=appended(surrogate.cost, 0, 1)),
    )


def with_row(stage: Stage, name: str, coefficients: ndarray, lower: Any, upper: Any, incoming: Any = 0) -> Stage:
    """One more row, which no exogenous state or lever moves."""
    exogenous, levers, surrogate = stage.exogenous, stage.levers, stage.surrogate
    return replace(
        stage,
        rows=(*stage.rows, name),
        matrix=appended(stage.matrix, coefficients, 2, -2),
        incoming=appended(stage.incoming, incoming, 2, -2),
        row_lower=appended(stage.row_lower, lower, 1),
        row_upper=appended(stage.row_upper, upper, 1),
        exogenous=exogenous and replace(exogenous, effect=appended(exogenous.effect, 0, 2, -2)),
        levers=levers and replace(levers, rows=appended(levers.rows, 0, 2, -2)),
        surrogate=surrogate and replace(surrogate, future=appended(surrogate.future, 0, 1)),
    )
