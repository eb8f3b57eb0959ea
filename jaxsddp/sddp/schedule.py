"""How many trial paths each iteration takes.

With one path an iteration, most cuts are stale: they were made when the later stages were known less well, and
that error dwarfs the one they remove. The cuts of one wide pass all rest on the latest knowledge, so the same LPs
buy a far better bound. But a wide pass needs good trial points, and only many passes find those. So the width grows
slowly, and most of the work is kept for one wide pass at the end.

Where duals are reused, each path of a wide pass brings many extra trial points, whose cuts take no LP. Few paths then
make a good policy, so the first wide pass comes earlier. The few cuts of a narrow pass would add nothing to so many,
so from then on each pass doubles the paths, until the last takes all that are left.

On some back ends a narrow pass takes as long as a wide one, so none has only a few paths. If duals can be reused there,
the doubling begins with the first pass.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from jaxsddp.model.problem import Problem

NARROW = 8  # a narrow pass has one path for each so many paths so far
WIDE = 1.5  # the wide pass comes when this many paths are left for each one so far,
WIDE_WITH_REUSE = 7  # or this many, once the paths double
REVISITS = 0.35  # the share of a pass that is at earlier trial points
FIRST_MILESTONE = 512  # a wide pass ends at this many paths and at each fourfold, so a run is good whenever it stops,
ROOM = 3  # unless the limits leave less than this many times those paths
PATHS_A_NEW_CUT = 32  # a pass has at most so many paths for each cut that the last one added. A small tree adds few
EXTRA_POINTS_A_PATH = 24
MOST_EXTRA_POINTS = 14_000
FEWEST_PATHS_TO_REUSE = 64
SLOWING = 3  # the least that a path with its extra trial points costs, in paths of a narrow pass
FEW_PATHS = 2, 8  # a pass of a poor policy has so many at first and at most,
PATHS_A_FEW = 32  # and in between one for each so many paths so far
MOST_PATHS = 8192
MOST_NUMBERS = 2**24  # in the trial points of one iteration


class Schedule(NamedTuple):
    fixed: int | None  # the paths of every iteration, unless they grow
    most_paths: int
    most_extra_points: int  # zero where duals are not reused
    narrowest: int = 1  # more where fewer paths would take no less time

    @staticmethod
    def of(
        fixed: int | None, numbers_a_path: int, scenarios: float, reuses_duals: bool, narrowest: int = 1
    ) -> Schedule:
        """A pass has no more paths than the tree has `scenarios`, since further ones would only repeat them."""
        fitting = MOST_NUMBERS // numbers_a_path
        most_extra_points = min(MOST_EXTRA_POINTS, fitting) if reuses_duals else 0
        most_paths = fixed or int(max(1, min(MOST_PATHS, fitting, scenarios)))
        return Schedule(fixed, most_paths, most_extra_points, 1 if fixed else narrowest)

    def paths(self, done: int, left: float, cuts_a_step: float) -> int:
        """The paths of the next iteration, when so many are done and the limits leave so many."""
        if self.fixed or (done < 2 * NARROW and self.narrowest == 1):
            return self.fixed or 1
        useful = max(self.narrowest, min(self._wanted(done, left), PATHS_A_NEW_CUT * cuts_a_step))
        return int(max(1, min(useful, self.most_paths, left)))

    def _wanted(self, done: int, left: float) -> float:
        first = FIRST_MILESTONE // 4 if self.most_extra_points else FIRST_MILESTONE
        if self.most_extra_points and (done >= first or self.narrowest > 1):
            return left if left <= WIDE_WITH_REUSE * done else done
        milestone = first * 4 ** milestones_passed(done, first)
        if done + left > ROOM * milestone:
            left = milestone - done
        return left if left <= WIDE * done else done // NARROW

    def few_paths(self, done: int) -> int:
        """The most paths of an iteration while the policy is poor. With several, the back end can share them."""
        first, most = FEW_PATHS
        return max(self.narrowest, first, min(most, done // PATHS_A_FEW))

    def extra_points(self, paths: int, done: int) -> int:
        """The number of extra trial points that get a cut from reused duals. It is zero in a narrow pass."""
        is_wide = paths >= FEWEST_PATHS_TO_REUSE and (paths > done // NARROW or paths == self.most_paths)
        return min(EXTRA_POINTS_A_PATH * paths, self.most_extra_points) if is_wide or self.narrowest > 1 else 0

    def revisits(self, paths: int) -> int:
        """How many of the paths give way to earlier trial points."""
        return 0 if self.fixed else int(REVISITS * paths)

    def slowing(self, last_pass_reused_duals: bool) -> float:
        """The time that a path of a wide pass takes, as a multiple of one of the last pass."""
        return SLOWING if self.most_extra_points and not last_pass_reused_duals else 1

    def capped(self, paths: int) -> int:
        """That many paths, or fewer if no pass has so many."""
        return min(paths, self.fixed or MOST_PATHS)


def scenarios_before_last(problem: Problem) -> float:
    """How many different states can enter the last stage under one policy."""
    return math.inf if problem.cycle else math.prod(float(stage.openings) for stage in problem.stages[:-1])


def milestones_passed(paths: int, first: int = FIRST_MILESTONE) -> int:
    return next(power for power in itertools.count() if first * 4**power > paths)
