"""Bounds on the slope of the cost-to-go in a price or a belief, without which a saddle cut would bound nothing.

The slope in a price is the discounted quantity that it will multiply. So the bounds of those quantities give its
Lipschitz constant, by interval arithmetic from the last stage to the first. The slope in a belief is the cost-to-go in
that node, less θ. It need only be zero or more, if θ has a lower bound.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.model.discounting import links
from jaxsddp.model.explicit import least
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.saddle import concave_places
from jaxsddp.model.sparse import Sparse, sums
from jaxsddp.presolve.big_m import feasible_bounds

MOST_LAPS = 10_000
MARGIN = 1.05  # a cycle's bounds are final once a lap keeps them within so many times themselves

Interval = Float[ndarray, "side *opening size"]


def with_slope_bounds(problem: Problem) -> Problem:
    """The problem with bounds on the states that are its slopes."""
    if not problem.concave_states:
        return problem
    concave, slopes = concave_places(problem)
    if problem.hidden:
        ranges = [np.outer([0, np.inf], np.ones(len(slopes)))] * len(problem.stages)
        ranges[-1] = ranges[-1] if problem.cycle else np.zeros((2, len(slopes)))
    else:
        ranges = [each[:, concave] for each in _price_slopes(problem)[1:]]

    def bounded(stage: Stage, interval: Interval) -> Stage:
        lower, upper = np.array(stage.lower), np.array(stage.upper)
        lower[..., stage.outgoing[slopes]], upper[..., stage.outgoing[slopes]] = interval
        return replace(stage, lower=lower, upper=upper)

    return replace(problem, stages=tuple(map(bounded, problem.stages, ranges)))


def _price_slopes(problem: Problem) -> list[Interval]:
    """For each parent, and for the end of a line, an interval that holds zero and the slope in each exogenous state."""
    count = len(problem.stages)
    onward = links(problem)
    own = [_priced_quantities(problem, number, bounds) for number, bounds in enumerate(feasible_bounds(problem))]

    def sweep(last: Interval, first: int) -> list[Interval]:
        found = [last]
        for number in reversed(range(first, count)):
            found.insert(0, entering(number, onward[number][1], found[0]))
        return found

    def entering(number: int, chances: ndarray, after: Interval) -> Interval:
        stage = problem.stages[number]
        assert stage.exogenous
        outgoing = own[number] + np.reshape(stage.discount, (-1, 1)) * after[:, None]
        mean = chances @ np.sort(stage.exogenous.scale * outgoing, axis=0)
        lower, upper = _times(stage.exogenous.sparse_matrix.T, mean[0].min(axis=0), mean[1].max(axis=0))
        return np.array([np.minimum(lower, 0), np.maximum(upper, 0)])

    last = np.zeros((2, len(problem.exogenous_states)))
    if not (cycle := problem.cycle):
        return sweep(last, 0)
    for _ in range(MOST_LAPS):
        wider = MARGIN * last
        last, from_wider = (
            entering(cycle.stage, cycle.probabilities, sweep(each, cycle.stage + 1)[0]) for each in (last, wider)
        )
        if (np.abs(from_wider) <= np.abs(wider)).all():
            return sweep(wider, 0)
        if np.abs(last).max() > 1e20:
            break
    raise InputError("the prices grow faster than the cycle's discount fades: lower their lags, or discount more")


def _priced_quantities(problem: Problem, number: int, bounds: tuple[ndarray, ndarray]) -> Interval:
    """The range, in each opening, of what each exogenous state multiplies in a stage's cost."""
    stage = problem.stages[number]
    found = np.zeros((2, stage.openings, len(problem.exogenous_states)))
    if not (cost := stage.price_cost):
        return found
    for entry in np.flatnonzero(np.isinf(bounds[0][cost.row]) | np.isinf(bounds[1][cost.row]))[:1]:
        raise InputError(
            f"in stage {number + 1} the price {problem.exogenous_states[cost.column[entry]]} multiplies "
            f"`{stage.columns[cost.row[entry]]}`, which has no bound. Give it one: a saddle cut must know how fast the "
            "cost can change with the price"
        )
    lower, upper = _times(cost.with_values(problem.sign * cost.values).T, *bounds)
    found[0], found[1] = lower, upper
    return found


def _times(matrix: Sparse, lower: ndarray, upper: ndarray) -> tuple[ndarray, ndarray]:
    """The least and the most of matrix·x within these bounds."""
    ends = lower[matrix.column], upper[matrix.column]
    terms = least(matrix.values, *ends), -least(-matrix.values, *ends)
    return sums(terms[0], matrix.row, matrix.shape[0]), sums(terms[1], matrix.row, matrix.shape[0])
