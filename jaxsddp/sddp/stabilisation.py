"""Stabilisation: keeping the trial points near a centre, which follows the recent paths.

A policy of few cuts steers to the corners of the state space, where a cut says little about anywhere else. A cut is
valid wherever it is made, so there are two remedies.

*Damping*, or in-out stabilisation, moves each trial point part of the way to the centre, and leaves the paths alone.
Rate and distortion theory puts n points that stand for a d-dimensional cloud inside it, by an amount that goes as
n^(-2/d): soon nothing for a few states, but lasting for dozens.

A *trust region* holds the first stage's decision in a box round the centre, for the whole path that follows. That is
for investments, which swing between extremes otherwise. The box moves with the centre until it no longer binds, and by
convexity the decision is then the one without a box.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp import LP
from batchlp.lp import AnyArray
from jaxsddp.presolve import of_stage

RENEWAL = 0.15  # the weight of the latest pass in the centre
SMALL = 0.3  # in a trust region, no state counts as smaller than this share of the mean one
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


def trust_region(centre: Float[ndarray, " endogenous"], radius: float) -> Float[ndarray, "side endogenous"]:
    """A box round the centre, or no limit while there is none."""
    sizes = np.abs(centre)
    reach = radius * np.maximum(sizes, SMALL * sizes.sum() / max(1, len(sizes)))
    if not reach.min(initial=np.inf) > 0:
        return np.outer([-np.inf, np.inf], np.ones(len(centre)))
    return np.array([centre - reach, centre + reach])


def is_on_edge(states: Float[ndarray, "path endogenous"], region: Float[ndarray, "side endogenous"] | None) -> bool:
    """Whether the trust region has held some state back."""
    return region is not None and bool(np.isclose(states[:, None], region, rtol=1e-6, atol=0).any())


def within(lp: LP, region: Float[Array, "side endogenous"], applies: Array) -> LP:
    """The LP with its outgoing states held in the region, or as near to it as their own bounds allow."""
    count = region.shape[1]
    own = lp.lower[..., :count], lp.upper[..., :count]
    lower, upper = (jnp.clip(*jnp.broadcast_arrays(jnp.broadcast_to(side, own[0].shape), *own)) for side in region)
    return lp._replace(
        lower=lp.lower.at[..., :count].set(jnp.where(applies, lower, own[0])),
        upper=lp.upper.at[..., :count].set(jnp.where(applies, upper, own[1])),
    )


def first_centre(
    offered: Sequence[Float[ndarray, "trial state"]], unit: Float[ndarray, " state"], parents: int
) -> Centre:
    """The mean of the trial states that a run starts with. It is NaN where there are none."""
    centre = np.full((parents, len(unit)), np.nan)
    for parent, states in enumerate(offered):
        if len(states):
            centre[parent] = states.mean(axis=0) / unit
    return centre


def next_centre(
    centre: Centre, parents: Int[ndarray, " step"], states: Float[ndarray, "step path state"], feasible: bool
) -> Centre:
    """Follow the latest paths. An infeasible one erases the centre, so that the next pass cuts off its very states."""
    before = centre[parents]
    latest = states.mean(axis=1) if feasible else np.nan
    centre = centre.copy()
    centre[parents] = np.where(np.isnan(before), latest, before + RENEWAL * (latest - before))
    return centre
