"""One stage, or the whole tree, as an LP file or an MPS file that any solver reads."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.evaluation.assembly import Assembly
from jaxsddp.evaluation.whole_tree import deterministic_equivalent
from jaxsddp.formats.exchange.json_files import as_path
from jaxsddp.formats.output import check_free, write_atomically
from jaxsddp.inputs import whole
from jaxsddp.model.explicit import explicit
from jaxsddp.model.linear_program import LinearProgram
from jaxsddp.model.lp_text import ending_of, lp_text
from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.model.problem import Problem
from jaxsddp.model.saddle import refuse_saddle
from jaxsddp.model.states import as_states, state_names
from jaxsddp.model.validation import check
from jaxsddp.risk import RiskMeasure
from jaxsddp.sddp.result import Training, as_policy, as_problem


class _Named(NamedTuple):
    """A minimisation, with a name for each of its columns and rows."""

    lp: Assembly
    columns: dict[int, str]
    rows: dict[int, str]
    integer: ndarray


def write_lp(
    source: Problem | Policy | Training,
    path: str | Path,
    *,
    stage: int | None = None,
    opening: int = 0,
    state: Any = None,
    risk: RiskMeasure | None = None,
    overwrite: bool = False,
) -> None:
    """Write the whole tree, or one opening of one stage, as an LP or a MILP for another solver.

    Args:
        source: A problem. With a policy or a training, a stage also gets its cuts, and the tree its risk measure.
        path: The file, whose name ends in .lp or .mps.
        stage: The stage to write, counted from zero. By default the whole tree is written, as `exact` solves it.
        opening: The opening of that stage, counted from zero.
        state: What enters that stage, as an array or by name. By default each state has its initial value.
        risk: The risk measure of the whole tree.
        overwrite: Whether to replace a file that exists.
    """
    path = as_path(path)
    ending = ending_of(path)
    check_free(path, overwrite)
    policy = as_policy(source) if isinstance(source, Policy | Training) else None
    problem = policy.problem if policy else as_problem(source)
    check(problem)
    if stage is None:
        if opening or state is not None:
            raise InputError("an opening and a state belong to one stage's LP, so say which stage")
        named = _tree(problem, risk or (policy.risk if policy else None))
    else:
        if risk is not None:
            raise InputError("a risk measure belongs to the whole tree, and one opening of a stage has none")
        refuse_saddle(problem, "only the whole tree can be written")
        stage = whole(stage, "the stage, counted from zero,", most=len(problem.stages) - 1)
        opening = whole(opening, "the opening, counted from zero,", most=problem.stages[stage].openings - 1)
        named = _stage(problem, policy, stage, opening, state)
    program = _program(named, problem.maximise)
    height, width = program.matrix.shape
    columns = [named.columns.get(column, f"auxiliary#{column}") for column in range(width)]
    rows = [named.rows.get(row, f"auxiliary#{row}") for row in range(height)]
    write_atomically(path, lp_text(program, columns, rows, ending), overwrite)


def _refuse_squares(problem: Problem, stages: Sequence[int]) -> None:
    for number in stages:
        stage = problem.stages[number]
        for _, square in stage.squares[:1]:
            raise InputError(
                f"stage {number + 1} has the square {stage.columns[square]}, and only linear rows are written; "
                "StochOptFormat keeps squares"
            )


def _tree(problem: Problem, risk: RiskMeasure | None) -> _Named:
    """A name ends in its vertex's path: `volume@1.3.2` follows the first, third and second openings."""
    _refuse_squares(problem, range(len(problem.stages)))
    lp, depths = deterministic_equivalent(problem, risk)
    columns = {state: f"initial({name})" for state, name in enumerate(problem.states)}
    rows: dict[int, str] = {}
    paths = [""]
    integer: list[np.ndarray] = []
    for stage, children in zip(problem.stages, depths, strict=True):
        steps = zip(children.parent.tolist(), children.opening.tolist(), strict=True)
        paths = [f"{paths[parent]}{'.' if paths[parent] else '@'}{opening + 1}" for parent, opening in steps]
        # Past some length a path is no help, and the vertex's number will do.
        ends = paths if len(paths[0]) < 60 else [f"@{len(integer) + 1}#{each + 1}" for each in range(len(paths))]
        for known, places, names in (columns, children.x, stage.columns), (rows, children.rows, stage.rows):
            known.update(zip(places.ravel().tolist(), (name + end for end in ends for name in names), strict=True))
        integer.append(children.x[:, stage.integer].ravel())
    return _Named(lp, columns, rows, np.concatenate(integer))


def _stage(problem: Problem, policy: Policy | None, number: int, opening: int, state: Any) -> _Named:
    """The incoming states are fixed columns, so that a reader can change them or ask for their reduced costs."""
    _refuse_squares(problem, [number])
    stage, entering = problem.stages[number], as_states(problem, state)
    if entering.ndim > 1 or not np.isfinite(entering).all():
        raise InputError("a stage's LP has one incoming state, of finite numbers")
    plain, lp = explicit(problem, stage), Assembly()

    def own(data: ndarray, rank: int = 1) -> ndarray:
        return data[opening] if data.ndim > rank else data

    x = lp.columns(own(plain.lower), own(plain.upper), plain.matrix.shape[1])
    incoming, constant = lp.columns(entering, entering, len(entering)), lp.columns(1.0, 1.0, 1)
    body = lp.rows(own(plain.row_lower), own(plain.row_upper), plain.matrix.shape[0])
    for matrix, read in (plain.matrix, x), (plain.incoming, incoming):
        lp.add(body[matrix.row], read[matrix.column], own(matrix.values))
    lp.charge(x, own(plain.cost))
    lp.charge(constant, plain.constant[opening])
    columns = [*stage.columns, *problem.exogenous_states, *(f"incoming({name})" for name in state_names(problem))]
    columns.append("constant")
    rows = [*stage.rows, *problem.exogenous_states]

    has_future = policy is not None and number + 1 < len(policy.cuts)
    cuts = policy.cuts[number + 1][stage.node[opening]] if policy and has_future else Cuts.none(len(entering))
    # In a maximisation, the column is the profit to go, and its sign turns with that of the objective.
    signs = np.where(cuts.feasibility, 1.0, problem.sign)
    cut_rows = lp.rows(signs * cuts.intercept, np.inf, len(signs))
    lp.add(cut_rows[:, None], x[plain.outgoing], -signs[:, None] * cuts.slope)
    rows += [f"{'feasibility_cut' if kind else 'cut'}[{cut + 1}]" for cut, kind in enumerate(cuts.feasibility)]
    if not cuts.feasibility.all():
        future = lp.columns(-np.inf, np.inf, 1)
        lp.add(cut_rows, future, problem.sign * ~cuts.feasibility)
        lp.add(body, future, problem.sign * own(plain.future))
        lp.charge(future, problem.sign * own(plain.discount, 0))
        columns.append("profit_to_go" if problem.maximise else "cost_to_go")
    return _Named(lp, dict(enumerate(columns)), dict(enumerate(rows)), stage.integer)


def _program(named: _Named, maximise: bool) -> LinearProgram:
    from scipy.sparse import csr_array

    lp = named.lp
    bounds, limits = np.concatenate(lp.bounds, axis=1), np.concatenate(lp.limits, axis=1)
    cost = np.zeros(bounds.shape[1])
    for columns, values in lp.costs:
        cost[columns] = values
    row, column, value = map(np.concatenate, zip(*lp.entries, strict=True))
    return LinearProgram(
        cost=0.0 - cost if maximise else cost,
        lower=bounds[0],
        upper=bounds[1],
        integer=np.isin(np.arange(len(cost)), named.integer),
        matrix=csr_array((value, (row, column)), shape=(limits.shape[1], len(cost))),
        row_lower=limits[0],
        row_upper=limits[1],
        maximise=maximise,
    )
