"""When to stop. A rule is asked before each iteration, and the result carries the name of the one that fired."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from typing import Protocol

from jaxsddp.backend.devices import agreed
from jaxsddp.errors import InputError
from jaxsddp.evaluation.bounds import FEWEST_SCENARIOS, SAMPLED, check_kind, kind_named, upper_bound
from jaxsddp.inputs import keep, number, whole
from jaxsddp.sddp.trainer import Trainer

FLAT = 1e-7  # a bound that gains no more than this share of itself has not moved


class StoppingRule(Protocol):
    """One whose `watches` is true is no goal: it is asked during a pass too, which then ends within two seconds."""

    @property
    def name(self) -> str: ...

    def fires(self, trainer: Trainer) -> bool: ...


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

    def fires(self, trainer: Trainer) -> bool:
        return trainer.iterations >= self.iterations


@dataclass(frozen=True)
class PathLimit:
    """A limit on the work, however the trial paths are spread over iterations."""

    most: int = 500
    name = "paths"

    def __post_init__(self) -> None:
        keep(self, most=_limit(self.most, "the trial paths"))

    def fires(self, trainer: Trainer) -> bool:
        return self.affords(trainer, 0.0) <= 0

    def affords(self, trainer: Trainer, pace: float) -> float:
        return self.most - trainer.paths[-1]


@dataclass(frozen=True)
class TimeLimit:
    """Counts compilation, and always allows one iteration."""

    seconds: float
    name = "time"

    def __post_init__(self) -> None:
        keep(self, seconds=number(self.seconds, "the time limit, in seconds,"))
        if self.seconds <= 0:
            raise InputError(f"the time limit must be positive, not {self.seconds:g}")

    def fires(self, trainer: Trainer) -> bool:
        return trainer.iterations > 0 and agreed(trainer.seconds) >= self.seconds

    def affords(self, trainer: Trainer, pace: float) -> float:
        """How many more trial paths fit, at `pace` seconds each."""
        return agreed((self.seconds - trainer.seconds) / pace if pace else math.inf)


@dataclass(frozen=True)
class Stall:
    """The bound gained at most this share of itself over the last `window` trial paths, which proves nothing.

    A bound may stay flat for long before it begins to rise, so a flat one stalls only once no new cuts are found.
    """

    tolerance: float = 1e-4
    window: int = 50
    name = "stalled"

    def __post_init__(self) -> None:
        keep(self, tolerance=_tolerance(self.tolerance), window=whole(self.window, "a stall's window", least=1))

    def fires(self, trainer: Trainer) -> bool:
        earlier = bisect.bisect_right(trainer.paths, trainer.paths[-1] - self.window) - 1
        if earlier < 1 or not math.isfinite(before := trainer.bounds[earlier - 1]):
            return False
        gain, size = abs(trainer.bound - before), abs(trainer.bound)
        still_learning = trainer.paths_at_last_cut > trainer.paths[earlier]
        return gain <= self.tolerance * size and not (gain <= FLAT * size and still_learning)


@dataclass(frozen=True)
class Gap:
    """The far end of an upper bound is within this share of the bound. Checked `every` so many trial paths.

    One of many checks will be lucky, so a sampled gap must close on a second, independent sample too.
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
        few = self.kind in SAMPLED and self.scenarios < FEWEST_SCENARIOS
        return "gap" if kind_named(self.kind).is_bound and not few else "estimated-gap"

    def fires(self, trainer: Trainer) -> bool:
        if trainer.iterations == 0:
            check_kind(trainer.training(), self.kind)
            return False
        if trainer.paths[-1] // self.every == trainer.paths[-2] // self.every or not math.isfinite(trainer.bound):
            return False
        training = trainer.training()

        def closes(seed: int) -> bool:
            found = upper_bound(training, self.kind, self.scenarios, seed=seed, solver=trainer.sweeper.solver)
            return found.gap <= self.tolerance and (found.is_bound or self.name != "gap")

        seed = training.seed + trainer.iterations
        return closes(seed) and (self.kind not in SAMPLED or closes(seed + 2**32))
