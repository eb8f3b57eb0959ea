"""The deterministic equivalent: every path of the tree in one LP, solved by HiGHS.

This is the reference that training is tested against, so it shares no numerical code with training.
Under expectation the objective is each vertex's cost times the discounted chance of reaching it. Under risk each vertex
also has a cost-to-go θ and a value v = cost·x + constant + discount·θ, and θ is at least the risk measure of the
values of the vertex's children.
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError, PrecisionError, UnboundedError
from jaxsddp.evaluation.assembly import Assembly, with_infinities
from jaxsddp.evaluation.branching import Demands, minimise_with
from jaxsddp.evaluation.linear_risk import Branches, Measure, linear_measures
from jaxsddp.evaluation.refinement import VIOLATED, Point
from jaxsddp.integer.rounding import Rows
from jaxsddp.model.extremes import describe_ranges
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.saddle import concave_places, refuse_saddle
from jaxsddp.model.validation import LARGEST, check
from jaxsddp.presolve.big_m import SAFE_RATIO, largest_big_m, row_place, tightened

if TYPE_CHECKING:
    from jaxsddp.risk import RiskMeasure

MAX_COLUMNS = 1_000_000
MAX_ENTRIES = 10_000_000
MAX_NONLINEAR = 10_000  # integers and squares
PENALTY = 1e5  # a cost past so many units is a penalty
UNUSED = 1e-12  # a column under so many units is zero but for rounding
ACCURACY = 1e-7  # the relative error past which `exact` warns


def exact(problem: Problem, risk: RiskMeasure | None = None) -> float:
    """The optimal value of a small problem, under expectation unless `risk` says otherwise.

    AV@R, the worst case, first-order semideviation, Wasserstein balls and sums of these fit in an LP. Other measures, a
    cycle, and a tree past `MAX_COLUMNS` or `MAX_ENTRIES` are refused. The answer is verified, with a warning if it may
    be off by `ACCURACY`.

    Args:
        problem: The problem, whose whole tree is solved as one LP or MILP.
        risk: The risk measure of every stage.

    Returns:
        The optimal value, in the problem's units.
    """
    measures = _checked_measures(problem, risk, MAX_NONLINEAR)
    try:
        optimum, units = _solve(tightened(problem), measures)
        if optimum.violation > VIOLATED:
            raise PrecisionError(f"its solution misses a row by {optimum.violation:.1e} of the row's size")
    except PrecisionError as error:
        raise PrecisionError(f"the whole-tree LP could not be solved: {error}. {_advice(problem)}") from None
    value = optimum.value * units.value + 0.0
    if (error_bound := optimum.error + optimum.cancellation) > ACCURACY * max(abs(optimum.value), units.least_cost):
        doubt = f"the whole-tree value {value:.10g} may be off by {abs(error_bound * units.value):.2g}"
        warnings.warn(f"precision ran out, and {doubt}. {_advice(problem)}", stacklevel=2)
    return float(value)


def deterministic_equivalent(problem: Problem, risk: RiskMeasure | None) -> tuple[Assembly, list[Children]]:
    """The LP of `exact` as a minimisation in the problem's own units, and where each depth of the tree lies in it."""
    measures = _checked_measures(problem, risk, np.inf)
    units = TreeUnits(1.0, problem.sign, 1.0)
    lp, depths = _decisions(problem, units)
    if _is_nested(problem, measures):
        costs = [problem.sign * stage.objective.cost for stage in problem.stages]
        _nest_values(lp, problem, depths, measures, costs, units)
    else:
        _weigh_costs(lp, problem, depths, units)
    return lp, depths


def _checked_measures(problem: Problem, risk: RiskMeasure | None, most_nonlinear: float) -> list[Measure]:
    check(problem)
    if problem.cycle:
        raise InputError("the problem has a cycle, so its tree is infinite and has no whole-tree LP")
    measures = linear_measures(problem, risk)
    if _is_nested(problem, measures):
        refuse_saddle(problem, "the risk measure must be the expectation")
    _check_size(problem, most_nonlinear)
    return measures


def _is_nested(problem: Problem, measures: list[Measure]) -> bool:
    return any(measure.terms for measure in measures) or any(stage.objective.future.any() for stage in problem.stages)


def _advice(problem: Problem) -> str:
    return f"Bring the problem's numbers closer together: {describe_ranges(problem)}"


class TreeUnits(NamedTuple):
    quantity: float
    value: float  # negative for a maximum, which makes every problem a minimum
    least_cost: float  # in these units. A value nearer zero than this is as good as zero


class _Level(NamedTuple):
    """The vertices at one depth of the tree."""

    node: Int[ndarray, " vertex"]
    state: Int[ndarray, "vertex state"]  # columns
    exogenous: Float[ndarray, "vertex exogenous"]


class Children(NamedTuple):
    """How the vertices at one depth follow from those above, and their decisions."""

    parent: Int[ndarray, " vertex"]
    opening: Int[ndarray, " vertex"]
    probability: Float[ndarray, " vertex"]
    x: Int[ndarray, "vertex column"]
    rows: Int[ndarray, "vertex row"]
    price_cost: Float[ndarray, "vertex column"] | float  # what exogenous prices add to the costs

    def own(self, data: ndarray, rank: int) -> ndarray:
        return data[self.opening] if data.ndim > rank else data


def _check_size(problem: Problem, most_nonlinear: float) -> None:
    vertices: ndarray = np.ones(1)
    columns = entries = nonlinear = 0.0
    for number, stage in enumerate(problem.stages):
        by_opening = vertices @ (stage.probabilities > 0)
        vertices = np.bincount(stage.node, by_opening, len(stage.nodes))
        columns += vertices.sum() * (len(stage.columns) + 3)
        exogenous = [stage.exogenous.sparse_matrix, stage.exogenous.sparse_effect] if stage.exogenous else []
        entries += vertices.sum() * sum(
            each.entries for each in (stage.sparse_matrix, stage.sparse_incoming, *exogenous)
        )
        if columns > MAX_COLUMNS or entries > MAX_ENTRIES:
            raise InputError(
                f"the tree is too large for one LP: its first {number + 1} of {len(problem.stages)} stages have "
                f"{columns:,.0f} columns and {entries:,.0f} entries, and the limits are {MAX_COLUMNS:,} and "
                f"{MAX_ENTRIES:,}. Use fewer stages or openings"
            )
        if (nonlinear := nonlinear + vertices.sum() * (len(stage.integer) + len(stage.squares))) > most_nonlinear:
            raise InputError(
                f"the tree is too large to solve whole: its first {number + 1} of {len(problem.stages)} stages have "
                f"{nonlinear:,.0f} integers and squares, and the limit is {most_nonlinear:,}. "
                "Use fewer stages or openings"
            )


def tree_units(problem: Problem) -> TreeUnits:
    """Powers of two near the data. They err low, since HiGHS's tolerances are absolute and big-M limits are common."""

    def exponents(arrays: list[ndarray]) -> ndarray:
        sizes = np.abs(np.concatenate([array.ravel() for array in arrays]))
        return np.round(np.log2(sizes[(sizes > 0) & (sizes < LARGEST)]))

    def typical(powers: ndarray) -> float:
        return 2.0 ** np.quantile(powers, 0.25, method="lower") if len(powers) else np.inf

    limits = [problem.initial] + [limit for stage in problem.stages for limit in (stage.row_lower, stage.row_upper)]
    bounds = [bound for stage in problem.stages for bound in (stage.lower, stage.upper)]
    # Each size of cost counts once, since most columns of a planner's model are slacks at one great penalty.
    costs = np.unique(exponents([stage.objective.cost for stage in problem.stages]))
    quantity = min(typical(exponents(limits)), typical(exponents(bounds)))
    quantity, price, least = np.nan_to_num([quantity, typical(costs), typical(costs[:1])], posinf=1.0)
    return TreeUnits(quantity, problem.sign * quantity * price, least / price)


def _solve(problem: Problem, measures: list[Measure]) -> tuple[Point, TreeUnits]:
    units = tree_units(problem)
    if _is_nested(problem, measures):
        return _solve_nested(problem, measures, units)
    lp, depths = _decisions(problem, units)
    _weigh_costs(lp, problem, depths, units)
    return _minimise(lp, problem, depths, units), units


def _solve_nested(problem: Problem, measures: list[Measure], units: TreeUnits) -> tuple[Point, TreeUnits]:
    """Under risk the costs are entries of the matrix, where a vast penalty spoils the basis even if it is never paid.

    So penalties are capped. That can only lower the value, and leaves it as it is if no capped column is used.
    If one is, the unit of cost grows, and the cap with it. It also grows, twice at most, if the rows are left unmet.
    """
    retries = 2
    while True:
        costs = [stage.objective.cost * (units.quantity / units.value) for stage in problem.stages]
        capped = [(cost > PENALTY) & (stage.lower >= 0) for stage, cost in zip(problem.stages, costs, strict=True)]
        lowered = [np.where(cap, PENALTY, cost) for cap, cost in zip(capped, costs, strict=True)]
        if max(np.abs(cost).max(initial=0.0) for cost in lowered) <= PENALTY:
            lp, depths = _decisions(problem, units)
            _nest_values(lp, problem, depths, measures, lowered, units)
            try:
                optimum = _minimise(lp, problem, depths, units)
                used = (optimum.x[each.x] * each.own(cap, 1) for each, cap in zip(depths, capped, strict=True))
                if all((amounts <= UNUSED).all() for amounts in used):
                    if optimum.violation <= VIOLATED or not retries:
                        return optimum, units
                    retries -= 1
            except (UnboundedError, PrecisionError):
                if not any(cap.any() for cap in capped):
                    raise
        units = units._replace(value=units.value * 2**7, least_cost=units.least_cost / 2**7)


def _minimise(lp: Assembly, problem: Problem, depths: list[Children], units: TreeUnits) -> Point:
    own = [(children.x, stage) for children, stage in zip(depths, problem.stages, strict=True)]
    integer = np.concatenate([x[:, stage.integer].ravel() for x, stage in own])
    root, square = np.concatenate([x[:, stage.squares].reshape(-1, 2) for x, stage in own]).T
    if len(integer):
        lp.enlarge_small_rows()
    rows = Rows(*map(np.concatenate, zip(*lp.entries, strict=True)), *np.concatenate(lp.limits, axis=1))
    big_m = largest_big_m(problem)

    def place(row: int) -> str:
        for stage, children in enumerate(depths):
            if row in children.rows:
                return row_place(problem, stage, np.argwhere(children.rows == row)[0, 1])
        return big_m.place

    demands = Demands(integer, root, square, units.quantity, rows, place, big_m.ratio <= SAFE_RATIO)
    return minimise_with(lp.standard_form(), demands, units.least_cost)


def _decisions(problem: Problem, units: TreeUnits) -> tuple[Assembly, list[Children]]:
    """The columns and rows of every vertex, with no objective."""
    lp = Assembly()
    state = problem.initial[None] / units.quantity
    level = _Level(np.zeros(1, int), lp.columns(state, state, *state.shape), problem.exogenous_initial[None])
    depths = []
    for stage in problem.stages:
        children, level = _grow(lp, level, problem, stage, units)
        depths.append(children)
    return lp, depths


def _grow(lp: Assembly, parents: _Level, problem: Problem, stage: Stage, units: TreeUnits) -> tuple[Children, _Level]:
    """Add the children of `parents`, one for each opening that can follow, with their columns and rows."""
    chances = stage.probabilities[parents.node]
    parent, opening = np.nonzero(chances > 0)

    def own(data: ndarray) -> ndarray:
        return data[opening] if data.ndim > 1 else data

    def scaled(limit: ndarray, offset: ndarray | float = 0.0) -> ndarray:
        return (own(with_infinities(limit)) - offset) / units.quantity

    exogenous = parents.exogenous[parent]
    offset = np.zeros(1)
    if process := stage.exogenous:
        exogenous = own(process.scale) * process.sparse_matrix.times(exogenous) + own(process.shift)
        offset = process.sparse_effect.times(exogenous)
    probability = chances[parent, opening]
    if problem.hidden:  # Bayes' rule
        beliefs = concave_places(problem)[0]
        likelihood_ratio = exogenous[:, beliefs].sum(axis=1)
        exogenous[:, beliefs] /= likelihood_ratio[:, None]
        probability = probability * likelihood_ratio
    price_cost = stage.price_cost.at(opening).times(exogenous) if stage.price_cost else 0.0

    x = lp.columns(scaled(stage.lower), scaled(stage.upper), len(parent), len(stage.columns))
    rows = lp.rows(scaled(stage.row_lower, offset), scaled(stage.row_upper, offset), len(parent), len(stage.rows))
    for matrix, columns in ((stage.sparse_matrix, x), (stage.sparse_incoming, parents.state[parent])):
        lp.add(rows[:, matrix.row], columns[:, matrix.column], own(matrix.values))
    children = Children(parent, opening, probability, x, rows, price_cost)
    return children, _Level(stage.node[opening], x[:, stage.outgoing], exogenous)


def _weigh_costs(lp: Assembly, problem: Problem, depths: list[Children], units: TreeUnits) -> None:
    """The objective under expectation. It keeps the costs, whose range may be vast, out of the matrix."""
    weight = np.ones(1)
    for stage, children in zip(problem.stages, depths, strict=True):
        objective, weight = stage.objective, weight[children.parent] * children.probability
        cost = children.own(objective.cost, 1) + children.price_cost
        lp.charge(children.x, weight[:, None] * cost * (units.quantity / units.value))
        constant = (weight * children.own(objective.constant, 0)).sum() / units.value
        lp.charge(lp.columns(constant, constant, 1), 1.0)
        weight = weight * children.own(objective.discount, 0)


def _nest_values(
    lp: Assembly,
    problem: Problem,
    depths: list[Children],
    measures: list[Measure],
    costs: list[ndarray],
    units: TreeUnits,
) -> None:
    """The objective under risk: θ of the root."""
    above = lp.columns(-np.inf, np.inf, 1)
    lp.charge(above, 1.0)
    for stage, children, measure, cost in zip(problem.stages, depths, measures, costs, strict=True):
        objective = stage.objective
        count = len(children.parent)
        future, value = lp.columns(-np.inf, np.inf, 2, count)
        lp.add(children.rows, future[:, None], children.own(objective.future, 1) * (units.value / units.quantity))
        constant = children.own(objective.constant, 0) / units.value
        worth = lp.rows(constant, constant, count)
        lp.add(worth, value, 1.0)
        lp.add(worth[:, None], children.x, -children.own(cost, 1))
        lp.add(worth, future, -children.own(objective.discount, 0))
        measure.bound(lp, above, Branches(children.parent, children.opening, children.probability, value))
        above = future
    lp.add(lp.rows(0.0, 0.0, len(above)), above, 1.0)
