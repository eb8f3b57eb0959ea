"""Which states a wide pass takes, beside those that its own paths reach.

A policy steers towards the states where its cuts are weakest, so the paths of successive passes swing from too wet
to too dry. Solving again at some earlier trial states keeps both sides covered.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from batchlp.cuts import BLOCK
from jaxsddp.cuts.cost_to_go import Future

SOLVED_TILT, PARENT_TILT = 0.7, 0.5  # powers of a state's rank by cost
TOP = 0.02  # this share of the states weighs about the same


def recent(earlier: Float[ndarray, "trial state"]) -> Float[ndarray, "trial state"]:
    """All but the oldest quarter, which the first crude policies chose."""
    return earlier[len(earlier) // 4 :]


def dearest_first(
    future: Future, states: Float[ndarray, "source path state"], decided: int
) -> Float[ndarray, "source path state"]:
    """In order of their cost-to-go, as each pool's latest cuts tell it."""

    def ordered(source: int, states: Float[ndarray, "path state"]) -> Float[ndarray, "path state"]:
        cuts = future.pools.rows(source)[-BLOCK:]
        cuts = np.delete(cuts[cuts[:, decided] < 0], decided, axis=1)
        costs = (states @ cuts[:, :-1].T + cuts[:, -1]).max(axis=1, initial=-np.inf)
        return states[np.argsort(-costs, kind="stable")]

    return np.array([ordered(*each) for each in enumerate(states)])


def tilted(
    rng: np.random.Generator, ordered: Float[ndarray, "source path state"], count: int, tilt: float, repeat: bool
) -> Float[ndarray, "source count state"]:
    """A sample that favours the first. The dearest twentieth of the states holds about half of the cuts' error."""
    odds = (np.arange(ordered.shape[1]) / ordered.shape[1] + TOP) ** -tilt
    return np.array([rng.permutation(rng.choice(states, count, repeat, odds / odds.sum())) for states in ordered])
