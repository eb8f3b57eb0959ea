"""Tables in which each stage costs a little less and solves much faster. Their cuts hold for the true problem too.

Their load blocks are merged, and they lack the slight costs that only settle ties, such as a charge on turbined water.
With those costs every plant must be run at its most efficient, even where water is worthless, and on a real deck that
takes most of the pivots.
"""

import numpy as np

from jaxsddp.model.problem import Problem
from jaxsddp.presolve.load_blocks import has_blocks
from jaxsddp.presolve.tables import Tables, tabulate
from jaxsddp.presolve.units import Units

SLIGHT = 1e-2  # in scaled units, where a typical price is some tens
FEWEST_ROWS = 1000  # a smaller LP gains too little
MERGED_SIZE = 0.75  # merging must leave at most this share of the rows, and of the columns


def relaxing_pays(tables: Tables) -> bool:
    return tables.lp.matrix.shape[-2] >= FEWEST_ROWS


def relaxed(problem: Problem, tables: Tables, units: Units, may_merge: bool) -> Tables | None:
    """Return the relaxation of a linear problem's tables, in the same states and unit of cost, if there is one."""
    if may_merge and any(map(has_blocks, problem.stages)):
        merged, _ = tabulate(problem, like=units, merged=True)
        if (np.divide(merged.lp.matrix.shape[-2:], tables.lp.matrix.shape[-2:]) <= MERGED_SIZE).all():
            return _without_slight_costs(merged) or merged
    return _without_slight_costs(tables)


def _without_slight_costs(tables: Tables) -> Tables | None:
    """Charge each slight cost at its column's lower bound. Return None if there is none, or if openings differ."""
    cost, lower = tables.lp.cost, tables.lp.lower
    if cost.ndim > 2 or lower.ndim > 2:
        return None
    slight = (cost > 0) & (cost < SLIGHT) & np.isfinite(lower)
    if not slight.any():
        return None
    least = (cost * np.where(slight, lower, 0.0)).sum(axis=1, keepdims=True)
    return tables._replace(lp=tables.lp._replace(cost=np.where(slight, 0.0, cost)), constant=tables.constant + least)
