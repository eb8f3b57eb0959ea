"""Where the cuts are made: part of the way from each state that a path reached towards the centre of recent paths.

A policy of few cuts steers to the corners of the state space, where a cut says little about anywhere else. Rate and
distortion theory puts n points that stand for a d-dimensional cloud inside it, by an amount that goes as n^(-2/d): soon
nothing for a few states, but lasting for dozens. A cut is valid wherever it is made, and the paths stay the policy's.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.sddp.backward import Pull

RENEWAL = 0.15  # the weight of the latest pass in the centre
FAINTEST = 0.05  # a pull below this is dropped


class Damping:
    """Only the `decided` states move, since the exogenous ones are sampled as they really come."""

    def __init__(self, most: float, decided: int, centre: Float[ndarray, "source state"]) -> None:
        self._most, self._decided = most, decided
        self.centre = centre  # scaled; NaN until a path has come by

    def pull(self, paths: int, learning: bool) -> Pull:
        """There is none once the run stops `learning`, as only cuts at the paths' own states prove convergence."""
        share = min(self._most, max(paths, 1) ** (-2 / max(self._decided, 1)))
        moved = np.isfinite(self.centre) & (np.arange(self.centre.shape[1]) < self._decided)
        return Pull(np.nan_to_num(self.centre), moved * (share if learning and share >= FAINTEST else 0.0))

    def follow(self, sources: Int[ndarray, " step"], states: Float[ndarray, "step path state"], feasible: bool) -> None:
        """An infeasible path makes it forget the centre, so that the next pass cuts off the very states at fault."""
        before, latest = self.centre[sources], states.mean(axis=1) if feasible else np.nan
        self.centre = self.centre.copy()
        self.centre[sources] = np.where(np.isnan(before), latest, before + RENEWAL * (latest - before))
