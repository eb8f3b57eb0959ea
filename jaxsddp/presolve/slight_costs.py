"""Tables without the slight costs that only settle ties, such as a charge on turbined water.

With them, every plant must be run at its most efficient, even where water is worthless, and on a real deck that takes
most of the pivots. Without them each stage costs a little less, so its cuts hold for the true problem too.
"""

import numpy as np

from jaxsddp.presolve.tables import Tables

SLIGHT = 1e-2  # in scaled units, where a typical price is some tens
FEWEST_ROWS = 1000  # a smaller LP gains too little


def dropping_pays(tables: Tables) -> bool:
    return tables.lp.matrix.shape[-2] >= FEWEST_ROWS


def without_slight_costs(tables: Tables) -> Tables | None:
    """Charge each slight cost at its column's lower bound. Return None if there is none, or if openings differ."""
    cost, lower = tables.lp.cost, tables.lp.lower
    if cost.ndim > 2 or lower.ndim > 2:
        return None
    slight = (cost > 0) & (cost < SLIGHT) & np.isfinite(lower)
    if not slight.any():
        return None
    least = (cost * np.where(slight, lower, 0.0)).sum(axis=1, keepdims=True)
    return tables._replace(lp=tables.lp._replace(cost=np.where(slight, 0.0, cost)), constant=tables.constant + least)
