"""A live HiGHS model that holds an LP's rows and the few cuts that have mattered lately."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import highspy
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp.certificate import PRIMAL_TOLERANCE
from batchlp.highs_model import Options, add_rows, build_model
from batchlp.lp import LP, Status
from batchlp.sparse_matrix import SparseMatrix, entries, stacked_rows

Separator = Callable[[Float[ndarray, " width"]], Float[ndarray, "cut width"]]
"""The cuts that a point violates, the deepest first."""

ROUNDS = 2000
DESCENT = 1e-9  # a ray must lower the cost by more than this for a unit step
OPTIMAL, INFEASIBLE = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
BASIS_STATUSES = [highspy.HighsBasisStatus(code) for code in range(5)]
BASIC = int(highspy.HighsBasisStatus.kBasic)


class Start(NamedTuple):
    """A basis, and the working set of cuts that it stands on."""

    pool: Int[ndarray, ""]  # negative in a cold start
    held: Int[ndarray, ""]
    cuts: Float[ndarray, "slot width"]
    statuses: Int[ndarray, " column+row+slot"]


class Answer(NamedTuple):
    """What HiGHS claims of one LP, before it is verified."""

    status: Any
    x: Any = 0.0
    row_dual: Any = 0.0
    cut: Any = 0.0


def slots(coupled: int) -> int:
    """How many cuts a start keeps. No more than `coupled` of them can bind at once."""
    return 2 * coupled + 14


class Relaxation:
    """Solves one LP after another, each from the basis of the last, adding cuts only once they are violated.

    Parameters are folded into the cuts' limits, so that one call moves every right-hand side.
    """

    def __init__(self, lp: LP, coupled: int, cuts: Float[ndarray, "cut width"], options: Options) -> None:
        self.lp: Any = lp
        self.rows = len(lp.row_lower)
        self.coupled = coupled
        self.options = options
        self.model = build_model(lp, options=options)
        self.runs = self.steps = 0
        self._index(cuts[:0], np.zeros(0, int))
        self._hold(cuts)

    def move_to(self, lp: LP) -> None:
        """Take on another LP of the same shape. A field that is the same object as before is left alone."""
        old, self.lp = self.lp, lp
        new = self.lp
        columns = len(lp.cost)
        if new.cost is not old.cost:
            self.model.changeColsCost(columns, np.arange(columns), new.cost)
        if new.lower is not old.lower or new.upper is not old.upper:
            self.model.changeColsBounds(columns, np.arange(columns), new.lower, new.upper)
        if new.matrix is not old.matrix:
            for row, column, value in _changes(old.matrix, new.matrix):
                self.model.changeCoeff(row, column, value)

    def solve(self, parameters: Float[ndarray, " parameter"], separate: Separator) -> Answer:
        """Solve over every cut that `separate` knows."""
        for _ in range(ROUNDS):
            outcome = self._run(parameters)
            if outcome == OPTIMAL:
                answer = self._read(self.model, Status.OPTIMAL)
                point = np.concatenate([answer.x[: self.coupled], parameters])
                violated = separate(point)
                if not len(violated):
                    return answer
                if len(self.cuts) > 3 * slots(self.coupled):
                    self.keep(2 * slots(self.coupled))
                if not self._hold(violated):
                    return answer if _within_tolerance(violated[0], point) else Answer(Status.FAILED)
            elif outcome == INFEASIBLE:
                return self._farkas_ray()
            elif verdict := self._follow_ray(parameters, separate):
                return verdict
        return Answer(Status.FAILED)

    def keep(self, count: int) -> None:
        """Drop all but the `count` cuts that were binding most recently."""
        dropped = np.sort(np.argsort(-self.last_bound, kind="stable")[count:])
        if len(dropped):
            self.model.deleteRows(len(dropped), self.rows + dropped)
            self._index(np.delete(self.cuts, dropped, 0), np.delete(self.last_bound, dropped))

    def save(self, pool: int) -> Start:
        size = slots(self.coupled)
        self.keep(size)
        basis = self.model.getBasis()
        held = len(self.cuts)
        cuts = np.zeros((size, self.cuts.shape[1]))
        cuts[:held] = self.cuts
        statuses = np.zeros(len(self.lp.cost) + self.rows + size, np.int8)
        if basis.valid:
            statuses[: len(statuses) - size + held] = list(map(int, basis.col_status + basis.row_status))
        return Start(np.asarray(pool), np.asarray(held), cuts, statuses)

    def restore(self, statuses: Int[ndarray, " column+row+slot"]) -> None:
        columns = len(self.lp.cost)
        rows = self.rows + len(self.cuts)
        statuses = statuses[: columns + rows]
        if np.count_nonzero(statuses == BASIC) == rows:
            named = [BASIS_STATUSES[code] for code in statuses.tolist()]
            basis = highspy.HighsBasis()
            basis.col_status = named[:columns]
            basis.row_status = named[columns:]
            basis.alien = False
            self.model.setBasis(basis)

    def _hold(self, cuts: Float[ndarray, "cut width"]) -> bool:
        """Add cuts as rows, unless the first is there already."""
        if not len(cuts) or (self.cuts == cuts[0]).all(1).any():
            return False
        free = np.full(len(cuts), np.inf)
        add_rows(self.model, cuts[:, : self.coupled], -free, free)
        self._index(np.concatenate([self.cuts, cuts]), np.append(self.last_bound, [self.runs] * len(cuts)))
        return True

    def _index(self, cuts: Float[ndarray, "cut width"], last_bound: Int[ndarray, " cut"]) -> None:
        """Prepare what every run needs: on a small LP, building these arrays costs as much as the pivots."""
        self.cuts = cuts
        self.last_bound = last_bound  # for each cut, the count of runs when it last had a dual
        self.limit_slopes = -cuts[:, self.coupled :]
        self.every_row = np.arange(self.rows + len(cuts), dtype=np.int32)
        self.lower, self.upper = np.full((2, self.rows + len(cuts)), -np.inf)

    def _run(self, parameters: Float[ndarray, " parameter"]) -> highspy.HighsModelStatus:
        model, rows = self.model, self.rows
        self.lower[:rows], self.upper[:rows] = self.lp.row_lower, self.lp.row_upper
        self.upper[rows:] = self.limit_slopes.dot(parameters)
        model.changeRowsBounds(len(self.every_row), self.every_row, self.lower, self.upper)
        model.run()
        self.runs += 1
        self.steps += max(0, model.getInfoValue("simplex_iteration_count")[1])
        return model.getModelStatus()

    def _read(self, model: highspy.Highs, status: Status) -> Answer:
        solution = model.getSolution()
        x = np.fromiter(solution.col_value, float, len(self.lp.cost))
        duals = np.fromiter(solution.row_dual, float, len(self.every_row))
        weights = np.maximum(-duals[self.rows :], 0.0)
        self.last_bound[weights.nonzero()] = self.runs
        return Answer(status, x, duals[: self.rows], weights.dot(self.cuts))

    def _farkas_ray(self) -> Answer:
        """The duals of least total violation. Unlike HiGHS's own ray they always exist, and the largest is one."""
        columns = len(self.lp.cost)
        rows = self.rows + len(self.cuts)
        row, column, values = entries(stacked_rows(self.lp.matrix, self.cuts[:, : self.coupled]))
        each, ones = np.arange(rows), np.ones(rows)
        places = np.r_[row, each, each], np.r_[column, columns + np.arange(2 * rows)]
        elastic: Any = (
            np.r_[np.zeros(columns), ones, ones],
            SparseMatrix.of((rows, columns + 2 * rows), *places, np.r_[values, ones, -ones]),
            self.lower,
            self.upper,
            np.r_[self.lp.lower, np.zeros(2 * rows)],
            np.r_[self.lp.upper, np.full(2 * rows, np.inf)],
        )
        model = build_model(LP(*elastic), options=self.options)
        model.run()
        return self._read(model, Status.INFEASIBLE) if model.getModelStatus() == OPTIMAL else Answer(Status.FAILED)

    def _follow_ray(self, parameters: Float[ndarray, " parameter"], separate: Separator) -> Answer | None:
        """Settle a model that may be unbounded, or return None after adding the cuts that close it off."""
        if not self.lp.cost.any() or np.isfinite([self.lp.lower, self.lp.upper]).all():
            return self._farkas_ray()
        cone = Relaxation(_recession_cone(self.lp), self.coupled, self.cuts, self.options)
        ray = cone.solve(np.zeros_like(parameters), separate)
        if ray.status != Status.OPTIMAL:
            return Answer(Status.FAILED)
        if self.lp.cost @ ray.x >= -DESCENT:
            closing = [self._hold(cut[None]) for cut in cone.cuts]
            return None if any(closing) else self._farkas_ray()
        costless = self.lp._replace(cost=np.zeros_like(self.lp.cost))
        point = Relaxation(costless, self.coupled, self.cuts, self.options).solve(parameters, separate)
        return Answer(Status.UNBOUNDED, point.x) if point.status == Status.OPTIMAL else point


def _changes(old: Any, new: Any) -> Iterable[tuple[int, int, float]]:
    if isinstance(new, SparseMatrix):
        differ = new.values != old.values
        changes = new.row[differ], new.column[differ], new.values[differ]
    else:
        changes = *np.nonzero(new != old), new[new != old]  # type: ignore[assignment]
    return zip(*(array.tolist() for array in changes), strict=True)


def _recession_cone(lp: Any) -> LP:
    """The directions, within the unit box, along which the LP stays feasible for ever."""

    def limit(array: ndarray, otherwise: float) -> ndarray:
        return np.where(np.isfinite(array), 0.0, otherwise)

    return lp._replace(
        row_lower=limit(lp.row_lower, -np.inf),
        row_upper=limit(lp.row_upper, np.inf),
        lower=limit(lp.lower, -1.0),
        upper=limit(lp.upper, 1.0),
    )


def _within_tolerance(cut: Float[ndarray, " width"], point: Float[ndarray, " width"]) -> bool:
    return bool(cut @ point <= PRIMAL_TOLERANCE + 1e-11 * (np.abs(cut) @ np.abs(point)))
