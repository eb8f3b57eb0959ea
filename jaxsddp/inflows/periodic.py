"""Periodic autoregressive models: each month's inflow is forecast from the months before it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inflows.model import InflowModel, Transition, seasons_of
from jaxsddp.inflows.noise import MONTE_CARLO, Sampling


@dataclass(frozen=True, eq=False)
class Periodic(InflowModel):
    """A linear forecast, shared by both kinds of noise.

    `coefficients[month, k, site]` weighs a site's own departure from its level k + 1 months before. In a vector
    model, `coefficients[month, k, site, source]` weighs the departure at every source.
    """

    level: Float[ndarray, "season site"]
    coefficients: Float[ndarray, "season lag site *source"]
    covariance: Float[ndarray, "season site site"]

    def __post_init__(self) -> None:
        super().__post_init__()
        seasons, sites = seasons_of(self.level), len(self.names)
        self._accept("level", (seasons, sites))
        self._accept("coefficients", (seasons, "lags", sites), (seasons, "lags", sites, sites))
        self._accept_covariance()

    @property
    def order(self) -> int:
        return self.coefficients.shape[1]

    @property
    def has_memory(self) -> bool:
        return bool(self.coefficients.any())

    @property
    def vector(self) -> bool:
        """Whether a site's forecast uses the other sites' past."""
        return self.coefficients.ndim == 4

    @property
    def typical(self) -> Float[ndarray, "season site"]:
        return self.level

    @property
    def _unit(self) -> Float[ndarray, "season site"]:
        """What departures from the level are measured in."""
        return np.ones_like(self.level)

    @cached_property
    def _forecasts(self) -> list[tuple[Any, Float[ndarray, " site"]]]:
        """Each month's transition matrix and constant. Kept, so that the stages of a month share one matrix."""
        sites, forecasts = len(self.names), []
        for month, weights in enumerate(self.coefficients):
            before = (month - 1 - np.arange(self.order)) % self.seasons
            place = np.nonzero(weights)
            lag, site, source = place[0], place[1], place[-1]
            slope = self._unit[month, site] * weights[place] / self._unit[before[lag], source]
            matrix = self._matrix(site, lag * sites + source, slope)
            forecasts.append((matrix, self.level[month] - matrix[:sites] @ self.level[before].ravel()))
        return forecasts


@dataclass(frozen=True, eq=False)
class Multiplicative(Periodic):
    """The autoregression with multiplicative noise: model (5.7) of Shapiro, Tekaya, da Costa and Soares (2013).

        inflow[t] = exp(noise) * level[t] * (1 + sum over k of coefficients[t, k] * (inflow[t-k] / level[t-k] - 1))

    Attributes:
        names: The sites.
        level: The geometric mean inflow, by season and site.
        coefficients: The weights on the past, by season, lag and site. A vector model has a fourth axis, for the site
            that is looked at.
        covariance: For each season, the covariance between sites of the noise, which is normal with mean zero.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.level <= 0).any():
            site = self.names[np.argwhere(self.level <= 0)[0, 1]]
            raise InputError(f"inflow model: a multiplicative model needs positive levels, and one of {site!r} is not")

    @property
    def _unit(self) -> Float[ndarray, "season site"]:
        return self.level

    def transition(
        self, month: int, openings: int, rng: np.random.Generator, sampling: Sampling = MONTE_CARLO
    ) -> Transition:
        matrix, constant = self._forecasts[month % self.seasons]
        noise = sampling.lognormal(rng, self.covariance[month % self.seasons], openings)
        return self._step(matrix, noise, noise * constant)


@dataclass(frozen=True, eq=False)
class Additive(Periodic):
    """The periodic autoregression PAR(p).

        inflow[t] = level[t] + sum over k of coefficients[t, k] * (inflow[t-k] - level[t-k]) + noise

    Attributes:
        names: The sites.
        level: The mean inflow, by season and site.
        coefficients: The weights on the past, by season, lag and site. A vector model has a fourth axis, for the site
            that is looked at.
        covariance: For each season, the covariance between sites of the noise, which is normal with mean zero.
    """

    def transition(
        self, month: int, openings: int, rng: np.random.Generator, sampling: Sampling = MONTE_CARLO
    ) -> Transition:
        month %= self.seasons
        return self._with_noise(month, sampling.normal(rng, self.covariance[month], openings))

    def follow(self, start: int, scores: Sequence[Float[ndarray, "opening site"]], state: ndarray) -> list[Transition]:
        """The months from `start` and `state` on, with given noise: `scores[month]`, in standard deviations."""
        months = [month % self.seasons for month in range(start, start + len(scores))]
        return [self._with_noise(m, self._spread[m] * score) for m, score in zip(months, scores, strict=True)]

    @cached_property
    def _spread(self) -> Float[ndarray, "season site"]:
        return np.sqrt(np.einsum("mss->ms", self.covariance))

    def _with_noise(self, month: int, noise: Float[ndarray, "opening site"]) -> Transition:
        matrix, constant = self._forecasts[month]
        return self._step(matrix, 1.0, constant + noise)
