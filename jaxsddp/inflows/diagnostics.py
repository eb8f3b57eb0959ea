"""Set a model's synthetic inflows against the history it was fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inflows.history import History, as_history
from jaxsddp.inflows.model import InflowModel, as_model
from jaxsddp.inflows.statistics import Statistics, describe

LAGS = 12
RUNS, YEARS, WARM_UP = 100, 24, 4


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The same statistics for a history and for a long simulation of its model, as `diagnose` returns them.

    Attributes:
        model: The model that was simulated.
        history: The history that it is compared with.
        observed: The statistics of the history, with its gaps left out.
        simulated: The statistics of the simulation.
    """

    model: InflowModel
    history: History
    observed: Statistics
    simulated: Statistics

    @property
    def mean_error(self) -> Float[ndarray, " site"]:
        """How much wetter the simulation is than the history, as a share."""
        return _relative(self.simulated.mean.mean(axis=0), self.observed.mean.mean(axis=0))

    @property
    def spread_error(self) -> Float[ndarray, " site"]:
        """How much more the simulation varies than the history, as a share."""
        return _relative(self.simulated.spread.mean(axis=0), self.observed.spread.mean(axis=0))

    @property
    def significance(self) -> Float[ndarray, " site"]:
        """The size that a partial autocorrelation of the history passes by chance one time in twenty."""
        return 1.96 / np.sqrt(self.history.counts.sum(axis=0))

    @property
    def warnings(self) -> list[str]:
        """Where the model departs from the history by enough to change a plan."""
        memory = np.abs(self.observed.partial_autocorrelation - self.simulated.partial_autocorrelation)
        lag, worst = memory.argmax(axis=0) + 1, memory.max(axis=0)
        gaps, negative, mean, spread = self.history.gaps, self.simulated.negative, self.mean_error, self.spread_error
        gap_share = gaps / (gaps + self.history.counts.sum(axis=0))
        checks = [
            (np.abs(mean) > 0.05, "The simulated mean is off the history's", [f"{e:+.0%}" for e in mean]),
            (np.abs(spread) > 0.2, "The simulated spread is off the history's", [f"{e:+.0%}" for e in spread]),
            (
                worst > np.maximum(0.15, 2 * self.significance),
                "The model misses some of the history's memory",
                [f"lag {k}" for k in lag],
            ),
            (
                negative > self.observed.negative + 0.001,
                "Some simulated inflows are negative",
                [f"{share:.1%} of months" for share in negative],
            ),
            (
                gap_share > 0.1,
                "The history has many gaps",
                [f"{share:.0%} of months" for share in gap_share],
            ),
        ]
        by_site = [f"{what} at {self._listing(found, details)}." for found, what, details in checks if found.any()]
        return by_site + self._hidden_droughts()

    def _hidden_droughts(self) -> list[str]:
        """A warning if the years differ too little, by more than a fifth and by more than chance would explain."""
        observed, simulated = self.observed.annual_variation, self.simulated.annual_variation
        chance = 1.96 / np.sqrt(2 * len(self.history.years))
        if simulated >= (1 - max(0.2, chance)) * observed:
            return []
        return [
            f"The yearly total of all sites varies by {simulated:.1%} of its mean, and by {observed:.1%} in the "
            "history, so the model hides droughts. The annual term and the annual correlation make them deeper."
        ]

    def _listing(self, found: ndarray, details: list[str], most: int = 6) -> str:
        sites = [f"{self.history.names[site]} ({details[site]})" for site in np.flatnonzero(found)]
        return ", ".join(sites[:most]) + (f" and {len(sites) - most} more" if len(sites) > most else "")


def diagnose(model: InflowModel, history: History, *, seed: int = 0) -> Diagnostics:
    """Simulate 2,000 years of a model, and compare them with the history.

    Args:
        model: An inflow model, such as `fit` returns.
        history: A history of the same sites, with the same step.
        seed: The seed of the simulation.

    Returns:
        The statistics of both, with the `warnings` that their differences call for.
    """
    if as_model(model).names != as_history(history).names:
        raise InputError(f"the model's sites {list(model.names)} are not the history's {list(history.names)}")
    if model.seasons != history.seasons:
        raise InputError(f"the model has {model.seasons} seasons a year, and the history {history.seasons}")
    history.require_years(1)
    with np.errstate(over="ignore", invalid="ignore"):
        runs = model.simulate(model.seasons * YEARS, RUNS, seed=seed)
    if not np.abs(runs).max() <= 1e6 * max(np.nanmax(np.abs(history.inflows)), 1.0):
        raise InputError("the model is unstable: its simulated inflows grow without limit. Try a lower order")
    # As gaps, the years of warming up also keep one run's end apart from the next one's start.
    runs[:, : model.seasons * WARM_UP] = np.nan
    synthetic = History(model.names, runs.reshape(-1, model.seasons, len(model.names)))
    return Diagnostics(model, history, describe(history, LAGS), describe(synthetic, LAGS))


def _relative(value: ndarray, reference: ndarray) -> ndarray:
    return (value - reference) / np.where(np.abs(reference) > 1e-9, np.abs(reference), np.inf)
