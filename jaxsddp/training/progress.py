"""A run in progress, as stopping rules and observers see it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.sddp.options import Method
from jaxsddp.sddp.result import Training
from jaxsddp.sddp.state import Context, State
from jaxsddp.training.first_stage import GROWTH, FirstStage, solve_first_stage


class Progress:
    """A run in progress, which `train` hands to stopping rules and to `observe`. It always shows the latest state.

    Args:
        context: What the run is given. It is internal.
        state: What its iterations change. It is internal.
    """

    def __init__(self, context: Context, state: State) -> None:
        self.context = context
        self.state = state
        self.problem: Problem = context.problem
        self.method: Method = context.method
        self._pass_began: float | None = None
        self._first_stages: list[FirstStage] = []

    @property
    def iterations(self) -> int:
        """The number of iterations so far."""
        return self.state.history.iterations

    @property
    def bound(self) -> float:
        """The best bound so far, which is infinite before the first iteration."""
        return self.state.history.bound

    @property
    def bounds(self) -> list[float]:
        """The bound after each iteration."""
        return self.state.history.bounds

    @property
    def paths(self) -> list[int]:
        """The trial paths so far after each number of iterations, beginning with none."""
        return self.state.history.paths

    @property
    def seconds(self) -> float:
        """The time since training began, compilation included."""
        return self.context.budget.seconds

    @property
    def seconds_in_pass(self) -> float:
        """The time since this iteration began, compilation aside. It is zero between iterations."""
        return 0.0 if self._pass_began is None else max(1e-9, self.context.budget.working_seconds - self._pass_began)

    def policy(self) -> Policy:
        """Return a copy of the cuts so far."""
        return self.state.policy(self.context)

    def first_stages(self) -> list[FirstStage]:
        """Return the first stage as it was solved at each look so far, since this call of `train` began.

        A new look is taken if the trial paths have grown by a tenth since the last.
        """
        looks = self._first_stages
        paths = self.paths[-1]
        if math.isfinite(self.bound) and (not looks or paths >= GROWTH * looks[-1].paths):
            looks.append(FirstStage(self.iterations, paths, self.bound, solve_first_stage(self.policy())))
        return looks

    def training(self, stop_reason: str = "") -> Training:
        """Return a snapshot of the run, from which `train` can go on."""
        return self.state.training(self.context, stop_reason)

    @contextmanager
    def in_pass(self) -> Iterator[None]:
        """Mark the time in which an iteration runs. Only `train` calls this."""
        self._pass_began = self.context.budget.working_seconds
        try:
            yield
        finally:
            self._pass_began = None
