"""The limits of a run, and all that depends on the clock.

A backward pass takes fewer paths when time runs short. After a request to stop, such as Ctrl-C, it has a moment to
reach the first stage that way, and is then cancelled.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsddp.backend.processes import agreed

LEG_SECONDS = 0.5  # in a compiled loop, which cannot be polled


class CancelledError(Exception):
    """A pass was cancelled. `state` has the cuts that it had made."""

    def __init__(self, state: Any) -> None:
        self.state = state


@dataclass
class Budget:
    most_paths: float = math.inf
    most_seconds: float = math.inf
    asked_to_stop: Callable[[Any], bool] = lambda state: False
    grace: float = 1.5  # the seconds from that request to the cancellation. The pass aims at two thirds of them
    clock: Callable[[], float] = time.perf_counter
    began: float = field(default_factory=time.perf_counter)
    compile_seconds: Callable[[], float] = lambda: 0.0
    pace: float = 0.0  # the seconds that a path takes in a backward pass, as last measured
    _asked_at: float | None = None
    _steps_a_leg: int = 1

    @property
    def seconds(self) -> float:
        return self.clock() - self.began

    @property
    def working_seconds(self) -> float:
        return self.seconds - self.compile_seconds()

    def poll(self, state: Any) -> None:
        """Listen for a request to stop, and cancel the pass once its grace is over."""
        if self._asked_at is None:
            self._asked_at = self.seconds if self.asked_to_stop(state) else None
        elif agreed(self.seconds - self._asked_at) > self.grace:
            raise CancelledError(state)

    def paths_left(self, done: int, pace: float) -> float:
        """How many more trial paths the limits allow, at `pace` seconds each."""
        end = self.most_seconds
        if self._asked_at is not None:
            end = min(end, self._asked_at + self.grace * 2 / 3)
        in_time = agreed((end - self.seconds) / pace) if end < math.inf and pace else math.inf
        return min(self.most_paths - done, in_time)

    def backwards(self, steps: int, paths: int, done: int, fixed: int | None) -> Iterator[tuple[int, int]]:
        """The steps from last to first, each with as many of the paths as leave time for the rest."""
        for step in range(steps - 1, 0, -1):
            affordable = paths if paths == fixed else self.paths_left(done, self.pace) * steps / step
            taken = int(np.clip(affordable, 1, paths))
            began = self.working_seconds
            yield step, taken
            latest = (self.working_seconds - began) * steps / taken
            self.pace += (latest - self.pace) * (0.1 if self.pace else 1)
        yield 0, 1  # all paths enter the first stage in one state

    def legs(self, steps: int) -> Iterator[range]:
        """The steps in runs that are short enough to poll between. How they are divided changes no result."""
        first = 0
        while first < steps:
            leg = range(first, min(steps, first + self._steps_a_leg))
            began = self.seconds
            yield leg
            self._steps_a_leg = max(1, int(agreed(LEG_SECONDS * len(leg) / (self.seconds - began))))
            first = leg.stop
