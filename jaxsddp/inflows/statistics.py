"""Sample statistics of inflows that have gaps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.inflows.history import History


@dataclass(frozen=True, eq=False)
class Statistics:
    """What a planner checks in a record of inflows. Correlations are of departures from the month's mean."""

    mean: Float[ndarray, "season site"]
    spread: Float[ndarray, "season site"]  # the standard deviation
    dry: Float[ndarray, "season site"]  # the 5% quantile
    wet: Float[ndarray, "season site"]  # the 95% quantile
    partial_autocorrelation: Float[ndarray, "lag site"]  # from lag 1
    correlation: Float[ndarray, "site site"]
    negative: Float[ndarray, " site"]  # the share of months with an inflow below zero
    annual_variation: float = 0.0  # of the yearly total of all sites: its standard deviation over its mean


def describe(history: History, lags: int) -> Statistics:
    inflows = history.inflows
    mean = np.nanmean(inflows, axis=0)
    spread = np.sqrt(np.nansum((inflows - mean) ** 2, axis=0) / np.maximum(history.counts - 1, 1))
    dry, wet = np.nanquantile(inflows, [0.05, 0.95], axis=0)
    scores = _ratio(inflows - mean, spread).reshape(-1, len(history.names))
    negative = (inflows < 0).sum(axis=(0, 1)) / history.counts.sum(axis=0)
    between_sites = _correlation(covariance(scores))
    memory = partial_autocorrelation(scores, lags)
    return Statistics(mean, spread, dry, wet, memory, between_sites, negative, _annual_variation(history))


def _annual_variation(history: History) -> float:
    """Over the years without a gap. It is zero if there are fewer than two."""
    totals = history.inflows.sum(axis=(1, 2))
    totals = totals[~np.isnan(totals)]
    return float(_ratio(np.array(totals.std(ddof=1)), np.array(abs(totals.mean())))) if len(totals) > 1 else 0.0


def annual_correlation_of(history: History) -> Float[ndarray, "site site"]:
    """The correlation between the sites' yearly totals, in which a gap counts as a usual month."""
    departures = np.nansum(history.inflows - np.nanmean(history.inflows, axis=0), axis=1)
    is_unrecorded = np.isnan(history.inflows).all(axis=1)
    correlation = _correlation(covariance(np.where(is_unrecorded, np.nan, departures)))
    np.fill_diagonal(correlation, 1.0)  # for a site whose total never varies
    return correlation


def covariance(samples: Float[ndarray, "sample site"]) -> Float[ndarray, "site site"]:
    """The sample covariance, each pair of sites taken over the samples that both have."""
    known = (~np.isnan(samples)).astype(float)
    centred = np.nan_to_num(samples - np.nanmean(samples, axis=0))
    pairwise = centred.T @ centred / np.maximum(known.T @ known - 1, 1)
    spread = np.sqrt(np.diag(pairwise))
    return nearest_correlation(_correlation(pairwise)) * np.outer(spread, spread)


def nearest_correlation(pairwise: Float[ndarray, "site site"]) -> Float[ndarray, "site site"]:
    """Pairs from different years can contradict each other. Drop the negative directions and keep the variances."""
    sizes, directions = np.linalg.eigh(pairwise)
    consistent = _correlation((directions * np.maximum(sizes, 0)) @ directions.T)
    return (consistent + consistent.T) / 2


def partial_autocorrelation(scores: Float[ndarray, "month site"], lags: int) -> Float[ndarray, "lag site"]:
    """The last Yule-Walker coefficient of each order, for series of mean zero."""
    known, values = ~np.isnan(scores), np.nan_to_num(scores)
    products = np.stack([(values[lag:] * values[: -lag or None]).sum(axis=0) for lag in range(lags + 1)])
    pairs = np.stack([(known[lag:] & known[: -lag or None]).sum(axis=0) for lag in range(lags + 1)])
    autocovariance = _ratio(products, pairs).T
    toeplitz = autocovariance[:, np.abs(np.subtract.outer(np.arange(lags), np.arange(lags)))]
    solved = (np.linalg.pinv(toeplitz[:, :k, :k]) @ autocovariance[:, 1 : k + 1, None] for k in range(1, lags + 1))
    return np.stack([coefficients[:, -1, 0] for coefficients in solved])


def _correlation(matrix: Float[ndarray, "site site"]) -> Float[ndarray, "site site"]:
    spread = np.sqrt(np.diag(matrix))
    return _ratio(matrix, np.outer(spread, spread))


def _ratio(top: ndarray, bottom: ndarray) -> ndarray:
    """Zero where the bottom is: a site that never varies is correlated with nothing."""
    return top / np.where(bottom > 0, bottom, np.inf)
