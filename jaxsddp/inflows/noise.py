"""Ways to draw the noise behind a month's openings."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError

Covariance = Float[ndarray, "site site"]
Draws = Float[ndarray, "opening site"]


def _monte_carlo(rng: np.random.Generator, covariance: Covariance, count: int) -> Draws:
    return _correlate(rng.standard_normal((count, len(covariance))), covariance)


def _latin_hypercube(rng: np.random.Generator, covariance: Covariance, count: int) -> Draws:
    """One draw in each of `count` equally likely slices of every site.

    Mixing stratified columns would spoil the slices, so the correlation comes from the ranks of a plain sample.
    """
    ranks = _monte_carlo(rng, covariance, count).argsort(axis=0).argsort(axis=0)
    return _normal_quantile((ranks + rng.random(ranks.shape)) / count) * np.sqrt(np.diag(covariance))


def _sobol(rng: np.random.Generator, covariance: Covariance, count: int) -> Draws:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        # Powers of two are the most even, but the first points of a scrambled sequence are unbiased at any count.
        warnings.filterwarnings("ignore", "The balance properties")
        points = qmc.Sobol(len(covariance), rng=rng).random(count)
    # Shuffled, so that opening j of one month says nothing about opening j of the next.
    return _correlate(_normal_quantile(rng.permutation(points)), covariance)


def _correlate(independent: Draws, covariance: Covariance) -> Draws:
    """Principal components, largest first: they suit Sobol's best dimensions and allow a singular covariance."""
    directions, variances, _ = np.linalg.svd(covariance)
    return independent @ (directions * np.sqrt(variances)).T


def _normal_quantile(probability: Draws) -> Draws:
    from scipy.special import ndtri

    return ndtri(np.clip(probability, 1e-12, 1 - 1e-12))


SCHEMES: dict[str, Callable[[np.random.Generator, Covariance, int], Draws]] = {
    "monte-carlo": _monte_carlo,
    "latin-hypercube": _latin_hypercube,
    "sobol": _sobol,
}


@dataclass(frozen=True)
class Sampling:
    """How the openings of a stage are drawn.

    Attributes:
        scheme: "monte-carlo", "latin-hypercube" or "sobol".
        match_moments: Whether the draws are then moved until they have the means, variances, correlations and skewness
            of the distribution, as nearly as their number allows.
    """

    scheme: str = "monte-carlo"
    match_moments: bool = False

    def __post_init__(self) -> None:
        if self.scheme not in SCHEMES:
            raise InputError(f"unknown sampling scheme {self.scheme!r}: use one of {', '.join(SCHEMES)}")

    def normal(self, rng: np.random.Generator, covariance: Covariance, count: int) -> Draws:
        """Normal noise with mean zero."""
        return self._draw(rng, covariance, count, logarithm=False)

    def lognormal(self, rng: np.random.Generator, covariance: Covariance, count: int) -> Draws:
        """Positive noise whose logarithm is normal with mean zero."""
        return np.exp(self._draw(rng, covariance, count, logarithm=True))

    def _draw(self, rng: np.random.Generator, covariance: Covariance, count: int, logarithm: bool) -> Draws:
        if count < 1:
            raise InputError(f"a stage needs at least one opening, not {count}")
        draws = SCHEMES[self.scheme](rng, covariance, count)
        if not self.match_moments:
            return draws
        from jaxsddp.inflows.moments import match_moments

        return match_moments(draws, covariance, logarithm)


MONTE_CARLO = Sampling()
