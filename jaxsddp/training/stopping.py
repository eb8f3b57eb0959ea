"""When to stop. A rule is asked before each iteration, and the result carries the name of the one that fired."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from typing import Protocol

from jaxsddp.backend.processes import agreed
from jaxsddp.errors import InputError
from jaxsddp.evaluation.bounds import FEWEST_SCENARIOS, SAMPLED, check_kind, kind_named, upper_bound
from jaxsddp.inputs import keep, number, whole
from jaxsddp.training.first_stage import in_family, movement
from jaxsddp.training.progress import Progress

FLAT = 1e-7  # a bound that gains no more than this share of itself has not moved
OVERRUN = 3.0  # the seconds by which the last iteration may be expected to pass a time limit


class StoppingRule(Protocol):
    """Decides when training ends. Its `name`, or else that of its class, becomes the run's `stop_reason`.

    A rule whose attribute `watches` is true is no goal. It is asked during a pass too, which then ends within two
    seconds.
    """

    def fires(self, run: Progress, /) -> bool:
        """Return whether to stop. It is asked before each iteration, the first included."""


def _limit(value: float, what: str) -> float:
    return math.inf if number(value, what) == math.inf else whole(value, what, least=1)


def _tolerance(value: float) -> float:
    if (tolerance := number(value, "the tolerance")) < 0:
        raise InputError(f"the tolerance must be zero or more, not {tolerance:g}")
    return tolerance


@dataclass(frozen=True)
class IterationLimit:
    iterations: int
    name = "iterations"

    def __post_init__(self) -> None:
        keep(self, iterations=_limit(self.iterations, "the iterations"))

    def fires(self, run: Progress) -> bool:
        return run.iterations >= self.iterations


@dataclass(frozen=True)
class PathLimit:
    """A limit on the work, however the trial paths are spread over iterations.

    Attributes:
        most: The number of trial paths.
    """

    most: int = 500
    name = "paths"

    def __post_init__(self) -> None:
        keep(self, most=_limit(self.most, "the trial paths"))

    def fires(self, run: Progress) -> bool:
        """Return whether the paths are used up."""
        return run.paths[-1] >= self.most


@dataclass(frozen=True)
class TimeLimit:
    """Counts compilation, and always allows one iteration. None begins that would end some seconds past the limit."""

    seconds: float
    name = "time"

    def __post_init__(self) -> None:
        keep(self, seconds=number(self.seconds, "the time limit, in seconds,"))
        if self.seconds <= 0:
            raise InputError(f"the time limit must be positive, not {self.seconds:g}")

    def fires(self, run: Progress) -> bool:
        shortest = run.context.budget.pace * (run.context.schedule.fixed or 1)
        return run.iterations > 0 and agreed(run.seconds + max(0.0, shortest - OVERRUN)) >= self.seconds


@dataclass(frozen=True)
class Stall:
    """Stop when the bound no longer rises, which proves nothing.

    A bound may stay flat for long before it begins to rise, so a flat one stalls only once no new cuts are found.

    Attributes:
        tolerance: The most that the bound may gain, as a share of itself.
        window: The trial paths over which the gain is measured.
    """

    tolerance: float = 1e-4
    window: int = 50
    name = "stalled"

    def __post_init__(self) -> None:
        keep(self, tolerance=_tolerance(self.tolerance), window=whole(self.window, "a stall's window", least=1))

    def fires(self, run: Progress) -> bool:
        """Return whether the bound has stalled."""
        earlier = bisect.bisect_right(run.paths, run.paths[-1] - self.window) - 1
        if earlier < 1 or not math.isfinite(before := run.bounds[earlier - 1]):
            return False
        gain = abs(run.bound - before)
        size = abs(run.bound)
        still_learning = run.state.paths_at_last_cut > run.paths[earlier]
        return gain <= self.tolerance * size and not (gain <= FLAT * size and still_learning)


@dataclass(frozen=True)
class Stable:
    """Stop when the first stage's prices, dispatch and water values no longer move, which proves nothing.

    Each of the three must have stayed near its latest figures all through the last half of the trial paths. Its
    movement is the sum of the changes, as a share of the sum of the figures.

    Attributes:
        tolerance: The most that each may have moved.
        window: The fewest trial paths over which they must have stayed.
        rows: The family of rows whose duals are the prices.
        variables: The family of variables that are the dispatch.
    """

    tolerance: float = 0.02
    window: int = 50
    rows: str = "energy"
    variables: str = "thermal"
    name = "stable"

    def __post_init__(self) -> None:
        keep(self, tolerance=_tolerance(self.tolerance), window=whole(self.window, "the window of stability", least=1))

    def fires(self, run: Progress) -> bool:
        """Return whether the first stage has been stable."""
        if not run.iterations:
            rows = [stage.rows for stage in run.problem.stages[:2]]
            if not any(in_family(each, self.rows).any() for each in rows):
                raise InputError(
                    f"the rule of stability watches the duals of the rows {self.rows!r}, and there are none"
                )
            return False
        looks = run.first_stages()
        if not looks or looks[-1].iterations < run.iterations:
            return False
        since = min(looks[-1].paths / 2, looks[-1].paths - self.window)
        first = bisect.bisect_right([look.paths for look in looks], since) - 1
        moves = (movement(look, looks[-1], self.rows, self.variables) for look in looks[first:-1])
        return first >= 0 and all(move <= self.tolerance for move in moves)


@dataclass(frozen=True)
class Gap:
    """Stop when the far end of an upper bound is near the lower bound.

    One of many checks will be lucky, so a sampled gap must close on a second, independent sample too.

    Attributes:
        tolerance: The gap, as a share of the lower bound.
        kind: The kind of upper bound, as for `upper_bound`.
        every: The trial paths between two checks.
        scenarios: The size of each sample.
    """

    tolerance: float
    kind: str = "statistical"
    every: int = 50
    scenarios: int = 1000

    def __post_init__(self) -> None:
        kind_named(self.kind)
        every, scenarios = whole(self.every, "a gap's `every`", 1), whole(self.scenarios, "a gap's scenarios", 1)
        keep(self, tolerance=_tolerance(self.tolerance), every=every, scenarios=scenarios)

    @property
    def name(self) -> str:
        """The run's `stop_reason`, which is "estimated-gap" where this kind or sample gives no bound."""
        few = self.kind in SAMPLED and self.scenarios < FEWEST_SCENARIOS
        return "gap" if kind_named(self.kind).is_bound and not few else "estimated-gap"

    def fires(self, run: Progress) -> bool:
        """Return whether a check is due, and finds the gap closed."""
        if run.iterations == 0:
            check_kind(run.training(), self.kind)
            return False
        if run.paths[-1] // self.every == run.paths[-2] // self.every or not math.isfinite(run.bound):
            return False
        training = run.training()

        def closes(seed: int) -> bool:
            found = upper_bound(training, self.kind, self.scenarios, seed=seed, solver=run.context.backend.solver)
            return found.gap <= self.tolerance and (found.is_bound or self.name != "gap")

        seed = training.seed + run.iterations
        return closes(seed) and (self.kind not in SAMPLED or closes(seed + 2**32))
