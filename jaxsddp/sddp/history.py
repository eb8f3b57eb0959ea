"""The record of a run so far, in the user's units."""

from __future__ import annotations

import bisect
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.sddp.result import MEAN_VALUE_START, Training
from jaxsddp.sddp.sampling import DECAYS, Dynamic, Sampler, Table, as_table

CLIMB = 1e-4  # the bound is still climbing while it gains this share of itself
CLIMB_PATHS = 25  # over so many paths

States = Float[ndarray, "trial state"]


class History(NamedTuple):
    sign: float  # -1 in a maximisation
    first_bound: float  # before any iteration: that of the mean-value problem, or else infinite
    bounds: list[float]
    paths: list[int]  # the trial paths after each number of iterations, from none
    seconds: list[float]
    forward_costs: list[float]
    trial_chunks: list[tuple[States, ...]]  # by parent
    bad_counts: Table  # how often each opening weighed more than its probability
    frequency: Table  # the same, faded by the sampler's rule

    @staticmethod
    def of(start: Training, shape: tuple[int, ...]) -> History:
        counts = as_table(start.bad_counts, shape)
        sign = start.policy.problem.sign
        return History(
            sign,
            float(start.policy.cost_to_go(0)) if start.memory.get(MEAN_VALUE_START) else -sign * math.inf,
            start.bounds.tolist(),
            [0, *start.paths.tolist()],
            start.seconds.tolist(),
            start.forward_costs.tolist(),
            [(states,) for states in start.trial_states],
            counts,
            start.memory.get("frequency", counts),
        )

    @property
    def iterations(self) -> int:
        return len(self.bounds)

    @property
    def bound(self) -> float:
        return self.bounds[-1] if self.bounds else self.first_bound

    @property
    def is_climbing(self) -> bool:
        """Shortcuts end when the bound stops, since only exact cuts at the paths' own states prove convergence."""
        return self.paths[-1] <= CLIMB_PATHS or self.gain(CLIMB_PATHS) > CLIMB

    def gain(self, paths: int) -> float:
        """The share of itself that the bound gained over the last so many paths."""
        earlier = max(0, bisect.bisect_right(self.paths, self.paths[-1] - paths) - 2)
        gain = abs(self.bound - self.bounds[earlier]) / (abs(self.bound) or math.inf)
        return gain if math.isfinite(gain) else 0.0

    def excess_cost(self, iterations: int) -> float:
        """The share of the bound by which the latest paths surely cost more than it: less two standard errors."""
        excess = self.sign * (np.array(self.forward_costs[-iterations:]) - self.bound) / (abs(self.bound) or math.inf)
        return float(excess.mean() - 2 * excess.std() / math.sqrt(len(excess)))

    def trial_states(self) -> list[States]:
        return [np.concatenate(chunks) for chunks in self.trial_chunks]

    def with_latest_states(self, most: float) -> History:
        """With no more than so many trial states of each parent."""
        return self._replace(trial_chunks=[_latest(chunks, most) for chunks in self.trial_chunks])

    def after(self, bound: float, paths: int, forward_cost: float) -> History:
        """With one more iteration. Dropping cuts can lower what the cuts show, but not what they once proved."""
        return self._replace(
            bounds=[*self.bounds, float(self.sign * max(self.sign * bound, self.sign * self.bound))],
            paths=[*self.paths, self.paths[-1] + paths],
            forward_costs=[*self.forward_costs, float(forward_cost)],
        )

    def visited(
        self, parents: Int[ndarray, " step"], states: Float[ndarray, "step path state"], bad: ndarray, sampler: Sampler
    ) -> History:
        """With the states that the latest iteration reached, and its bad outcomes."""
        chunks = list(self.trial_chunks)
        for parent, reached in zip(parents, states, strict=True):
            chunks[parent] = _appended(chunks[parent], reached)
        counts, frequency = self.bad_counts.copy(), self.frequency.copy()
        if bad.any():
            np.add.at(counts, parents, bad)
            np.add.at(frequency, parents, bad)
        if isinstance(sampler, Dynamic):
            frequency *= DECAYS[sampler.decay](self.iterations)
        return self._replace(trial_chunks=chunks, bad_counts=counts, frequency=frequency)

    def timed(self, seconds: float) -> History:
        return self._replace(seconds=[*self.seconds, seconds])

    def written_into(self, training: Training) -> Training:
        pairs = zip(self.bad_counts, training.bad_counts, strict=False)
        return replace(
            training,
            bounds=np.array(self.bounds),
            paths=np.array(self.paths[1:], int),
            seconds=np.array(self.seconds),
            forward_costs=np.array(self.forward_costs),
            bad_counts=tuple(counts[: like.shape[0], : like.shape[1]].copy() for counts, like in pairs),
            trial_states=tuple(self.trial_states()),
            memory=training.memory | {"frequency": self.frequency.copy()},
        )


def recent(earlier: States) -> States:
    """All but the oldest quarter of a parent's trial states, which the first crude policies chose."""
    return earlier[len(earlier) // 4 :]


def _latest(chunks: tuple[States, ...], most: float) -> tuple[States, ...]:
    while (excess := sum(map(len, chunks)) - most) > 0:
        chunks = chunks[1:] if excess >= len(chunks[0]) else (chunks[0][int(excess) :], *chunks[1:])
    return chunks


def _appended(chunks: tuple[States, ...], states: States) -> tuple[States, ...]:
    """Join chunks of like size, as a binary counter carries, so that they stay few and each state is seldom copied."""
    while chunks and len(chunks[-1]) <= len(states):
        states = np.concatenate([chunks[-1], states])
        chunks = chunks[:-1]
    return (*chunks, states)
