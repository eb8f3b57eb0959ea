"""Making a stage's LP smaller, once, for every solver, and getting back the answer to the LP as it was written.

Each reduction holds at any state and in every opening, so the value function and its cuts stay what they were.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from jaxsddp.model.sparse import Sparse
from jaxsddp.presolve.stage_lp import StageLP

ROUNDS = 4
SAFE_PIVOT = 1e-3  # of the largest entry in its row


class Answer(NamedTuple):
    x: Float[ndarray, "scenario column"]
    row_dual: Float[ndarray, "scenario row"]
    reduced_cost: Float[ndarray, "scenario column"]


Restore = Callable[[Answer, Int[ndarray, " scenario"], Float[ndarray, "scenario input"]], Answer]
"""From the reduced LP's answers, with their openings and inputs, to the answers of the LP before."""


def reduce(lp: StageLP) -> tuple[StageLP, Restore]:
    steps: list[Restore] = []
    for _ in range(0 if lp.matrix.varies else ROUNDS):
        before = len(steps)
        for reduction in (_without_fixed_columns, _without_defined_columns, _without_needless_rows):
            if reduced := reduction(lp):
                lp = reduced[0]
                steps.append(reduced[1])
        if len(steps) == before:
            break

    def restore(answer: Answer, openings: ndarray, inputs: ndarray) -> Answer:
        for step in reversed(steps):
            answer = step(answer, openings, inputs)
        return answer

    return lp, restore


def _without_fixed_columns(lp: StageLP) -> tuple[StageLP, Restore] | None:
    fixed = _always(lp.lower == lp.upper) & _removable(lp)
    if not fixed.any():
        return None
    value = lp.lower[..., fixed]
    cost = lp.cost[..., fixed]
    columns = lp.matrix.take(columns=np.flatnonzero(fixed))
    activity = columns.times(value)
    reduced = lp.with_columns(np.flatnonzero(~fixed))._replace(
        constant=lp.constant + (cost * value).sum(axis=-1),
        reported_constant=lp.reported_constant + (lp.reported_cost[..., fixed] * value).sum(axis=-1),
        row_lower=lp.row_lower - activity,
        row_upper=lp.row_upper - activity,
    )

    def restore(answer: Answer, openings: ndarray, inputs: ndarray) -> Answer:
        x, row_dual, reduced_cost = answer
        own = _of(cost, openings) - columns.T.times(row_dual)
        return Answer(_merged(x, fixed, _of(value, openings)), row_dual, _merged(reduced_cost, fixed, own))

    return reduced, restore


def _without_defined_columns(lp: StageLP) -> tuple[StageLP, Restore] | None:
    """Substitute each costless column that an equality defines. The equality then keeps the column's bounds."""
    rows, columns, pivots = _definitions(lp)
    if not len(rows):
        return None
    defined = np.isin(np.arange(lp.matrix.shape[1]), columns)
    uses = lp.matrix.take(columns=columns)
    elsewhere = uses.row != rows[uses.column]
    shares = -uses.values / pivots[uses.column]
    size = lp.matrix.shape[0]
    # Adding `mix` times the rows to the rows clears the defined columns from all but their definitions.
    mix = Sparse.from_entries((size, size), uses.row[elsewhere], rows[uses.column[elsewhere]], shares[elsewhere])
    sides = np.where(np.isin(np.arange(size), rows), lp.row_lower, 0.0)
    ends = np.broadcast_arrays(pivots * lp.lower[..., columns], pivots * lp.upper[..., columns])
    own = Sparse.from_entries((size, len(rows)), rows, np.arange(len(rows)), 1.0 + 0 * pivots)
    rest = lp.with_columns(np.flatnonzero(~defined))
    definitions = rest.matrix.take(rows)
    their_inputs = lp.inputs.take(rows)
    their_sides = sides[..., rows]
    reduced = rest._replace(
        matrix=_mixed(rest.matrix, mix),
        inputs=_mixed(lp.inputs, mix),
        row_lower=lp.row_lower + mix.times(sides) - own.times(np.maximum(*ends)),
        row_upper=lp.row_upper + mix.times(sides) - own.times(np.minimum(*ends)),
    )

    def restore(answer: Answer, openings: ndarray, inputs: ndarray) -> Answer:
        x, row_dual, reduced_cost = answer
        value = (_of(their_sides, openings) - their_inputs.times(inputs) - definitions.times(x)) / pivots
        return Answer(
            _merged(x, defined, value),
            row_dual + mix.T.times(row_dual),
            _merged(reduced_cost, defined, -pivots * row_dual[:, rows]),
        )

    return reduced, restore


def _definitions(lp: StageLP) -> tuple[ndarray, ndarray, ndarray]:
    """The rows, the columns in order, and the pivots of substitutions that fill nothing in and do not interfere."""
    row = lp.matrix.row
    column = lp.matrix.column
    value = lp.matrix.values
    in_row, in_column = (np.bincount(lines)[lines] for lines in (row, column))
    largest = np.zeros(lp.matrix.shape[0])
    np.maximum.at(largest, row, np.abs(value))
    costless = _always((lp.cost == 0) & (lp.reported_cost == 0)) & _removable(lp) & (not lp.inputs.varies)
    free = _always(np.isinf(lp.lower) & np.isinf(lp.upper))
    terms = in_row + np.bincount(lp.inputs.row, minlength=len(largest))[row]
    chosen = np.flatnonzero(
        costless[column]
        & _always(lp.row_lower == lp.row_upper)[row]
        & (free[column] | (terms == 2))  # so that the row then goes as well
        & ((terms - 1) * (in_column - 1) <= 2 * (terms + in_column))
        & (np.abs(value) >= SAFE_PIVOT * largest[row])
    )
    for lines in (row, column):
        chosen = chosen[np.unique(lines[chosen], return_index=True)[1]]
    block = lp.matrix.take(row[chosen], column[chosen])
    chosen = np.delete(chosen, np.maximum(block.row, block.column)[block.row != block.column])
    return row[chosen], column[chosen], value[chosen]


def _mixed(matrix: Sparse, mix: Sparse) -> Sparse:
    """`matrix + mix @ matrix`, without the entries that cancel to rounding."""
    added = matrix.take(mix.column)
    values = np.append(matrix.values, mix.values[added.row] * added.values)
    places = np.append(matrix.row, mix.row[added.row]), np.append(matrix.column, added.column)
    both = Sparse.from_entries(matrix.shape, *places, np.stack([values, np.abs(values)]))
    sums, sizes = both.values
    return Sparse.from_entries(matrix.shape, both.row, both.column, np.where(np.abs(sums) > 1e-15 * sizes, sums, 0.0))


def _without_needless_rows(lp: StageLP) -> tuple[StageLP, Restore] | None:
    """Drop the rows that cannot bind, and make bounds of those that hold a single column."""
    slack = _cannot_bind(lp)
    rows, columns, values, lower, upper = _single_rows(lp, ~slack)
    gone = slack | np.isin(np.arange(len(slack)), rows)
    if not gone.any():
        return None
    sets_lower = lower > _first(lp.lower)[columns]
    sets_upper = upper < _first(lp.upper)[columns]
    reduced = lp.with_rows(np.flatnonzero(~gone))._replace(lower=lp.lower.copy(), upper=lp.upper.copy())
    reduced.lower[..., columns[sets_lower]], reduced.upper[..., columns[sets_upper]] = (
        lower[sets_lower],
        upper[sets_upper],
    )

    def restore(answer: Answer, openings: ndarray, inputs: ndarray) -> Answer:
        row_dual = _merged(answer.row_dual, gone, 0.0)
        reduced_cost = answer.reduced_cost.copy()
        own = reduced_cost[:, columns]
        of_row = np.where(np.where(own > 0, sets_lower, sets_upper), own, 0.0)
        row_dual[:, rows] = of_row / values
        reduced_cost[:, columns] = own - of_row
        return Answer(answer.x, row_dual, reduced_cost)

    return reduced, restore


def _cannot_bind(lp: StageLP) -> Bool[ndarray, " row"]:
    matrix = lp.matrix
    upper = np.where(_has_entries(lp.lever_upper), np.inf, lp.upper)
    ends = (matrix.values * np.atleast_2d(bound)[:, matrix.column] for bound in (lp.lower, upper))
    reach = np.vstack(list(ends))
    least, most = (np.bincount(matrix.row, end, matrix.shape[0]) for end in (reach.min(axis=0), reach.max(axis=0)))
    moved = _has_entries(lp.inputs)
    return _always((np.where(moved, -np.inf, least) >= lp.row_lower) & (np.where(moved, np.inf, most) <= lp.row_upper))


def _single_rows(lp: StageLP, among: Bool[ndarray, " row"]) -> tuple[ndarray, ...]:
    """One such row for each column, with its entry and the bounds that it sets, where no opening differs."""
    matrix = lp.matrix
    single = among & (np.bincount(matrix.row, minlength=len(among)) == 1) & ~_has_entries(lp.inputs)
    single &= _steady(lp.row_lower) & _steady(lp.row_upper)
    plain = _steady(lp.lower) & _steady(lp.upper) & ~_has_entries(lp.lever_upper)
    plain[lp.coupled - 1] = False  # θ's lower bound is set later
    at = np.flatnonzero(single[matrix.row] & plain[matrix.column])
    at = at[np.unique(matrix.column[at], return_index=True)[1]]
    rows = matrix.row[at]
    columns = matrix.column[at]
    values = matrix.values[at]
    lower, upper = np.sort([_first(lp.row_lower)[rows] / values, _first(lp.row_upper)[rows] / values], axis=0)
    possible = (lower <= _first(lp.upper)[columns]) & (upper >= _first(lp.lower)[columns])
    return tuple(array[possible] for array in (rows, columns, values, lower, upper))


def _removable(lp: StageLP) -> Bool[ndarray, " column"]:
    return (np.arange(lp.matrix.shape[1]) >= lp.coupled) & ~_has_entries(lp.lever_upper)


def _has_entries(matrix: Sparse) -> Bool[ndarray, " row"]:
    return np.bincount(matrix.row, minlength=matrix.shape[0]) > 0


def _always(flags: Bool[ndarray, "*opening n"]) -> Bool[ndarray, " n"]:
    return np.atleast_2d(flags).all(axis=0)


def _first(array: Float[ndarray, "*opening n"]) -> Float[ndarray, " n"]:
    return np.atleast_2d(array)[0]


def _steady(array: Float[ndarray, "*opening n"]) -> Bool[ndarray, " n"]:
    return _always(array == _first(array))


def _of(array: Float[ndarray, "*opening n"], openings: Int[ndarray, " scenario"]) -> ndarray:
    return array[openings] if array.ndim == 2 else array


def _merged(kept: Float[ndarray, "scenario kept"], gone: Bool[ndarray, " n"], theirs: ndarray | float) -> ndarray:
    whole = np.empty((len(kept), len(gone)))
    whole[:, ~gone], whole[:, gone] = kept, theirs
    return whole
