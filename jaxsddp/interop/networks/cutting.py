"""Cutting the LPs of the weather years into stages, with a state for each thing that couples them.

| State | Holds |
| --- | --- |
| `Store-e[tank]` | A level at the end of the stage. The planning stage chooses the first of a cyclic one |
| `start(Store-e[tank])` | That first level, which the last stage must return to |
| `Generator-p_nom[wind]` | A capacity, which every stage passes on |
| `used(GlobalConstraint-co2)` | The part of a budget that is spent so far |

A column or a row is named by its snapshot's position within the stage, so that all stages and years share their names.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.interop.networks.coupling import DROPPED, PLANNING, Coupling, coupling_of
from jaxsddp.interop.networks.years import NONE, Element, Items, Year
from jaxsddp.model.explicit import least
from jaxsddp.model.stage_arrays import StageArrays, unused

T = TypeVar("T")


def _union(lists: Iterable[Iterable[T]]) -> list[T]:
    return list(dict.fromkeys(itertools.chain(*lists)))


class Cutting:
    """The states that all the years share, and the arrays of each stage."""

    def __init__(self, years: Sequence[Year], edges: Int[ndarray, " edge"]) -> None:
        couplings = [coupling_of(year, edges) for year in years]
        self.edges = edges
        self.last = len(edges) - 2
        self.levels = _union(each.levels for each in couplings)
        self.cyclic = _union(each.cyclic for each in couplings)
        self.capacities = _union(each.capacities for each in couplings)
        self.budgets = _union(each.budgets for each in couplings)
        self.dropped = _union(each.dropped for each in couplings)
        names = [*map(str, self.levels), *map(start, self.cyclic), *map(str, self.capacities), *map(used, self.budgets)]
        self.states = {name: state for state, name in enumerate(names)}

        longest = int(np.diff(edges).max())
        series = functools.cache(lambda element: [*map(element.at, range(longest)), str(element)])
        self.years = [_CutYear(self, year, each, series) for year, each in zip(years, couplings, strict=True)]
        for other in self.years[1:]:
            _check_alike(self.years[0], other)
        self.budget_bounds = self._budget_bounds()
        self.passed_on: dict[str, tuple[float, float]] = {}  # the bounds of the states that never change
        self.planning = self._planning(self.years[0])

    def _planning(self, year: _CutYear) -> StageArrays | None:
        """The stage that decides capacities and cyclic levels, if there are any. It is the same in all years."""
        cyclic = np.isin(year.state_of, [self.states[str(level)] for level in self.cyclic])
        chosen = (year.column_stage == PLANNING) | cyclic & (year.column_stage == self.last)
        if not chosen.any():
            return None
        # A first level equals the last, so it obeys the rows that hold only that level and capacities.
        implied = (year.row_stage == self.last) & ~((year.program.matrix != 0) @ ~chosen)
        rows, columns = np.flatnonzero((year.row_stage == PLANNING) | implied), np.flatnonzero(chosen)
        program = year.program.take(rows, columns)
        program = program._replace(cost=np.where(cyclic[columns], 0.0, program.cost))
        arrays = program.arrays(_distinct(year.columns, columns), _distinct(year.rows, rows))
        names = list(self.states)
        for column, state in enumerate(year.state_of[columns].tolist()):
            bounds = program.lower[column], program.upper[column]
            if state != NONE:
                arrays.outgoing[state] = column
                name = start(names[state]) if cyclic[columns[column]] else names[state]
                self.passed_on[name] = bounds
                if name != names[state]:
                    arrays.outgoing[self.states[name]] = arrays.copy(column, name, bounds=bounds)
        return arrays

    def operation(self, stage: int) -> list[StageArrays]:
        """The arrays of a stage of snapshots, in each year."""
        return [self._operation(year, stage) for year in self.years]

    def _operation(self, year: _CutYear, stage: int) -> StageArrays:
        own_rows, columns = np.flatnonzero(year.row_stage == stage), np.flatnonzero(year.column_stage == stage)
        rows = np.append(own_rows, year.budget_rows)
        program = year.program.take(rows, columns)
        program.row_lower[len(own_rows) :] = program.row_upper[len(own_rows) :] = 0.0
        column_names, row_names = year.names(columns, rows, self.edges[stage])
        arrays = program.arrays(column_names, row_names)
        states = year.state_of[columns]
        arrays.outgoing = {int(states[column]): int(column) for column in np.flatnonzero(states != NONE)}

        earlier = np.flatnonzero((year.state_of != NONE) & (year.column_stage != stage))
        entries = year.program.matrix[rows][:, earlier].tocoo()
        # Of what lies outside this stage, a budget counts only the capacities, and those only once.
        counts = (entries.row < len(own_rows)) | (stage == 0) & (year.column_stage[earlier[entries.col]] == PLANNING)
        arrays.incoming.add(entries.data[counts], year.state_of[earlier[entries.col[counts]]], entries.row[counts])

        for name, bounds in self.passed_on.items():
            arrays.outgoing[self.states[name]] = arrays.copy(self.states[name], name, incoming=True, bounds=bounds)
        for number, budget in enumerate(self.budgets):
            self._add_budget(arrays, used(budget), len(own_rows) + number, self._limits(year, stage, number), stage)
        for level in self.cyclic if stage == self.last else ():
            row = arrays.row(f"cyclic({level})", 0.0, 0.0)
            arrays.matrix.add(1.0, arrays.outgoing[self.states[str(level)]], row)
            arrays.incoming.add(-1.0, self.states[start(level)], row)
        return arrays

    def _add_budget(self, arrays: StageArrays, name: str, row: int, bounds: tuple[float, float], stage: int) -> None:
        """Complete the row of the stage's own use to: use + used before = used."""
        state = self.states[name]
        arrays.outgoing[state] = arrays.column(name, *bounds)
        arrays.matrix.add(-1.0, arrays.outgoing[state], row)
        if stage > 0:
            arrays.incoming.add(1.0, state, row)

    def _limits(self, year: _CutYear, stage: int, budget: int) -> tuple[float, float]:
        if stage < self.last:
            return tuple(self.budget_bounds[:, stage, budget])
        row = year.budget_rows[budget]
        return year.program.row_lower[row], year.program.row_upper[row]

    def _budget_bounds(self) -> Float[ndarray, "2 stage budget"]:
        """What may be used by the end of each stage: the limit, less what the later stages must use in any case."""
        ranges = np.array([year.use_by_stage(self.last + 1) for year in self.years])
        lowest, highest = ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)
        lower = np.min([year.program.row_lower[year.budget_rows] for year in self.years], axis=0)
        upper = np.max([year.program.row_upper[year.budget_rows] for year in self.years], axis=0)
        bounds = [(lower - highest[later:].sum(0), upper - lowest[later:].sum(0)) for later in range(1, self.last + 2)]
        return np.swapaxes(bounds, 0, 1)


def start(level: object) -> str:
    return f"start({level})"


def used(budget: object) -> str:
    return f"used({budget})"


class _CutYear:
    """One year's LP, with the stage of each column and row, and the state that each column is."""

    def __init__(self, cutting: Cutting, year: Year, coupling: Coupling, series: Callable[[Element], list[str]]):
        self.name, _, self.program, self.columns, self.rows = year
        self.column_stage, self.row_stage, self.cyclic = coupling.column_stage, coupling.row_stage, coupling.cyclic
        self._names = [np.array(list(map(series, items.elements)), object) for items in (self.columns, self.rows)]

        timeless = np.flatnonzero((self.rows.snapshot == NONE) & (self.row_stage != PLANNING))
        row_of = {self.rows.element_of(row): row for row in timeless.tolist()}
        self.budget_rows = np.array([self._find(row_of, budget) for budget in cutting.budgets], int)
        self.row_stage[self.budget_rows] = DROPPED  # every stage gets its own part of them

        number_of = {element: number for number, element in enumerate(self.columns.elements)}
        oldest = max((level.age for level in cutting.levels), default=0)
        states = np.full((len(number_of), oldest + 2), NONE, np.int32)  # by element and age
        for level in cutting.levels:
            states[self._find(number_of, level.element), level.age] = cutting.states[str(level)]
        for capacity in cutting.capacities:
            states[self._find(number_of, capacity)] = cutting.states[str(capacity)]
        age = cutting.edges[self.column_stage + 1] - 1 - self.columns.snapshot
        self.state_of = states[self.columns.element, age.clip(max=oldest + 1)]

    def _find(self, known: dict[Element, Any], element: Element) -> int:
        if element not in known:
            raise InputError(f"{element} carries over between stages, but the year {self.name!r} does not have it")
        return int(known[element])

    def names(self, columns: ndarray, rows: ndarray, first_snapshot: int) -> list[list[str]]:
        """The names of these columns and rows of one stage."""
        chosen = self.columns.take(columns), self.rows.take(rows)
        return [
            table[items.element, np.where(items.snapshot == NONE, -1, items.snapshot - first_snapshot)].tolist()
            for table, items in zip(self._names, chosen, strict=True)
        ]

    def use_by_stage(self, stages: int) -> Float[ndarray, "2 stage budget"]:
        """The least and the most of each budget that each stage can use, by the bounds of its columns."""
        entries = self.program.matrix[self.budget_rows].tocoo()
        bounds = self.program.lower[entries.col], self.program.upper[entries.col]
        place = self.column_stage[entries.col].clip(min=0), entries.row
        use = np.zeros((2, stages, len(self.budget_rows)))
        np.add.at(use[0], place, least(entries.data, *bounds))
        np.add.at(use[1], place, -least(-entries.data, *bounds))
        return use

    def plan(self) -> dict[str, object]:
        """All that the planning stage takes from this year, by name."""
        columns, rows = np.flatnonzero(self.column_stage == PLANNING), np.flatnonzero(self.row_stage == PLANNING)
        lp, names = self.program.take(rows, columns), _distinct(self.columns, columns)
        plan: dict[str, object] = dict(
            zip(names, zip(lp.cost, lp.lower, lp.upper, lp.integer, strict=True), strict=True)
        )
        for row, name in enumerate(_distinct(self.rows, rows)):
            entries = slice(*lp.matrix.indptr[row : row + 2])
            terms = {
                (names[column], value)
                for column, value in zip(lp.matrix.indices[entries], lp.matrix.data[entries], strict=True)
            }
            plan[name] = lp.row_lower[row], lp.row_upper[row], terms
        return plan | {f"whether {level} is cyclic": True for level in self.cyclic}


def _distinct(items: Items, chosen: ndarray) -> list[str]:
    """Names without a snapshot. PyPSA repeats some of these items for each scenario."""
    names: dict[str, None] = {}
    for item in chosen:
        names[unused(str(items.element_of(item)), names)] = None
    return list(names)


def _check_alike(first: _CutYear, other: _CutYear) -> None:
    ours, theirs = first.plan(), other.plan()
    for name in [*ours, *theirs]:
        if ours.get(name) != theirs.get(name):
            raise InputError(
                f"the years {first.name!r} and {other.name!r} differ in {name}, "
                "which is settled before the weather is known"
            )
