"""What a simulation returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.evaluation.estimate import Estimate
from jaxsddp.inputs import text, whole
from jaxsddp.model.problem import Problem
from jaxsddp.sddp.forward import Record


@dataclass(frozen=True, eq=False)
class Simulation:
    """Scenarios in the user's units. With `record=True`, `simulation["name"]` has the values of a variable.

    From the stage at which a scenario is infeasible its numbers are NaN. Its total is infinite, and so is the estimate.

    Attributes:
        problem: The problem that the policy ran on.
        stages: The stage of each step. A cycle is unrolled.
        openings: The opening of each scenario in each step.
        costs: Each step's cost. It is not discounted, and leaves out any penalty of a transform.
        discounts: What each step's cost weighs in the total.
        total: Each scenario's discounted cost.
        states: The state that leaves each step. Its endogenous part comes first, and then its exogenous part.
        feasible: Whether a scenario had a solution in every step.
        probability: The probability of sampling each scenario's path.
        lp_solves: The number of LPs solved.
        fallbacks: The LPs that went to HiGHS, because the solver could not verify its answer.
        rest: What a cycle costs after the last step.
    """

    problem: Problem
    stages: Int[ndarray, " step"]
    openings: Int[ndarray, "scenario step"]
    costs: Float[ndarray, "scenario step"]
    discounts: Float[ndarray, "scenario step"]
    total: Float[ndarray, " scenario"]
    states: Float[ndarray, "scenario step state"]
    feasible: Bool[ndarray, " scenario"]
    probability: Float[ndarray, " scenario"]
    lp_solves: int
    fallbacks: int
    _record: Record | None
    rest: Estimate = Estimate(0.0, 0.0, 0.0)  # noqa: RUF009
    _inflation: float = 1.0  # of the mean's variance, where scenarios are not independent

    @property
    def estimate(self) -> Estimate:
        """The mean total, with the rest of a cycle that was not cut short by `steps`."""
        return Estimate.of(self.total, self._inflation).plus(self.rest)

    def __getitem__(self, column: str) -> Float[ndarray, "scenario step"]:
        """A variable's values; NaN in stages that do not have it."""
        return self._named(self._recorded.x, column, "variable")

    def reduced_cost(self, column: str) -> Float[ndarray, "scenario step"]:
        """The change in a stage's value for one more unit on the bound at which a variable rests."""
        return self._named(self._recorded.reduced_cost, column, "variable")

    def dual(self, row: str) -> Float[ndarray, "scenario step"]:
        """The change in a stage's value for one more unit on a row's right-hand side."""
        return self._named(self._recorded.row_dual, row, "row")

    def stage_values(self, step: int) -> Float[ndarray, "scenario column"]:
        """The values of all the variables in one step."""
        step = self._step(step)
        return self._recorded.x[:, step, : len(self.problem.stages[self.stages[step]].columns)]

    def stage_duals(self, step: int) -> tuple[Float[ndarray, "scenario row"], Float[ndarray, "scenario column"]]:
        """The duals of all the rows, and the reduced costs of all the variables, in one step."""
        step = self._step(step)
        stage = self.problem.stages[self.stages[step]]
        record = self._recorded
        return record.row_dual[:, step, : len(stage.rows)], record.reduced_cost[:, step, : len(stage.columns)]

    @property
    def marginal_state(self) -> Float[ndarray, "scenario step state"]:
        """The change in a stage's value for one more unit of each incoming state."""
        return np.asarray(self._recorded.marginal_state)

    @property
    def _recorded(self) -> Record:
        if self._record is None:
            raise InputError("variables and duals are kept only by simulate(..., record=True)")
        return self._record

    def _step(self, step: Any) -> int:
        return whole(step, "the step, counted from zero,", -len(self.stages), len(self.stages) - 1)

    def _named(self, table: Any, name: str, kind: str) -> ndarray:
        text(name, f"the name of a {kind}")
        found = np.full(self.costs.shape, np.nan)
        holders = {
            index: stage
            for index, stage in enumerate(self.problem.stages)
            if name in (stage.rows if kind == "row" else stage.columns)
        }
        if not holders:
            known = (each for stage in self.problem.stages for each in (stage.rows if kind == "row" else stage.columns))
            member = next((f"; name one, such as {each!r}" for each in known if each.startswith(f"{name}[")), "")
            raise InputError(f"the problem has no {kind} named {name!r}{member}")
        for index in holders.keys() & set(self.stages.tolist()):
            stage = holders[index]
            at = (stage.rows if kind == "row" else stage.columns).index(name)
            found[:, self.stages == index] = table[:, self.stages == index, at]
        return found
