"""Big-M rows, made no larger than they need to be (Savelsbergh, "Preprocessing and probing techniques", 1994).

In `made ≤ M·on`, an `on` of 1e-8 passes for zero and yet lets M·1e-8 be made. If the other rows show that no more
than 60 is ever made, then any M from 60 up gives the same problem, and a small one has no such leak.

In general, write a row as terms ≤ limit, and call the bound at which an integer's term is greatest its *tight* bound.
Let the *excess* be the most by which the terms can pass the limit. An integer whose coefficient is larger than the
excess frees the row as soon as it leaves its tight bound. So the coefficient can shrink towards the excess, if the
limit moves so that the row stays the same at the tight bound.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from batchlp.scaling import unit_of_limits
from jaxsddp.errors import PrecisionError
from jaxsddp.model.explicit import least, unlimited
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.reach import Domain, domains
from jaxsddp.model.robust import chosen_levers
from jaxsddp.model.sparse import Sparse, joined, sums
from jaxsddp.model.validation import WHOLE

OVERSIZED = 100  # a coefficient shrinks only if it is so many times too large, so ordinary models stay as written
MARGIN = 2  # it keeps so many times the excess, so that a freed row never binds and its dual stays zero
SAFE_RATIO = 1e5  # a big-M up to so many times the rest of its row needs no special care
HOPELESS = 1e7  # from here an integer's tolerance lets a tenth of a quantity through, and HiGHS proves false bounds
ROUNDS = 10  # the longest chain of rows through which a bound is passed on
ROUNDING = 1e-14  # the relative error allowed for in a sum of terms


def tightened(problem: Problem, levers: Sequence[str] = ()) -> Problem:
    """The problem with its oversized coefficients of integers made smaller.

    Each stage keeps its optimal value at every state within the bounds of the stage before, whatever the exogenous
    states are and however the named `levers` move. The first stage keeps it at the initial state.
    """
    if not problem.has_integers:
        return problem
    stages = [
        _tightened_stage(problem, stage, entering, levers)
        for stage, entering in zip(problem.stages, entering_states(problem), strict=True)
    ]
    return replace(problem, stages=tuple(stages))


def feasible_bounds(problem: Problem) -> list[tuple[Float[ndarray, " column"], Float[ndarray, " column"]]]:
    """For each stage, the bounds that its rows and those before put on its columns, from the initial state on."""
    found: list[tuple[ndarray, ndarray]] = []
    for number, (stage, entering) in enumerate(zip(problem.stages, entering_states(problem), strict=True)):
        if number and not (problem.cycle and problem.cycle.stage == number):
            lower, upper = (side[problem.stages[number - 1].outgoing] for side in found[-1])
            entering = entering._replace(lower=lower, upper=upper)
        lower, upper = _implied_bounds(problem, stage, *_all_terms(problem, stage, entering, ()), use_costs=False)
        found.append((lower[: len(stage.columns)], upper[: len(stage.columns)]))
    return found


def entering_states(problem: Problem) -> list[Domain]:
    """For each stage, the bounds of the endogenous states that enter it, and which of them are integers."""
    count = len(problem.states)
    entering = [Domain(*(array[:count] for array in domain)) for domain in domains(problem)]
    # An initial state is a constant. It counts as an integer if it is one when it leaves the first stage.
    first = problem.stages[0]
    integer = entering[0].whole & np.isin(first.outgoing, first.integer)
    lower = np.where(integer, np.minimum(entering[0].lower, 0), entering[0].lower)
    upper = np.where(integer, np.maximum(entering[0].upper, 1), entering[0].upper)
    return [Domain(lower, upper, integer), *entering[1:]]


class _Inequalities(NamedTuple):
    """Rows of the form Σ values·x[column] ≤ limit, with their entries listed. A limit may be infinite."""

    row: Int[ndarray, " entry"]
    column: Int[ndarray, " entry"]
    values: Float[ndarray, "opening entry"]
    limit: Float[ndarray, "opening row"]

    def by_row(self, terms: Float[ndarray, "opening entry"]) -> Float[ndarray, "opening row"]:
        return sums(terms, self.row, self.limit.shape[1])

    def room(self, terms: Float[ndarray, "opening entry"], outwards: int) -> Float[ndarray, "opening entry"]:
        """For each entry, the limit less the row's other terms. It errs upwards if `outwards` is 1, downwards if -1."""
        infinite = np.isinf(terms)
        finite = np.where(infinite, 0.0, terms)
        others = self.by_row(finite)[:, self.row] - finite
        error = ROUNDING * self.by_row(np.abs(finite))[:, self.row]
        is_known = self.by_row(infinite * 1.0)[:, self.row] == infinite
        return np.where(is_known, self.limit[:, self.row] - others + outwards * error, outwards * np.inf)


def _tightened_stage(problem: Problem, stage: Stage, entering: Domain, levers: Sequence[str]) -> Stage:
    matrix, columns = _all_terms(problem, stage, entering, levers)
    row_lower, row_upper = unlimited(stage.row_lower), unlimited(stage.row_upper)
    has_lower = np.isfinite(np.atleast_2d(row_lower)).any(axis=0)
    has_upper = np.isfinite(np.atleast_2d(row_upper)).any(axis=0)
    side = np.where(has_lower, -1.0, 1.0)  # turns a row with one limit into terms ≤ limit
    values = np.atleast_2d(matrix.values) * side[matrix.row]

    # The floor keeps a row that never binds from losing its integer.
    floor = np.full(len(stage.rows), np.inf)
    np.minimum.at(floor, matrix.row, np.abs(values).max(axis=0))
    tight = np.where(values > 0, columns.upper[matrix.column], columns.lower[matrix.column])
    may_shrink = (columns.whole[matrix.column] & (has_lower != has_upper)[matrix.row]) & np.isfinite(tight)
    if not may_shrink.any():
        return stage

    lower, upper = _implied_bounds(problem, stage, matrix, columns)
    greatest = -least(-values, lower[matrix.column], upper[matrix.column])
    greatest = np.where(may_shrink, values * np.where(may_shrink, tight, 0.0), greatest)
    limit = np.where(has_lower, -row_lower, row_upper)
    with np.errstate(invalid="ignore"):  # an opening in which the row has no limit has no excess
        excess = np.fmax.reduce(sums(greatest, matrix.row, len(stage.rows)) - limit, axis=0, initial=0.0)
    rounding = ROUNDING * sums(np.abs(greatest), matrix.row, len(stage.rows)).max(axis=0)
    needed = np.maximum(MARGIN * (excess + rounding), floor)[matrix.row]
    shrinks = may_shrink & (np.abs(values) > OVERSIZED * needed)
    if not shrinks.any():
        return stage

    values = np.atleast_2d(matrix.values)
    smaller = np.where(shrinks, np.copysign(needed, values), values)
    tight = np.where(shrinks, tight, 0.0)
    removed, added = (sums(each * tight, matrix.row, len(stage.rows)) for each in (values, smaller))
    if not matrix.varies:
        smaller, removed, added = smaller[0], removed[0], added[0]
    matrix, own = matrix.with_values(smaller), len(stage.columns)
    return replace(
        stage,
        sparse_matrix=matrix.take(columns=np.arange(own)),
        sparse_incoming=matrix.take(columns=own + np.arange(len(problem.states))),
        row_lower=row_lower - removed + added,
        row_upper=row_upper - removed + added,
    )


def _all_terms(problem: Problem, stage: Stage, entering: Domain, levers: Sequence[str]) -> tuple[Sparse, Domain]:
    """The rows' coefficients, and the bounds over all openings of what they multiply.

    That is the stage's columns, then the entering states, and then whatever else moves the rows, which has no bounds.
    """
    moves = chosen_levers(stage, levers)
    blocks = [stage.sparse_matrix, stage.sparse_incoming, moves.sparse_rows, stage.objective.future[..., None]]
    matrix = Sparse.blocks([blocks + ([stage.exogenous.sparse_effect] if stage.exogenous else [])])
    free = np.full(matrix.shape[1] - len(stage.columns) - len(problem.states), np.inf)
    lower = np.concatenate([np.atleast_2d(unlimited(stage.lower)).min(axis=0), entering.lower, -free])
    upper = np.concatenate([np.atleast_2d(unlimited(stage.upper)).max(axis=0), entering.upper, free])
    upper[moves.sparse_upper.row] = np.inf
    integer = np.concatenate([np.zeros(len(stage.columns), bool), entering.whole, np.zeros(len(free), bool)])
    integer[stage.integer] = True
    lower[integer] = np.ceil(lower[integer] - WHOLE)
    upper[integer] = np.floor(upper[integer] + WHOLE)
    return matrix, Domain(lower, upper, integer)


def _implied_bounds(
    problem: Problem, stage: Stage, matrix: Sparse, columns: Domain, use_costs: bool = True
) -> tuple[ndarray, ndarray]:
    """Lower and upper bounds within which every opening has an optimal solution, at every state.

    Without `use_costs`, they hold every feasible solution.
    """
    limit = np.atleast_2d(joined([unlimited(stage.row_upper), -unlimited(stage.row_lower)]))
    values = np.atleast_2d(joined([matrix.values, -matrix.values]))
    openings = max(len(limit), len(values))
    rows = _Inequalities(
        row=np.append(matrix.row, matrix.row + len(stage.rows)),
        column=np.tile(matrix.column, 2),
        values=np.broadcast_to(values, (openings, values.shape[1])),
        limit=np.broadcast_to(limit, (openings, limit.shape[1])),
    )
    mirrored = rows._replace(values=-rows.values)  # the same rows in -x, whose upper bounds are lower bounds on x

    cost = np.atleast_2d(problem.sign * stage.objective.cost)
    is_plain = np.full(len(stage.columns), use_costs)
    is_plain[np.concatenate([stage.outgoing, stage.integer, stage.squares.ravel()])] = False
    others = (0, matrix.shape[1] - len(stage.columns))
    may_fall = np.pad(is_plain & (cost >= 0).all(axis=0), others)
    may_rise = np.pad(is_plain & (cost < 0).all(axis=0), others)
    # A column can be moved only as far as the opening's own bound, which may be narrower than the widest.
    highest_lower = np.pad(np.atleast_2d(unlimited(stage.lower)).max(axis=0), others)
    lowest_upper = np.pad(np.atleast_2d(unlimited(stage.upper)).min(axis=0), others)
    may_rise &= np.isfinite(columns.upper) | np.isinf(lowest_upper)  # a lever may lower any other upper bound

    lower, upper = columns.lower, columns.upper
    for _ in range(ROUNDS):
        before = lower, upper
        upper = _upper_bounds(rows, lower, upper, may_fall, highest_lower)
        lower = -_upper_bounds(mirrored, -upper, -lower, may_rise, -lowest_upper)
        if np.array_equal(before, (lower, upper)):
            break
    return lower, upper


def _upper_bounds(
    rows: _Inequalities, lower: ndarray, upper: ndarray, may_fall: Bool[ndarray, " column"], floor: ndarray
) -> Float[ndarray, " column"]:
    """Upper bounds no larger than `upper`, by two arguments.

    No column can rise past the room that a row leaves it when the row's other terms are least. And a column that
    `may_fall` to its `floor` at no cost need not be higher than its rows demand when their other terms are greatest.
    """
    values = rows.values
    has_limit = np.isfinite(rows.limit)[:, rows.row]
    bounds = lower[rows.column], upper[rows.column]
    with np.errstate(divide="ignore", invalid="ignore"):
        allowed = rows.room(least(values, *bounds), outwards=1) / values
        demanded = rows.room(-least(-values, *bounds), outwards=-1) / values

    by_opening = np.tile(upper, (len(values), 1))
    np.minimum.at(by_opening.T, rows.column, np.where(has_limit & (values > 0), allowed, np.inf).T)
    useful = np.maximum(floor, lower)
    np.maximum.at(useful, rows.column, np.where(has_limit & (values < 0), demanded, -np.inf).max(axis=0))
    useful[~may_fall | (useful == -np.inf)] = np.inf
    return np.maximum(lower, np.minimum(by_opening.max(axis=0), useful))  # type: ignore[no-any-return]


class BigM(NamedTuple):
    """A coefficient of an integer, as a multiple of the typical size of the other terms in its row."""

    ratio: float
    place: str


def largest_big_m(problem: Problem) -> BigM:
    """The largest big-M of a problem that is `tightened` already.

    One past `SAFE_RATIO` is warned of, and one past `HOPELESS` raises `PrecisionError`.
    """
    largest = BigM(0.0, "")
    typical = typical_quantity(problem)
    if not problem.has_integers:
        return largest
    for number, (stage, entering) in enumerate(zip(problem.stages, entering_states(problem), strict=True)):
        matrix, columns = _all_terms(problem, stage, entering, ())
        ratios = _ratios(stage, matrix, columns, typical)
        if ratios.max(initial=0.0) > largest.ratio:
            largest = BigM(float(ratios.max()), row_place(problem, number, matrix.row[ratios.argmax()]))
    fact = f"{largest.place} has a big-M of about {largest.ratio:.0e} times its other terms"
    advice = "Make it smaller, or give the row's other variables bounds near their sizes"
    if largest.ratio > HOPELESS:
        raise PrecisionError(f"{fact}, which is too large to tell a whole number from a fraction. {advice}")
    if largest.ratio > SAFE_RATIO:
        warnings.warn(f"{fact}, so a small amount in it may be taken for none. {advice}", stacklevel=2)
    return largest


def _ratios(stage: Stage, matrix: Sparse, columns: Domain, typical: float) -> Float[ndarray, " entry"]:
    """Each coefficient of an integer, over the likely size of its row's other terms. Other entries get zero."""
    row = matrix.row
    column = matrix.column
    count = len(stage.rows)
    is_integer = columns.whole[column]
    sizes = np.abs(np.atleast_2d(matrix.values)).max(axis=0)

    # A row may demand much of its continuous columns, through its limits or its integers. They are then that large.
    ends = [np.where(is_integer & np.isfinite(bound[column]), bound[column], 0.0) for bound in columns[:2]]
    lowest = sums(least(matrix.values, *ends), row, count)
    highest = -sums(least(-matrix.values, *ends), row, count)
    demand = np.atleast_2d(np.maximum(stage.row_lower - lowest, highest - stage.row_upper)).max(axis=0)
    quantity = np.full(matrix.shape[1], typical)
    np.maximum.at(quantity, column, demand[row] / np.where(sizes > 0, sizes, np.inf))

    continuous = sums(sizes * quantity[column] * ~is_integer, row, count)
    smallest = np.full(count, np.inf)  # stands in where a row has integers alone
    np.minimum.at(smallest, row[is_integer], sizes[is_integer])
    return (sizes * is_integer) / np.where(continuous > 0, continuous, smallest)[row]  # type: ignore[no-any-return]


def row_place(problem: Problem, stage: int, row: int) -> str:
    """The words that name a row to the user."""
    return f"row `{problem.stages[stage].rows[row]}` of stage {stage + 1}"


def typical_quantity(problem: Problem) -> float:
    """A low typical size of the problem's continuous quantities, in the user's units."""
    limits = [problem.initial]
    for stage in problem.stages:
        with_integers = stage.sparse_matrix.row[np.isin(stage.sparse_matrix.column, stage.integer)]
        limits += [np.delete(side, with_integers, axis=-1) for side in (stage.row_lower, stage.row_upper)]
        limits += [np.delete(bounds, stage.integer, axis=-1) for bounds in (stage.lower, stage.upper)]
    sizes = np.abs(np.concatenate([each.ravel() for each in limits]))
    return float(unit_of_limits(-sizes, sizes))
