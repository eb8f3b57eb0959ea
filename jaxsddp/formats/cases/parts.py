"""Read the tables with a row for each part, noting each fault and going on to the next cell."""

from __future__ import annotations

import bisect
import difflib
import math
import re
from calendar import monthrange
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.case_toml import parse_flag, parse_week
from jaxsddp.formats.cases.complaints import Faults
from jaxsddp.formats.cases.row_units import SHARE, UNKNOWN, unit_in_row
from jaxsddp.formats.cases.schema import LISTINGS, Column, unit_of
from jaxsddp.formats.sheets.book import Book
from jaxsddp.formats.sheets.sheet import Table
from jaxsddp.formats.sheets.units import factor, is_rate, is_unit, scaled
from jaxsddp.hydro import Units
from jaxsddp.hydro.calendar import SEASONS, Calendar, Period
from jaxsddp.hydro.checks.fault import MAX_PARTS, MAX_STAGES
from jaxsddp.names import key, resolve

HOURS_A_MONTH = 730.5
_YEARS = range(1900, 2300)  # a stage with such a number, past the horizon, is surely a year
_NUMBERS = ("number", "limit")
_AMOUNTS = ("{power}", "{energy}", "{flow}", "{water}", "{money}")
_OWN_UNITS = (*_AMOUNTS, *(f"{above}/{below}" for above in _AMOUNTS for below in _AMOUNTS[:-1]))


def unit_factor(place: str, stated: str, expected: str, step: str = "month") -> float:
    """What turns a column into the case's unit. Between a rate and an amount it takes the hours of the stage."""
    by = factor(stated, expected, 168.0 if step == "week" else None, step)
    if by is None:
        typical = factor(stated, expected, HOURS_A_MONTH)
        advice = f"months differ in length, but in a typical one 1 {stated} is {typical:.4g}" if typical else ""
        if typical and is_rate(stated):
            advice += "; or give the whole case in MW and m3/s, with version = 2 and physical = true"
        found = f"is in {stated}, but the units of the case make it {expected}"
        raise InputError(f"{place}: {found}; {advice or 'one cannot be converted into the other'}")
    return by


def listing_table(book: Book, kind: str) -> Table | None:
    """The table of one kind of part. A row that fills the columns without a default is a part, whatever its name."""
    listing = LISTINGS[kind]
    filled = [column.title for column in listing.columns if column.field not in listing.defaults]
    return book.table(kind, [column.title for column in listing.columns], filled, required=listing.required)


@dataclass
class CaseTables:
    """Reads the tables of one case, in its units and by its calendar."""

    book: Book
    faults: Faults
    units: Units
    start_year: int | None
    start_month: int
    calendar: Calendar
    version: int
    stages: int
    known: dict[str, Sequence[str]] = field(default_factory=dict)  # the names that a cell may refer to, by kind

    def parts(self, kind: str) -> tuple[Any, ...]:
        """One part for each row. A cell that cannot be read leaves a stand-in that trips no other check."""
        if LISTINGS[kind].version > self.version:
            return ()
        self.faults.files[kind] = self.book.place(kind)
        with self.faults.collect((kind, None, None)):
            table = listing_table(self.book, kind)
            return () if table is None else self.parts_in(kind, table)
        return ()

    def parts_in(self, kind: str, table: Table) -> tuple[Any, ...]:
        """As `parts`, from a table that is at hand."""
        self.faults.files[kind] = table.path
        if len(table) > MAX_PARTS[kind]:
            raise InputError(f"{table.path}: {len(table):,} rows are more than the limit of {MAX_PARTS[kind]:,}")
        positions = self._positions(kind, table)
        if (names := table.find("name")) is not None:
            self.known[kind] = [table.text(row, names) for row in range(len(table))]
        found = {None: None} | {column.field: at for column, at in positions.items() if at is not None}
        self.faults.locators[kind] = lambda row, name: table.place(row, found[name]) if name in found else None
        return tuple(LISTINGS[kind].part(**fields) for fields in self._rows(kind, table, positions))

    def _rows(self, kind: str, table: Table, positions: dict[Column, int | None]) -> list[dict[str, Any]]:
        """The fields of each row. The numbers come last, since the other fields may decide their unit."""
        rows: list[dict[str, Any]] = [{} for _ in range(len(table))]
        for column in sorted(positions, key=lambda column: column.holds in _NUMBERS):
            self._read_column(kind, table, column, positions[column], rows)
        for position in sorted(set(range(len(table.header))) - set(positions.values())):
            with self.faults.collect():
                self._check_column_of_units(kind, table, position, rows)
        return rows

    def _positions(self, kind: str, table: Table) -> dict[Column, int | None]:
        listing = LISTINGS[kind]
        positions = {column: table.find(column.title) for column in listing.columns if column.version <= self.version}
        newer = {key(column.title): column.version for column in listing.columns if column.version > self.version}
        absent = {key(column.title): column for column, position in positions.items() if position is None}
        for position in sorted(set(range(len(table.header))) - set(positions.values())):
            title = table.name(position)
            if key(title) in newer:
                table.skip(position, f"is read only with version = {newer[key(title)]}")
            elif near := difflib.get_close_matches(key(title), absent, n=1, cutoff=0.7):
                meant = absent.pop(near[0])
                positions[meant] = position
                self.faults.messages.append(f"{table.path}: unknown column {title!r}; did you mean {meant.title!r}?")
            else:
                table.skip(position, "is not part of the format" if title else "has no title")
        for column, found in positions.items():
            with self.faults.collect((kind, None, column.field) if found is None else None):
                if found is None and column.field not in listing.defaults:
                    table.column(column.title)
        return positions

    def _check_column_of_units(self, kind: str, table: Table, position: int, rows: list[dict[str, Any]]) -> None:
        """A column of units converts nothing, so each must be that of some number in its row."""
        texts = table.texts(position)
        if not all(is_rate(text) is not None or ("/" in text and is_unit(text)) for text in set(texts) - {""}):
            return  # remarks or codes, even if one is an M or a PEN
        numbers = [column for column in LISTINGS[kind].columns if column.holds in _NUMBERS]
        for text, fields in zip(texts, rows, strict=True):
            if text and not any(self._is_own(text, unit_in_row(kind, column, fields)) for column in numbers):
                advice = "state each unit in the title of its column, as in capacity (MWh), and delete this one"
                raise InputError(f"{table.path}, column {table.name(position) or position + 1}: holds {text}; {advice}")

    def _is_own(self, stated: str, template: str) -> bool:
        """Whether a unit equals that of the template, or any of the case's own if the template is unknown."""
        units = (unit_of(each, self.units) for each in (_OWN_UNITS if template == UNKNOWN else [template]))
        return any(factor(stated, unit, None, self.calendar.step) == 1 for unit in units)

    def factor_to(self, table: Table, position: int, template: str, stated: str) -> float:
        """What turns a column's numbers from the unit that it states into that of a template such as "{water}"."""
        place = f"{table.path}, column {table.name(position)}"
        if template in (SHARE, UNKNOWN):
            if (is_unit(stated) or (stated == "%" and template == UNKNOWN)) and not self._is_own(stated, template):
                own = ", ".join(dict.fromkeys(unit_of(unit, self.units) for unit in _AMOUNTS))
                cause = f"is not converted; use the units of the case: {own}" if template else "holds a plain number"
                raise InputError(f"{place}: is in {stated}, but this column {cause}")
            return 1.0
        unit = unit_of(template, self.units)
        by = unit_factor(place, stated, unit, self.calendar.step)
        if by != 1:
            self.faults.notes.append(f"{place}: is converted from {stated} to {unit}")
        return by

    def _read_column(
        self, kind: str, table: Table, column: Column, position: int | None, rows: list[dict[str, Any]]
    ) -> None:
        """Give every row its field. Long tables repeat themselves, so a cell that has been read once is remembered."""
        defaults, is_number = LISTINGS[kind].defaults, column.holds in _NUMBERS
        stand_in = math.nan if is_number else defaults.get(column.field, "")
        seen: dict[tuple[type, object, str], Any] = {}
        factors: dict[str, float] = {}
        for row, (line, fields) in enumerate(zip(table.lines, rows, strict=True)):
            if position is None:
                fields[column.field] = defaults.get(column.field, stand_in)
                continue
            unit = unit_in_row(kind, column, fields) if is_number else SHARE
            content = type(line.at(position)), line.at(position), unit
            if content not in seen:
                with self.faults.collect((kind, row, column.field)):
                    if column.field in defaults and self._is_blank(table, row, position, column):
                        seen[content] = defaults[column.field]
                    elif is_number:
                        if unit not in factors:
                            factors[unit] = 1.0  # so that after a wrong unit the other cells are still checked
                            with self.faults.collect():
                                factors[unit] = self.factor_to(table, position, unit, table.unit(position))
                        read = table.share if unit == SHARE else table.amount
                        seen[content] = scaled(read(row, position, unlimited=column.holds == "limit"), factors[unit])
                    else:
                        seen[content] = self._cell(table, row, position, column)
            fields[column.field] = seen.get(content, stand_in)

    def _choices(self, holds: str) -> Sequence[str]:
        kinds = ("hydro", "junctions") if holds == "water" else (holds,)
        return [name for kind in kinds for name in self.known.get(kind, ())]

    def _is_blank(self, table: Table, row: int, position: int, column: Column) -> bool:
        """NaN or #N/A in place of a number is a failed formula and not a wish for the default."""
        if column.holds in (*_NUMBERS, "whole", "flag"):
            return table.blank(row, position) and not column.filled
        return table.missing(row, position) and table.text(row, position) not in self._choices(column.holds)

    def _cell(self, table: Table, row: int, position: int, column: Column) -> Any:
        """A cell that holds no number with a unit."""
        if column.holds == "whole":
            return table.integer(row, position)
        if column.holds == "month":
            return table.month(row, position)
        if column.holds == "flag":
            with table.blaming(row, position):
                return parse_flag({"1": "true", "0": "false"}.get(text := table.text(row, position), text))
        if column.holds == "stage":
            return self._stage(table, row, position, is_last=column.field == "last")
        if not table.text(row, position):
            raise InputError(f"{table.place(row, position)}: a name is needed, but the cell is empty")
        return resolve(table.text(row, position), self._choices(column.holds))

    def _stage(self, table: Table, row: int, position: int, is_last: bool) -> int:
        if not re.fullmatch(r"-?\d{1,4}([.,]0+)?", table.text(row, position)):
            return self._stage_on(table, row, position, is_last)
        stage = table.integer(row, position)
        if stage > self.stages and stage in _YEARS:
            raise InputError(
                f"{table.place(row, position)}: {stage} looks like a year; add the month, as in {stage}-01"
            )
        return stage

    def _stage_on(self, table: Table, row: int, position: int, is_last: bool) -> int:
        """The stage that holds a day, or the first or the last of those that fall in a month or a week.

        In a study by week or by days, every date before the start is stage 0.
        """
        with table.blaming(row, position):
            year, week = parse_week(table.text(row, position)) or (None, None)
        if week is not None and year is not None:
            seasons, since_start = SEASONS["week"], self.years_to(table, year) * SEASONS["week"] + week
        else:
            seasons, since_start = SEASONS["month"], self.months_in(table, row, position)
            year, month, day = table.day(row, position, self._latest_year)
            if day > monthrange(year, month + 1)[1]:
                raise InputError(f"{table.place(row, position)}: there is no day {day} in {year}-{month + 1:02}")
            if self.calendar.step == "month" and not self.calendar.days:
                return since_start - self.start_month + 1
            if day and self.start_year:
                return max(self.calendar.stage_on((self.start_year, self.start_month), year, month, day) + 1, 0)
        places = [period.since_start(seasons) for period in self._periods]
        if is_last or since_start < places[0]:
            return bisect.bisect_right(places, since_start)
        return bisect.bisect_left(places, since_start) + 1

    @property
    def _latest_year(self) -> int:
        """A year of two digits is the last such year up to this one."""
        return (self.start_year or 2000) + 80

    @cached_property
    def _periods(self) -> list[Period]:
        return self.calendar.periods(self.start_year, self.start_month, MAX_STAGES)

    def months_in(self, table: Table, row: int, position: int) -> int:
        """A date, as months since January of the first year."""
        year, month, _ = table.day(row, position, self._latest_year)
        return 12 * self.years_to(table, year) + month

    def years_to(self, table: Table, year: int) -> int:
        if self.start_year is None:
            raise InputError(f"{table.path}: has dates, so the setting `start` needs a year, as in {year}-01")
        return year - self.start_year
