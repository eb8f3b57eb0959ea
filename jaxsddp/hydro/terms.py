"""A system, its inflows and the terms of a study, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.hydro.calendar import DAYS_A_YEAR, Calendar, Period
from jaxsddp.hydro.rules import EndCuts
from jaxsddp.hydro.system import System, Units
from jaxsddp.hydro.timetable import Timetable
from jaxsddp.inflows import History, InflowModel, Sampling


@dataclass(frozen=True, eq=False)
class Terms:
    """What a case says. `Case` adds the ways to turn it into a problem."""

    name: str
    system: System
    inflows: InflowModel
    stages: int = 12
    openings: tuple[int, ...] = (20,)  # by stage; the last entry repeats
    study_stages: int | None = None  # the stages that results dwell on; the rest keep the horizon's end far off
    start_month: int = 0
    start_year: int | None = None
    discount_rate: float = 0.0  # a year
    cyclic: bool = False  # whether the stages of the last year repeat for ever
    first_inflows: tuple[float, ...] | None = None  # by site; if given, nothing in the first stage is random
    recent_inflows: tuple[tuple[float, ...], ...] = ()  # by month and site, up to the first stage; NaN if unknown
    sampling: Sampling = field(default_factory=Sampling)
    history: History | None = None
    units: Units = field(default_factory=Units)
    description: str = ""
    calendar: Calendar = field(default_factory=Calendar)
    discount_yearly: bool = False  # whether a year's discount falls all at once, after its last stage
    discount_factors: tuple[float, ...] = ()  # from each stage to the next, in place of the rate; the last repeats
    risk: str = ""  # the measure that the command line takes by default, as in avar:weight=0.35,tail=0.25
    noise: tuple[Float[ndarray, "opening site"], ...] = ()  # given openings by stage, in standard deviations
    end_cuts: EndCuts | None = None
    block_hours: bool = False  # whether a stage lasts as long as its blocks' hours add up to, whatever its dates
    most_stages: int | None = None  # how far the data reach, if the horizon must not be made longer
    scale_planes_on_grid: bool = False  # whether planes that are fitted to curves are scaled as Brazil's models do
    probabilities: tuple[Float[ndarray, " opening"], ...] = ()  # of the openings in `noise`, unless they are equal

    @cached_property
    def timetable(self) -> Timetable:
        periods = [self.period(stage) for stage in range(self.stages)]
        return Timetable(self.system, periods, self.units.physical, self.block_hours)

    @cached_property
    def _periods(self) -> list[Period]:
        return []

    def period(self, stage: int) -> Period:
        """The stage with this index, which may lie past the horizon."""
        if stage >= len(self._periods):
            self._periods[:] = self.calendar.periods(self.start_year, self.start_month, 2 * stage + 2)
        return self._periods[stage]

    @property
    def stage_word(self) -> str:
        return "stage" if self.calendar.days else self.calendar.step

    @property
    def openings_by_stage(self) -> list[int]:
        return [self.openings[min(stage, len(self.openings) - 1)] for stage in range(self.stages)]

    @property
    def cycle_start(self) -> int:
        """The index of the stage that follows the last, if the case is cyclic."""
        return self.stages - self.calendar.seasons

    @property
    def discount(self) -> float:
        """What money a month later is worth, or a week later in a case by week."""
        return (1 + self.discount_rate) ** (-1 / self.calendar.seasons)

    def discount_after(self, stage: int) -> float:
        """What money in the next stage is worth in this one."""
        if self.discount_factors:
            return self.discount_factors[min(stage, len(self.discount_factors) - 1)]
        if self.discount_yearly:
            return 1 / (1 + self.discount_rate) if (stage + 1) % self.calendar.seasons == 0 else 1.0
        if self.calendar.days or (self.units.physical and self.calendar.step == "month"):
            return (1 + self.discount_rate) ** (-self.period(stage).days / DAYS_A_YEAR)
        return self.discount

    def discounts(self, stages: int) -> Float[ndarray, " stage"]:
        """What money in each of the first stages is worth at the start."""
        return np.cumprod([1.0, *map(self.discount_after, range(stages))])[:stages]

    def month(self, stage: int) -> int:
        """The calendar month of the stage with this index."""
        return self.period(stage).month % 12

    def season(self, stage: int) -> int:
        """The month or the week of the inflow model that the stage with this index falls in."""
        return self.period(stage).season(self.inflows.seasons)

    def date(self, stage: int) -> str:
        """The stage with this index, as 2027-01, 2027-W05 or 2027-01-15, or as Jan if the case names no year."""
        return self.period(stage).label

    def year(self, stage: int) -> str:
        """The calendar year of the stage with this index, as 2027, or as "year 1" if the case names none."""
        year = self.period(stage).month // 12
        return f"year {year + 1}" if self.start_year is None else str(self.start_year + year)

    def mean_demand(self, stage: int) -> Float[ndarray, " load"]:
        """Of each region that has any, before its factor."""
        period = self.period(stage)
        seasons = [self.demand_seasons(len(region.demand)) for region in self.system.loads]
        loads = zip(self.system.loads, seasons, strict=True)
        return np.array([region.mean_demand(period.since_start(count), count) for region, count in loads])

    def demand_seasons(self, length: int) -> int:
        """How many values of a series make a year. A case by week takes them by week or by month."""
        return 12 if length % self.calendar.seasons else self.calendar.seasons

    def mean_availability(self, stage: int) -> Float[ndarray, " renewable"]:
        period = self.period(stage)
        return np.array([farm.availability[period.season(len(farm.availability))] for farm in self.system.renewables])
