"""The box that holds states without bounds in the forward pass, while the cuts leave them free to run away."""

import numpy as np
from jaxtyping import Int

from batchlp import Status
from jaxsddp.errors import PrecisionError, UnboundedError
from jaxsddp.presolve import Tables
from jaxsddp.sddp.backward import Lessons
from jaxsddp.sddp.forward import Paths

FIRST_RADIUS, LAST_RADIUS = 2.0**10, 2.0**30  # in scaled units
DEAREST = 2.0**30  # a cost, in scaled units, beyond which cuts drown the ordinary costs in rounding


def costs_far_apart(tables: Tables) -> bool:
    return bool(np.abs(tables.lp.cost).max() > DEAREST)


def next_radius(
    radius: float, tables: Tables, stages: Int[np.ndarray, " step"], paths: Paths, lessons: Lessons, bound: float
) -> float:
    """Wider when the box, and not a lack of cuts, is what holds a state back."""
    if (unbounded := (paths.status[:-1] == Status.UNBOUNDED).any(axis=1)).any():
        stage = stages[unbounded.argmax()]
        if costs_far_apart(tables):
            raise PrecisionError(f"stage {stage + 1} seems unbounded, but its costs lie too far apart to tell")
        raise UnboundedError(f"stage {stage + 1} is unbounded: a decision can improve its objective without limit")
    held = np.abs(paths.states[1:, :, : tables.decided]).max(axis=(1, 2), initial=0) == radius
    nothing_learnt = np.append((lessons.added[1:] == 0) & (lessons.heights[1:] > -np.inf), True)
    if not (held & nothing_learnt).any():
        return radius
    if radius >= LAST_RADIUS and not np.isfinite(bound):
        raise UnboundedError(f"the problem is unbounded: stage {stages[held.argmax()] + 1} gains by ever larger states")
    return min(4 * radius, LAST_RADIUS)
