"""One opening's MILP inside HiGHS, at its incoming state or with that state priced out."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import highspy
import numpy as np
from highspy import HighsModelStatus
from jaxtyping import Float
from numpy import ndarray

from batchlp import LP
from batchlp.highs_model import add_rows, build_model
from batchlp.highs_relaxation import Separator
from batchlp.sparse_matrix import SparseMatrix, entries
from jaxsddp.integer.rounding import Rounding, Rows
from jaxsddp.model.reach import Domain
from jaxsddp.presolve.lifting import Layout

TOLERANCE = 1e-8
ROUNDS = 200  # of branching, each of which learns the cuts that its answer violates
POLISH_ROUNDS = 5000
NO_LIMIT = 2**31 - 1
SMALL = 100  # columns. With no more, presolve and the heuristics take five times as long as the search
_PLAIN_SEARCH = {"presolve": "off", "mip_detect_symmetry": False} | {
    f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
}


class Effort(NamedTuple):
    """A search ends at this relative gap, or after this many nodes."""

    gap: float = 1e-9
    nodes: int = 10_000


class Found(NamedTuple):
    """`bound` is proven, however early the search ended: +inf if there is no solution, -inf if nothing is known."""

    bound: float
    value: float = np.inf  # of the best solution, which is `x`
    x: Float[ndarray, " column"] | None = None


class Scaling(NamedTuple):
    """A stage's columns as the MILP has them: those that must be whole in the user's units, the others as scaled."""

    layout: Layout
    unit: Float[ndarray, " column"]  # what one of the MILP's units is to the user
    size: Float[ndarray, " column"]  # and what it is in the tables
    domain: Domain  # of the copies, in the MILP's units
    rounding: Rounding
    may_presolve: bool = True  # HiGHS's presolve can cut off the optimum of a MILP with a big-M

    @staticmethod
    def of(
        layout: Layout, unit: Float[ndarray, " column"], domain: Domain, typical: float, place: Callable[[int], str]
    ) -> Scaling:
        lower, upper, whole = (array[layout.copied] for array in domain)
        own = unit.copy()
        integer = np.append(layout.integer, layout.copy_columns[whole])
        own[integer] = 1.0
        copies = own[layout.copy_columns]
        rounding = Rounding(integer, typical / own, place)
        return Scaling(layout, own, own / unit, Domain(lower / copies, upper / copies, whole), rounding)


class Milp:
    """Cuts that it does not hold from the start are added once an answer violates them."""

    def __init__(
        self,
        lp: LP,
        scaling: Scaling,
        cuts: Float[ndarray, "cut width"],
        separate: Separator,
        lags: int,
        effort: Effort,
    ) -> None:
        layout = scaling.layout
        size = scaling.size
        columns = len(scaling.size)
        self.domain = scaling.domain
        self._effort = effort
        self._separate = separate
        self._integer, self._copies = layout.integer, layout.copy_columns
        row, column, values = entries(lp.matrix)
        values = values * size[column]
        is_tie = np.isin(row, layout.copy_rows)
        self.state = np.asarray(lp.row_lower)[layout.copy_rows] / values[is_tie]

        # Cuts read the exogenous states from their copies, which come last.
        exogenous = self._copies[len(self._copies) - lags :]
        self._touched = np.append(np.arange(cuts.shape[1] - lags - 1), exogenous)
        self._to_point = np.append(size[: cuts.shape[1] - lags - 1], scaling.unit[exogenous])

        # The tolerance is absolute, and a row of integers alone may have been scaled far down.
        largest = np.zeros(len(lp.row_lower))
        np.maximum.at(largest, row, np.abs(values))
        kept = slice(len(largest) if not len(layout.copy_rows) else layout.copy_rows[0])
        gain = 1 / np.where(largest > 0, np.minimum(largest, 1.0), 1.0)[kept]
        row, column, values = row[~is_tie], column[~is_tie], values[~is_tie]
        self._cost = np.asarray(lp.cost)[:columns] * size
        self._lower, self._upper = (np.asarray(bound)[:columns] / size for bound in (lp.lower, lp.upper))
        fields: Any = (
            self._cost,
            SparseMatrix.of((len(gain), columns), row, column, values * gain[row]),
            *(limit[kept] * gain for limit in (lp.row_lower, lp.row_upper)),
            self._lower,
            self._upper,
        )
        options: dict[str, Any] = {
            "mip_rel_gap": effort.gap,
            "mip_abs_gap": 0.0,
            "mip_feasibility_tolerance": TOLERANCE,
        }
        options |= {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        options |= {} if scaling.may_presolve else {"presolve": "off"}
        self._model = build_model(LP(*fields), options=options | (_PLAIN_SEARCH if columns <= SMALL else {}))
        self._rounding = scaling.rounding
        self._rows = Rows(row, column, values * gain[row], *fields[2:4])
        self._held: set[bytes] = set()
        self._hold(cuts)

    def at_state(self, *, needs_solution: bool = False) -> Found:
        """The MILP itself. With `needs_solution` the search goes on past its limit until it has one."""
        self._lower[self._copies] = self._upper[self._copies] = self.state
        found = self._minimise(self._cost, self._integer, self._effort.nodes)
        if needs_solution and found.x is None and found.bound < np.inf:
            self._model.setOptionValue("mip_max_improving_sols", 1)
            return self._minimise(self._cost, self._integer, NO_LIMIT)
        return found

    def priced(self, slope: Float[ndarray, " copy"], *, costless: bool = False) -> tuple[Found, ndarray | None]:
        """The least of cost - slope·(z - state) for any z in the domain, and the move z - state that attains it."""
        self._lower[self._copies], self._upper[self._copies] = self.domain.lower, self.domain.upper
        cost = self._cost * (not costless)
        cost[self._copies] = -slope
        found = self._minimise(cost, np.append(self._integer, self._copies[self.domain.whole]), self._effort.nodes)
        offset = slope @ self.state
        move = None if found.x is None else found.x[self._copies] - self.state
        return Found(found.bound + offset, found.value + offset, found.x), move

    def _minimise(self, cost: ndarray, integer: ndarray, nodes: int) -> Found:
        """Outer approximation: branch on the cuts held, then learn those that the answer's integers call for."""
        self._model.changeColsCost(len(cost), np.arange(len(cost)), cost)
        self._model.setOptionValue("mip_max_nodes", nodes)
        best = Found(-np.inf)
        for _ in range(ROUNDS):
            search = partial(self._branch, integer)
            bound, x = self._rounding.minimise(search, self._rows, cost, self._lower, self._upper)
            best = best._replace(bound=max(best.bound, bound))
            complete = x is None or not self._learn(x)
            x = x if complete else self._polished(x, integer)
            if x is not None and cost @ x < best.value:
                best = best._replace(value=float(cost @ x), x=x)
            if complete or best.value - best.bound <= max(self._effort.gap * abs(best.bound), TOLERANCE):
                break
        return best._replace(bound=min(best.bound, best.value))

    def _branch(self, integer: ndarray, lower: ndarray, upper: ndarray) -> tuple[float, ndarray | None]:
        model = self._model
        status = self._run(lower, upper, integer, highspy.HighsVarType.kInteger)
        if status == HighsModelStatus.kUnboundedOrInfeasible or (
            status == HighsModelStatus.kInfeasible and len(self._cost) > SMALL
        ):  # presolve cannot tell the two apart, and a wrong verdict would cut off a state for good
            model.setOptionValue("presolve", "off")
            status = self._run(lower, upper, integer, highspy.HighsVarType.kInteger)
        if status == HighsModelStatus.kInfeasible:
            return np.inf, None
        if status not in (HighsModelStatus.kOptimal, HighsModelStatus.kSolutionLimit):
            return -np.inf, None
        solved = model.getInfoValue("primal_solution_status")[1] == highspy.kSolutionStatusFeasible
        return model.getInfoValue("mip_dual_bound")[1], np.array(model.getSolution().col_value) if solved else None

    def _polished(self, x: Any, integer: ndarray) -> ndarray | None:
        """The best point with these integers that meets every cut."""
        lower, upper = self._lower.copy(), self._upper.copy()
        lower[integer] = upper[integer] = np.round(x[integer])
        for _ in range(POLISH_ROUNDS):
            if self._run(lower, upper, integer, highspy.HighsVarType.kContinuous) != HighsModelStatus.kOptimal:
                break
            if not self._learn(x := np.array(self._model.getSolution().col_value)):
                return x  # type: ignore[no-any-return]
        return None

    def _run(self, lower: ndarray, upper: ndarray, integer: ndarray, kind: highspy.HighsVarType) -> HighsModelStatus:
        model = self._model
        kinds = np.zeros(len(lower), np.uint8)
        kinds[integer] = int(kind)
        model.changeColsBounds(len(lower), np.arange(len(lower)), lower, upper)
        model.changeColsIntegrality(len(lower), np.arange(len(lower)), kinds)
        model.run()
        return model.getModelStatus()

    def _learn(self, x: Float[ndarray, " column"]) -> bool:
        return self._hold(self._separate(np.append(x[self._touched] * self._to_point, 1.0)))

    def _hold(self, cuts: Float[ndarray, "cut width"]) -> bool:
        """Add the cuts that are new, and say whether there were any."""
        cuts = cuts[[cut.tobytes() not in self._held for cut in cuts]] if self._held else cuts
        self._held.update(cut.tobytes() for cut in cuts)
        rows = np.zeros((len(cuts), len(self._cost)))
        rows[:, self._touched] = cuts[:, :-1] * self._to_point
        add_rows(self._model, rows, np.full(len(cuts), -np.inf), -cuts[:, -1])
        self._rows = self._rows.with_more(rows, -cuts[:, -1])
        return len(cuts) > 0
