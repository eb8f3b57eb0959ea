"""The LP of a stage with integers or squares, laid out for the folder `integer`. It is not reduced.

The pairs of its squares come right after θ, where cuts can touch them. With integers, the rows read each state
through a column of its own, a *copy*, so that the row which ties the copy to the state can be priced out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.sparse import Sparse, joined
from jaxsddp.presolve.reduction import Answer, Restore
from jaxsddp.presolve.stage_lp import StageLP, positions


class Layout(NamedTuple):
    order: Int[ndarray, " column"]  # the columns of the `StageLP`, as the lifted LP has them
    integer: Int[ndarray, " integer"]
    copied: Int[ndarray, " copy"]  # the endogenous states that the stage reads, then all the exogenous ones
    copy_columns: Int[ndarray, " copy"]
    copy_rows: Int[ndarray, " copy"]

    @staticmethod
    def of(problem: Problem, stage: Stage) -> Layout:
        position = positions(stage)
        endogenous = len(problem.states)
        columns = len(stage.columns) + 1
        leading = np.append(np.arange(endogenous + 1), position[stage.squares])
        order = np.append(leading, np.setdiff1d(np.arange(columns), leading))
        states = np.append(
            np.unique(stage.sparse_incoming.column), endogenous + np.arange(len(problem.exogenous_states))
        )
        copies = np.arange(len(states) if len(stage.integer) else 0)
        integer = order.argsort()[position[stage.integer]]
        return Layout(order, integer, states[copies], columns + copies, len(stage.rows) + copies)


def fit_squares(unit: Float[ndarray, " column"], stage: Stage) -> None:
    """Give the squares of a lifted LP units that suit their roots'. They err low, since tolerances are absolute."""
    pairs = unit[len(stage.outgoing) + 1 :][: stage.squares.size]
    powers = np.log2(pairs[::2])
    pairs[1::2] = 2 ** np.round(np.minimum(2 * powers, 1.75 * powers))


def lift(lp: StageLP, layout: Layout) -> tuple[StageLP, Restore]:
    lp, count, (rows, columns) = lp.with_columns(layout.order), len(layout.copied), lp.matrix.shape
    zeros = np.zeros(count)
    inputs = lp.inputs
    direct = ~np.isin(inputs.column, layout.copied)
    other_inputs = Sparse(inputs.shape, inputs.row[direct], inputs.column[direct], inputs.values[..., direct])
    ties = Sparse.from_entries((count, inputs.shape[1]), np.arange(count), layout.copied, -1.0)
    lifted = lp._replace(
        cost=joined([lp.cost, zeros]),
        reported_cost=joined([lp.reported_cost, zeros]),
        matrix=Sparse.blocks(
            [
                [lp.matrix, inputs.take(columns=layout.copied)],
                [Sparse.zeros(count, columns), Sparse.diagonal(zeros + 1)],
            ]
        ),
        inputs=Sparse.blocks([[other_inputs], [ties]]),
        row_lower=joined([lp.row_lower, zeros]),
        row_upper=joined([lp.row_upper, zeros]),
        lower=joined([lp.lower, zeros - np.inf]),
        upper=joined([lp.upper, zeros + np.inf]),
        lever_upper=lp.lever_upper.padded(rows=count),
    )

    def restore(answer: Answer, openings: ndarray, inputs: ndarray) -> Answer:
        back = layout.order.argsort()
        return Answer(answer.x[:, back], answer.row_dual[:, :rows], answer.reduced_cost[:, back])

    return lifted, restore
