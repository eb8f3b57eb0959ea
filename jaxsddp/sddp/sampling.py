"""How the forward pass picks its openings. The choice moves the trial states, never the validity of a cut."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inputs import floats, keep, several, shown, whole

Table = Float[ndarray, "source node opening"]


def as_table(by_source: Sequence[Float[ndarray, "node opening"]], shape: tuple[int, ...]) -> Table:
    table = np.zeros(shape)
    for source, values in enumerate(by_source):
        table[source, : values.shape[0], : values.shape[1]] = values
    return table


def stratified(rng: np.random.Generator, steps: int, paths: int) -> Float[ndarray, "step path"]:
    """Uniform draws that spread each step's paths evenly over its openings."""
    strata = rng.permuted(np.broadcast_to(np.arange(paths), (steps, paths)), axis=1)
    return np.minimum((strata + rng.random((steps, paths))) / paths, 1 - 1e-15)


class Evidence(NamedTuple):
    """What a sampler may go by."""

    iteration: int  # counted from one
    probabilities: Table
    frequency: Table  # how often each opening was a bad outcome, faded by the sampler's rule
    weigh: Callable[[Table], Table]  # the risk measure's weights, were these the openings' costs


class Sampler:
    def odds(self, evidence: Evidence) -> Table | None:
        """The chance of sampling each opening, or None to take the weights that the cuts give along the path."""
        raise NotImplementedError

    def fade(self, iteration: int) -> float:
        """The factor on the frequencies after this iteration."""
        return 1.0


@dataclass(frozen=True)
class Uniform(Sampler):
    """Each opening with its own probability."""

    def odds(self, evidence: Evidence) -> Table:
        return evidence.probabilities


@dataclass(frozen=True, eq=False)
class Biased(Sampler):
    """The risk weights of an earlier run's `bad_counts` (Liu and Shapiro, §4.1)."""

    counts: Sequence[Float[ndarray, "node opening"]]

    def __post_init__(self) -> None:
        by_stage = several(getattr(self.counts, "bad_counts", self.counts))
        keep(self, counts=tuple(np.atleast_2d(floats(each, "the bad-outcome counts")) for each in by_stage))

    def odds(self, evidence: Evidence) -> Table:
        return evidence.weigh(as_table(self.counts, evidence.probabilities.shape))


DECAYS: dict[str, Callable[[int], float]] = {
    "harmonic": lambda iteration: iteration / (iteration + 1),
    "none": lambda iteration: 1.0,
    "geometric": lambda iteration: 1 - 0.5**iteration,
}


@dataclass(frozen=True)
class Dynamic(Sampler):
    """The risk weights of this run's bad outcomes so far, early ones faded (Liu and Shapiro, §4.2)."""

    decay: str = "harmonic"

    def __post_init__(self) -> None:
        if not isinstance(self.decay, str) or self.decay not in DECAYS:
            raise InputError(f"unknown decay {shown(self.decay)}: choose from {', '.join(DECAYS)}")

    def odds(self, evidence: Evidence) -> Table:
        return evidence.weigh(evidence.frequency)

    def fade(self, iteration: int) -> float:
        return DECAYS[self.decay](iteration)


@dataclass(frozen=True)
class RiskAdjusted(Sampler):
    """The weights of the next openings at the state just reached (Dias Garcia et al., §2.2 and §4).

    Multicut reads them off its cuts; single cuts store the weights that made them. With `uniform_every=2`,
    every second iteration samples uniformly.
    """

    uniform_every: int = 0

    def __post_init__(self) -> None:
        keep(self, uniform_every=whole(self.uniform_every, "uniform_every"))

    def odds(self, evidence: Evidence) -> Table | None:
        uniform = self.uniform_every and (evidence.iteration - 1) % self.uniform_every == 0
        return evidence.probabilities if uniform else None
