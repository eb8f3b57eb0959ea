"""What a run notes down as it goes, on the host and in the user's units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.sddp.result import Training
from jaxsddp.sddp.sampling import Table, as_table


class Journal:
    def __init__(self, start: Training, shape: tuple[int, ...]) -> None:
        self._start = start
        self.bounds: list[float] = start.bounds.tolist()
        self.paths: list[int] = [0, *start.paths.tolist()]  # after each number of iterations, from none
        self.seconds: list[float] = start.seconds.tolist()
        self.forward_costs: list[float] = start.forward_costs.tolist()
        self._trials = [[states] for states in start.trial_states]
        self._counts = as_table(start.bad_counts, shape)
        self.frequency: Table = np.array(start.memory.get("frequency", self._counts))

    @property
    def bound(self) -> float:
        return self.bounds[-1] if self.bounds else self._start.bound

    def note_iteration(self, bound: float, paths: int, forward_cost: float) -> None:
        """Dropping cuts can lower what the cuts show, but not what they once proved."""
        sign = self._start.policy.problem.sign
        self.bounds.append(float(sign * max(sign * bound, sign * self.bound)))
        self.paths.append(self.paths[-1] + paths)
        self.forward_costs.append(float(forward_cost))

    def note_steps(
        self,
        sources: Int[ndarray, " step"],
        states: Float[ndarray, "step path state"],
        bad: Float[ndarray, "step node opening"],
        fade: float,
    ) -> None:
        for source, reached in zip(sources, states, strict=True):
            self._trials[source].append(reached)
        if bad.any():
            np.add.at(self._counts, sources, bad)
            np.add.at(self.frequency, sources, bad)
        self.frequency *= fade

    def trial_states(self) -> list[Float[ndarray, "trial state"]]:
        self._trials = [[np.concatenate(batches)] for batches in self._trials]
        return [batches[0] for batches in self._trials]

    def written_into(self, training: Training) -> Training:
        shapes = [counts.shape for counts in self._start.bad_counts]
        return replace(
            training,
            bounds=np.array(self.bounds),
            paths=np.array(self.paths[1:], int),
            seconds=np.array(self.seconds),
            forward_costs=np.array(self.forward_costs),
            bad_counts=tuple(
                counts[:nodes, :openings].copy()
                for counts, (nodes, openings) in zip(self._counts, shapes, strict=False)
            ),
            trial_states=tuple(self.trial_states()),
            memory=training.memory | {"frequency": self.frequency.copy()},
        )
