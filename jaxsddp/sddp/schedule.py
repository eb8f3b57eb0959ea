"""How many trial paths each iteration takes.

With one path an iteration, most cuts are stale: they were made when the later stages were known less well, and
that error dwarfs the one they remove. The cuts of one wide pass all rest on the latest knowledge, so the same LPs
buy a far better bound. Wide passes need good trial states first, hence a width that grows.

A policy steers towards the states where its cuts are weakest, so the paths of successive wide passes swing from
too wet to too dry. Solving again at some earlier trial states keeps both sides covered.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy import ndarray

WARM_UP = 16  # single paths, which is also what lets the cuts bound a problem and find its feasible states
GROWTH = 1.0  # new paths for each path so far
REVISITS = 0.35  # the share of a wide pass that is at earlier trial states
MOST_PATHS = 2048
MOST_NUMBERS = 2**22  # in the trial states of one iteration


@dataclass(frozen=True)
class Schedule:
    """`affords(pace)` says how many more paths the limits allow, at that many seconds a path."""

    fixed: int | None
    most: int
    affords: Callable[[float], float]

    @staticmethod
    def of(fixed: int | None, numbers_a_path: int, affords: Callable[[float], float]) -> Schedule:
        return Schedule(fixed, fixed or max(1, min(MOST_PATHS, MOST_NUMBERS // numbers_a_path)), affords)

    def paths(self, done: int, gained: float, pace: float) -> int:
        """The next width. `gained` is how many of the last paths gave a new cut: in a small tree, few do."""
        if self.fixed or done < WARM_UP:
            return self.fixed or 1
        wanted, left = min(GROWTH * done, max(1, 8 * gained)), self.affords(pace)
        if wanted > 1 and left < (2 + GROWTH) * wanted:
            wanted = left  # one last wide pass is worth more than a full one and a remnant
        return int(max(1, min(wanted, self.most)))

    def revisits(self, paths: int, earlier: int) -> int:
        """How many of the paths give way to earlier trial states, given the fewest that any stage has."""
        return min(int(REVISITS * paths), earlier // 2)


def revisited(
    rng: np.random.Generator, earlier: Float[ndarray, "trial state"], count: int
) -> Float[ndarray, "count state"]:
    """A sample of the trial states, but for the oldest quarter, which the first crude policies chose."""
    return rng.choice(earlier[len(earlier) // 4 :], count, replace=False)
