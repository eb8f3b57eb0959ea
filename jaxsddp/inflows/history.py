"""A record of monthly or weekly inflows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inflows.model import season_names, seasons_of
from jaxsddp.inputs import floats, instance, keep, several, typed

MAX_INFLOW = 1e15


@dataclass(frozen=True, eq=False)
class History:
    """A record of inflows, by month or by week.

    Attributes:
        names: The sites.
        inflows: An array by year, season and site, where a year has 12 or 52 seasons. A gap is NaN.
        first_year: The calendar year with whose first season the array begins.
        unit: A label for the inflows. Nothing is converted.
    """

    names: tuple[str, ...]
    inflows: Float[ndarray, "year season site"]
    first_year: int = 1
    unit: str = ""

    def __post_init__(self) -> None:
        keep(
            self,
            names=tuple(map(str, several(self.names))),
            inflows=floats(self.inflows, "a history's inflows"),
            first_year=typed(self.first_year, int, "the first year"),
        )
        if self.inflows.shape[1:] != (seasons_of(self.inflows, axis=1), len(self.names)) or not self.inflows.size:
            wanted = f"(years, 12, {len(self.names)}), or 52 weeks in place of 12 months"
            raise InputError(f"a history must have shape {wanted}, not {self.inflows.shape}")
        if (huge := np.abs(self.inflows) > MAX_INFLOW).any():
            raise InputError(f"the inflow of {self.place(huge)} is past the limit of {MAX_INFLOW:g}; is it a gap?")

    @property
    def seasons(self) -> int:
        """12 for a history by month, and 52 for one by week."""
        return self.inflows.shape[1]

    @property
    def years(self) -> range:
        """The calendar years that the record covers."""
        return range(self.first_year, self.first_year + len(self.inflows))

    @property
    def series(self) -> Float[ndarray, "month site"]:
        """The inflows in the order of time."""
        return self.inflows.reshape(-1, len(self.names))

    @property
    def span(self) -> slice:
        """The part of `series` from the first month on record to the last."""
        recorded = np.flatnonzero(~np.isnan(self.series).all(axis=1))
        return slice(recorded[0], recorded[-1] + 1) if len(recorded) else slice(0, 0)

    @property
    def counts(self) -> Int[ndarray, "season site"]:
        """How many years record each month."""
        return (~np.isnan(self.inflows)).sum(axis=0)

    @property
    def gaps(self) -> Int[ndarray, " site"]:
        """How many months of the span are missing."""
        return np.isnan(self.series[self.span]).sum(axis=0)

    def filled(self) -> History:
        """The history with each gap in its span filled by the site's mean for that month."""
        self.require_years(1)
        series = self.series.copy()
        means = np.tile(np.nanmean(self.inflows, axis=0), (len(self.inflows), 1))
        series[self.span] = np.where(np.isnan(series), means, series)[self.span]
        return replace(self, inflows=series.reshape(self.inflows.shape))

    def windows(self, start: int, months: int) -> tuple[list[int], Float[ndarray, "window month site"]]:
        """Every run of `months` months that begins in calendar month `start`, and the year in which each begins.

        Gaps take the month's mean.
        """
        series, span, seasons = self.filled().series, self.span, self.seasons
        firsts = [first for first in range(start % seasons, span.stop - months + 1, seasons) if first >= span.start]
        if not firsts:
            length = f"{months} {'months' if seasons == 12 else 'weeks'}"
            begin = season_names(seasons)[start % seasons]
            raise InputError(f"the history holds no run of {length} that begins in {begin}")
        return [self.first_year + first // seasons for first in firsts], np.stack(
            [series[f : f + months] for f in firsts]
        )

    def require_years(self, least: int) -> None:
        """Refuse a history in which some month of some site is recorded fewer than `least` times."""
        counts = self.counts
        month, site = np.unravel_index(counts.argmin(), counts.shape)
        if counts[month, site] < least:
            found = f"{counts[month, site]} values for {season_names(self.seasons)[month]} at {self.names[site]!r}"
            raise InputError(f"the history is too short: it has {found}, and this needs at least {least}")

    def place(self, where: ndarray) -> str:
        """Name the first entry of `inflows` that a mask picks."""
        year, month, site = np.argwhere(where)[0]
        return f"{self.names[site]!r} in {season_names(self.seasons)[month]} {self.first_year + year}"


def as_history(given: object) -> History:
    return instance(given, History, "the history", "what `read_history(path)` or `History(names, inflows)` returns")
