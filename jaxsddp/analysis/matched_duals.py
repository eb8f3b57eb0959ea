"""The duals of a stage's openings, chosen so that they fit those of the stage before.

An optimal decision usually lies on a kink of the cost-to-go. The next stage's LPs then have many optimal duals, and
only some belong to a dual solution of the whole tree: those whose weighted slope in the state is the *price* that the
stage before put on it. One LP over all the openings j finds them, as in dual SDDP (Guigues, Shapiro and Cheng, 2023):

    min  weight·Θ - price·s
    s.t. Θ ≥ risk(v)
         v_j = cost_j·x_j + constant_j + discount_j·θ_j
         the rows and bounds of opening j at the incoming state s, and the cuts on θ_j

The state s is free, so its dual constraint is that the slopes add up to the price. The multipliers of the cuts on θ_j
are the weight and the price that opening j hands on. Both the cuts and the risk measure enter as they are violated.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from highspy import HighsModelStatus, HighsSolution
from jax import lax
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from batchlp.highs_model import add_rows, build_model
from batchlp.sparse_matrix import SparseMatrix
from jaxsddp.errors import PrecisionError
from jaxsddp.evaluation.assembly import Assembly
from jaxsddp.evaluation.whole_tree import tree_units
from jaxsddp.model.distances import measure_over
from jaxsddp.model.explicit import explicit
from jaxsddp.model.policy import Policy
from jaxsddp.presolve import padded
from jaxsddp.presolve.lower_bounds import proven_lower_bounds
from jaxsddp.risk import RiskMeasure

REACH = 0.25  # s stays within this share of the policy's state, since far cuts may have been dropped
VIOLATED = 1e-10  # the share of θ by which a cut must be violated to enter
UNMET = 1e-7  # the share of a price that the slopes may miss by rounding
MOST_ROUNDS = 200  # of entering rows. Only a curved risk measure comes near
ROWS_AN_OPENING = 40  # once so many have entered, the LP starts afresh
_OPTIONS = {"presolve": "off", "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Duals(NamedTuple):
    """The multipliers of each opening, in the user's units and with profits as negative costs."""

    weight: Float[ndarray, " opening"]  # of its value
    row_dual: Float[ndarray, "opening row"]
    reduced_cost: Float[ndarray, "opening column"]
    future_weight: Float[ndarray, " opening"]  # of its cost-to-go
    price: Float[ndarray, "opening state"]  # of its outgoing state


class Future(NamedTuple):
    """The cuts of one node as costs: has_theta·θ ≥ intercept + slope·state. The first is θ's proven lower bound."""

    intercept: Float[ndarray, " cut"]
    slope: Float[ndarray, "cut state"]
    has_theta: Bool[ndarray, " cut"]

    def value(self, states: Float[ndarray, "point state"]) -> Float[ndarray, " point"]:
        return (self.intercept + states @ self.slope.T)[:, self.has_theta].max(axis=1)


def futures(policy: Policy) -> list[list[Future]]:
    """The cost-to-go of each node of each parent. After the last stage of a line it is zero."""
    problem = policy.problem
    found = []
    states = len(problem.states) + len(problem.exogenous_states)
    for parent, least in enumerate(proven_lower_bounds(problem)):
        floor = Future(np.array([least]), np.zeros((1, states)), np.ones(1, bool))
        if parent == len(policy.cuts):
            found.append([floor] * len(problem.stages[-1].nodes))
            continue
        found.append([])
        for cuts in policy.cuts[parent]:
            sign = np.where(cuts.feasibility, 1.0, problem.sign)
            own = sign * cuts.intercept, sign[:, None] * cuts.slope, ~cuts.feasibility
            found[-1].append(Future(*map(np.concatenate, zip(floor, own, strict=True))))
    return found


def weighings(
    measure: RiskMeasure, values: Float[ndarray, "vertex opening"], chances: Float[ndarray, "vertex opening"]
) -> tuple[Float[ndarray, "vertex opening"], Float[ndarray, " vertex"]]:
    """The risk weights and the risk of each row of values."""
    values = np.where(chances > 0, values, 0.0)
    rows = np.minimum(np.arange(1 if len(values) == 1 else padded(len(values), 64)), len(values) - 1)
    weights, offset = (np.asarray(each)[: len(values)] for each in _weigh_rows(measure, values[rows], chances[rows]))
    weights = np.where(chances > 0, weights, 0.0)
    return weights, (weights * values).sum(axis=1) + offset


@jax.jit
def _weigh_rows(measure: RiskMeasure, values: ndarray, chances: ndarray) -> tuple[jax.Array, jax.Array]:
    return lax.map(lambda row: tuple(measure.weigh(*row)), (values, chances))


class Matcher:
    """That LP for the openings of one stage that can follow one node. It serves one incoming state after another."""

    def __init__(self, policy: Policy, number: int, chances: Float[ndarray, " opening"], after: list[Future]) -> None:
        problem = policy.problem
        self._number = number
        self._chances = chances
        self._openings = np.flatnonzero(chances)
        self._measure = measure_over(problem, policy.risk, np.array(number))
        self._stage = explicit(problem, problem.stages[number])
        self._endogenous = len(problem.states)
        self._after, self._node = after, problem.stages[number].node[self._openings]
        self._transposed = self._stage.matrix.at(self._openings).T
        units = tree_units(problem)
        self._quantity = units.quantity
        self._cost = abs(units.value)
        self._lp = self._assemble().lp()
        self._start_afresh()
        self.met_every_price = True

    def _own(self, data: ndarray, rank: int = 1) -> ndarray:
        return data[self._openings] if data.ndim > rank else data

    def _assemble(self) -> Assembly:
        stage = self._stage
        own = self._own
        count = len(self._openings)
        lp = Assembly()
        (rows, columns) = stage.matrix.shape
        quantity = self._quantity
        self._state = lp.columns(0.0, 0.0, stage.incoming.shape[1])
        self._risk = lp.columns(-np.inf, np.inf, 1)
        self._x = lp.columns(own(stage.lower) / quantity, own(stage.upper) / quantity, count, columns)
        self._theta, self._value = lp.columns(-np.inf, np.inf, 2, count)

        self._rows = lp.rows(own(stage.row_lower) / quantity, own(stage.row_upper) / quantity, count, rows)
        lp.add(self._rows[:, stage.matrix.row], self._x[:, stage.matrix.column], own(stage.matrix.values))
        lp.add(self._rows[:, stage.incoming.row], self._state[stage.incoming.column], own(stage.incoming.values))
        lp.add(self._rows, self._theta[:, None], own(stage.future) * (self._cost / quantity))

        constant = own(stage.constant, 0) / self._cost
        self._worth = lp.rows(constant, constant, count)
        lp.add(self._worth, self._value, 1.0)
        lp.add(self._worth[:, None], self._x, -own(stage.cost) * (quantity / self._cost))
        lp.add(self._worth, self._theta, -own(stage.discount, 0))
        return lp

    def _start_afresh(self) -> None:
        self._model = build_model(self._lp, options=_OPTIONS)
        self._held: set[object] = set()

    def match(
        self,
        state: Float[ndarray, " state"],
        weight: float,
        price: Float[ndarray, " state"] | None,
        outgoing: Float[ndarray, "opening state"],
        values: Float[ndarray, " opening"],
    ) -> Duals:
        """The duals that fit this weight and price. The initial state has no price, and stays where it is.

        `outgoing` and `values` are the policy's own at the state, and show which rows will be needed.
        """
        if len(self._held) > ROWS_AN_OPENING * (len(self._openings) + 10):
            self._start_afresh()
        state = state / self._quantity
        is_free = np.arange(len(state)) < (0 if price is None else self._endogenous)
        reach = is_free * REACH * (1 + np.abs(state))
        cost = np.append(0 * state if price is None else is_free * -price * (self._quantity / self._cost), weight)
        size = max(weight, 1e-6 * np.abs(cost).max()) or 1.0
        self._model.changeColsBounds(len(state), self._state, state - reach, state + reach)
        self._model.changeColsCost(len(cost), np.append(self._state, self._risk), cost / size)

        self._add_cuts(outgoing, None)
        self._add_weighing(values, -np.inf)
        for _ in range(MOST_ROUNDS):
            solution = self._solved()
            x = np.array(solution.col_value)
            added = self._add_cuts(x[self._x[:, self._stage.outgoing]] * self._quantity, x[self._theta] * self._cost)
            if not self._add_weighing(x[self._value] * self._cost, x[self._risk[0]] * self._cost) and not added:
                break
        reduced_cost = size * np.array(solution.col_dual)
        unmet = np.abs(reduced_cost[self._state[is_free]]).max(initial=0.0)
        self.met_every_price &= bool(unmet <= UNMET * (1 + np.abs(cost).max()))
        return self._read(size * np.array(solution.row_dual), reduced_cost)

    def _solved(self) -> HighsSolution:
        """HiGHS's solution. A state with no bound may need every cut, and a hot start may fail on rounding."""
        self._model.run()
        if self._model.getModelStatus() != HighsModelStatus.kOptimal:
            for child, node in enumerate(self._node):
                cuts = np.arange(len(self._after[node].intercept))
                self._hold(np.full(len(cuts), child), cuts, self._after[node])
            self._model.clearSolver()
            self._model.run()
        if self._model.getModelStatus() != HighsModelStatus.kOptimal:
            raise PrecisionError(f"HiGHS could not find the duals of stage {self._number + 1} that a gradient needs")
        return self._model.getSolution()

    def _add_cuts(self, outgoing: Float[ndarray, "opening state"], theta: ndarray | None) -> bool:
        """Add each opening's most violated cut, or with no θ its highest, and return whether any was new."""
        added = False
        for node in np.unique(self._node):
            future = self._after[node]
            children = np.flatnonzero(self._node == node)
            heights = future.intercept + outgoing[children] @ future.slope.T
            if theta is None:
                depths = np.where(future.has_theta, heights, -np.inf)
            else:
                allowed = theta[children] + VIOLATED * (self._cost + np.abs(theta[children]))
                depths = heights - np.where(future.has_theta, allowed[:, None], VIOLATED * self._quantity)
            wanted = depths.max(axis=1) > (-np.inf if theta is None else 0)
            added |= self._hold(children[wanted], depths.argmax(axis=1)[wanted], future)
        return added

    def _hold(self, children: Int[ndarray, " row"], cuts: Int[ndarray, " row"], future: Future) -> bool:
        pairs = list(zip(children.tolist(), cuts.tolist(), strict=True))
        is_new = np.array([pair not in self._held for pair in pairs], bool) & np.isfinite(future.intercept[cuts])
        self._held.update(pairs)
        children, cuts = children[is_new], cuts[is_new]
        unit = np.where(future.has_theta[cuts], self._cost, self._quantity)
        columns = np.column_stack([self._theta[children], self._x[children][:, self._stage.outgoing]])
        entries = np.column_stack([future.has_theta[cuts], -future.slope[cuts] * (self._quantity / unit[:, None])])
        self._add_rows(columns, entries, future.intercept[cuts] / unit)
        return bool(is_new.any())

    def _add_weighing(self, values: Float[ndarray, " opening"], held_at: float) -> bool:
        """Add the risk measure's supporting plane at these values, if Θ is below it and it is new."""
        every = np.zeros(len(self._chances))
        every[self._openings] = values
        (weights,), (risk,) = weighings(self._measure, every[None], self._chances[None])
        if risk - held_at <= VIOLATED * (self._cost + abs(risk)) or weights.tobytes() in self._held:
            return False
        self._held.add(weights.tobytes())
        columns = np.append(self._risk, self._value)
        entries = np.append(1.0, -weights[self._openings])
        self._add_rows(columns[None], entries[None], np.array([risk - weights @ every]) / self._cost)
        return True

    def _add_rows(self, columns: Int[ndarray, "row entry"], entries: ndarray, lower: Float[ndarray, " row"]) -> None:
        if len(lower):
            rows = np.arange(len(lower)).repeat(columns.shape[1])
            matrix = SparseMatrix.of((len(lower), len(self._lp.cost)), rows, columns.ravel(), entries.ravel())
            add_rows(self._model, matrix, lower, np.full(len(lower), np.inf))

    def _read(self, row_dual: ndarray, reduced_cost: ndarray) -> Duals:
        """The multipliers of the cuts are not read one by one: they are what balances the columns that cuts touch."""
        stage = self._stage
        own = self._own
        per_unit = self._cost / self._quantity
        weight = row_dual[self._worth]
        row_dual = row_dual[self._rows] * per_unit
        reduced_cost = reduced_cost[self._x] * per_unit
        future_weight = weight * own(stage.discount, 0) - (row_dual * own(stage.future)).sum(axis=1)
        price = reduced_cost - weight[:, None] * own(stage.cost) + self._transposed.times(row_dual)
        return Duals(weight.clip(0), row_dual, reduced_cost, future_weight.clip(0), price[:, stage.outgoing])
