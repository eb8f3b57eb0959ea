"""A table, and its cells as text, numbers and dates."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.sheets.cells import Line, Percentage, Uncomputed, Value, is_number, is_quoted, text_of
from jaxsddp.formats.sheets.choices import NO_CHOICES, Choices
from jaxsddp.formats.sheets.units import is_unit
from jaxsddp.formats.sheets.values import AmbiguousDateError, Date, date_order, decimal_mark, parse_day, parse_number
from jaxsddp.formats.sheets.words import BLANK, MISSING, parse_month
from jaxsddp.names import key

_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,20}(\.[0-9]+)?")
UNIT = re.compile(r"(.+?) ?[(\[\uff08]([^()\[\]\uff08\uff09]*)[)\]\uff09]")


@dataclass(frozen=True, eq=False)
class Table:
    """A header and the rows below it. Rows and columns count from 0; messages use the file's own numbering."""

    path: str  # the file, and in a workbook the sheet
    header: tuple[str, ...]
    lines: tuple[Line, ...]
    separator: str
    notes: list[str] = field(default_factory=list)  # where to say what is skipped
    caption: str = ""  # the text above the header
    choices: Choices = NO_CHOICES

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, *names: str) -> int | None:
        """The column with the first of these names, in any letter case and with any unit in brackets after it."""
        for name in names:
            found = [column for column, title in enumerate(self.header) if key(name) in title_keys(title)]
            if len(found) > 1:
                raise InputError(f"{self.path}: columns {found[0] + 1} and {found[1] + 1} are both named {name!r}")
            if found:
                return found[0]
        return None

    def column(self, *names: str) -> int:
        """As `find`, for a column that must be there."""
        found = self.find(*names)
        if found is None:
            raise InputError(f"{self.path}: no column {names[0]!r}; {self.header_advice}")
        return found

    @property
    def header_advice(self) -> str:
        """The end of a message about a missing column, since the wrong row may have been taken for the header."""
        return f"the header has {', '.join(self.header[:15])}; correct it{self.choices.advice('header_row')}"

    def name(self, column: int) -> str:
        """A column's title without its unit."""
        return self._titles[column][0]

    def unit(self, column: int) -> str:
        return self._titles[column][1]

    def place(self, row: int, column: int | None = None) -> str:
        """The file, row and column, to start a message with."""
        place = f"{self.path}, row {self.lines[row].number}"
        return place if column is None else f"{place}, column {self.name(column) or column + 1}"

    def text(self, row: int, column: int) -> str:
        value = self._value(row, column)
        if isinstance(value, Uncomputed):
            raise InputError(f"{self.place(row, column)}: {value.complaint}")
        return text_of(value)

    def texts(self, column: int, rows: int | None = None) -> list[str]:
        """A column's cells, or its first `rows`, to judge it by. Unlike `text`, this refuses none."""
        return [text_of(line.at(column)) for line in self.lines[:rows]]

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        """Whether most of a column's first filled cells pass a test, so that one slip is told as such."""
        texts = [text for text in self.texts(column, 60) if text]
        return 2 * sum(bool(test(text)) for text in texts) > len(texts)

    def blank(self, row: int, column: int) -> bool:
        """Whether the cell is empty, or its author says so with n/a or the like."""
        return self.text(row, column).lower() in BLANK and not is_quoted(self._value(row, column))

    def missing(self, row: int, column: int) -> bool:
        """Whether the cell is blank, or a program left NaN or #N/A in it."""
        return self.text(row, column).lower() in MISSING and not is_quoted(self._value(row, column))

    def has_numbers(self, column: int) -> bool:
        """False for a column of remarks, or of dates."""
        values = (line.at(column) for line in self.lines)
        return any(
            isinstance(value, Uncomputed) or (is_number(value) and not re.search(r"\d-\d", str(value)))
            for value in values
        )

    def skip(self, column: int, reason: str) -> None:
        """Say that a column is not read, unless there is nothing in it."""
        if self.header[column] or any(self.texts(column)):
            title = repr(self.header[column]) if self.header[column] else column + 1
            self.notes.append(f"{self.path}: column {title} {reason}, and is ignored")

    def number(self, row: int, column: int, *, gaps: bool = False, unlimited: bool = False) -> float:
        """A finite number. `gaps` lets a missing value be NaN, and `unlimited` allows `inf`."""
        value = self._value(row, column)
        if isinstance(value, str) and _PLAIN_NUMBER.fullmatch(value) and self._decimal_mark in (".", ""):
            return float(value)  # nearly every cell, and ten times as quick
        is_missing = self.missing(row, column)
        with self.blaming(row, column):
            if is_missing:
                if gaps:
                    return math.nan
                raise ValueError(
                    f"a number is needed, not {value!r}" if value else "a number is needed, but it is empty"
                )
            number = value if isinstance(value, float) else parse_number(text_of(value), self._decimal_mark)
            if not (unlimited or math.isfinite(number)):
                raise ValueError(f"{value!r} is not a finite number")
            return float(number)

    def amount(self, row: int, column: int, *, gaps: bool = False, unlimited: bool = False) -> float:
        """As `number`, for a quantity. A percentage is refused, since nothing says of what it is a share."""
        number = self.number(row, column, gaps=gaps, unlimited=unlimited)
        if self._is_percentage(row, column):
            raise InputError(f"{self.place(row, column)}: {number * 100:g}% is a share, but an amount is needed here")
        return number

    def share(self, row: int, column: int, *, unlimited: bool = False) -> float:
        """As `number`, but a plain 5 under a title in (%) is 0.05."""
        number = self.number(row, column, unlimited=unlimited)
        return number / 100 if self.unit(column) == "%" and not self._is_percentage(row, column) else number

    def figures(self, rows: int | None = None) -> Float[ndarray, "row column"]:
        """The numbers of the table or of its first `rows`, with NaN for any other cell."""
        figures = np.full((len(self.lines[:rows]), len(self.header)), np.nan)
        for row, column in np.ndindex(figures.shape):
            if is_number(self._value(row, column)):
                with suppress(InputError):
                    figures[row, column] = self.number(row, column)
        return figures

    def numbers(self, columns: Iterable[int], *, gaps: bool = False) -> Float[ndarray, "row column"]:
        columns = list(columns)
        values = [[self.number(row, column, gaps=gaps) for column in columns] for row in range(len(self))]
        return np.array(values, float).reshape(len(self), len(columns))

    def integer(self, row: int, column: int) -> int:
        number = self.number(row, column)
        if not number.is_integer():
            raise InputError(f"{self.place(row, column)}: {self.text(row, column)!r} is not a whole number")
        return int(number)

    def month(self, row: int, column: int) -> int:
        """0 to 11, from a month's name or its number from 1 to 12."""
        text = self.text(row, column)
        month = int(digits[1]) - 1 if (digits := re.fullmatch(r"(\d\d?)([.,]0*)?", text)) else parse_month(text)
        if month is None or not 0 <= month < 12:
            raise InputError(f"{self.place(row, column)}: {text!r} is not a month; write Jan to Dec, or 1 to 12")
        return month

    def day(self, row: int, column: int, latest: int | None = None) -> Date:
        """A date. A year of two digits needs `latest`, the year that it falls before."""
        text = self.text(row, column)
        with self.blaming(row, column):
            return self.read_date(text, latest)

    def read_date(self, text: str, latest: int | None) -> Date:
        """The user's choice settles a spelling like 01/02/2024, or else all the dates of the table together."""
        with suppress(AmbiguousDateError):
            return parse_day(text, self.choices.date_order, latest)
        try:
            return parse_day(text, self._date_order, latest)
        except AmbiguousDateError as error:
            raise ValueError(f"{error}{self.choices.advice('date_order')}") from None

    def _is_percentage(self, row: int, column: int) -> bool:
        value = self._value(row, column)
        return value.endswith(("%", "\uff05")) if isinstance(value, str) else isinstance(value, Percentage)

    def _value(self, row: int, column: int) -> Value:
        return self.lines[row].at(column)

    @cached_property
    def _titles(self) -> list[tuple[str, str]]:
        matches = ((title, UNIT.fullmatch(title)) for title in self.header)
        return [(match[1], match[2].strip()) if match else (title, "") for title, match in matches]

    def _all_texts(self) -> Iterator[str]:
        return (value for line in self.lines for value in line.values if isinstance(value, str))

    @cached_property
    def _decimal_mark(self) -> str | None:
        return decimal_mark(self._all_texts(), self.separator)

    @cached_property
    def _date_order(self) -> str | None:
        return date_order([*self.header, *self._all_texts()])

    @contextmanager
    def blaming(self, row: int, column: int) -> Iterator[None]:
        """Turn a ValueError into a refusal that names the cell."""
        try:
            yield
        except ValueError as error:
            raise InputError(f"{self.place(row, column)}: {error}") from None


@dataclass(frozen=True, eq=False)
class Turned(Table):
    """Some columns of a table as rows, under the labels of its rows. Messages name the cells where they stand."""

    rows_were: tuple[int, ...] = ()

    @staticmethod
    def of(table: Table, columns: Sequence[int], title: str) -> Turned:
        others = [column for column in range(len(table.header)) if column not in columns and any(table.texts(column))]
        if not others:
            raise InputError(f"{table.path}: has a column for each {title}, and needs one that names the rows")
        units = [column for column in others[1:] if all(map(is_unit, table.texts(column)))][:1]
        for column in (column for column in others[1:] if column not in units):
            table.skip(column, "is no part of the series")
        shared = {table.unit(column) for column in columns}
        if len(shared) > 1:
            raise InputError(f"{table.path}: the {title}s are in different units; give them all in one")
        unit = shared.pop() or table.unit(others[0])
        stated = table.texts(units[0]) if units else [unit] * len(table)
        names = (
            f"{name} ({unit})" if unit else name for name, unit in zip(table.texts(others[0]), stated, strict=True)
        )
        lines = (
            Line(column + 1, (table.name(column), *(line.at(column) for line in table.lines)), len(table) + 1)
            for column in columns
        )
        rows = tuple(line.number for line in table.lines)
        return Turned(
            table.path, (title, *names), tuple(lines), table.separator, table.notes, table.caption, table.choices, rows
        )

    def place(self, row: int, column: int | None = None) -> str:
        within = f", row {self.rows_were[column - 1]}" if column else ""
        return f"{self.path}{within}, column {text_of(self.lines[row].at(0))}"


def title_keys(title: str) -> set[str]:
    """What a title answers to: itself, and itself without its unit."""
    match = UNIT.fullmatch(title) or re.fullmatch(r"(\d+)([.,]0+)?(E\+?0+)?", title)
    return {key(title), key(match[1])} if match else {key(title)}
