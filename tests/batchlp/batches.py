"""Random batches with cuts, and their answers from SciPy with every cut as a row."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from batchlp.cuts import CutPools
from batchlp.lp import LP, Batch, Status

STATES = 2


class Opaque(NamedTuple):
    """Cuts that show nothing but `deepest`."""

    pools: CutPools

    @property
    def width(self):
        return self.pools.width

    def deepest(self, point, pool):
        return self.pools.deepest(point, pool)


def paraboloid_cuts(rng, count):
    """Tangents of θ = |state - exogenous|², over (states, θ, exogenous, 1)."""
    gap = rng.uniform(-3, 3, (count, STATES))
    return np.c_[2 * gap, -np.ones(count), -2 * gap.sum(1), -(gap**2).sum(1)]


def stage_batch(seed, size=12, cuts=60, varying=False):
    """Two reservoirs and one load, with unlimited spill and deficit, a free θ, and padding. Always solvable."""
    rng = np.random.default_rng(seed)
    # Columns: 2 storages, θ, 2 turbines, 2 spills, 2 plants, deficit, padding.
    matrix = np.zeros((4, 11))
    matrix[0, [0, 3, 5]] = matrix[1, [1, 4, 6]] = matrix[2, [3, 4, 7, 8, 9]] = 1
    cost = np.r_[0, 0, 0.9, 0, 0, 0.01, 0.01, rng.uniform(0.5, 3, 2), 10, 0]
    rhs = np.c_[rng.uniform(0, 5, (size, 2)), rng.uniform(2, 6, size)]
    lower = np.r_[0, 0, -np.inf, np.zeros(8)]
    upper = np.r_[3, 3, np.inf, 1.5, 1.5, np.inf, np.inf, 1, 1, np.inf, 0]
    if varying:
        cost = cost[None] * rng.uniform(0.8, 1.2, (size, 11))
        matrix = matrix[None] * rng.uniform(0.8, 1.2, (size, 4, 11))
        upper = upper[None] * rng.uniform(0.8, 1.2, (size, 11))
    free = np.full(size, np.inf)
    return Batch(
        LP(cost, matrix, np.c_[rhs, -free], np.c_[rhs, free], lower, upper),
        CutPools.of([paraboloid_cuts(rng, cuts), paraboloid_cuts(rng, cuts // 2)]),
        np.c_[rng.uniform(0, 3, size), np.ones(size)],
        (np.arange(size) >= size // 2).astype(int),
        np.asarray(size),
    )


def wild_batch(seed, size=12):
    """Small integer LPs with every kind of limit: optimal, infeasible and unbounded, and often degenerate."""
    rng = np.random.default_rng(seed)

    def limits(count):
        lower = rng.integers(-4, 2, (size, count)).astype(float)
        upper = lower + rng.integers(0, 8, (size, count))
        kind = rng.random((2, size, count)) < 0.35
        return np.where(kind[0], -np.inf, lower), np.where(kind[1], np.inf, upper)

    def entries(*shape):
        return rng.integers(-2, 3, shape) * (rng.random(shape) < 0.6).astype(float)

    return Batch(
        LP(entries(size, 6), entries(size, 4, 6), *limits(4), *limits(6)),
        CutPools.of([entries(3, 5), entries(0, 5)]),
        np.c_[rng.integers(-2, 3, size), np.ones(size)],
        rng.integers(2, size=size),
        np.asarray(size),
    )


def reference(batch):
    """The status and the value of each LP."""
    statuses, values = zip(*(_reference(batch, index) for index in range(batch.size)), strict=True)
    return np.array(statuses), np.array(values)


def _reference(batch, index):
    lp, cuts = batch.lp.at(index), batch.cuts.rows(batch.pool[index])
    rows = np.r_[lp.matrix, -lp.matrix, np.pad(cuts[:, : batch.coupled], ((0, 0), (0, len(lp.cost) - batch.coupled)))]
    limits = np.r_[lp.row_upper, -lp.row_lower, -cuts[:, batch.coupled :] @ batch.parameters[index]]
    finite = np.isfinite(limits)
    constraints = {"A_ub": rows[finite], "b_ub": limits[finite], "bounds": np.c_[lp.lower, lp.upper]}
    if linprog(0 * lp.cost, **constraints).status == 2:
        return Status.INFEASIBLE, np.inf
    result = linprog(lp.cost, **constraints)
    return (Status.OPTIMAL, result.fun) if result.status == 0 else (Status.UNBOUNDED, -np.inf)


def bound_elsewhere(batch, solution, other):
    """The affine function that `solution` certifies, at the row limits and parameters of `other`."""
    dual = np.asarray(solution.row_dual)

    def priced(lp):
        limit = np.where(dual > 0, lp.row_lower, lp.row_upper)
        return (dual * np.where(np.isfinite(limit), limit, 0)).sum(1)

    moved = (np.asarray(solution.cut)[:, batch.coupled :] * (other.parameters - batch.parameters)).sum(1)
    return np.asarray(solution.bound) + priced(other.lp) - priced(batch.lp) + moved
