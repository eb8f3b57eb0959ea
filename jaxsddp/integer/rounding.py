"""Rounded answers, checked against the rows.

A solver counts a value within 1e-8 of an integer as whole. Times a coefficient of 1e9, that difference is 10, so the
answer may break a row once it is rounded. Such an answer is never used. The search is split in two at the integer to
blame, and if that does not help, a `PrecisionError` names the row.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.errors import PrecisionError

LARGE = 100  # rounding cannot break a row unless an integer's coefficient is so many times the row's other terms
BROKEN = 1e-6  # the share of those terms by which a broken row is missed
MOST_SPLITS = 200  # of one search

# Solves a MILP within these lower and upper bounds. It returns a bound on the optimum, and the best point if any.
Search = Callable[[ndarray, ndarray], tuple[float, ndarray | None]]


class Rows(NamedTuple):
    """lower ≤ matrix·x ≤ upper, with the matrix as a list of its entries."""

    row: Int[ndarray, " entry"]
    column: Int[ndarray, " entry"]
    values: Float[ndarray, " entry"]
    lower: Float[ndarray, " row"]
    upper: Float[ndarray, " row"]

    def with_more(self, matrix: Float[ndarray, "more column"], upper: Float[ndarray, " more"]) -> Rows:
        """These rows, and then matrix·x ≤ upper."""
        row, column = np.nonzero(matrix)
        more = Rows(len(self.lower) + row, column, matrix[row, column], upper - np.inf, upper)
        return Rows(*map(np.append, self, more))


@dataclass(frozen=True)
class Rounding:
    """How to check the answers of MILPs whose integer columns have a unit of one.

    Attributes:
        integer: The columns that must be whole.
        typical: The typical size of each column.
        place: Gives the words that tell the user which row has a number.
    """

    integer: Int[ndarray, " integer"]
    typical: Float[ndarray, " column"]
    place: Callable[[int], str]

    def broken_row(self, rows: Rows, x: Float[ndarray, " column"]) -> int | None:
        """A row with a large coefficient that `x` misses once its integers are rounded, if there is one."""
        row = rows.row
        column = rows.column
        count = len(rows.lower)
        is_integer = np.isin(column, self.integer)
        terms = rows.values * np.where(is_integer, np.round(x[column]), x[column])
        activity = np.bincount(row, terms, count)
        missed = np.maximum(rows.lower - activity, activity - rows.upper)

        sizes = np.abs(rows.values)
        largest = np.zeros(count)
        smallest = np.full(count, np.inf)
        np.maximum.at(largest, row[is_integer], sizes[is_integer])
        np.minimum.at(smallest, row[is_integer], sizes[is_integer])
        continuous = np.bincount(row, ~is_integer * (sizes * self.typical[column] + np.abs(terms)), count)
        scale = np.where(continuous > 0, continuous, smallest)
        allowed = BROKEN * scale + np.finfo(float).eps * np.bincount(row, np.abs(terms), count)
        broken = np.flatnonzero((largest > LARGE * scale) & (missed > allowed))
        return int(broken[0]) if len(broken) else None

    def minimise(
        self, search: Search, rows: Rows, cost: ndarray, lower: ndarray, upper: ndarray
    ) -> tuple[float, ndarray | None]:
        """As `search`, but the point meets the rows once it is rounded. This is branch and bound, depth first."""
        bound = best_value = np.inf
        best = None
        boxes = [(lower, upper)]
        splits = 0
        while boxes:
            lower, upper = boxes.pop()
            box_bound, x = search(lower, upper)
            if x is not None and box_bound < best_value:
                if (row := self.broken_row(rows, x)) is not None:
                    if (splits := splits + 1) > MOST_SPLITS:
                        raise out_of_precision(self.place(row))
                    boxes += self._split(rows, row, x, lower, upper)
                    continue
                if cost @ x < best_value:
                    best = x
                    best_value = cost @ x
            bound = min(bound, box_bound)
        return bound, best

    def _split(self, rows: Rows, row: int, x: ndarray, lower: ndarray, upper: ndarray) -> list[tuple[ndarray, ndarray]]:
        """Two boxes that hold every whole point, cut at the integer whose rounding moves the row most."""
        free = (rows.row == row) & np.isin(rows.column, self.integer) & (lower + 0.5 < upper)[rows.column]
        if not free.any():
            raise out_of_precision(self.place(row))
        columns = rows.column[free]
        column = columns[np.abs(rows.values[free] * (x - np.round(x))[columns]).argmax()]
        below = np.clip(np.floor(x[column]), np.ceil(lower[column]), np.floor(upper[column]) - 1)
        raised, lowered = lower.copy(), upper.copy()
        raised[column] = below + 1
        lowered[column] = below
        return [(lower, lowered), (raised, upper)]


def out_of_precision(place: str) -> PrecisionError:
    """The error for a row whose big-M spoils an answer."""
    return PrecisionError(
        f"precision ran out in {place}. Make its big-M smaller, or give its other variables bounds near their sizes"
    )
