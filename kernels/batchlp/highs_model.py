"""One LP inside HiGHS."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import highspy
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from batchlp.lp import LP
from batchlp.sparse_matrix import entries

Options = Mapping[str, Any]
PLAIN = {"small_matrix_value": 1e-12, "large_matrix_value": 1e20}


class RefusedError(ValueError):
    """HiGHS would not take an LP's numbers."""


class Model(highspy.Highs):
    """A silent HiGHS model that runs on the calling thread alone.

    HiGHS keeps a pool of workers for each thread that calls it, and refuses to run a model that asks for a pool of
    another size. So the pool is dropped before and after each run, which lets the host's own models ask for any.

    It skips highspy's callbacks for Python, which take longer to set up than a small LP takes to solve.
    """

    def __init__(self) -> None:
        super(highspy.Highs, self).__init__()
        self.silent()
        self.setOptionValue("threads", 1)

    def run(self) -> highspy.HighsStatus:
        self.resetGlobalScheduler(True)
        try:
            return super().run()
        finally:
            self.resetGlobalScheduler(True)


def add_rows(model: highspy.Highs, matrix: Any, lower: Float[ndarray, " row"], upper: Float[ndarray, " row"]) -> None:
    """Append rows, dense or sparse, which may stop short of the last columns."""
    rows, columns, values = entries(matrix)
    starts = rows.searchsorted(np.arange(len(lower)))
    if model.addRows(len(lower), lower, upper, len(rows), starts, columns, values) == highspy.HighsStatus.kError:
        raise RefusedError("HiGHS refused the rows")


def build_model(
    lp: LP, *, columns: Sequence[str] = (), rows: Sequence[str] = (), options: Options | None = None
) -> highspy.Highs:
    """A silent HiGHS model of one LP. With names, `writeModel(path)` gives a file that a person can read."""
    cost, row_lower, row_upper, lower, upper = (np.asarray(array, dtype=float) for array in (lp.cost, *lp[2:]))
    model = Model()
    for option, value in (PLAIN | dict(options or {})).items():
        model.setOptionValue(option, value)
    model.addVars(len(cost), lower, upper)
    model.changeColsCost(len(cost), np.arange(len(cost)), cost)
    add_rows(model, lp.matrix, row_lower, row_upper)
    for index, name in enumerate(columns):
        model.passColName(index, name)
    for index, name in enumerate(rows):
        model.passRowName(index, name)
    return model
