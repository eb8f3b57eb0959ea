"""Stabilisation: keeping the trial points near a centre, which follows the recent paths.

A policy of few cuts steers to the corners of the state space, where a cut says little about anywhere else. A cut is
valid wherever it is made, so before each iteration a `Stabiliser` may restrain the states, in two ways.

*Damping*, or in-out stabilisation, moves each trial point part of the way to the centre, and leaves the paths alone.
Rate and distortion theory puts n points that stand for a d-dimensional cloud inside it, by an amount that goes as
n^(-2/d): soon nothing for a few states, but lasting for dozens.

A *trust region* holds a stage's decision in a box round the centre, for the whole path that follows. That is for
investments, which swing between extremes otherwise. The box moves with the centre until it no longer binds, and by
convexity the decision is then the one without a box. It widens along a state that presses on the same side in one
iteration after another, since that state's optimum is far away.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy import ndarray

from batchlp import LP
from jaxsddp.errors import InputError
from jaxsddp.inputs import floats, instance
from jaxsddp.presolve import of_stage

RENEWAL = 0.15  # the weight of the latest pass in the centre
SMALL = 0.15  # in a trust region, no state counts as smaller than this share of the mean one
WIDENING = 1.15  # of a trust region, in each iteration of a streak on one side
FAINTEST = 0.05  # a share below this is dropped

Centre = Float[ndarray, "parent state"]
Streaks = Int[ndarray, "parent endogenous"]  # the iterations in a row on the upper edge or, if negative, on the lower


class Stabilisation(NamedTuple):
    """How one iteration restrains the states. Each field is a number, or an array that broadcasts to the centre.

    Attributes:
        centre: A row for the states that enter each stage, and a last one for those at the end. NaN restrains nothing.
        share: Each cut is made this share of the way from the state that a path reached to the centre.
        reach: The forward pass holds each state within this distance of the centre. With None it holds none.
    """

    centre: Any
    share: Any = 0.0
    reach: Any = None


class Stabiliser(Protocol):
    """Chooses how far the trial points may stray. It cannot make a cut invalid."""

    def stabilise(self, centre: Centre, paths: int, /) -> Stabilisation:
        """Return the restraint of the next iteration.

        Args:
            centre: The moving mean of the recent paths, with a column for each of `problem.states`, in their units.
            paths: The number of trial paths so far.
        """


@dataclass(frozen=True, eq=False)
class DampingAndTrustRegion:
    """The stabiliser that `Method.damping` and `Method.trust_region` describe."""

    most_share: float
    radius: float
    unit: Float[ndarray, " endogenous"]  # in which the sizes of different states can be compared
    streaks: Streaks

    def stabilise(self, centre: Centre, paths: int) -> Stabilisation:
        share = min(self.most_share, max(paths, 1) ** (-2 / max(centre.shape[1], 1)))
        return Stabilisation(centre, share if share >= FAINTEST else 0.0, self._reach(centre) if self.radius else None)

    def _reach(self, centre: Centre) -> Centre:
        """Only the states that leave the first stage are held, and none may more than double."""
        sizes = np.abs(centre[1]) / self.unit
        reach = np.full(centre.shape, np.inf)
        if sizes.sum() > 0:
            repeats = np.clip(np.abs(self.streaks[1]) - 1, 0, 100)
            share = np.minimum(self.radius * WIDENING**repeats, max(1, self.radius))
            reach[1] = share * np.maximum(sizes, SMALL * sizes.mean()) * self.unit
        return reach


def stabilised(
    stabiliser: Stabiliser, centre: Centre, unit: Float[ndarray, " endogenous"], paths: int, may_damp: bool
) -> Stabilisation:
    """Ask a stabiliser, and return its answer as the passes read it: checked, in scaled units and with no NaN.

    It covers the endogenous states alone, since the others are sampled as they really come.
    """
    recent = centre[:, : len(unit)]
    asked = stabiliser.stabilise(recent * unit, paths)
    instance(asked, Stabilisation, "a stabiliser's answer", "a Stabilisation")

    def table(values: Any, name: str, least: float, most: float) -> Centre:
        values = floats(values, f"a stabiliser's {name}")
        try:
            values = np.broadcast_to(values, recent.shape)
        except ValueError:
            raise InputError(f"a stabiliser's {name} has the shape {values.shape}, and not {recent.shape}") from None
        if ((values < least) | (values > most)).any():
            raise InputError(f"a stabiliser's {name} must lie between {least:g} and {most:g}")
        return values

    chosen = table(asked.centre, "centre", -np.inf, np.inf) / unit
    applies = np.isfinite(recent) & np.isfinite(chosen)
    applies[0] = False  # the bound is the value at the initial state itself
    share = np.where(applies & may_damp, np.nan_to_num(table(asked.share, "share", 0, 1)), 0.0)
    scaled = Stabilisation(np.where(applies, chosen, 0.0), share)
    if asked.reach is None:
        return scaled
    reach = table(asked.reach, "reach", 0, np.inf) / unit
    return scaled._replace(reach=np.where(applies & np.isfinite(reach), reach, np.inf))


def damped(stabilisation: Stabilisation, states: Float[Array, "path state"], parent: Array) -> Array:
    """The trial points that stand for these states."""
    centre, share = of_stage(stabilisation[:2], parent)
    own, exogenous = jnp.split(states, [len(centre)], axis=1)
    return jnp.hstack([own + share[None] * (centre[None] - own), exogenous])


def within(lp: LP, stabilisation: Stabilisation, parent: Array) -> LP:
    """The LP with its outgoing states held in the trust region, or as near to it as their own bounds allow."""
    centre, reach = of_stage((stabilisation.centre, stabilisation.reach), parent)
    count = len(centre)
    lower, upper = jnp.broadcast_arrays(lp.lower, lp.upper)
    least, most, own_lower, own_upper = jnp.broadcast_arrays(
        centre - reach, centre + reach, lower[..., :count], upper[..., :count]
    )
    return lp._replace(
        lower=lower.at[..., :count].max(jnp.minimum(least, own_upper)),
        upper=upper.at[..., :count].min(jnp.maximum(most, own_lower)),
    )


def next_streaks(
    streaks: Streaks,
    stabilisation: Stabilisation,
    parents: Int[ndarray, " step"],
    states: Float[ndarray, "step path state"],
) -> Streaks:
    """Count on where the trust region has held a state back on the same side as before, and begin again elsewhere."""
    sides = np.zeros_like(streaks)
    if stabilisation.reach is not None:
        offset = states[..., : streaks.shape[1]] - stabilisation.centre[parents, None]
        on_edge = np.abs(offset) >= (1 - 1e-6) * stabilisation.reach[parents, None]
        sides[parents] = np.where(on_edge.any(axis=1), np.copysign(1, (on_edge * offset).sum(axis=1)), 0)
    return np.where(sides * streaks > 0, streaks + sides, sides)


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
