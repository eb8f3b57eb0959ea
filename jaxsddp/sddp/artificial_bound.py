"""The bound that holds states without bounds in the forward pass, while the cuts leave them free to run away.

It picks trial points, and never enters a cut or a simulation.
"""

import numpy as np

from batchlp import Status
from jaxsddp.errors import PrecisionError, UnboundedError
from jaxsddp.sddp.backward import CutsMade
from jaxsddp.sddp.forward import Paths
from jaxsddp.sddp.state import Context

WIDEST = 2.0**30  # in scaled units


def widened(context: Context, artificial_bound: float, paths: Paths, cuts: CutsMade, bound: float) -> float:
    """Widen it when it is what holds a state back, and not a lack of cuts. An unbounded problem raises an error."""
    stages = context.horizon.stages
    if (unbounded := (paths.status[:-1] == Status.UNBOUNDED).any(axis=1)).any():
        stage = stages[unbounded.argmax()]
        if context.tables.has_costs_far_apart:
            raise PrecisionError(f"stage {stage + 1} seems unbounded, but its costs lie too far apart to tell")
        raise UnboundedError(f"stage {stage + 1} is unbounded: a decision can improve its objective without limit")
    held = np.abs(paths.states[1:, :, : context.tables.endogenous]).max(axis=(1, 2), initial=0) == artificial_bound
    no_new_cut = np.append((cuts.added[1:] == 0) & (cuts.values[1:] > -np.inf), True)
    if not (held & no_new_cut).any():
        return artificial_bound
    if artificial_bound >= WIDEST and not np.isfinite(bound):
        raise UnboundedError(f"the problem is unbounded: stage {stages[held.argmax()] + 1} gains by ever larger states")
    return min(4 * artificial_bound, WIDEST)
