"""How the forward pass picks its openings. The choice moves the trial states, never the validity of a cut."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inputs import floats, keep, several, shown, whole

Table = Float[ndarray, "parent node opening"]


def as_table(by_parent: Sequence[Float[ndarray, "node opening"]], shape: tuple[int, ...]) -> Table:
    table = np.zeros(shape)
    for parent, values in enumerate(by_parent):
        table[parent, : values.shape[0], : values.shape[1]] = values
    return table


def stratified(rng: np.random.Generator, steps: int, paths: int) -> Float[ndarray, "step path"]:
    """Uniform draws that spread each step's paths evenly over its openings."""
    strata = rng.permuted(np.broadcast_to(np.arange(paths), (steps, paths)), axis=1)
    return np.minimum((strata + rng.random((steps, paths))) / paths, 1 - 1e-15)


class Evidence(NamedTuple):
    """What a sampler may go by. Each table has the axes (parent, node, opening), and is padded with zeros.

    Attributes:
        iteration: The number of this iteration, counted from one.
        probabilities: The true probabilities. Entry t is for the openings of stage t, after each node before it.
        frequency: How often each opening has weighed more than its probability.
        weigh: Takes a table of costs, and returns the weights that the risk measure gives them.
    """

    iteration: int
    probabilities: Table
    frequency: Table
    weigh: Callable[[Table], Table]


class Sampler(Protocol):
    """Chooses the probabilities with which the forward pass samples its openings."""

    def odds(self, evidence: Evidence) -> Table | None:
        """Return a table like `evidence.probabilities`, or None to sample by the cuts' risk weights along the path.

        Its rows need not sum to one. An opening that cannot occur is never sampled, and one that can always may be.
        """


def checked_odds(odds: Any, probabilities: Table) -> Table:
    table = floats(odds, "a sampler's odds")
    if table.shape != probabilities.shape or not (np.isfinite(table) & (table >= 0)).all():
        raise InputError(f"a sampler's odds must be finite and not negative, in the shape {probabilities.shape}")
    return np.where(probabilities > 0, table, 0.0)


@dataclass(frozen=True)
class Uniform:
    """Sample each opening with its own probability."""

    def odds(self, evidence: Evidence) -> Table:
        """Return the true probabilities."""
        return evidence.probabilities


@dataclass(frozen=True, eq=False)
class Biased:
    """Sample by the risk weights of an earlier run's bad outcomes (Liu and Shapiro, §4.1).

    Attributes:
        counts: That run, or its `bad_counts`.
    """

    counts: Sequence[Float[ndarray, "node opening"]]

    def __post_init__(self) -> None:
        by_stage = several(getattr(self.counts, "bad_counts", self.counts))
        keep(self, counts=tuple(np.atleast_2d(floats(each, "the bad-outcome counts")) for each in by_stage))

    def odds(self, evidence: Evidence) -> Table:
        """Return the risk weights of the counts."""
        return evidence.weigh(as_table(self.counts, evidence.probabilities.shape))


DECAYS: dict[str, Callable[[int], float]] = {
    "harmonic": lambda iteration: iteration / (iteration + 1),
    "none": lambda iteration: 1.0,
    "geometric": lambda iteration: 1 - 0.5**iteration,
}


@dataclass(frozen=True)
class Dynamic:
    """Sample by the risk weights of this run's bad outcomes so far (Liu and Shapiro, §4.2).

    Attributes:
        decay: After iteration m the counts fade by m/(m + 1) if "harmonic", by 1 - 0.5^m if "geometric", or "none".
    """

    decay: str = "harmonic"

    def __post_init__(self) -> None:
        if not isinstance(self.decay, str) or self.decay not in DECAYS:
            raise InputError(f"unknown decay {shown(self.decay)}: choose from {', '.join(DECAYS)}")

    def odds(self, evidence: Evidence) -> Table:
        """Return the risk weights of the faded counts."""
        return evidence.weigh(evidence.frequency)


@dataclass(frozen=True)
class RiskAdjusted:
    """Sample by the risk weights of the next openings at the state just reached (Dias Garcia et al., §2.2, §4).

    Multicut reads them off its cuts, and single cuts store the weights that made them.

    Attributes:
        uniform_every: Every so many iterations sample uniformly. With 0, none does.
    """

    uniform_every: int = 0

    def __post_init__(self) -> None:
        keep(self, uniform_every=whole(self.uniform_every, "uniform_every"))

    def odds(self, evidence: Evidence) -> Table | None:
        """Return None, which leaves the choice to the cuts, or in a uniform iteration the true probabilities."""
        uniform = self.uniform_every and (evidence.iteration - 1) % self.uniform_every == 0
        return evidence.probabilities if uniform else None
