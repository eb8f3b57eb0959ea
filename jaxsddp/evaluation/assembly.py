"""A sparse LP that grows by arrays of columns, rows and entries."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from batchlp import LP
from batchlp.sparse_matrix import SparseMatrix
from jaxsddp.evaluation.refinement import StandardForm
from jaxsddp.model.validation import LARGEST


def with_infinities(limit: ndarray) -> ndarray:
    """Limits that are as good as none, made infinite, so that they stay so when they are scaled or shifted."""
    return np.where(np.abs(limit) < LARGEST, limit, np.copysign(np.inf, limit))


class Assembly:
    """Each call takes arrays that broadcast, and new columns and rows come back as arrays of their numbers."""

    def __init__(self) -> None:
        self.bounds: list[ndarray] = []
        self.limits: list[ndarray] = []
        self.entries: list[list[ndarray]] = []
        self.costs: list[tuple[ndarray, Any]] = []

    def columns(self, lower: Any, upper: Any, *shape: int) -> Int[ndarray, "..."]:
        return self._extend(self.bounds, lower, upper, shape)

    def rows(self, lower: Any, upper: Any, *shape: int) -> Int[ndarray, "..."]:
        return self._extend(self.limits, lower, upper, shape)

    @staticmethod
    def _extend(blocks: list[ndarray], lower: Any, upper: Any, shape: tuple[int, ...]) -> ndarray:
        first = sum(block.shape[1] for block in blocks)
        blocks.append(np.stack([np.broadcast_to(side, shape).ravel() for side in (lower, upper)]))
        return first + np.arange(blocks[-1].shape[1]).reshape(shape)

    def add(self, row: ndarray, column: ndarray, value: Any) -> None:
        arrays = np.broadcast_arrays(row, column, value)
        self.entries.append([array[arrays[2] != 0] for array in arrays])

    def charge(self, column: ndarray, cost: Any) -> None:
        self.costs.append((column, cost))

    def enlarge_small_rows(self) -> None:
        """Scale up each row whose entries are all below one, since tolerances are absolute."""
        row, column, value = map(np.concatenate, zip(*self.entries, strict=True))
        limits = np.concatenate(self.limits, axis=1)
        largest = np.zeros(limits.shape[1])
        np.maximum.at(largest, row, np.abs(value))
        gain = 2.0 ** np.maximum(0, -np.frexp(largest)[1])
        self.entries = [[row, column, value * gain[row]]]
        self.limits = [limits * gain]

    def lp(self) -> LP:
        """The LP as it stands, with no costs. No two entries may share a place."""
        limits, bounds = np.concatenate(self.limits, axis=1), np.concatenate(self.bounds, axis=1)
        row, column, value = map(np.concatenate, zip(*self.entries, strict=True))
        matrix = SparseMatrix.of((limits.shape[1], bounds.shape[1]), row, column, value)
        return LP(np.zeros(bounds.shape[1]), matrix, *limits, *bounds)

    def standard_form(self) -> StandardForm:
        """The LP, with a slack column for each row that is not an equation."""
        from scipy.sparse import csc_array

        lower, upper = np.concatenate(self.limits, axis=1)
        ranged = np.flatnonzero(lower < upper)
        self.add(ranged, self.columns(lower[ranged], upper[ranged], len(ranged)), -1.0)
        bounds = np.concatenate(self.bounds, axis=1)
        cost = np.zeros(bounds.shape[1])
        for columns, values in self.costs:
            cost[columns] = values
        row, column, value = map(np.concatenate, zip(*self.entries, strict=True))
        matrix = csc_array((value, (row, column)), shape=(len(lower), len(cost)))
        return StandardForm(cost, matrix, np.where(lower < upper, 0.0, lower), *bounds)
