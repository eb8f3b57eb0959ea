"""Cuts on the value of a MILP (Zou, Ahmed and Sun, "Stochastic dual dynamic integer programming", 2019).

For any slope, let L(slope) be the least of cost - slope·(z - state) over all states z that can enter the stage. Then
L(slope) + slope·(z - state) is a cut. A strengthened Benders cut takes the relaxation's slope, and a Lagrangian cut
the slope with the highest L. Heights are HiGHS's dual bounds, so a search that ends early only weakens a cut.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from highspy import HighsModelStatus
from jaxtyping import Float
from numpy import ndarray

from batchlp import LP
from batchlp.highs_model import add_rows, build_model
from jaxsddp.integer.milp import TOLERANCE, Found, Milp

ROUNDS = 20
ENOUGH = 0.01  # the search for a slope ends when all but this share of what it could gain is gained
RESTRAINT = 1e-5  # the height that is given up for each unit by which a slope stays nearer the first
SEPARATED = 1e-6


class Plane(NamedTuple):
    """height + slope·(z - state) bounds the cost or, if the state is not `feasible`, is at most zero where z is."""

    height: float
    slope: Float[ndarray, " copy"]
    feasible: bool = True


def at_state_alone(milp: Milp, benders: Plane) -> Plane:
    """For a stage that only one state can enter, where any slope will do."""
    return _raised(benders, milp.at_state().bound)


def strengthened(milp: Milp, benders: Plane) -> Plane:
    return _raised(benders, milp.priced(benders.slope)[0].bound)


def lagrangian(milp: Milp, benders: Plane) -> Plane:
    ceiling = milp.at_state().bound
    if ceiling == np.inf:
        return _separating(milp) or strengthened(milp, benders)
    if ceiling <= benders.height + TOLERANCE:
        return benders
    return _tight(milp, _ascend(milp.priced, benders, ceiling), ceiling)


def _raised(plane: Plane, height: float) -> Plane:
    if height == np.inf:
        return Plane(1.0, np.zeros_like(plane.slope), feasible=False)
    return plane._replace(height=max(plane.height, height))


def _separating(milp: Milp) -> Plane | None:
    """A feasibility cut. There is none if the state is a mixture of states that are feasible."""
    level = Plane(0.0, np.zeros_like(milp.state))
    height, slope, _ = _tight(milp, _ascend(partial(milp.priced, costless=True), level, 1.0), 1.0)
    size = np.abs(slope).max(initial=height)
    return Plane(height / size, slope / size, feasible=False) if height > SEPARATED * size else None


def _ascend(priced: Callable[[ndarray], tuple[Found, ndarray | None]], first: Plane, ceiling: float) -> Plane:
    """Kelley's method on L, which never passes the ceiling. Of slopes as good, it tries the nearest to the first."""
    best = first
    slope = first.slope
    model = None
    for _ in range(ROUNDS):
        found, move = priced(slope)
        if found.bound > best.height:
            best = _raised(first._replace(slope=slope), found.bound)
        if not best.feasible or ceiling - best.height <= ENOUGH * (ceiling - first.height):
            break
        if move is None:  # states with no bounds make L infinite at too steep a slope
            if np.allclose(slope, best.slope, rtol=1e-2, atol=0):
                break
            slope = (slope + 3 * best.slope) / 4
            continue
        model = model or _Model(len(slope), ceiling)
        hope, step = model.highest(found.value + (slope - first.slope) @ move, move)
        if hope - best.height <= ENOUGH * (ceiling - first.height) or np.array_equal(first.slope + step, slope):
            break
        slope = first.slope + step
    return best


class _Model:
    """What the solutions so far say of L: an LP in its height, and the rises and falls of the slope from the first."""

    def __init__(self, states: int, ceiling: float) -> None:
        steps = np.zeros(2 * states)
        no_rows = np.zeros(0)
        cost = np.append(-1.0, steps + RESTRAINT)
        matrix = np.zeros((0, 1 + 2 * states))
        fields: Any = cost, matrix, no_rows, no_rows, np.append(-np.inf, steps), np.append(ceiling, steps + np.inf)
        self._highs = build_model(LP(*fields), options={"presolve": "off", "dual_feasibility_tolerance": 1e-9})

    def highest(self, value: float, move: Float[ndarray, " copy"]) -> tuple[float, Float[ndarray, " copy"]]:
        """With one more solution, of this value at the first slope: the highest that L may be, and at which step."""
        add_rows(self._highs, np.r_[1.0, move, -move][None], np.array([-np.inf]), np.array([value]))
        self._highs.run()
        if self._highs.getModelStatus() != HighsModelStatus.kOptimal:
            return -np.inf, np.zeros_like(move)
        height, *steps = self._highs.getSolution().col_value
        return height, np.subtract(*np.reshape(steps, (2, -1)))


def _tight(milp: Milp, plane: Plane, ceiling: float) -> Plane:
    """At a binary state, the plane raised to the ceiling. Every other state is a whole step away, so the plane stays
    where it was there, or lower, if each slope steepens by as much as it rises."""
    lower, upper, _ = domain = milp.domain
    outwards = np.where(lower == upper, 0.0, 1.0 * (milp.state == upper) - (milp.state == lower))
    if not (plane.feasible and domain.is_binary.all() and ((outwards != 0) | (lower == upper)).all()):
        return plane
    rise = max(ceiling - plane.height, 0.0)
    return Plane(plane.height + rise, plane.slope + rise * outwards)
