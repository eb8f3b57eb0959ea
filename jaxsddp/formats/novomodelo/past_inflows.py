"""The inflows before a study: its history, and the latest ones, on which the first forecasts rest."""

from __future__ import annotations

import datetime as dt
from typing import Any

import numpy as np
from jaxtyping import Bool
from numpy import ndarray

from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.timeline import date
from jaxsddp.hydro.calendar import DAYS_A_YEAR, week_of
from jaxsddp.inflows import Additive, History

HISTORY = "scenarios/inflow_history.parquet"


class Past:
    def __init__(self, case: Registry) -> None:
        self._case, self._time, self._sites = case, case.timeline, tuple(case.hydros.names)
        self._seasons = self._time.frame.calendar.seasons
        self._start = self._time.frame.period(0).since_start(self._seasons)
        with case.folder.blaming(HISTORY):
            self.history = self._history()

    def season_around(self, start: dt.date, end: dt.date) -> int:
        """The season that holds the middle of a window of time, counted from the start of year 0."""
        middle = start + (end - start) / 2
        season = middle.month - 1 if self._seasons == 12 else week_of(middle.month - 1, middle.day)
        return middle.year * self._seasons + season

    def _position(self, start: Any, end: Any) -> int:
        """The season that a window of the history fills."""
        if abs((date(end) - date(start)).days * self._seasons / DAYS_A_YEAR - 1) > 0.3:
            step = self._time.frame.calendar.step
            self._case.folder.refuse(HISTORY, f"an inflow over a window that is not one {step}")
        return self.season_around(date(start), date(end))

    def _history(self) -> History | None:
        rows = self._case.folder.rows(HISTORY, ("hydro_id", "start_date", "end_date", "value_m3s"))
        if not rows:
            return None
        windows = {(row["start_date"], row["end_date"]) for row in rows}
        position = {window: self._position(*window) for window in windows}
        first, last = (extreme(position.values()) // self._seasons for extreme in (min, max))
        series = np.full(((last - first + 1) * self._seasons, len(self._sites)), np.nan)
        for row in rows:
            at = position[row["start_date"], row["end_date"]] - first * self._seasons
            series[at, self._case.hydros.place[row["hydro_id"]]] = row["value_m3s"]
        return History(self._sites, series.reshape(-1, self._seasons, len(self._sites)), first, "m3/s")

    def recent(self, model: Additive) -> tuple[tuple[float, ...], ...]:
        """What the case says of the seasons before the first, and failing that its history, and failing that zero."""
        lags = model.order if model.has_memory or model.order > 1 else 0
        case, first = self._case, (self._time.frame.start_year or 0) * self._seasons + self._start - lags
        recent = np.full((lags, len(self._sites)), np.nan)
        if self.history:
            rows = first + np.arange(lags) - self.history.first_year * self._seasons
            recorded = (rows >= 0) & (rows < len(self.history.series))
            recent[recorded] = self.history.series[rows[recorded]]
        edges = self._edges_before(lags)
        for id, windows in case.recent_inflows.items():
            site = case.hydros.place[id]
            days, volume = np.zeros(lags), np.zeros(lags)
            for window in windows:
                start, end = (date(window[edge]).toordinal() for edge in ("start_date", "end_date"))
                if end > self._time.starts[0].toordinal():
                    case.folder.refuse(case.boundary_file, "an inflow that is known within the study")
                overlap = np.diff(edges.clip(start, end))
                days += overlap
                volume += overlap * window["value_m3s"]
            # The history speaks for the days that no window covers.
            recorded_days = np.where(np.isnan(recent[:, site]), 0, np.diff(edges) - days)
            volume += recorded_days * np.nan_to_num(recent[:, site])
            np.divide(volume, days + recorded_days, out=recent[:, site], where=days > 0)
        for site in np.flatnonzero((np.isnan(recent) & self._reached(model)[:lags][::-1]).any(axis=0)).tolist():
            difference = (
                "an inflow before the study that the model needs is not given, so it is zero, as in that program"
            )
            case.folder.warn(case.boundary_file, difference, self._sites[site])
        return tuple(map(tuple, np.nan_to_num(recent).tolist()))

    def _reached(self, model: Additive) -> Bool[ndarray, "lag site"]:
        """Which of the inflows before the study, from the latest back, some stage depends on."""
        reached = np.zeros((model.order, len(self._sites)), bool)
        last = self._time.frame.period(len(self._time.stages) - 1).since_start(self._seasons)
        for passed in range(min(model.order, last - self._start + 1)):
            reached[: model.order - passed] |= model.coefficients[(self._start + passed) % self._seasons, passed:] != 0
        return reached

    def _edges_before(self, lags: int) -> ndarray:
        """The days on which each of the last seasons before the study starts, and then the study's first season."""
        start = self._time.starts[0]
        if self._seasons != 12:
            return start.toordinal() + 7 * np.arange(-lags, 1)
        months = (divmod(12 * start.year + self._start - lag, 12) for lag in range(lags, -1, -1))
        return np.array([dt.date(year, month + 1, 1).toordinal() for year, month in months])
