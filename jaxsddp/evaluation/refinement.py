"""One LP, solved by HiGHS to more digits than its tolerances give, with an estimate of the error that remains.

HiGHS's tolerances are absolute, so it cannot see a cost of 1e-4 beside one of 1e9, nor a leaf of a deep tree. Iterative
refinement mends that: measure what the solution violates, in extended precision where the machine has it, magnify
that, and solve for a correction. The correction has the same matrix, so it starts from the last basis.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import highspy
import numpy as np
from highspy import HighsModelStatus
from jaxtyping import Float
from numpy import ndarray

from batchlp.highs_model import Model
from jaxsddp.errors import InfeasibleError, PrecisionError, UnboundedError

if TYPE_CHECKING:
    from scipy.sparse import csc_array

ROUNDS = 16
TARGET = 1e-10  # the relative error at which refinement stops
ROUNDING = 2e-15  # the share of a row's terms by which the rounding of its data may leave it unmet
VIOLATED = 1e-6  # the share past which a row is plainly unmet
STEP = 1e7  # how much more a round may magnify than the last: about what HiGHS gains in one
DEAREST = 1e7  # HiGHS fails on huge costs, so a round caps them. The next one corrects what that spoils


class StandardForm(NamedTuple):
    """min cost·x, such that matrix·x = right and lower ≤ x ≤ upper. Typical numbers are near one."""

    cost: Float[ndarray, " column"]
    matrix: csc_array
    right: Float[ndarray, " row"]
    lower: Float[ndarray, " column"]
    upper: Float[ndarray, " column"]


class Point(NamedTuple):
    """Values within their bounds and duals, and how far they are from an optimum."""

    x: Float[ndarray, " column"]
    dual: Float[ndarray, " row"]
    value: float
    residual: Float[ndarray, " row"]
    reduced_cost: Float[ndarray, " column"]
    violation: float  # the largest residual, as a share of its row's terms
    primal_error: float  # what the residuals are worth at the duals
    dual_error: float  # what moving each column the way of its reduced cost could gain: the duality gap
    worst_reduced_cost: float  # among those that make up that gap
    cancellation: float  # the rounding of the terms that add up to the value, which no refinement removes

    @property
    def error(self) -> float:
        return self.primal_error + self.dual_error


def minimise(lp: StandardForm, least_cost: float) -> Point:
    """The best point found. Its error is under `TARGET` of its value, or of that cost, unless precision ran out."""
    refiner = _Refiner(lp)
    points = [refiner.first()]
    for _ in range(ROUNDS):
        point = points[-1]
        allowed = TARGET * max(abs(point.value), 1e-3 * least_cost)
        if point.violation <= ROUNDING and point.error <= allowed:
            return point
        if (better := refiner.corrected(point, allowed)) is None:
            break
        points.append(better)
    return min(points, key=lambda point: (max(point.violation, 1e3 * ROUNDING), point.error))


class _Refiner:
    def __init__(self, lp: StandardForm) -> None:
        self.lp = lp
        self.highs = _loaded(lp)
        self.matrix = lp.matrix.astype(np.longdouble)
        self.sizes = abs(lp.matrix)
        self.primal_zoom = self.dual_zoom = 1.0

    def first(self) -> Point:
        """Solve the LP as it stands. A failure may be rounding, so it is confirmed in the units of the largest data."""
        lp = self.lp
        x, dual = np.zeros(len(lp.cost), np.longdouble), np.zeros(len(lp.right), np.longdouble)
        origin = Point(x, dual, 0.0, lp.right, lp.cost, *(np.inf,) * 5)
        forced = np.abs(np.append(lp.right, np.clip(0.0, lp.lower, lp.upper))).max(initial=1.0)
        coarse = min(1.0, 1e4 / forced), min(1.0, 1e4 / np.abs(lp.cost).max(initial=1.0))
        for zooms, presolve in (((1.0, 1.0), "on"), (coarse, "on"), (coarse, "off")):
            self.highs.clearSolver()
            self.highs.setOptionValue("presolve", presolve)
            status = self._run(origin, *zooms)
            if status == HighsModelStatus.kOptimal:
                return self._moved(origin)
            self._refuse_if_unbounded(status)
        if status == HighsModelStatus.kInfeasible:
            raise no_solution()
        raise PrecisionError(f"HiGHS ended with: {self.highs.modelStatusToString(status)}")

    def corrected(self, point: Point, allowed: float) -> Point | None:
        """A point nearer the optimum, or None if HiGHS finds no correction."""
        primal_zoom, dual_zoom = self.primal_zoom, self.dual_zoom
        if point.violation > ROUNDING or point.primal_error > allowed / 2:
            primal_zoom = min(STEP * primal_zoom, 1 / float(np.abs(point.residual).max(initial=1e-30)))
        if point.dual_error > allowed / 2:
            dual_zoom = min(STEP * dual_zoom, 1 / point.worst_reduced_cost)
        # A residual that is only the rounding of the data may have no correction, so later tries leave it.
        beyond_rounding = np.abs(point.residual) > ROUNDING * self._terms(point.x)
        lenient = point._replace(residual=np.where(beyond_rounding, point.residual, 0))
        # HiGHS takes a very long move for an endless one, so the duals may need correcting first, at the old scale.
        duals_first = [(lenient, self.primal_zoom, False)] if dual_zoom != self.dual_zoom else []
        tries = [(point, primal_zoom, False), (lenient, primal_zoom, False), *duals_first, (lenient, primal_zoom, True)]
        for start, zoom, afresh in tries:
            if afresh:
                self.highs.clearSolver()
            status = self._run(start, zoom, dual_zoom)
            if status == HighsModelStatus.kOptimal:
                return self._moved(point)
            self._refuse_if_unbounded(status)
        if status == HighsModelStatus.kInfeasible and point.violation > VIOLATED:
            raise no_solution()
        return None

    def _run(self, point: Point, primal_zoom: float, dual_zoom: float) -> HighsModelStatus:
        """Solve for the move from this point, with quantities and costs magnified so many times."""
        self.primal_zoom, self.dual_zoom = (2.0 ** round(np.log2(zoom)) for zoom in (primal_zoom, dual_zoom))
        lower, upper = ((self.primal_zoom * (side - point.x)).astype(float) for side in (self.lp.lower, self.lp.upper))
        right = (self.primal_zoom * point.residual).astype(float)
        cost = np.clip(self.dual_zoom * point.reduced_cost, -DEAREST, DEAREST).astype(float)
        columns, rows = np.arange(len(cost), dtype=np.int32), np.arange(len(right), dtype=np.int32)
        self.highs.changeColsCost(len(columns), columns, cost)
        self.highs.changeColsBounds(len(columns), columns, lower, upper)
        self.highs.changeRowsBounds(len(rows), rows, right, right)
        self.highs.run()
        return self.highs.getModelStatus()

    def _moved(self, point: Point) -> Point:
        move = self.highs.getSolution()
        x = np.clip(point.x + np.array(move.col_value) / self.primal_zoom, self.lp.lower, self.lp.upper)
        return self._measured(x, point.dual + np.array(move.row_dual) / self.dual_zoom)

    def _measured(self, x: ndarray, dual: ndarray) -> Point:
        lp = self.lp
        residual = lp.right - self.matrix @ x
        reduced_cost = lp.cost - self.matrix.T @ dual
        noise = 4 * np.finfo(np.longdouble).eps * (np.abs(lp.cost) + self.sizes.T @ np.abs(dual).astype(float))
        reduced_cost[np.abs(reduced_cost) <= noise] = 0
        # A column with no bound is taken to move no further than the largest quantity there is.
        room = np.where(reduced_cost > 0, x - lp.lower, lp.upper - x)
        room[np.isinf(room)] = np.abs(np.append(x, lp.right)).max(initial=1.0)
        gains = np.abs(reduced_cost) * room
        return Point(
            x,
            dual,
            float(lp.cost @ x),
            residual,
            reduced_cost,
            violation=float((np.abs(residual) / self._terms(x)).max(initial=0.0)),
            primal_error=float(np.abs(dual) @ np.abs(residual)),
            dual_error=float(gains.sum()),
            worst_reduced_cost=float(np.abs(reduced_cost)[gains >= 1e-3 * gains.max()].max()),
            cancellation=float(np.finfo(float).eps * np.abs(lp.cost) @ np.abs(x)),
        )

    def _terms(self, x: ndarray) -> Float[ndarray, " row"]:
        """The size of each row's terms, with a floor for rows whose terms are all zero but for noise."""
        return self.sizes @ np.abs(x).astype(float) + np.abs(self.lp.right) + 1e-6

    def _refuse_if_unbounded(self, status: HighsModelStatus) -> None:
        """Rounding and capped costs can make an LP seem unbounded, so the ray must hold and gain in the true one."""
        if status != HighsModelStatus.kUnbounded:
            return
        lp = self.lp
        (_, found, ray) = self.highs.getPrimalRay()
        # HiGHS gives no ray for a column that is in no row.
        alone = np.diff(lp.matrix.indptr) == 0
        ray = np.where(alone, -np.sign(lp.cost), ray if found else 0.0)
        ray[np.isfinite(np.where(ray > 0, lp.upper, lp.lower))] = 0
        holds = (np.abs(lp.matrix @ ray) <= 1e-9 * (self.sizes @ np.abs(ray)) + 1e-14 * np.abs(ray).max()).all()
        if holds and lp.cost @ ray < -1e-12 * np.abs(lp.cost) @ np.abs(ray):
            raise no_limit()


def no_limit() -> UnboundedError:
    return UnboundedError("the problem is unbounded: some policy improves the objective without limit")


def no_solution() -> InfeasibleError:
    return InfeasibleError("the problem has no solution: no policy meets every constraint on every path")


def highs_model(
    cost: ndarray, matrix: csc_array, limits: tuple[ndarray, ndarray], bounds: tuple[ndarray, ndarray]
) -> highspy.HighsLp:
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_ = cost
    (model.row_lower_, model.row_upper_) = limits
    (model.col_lower_, model.col_upper_) = bounds
    model.a_matrix_.start_ = matrix.indptr
    model.a_matrix_.index_ = matrix.indices
    model.a_matrix_.value_ = matrix.data
    return model


def _loaded(lp: StandardForm) -> highspy.Highs:
    model = highs_model(np.zeros_like(lp.cost), lp.matrix, (lp.right, lp.right), (lp.lower, lp.upper))
    highs = Model()
    for option, value in (("small_matrix_value", 1e-12), ("large_matrix_value", np.inf)):
        highs.setOptionValue(option, value)
    highs.setOptionValue("simplex_iteration_limit", 1000 + 10 * sum(lp.matrix.shape))  # it can cycle on rounding
    if highs.passModel(model) == highspy.HighsStatus.kError:
        raise PrecisionError("HiGHS refused it")
    return highs
