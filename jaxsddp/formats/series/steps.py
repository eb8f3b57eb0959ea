"""From one site's readings, by month, week or day, to one value for each month or each week."""

from __future__ import annotations

import calendar
import datetime
import math
from collections import defaultdict
from itertools import pairwise
from statistics import fmean, median

from jaxsddp.errors import InputError
from jaxsddp.formats.series.sites import SITE_MARK, Reading
from jaxsddp.formats.series.times import Time
from jaxsddp.formats.sheets.units import is_rate
from jaxsddp.numerals import count

SEASONS = {"month": 12, "week": 52}
GAP_CODES = (-999.0, -9999.0, -99999.0, -999.9, -9999.9, -999.99, -9999.99)
LEAST_COVER = 0.8  # of a month's days, for the rest to be taken as like them

Slot = tuple[int, int]  # the year, and the month or week from 0


def days_in(slot: Slot, step: str) -> int:
    """Week w is days 7w to 7w + 6 of the year, and the last takes those that are left."""
    year, season = slot
    if step == "month":
        return calendar.monthrange(year, season + 1)[1]
    return 7 if season < 51 else 8 + calendar.isleap(year)


def _slot(day: int, step: str) -> Slot:
    date = datetime.date.fromordinal(day)
    return date.year, date.month - 1 if step == "month" else min((date.timetuple().tm_yday - 1) // 7, 51)


def _value(reading: Reading) -> float:
    value = reading.table.amount(reading.row, reading.column, gaps=True)
    return math.nan if value in GAP_CODES else value


def by_step(readings: list[Reading], step: str) -> dict[Slot, float]:
    """Rates are averaged and amounts are summed. A gap is NaN, or left out."""
    _refuse_water_years(readings)
    _warn_of_gap_code(readings)
    first = readings[0]
    if first.time.week is not None:
        return _from_weeks(readings, step)
    days = _by_day(readings) if all(reading.time.day for reading in readings) else {}
    spacing = median(later - earlier for earlier, later in pairwise(sorted(days))) if len(days) > 1 else 30
    if spacing < 25:
        return _from_days(days, round(spacing), step)
    if step == "week":
        raise InputError(f"{first.table.path}: holds a value a month, and weekly stages need weekly or daily ones")
    months = _distinct(readings, [(each.time.year or 0, each.time.month or 0) for each in readings])
    return {slot: _value(reading) for slot, reading in months.items()}


def _refuse_water_years(readings: list[Reading]) -> None:
    """October to September spans two calendar years, and nothing says which of them it is named after."""
    for earlier, later in pairwise(readings):
        if earlier.time.month == 11 and later.time == Time(earlier.time.year, 0):
            steps = [((after.time.month or 0) - (each.time.month or 0)) % 12 for each, after in pairwise(readings)]
            if 2 * steps.count(1) > len(steps) > 10:  # the rows are in the calendar's order, and not shuffled
                advice = "the months of a year must run from January to December"
                raise InputError(f"{later.place}: January follows December under one year; {advice}")
            return


def _warn_of_gap_code(readings: list[Reading]) -> None:
    """A net inflow can be negative, but hardly by one same amount each time, in a river that never comes near zero."""
    signed = (each for each in readings if str(each.table.lines[each.row].at(each.column)).startswith("-"))
    negative = [each for each in signed if _value(each) < 0]
    if len(negative) < 2 or len(set(map(_value, negative))) > 1:
        return
    first = negative[0]
    if not any(0 <= _value(each) <= 5 for each in readings):
        found = f"{_value(first):g} is read as an inflow, here and {count(len(negative) - 1, 'more time')}"
        first.table.notes.append(f"{first.place}: {found}; if it marks a gap, empty those cells")


def _second(reading: Reading, first: Reading, advice: str) -> InputError:
    where = f"row {first.table.lines[first.row].number}"
    where += "" if first.table is reading.table else f" of {first.table.path}"
    site = reading.site.removeprefix(SITE_MARK)
    return InputError(f"{reading.place}: a second inflow for {site!r} in {reading.time}, after {where}; {advice}")


def _distinct(readings: list[Reading], slots: list) -> dict:
    found: dict = {}
    for reading, slot in zip(readings, slots, strict=True):
        if (first := found.setdefault(slot, reading)) is not reading:
            advice = "each needs a date or a site of its own, in a column titled day or site"
            is_elsewhere = first.table.path != reading.table.path
            raise _second(reading, first, advice + (reading.table.choices.advice("sheet") if is_elsewhere else ""))
    return found


def _by_day(readings: list[Reading]) -> dict[int, Reading]:
    """A table with a column for each of 31 days has empty cells for those that do not exist."""
    real, days = [], []
    for reading in readings:
        year, month, day, _ = reading.time
        try:
            days.append(datetime.date(year or 1, (month or 0) + 1, day or 1).toordinal())
            real.append(reading)
        except ValueError:
            if len({each.time[:2] for each in readings}) == len(readings):  # a month each, all dated the 31st
                return {}
            if not math.isnan(_value(reading)):
                raise InputError(f"{reading.place}: there is no day {day} in {reading.time}") from None
    return _distinct(real, days)


def _from_weeks(readings: list[Reading], step: str) -> dict[Slot, float]:
    weeks = _distinct(readings, [(each.time.year or 1, each.time.week or 0) for each in readings])
    if any(week == 52 and not math.isnan(_value(reading)) for (_, week), reading in weeks.items()):
        readings[0].table.notes.append(f"{readings[0].table.path}: week 53 is skipped, since a year has 52 here")
    weeks = {slot: reading for slot, reading in weeks.items() if slot[1] < 52}
    if step == "week":
        return {slot: _value(reading) for slot, reading in weeks.items()}
    starts = {slot: datetime.date(slot[0], 1, 1).toordinal() + 7 * slot[1] for slot in weeks}
    return _gathered([(starts[slot], days_in(slot, "week"), weeks[slot]) for slot in weeks], step)


def _from_days(days: dict[int, Reading], spacing: int, step: str) -> dict[Slot, float]:
    """Each value holds from its date until the next, unless that one is missing."""
    starts = sorted(days)
    if step == "week" and spacing == 7:  # shared out between two of our weeks, the values would vary too little
        weeks = defaultdict(list)
        for day in starts:
            weeks[_slot(day + 3, step)].append(_value(days[day]))
        return {slot: fmean(values) for slot, values in weeks.items()}
    gaps = [later - earlier for earlier, later in pairwise(starts)]
    lengths = [gap if gap < 1.5 * spacing else spacing for gap in [*gaps, spacing]]
    return _gathered([(day, length, days[day]) for day, length in zip(starts, lengths, strict=True)], step)


def _gathered(spans: list[tuple[int, int, Reading]], step: str) -> dict[Slot, float]:
    """From readings, each with its first day and its number of days."""
    first = spans[0][2]
    averaged = is_rate(first.unit)
    if averaged is None:
        advice = (
            f"to make {step}s of them, add their unit to the title: (m³/s) or (MW) is averaged, (hm³) or (GWh) summed"
        )
        raise _second(spans[min(1, len(spans) - 1)][2], first, advice)
    daily = defaultdict(list)
    for start, length, reading in spans:
        if not math.isnan(value := _value(reading)):
            for day in range(start, min(start + length, datetime.date.max.toordinal())):
                daily[_slot(day, step)].append(value if averaged else value / length)
    cover = {slot: len(values) / days_in(slot, step) for slot, values in daily.items()}
    if partial := [share for share in cover.values() if share < 1]:
        lost = sum(share < LEAST_COVER for share in partial)
        found = f"{len(partial)} {step}s of {first.site!r} lack some days"
        first.table.notes.append(f"{first.table.path}: {found}; {lost} of them lack over a fifth, and count as gaps")
    return {
        slot: fmean(values) if averaged else math.fsum(values) * days_in(slot, step) / len(values)
        for slot, values in daily.items()
        if cover[slot] >= LEAST_COVER
    }
