"""Periodic autoregressions whose inflows stop at zero, as Brazil's planners use them.

Such an inflow is not linear in the months before it, and a cut would not be valid. So in each opening it is replaced
by the closest straight line over the forecasts that occur, with the same mean and not below zero at the driest of them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.inflows.model import Transition
from jaxsddp.inflows.noise import MONTE_CARLO
from jaxsddp.inflows.periodic import Additive

PATHS = 200
WARM_UP_YEARS = 3
QUANTILES = (np.arange(12) + 0.5) / 12
DRY_MARGIN = 0.25  # standard deviations below the driest forecast of the paths, since others will be drier


@dataclass(frozen=True, eq=False)
class Truncated(Additive):
    """The periodic autoregression of `Additive`, with a negative inflow taken as zero.

    Attributes:
        names: The sites.
        level: The mean inflow before truncation, by season and site.
        coefficients: The weights on the past, as for `Additive`.
        covariance: For each season, the covariance of the noise between sites.
    """

    def follow(self, start: int, scores: Sequence[Float[ndarray, "opening site"]], state: ndarray) -> list[Transition]:
        """Each line is fitted to paths through these very openings. With one opening a month, it is exact."""
        steps = []
        linear_state = np.tile(state, (PATHS, 1))
        for month, inflow, taken in self._paths(start, scores, state):
            forecast = self._forecast(month, linear_state)
            step = self._straightened(month, forecast, _driest(forecast), np.maximum(inflow, 0))
            linear_state = Transition(step.matrix, step.scale[taken], step.shift[taken]).advance(linear_state)
            steps.append(step)
        return steps

    def raised(
        self, start: int, scores: Sequence[Float[ndarray, "opening site"]], state: ndarray
    ) -> Float[ndarray, "month state"]:
        """Find what truncation adds to the mean state after each month of `follow`.

        Args:
            start: The calendar month in which the months begin, from 0.
            scores: For each month, the noise by opening and site, in standard deviations.
            state: The state that enters the first month.

        Returns:
            By how much each entry of the state lies above the mean inflow before truncation.
        """
        added = [np.zeros((1, len(state)))]
        for _, inflow, _ in self._paths(start, scores, state):
            added.append(self._aged(added[-1], np.maximum(-inflow, 0).mean(axis=(0, 1))[None]))
        return np.vstack(added[1:])

    def _paths(
        self, start: int, scores: Sequence[Float[ndarray, "opening site"]], state: ndarray
    ) -> Iterator[tuple[int, Float[ndarray, "path opening site"], Int[ndarray, " path"]]]:
        """Each month, the inflows before truncation in all its openings, and the opening that each path takes."""
        rng = np.random.default_rng(0)
        state = np.tile(state, (PATHS, 1))
        for passed, score in enumerate(scores, start):
            month = passed % self.seasons
            inflow = self._inflow(month, self._forecast(month, state)[:, None], self._spread[month] * score)
            taken = rng.permutation(PATHS) % len(score)
            yield month, inflow, taken
            state = self._aged(state, inflow[np.arange(PATHS), taken])

    def _with_noise(self, month: int, noise: Float[ndarray, "opening site"]) -> Transition:
        forecast, driest = self._usual_forecasts[month]
        return self._straightened(month, forecast, driest, np.maximum(self._inflow(month, forecast[:, None], noise), 0))

    def _inflow(self, month: int, forecast: ndarray, noise: ndarray) -> ndarray:
        """The inflow before truncation, which is what later months remember."""
        return forecast + noise

    def _forecast(self, month: int, state: Float[ndarray, "path state"]) -> Float[ndarray, "path site"]:
        matrix, constant = self._forecasts[month]
        return state @ matrix[: len(self.names)].T + constant

    def _aged(self, state: Float[ndarray, "path state"], inflow: Float[ndarray, "path site"]) -> ndarray:
        return np.hstack([inflow, state[:, : -len(self.names)]])

    @cached_property
    def _usual_forecasts(self) -> dict[int, tuple[Float[ndarray, "quantile site"], Float[ndarray, " site"]]]:
        """For each month, equally likely forecasts once the start is forgotten, and the driest."""
        rng, usual = np.random.default_rng(0), {}
        state = np.tile(self.state(0), (PATHS, 1))
        for month in list(range(self.seasons)) * (WARM_UP_YEARS + 1):
            forecast = self._forecast(month, state)
            noise = MONTE_CARLO.normal(rng, self.covariance[month], PATHS)
            state = self._aged(state, self._inflow(month, forecast, noise))
            usual[month] = np.quantile(forecast, QUANTILES, axis=0), _driest(forecast)
        return usual

    def _straightened(
        self,
        month: int,
        forecast: Float[ndarray, "path site"],
        driest: Float[ndarray, " site"],
        inflow: Float[ndarray, "path opening site"],
    ) -> Transition:
        """Least squares through the means, flattened where it would fall below zero."""
        centre, mean = forecast.mean(axis=0), inflow.mean(axis=0)
        departure = forecast - centre
        varies = np.ptp(forecast, axis=0) > 1e-9 * (1 + np.abs(centre))
        fitted = np.einsum("ps,pos->os", departure, inflow) / np.where(varies, (departure**2).sum(axis=0), 1.0)
        steepest = mean / np.where(varies, centre - driest, 1.0)
        slope = np.where(varies, np.clip(fitted, 0.0, steepest), mean > 0)
        matrix, constant = self._forecasts[month]
        return self._step(matrix, slope, mean + slope * (constant - centre))


@dataclass(frozen=True, eq=False)
class Skewed(Truncated):
    """The periodic autoregression with three-parameter log-normal noise, whose floor is an inflow of zero.

    The forecast of `Additive` is the mean. Where it is not positive, the noise is normal and the inflow is truncated.

    Attributes:
        names: The sites.
        level: The mean inflow, by season and site.
        coefficients: The weights on the past, as for `Additive`.
        covariance: For each season, the covariance of the noise between sites.
    """

    def _inflow(self, month: int, forecast: ndarray, noise: ndarray) -> ndarray:
        spread = self._spread[month]
        score = noise / np.where(spread > 0, spread, 1.0)
        log_variance = np.log1p((spread / np.where(forecast > 0, forecast, 1.0)) ** 2)
        return np.where(
            forecast > 0, forecast * np.exp(np.sqrt(log_variance) * score - log_variance / 2), forecast + noise
        )


def _driest(forecast: Float[ndarray, "path site"]) -> Float[ndarray, " site"]:
    return forecast.min(axis=0) - DRY_MARGIN * forecast.std(axis=0)
