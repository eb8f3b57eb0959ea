"""One LP as another program holds it, and the way from there into the stage builder."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.model.stage_arrays import StageArrays

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class LinearProgram(NamedTuple):
    """The optimum of cost·x + constant, with row_lower ≤ matrix·x ≤ row_upper and lower ≤ x ≤ upper."""

    cost: Float[ndarray, " column"]
    lower: Float[ndarray, " column"]
    upper: Float[ndarray, " column"]
    integer: Bool[ndarray, " column"]
    matrix: csr_array
    row_lower: Float[ndarray, " row"]
    row_upper: Float[ndarray, " row"]
    constant: float = 0.0
    maximise: bool = False

    def take(self, rows: ndarray, columns: ndarray) -> LinearProgram:
        """The part that lies in these rows and columns, without the constant."""
        by_column = (values[columns] for values in (self.cost, self.lower, self.upper, self.integer))
        cost, lower, upper, integer = by_column
        matrix = self.matrix[rows][:, columns]
        return LinearProgram(cost, lower, upper, integer, matrix, self.row_lower[rows], self.row_upper[rows])

    def arrays(self, columns: Iterable[str], rows: Iterable[str], openings: int = 1) -> StageArrays:
        """The LP as the openings of a stage, under these names."""
        arrays = StageArrays(openings)
        arrays.columns = dict(zip(columns, itertools.count()))
        arrays.rows = dict(zip(rows, itertools.count()))
        if (len(arrays.rows), len(arrays.columns)) != self.matrix.shape:
            raise InputError("two variables, or two constraints, have the same name once their labels are written out")
        for field in ("cost", "lower", "upper", "row_lower", "row_upper"):
            values = getattr(self, field)
            getattr(arrays, field).add(values, np.arange(len(values)))
        entries = self.matrix.tocoo()
        arrays.matrix.add(entries.data, entries.col, entries.row)
        arrays.constant.add(self.constant)
        arrays.integer = set(np.flatnonzero(self.integer).tolist())
        return arrays
