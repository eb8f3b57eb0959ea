"""Rows of cells as a file holds them, before anything is known of the table among them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from jaxsddp.errors import InputError
from jaxsddp.formats.sheets.words import MISSING, NOTE, TOTAL, mentions

MAX_BYTES = 50_000_000
MAX_CELLS = 5_000_000

FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"[-+.,\u2212]*\d[\d.,eE+\- ']*%?")
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]")

Value = str | float  # a workbook keeps numbers as numbers


class Percentage(float):
    """A number that its workbook shows with a percent sign."""


class Uncomputed(str):
    """A formula that was saved without its result."""

    @property
    def complaint(self) -> str:
        return f"the formula {self} has no saved result; open the workbook in a spreadsheet program and save it"


class Line(NamedTuple):
    """A row with at least one value, without its trailing empty cells."""

    number: int  # as an editor or a spreadsheet shows it
    values: tuple[Value, ...]
    width: int  # with those cells

    def at(self, column: int) -> Value:
        return self.values[column] if column < len(self.values) else ""

    @property
    def first(self) -> Value:
        """The first cell that is not empty."""
        return self.values[0] or next(value for value in self.values if value != "")

    @property
    def label(self) -> str:
        return text_of(self.first)

    @property
    def texts(self) -> list[str]:
        """The cells that are not empty."""
        return [text_of(value) for value in self.values if value != ""]


@dataclass(frozen=True, eq=False)
class Sheet:
    """A text file, or one sheet of a workbook. Its rows are read when they are first asked for."""

    name: str
    place: str  # to start a message with
    read: Callable[[list[str]], Iterable[Line]]  # it adds to `notes`
    separator: str = ""  # empty for a workbook
    hidden: bool = False
    notes: list[str] = field(default_factory=list)  # on rows that are read although their author may not see them

    @cached_property
    def lines(self) -> list[Line]:
        lines, cells = [], 0
        for line in self.read(self.notes):
            cells += line.width or 1
            if cells > MAX_CELLS:
                raise InputError(f"{self.place}: the table has more than the limit of {MAX_CELLS:,} cells")
            if line.values:
                lines.append(line)
        return lines

    @property
    def is_empty(self) -> bool:
        """Told from the first rows, since a sheet that is not wanted may be past every limit."""
        return not any(line.values for line in self.read([]))

    @property
    def has_table(self) -> bool:
        """False for a cover, or a page of notes."""
        return any(len(line.texts) > 1 for line in self.lines[:50])


def line_of(number: int, values: list[Value]) -> Line:
    width = len(values)
    while values and values[-1] == "":
        values.pop()
    return Line(number, tuple(values), width)


def tidy(text: str) -> str:
    """One line of text, without stray spaces or control characters."""
    if text.isascii() and text.isprintable():
        return " ".join(text.split())
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def may_mislead(name: str) -> bool:
    """Whether a name could pass for a formula, a blank, a note, a total or a number with a decimal comma."""
    bare = name.lstrip("'")
    is_special = FORMULA.match(bare) or NOTE.match(bare) or mentions(bare, TOTAL) or bare.lower() in MISSING
    return bool(bare and is_special) or ("," in bare and is_number(bare))


def is_quoted(value: Value) -> bool:
    """A ' before such a name says that it is only a name. Before any other it is a letter, as in 't Hoog."""
    return isinstance(value, str) and value.startswith("'") and may_mislead(value)


def text_of(value: Value) -> str:
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return value[1:] if is_quoted(value) else value


def is_number(value: Value) -> bool:
    return isinstance(value, float) or bool(_NUMBER.fullmatch(value))


def rows_named(numbers: list[int]) -> str:
    """Such as "row 3" or "rows 1 to 4, 9"."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    named = [str(first) if first == last else f"{first} to {last}" for first, last in runs]
    more = f" and {sum(last - first + 1 for first, last in runs[12:]):,} more" if runs[12:] else ""
    return f"row{'s' * (len(numbers) > 1)} {', '.join(named[:12])}{more}"
