"""An order of the openings in which each is like the one before, so that a hot start takes few pivots."""

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.presolve.tables import Tables, of_stage

LEAF, SHORT = 256, 40  # openings


def tours(tables: Tables, stages: int) -> Int[ndarray, "stage opening"]:
    """For each stage, the openings of each node in turn. Padding stays at the end."""
    order = np.tile(np.arange(tables.node.shape[1]), (len(tables.node), 1))
    typical = tables.initial[tables.endogenous :]
    for stage, count in enumerate(tables.openings[:stages]):
        exogenous = tables.scale[stage, :count] * (of_stage(tables.lag, stage) @ typical) + tables.shift[stage, :count]
        typical = exogenous.mean(axis=0)
        lp = tables.lp
        shared_rank = 2
        varying = [table[stage, :count] for table in (lp.cost, *lp[2:]) if table.ndim > shared_rank]
        effect = of_stage(tables.effect, stage)
        in_rows = exogenous @ effect.T if isinstance(effect, ndarray) else np.array([effect @ e for e in exogenous])
        points = np.nan_to_num(np.hstack([in_rows, *varying]), posinf=0, neginf=0)
        points, node = points[:, np.ptp(points, axis=0) > 0], tables.node[stage, :count]
        members = [np.flatnonzero(node == each) for each in range(node.max() + 1)]
        order[stage, :count] = np.concatenate([among[tour(points[among])] for among in members])
    return order


def tour(points: Float[ndarray, "point feature"]) -> Int[ndarray, " point"]:
    """Nearest neighbour, within halves of the widest feature until those are small, so the time is near linear."""
    if len(points) < 3 or not points.shape[1]:
        return np.arange(len(points))
    if len(points) > LEAF:
        halves = np.array_split(np.argsort(points[:, points.std(axis=0).argmax()], kind="stable"), 2)
        return np.concatenate([half[tour(points[half])] for half in halves])
    distance = np.zeros((len(points), len(points)))
    for feature in points.T:
        distance += np.abs(feature[:, None] - feature)
    order = [int(points.sum(axis=1).argmin())]
    onward = distance.copy()
    for _ in range(len(points) - 1):
        onward[:, order[-1]] = np.inf
        order.append(int(onward[order[-1]].argmin()))
    return _uncrossed(np.array(order), distance) if len(order) <= SHORT else np.array(order)


def _uncrossed(order: Int[ndarray, " point"], distance: Float[ndarray, "point point"]) -> Int[ndarray, " point"]:
    """2-opt on the closed tour, since each trial goes on from where the last one ended."""
    for _ in order:
        following = np.roll(order, -1)
        legs = distance[order, following]
        saved = np.triu(legs[:, None] + legs - distance[order][:, order] - distance[following][:, following], 2)
        first, last = np.unravel_index(saved.argmax(), saved.shape)
        if saved[first, last] <= 1e-9 * legs.sum():
            break
        order[first + 1 : last + 1] = order[last:first:-1]
    return order
