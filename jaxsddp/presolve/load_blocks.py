"""A stage with its load blocks merged into one, which is a relaxation of it.

The rows that differ only in their block are replaced by their mean, weighted by the blocks' lengths. Whatever meets
each of the rows meets their mean, so the stage can only get cheaper, and its cuts hold for the true problem. The
columns of one quantity are then parallel, and their weighted mean takes their place with no further loss.

Names suggest the blocks and costs their lengths, but the proof rests on neither. Any positive weights give a
relaxation, and columns are merged only where their entries show them to be parallel.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from jaxsddp.model.problem import Stage
from jaxsddp.model.sparse import Sparse
from jaxsddp.presolve.stage_lp import StageLP, positions

ROUNDING = 1e-13  # parallel columns differ by no more than this share

Families = Int[ndarray, "family block"]  # the rows or columns whose names differ only in their last index


class Groups(NamedTuple):
    """Which new line each row or column goes into, and with what weight. The weights of a group add up to one."""

    group: Int[ndarray, " line"]
    weight: Float[ndarray, " line"]

    @staticmethod
    def of(lines: int, families: Families, lengths: Float[ndarray, " block"]) -> Groups:
        """A line outside the families stays alone, and the order is kept."""
        first = np.arange(lines)
        first[families] = families[:, :1]
        weight = np.ones(lines)
        weight[families] = lengths
        return Groups(np.unique(first, return_inverse=True)[1], weight)

    @property
    def size(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    def sums(self, array: Float[ndarray, "*opening line"]) -> Float[ndarray, "*opening group"]:
        lines = np.arange(len(self.group))
        return Sparse.from_entries((self.size, len(lines)), self.group, lines, 1.0 + 0 * lines).times(array)

    def means(self, array: Float[ndarray, "*opening line"]) -> Float[ndarray, "*opening group"]:
        return self.sums(self.weight * array)

    def mean_rows(self, matrix: Sparse) -> Sparse:
        values = self.weight[matrix.row] * matrix.values
        return Sparse.from_entries((self.size, matrix.shape[1]), self.group[matrix.row], matrix.column, values)

    def summed_columns(self, matrix: Sparse) -> Sparse:
        return Sparse.from_entries((matrix.shape[0], self.size), matrix.row, self.group[matrix.column], matrix.values)


def has_blocks(stage: Stage) -> bool:
    """Whether its names suggest any."""
    return all(map(len, _families(tuple(stage.rows), tuple(stage.columns))))


def with_blocks_merged(stage: Stage, lp: StageLP) -> StageLP:
    """The relaxation of a stage's LP, or that LP itself if it shows no blocks, or has random entries or costs."""
    row_families, column_families = _families(tuple(stage.rows), tuple(stage.columns))
    if lp.matrix.varies or lp.cost.ndim > 1 or lp.reported_cost.ndim > 1 or lp.lever_upper.entries:
        return lp
    column_families = positions(stage)[column_families]
    column_families = column_families[(column_families >= lp.coupled).all(axis=1)]
    costs = lp.cost[column_families]
    costs = costs[(costs > 0).all(axis=1)]
    if not (len(costs) and len(row_families)):
        return lp
    lengths = np.median(costs / costs.sum(axis=1, keepdims=True), axis=0)
    lengths /= lengths.sum()

    rows = Groups.of(lp.matrix.shape[0], row_families, lengths)
    matrix = rows.mean_rows(lp.matrix)
    with_costs = Sparse.blocks([[matrix], [np.stack([lp.cost, lp.reported_cost])]])
    in_line = _is_in_line(with_costs, Groups.of(matrix.shape[1], column_families, lengths))
    columns = Groups.of(matrix.shape[1], column_families[in_line[column_families].all(axis=1)], lengths)
    return lp._replace(
        cost=columns.sums(lp.cost),
        reported_cost=columns.sums(lp.reported_cost),
        matrix=columns.summed_columns(matrix),
        inputs=rows.mean_rows(lp.inputs),
        row_lower=rows.means(lp.row_lower),
        row_upper=rows.means(lp.row_upper),
        lower=columns.means(lp.lower),
        upper=columns.means(lp.upper),
        lever_upper=Sparse.zeros(columns.size, lp.lever_upper.shape[1]),
    )


def _is_in_line(matrix: Sparse, columns: Groups) -> Bool[ndarray, " column"]:
    """Whether each column is its weight times the sum of its group."""
    expected = columns.summed_columns(matrix).take(columns=columns.group)
    terms = np.append(matrix.values, -expected.values * columns.weight[expected.column])
    places = np.append(matrix.row, expected.row), np.append(matrix.column, expected.column)
    both = Sparse.from_entries(matrix.shape, *places, np.stack([terms, np.abs(terms)]))
    difference, size = both.values
    return np.bincount(both.column, np.abs(difference) > ROUNDING * size, matrix.shape[1]) == 0


@lru_cache(4)
def _families(rows: tuple[str, ...], columns: tuple[str, ...]) -> tuple[Families, Families]:
    """The blocks are the list of last indices that the most columns share, as in `turbine[Furnas,peak]`."""
    by_row, by_column = _by_stem(rows), _by_stem(columns)
    counts = Counter(tuple(members) for members in by_column if len(members) > 1)
    blocks = max(counts, key=lambda labels: counts[labels] * len(labels), default=("",))

    def complete(stems: list[dict[str, int]]) -> Families:
        found = [list(members.values()) for members in stems if tuple(members) == blocks]
        return np.array(found, int).reshape(-1, len(blocks))

    return complete(by_row), complete(by_column)


def _by_stem(names: Sequence[str]) -> list[dict[str, int]]:
    """For each name less its last index, the positions of the names by that index. Names with one index have none."""
    stems: dict[str, dict[str, int]] = defaultdict(dict)
    for position, name in enumerate(names):
        stem, comma, last = name.rpartition(",")
        if comma:
            stems[stem][last] = position
    return list(stems.values())
