"""What the policy does in its first stage, as training goes on. That is the decision which will be carried out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.evaluation.outcome import Simulation
from jaxsddp.evaluation.simulation import simulate
from jaxsddp.model.policy import Policy

GROWTH = 1.1  # of the trial paths between two looks, each of which prepares the whole problem once more
FREE = 0.01  # a price below this share of the cheapest variable's cost is as good as zero
WORTHLESS = 1e-4  # and so are states whose whole range is worth less than this share of the bound


class FirstStage(NamedTuple):
    """The first stage in each of its openings, after so many iterations and trial paths."""

    iterations: int
    paths: int
    bound: float
    simulation: Simulation

    def _mean(self, by_opening: Float[ndarray, "opening item"]) -> Float[ndarray, " item"]:
        return np.average(by_opening, axis=0, weights=self.simulation.probability)

    def figures(self, rows: str, variables: str) -> list[tuple[Float[ndarray, " item"], float]]:
        """The duals of a family of rows, the values of a family of variables, and the worth of the states.

        Each comes with the size below which it is noise. A state's marginal value counts for its whole range.
        """
        simulation = self.simulation
        problem = self.simulation.problem
        stage = problem.stages[simulation.stages[-1]]
        is_row, is_variable = in_family(stage.rows, rows), in_family(stage.columns, variables)
        costs = np.abs(np.atleast_2d(stage.cost)[0, is_variable])
        cheapest = costs[costs > 0].min() if costs.any() else 0.0
        span = np.atleast_2d(stage.upper - stage.lower)[0, stage.outgoing]
        span = np.where(np.isfinite(span), span, np.maximum(np.abs(problem.initial), 1.0))
        return [
            (self._mean(simulation.stage_duals(-1)[0][:, is_row]), FREE * cheapest * is_row.sum()),
            (self._mean(simulation.stage_values(-1)[:, is_variable]), 0.0),
            (self._mean(simulation.marginal_state[:, -1, : len(span)]) * span, WORTHLESS * abs(self.bound)),
        ]


def in_family(names: tuple[str, ...], family: str) -> ndarray:
    return np.array([name.partition("[")[0] == family for name in names], bool)


def solve_first_stage(policy: Policy) -> Simulation:
    """By HiGHS, which needs no compilation. A stage that a change to the problem has put in front is passed through."""
    stages = policy.problem.stages
    first = next((number for number, stage in enumerate(stages) if stage.levers), 0) if policy.problem.variant else 0
    openings = np.flatnonzero(stages[first].probabilities[0])
    paths = np.c_[np.zeros((len(openings), first), int), openings]
    return simulate(policy, openings=paths, record=True, solver="highs")


def movement(earlier: FirstStage, latest: FirstStage, rows: str, variables: str) -> float:
    """The most that one kind of figure has moved: the sum of its changes, as a share of the sum of its sizes."""
    shares = []
    for (then, _), (now, noise) in zip(earlier.figures(rows, variables), latest.figures(rows, variables), strict=True):
        size = max(np.abs(then).sum(), np.abs(now).sum(), noise)
        shares.append(np.abs(now - then).sum() / size if size else 0.0)
    return float(np.nan_to_num(shares, nan=np.inf).max())  # an infeasible opening has NaN
