"""Ending a pass soon after Ctrl-C. It has a moment to reach the first stage with fewer paths, or is called off."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator

from jaxsddp.backend.devices import agreed

HURRY, CALL_OFF = 1.0, 1.5  # seconds after the request
LEG = 0.5  # seconds in a compiled loop, which hears nothing


class CalledOffError(Exception):
    pass


class Grace:
    def __init__(self, asked_to_stop: Callable[[], bool]) -> None:
        self._asked_to_stop = asked_to_stop
        self._asked_at: float | None = None
        self._steps_a_leg = 1

    def heed(self) -> None:
        if self._asked_at is not None:
            if self._waited() > CALL_OFF:
                raise CalledOffError
        elif self._asked_to_stop():
            self._asked_at = time.perf_counter()

    def affords(self, pace: float) -> float:
        """How many more trial paths fit, at `pace` seconds each."""
        return (HURRY - self._waited()) / pace if pace and self._asked_at is not None else math.inf

    def legs(self, steps: int) -> Iterator[range]:
        """The steps in runs, with a `heed` between them. How they are divided changes no result."""
        first = 0
        while first < steps:
            leg, began = range(first, min(steps, first + self._steps_a_leg)), time.perf_counter()
            yield leg
            self._steps_a_leg = max(1, int(agreed(LEG * len(leg) / (time.perf_counter() - began))))
            if (first := leg.stop) < steps:
                self.heed()

    def _waited(self) -> float:
        return agreed(time.perf_counter() - (self._asked_at or 0.0))
