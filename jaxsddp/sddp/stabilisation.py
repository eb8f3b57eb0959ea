"""In-out stabilisation, or damping: each trial point moves part of the way to the centre of recent paths.

A policy of few cuts steers to the corners of the state space, where a cut says little about anywhere else. Rate and
distortion theory puts n points that stand for a d-dimensional cloud inside it, by an amount that goes as n^(-2/d): soon
nothing for a few states, but lasting for dozens. A cut is valid wherever it is made, and the paths stay the policy's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp.lp import AnyArray
from jaxsddp.presolve import of_stage

RENEWAL = 0.15  # the weight of the latest pass in the centre
FAINTEST = 0.05  # a share below this is dropped

Centre = Float[ndarray, "parent state"]


class Stabilisation(NamedTuple):
    centre: Float[AnyArray, "parent state"]
    share: Float[AnyArray, "parent state"]  # of the way to the centre

    @staticmethod
    def of(most: float, centre: Centre, endogenous: int, paths: int) -> Stabilisation:
        """After so many paths. Only endogenous states move, since the others are sampled as they really come."""
        share = min(most, max(paths, 1) ** (-2 / max(endogenous, 1)))
        moves = np.isfinite(centre) & (np.arange(centre.shape[1]) < endogenous)
        return Stabilisation(np.nan_to_num(centre), moves * (share if share >= FAINTEST else 0.0))

    def moved(self, states: Float[Array, "path state"], parent: Array) -> Float[Array, "path state"]:
        centre, share = of_stage(self, parent)
        return states + share[None] * (centre[None] - states)


def next_centre(
    centre: Centre, parents: Int[ndarray, " step"], states: Float[ndarray, "step path state"], feasible: bool
) -> Centre:
    """Follow the latest paths. An infeasible one erases the centre, so that the next pass cuts off its very states."""
    before = centre[parents]
    latest = states.mean(axis=1) if feasible else np.nan
    centre = centre.copy()
    centre[parents] = np.where(np.isnan(before), latest, before + RENEWAL * (latest - before))
    return centre
