"""A mean with its confidence interval, and the part of a cycle's cost that comes after a simulation ends."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.model.discounting import for_ever, lap
from jaxsddp.model.problem import Problem


class Estimate(NamedTuple):
    """A mean and its 95% confidence interval."""

    mean: float
    low: float
    high: float

    @staticmethod
    def of(samples: Float[ndarray, " sample"], inflation: float = 1.0) -> Estimate:
        """Student's interval, stretched on the side of the long tail. `inflation` multiplies the mean's variance."""
        from scipy.special import stdtrit  # slow to import

        count = len(samples)
        mean = float(samples.mean())
        if not np.isfinite(mean):
            return Estimate(mean, mean, mean)
        if count < 2:
            return Estimate(mean, -np.inf, np.inf)
        if not (deviation := float(samples.std(ddof=1))):
            return Estimate(mean, mean, mean)
        error = deviation * (inflation / count) ** 0.5
        quantile = float(stdtrit(count - 1, 0.975))
        skew = float((((samples - mean) / deviation) ** 3).mean()) / count**0.5
        below, above = (max(quantile, _skewed(quantile, side * skew)) for side in (-1, 1))
        return Estimate(mean, mean - below * error, mean + above * error)

    def plus(self, other: Estimate) -> Estimate:
        return Estimate(self.mean + other.mean, self.low + other.low, self.high + other.high)


def _skewed(quantile: float, skew: float) -> float:
    """How many standard errors the true mean may lie above a sample's, whose own mean has this skewness.

    A sample that misses the dear scenarios has both a low mean and a low spread, so Student's interval ends too
    soon. This inverts the cubic by which Hall removes that skewness from the t statistic.
    """
    shifted = quantile + skew / 6
    root = float(np.cbrt(1 - skew * shifted))
    return 3 * shifted / (1 + root + root**2)


def beyond_the_end(
    problem: Problem,
    stages: Int[ndarray, " step"],
    openings: Int[ndarray, "scenario step"],
    costs: Float[ndarray, "scenario step"],
    discounts: Float[ndarray, "scenario step"],
) -> Estimate:
    """What a cycle costs after the last step, if each stage goes on as in the later half of the steps.

    The ends take each stage at its cheapest and dearest, and as far again, since costs may still be drifting.
    """
    assert problem.cycle is not None
    links = [(replace(stage, surrogate=None), chances) for stage, chances in lap(problem)]
    late = np.arange(len(stages)) >= min(len(stages) // 2, len(stages) - len(links))
    seen = [costs[:, late & (stages == index)] for index in range(problem.cycle.stage, len(problem.stages))]
    last = problem.stages[stages[-1]]
    following = (stages[-1] + 1 - problem.cycle.stage) % len(links)
    weights = discounts[:, -1] * np.broadcast_to(last.discount, last.openings)[openings[:, -1]]

    def worth(by_stage: list[float]) -> float:
        by_opening = [np.full(stage.openings, cost) for (stage, _), cost in zip(links, by_stage, strict=True)]
        return float((weights * for_ever(links, by_opening)[following][last.node[openings[:, -1]]]).mean())

    return Estimate(
        mean=worth([each.mean() for each in seen]),
        low=worth([each.min() - np.ptp(each) for each in seen]),
        high=worth([each.max() + np.ptp(each) for each in seen]),
    )
