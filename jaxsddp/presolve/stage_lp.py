"""A stage as a minimisation whose columns are its outgoing states, then θ, then the rest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.model.explicit import unlimited
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.robust import chosen_levers
from jaxsddp.model.sparse import Sparse


class StageLP(NamedTuple):
    """row_lower ≤ matrix·x + inputs·u ≤ row_upper, where u is the incoming states, the new exogenous states and
    the moves of the levers."""

    cost: Float[ndarray, "*opening column"]
    constant: Float[ndarray, "*opening"]
    reported_cost: Float[ndarray, "*opening column"]  # differs from `cost` under a surrogate
    reported_constant: Float[ndarray, "*opening"]
    matrix: Sparse
    inputs: Sparse
    row_lower: Float[ndarray, "*opening row"]
    row_upper: Float[ndarray, "*opening row"]
    lower: Float[ndarray, "*opening column"]
    upper: Float[ndarray, "*opening column"]
    lever_upper: Sparse  # how the levers move `upper`
    coupled: int  # the states and θ, which the cuts touch

    @staticmethod
    def of(problem: Problem, stage: Stage, lever_names: Sequence[str]) -> StageLP:
        sign = problem.sign
        objective = stage.objective
        levers = chosen_levers(stage, lever_names)
        order = positions(stage).argsort()
        rows = len(stage.rows)
        lags = len(problem.exogenous_states)
        endogenous = len(stage.outgoing)
        with_theta = np.insert(order, endogenous, len(order))

        def by_column(own: ndarray, theta: ndarray | float) -> ndarray:
            own = np.broadcast_to(own, (*np.broadcast_shapes(own.shape[:-1], np.shape(theta)), own.shape[-1]))
            return np.insert(own[..., order], endogenous, theta, axis=-1)

        effect = stage.exogenous.sparse_effect if stage.exogenous and lags else Sparse.zeros(rows, lags)
        lever_rows = levers.sparse_rows.with_values(-levers.sparse_rows.values)
        return StageLP(
            by_column(sign * objective.cost, objective.discount),
            sign * objective.constant,
            by_column(sign * stage.cost, 0.0),
            sign * stage.constant,
            Sparse.blocks([[stage.sparse_matrix, sign * objective.future[..., None]]]).take(columns=with_theta),
            Sparse.blocks([[stage.sparse_incoming, effect, lever_rows]]),
            unlimited(stage.row_lower),
            unlimited(stage.row_upper),
            unlimited(by_column(stage.lower, -np.inf)),
            unlimited(by_column(stage.upper, np.inf)),
            levers.sparse_upper.padded(rows=1).take(with_theta),
            endogenous + 1,
        )

    def with_rows(self, kept: Int[ndarray, " kept"]) -> StageLP:
        return self._replace(
            matrix=self.matrix.take(kept),
            inputs=self.inputs.take(kept),
            row_lower=self.row_lower[..., kept],
            row_upper=self.row_upper[..., kept],
        )

    def with_columns(self, kept: Int[ndarray, " kept"]) -> StageLP:
        return self._replace(
            cost=self.cost[..., kept],
            reported_cost=self.reported_cost[..., kept],
            matrix=self.matrix.take(columns=kept),
            lower=self.lower[..., kept],
            upper=self.upper[..., kept],
            lever_upper=self.lever_upper.take(kept),
        )


def positions(stage: Stage) -> Int[ndarray, " column"]:
    """Where each of a stage's columns sits in its `StageLP`."""
    others = np.ones(len(stage.columns), bool)
    others[stage.outgoing] = False
    position = len(stage.outgoing) + np.cumsum(others)
    position[stage.outgoing] = np.arange(len(stage.outgoing))
    return position
