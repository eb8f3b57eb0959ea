"""The whole tree with integers or squares, made into the LP that has the same optimum.

HiGHS chooses the integers, and each square gains tangents until it is met. With those integers fixed and those
tangents as rows, the LP is solved and verified like any other.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import highspy
import numpy as np
from highspy import HighsModelStatus
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp.highs_model import Model
from jaxsddp.errors import JaxsddpError, PrecisionError
from jaxsddp.evaluation.refinement import (
    Point,
    StandardForm,
    highs_model,
    minimise,
    no_limit,
    no_solution,
)
from jaxsddp.integer.rounding import Rounding, Rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array

GAP = 1e-9
MET = 1e-9  # the share of itself by which a square may be short, or by as much of one unit
ROUNDS = 200
COARSE = 3  # rounds whose tangents are kept even if they do not bind
SECONDS = 600.0
FURTHEST = 1e7  # holds the roots until their tangents do. The LP that is verified has no such bound

_OPTIONS = {
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-8,
    "mip_rel_gap": GAP,
    "mip_abs_gap": 0.0,
    "mip_heuristic_run_rins": False,  # on a tree these take longer than the proof does
    "mip_heuristic_run_rens": False,
}


class Demands(NamedTuple):
    """Times `unit`, the `integer` columns are whole, and each `square` is at least its `root` squared."""

    integer: Int[ndarray, " integer"]
    root: Int[ndarray, " square"]
    square: Int[ndarray, " square"]
    unit: float
    rows: Rows  # those of the LP, without its slack columns
    place: Callable[[int], str]  # names one of them to the user
    may_presolve: bool  # HiGHS's presolve can cut off the optimum of a MILP with a big-M


def minimise_with(lp: StandardForm, demands: Demands, least_cost: float) -> Point:
    if not (len(demands.integer) or len(demands.root)):
        return minimise(lp, least_cost)
    from scipy.sparse import bmat, eye_array

    search = _Search(lp, demands)
    bound, integers = search.best_integers()
    tangents, limits = search.tangents()
    lower = lp.lower.copy()
    upper = lp.upper.copy()
    slacks = np.zeros(len(limits))
    lower[demands.integer] = upper[demands.integer] = integers / demands.unit
    matrix = bmat([[lp.matrix, None], [tangents, eye_array(len(limits))]], format="csc")
    bounds = np.append(lower, slacks), np.append(upper, slacks + np.inf)
    point = minimise(StandardForm(np.append(lp.cost, slacks), matrix, np.append(lp.right, limits), *bounds), least_cost)
    return point._replace(dual_error=point.dual_error + abs(point.value - bound))


class _Search:
    """The tree inside HiGHS, with its integers in the user's units."""

    def __init__(self, lp: StandardForm, demands: Demands) -> None:
        from scipy.sparse import diags_array

        self.demands = demands
        self.columns = len(lp.cost)
        size = np.ones(len(lp.cost))
        size[demands.integer] = 1 / demands.unit
        self.bounds = lp.lower[demands.integer] * demands.unit, lp.upper[demands.integer] * demands.unit
        self.highs = Model()
        for option, value in _OPTIONS.items():
            self.highs.setOptionValue(option, value)
        matrix = (lp.matrix @ diags_array(size)).tocsc()
        bounds = (lp.lower / size, lp.upper / size)
        for side in bounds:
            side[demands.root] = np.clip(side[demands.root], -FURTHEST, FURTHEST)
        self.highs.passModel(highs_model(lp.cost * size, matrix, (lp.right, lp.right), bounds))
        self.cost = lp.cost * size
        self.size = size
        self.rows = len(lp.right)
        self.deadline = time.monotonic() + SECONDS
        self.squares, self.at = np.zeros(0, int), np.zeros(0)  # for each tangent, its square and its root

    def best_integers(self) -> tuple[float, Float[ndarray, " integer"]]:
        """A bound on the optimum, and the integers that attain it."""
        integer = self.demands.integer
        if (bound := self._with_squares_met(*self.bounds)) == np.inf:
            raise no_solution()
        best = np.inf if len(integer) else bound
        integers = np.zeros(0)
        tried: set[bytes] = set()
        for _ in range(ROUNDS):
            if best - bound <= GAP * abs(bound):
                break
            bound, chosen = self._branch()
            if chosen.tobytes() in tried:
                break
            tried.add(chosen.tobytes())
            value = self._with_squares_met(chosen, chosen)
            if value <= best:
                best, integers = value, chosen
            if not len(self.at):
                break
        if best == np.inf:
            raise PrecisionError("the integers that HiGHS chose leave no solution once they are rounded")
        return bound, integers

    def _branch(self) -> tuple[float, Float[ndarray, " integer"]]:
        """A bound on the MILP with the tangents so far, and its best integers that meet the rows once rounded."""
        integer, rows = self.demands.integer, self.demands.rows
        rounding = Rounding(integer, np.ones(self.columns), self.demands.place)
        lower, upper = np.zeros((2, self.columns))
        lower[integer], upper[integer] = self.bounds
        rows = rows._replace(values=rows.values * self.size[rows.column])
        bound, x = rounding.minimise(self._branch_within, rows, self.cost, lower, upper)
        if x is None:
            raise no_solution()
        return bound, np.round(x[integer])

    def _branch_within(self, lower: ndarray, upper: ndarray) -> tuple[float, ndarray | None]:
        highs = self.highs
        integer = self.demands.integer
        highs.setOptionValue("time_limit", max(self.deadline - time.monotonic(), 0.0))
        status = self._run(lower[integer], upper[integer], highspy.HighsVarType.kInteger)
        highs.setOptionValue("time_limit", np.inf)
        if status in (HighsModelStatus.kInfeasible, HighsModelStatus.kUnboundedOrInfeasible):
            return np.inf, None  # its relaxation is bounded
        if status != HighsModelStatus.kOptimal:
            raise JaxsddpError(
                f"HiGHS did not solve the whole-tree MILP within {SECONDS:g} s "
                f"({highs.modelStatusToString(status).lower()}). Use fewer stages or openings"
            )
        return highs.getInfo().mip_dual_bound, np.array(highs.getSolution().col_value)

    def _with_squares_met(self, lower: ndarray, upper: ndarray) -> float:
        """The value with the integer columns continuous within these bounds, which is +inf if there is none."""
        _, root, square, unit, *_ = self.demands
        coarse = len(self.at)
        for number in range(ROUNDS):
            coarse = len(self.at) if number <= COARSE else coarse
            status = self._run(lower, upper, highspy.HighsVarType.kContinuous)
            if status == HighsModelStatus.kInfeasible:
                return np.inf
            if status == HighsModelStatus.kUnbounded:
                raise no_limit()
            if status != HighsModelStatus.kOptimal:
                raise PrecisionError(f"HiGHS ended with: {self.highs.modelStatusToString(status)}")
            x = np.array(self.highs.getSolution().col_value)
            wanted = unit * x[root] ** 2
            if not (short := wanted - x[square] > MET * (2 * min(unit, 1.0) + wanted)).any():
                value = float(self.highs.getInfo().objective_function_value)
                self._drop_slack_tangents(coarse)
                return value
            near = 8 * np.sqrt(np.abs(x[square]) / unit) + 1  # far tangents have numbers too large for the others
            self._touch(np.flatnonzero(short), np.clip(x[root], -near, near)[short])
        raise PrecisionError(f"{ROUNDS} rounds of tangents did not meet its squares")

    def _run(self, lower: ndarray, upper: ndarray, kind: highspy.HighsVarType) -> HighsModelStatus:
        highs = self.highs
        integer = self.demands.integer
        highs.changeColsBounds(len(integer), integer, lower, upper)
        highs.changeColsIntegrality(len(integer), integer, np.full(len(integer), int(kind), np.uint8))
        highs.setOptionValue("presolve", "choose" if self.demands.may_presolve else "off")
        highs.run()
        if highs.getModelStatus() not in (HighsModelStatus.kOptimal, HighsModelStatus.kTimeLimit):
            # A hot start or presolve can fail on rounding, so any verdict but success is confirmed without them.
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
            highs.run()
        return highs.getModelStatus()

    def _touch(self, squares: Int[ndarray, " tangent"], at: Float[ndarray, " tangent"]) -> None:
        self.squares, self.at = np.append(self.squares, squares), np.append(self.at, at)
        rows, limits = self._rows(squares, at)
        self.highs.addRows(len(at), limits - np.inf, limits, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def _drop_slack_tangents(self, first: int) -> None:
        """From that one on. They crowd round the last solution, and would slow the branching down."""
        slack = first + np.flatnonzero(np.array(self.highs.getSolution().row_dual)[self.rows + first :] == 0)
        self.highs.deleteRows(len(slack), self.rows + slack)
        self.squares, self.at = np.delete(self.squares, slack), np.delete(self.at, slack)

    def tangents(self) -> tuple[csr_array, Float[ndarray, " tangent"]]:
        """All so far, as rows and their upper limits."""
        return self._rows(self.squares, self.at)

    def _rows(self, squares: ndarray, at: ndarray) -> tuple[csr_array, Float[ndarray, " tangent"]]:
        from scipy.sparse import csr_array

        _, root, square, unit, *_ = self.demands
        gain = 1 / min(unit, 1.0)  # small quantities have far smaller squares
        values = gain * np.append(2 * unit * at, -np.ones(len(at)))
        places = np.tile(np.arange(len(at)), 2), np.append(root[squares], square[squares])
        return csr_array((values, places), shape=(len(at), self.columns)), gain * unit * at**2
