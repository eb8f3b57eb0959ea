"""One LP inside HiGHS."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import highspy
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from batchlp.lp import LP

Options = Mapping[str, Any]


def add_rows(
    model: highspy.Highs,
    matrix: Float[ndarray, "row column"],
    lower: Float[ndarray, " row"],
    upper: Float[ndarray, " row"],
) -> None:
    """Append dense rows, which may stop short of the last columns."""
    rows, columns = matrix.nonzero()
    starts = rows.searchsorted(np.arange(len(matrix)))
    model.addRows(len(matrix), lower, upper, len(rows), starts, columns, matrix[rows, columns])


def build_model(
    lp: LP, *, columns: Sequence[str] = (), rows: Sequence[str] = (), options: Options | None = None
) -> highspy.Highs:
    """A silent HiGHS model of one LP. With names, `writeModel(path)` gives a file that a person can read."""
    cost, matrix, row_lower, row_upper, lower, upper = (np.asarray(array, dtype=float) for array in lp)
    model = highspy.Highs()
    for option, value in {"output_flag": False, "small_matrix_value": 1e-12, **(options or {})}.items():
        model.setOptionValue(option, value)
    model.addVars(len(cost), lower, upper)
    model.changeColsCost(len(cost), np.arange(len(cost)), cost)
    add_rows(model, matrix, row_lower, row_upper)
    for index, name in enumerate(columns):
        model.passColName(index, name)
    for index, name in enumerate(rows):
        model.passRowName(index, name)
    return model
