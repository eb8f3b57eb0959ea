"""How many trial paths each iteration takes.

With one path an iteration, most cuts are stale: they were made when the later stages were known less well, and
that error dwarfs the one they remove. The cuts of one wide pass all rest on the latest knowledge, so the same LPs
buy a far better bound. But a wide pass needs good trial states, and only many passes find those. So the width grows
slowly, and most of the work is kept for one wide pass at the end.

Where cuts can be borrowed, each path of a wide pass brings many *children*: further states, whose cuts take no LP.
Few paths then make a good policy, so the wide passes begin earlier, and the narrow ones look for states with that.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

NARROW = 8  # paths so far for each path of a narrow pass
WIDE = 1.5  # the wide pass comes when this many paths are left for each one so far
REVISITS = 0.35  # the share of a wide pass that is at earlier trial states
FIRST_MILESTONE = 512  # a wide pass ends at this many paths and at each fourfold, so a run is good whenever it stops,
ROOM = 3  # unless the limits leave less than this many times those paths
CHILDREN, MOST_CHILDREN = 20, 14_000  # of a path, and of a pass
FEWEST_LENDERS = 64  # paths in a pass with children
SLOWING = 3  # the least that a path with children costs, in paths of a narrow pass
MOST_PATHS = 8192
MOST_NUMBERS = 2**24  # in the trial states of one iteration


class Schedule:
    """`affords(pace)` says how many more paths the run's limits allow, at that many seconds a path."""

    def __init__(
        self,
        fixed: int | None,
        numbers_a_path: int,
        affords: Callable[[float], float],
        gained: float,
        borrows: bool = False,
    ) -> None:
        self.fixed, self.affords = fixed, affords
        self.most = fixed or max(1, min(MOST_PATHS, MOST_NUMBERS // numbers_a_path))
        self.gained = gained  # how many of the last paths gave a new cut: in a small tree few do
        self.most_children = borrows * min(MOST_CHILDREN, MOST_NUMBERS // numbers_a_path)
        self._pace = 0.0  # of the latest pass
        self._slowing = SLOWING if borrows else 1  # what a wide pass would take beyond that
        self._first_milestone = FIRST_MILESTONE // 4 if borrows else FIRST_MILESTONE

    def paths(self, done: int) -> int:
        if self.fixed or done < 2 * NARROW:
            return self.fixed or 1
        left = self.affords(self._slowing * self._pace)
        milestone = self._first_milestone * 4 ** milestones_passed(done, self._first_milestone)
        if done + left > ROOM * milestone:
            left = milestone - done
        wanted = left if left <= WIDE * done else done // NARROW
        return int(max(1, min(wanted, self.most, 32 * self.gained)))

    def children(self, paths: int, done: int) -> int:
        """Only a wide pass has them. A narrow one is there to stray, and so to find new states."""
        is_wide = paths >= FEWEST_LENDERS and (paths > done // NARROW or paths == self.most)
        return is_wide * min(CHILDREN * paths, self.most_children)

    def extra_trials(self, offered: int) -> int:
        """How many of these the limits allow beside the paths of the first iteration."""
        return offered and int(np.clip(self.affords(0.0) - self.paths(0), 0, offered))

    def revisits(self, paths: int) -> int:
        """How many of the paths give way to earlier trial states."""
        return 0 if self.fixed else int(REVISITS * paths)

    def rationed(
        self, steps: int, paths: int, clock: Callable[[], float], borrowing: bool
    ) -> Iterator[tuple[int, int]]:
        """The steps backwards, each with as many of the paths as leave time for the rest. The first has one state."""
        self._slowing = SLOWING if self.most_children and not borrowing else 1
        for step in range(steps - 1, 0, -1):
            affordable = paths if paths == self.fixed else self.affords(self._pace) * steps / step
            taken, began = int(np.clip(affordable, 1, paths)), clock()
            yield step, taken
            self._pace += ((clock() - began) * steps / taken - self._pace) * (0.1 if self._pace else 1)
        yield 0, 1


def milestones_passed(paths: int, first: int = FIRST_MILESTONE) -> int:
    return next(power for power in itertools.count() if first * 4**power > paths)


def evenly(paths: int, most: int, in_pairs: bool) -> list[range]:
    """The paths in pieces of at most so many. They are alike in size, and in pairs they suit most numbers of cores.

    A quarter of a piece or less is done before a second core could help.
    """
    pieces = -(-paths // most)
    pieces = min(paths, pieces + pieces % 2 * (in_pairs and paths > most // 4))
    edges = [paths * piece // pieces for piece in range(pieces + 1)]
    return [range(*ends) for ends in itertools.pairwise(edges)]
