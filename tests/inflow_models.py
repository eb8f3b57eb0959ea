"""Inflow models with known parameters, and synthetic histories made from their formulas."""

import numpy as np

from jaxsddp.inflows import Additive, Historical, History, LogNormal, Multiplicative

NAMES = ("North", "South")
SEASON = np.cos(2 * np.pi * np.arange(12) / 12)[:, None]
LEVEL = np.array([100.0, 40.0]) * (1 + 0.4 * SEASON * [1, -1])
SHAPE = np.array([[1.0, 0.6], [0.6, 2.0]]) * (1 + 0.3 * SEASON[:, :, None])
DIAGONAL = np.array([[0.5, 0.3], [0.2, 0.1]]) + 0.1 * SEASON[:, :, None]
VECTOR = DIAGONAL[..., None] * np.eye(2) + np.array([[[0, 0.1], [0.2, 0]], [[0, 0], [0.05, 0]]])

MODELS = {
    "multiplicative": Multiplicative(NAMES, LEVEL, DIAGONAL, 0.04 * SHAPE),
    "multiplicative vector": Multiplicative(NAMES, LEVEL, VECTOR, 0.04 * SHAPE),
    "additive": Additive(NAMES, LEVEL, DIAGONAL, 9 * SHAPE),
    "additive vector": Additive(NAMES, LEVEL, VECTOR, 9 * SHAPE),
    "lognormal": LogNormal(NAMES, 0.4 * LEVEL, np.log(0.5 * LEVEL), 0.2 * SHAPE),
    "historical": Historical(NAMES, LEVEL * np.linspace(0.6, 1.4, 5)[:, None, None]),
}


def next_inflow(model, month, past, noise):
    """The model's formula, written out. `past` ends with the month before."""
    if isinstance(model, LogNormal):
        return model.floor[month] + np.exp(model.log_mean[month] + noise)
    relative, total = isinstance(model, Multiplicative), 0
    for lag, weight in enumerate(model.coefficients[month], 1):
        level = model.level[month - lag]
        departure = past[-lag] / level - 1 if relative else past[-lag] - level
        total += weight @ departure if weight.ndim == 2 else weight * departure
    return np.exp(noise) * model.level[month] * (1 + total) if relative else model.level[month] + total + noise


def synthetic_history(model, years, seed=0):
    rng = np.random.default_rng(seed)
    noise = [rng.multivariate_normal([0, 0], covariance, years, method="cholesky") for covariance in model.covariance]
    series = list(LEVEL)
    for year, month in np.ndindex(years, 12):
        series.append(next_inflow(model, month, series, noise[month][year]))
    return History(NAMES, np.reshape(series[12:], (years, 12, 2)), 1981)
