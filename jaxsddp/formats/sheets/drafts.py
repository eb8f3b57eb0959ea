"""Tables on their way out, to a CSV file each or to the sheets of one workbook."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from jaxsddp.errors import InputError
from jaxsddp.formats.output import staged, write_atomically, writing
from jaxsddp.formats.sheets.book import is_workbook
from jaxsddp.formats.sheets.cells import FORMULA, is_quoted, may_mislead

MAX_ROWS, MAX_COLUMNS, MAX_CHARACTERS = 1_048_576, 16_384, 32_767  # of a sheet and of a cell, in Excel


class Draft(NamedTuple):
    """A table to write. None and NaN are empty cells."""

    name: str
    header: Sequence[str]
    rows: Iterable[Sequence[object]]
    comment: str = ""  # lines above the header
    formats: Sequence[str] = ()  # by column, how a workbook shows its numbers
    frozen: int = 1  # the columns that stay in view


class Document(NamedTuple):
    """A text file. A workbook holds it line by line."""

    name: str
    text: str


class Name(str):
    """A name that must read back as one, even if it is Total or n/a."""


class Shown(NamedTuple):
    """A number with a format of its own, in a column of several kinds."""

    value: float
    format: str


def titled(name: str, unit: str) -> str:
    """A column's title. Brackets within the unit become braces, or they would hide where the name ends."""
    return f"{name} ({unit.translate(str.maketrans('()[]', '{}{}'))})" if unit else name


def write_book(path: Path, drafts: Iterable[Draft | Document], *, overwrite: bool = False) -> None:
    """Write a workbook if the name is that of one, and otherwise files into a folder. Either is whole or not there."""
    if is_workbook(path):
        write_atomically(path, _workbook(path, drafts), overwrite)
        return
    with staged(path) as scratch:
        for draft in drafts:
            if isinstance(draft, Document):
                (scratch / draft.name).write_text(draft.text, encoding="utf-8")
            else:
                (scratch / f"{draft.name}.csv").write_bytes(as_csv(draft))


def write_table(path: Path, draft: Draft) -> None:
    """One table as a file of its own, in the format that its name says."""
    write_atomically(path, _workbook(path, [draft]) if is_workbook(path) else as_csv(draft), overwrite=True)


def as_csv(draft: Draft) -> bytes:
    """Numbers in full, and text as text."""
    file = io.StringIO()
    file.writelines(f"# {line}\n" for line in draft.comment.splitlines())
    csv.writer(file, lineterminator="\n").writerows(map(_field, row) for row in chain([draft.header], draft.rows))
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    return file.getvalue().encode("utf-8" if file.getvalue().isascii() else "utf-8-sig")


def _field(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value) + 0.0).removesuffix(".0")
    if not isinstance(value, str):
        return value
    # With the quote a spreadsheet shows a formula as text and does not run it. Our reader takes it off again.
    return f"'{value}" if FORMULA.match(value) or _needs_quote(value) else value


def _needs_quote(text: str) -> bool:
    return is_quoted(text) or (isinstance(text, Name) and may_mislead(text))


def _workbook(path: Path, drafts: Iterable[Draft | Document]) -> bytes:
    import openpyxl

    if path.suffix.lower() != ".xlsx":
        raise InputError(f"{path}: workbooks are written as .xlsx; choose a name that ends so")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for draft in drafts:
        sheet = book.create_sheet(draft.name[:31])
        try:
            if isinstance(draft, Document):
                for row, line in enumerate(draft.text.splitlines(), 1):
                    _put(sheet.cell(row, 1), line)
            else:
                _fill(sheet, draft)
        except ValueError as error:
            raise InputError(f"{path}, sheet {draft.name}: {error}; write a folder instead") from None
    file = io.BytesIO()
    with writing(path):  # openpyxl goes through temporary files
        book.save(file)
    return file.getvalue()


def _fill(sheet: Any, draft: Draft) -> None:
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter

    comments, rows = draft.comment.splitlines(), list(islice(draft.rows, MAX_ROWS))
    top = len(comments) + 1
    if top + len(rows) > MAX_ROWS or len(draft.header) > MAX_COLUMNS:
        raise ValueError("the table is larger than a sheet")
    for row, line in enumerate(comments, 1):
        _put(sheet.cell(row, 1), f"# {line}").font = Font(name="Calibri", size=11, italic=True, color="666666")
    for column, title in enumerate(draft.header):
        sample = [row[column] for row in rows[:200] if column < len(row) and row[column] is not None]
        is_text = not sample or any(isinstance(value, str) for value in sample)
        cell = _put(sheet.cell(top, column + 1), title)
        cell.font, cell.fill = Font(name="Calibri", size=11, bold=True), PatternFill("solid", fgColor="DDE6F0")
        cell.alignment = Alignment(horizontal="left" if is_text else "right")
        widest = max([len(title), *map(_width, sample)])
        sheet.column_dimensions[get_column_letter(column + 1)].width = min(max(widest, 6), 90) + 3
    for row, values in enumerate(rows, top + 1):
        for column, value in enumerate(values):
            value, shown = (
                value if isinstance(value, Shown) else (value, draft.formats[column] if draft.formats else "")
            )
            if value is not None and value == value and value != "":
                cell = _put(sheet.cell(row, column + 1), value)
                if shown:
                    cell.number_format = shown
    sheet.freeze_panes = f"{get_column_letter(draft.frozen + 1)}{top + 1}"


def _width(value: object) -> int:
    number = value.value if isinstance(value, Shown) else value
    return len(f"{number:,.2f}" if isinstance(number, float) else str(number))


def _put(cell: Any, value: Any) -> Any:
    if isinstance(value, float) and math.isfinite(value):
        cell.value, cell.data_type = repr(float(value) + 0.0), "n"  # left to itself, openpyxl drops the last digit
    elif isinstance(value, str | float):
        text = re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f]", "", str(value))
        if len(text) > MAX_CHARACTERS:
            raise ValueError("a line is longer than a cell can hold")
        cell.value = "'" + text if isinstance(value, str) and _needs_quote(value) else text
        cell.data_type = "s"
        if FORMULA.match(text):
            cell.quotePrefix = True  # so that it stays text when the cell is edited
    else:
        cell.value = value
    return cell
