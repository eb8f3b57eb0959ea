"""Checks that a problem is well formed, with messages that name the place."""

import numpy as np
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.model.arguments import SUM_TOLERANCE
from jaxsddp.model.discounting import check_discount
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.sparse import Sparse

LARGEST = 1e20  # a limit this large is no limit
WHOLE = 1e-9  # a limit this near an integer is that integer


def check(problem: Problem, finished: bool = True) -> None:
    """Raise `InputError` at the first fault. Messages count stages and openings from one.

    A problem that is not `finished` has no states yet for the slopes in its prices.
    """
    if not isinstance(problem, Problem):
        hint = (
            "call its `build()`" if hasattr(problem, "build") else "`Model.build`, `load` and `Case.problem` give one"
        )
        raise InputError(f"expected a Problem, not a {type(problem).__name__}: {hint}")
    if not problem.stages:
        raise InputError("the problem has no stages")
    _numbers("the initial state", problem.initial, (problem.states,))
    _numbers("the initial exogenous state", problem.exogenous_initial, (problem.exogenous_states,))
    nodes = 1
    for index, stage in enumerate(problem.stages):
        place = f"stage {index + 1}"
        _stage(place, stage, problem)
        _probabilities(place, stage.probabilities, nodes, stage.openings)
        if finished and (stage.price_cost or problem.concave_states):
            _saddle(place, stage, problem)
        nodes = len(stage.nodes)
    if cycle := problem.cycle:
        if not 0 <= cycle.stage < len(problem.stages):
            raise InputError(f"the cycle returns to stage {cycle.stage + 1}, which does not exist")
        _probabilities("the cycle", cycle.probabilities, nodes, problem.stages[cycle.stage].openings)
        check_discount(problem)


def _stage(place: str, stage: Stage, problem: Problem) -> None:
    rows, columns, count = stage.rows, stage.columns, stage.openings
    if count == 0:
        raise InputError(f"{place} has no openings")
    if np.min(stage.node) < 0 or np.max(stage.node) >= len(stage.nodes):
        raise InputError(f"{place}: an opening belongs to a node that does not exist")
    outgoing = set(np.asarray(stage.outgoing).tolist()) & set(range(len(columns)))
    if not len(outgoing) == len(stage.outgoing) == len(problem.states):
        raise InputError(f"{place}: each of the {len(problem.states)} states needs a column of its own")
    _numbers(f"{place}: the cost", stage.cost, (columns,), count)
    _numbers(f"{place}: the constant cost", stage.constant, (), count)
    _numbers(f"{place}: the discount", stage.discount, (), count)
    _matrix(f"{place}: the coefficient", stage.sparse_matrix, (rows, columns), count)
    _matrix(f"{place}: the incoming coefficient", stage.sparse_incoming, (rows, problem.states), count)
    _limits(place, stage.lower, stage.upper, columns, count)
    _limits(place, stage.row_lower, stage.row_upper, rows, count)
    if not stage.is_linear:
        _integers_and_squares(place, stage)
    if np.min(stage.discount) < 0:
        raise InputError(f"{place}: the discount is negative")
    if lags := problem.exogenous_states:
        if stage.exogenous is None:
            raise InputError(f"{place} does not say how the exogenous states move")
        _matrix(f"{place}: the lag coefficient", stage.exogenous.sparse_matrix, (lags, lags))
        _numbers(f"{place}: the random factor", stage.exogenous.scale, (lags,), count)
        _numbers(f"{place}: the random shift", stage.exogenous.shift, (lags,), count)
        _matrix(f"{place}: the exogenous coefficient", stage.exogenous.sparse_effect, (rows, lags))


def _saddle(place: str, stage: Stage, problem: Problem) -> None:
    if not stage.is_linear:
        raise InputError(f"{place} has integers or squares, which a problem with price states or hidden nodes cannot")
    if cost := stage.price_cost:
        _matrix(f"{place}: the price's coefficient", cost, (stage.columns, problem.exogenous_states), stage.openings)
        if not {problem.exogenous_states[state] for state in cost.column} <= set(problem.concave_states):
            raise InputError(f"{place} has a price that is not among the problem's `concave_states`: use a `Model`")


def _integers_and_squares(place: str, stage: Stage) -> None:
    if not np.isin(np.append(stage.integer, stage.squares), np.arange(len(stage.columns))).all():
        raise InputError(f"{place}: `integer` or `squares` holds the number of a column that does not exist")
    free = np.setdiff1d(stage.squares, np.append(stage.integer, stage.outgoing))
    if stage.squares.shape[1:] != (2,) or len(free) < stage.squares.size:
        raise InputError(f"{place}: `squares` must be pairs of distinct columns that are neither states nor integers")
    lower, upper = np.broadcast_arrays(stage.lower[..., stage.integer], stage.upper[..., stage.integer])
    if (empty := np.ceil(lower - WHOLE) > upper + WHOLE).any():
        where = _where(empty, (tuple(stage.columns[column] for column in stage.integer),))
        raise InputError(f"{place}: the limits{where}, {lower[empty][0]:g} to {upper[empty][0]:g}, hold no integer")


def _where(faulty: ndarray, axes: tuple[tuple[str, ...], ...]) -> str:
    index = np.argwhere(np.atleast_1d(faulty))[0][: faulty.ndim].tolist()
    opening = f" in opening {index.pop(0) + 1}" if len(index) > len(axes) else ""
    names = ", ".join(repr(axis[at]) for axis, at in zip(axes, index, strict=True))
    return (f" of {names}" if names else "") + opening


def _numbers(
    what: str, values: ndarray, axes: tuple[tuple[str, ...], ...], openings: int | None = None, limit: bool = False
) -> None:
    values, shape = np.asarray(values), tuple(map(len, axes))
    if values.shape not in (shape, (openings, *shape)):
        raise InputError(f"{what} has shape {values.shape}, where {shape} is needed")
    if np.isnan(values).any():
        raise InputError(f"{what}{_where(np.isnan(values), axes)} is NaN")
    if not limit and (huge := np.abs(values) >= LARGEST).any():
        raise InputError(f"{what}{_where(huge, axes)} is {values[huge][0]:g}; it must be smaller than {LARGEST:g}")


def _matrix(what: str, matrix: Sparse, axes: tuple[tuple[str, ...], ...], openings: int | None = None) -> None:
    found, shape = (*matrix.values.shape[:-1], *matrix.shape), tuple(map(len, axes))
    if found not in (shape, (openings, *shape)):
        raise InputError(f"{what} has shape {found}, where {shape} is needed")
    if (faulty := ~(np.abs(matrix.values) < LARGEST)).any():
        entry = np.argwhere(faulty)[0, -1]
        names = (axes[0][matrix.row[entry]],), (axes[1][matrix.column[entry]],)
        _numbers(what, matrix.values[..., entry, None, None], names, openings)


def _limits(place: str, lower: ndarray, upper: ndarray, names: tuple[str, ...], openings: int) -> None:
    _numbers(f"{place}: the lower limit", lower, (names,), openings, limit=True)
    _numbers(f"{place}: the upper limit", upper, (names,), openings, limit=True)
    lower, upper = np.broadcast_arrays(lower, upper)
    if (empty := (lower > upper) | (lower >= LARGEST) | (upper <= -LARGEST)).any():
        limits = f"{lower[empty][0]:g} to {upper[empty][0]:g}"
        raise InputError(f"{place}: the limits{_where(empty, (names,))}, {limits}, leave no value")


def _probabilities(place: str, probabilities: ndarray, nodes: int, openings: int) -> None:
    if np.shape(probabilities) != (nodes, openings):
        raise InputError(f"{place}: the probabilities have shape {np.shape(probabilities)}, not {(nodes, openings)}")
    if not (probabilities >= 0).all():
        raise InputError(f"{place}: a probability is negative or NaN")
    for node, total in enumerate(probabilities.sum(axis=1)):
        if abs(total - 1) > SUM_TOLERANCE:
            after = f" after node {node + 1}" if nodes > 1 else ""
            raise InputError(f"{place}: the probabilities{after} sum to {total:.10g}, not to one")
