"""Which columns of a series tell the time, and which titles do."""

from __future__ import annotations

import calendar
import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxsddp.errors import InputError
from jaxsddp.formats.sheets.sheet import Table
from jaxsddp.formats.sheets.values import AmbiguousDateError, parse_day, reads_as_number
from jaxsddp.formats.sheets.words import DATE, DAY, MISSING, MONTH, WEEK, YEAR, parse_month

_YEAR = re.compile(r"(18|19|20)\d\d([.,]0+)?")
_MONTH_NUMBER = re.compile(r"(0?[1-9]|1[0-2])([.,]0+)?")
_YEAR_AND_WEEK = re.compile(r"(?i)(?P<year>\d{4})[-/ ]*(?:w|wk|week|kw)[- ]?(?P<week>0?[1-9]|[1-4]\d|5[0-3])")
_LATEST_YEAR = datetime.date.today().year + 1  # a record lies in the past, which settles the century of Jan-86


class NoTimeError(InputError):
    """The table is no series at all."""


class Time(NamedTuple):
    """A month, a day or a week, or the part of one that a row or a title gives."""

    year: int | None = None
    month: int | None = None  # from 0
    day: int | None = None  # from 1
    week: int | None = None  # from 0

    def __or__(self, other: Time) -> Time:
        return Time(*(theirs if ours is None else ours for ours, theirs in zip(self, other, strict=True)))

    def __str__(self) -> str:
        within = f"week {self.week + 1} of" if self.week is not None else calendar.month_abbr[(self.month or 0) + 1]
        return f"{within} {self.year}"


def _is_date(text: str) -> bool:
    """Most bare numbers are not taken for dates, or a station's code would pass for a spreadsheet's day."""
    if reads_as_number(text) and not re.fullmatch(r"\d{6}|\d{8}|\d{4}\.\d\d|\d\d\.\d{4}", text):
        return False
    try:
        return 1000 <= parse_day(text, None, _LATEST_YEAR).year <= 2200
    except ValueError as error:
        return isinstance(error, AmbiguousDateError)


def _first(table: Table, columns: Sequence[int], test: Callable[[str], object]) -> int | None:
    """The first of the columns in which most cells pass the test."""
    return next((column for column in columns if table.mostly(column, test)), None)


def times_across(table: Table) -> dict[int, Time]:
    """The columns whose titles are dates, days, weeks, years or months. It is empty where the titles are sites."""
    titles = {column: table.name(column) for column in range(len(table.header))}
    numbered = {column: int(found[1]) for column in titles if (found := re.fullmatch(r"\D*(\d\d?)", titles[column]))}
    has_dates = _first(table, list(titles)[:3], _is_date) is not None
    has_months = table.find(*MONTH, *WEEK) is not None
    if list(numbered.values()) == list(range(1, 32)) and (has_dates or has_months):
        # Five months in twelve have no 31st, which tells days from 31 numbered sites.
        empty = sum(text.lower() in MISSING for text in table.texts(max(numbered)))
        return {column: Time(day=day) for column, day in numbered.items()} if 3 * empty > len(table) else {}
    dated = [column for column, title in titles.items() if not title.isdigit() and _is_date(title)]
    if len(dated) >= 6 and _first(table, range(dated[0]), _is_date) is None:
        return {column: _date_of_title(table, column) for column in dated}
    years = {column: Time(int(title[:4])) for column, title in titles.items() if _YEAR.fullmatch(title)}
    if len(years) > 1 and table.find(*YEAR) is None and _first(table, range(min(years)), _is_date) is None:
        return years
    if has_months:
        return {}
    if list(numbered.values()) in (list(range(1, 53)), list(range(1, 54))) and not has_dates:
        return {column: Time(week=week - 1) for column, week in numbered.items()}
    return _months_across(table, titles)


def _date_of_title(table: Table, column: int) -> Time:
    try:
        year, month, day = table.read_date(table.name(column), _LATEST_YEAR)
    except ValueError as error:
        raise InputError(f"{table.path}, column {column + 1}: {error}") from None
    return Time(year, month, day or None)


def _months_across(table: Table, titles: dict[int, str]) -> dict[int, Time]:
    months = {}
    for column, title in titles.items():
        if (month := int(title) - 1 if re.fullmatch("0?[1-9]|1[0-2]", title) else parse_month(title)) is not None:
            months[column] = month
    initials = "".join(title.upper() if len(title) == 1 else " " for title in titles.values())
    if january := re.search("[JE]FMAMJJASOND", initials):
        months = {january.start() + month: month for month in range(12)}
    if len(months) < 6 or (table.find(*YEAR) is None and _first(table, range(min(months)), _is_date) is not None):
        return {}
    if sorted(months.values()) != list(range(12)):
        listed = ", ".join(calendar.month_abbr[month + 1] for month in months.values())
        raise InputError(f"{table.path}: the month columns must run from January to December, but are {listed}")
    return {column: Time(month=month) for column, month in months.items()}


def times_down(table: Table, across: dict[int, Time]) -> tuple[list[Time], list[int]]:
    """What each row adds to the titles' part of the time, and the columns that say it."""
    given = next(iter(across.values()), Time())
    free = [column for column in range(len(table.header)) if column not in across]
    rows = range(len(table))
    if given.year is not None and given.month is not None:
        return [Time()] * len(table), []
    if not across and (column := _first(table, free[:4], _YEAR_AND_WEEK.fullmatch)) is not None:
        return [_year_and_week(table, row, column) for row in rows], [column]
    parts = _parts_of_time(table, free, given)
    known = {*parts, *(part for part, value in given._asdict().items() if value is not None)}
    is_whole = "year" in known and not known.isdisjoint(("month", "week"))
    date = _date_column(table, free, parts, is_whole) if given in (Time(), Time(day=1)) else None
    used = [*parts.values(), *([] if date is None else [date])]
    if date is not None and not (is_whole and known & {"week", "day"}):
        dates = (table.day(row, date, _LATEST_YEAR) for row in rows)
        return [Time(year, month, None if across else day or None) for year, month, day in dates], used
    if not is_whole:
        needs = "needs a date column, a year and a month column, or a year column and one for each month"
        raise NoTimeError(f"{table.path}: {needs}; {table.header_advice}")
    if "week" in parts:  # a week says more than a month, and a month with a day more than a week
        needless = ("week",) if parts.keys() >= {"month", "day"} else ("month", "day")
        parts = {part: column for part, column in parts.items() if part not in needless}
    cells = {part: carried_down(table, column, part) for part, column in parts.items()}
    return [Time(**{part: cells[part][row] for part in cells}) for row in rows], used


def _year_and_week(table: Table, row: int, column: int) -> Time:
    if not (found := _YEAR_AND_WEEK.fullmatch(table.text(row, column))):
        raise InputError(f"{table.place(row, column)}: {table.text(row, column)!r} is not a week like 2024-W05")
    return Time(int(found["year"]), week=int(found["week"]) - 1)


def _date_column(table: Table, free: list[int], parts: dict[str, int], is_whole: bool) -> int | None:
    """The column of dates. Beside a year and a month only its title shows that it is not the date of something else."""
    titled = table.find(*DATE, *MONTH)
    if titled is not None and ("year" not in parts or table.mostly(titled, _is_date)):
        return titled
    if is_whole:
        return None
    spelt = _first(table, free, lambda text: _is_date(text) and not reads_as_number(text))
    return spelt if spelt is not None else _first(table, free[:1], _is_date)


def _parts_of_time(table: Table, free: list[int], given: Time) -> dict[str, int]:
    """The columns of years, months, weeks and days: by their titles, or else by what they hold."""
    titles = {"year": YEAR, "month": MONTH, "week": WEEK, "day": DAY}
    titled = {part: table.find(*names) for part, names in titles.items()}
    found = {part: at for part, at in titled.items() if at is not None and not table.mostly(at, _is_date)}
    has_season = given.month is not None or given.week is not None
    if has_season and found.get("year", 0) >= 12 and not table.mostly(found["year"], _YEAR.fullmatch):
        del found["year"]  # after twelve months, a column called Year holds the year's mean or total
    leading = [column for column in free[:4] if column not in found.values() and any(table.texts(column, 60))]
    needs_year = "year" not in found and given.year is None and _first(table, free[:2], _is_date) is None
    if needs_year and (year := _first(table, leading, _YEAR.fullmatch)) is not None:
        found["year"] = year
        leading.remove(year)
    if not has_season and not found.keys() & {"month", "week"}:
        month = _first(table, leading, lambda text: parse_month(text) is not None)
        if month is None and ("year" in found or given.year):
            month = _first(table, leading[:2], _MONTH_NUMBER.fullmatch)
        if month is not None:
            found["month"] = month
    return found


def carried_down(table: Table, column: int, part: str) -> list[int]:
    """A column of one part of a `Time`. A value that is written once holds for the rows below it."""
    values: list[int] = []
    for row in range(len(table)):
        values.append(values[-1] if values and not table.text(row, column) else _part(table, row, column, part))
    return values


def _part(table: Table, row: int, column: int, part: str) -> int:
    if part == "month":
        return table.month(row, column)
    worded = re.fullmatch(r"[^\W\d_]+ ?(\d\d?)", table.text(row, column)) if part == "week" else None
    number = int(worded[1]) if worded else table.integer(row, column)
    if not 1 <= number <= {"year": 9999, "week": 53, "day": 31}[part]:
        raise InputError(f"{table.place(row, column)}: {number} is not a {part}")
    return number - 1 if part == "week" else number
