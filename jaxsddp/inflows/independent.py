"""Models with no memory: a month's inflows do not depend on the month before."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.inflows.model import InflowModel, Transition, seasons_of
from jaxsddp.inflows.noise import MONTE_CARLO, Sampling


@dataclass(frozen=True, eq=False)
class LogNormal(InflowModel):
    """Independent months with three-parameter log-normal inflows: inflow = floor + exp(log_mean + noise).

    Attributes:
        names: The sites.
        floor: The lowest possible inflow, by season and site.
        log_mean: The mean of the logarithm of the inflow above the floor, by season and site.
        covariance: For each season, the covariance between sites of the noise, which is normal with mean zero.
    """

    floor: Float[ndarray, "season site"]
    log_mean: Float[ndarray, "season site"]
    covariance: Float[ndarray, "season site site"]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._accept("floor", (seasons_of(self.floor), len(self.names)))
        self._accept("log_mean", self.floor.shape)
        self._accept_covariance()

    @property
    def typical(self) -> Float[ndarray, "season site"]:
        return self.floor + np.exp(self.log_mean)

    def transition(
        self, month: int, openings: int, rng: np.random.Generator, sampling: Sampling = MONTE_CARLO
    ) -> Transition:
        month %= len(self.floor)
        noise = sampling.lognormal(rng, self.covariance[month], openings)
        return self.replay(self.floor[month] + np.exp(self.log_mean[month]) * noise)


@dataclass(frozen=True, eq=False)
class Historical(InflowModel):
    """The years of a history as openings. Each opening takes every site from the same year.

    With as many openings as years, each year appears once. With any other number, the years appear as evenly as
    they can, and chance picks the rest. The sampling scheme plays no part.

    Attributes:
        names: The sites.
        inflows: An array by year, season and site, with no gaps.
    """

    inflows: Float[ndarray, "year season site"]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._accept("inflows", ("years", seasons_of(self.inflows, axis=1), len(self.names)))

    @property
    def years(self) -> int:
        """How many years there are to draw from."""
        return len(self.inflows)

    @property
    def typical(self) -> Float[ndarray, "season site"]:
        return self.inflows.mean(axis=0)

    def transition(
        self, month: int, openings: int, rng: np.random.Generator, sampling: Sampling = MONTE_CARLO
    ) -> Transition:
        years = rng.permutation(np.resize(rng.permutation(self.years), openings))
        return self.replay(self.inflows[years, month % self.inflows.shape[1]])
