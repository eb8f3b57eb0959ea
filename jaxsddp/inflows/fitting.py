"""Estimate an inflow model from a history."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inflows.history import History, as_history
from jaxsddp.inflows.independent import Historical, LogNormal
from jaxsddp.inflows.model import InflowModel, season_names
from jaxsddp.inflows.periodic import Additive, Multiplicative
from jaxsddp.inflows.statistics import annual_correlation_of, covariance
from jaxsddp.inflows.truncated import Skewed, Truncated
from jaxsddp.inputs import text, typed

_ADDITIVE: dict[str, type[Additive]] = {"additive": Additive, "truncated": Truncated, "skewed": Skewed}
FAMILIES: dict[str, type[InflowModel]] = {
    "multiplicative": Multiplicative,
    **_ADDITIVE,
    "lognormal": LogNormal,
    "historical": Historical,
}
MAX_ORDER = 24

Monthly = Float[ndarray, "year season site"]
Estimator = Callable[[Float[ndarray, "year term"], Float[ndarray, " year"]], Float[ndarray, " 1+term"]]


class Memory(NamedTuple):
    """What a forecast looks back at."""

    order: int
    vector: bool
    annual: bool

    def terms(self, seasons: int) -> Float[ndarray, "term lag"]:
        """Each term of the regression as weights on the lags: one for each of the first few, then the year's mean."""
        if not self.annual:
            return np.eye(self.order)
        lags = max(self.order, seasons)
        return np.vstack([np.eye(self.order, lags), (np.arange(lags) < seasons) / seasons])


def fit(
    history: History,
    model: str = "multiplicative",
    *,
    order: int = 1,
    vector: bool = False,
    gaps: str = "mean",
    likelihood: bool = False,
    annual: bool = False,
    annual_correlation: bool = False,
) -> InflowModel:
    """Fit an inflow model to a history.

    Args:
        history: The inflows on record.
        model: "multiplicative", "additive", "truncated" or "skewed", which forecast a month from those before it, or
            "lognormal" or "historical", whose months are independent.
        order: How many months a forecast looks back.
        vector: Whether it looks at the past of every site, and not only at the site's own.
        gaps: "mean" fills a gap with the site's mean for that month, and "skip" fits on what was recorded.
        likelihood: Whether to fit the multiplicative model by maximum likelihood. By default it follows the
            least-squares recipe of its paper, whose inflows are too high where the noise is large.
        annual: Whether a forecast also looks at the mean of the last year, as PAR(p)-A does.
        annual_correlation: Whether the sites' noises are correlated as their yearly totals are. By default they are
            correlated as the residuals are, and then many sites seldom have a dry year together.

    Returns:
        The fitted model.
    """
    history, memory = as_history(history), Memory(typed(order, int, "the order"), vector, annual)
    _check_options(text(model, "the model"), memory, gaps, likelihood)
    history.require_years(1 if model == "historical" else 3)
    if gaps == "mean":
        history = history.filled()
    if model == "historical":
        if annual_correlation:
            raise InputError("the historical model has no noise, so it takes no annual correlation")
        return _historical(history)
    fitted: Additive | Multiplicative | LogNormal
    if model == "multiplicative":
        fitted = _multiplicative(history, memory, likelihood)
    else:
        fitted = _additive(_ADDITIVE[model], history, memory) if model in _ADDITIVE else _lognormal(history)
    if not annual_correlation:
        return fitted
    # A site's residuals are mostly local, and hide the slow departures that the sites share.
    spread = np.sqrt(np.einsum("mss->ms", fitted.covariance))
    return replace(fitted, covariance=annual_correlation_of(history) * spread[:, :, None] * spread[:, None])


def family(model: InflowModel) -> str:
    """The name by which `fit` knows a model."""
    names: dict[type, str] = {kind: name for name, kind in FAMILIES.items()}
    return next((names[kind] for kind in type(model).__mro__ if kind in names), type(model).__name__)


def _check_options(model: str, memory: Memory, gaps: str, likelihood: bool) -> None:
    if model not in FAMILIES:
        raise InputError(f"unknown inflow model {model!r}: use one of {', '.join(FAMILIES)}")
    if gaps not in ("mean", "skip"):
        raise InputError(f"gaps must be 'mean' or 'skip', not {gaps!r}")
    if not 1 <= memory.order <= MAX_ORDER:
        raise InputError(f"the order must be from 1 to {MAX_ORDER}, not {memory.order}")
    if model in ("lognormal", "historical") and memory != (1, False, False):
        refused = "no annual term" if memory.annual else "no order and cannot be a vector model"
        raise InputError(f"the {model} model has no memory, so it takes {refused}")
    if likelihood and model != "multiplicative":
        raise InputError(f"only the multiplicative model has a choice of fitting by likelihood, not the {model} one")


def _multiplicative(history: History, memory: Memory, likelihood: bool) -> Multiplicative:
    if (dry := history.inflows <= 0).any():
        raise InputError(
            f"the inflow of {history.place(dry)} is {history.inflows[dry][0]:g}, and a multiplicative model needs "
            "positive inflows: leave that value out as a gap, or fit the additive model"
        )
    level = np.exp(np.nanmean(np.log(history.inflows), axis=0))
    departures = history.inflows / level - 1
    estimator = _least_log_squares if likelihood else _least_squares
    constant, coefficients, forecast = _regress(history.names, departures, memory, estimator)
    # A forecast below zero leaves no log residual.
    residuals = np.log((1 + departures) / np.where(forecast > -1, 1 + forecast, np.nan))
    if likelihood:
        level, coefficients = _absorb(constant, level, coefficients)
    return Multiplicative(history.names, level, _stored(coefficients, memory.vector), _by_month(residuals))


def _additive(kind: type[Additive], history: History, memory: Memory) -> Additive:
    level = np.nanmean(history.inflows, axis=0)
    departures = history.inflows - level
    _, coefficients, forecast = _regress(history.names, departures, memory, _least_squares)
    return kind(history.names, level, _stored(coefficients, memory.vector), _by_month(departures - forecast))


def _lognormal(history: History) -> LogNormal:
    from jaxsddp.inflows.likelihood import likeliest_floor

    floor = likeliest_floor(history.inflows)
    logs = np.log(history.inflows - floor)
    return LogNormal(history.names, floor, np.nanmean(logs, axis=0), _by_month(logs))


def _historical(history: History) -> Historical:
    complete = ~np.isnan(history.inflows).any(axis=(1, 2))
    if not complete.any():
        raise InputError("the history has no calendar year without a gap, so no year can serve as an opening")
    return Historical(history.names, history.inflows[complete])


def _regress(
    names: tuple[str, ...], departures: Monthly, memory: Memory, estimator: Estimator
) -> tuple[Float[ndarray, "season site"], Float[ndarray, "season lag site site"], Monthly]:
    """Regress each month of each site on the months before it. Gives constants, coefficients and forecasts."""
    years, seasons, sites = departures.shape
    weights, vector = memory.terms(seasons), memory.vector
    order = weights.shape[1]
    padded = np.vstack([np.full((order, sites), np.nan), departures.reshape(-1, sites)])
    past = np.stack([padded[order - lag : -lag].reshape(departures.shape) for lag in range(1, order + 1)], axis=2)
    if memory.annual:
        past = np.einsum("tl,ymls->ymts", weights, past)
    constant, coefficients = np.zeros((seasons, sites)), np.zeros((seasons, order, sites, sites))
    forecast = np.empty_like(departures)
    for month, site in np.ndindex(seasons, sites):
        sources = slice(None) if vector else slice(site, site + 1)
        terms, target = past[:, month, :, sources].reshape(years, -1), departures[:, month, site]
        usable = ~np.isnan(terms).any(axis=1) & ~np.isnan(target)
        if usable.sum() < terms.shape[1] + 2:
            raise InputError(
                f"the history is too short: {season_names(seasons)[month]} at {names[site]!r} has {usable.sum()} "
                f"usable years, and {'a vector model of ' if vector else ''}order {memory.order} needs at least "
                f"{terms.shape[1] + 2}"
            )
        estimate = estimator(terms[usable], target[usable])
        constant[month, site] = estimate[0]
        coefficients[month, :, site, sources] = weights.T @ estimate[1:].reshape(len(weights), -1)
        forecast[:, month, site] = estimate[0] + terms @ estimate[1:]
    return constant, coefficients, forecast


def _least_squares(terms: Float[ndarray, "year term"], target: Float[ndarray, " year"]) -> Float[ndarray, " 1+term"]:
    """A line through the origin."""
    return np.r_[0.0, np.linalg.lstsq(terms, target)[0]]


def _least_log_squares(
    terms: Float[ndarray, "year term"], target: Float[ndarray, " year"]
) -> Float[ndarray, " 1+term"]:
    """The line with the smallest log residuals, which under log-normal noise is the likeliest."""
    from scipy.optimize import least_squares

    design = np.c_[np.ones(len(terms)), terms]

    def residuals(estimate: ndarray) -> ndarray:
        return np.log(np.maximum(1 + design @ estimate, 1e-300)) - np.log1p(target)

    def slopes(estimate: ndarray) -> ndarray:
        return design / (1 + design @ estimate)[:, None]

    return least_squares(residuals, np.zeros(design.shape[1]), slopes).x


def _absorb(
    constant: Float[ndarray, "season site"], level: Float[ndarray, "season site"], coefficients: ndarray
) -> tuple[Float[ndarray, "season site"], Float[ndarray, "season lag site site"]]:
    """The same multiplicative forecasts with no constant: the level moves to where a path without noise settles."""
    seasons, order, sites = coefficients.shape[:3]
    before = (np.arange(seasons)[:, None] - 1 - np.arange(order)) % seasons
    feedback = np.zeros((seasons, sites, seasons, sites))
    for month, lag in np.ndindex(seasons, order):
        feedback[month, :, before[month, lag]] += coefficients[month, lag]
    ratio = 1 + np.linalg.solve(np.eye(seasons * sites) - feedback.reshape(seasons * sites, -1), constant.ravel())
    if (ratio <= 0).any():
        raise InputError("the likeliest model does not settle at positive inflows: try a lower order")
    ratio = ratio.reshape(seasons, sites)
    return level * ratio, coefficients * ratio[before][:, :, None, :] / ratio[:, None, :, None]


def _stored(
    coefficients: Float[ndarray, "season lag site site"], vector: bool
) -> Float[ndarray, "season lag site *source"]:
    return coefficients if vector else np.einsum("mlss->mls", coefficients).copy()


def _by_month(residuals: Monthly) -> Float[ndarray, "season site site"]:
    return np.stack([covariance(residuals[:, month]) for month in range(residuals.shape[1])])
