"""Cuts that hold round a cycle before any training.

A line of stages builds its cuts up from a known end. A cycle has none, and with revenue no constant may lie below
its cost-to-go at every state. But a plane does, and the mean-value problem finds it. Its duals price every state so
that no stage can undercut the planes, and so no number of stages can.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import sparse

from jaxsddp.errors import InputError
from jaxsddp.model.discounting import lap
from jaxsddp.model.explicit import unlimited
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.reach import outgoing_box
from jaxsddp.presolve.lower_bounds import proven_lower_bounds
from jaxsddp.training.mean_value import Limits, MeanValueLP, Planes


def lap_sources(problem: Problem) -> list[int]:
    """The entry of `Policy.cuts` before each stage of the cycle, once it has closed."""
    assert problem.cycle is not None
    return [len(problem.stages), *range(problem.cycle.stage + 1, len(problem.stages))]


def first_planes(problem: Problem) -> list[Planes]:
    """The planes of each stage of the cycle.

    The proof needs the planes' discounted height to fade along every path. That is certain if they do not rise
    towards a side on which a state is unbounded, so such planes are sought first.
    """
    if problem.concave_states:  # that LP knows nothing of prices, but such a cycle has constant lower bounds
        states = len(problem.states) + len(problem.exogenous_states)
        constants = zip(lap(problem), proven_lower_bounds(problem)[lap_sources(problem)], strict=True)
        return [
            Planes(np.full(stage.openings, low), np.zeros((stage.openings, states))) for (stage, _), low in constants
        ]
    lp = MeanValueLP(problem)
    lower, upper = (unlimited(ends) for ends in outgoing_box(problem.stages[-1]))
    exogenous = np.full(len(problem.exogenous_states), not _exogenous_states_fade(problem))
    held = _planes(lp, np.append(np.isinf(lower), exogenous), np.append(np.isinf(upper), exogenous))
    if held is not None:
        return held
    only_exogenous = np.append(np.zeros(len(lower), bool), exogenous)
    if (free := _planes(lp, only_exogenous, only_exogenous)) is None:
        raise InputError(_complaint(lp, only_exogenous))
    slopes = free[0].slope[:, : len(lower)]
    rising = (np.isinf(lower) & (slopes < 0).any(axis=0)) | (np.isinf(upper) & (slopes > 0).any(axis=0))
    warnings.warn(
        f"the bound of this cycle holds if {_named(problem.states, rising)} cannot run away faster than the discount "
        "fades, as a debt that is never repaid would; to be sure of it, give those states bounds",
        stacklevel=4,
    )
    return free


def _named(names: Sequence[str], chosen: ndarray) -> str:
    found = list(dict.fromkeys(name for name, wanted in zip(names, chosen, strict=True) if wanted))
    return ", ".join(map(repr, found[:5])) + (", ..." if len(found) > 5 else "")


def _exogenous_states_fade(problem: Problem) -> bool:
    """Whether their discounted mean goes to zero."""
    if not problem.exogenous_states:
        return True

    def step(stage: Stage, chances: ndarray) -> Any:
        assert stage.exogenous is not None
        lag = stage.exogenous.sparse_matrix.scipy()
        weights = chances * stage.objective.discount
        scale = np.broadcast_to(stage.exogenous.scale, (stage.openings, lag.shape[0]))
        by_node = [(weights * (stage.node == node)) @ scale for node in range(len(stage.nodes))]
        return sparse.block_array([[sparse.diags_array(row) @ lag for row in rows] for rows in by_node], format="csr")

    whole = reduce(lambda before, after: after @ before, (step(*link) for link in lap(problem)))
    return bool(np.abs(np.linalg.eigvals(whole.toarray())).max() < 1)


def _opened(lp: MeanValueLP, rising: ndarray, falling: ndarray) -> Limits:
    """The limits, where these states may rise or fall for free on the way back, which holds their prices' signs."""
    limits = lp.limits()
    nodes = lp.first_node[1]
    limits.row_lower[: nodes * lp.states][np.tile(falling, nodes)] = -np.inf
    limits.row_upper[: nodes * lp.states][np.tile(rising, nodes)] = np.inf
    return limits


def _cone(limits: Limits) -> Limits:
    return Limits(*(np.where(np.isinf(limit), limit, 0.0) for limit in limits))


def _planes(lp: MeanValueLP, rising: ndarray, falling: ndarray) -> list[Planes] | None:
    limits = _opened(lp, rising, falling)
    found = lp.solve(limits) or lp.solve(_cone(limits))  # if the first is infeasible, training will find out why
    return None if found is None else lp.planes(np.array(found.row_dual))


def _complaint(lp: MeanValueLP, growing: ndarray) -> str:
    """Name the variables of a direction in which the summed laps gain without limit."""
    cone = _cone(_opened(lp, growing, growing))
    found = lp.solve(cone._replace(lower=cone.lower.clip(-1, 1), upper=cone.upper.clip(-1, 1)))
    if found is None or lp.cost @ found.col_value >= 0:
        return "no limit could be found on what this cycle can gain; give bounds to the variables that earn"
    moved = np.abs(found.col_value[lp.head :]) > 1e-9
    lags = lp.problem.exogenous_states
    names = [name for block in lp.blocks for name in lp.links[block.step][0].columns + lags]
    if growing.any() and (by_lags := moved & np.isin(names, lags)).any():
        return (
            f"the cycle gains from {_named(names, by_lags)}, and the exogenous states grow faster than the "
            "discount fades: lower their lags, or discount more"
        )
    return (
        f"nothing limits what this cycle can gain as {_named(names, moved)} grow: either it has no finite "
        "optimum, or one of these needs a bound"
    )
