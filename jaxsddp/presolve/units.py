"""The units in which the solvers work. They are powers of two, so changing to them loses no digit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from batchlp.scaling import equilibrate, unit_of_costs, unit_of_limits
from batchlp.sparse_matrix import SparseMatrix
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.saddle import concave_places
from jaxsddp.model.sparse import Sparse
from jaxsddp.presolve.lifting import fit_squares
from jaxsddp.presolve.reduction import Answer, Restore
from jaxsddp.presolve.stage_lp import StageLP, positions


@dataclass(frozen=True, eq=False)
class Units:
    """What one scaled unit is worth in the user's units, and the way back from the tables to the user's stages."""

    row: Sequence[Float[ndarray, " row"]]  # by stage
    column: Sequence[Float[ndarray, " column"]]
    state: Float[ndarray, " state"]  # endogenous, then exogenous
    cost: float  # negative for a maximisation
    restores: Sequence[Restore]

    def scaled(self, number: int, lp: StageLP) -> StageLP:
        row = self.row[number]
        column = self.column[number]
        cost = abs(self.cost)
        inputs = np.append(self.state, np.ones(lp.lever_upper.shape[1]))

        def times(matrix: Sparse, by_row: ndarray, by_column: ndarray) -> Sparse:
            return matrix.with_values(matrix.values * (by_column[matrix.column] / by_row[matrix.row]))

        return StageLP(
            lp.cost * (column / cost),
            lp.constant / cost,
            lp.reported_cost * (column / cost),
            lp.reported_constant / cost,
            times(lp.matrix, row, column),
            times(lp.inputs, row, inputs),
            lp.row_lower / row,
            lp.row_upper / row,
            lp.lower / column,
            lp.upper / column,
            times(lp.lever_upper, column, inputs[len(self.state) :]),
            lp.coupled,
        )

    def restored(self, number: int, stage: Stage, answer: Answer, openings: ndarray, inputs: ndarray) -> Answer:
        """Answers from the tables as answers to the user's stage, given its inputs in the user's units."""
        row = self.row[number]
        column = self.column[number]
        cost = abs(self.cost)
        x = answer.x[:, : len(column)] * column
        reduced_cost = answer.reduced_cost[:, : len(column)] * (cost / column)
        unscaled = Answer(x, answer.row_dual[:, : len(row)] * (cost / row), reduced_cost)
        x, row_dual, reduced_cost = self.restores[number](unscaled, openings, inputs)
        sign = np.sign(self.cost)
        own = positions(stage)
        return Answer(x[:, own], sign * row_dual, sign * reduced_cost[:, own])


def choose_units(problem: Problem, lps: Sequence[StageLP], restores: Sequence[Restore], like: Units | None) -> Units:
    endogenous = len(problem.states)
    rows, columns = _balanced(lps, endogenous)
    volume = _unit_of_volumes(problem, lps, rows, columns)
    rows, columns = [row * volume for row in rows], [column * volume for column in columns]
    for column in columns if like else ():
        column[:endogenous] = like.state[:endogenous]  # type: ignore[union-attr]
    for column, stage in zip(columns, problem.stages, strict=True):
        fit_squares(column, stage)
    cost = abs(like.cost) if like else _unit_of_costs(_at_usual_prices(problem, lps), columns, endogenous)
    for column in columns:
        column[endogenous] = cost
        if problem.hidden:  # the slope in a belief is a cost too
            column[concave_places(problem)[1]] = cost
    state = np.append(columns[0][:endogenous], np.ones(len(problem.exogenous_states)))
    return Units(rows, columns, state, problem.sign * cost, restores)


def _at_usual_prices(problem: Problem, lps: Sequence[StageLP]) -> list[StageLP]:
    """The LPs with the costs that exogenous prices add, where each process follows its mean."""
    if not problem.concave_states:
        return list(lps)
    prices = problem.exogenous_initial
    priced = []
    for stage, lp in zip(problem.stages, lps, strict=True):
        assert stage.exogenous
        move = stage.exogenous
        added = np.zeros(lp.cost.shape[-1])
        prices = np.atleast_2d(np.abs(move.scale * move.sparse_matrix.times(prices) + move.shift)).mean(axis=0)
        if stage.price_cost:
            added[positions(stage)] = np.abs(stage.price_cost.at(0).times(prices))
        priced.append(lp._replace(cost=np.abs(lp.cost) + added))
    return priced


def _balanced(lps: Sequence[StageLP], endogenous: int) -> tuple[list[ndarray], list[ndarray]]:
    """Equilibrate all stages as one matrix. A state is one column of it, as it leaves any stage and enters the next."""
    row_starts = np.cumsum([0, *(lp.matrix.shape[0] for lp in lps)])
    column_starts = np.cumsum([endogenous, *(lp.matrix.shape[1] for lp in lps)])
    entries = []
    for lp, top, left in zip(lps, row_starts, column_starts, strict=False):
        for matrix, counted in (
            (lp.matrix, lp.matrix.column != endogenous),
            (lp.inputs, lp.inputs.column < endogenous),
        ):
            column = np.where(matrix.column < endogenous, matrix.column, left + matrix.column)
            size = np.abs(np.atleast_2d(matrix.values)).max(axis=0)
            entries.append((top + matrix.row[counted], column[counted], size[counted]))
    row, column, size = map(np.concatenate, zip(*entries, strict=True))
    row, column = equilibrate(SparseMatrix.of((row_starts[-1], column_starts[-1]), row, column, size))
    own = np.split(column, column_starts[:-1])[1:]
    return np.split(1 / row, row_starts[1:-1]), [np.append(column[:endogenous], each[endogenous:]) for each in own]


def _unit_of_volumes(problem: Problem, lps: Sequence[StageLP], rows: list[ndarray], columns: list[ndarray]) -> float:
    lower = [problem.initial / columns[0][: len(problem.initial)]]
    upper = []
    upper += lower
    for lp, row, column in zip(lps, rows, columns, strict=True):
        lower += [np.atleast_2d(lp.row_lower)[0] / row, np.atleast_2d(lp.lower)[0] / column]
        upper += [np.atleast_2d(lp.row_upper)[0] / row, np.atleast_2d(lp.upper)[0] / column]
    return float(unit_of_limits(np.concatenate(lower), np.concatenate(upper)))


def _unit_of_costs(lps: Sequence[StageLP], columns: list[ndarray], endogenous: int) -> float:
    """Each price counts once, however many columns have it."""
    prices = np.concatenate([np.delete(np.abs(np.atleast_2d(lp.cost)).max(axis=0), endogenous) for lp in lps])
    distinct = np.unique(prices, return_index=True)[1]
    return float(unit_of_costs((prices * np.concatenate([np.delete(each, endogenous) for each in columns]))[distinct]))
