"""Which site each number of a series belongs to.

Every titled column of numbers is a site, unless the table proves otherwise: its unit is a height, it follows from the
dates, or it sums up the others. A title such as "site: Total" overrules even that.
"""

from __future__ import annotations

import calendar
import datetime
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from jaxsddp.errors import InputError
from jaxsddp.formats.series.times import Time, times_across, times_down
from jaxsddp.formats.sheets.cells import is_number
from jaxsddp.formats.sheets.sheet import Table
from jaxsddp.formats.sheets.surroundings import summary_columns
from jaxsddp.formats.sheets.units import factor, is_rate, unit_in
from jaxsddp.formats.sheets.words import DATE, DAY, MONTH, SITE, VALUE, WEEK, YEAR, words_of
from jaxsddp.names import key

TITLES = (*DATE, *YEAR, *MONTH, *WEEK, *DAY, *SITE, *VALUE, *calendar.month_abbr[1:])
SITE_MARK = "site: "


class Reading(NamedTuple):
    """Where one number is written, and what it is a number of. A table that names no site leaves that empty."""

    site: str
    unit: str
    time: Time
    table: Table
    row: int
    column: int

    @property
    def place(self) -> str:
        return self.table.place(self.row, self.column)


def readings(table: Table, known: Collection[str] = ()) -> list[Reading]:
    """All the numbers of a series. A column with one of the `known` names is a site, whatever it looks like."""
    titles = list(filter(None, table.header))
    are_figures = len(table) and len(titles) == len(table.lines[0].texts) > 1 and all(map(is_number, titles))
    # Sites may go by codes, but then the column that tells the time has a word for a title, or none.
    if are_figures and (table.header[0] or any(re.search(r"[.,]\d*[1-9]", title) for title in titles)):
        advice = f"add a row of titles, such as year, month and the sites{table.choices.advice('header_row')}"
        raise InputError(f"{table.path}: has no header; {advice}")
    across = times_across(table)
    times, used = times_down(table, across)
    if not len(table):
        raise InputError(f"{table.path}: has a header and no inflows")
    columns = _Columns(table, times, known, [at for at in range(len(table.header)) if at not in (*across, *used)])
    return list(columns.with_time_across(across) if across else columns.with_time_down())


class _Columns:
    """The columns that do not tell the time. They leave `rest` as each is given a role."""

    def __init__(self, table: Table, times: list[Time], known: Collection[str], rest: list[int]) -> None:
        self.table = table
        self.times = times
        self.known = {key(name) for name in known}
        self.rest = rest
        self.units = [unit_in(table.caption)] * len(table)
        end = next(filter(self._sets_apart, rest[1:-1]), len(table.header))
        self._skip((column for column in self._strangers() if column > end), "stands beside the table")
        for column in self._strangers():
            if all(is_rate(text) is not None for text in set(table.texts(column))):
                self.units = table.texts(column)
                rest.remove(column)
            elif not any(table.texts(column)) and key(table.name(column)) not in SITE:
                self._skip([column], "holds no inflows")

    def with_time_across(self, titles: dict[int, Time]) -> Iterator[Reading]:
        """Time runs along the rows too, so a site can only be named in a column."""
        table = self.table
        sites = self._take_sites([at for at in self.rest if at < min(titles) or not table.has_numbers(at)])
        self._skip(self.rest, "is no part of the series")
        cells = [(row, column) for row in range(len(table)) for column in titles]
        if titles[min(titles)].year is not None:
            cells.sort(key=lambda cell: cell[1])
        for row, column in cells:
            unit = table.unit(column) or self.units[row]
            yield Reading(sites[row], unit, self.times[row] | titles[column], table, row, column)

    def with_time_down(self) -> Iterator[Reading]:
        """A column for each site, or one column of sites and one of values."""
        table = self.table
        self._skip(filter(self._follows_the_date, self._strangers()), "counts rows or time")
        sites = self._take_sites(self._strangers())
        self._skip((at for at in self._strangers() if not table.has_numbers(at)), "holds no numbers")
        if any(table.header[column] for column in self.rest):
            self._skip((at for at in self.rest if not table.header[at]), "has no title")
        heights = [at for at in self._strangers() if table.unit(at) and factor(table.unit(at), "m")]
        self._skip(heights if heights != self.rest else [], "is a level or a depth of rain")
        if not self.rest:
            raise InputError(f"{table.path}: has no column of inflows")
        if not sites[0]:
            summaries = summary_columns(table, self.rest)
            self._skip((at for at in self._strangers() if at in summaries), "sums up the others")
        elif len(self.rest) > 1:  # the inflow is the one column that is not the same all through a site
            varying = [at for at in self.rest if len(set(zip(sites, table.texts(at), strict=True))) > len(set(sites))]
            value = varying[0] if len(varying) == 1 else table.column(*VALUE)
            self._skip((at for at in self.rest if at != value), "is not the inflow")
        for column, (name, unit) in self._titles().items():
            for row, time in enumerate(self.times):
                yield Reading(sites[row] or name, unit or self.units[row], time, table, row, column)

    def _strangers(self) -> list[int]:
        """The columns left that nobody has said are sites."""
        table = self.table
        unmarked = (column for column in self.rest if not table.header[column].startswith(SITE_MARK))
        return [at for at in unmarked if self.known.isdisjoint((key(table.header[at]), key(table.name(at))))]

    def _skip(self, columns: Iterable[int], reason: str) -> None:
        for column in list(columns):
            self.table.skip(column, reason)
            self.rest.remove(column)

    def _sets_apart(self, column: int) -> bool:
        """Whether it is an empty column, after which comes a shorter table with labels of its own."""
        table, labels = self.table, self.table.texts(column + 1)
        is_empty = not table.header[column] and not any(table.texts(column))
        return is_empty and any(labels) and not all(labels) and not table.has_numbers(column + 1)

    def _follows_the_date(self, column: int) -> bool:
        """Whether it numbers the rows, or is in every row the same spelling of the date."""
        texts = self.table.texts(column)
        if len(texts) < 12 or len(self.rest) < 2 or not all(re.fullmatch("[0-9]{1,8}", text) for text in texts):
            return False
        numbers = [_calendar_numbers(row, time) for row, time in enumerate(self.times[:400])]
        return tuple(map(int, texts[:400])) in zip(*numbers, strict=True)

    def _take_sites(self, candidates: Sequence[int]) -> list[str]:
        """The site of each row, from a column that is titled so or holds names. Without one they are empty."""
        table, repeat = self.table, len(set(self.times)) < len(self.times)
        names = {column: _filled_down(table.texts(column)) for column in candidates}
        titled = [column for column in candidates if set(words_of(table.name(column))).intersection(SITE)]
        worded = [column for column in candidates if names[column][0] and not table.has_numbers(column)]
        if repeat:  # the column must tell apart the rows of one time, but for a few slips
            pairs = {column: set(zip(names[column], self.times, strict=True)) for column in (*titled, *worded)}
            fitting = [column for column in pairs if len(pairs[column]) > 0.99 * len(table) - 2]
        else:  # a remark has no values after it, and a river that is called "Plant 2" has more than one value
            leading = [column for column in worded if all(table.texts(column)) and self._may_name_the_site(column)]
            fitting = [column for column in (*titled, *leading) if len(set(names[column])) == 1]
        fitting = fitting or [column for column in titled if key(table.name(column)) in SITE]
        if not fitting:
            return [""] * len(table)
        # A name goes before a code, unless the case knows the code.
        column = min(fitting, key=lambda at: (key(names[at][0]) not in self.known, at not in worded))
        self.rest.remove(column)
        if not table.text(0, column):
            raise InputError(f"{table.place(0, column)}: the name of the site is missing")
        return _filled_down(table.text(row, column) for row in range(len(table)))

    def _may_name_the_site(self, column: int) -> bool:
        return key(self.table.text(0, column)) in self.known or self.rest == [column, column + 1]

    def _titles(self) -> dict[int, tuple[str, str]]:
        """Each column's site and unit. Brackets are a unit if we know it or all share it, and else part of the name."""
        table, titles = self.table, {}
        is_shared = len({table.unit(column) for column in self.rest}) == 1
        for column in self.rest:
            has_unit = is_shared or is_rate(table.unit(column)) is not None
            if has_unit and key(table.header[column]) not in self.known:
                titles[column] = table.name(column), table.unit(column)
            else:
                titles[column] = table.header[column], ""
        name, unit = titles[self.rest[0]]
        if len(titles) == 1 and key(name) not in self.known and (key(name) in VALUE or is_rate(name) is not None):
            return {self.rest[0]: ("", name if is_rate(name) is not None else unit)}  # a title of no site
        return titles


def _calendar_numbers(row: int, time: Time) -> list[int]:
    """The whole numbers that people keep beside a date."""
    first = datetime.date(time.year or 1, (time.month or 0) + 1, 1)
    days = calendar.monthrange(first.year, first.month)[1]
    new_year, spreadsheet_zero = datetime.date(first.year, 1, 1), datetime.date(1899, 12, 31)
    day_counts = [(first - start).days + (time.day or 1) for start in (new_year, spreadsheet_zero)]
    water_years = [first.year + (first.month >= start) for start in range(2, 14)]
    months = [first.month, (first.month + 2) // 3, 100 * first.year + first.month]
    return [row, row + 1, days, 24 * days, *months, *day_counts, *water_years]


def _filled_down(texts: Iterable[str]) -> list[str]:
    def or_above(above: str, text: str) -> str:
        return text or above

    return list(accumulate(texts, or_above))
