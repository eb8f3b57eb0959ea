"""A deterministic upper bound by inner approximation, valid under any nested risk.

Going backwards, each cost-to-go is bounded from above at some states (vertices) and along each axis (rays). By
convexity it is then at most the same mix of those bounds at any mix of them, which the stage before can use as
columns of its LP. Rays stand in for a Lipschitz constant, and are computed in the same way from the stage's
recession cone, so nothing is assumed of the problem. An infeasible vertex or ray is just left out.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp import LP, Solver, Status, solve
from jaxsddp.backend.solvers import exact_solver
from jaxsddp.errors import InputError
from jaxsddp.model.distances import measure_over
from jaxsddp.model.explicit import Explicit, explicit
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.reach import Box, state_boxes
from jaxsddp.model.robust import FiniteSet, lever_names, moved
from jaxsddp.model.states import as_states
from jaxsddp.presolve import padded
from jaxsddp.presolve.tour import tour
from jaxsddp.risk import RiskMeasure, WorstCase
from jaxsddp.risk.axioms import is_built_in, is_entropic
from jaxsddp.sddp.result import Training

BATCH = 1024
MOST_CORNERS = 64
MOST_NUMBERS = 2**23  # in the matrices of a batch
TOO_STEEP = 1e12  # times the largest cost; such a ray is of no use, and would spoil the LP


class Hull(NamedTuple):
    """Vertices have a last coordinate of one, and rays of zero. An infinite value marks one that is left out."""

    points: Float[ndarray, "point state_and_one"]
    values: Float[ndarray, "*node point"]


def inner_bound(training: Training, most_trials: int, solver: str | Solver) -> float:
    problem, robust = training.policy.problem, training.method.robust
    levers = lever_names(problem, robust.levers) if robust else ()
    moves = robust.checked(len(levers)) if isinstance(robust, FiniteSet) else ()
    start = np.append(as_states(problem, None), 1.0)
    decided = len(problem.states)
    points = [
        _points(trials, box, decided, most_trials)
        for trials, box in zip(training.trial_states, state_boxes(problem), strict=False)
    ]
    points[0] = start[None]
    end = np.vstack([np.eye(1, len(start), len(start) - 1), _rays(len(start) - 1)])
    stages = _Stages(problem, exact_solver(solver, problem), padded(max(map(len, [*points, end])), 64))

    hull = Hull(end, np.zeros((len(problem.stages[-1].nodes), len(end))))
    for index, stage in reversed(list(enumerate(problem.stages))):
        variants = [moved(stage, levers, move) for move in moves if index] or [stage]
        costs = np.stack([stages.costs(variant, points[index], hull) for variant in variants], axis=1)
        risk = measure_over(training.policy.problem, training.policy.risk, np.array(index))
        hull = Hull(points[index], stages.risks(risk, stage, points[index], costs))
    return problem.sign * float(hull.values[0, 0])


def _rays(states: int) -> Float[ndarray, "ray state_and_one"]:
    return np.vstack([np.eye(states, states + 1), -np.eye(states, states + 1)])


def _points(trials: ndarray, box: Box, decided: int, most: int) -> Float[ndarray, "point state_and_one"]:
    """The latest trial states, the corners of the decided states' box if they are few, and the rays."""
    # Copies of one state that differ by rounding would crowd out the others.
    rounded = (trials[::-1] / np.abs(trials).max(axis=0, initial=1e-300)).round(9)
    latest = trials[::-1][np.sort(np.unique(rounded, axis=0, return_index=True)[1])[:most]]
    ends = [sorted({end for end in pair if np.isfinite(end)} or {0.0}) for pair in zip(*box, strict=True)][:decided]
    if len(latest) and np.prod([float(len(pair)) for pair in ends]) <= MOST_CORNERS:
        middle = latest[:, decided:].mean(axis=0)
        latest = np.vstack([latest, *(np.append(corner, middle) for corner in itertools.product(*ends))])
    return np.vstack(
        [np.column_stack([latest[tour(latest[:, :decided])], np.ones(len(latest))]), _rays(trials.shape[1])]
    )


class _Stages:
    """Poses every stage's LPs in one shape, so that they share their compiled code."""

    def __init__(self, problem: Problem, solver: Solver, width: int) -> None:
        self.problem = problem
        self.solver = solver
        self.width = width
        lags = len(problem.exogenous_states)
        states = len(problem.states) + len(problem.exogenous_states)
        self.rows = max(len(stage.rows) for stage in problem.stages) + lags
        self.columns = max(len(stage.columns) for stage in problem.stages) + lags
        self.shape = self.rows + states + 2, self.columns + 1 + width
        if (numbers := self.shape[0] * self.shape[1]) > MOST_NUMBERS:
            raise InputError(
                f"the inner bound's LPs would have {self.shape[0]} rows and {self.shape[1]} columns, past its limit "
                f"of {MOST_NUMBERS:,} entries; use fewer trial states, or another kind of bound"
            )
        varies = any(stage.sparse_matrix.varies or stage.objective.future.ndim > 1 for stage in problem.stages)
        most = min(BATCH, width * max(stage.openings for stage in problem.stages) // 4)
        self.batch = min(most, MOST_NUMBERS // numbers) if varies else most
        self.steepest = TOO_STEEP * max(np.abs(stage.objective.cost).max(initial=0) for stage in problem.stages)

    def costs(self, stage: Stage, points: ndarray, hull: Hull) -> Float[ndarray, "point opening"]:
        """Upper bounds on the cost of each opening, from each vertex and along each ray."""
        lp = explicit(self.problem, stage)
        costs = np.zeros((len(points), stage.openings))
        limits = np.nan_to_num(np.hstack([lp.row_lower, lp.row_upper]), posinf=0, neginf=0)
        order = tour(limits[:, np.ptp(limits, axis=0) > 0])
        for node, one in itertools.product(np.unique(stage.node), (0, 1)):
            among = np.flatnonzero(points[:, -1] == one), order[stage.node[order] == node]
            tasks = np.stack(np.meshgrid(*among, indexing="ij")).reshape(2, -1)
            for first in range(0, tasks.shape[1], self.batch):
                point, opening = chunk = tasks[:, first : first + self.batch]
                full = np.pad(chunk, ((0, 0), (0, self.batch - len(point))), mode="edge")
                posed = self._posed(lp, Hull(hull.points, hull.values[node]), points[full[0]], full[1])
                solution = solve(posed, self.solver)
                value = np.where(np.asarray(solution.status) == Status.OPTIMAL, np.asarray(solution.value), np.inf)
                costs[point, opening] = value[: len(point)] + one * lp.constant[opening]
        return costs

    def _posed(self, lp: Explicit, hull: Hull, points: ndarray, openings: Int[ndarray, " batch"]) -> LP:
        """The stage's LPs with the hull in place of the cuts: (outgoing state, 1, θ) is a mix of its points.

        The points are all vertices, or all rays, along which every finite limit is zero.
        """
        (rows, columns) = lp.matrix.shape
        one = points[0, -1]
        usable = np.isfinite(hull.values)
        theta = self.columns
        mix = slice(self.columns + 1, self.columns + 1 + len(usable))

        def each(array: ndarray, rank: int = 1) -> ndarray:
            return array[openings] if array.ndim > rank else array

        def limit(array: ndarray) -> ndarray:
            return each(array if one else np.where(np.isinf(array), array, 0.0))

        def by_column(own: ndarray, of_theta: ndarray | float, of_mix: ndarray | float) -> ndarray:
            array = np.zeros((*np.broadcast_shapes(own.shape[:-1], np.shape(of_theta)), self.shape[1]))
            array[..., :columns] = own
            array[..., theta] = of_theta
            array[..., mix] = of_mix
            return array

        def by_row(own: ndarray) -> ndarray:
            array = np.zeros((len(points), self.shape[0]))
            array[:, :rows] = limit(own) - lp.incoming.at(openings).times(points[:, :-1])
            array[:, -2] = one
            return array

        values = each(lp.matrix.values)
        future = each(lp.future)
        matrix = np.zeros((*np.broadcast_shapes(values.shape[:-1], future.shape[:-1]), *self.shape))
        matrix[..., lp.matrix.row, lp.matrix.column], matrix[..., :rows, theta] = values, future
        matrix[..., self.rows :, mix] = np.where(usable, np.vstack([hull.points.T, hull.values]), 0.0)
        matrix[..., self.rows + np.arange(len(lp.outgoing)), lp.outgoing] = matrix[..., -1, theta] = -1
        return LP(
            by_column(each(lp.cost), each(lp.discount, 0), 0.0),
            matrix,
            by_row(lp.row_lower),
            by_row(lp.row_upper),
            by_column(limit(lp.lower), -np.inf, 0.0),
            by_column(limit(lp.upper), np.inf, np.where(usable, np.inf, 0.0)),
        )

    def risks(
        self, risk: RiskMeasure, stage: Stage, points: ndarray, costs: Float[ndarray, "point move opening"]
    ) -> Float[ndarray, "node point"]:
        """Each node's risk at each point, under the worst move."""
        finite = np.pad(np.where(np.isinf(costs), 0.0, costs), ((0, self.width - len(costs)), (0, 0), (0, 0)))
        rays = points[:, -1] == 0

        def by(measure: RiskMeasure) -> ndarray:
            with jax.enable_x64(True):
                return np.array([np.asarray(_risks(measure, finite, row))[: len(costs)] for row in stage.probabilities])

        risks = by(risk)
        if is_entropic(risk) or not is_built_in(risk):  # not surely scale-free, so take the worst along a ray
            risks = np.where(rays, by(WorstCase()), risks)
        lost = (stage.probabilities > 0) @ np.isinf(costs).any(axis=1).T
        return np.where(lost | np.isnan(risks) | (rays & (np.abs(risks) > self.steepest)), np.inf, risks)


@jax.jit
def _risks(
    risk: RiskMeasure, costs: Float[Array, "point move opening"], probabilities: Array
) -> Float[Array, " point"]:
    def value(costs: Array) -> Array:
        weights, offset = risk.weigh(costs, probabilities)
        return weights @ costs + offset

    return jax.lax.map(jax.vmap(value), costs).max(axis=1)
