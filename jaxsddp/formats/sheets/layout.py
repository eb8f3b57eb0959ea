"""Find the table on a sheet: its header, past any titles, and its rows, without the notes and totals."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import chain, pairwise

from jaxsddp.errors import InputError
from jaxsddp.formats.sheets import surroundings
from jaxsddp.formats.sheets.cells import Line, Sheet, Uncomputed, is_number, is_quoted, line_of, rows_named, text_of
from jaxsddp.formats.sheets.choices import NO_CHOICES, Choices
from jaxsddp.formats.sheets.sheet import UNIT, Table, title_keys
from jaxsddp.formats.sheets.units import is_unit
from jaxsddp.formats.sheets.words import COMMENT, NOTE
from jaxsddp.names import key

TOP_ROWS = 30  # the header is looked for among these


def table_on(
    sheet: Sheet,
    expect: Sequence[str],
    notes: list[str],
    choices: Choices = NO_CHOICES,
    filled: Sequence[str] | None = None,
) -> Table:
    """The table on a sheet. Each row that is skipped is named in `notes`.

    `expect` has column names, which help to find the header. `filled` has those that every row must fill. Without it
    a row must have a time, if the table is a series, or else fill all the expected columns.
    """
    if not sheet.lines:
        raise InputError(f"{sheet.place}: the {'file' if sheet.separator else 'sheet'} is empty")
    notes += sheet.notes
    start = header_row(sheet, expect, choices)
    above, top, body = sheet.lines[:start], sheet.lines[start], sheet.lines[start + 1 :]
    units = body.pop(0) if body and _is_units(body[0], top) else None
    lender = _lender_of_titles(above, top, body, expect)
    above = [line for line in above if line is not lender and not COMMENT.match(line.label)]
    header = tuple(_with_brackets(title, expect) for title in _titles(sheet.place, top, units, lender))
    caption = " ".join(text for line in above for text in line.texts)
    table = Table(sheet.place, header, tuple(body), sheet.separator, notes, caption, choices)
    _tell_skipped(table, above, "text above the header")
    table = _without(table, {row for row, line in enumerate(body) if line.values == top.values}, "the header again")
    table = _without_surroundings(_widened(table), expect, filled)
    width = max(top.width, len(header))
    if sheet.separator and (long := next((line for line in table.lines if len(line.values) > width), None)):
        advice = "; a comma within a number or a name needs quotes around it" if sheet.separator == "," else ""
        raise InputError(f"{sheet.place}, row {long.number}: {len(long.values)} values for {width} columns{advice}")
    marked = [line.number for line in table.lines if _seems_a_note(line)]
    if marked:
        notes.append(f"{sheet.place}, {rows_named(marked)}: starts like a note, but is read; delete it to leave it out")
    return _widened(replace(table, header=header))


def _seems_a_note(line: Line) -> bool:
    return bool(NOTE.match(line.label)) and not line.label.isalpha() and not is_quoted(line.first)


def _without_surroundings(table: Table, expect: Sequence[str], filled: Sequence[str] | None) -> Table:
    wanted = {key(name) for name in (expect if filled is None else filled)}
    required = [column for column, title in enumerate(table.header) if wanted & title_keys(title)]
    times = surroundings.time_columns(table) if filled is None else []

    def unfit() -> set[int]:
        return set(surroundings.misfits(table, required, times))

    table = _without(table, surroundings.note_rows(table, unfit(), required), "a note")
    if times:
        table = _without(table, surroundings.summary_rows_of_series(table, unfit(), times), "totals or statistics")
    return _without(table, surroundings.summary_rows(table, unfit(), required), "totals or statistics")


def _without(table: Table, rows: Collection[int], what: str) -> Table:
    _tell_skipped(table, [table.lines[row] for row in sorted(rows)], what)
    return replace(table, lines=tuple(line for row, line in enumerate(table.lines) if row not in rows))


def _tell_skipped(table: Table, lines: Sequence[Line], what: str) -> None:
    if told := [line for line in lines if not COMMENT.match(line.label)]:
        start = told[0].label if len(told[0].label) <= 40 else told[0].label[:37] + "..."
        table.notes.append(f"{table.path}, {rows_named([line.number for line in told])}: skipped as {what} ({start!r})")


def _widened(table: Table) -> Table:
    """With an empty title for each column past the header's last."""
    widest = max((len(line.values) for line in table.lines), default=0)
    return replace(table, header=table.header + ("",) * (widest - len(table.header)))


def names_found(line: Line, expect: Sequence[str]) -> int:
    """How many of the expected column names a row holds."""
    return len({key(name) for name in expect}.intersection(chain(*map(title_keys, line.texts))))


def header_row(sheet: Sheet, expect: Sequence[str], choices: Choices = NO_CHOICES) -> int:
    """The index of the header: the line that is stated, or has the most expected names, or is above the figures."""
    lines = sheet.lines
    if choices.header_row is not None:
        for row, line in enumerate(lines):
            if line.number == choices.header_row:
                return row
        raise InputError(f"{sheet.place}: header_row is {choices.header_row!r}, but that row is empty or not there")
    width = Counter(len(line.texts) for line in reversed(lines[:200])).most_common(1)[0][0]
    scores = [_score(lines, row, width, expect) for row in range(min(len(lines), TOP_ROWS))]
    if best := max(scores, default=0):
        rows = [row for row, score in enumerate(scores) if score == best]
        row = next((row for row in rows if len(lines[row].texts) > 1), rows[0])
        # Titles that are merged downwards show in both rows of a header, and the lower has the rest of them.
        if row + 1 in rows and not _is_units(lines[row + 1], lines[row]):
            return row + any(title == lines[row + 1].at(at) != "" for at, title in enumerate(lines[row].values))
        return row
    for row, (line, below) in enumerate(pairwise(lines[:TOP_ROWS])):
        is_full = len(line.values) >= width and 2 * len(line.texts) >= width
        if is_full and (any(map(is_number, below.values)) or _is_units(below, line)):
            return row
    return 0


def _score(lines: Sequence[Line], row: int, width: int, expect: Sequence[str]) -> int:
    """The expected names in a row. A detail such as "Station, 12" has none, nor has a row of figures for "Jan"."""
    line, names = lines[row], names_found(lines[row], expect)
    fractions = sum(bool(re.fullmatch(r"-?\d+[.,]0*[1-9]\d*", text)) for text in line.texts if text not in expect)
    if fractions >= names or (names < 2 and 2 * len(line.texts) < width):
        return 0
    if not row or len(lines[row - 1].values) < len(line.values):
        return names
    above, here, *below = ([is_number(value) for value in each.values] for each in lines[row - 1 : row + 2])
    return 0 if any(here) and here in (above, *below) else names


def _is_units(line: Line, header: Line) -> bool:
    """Whether a row holds nothing but units. One cell under the first title is a name, such as that of a region."""
    cells = [value for column, value in enumerate(line.values) if value not in ("", header.at(column))]
    if not cells or cells == [line.at(header.values.index(header.first))]:
        return False
    is_spelt_so = re.compile(r"(?i)-|%|units?|unidades?|[(\[].*[)\]]").fullmatch
    return all(isinstance(cell, str) and (is_spelt_so(cell) or is_unit(cell)) for cell in cells)


def _lender_of_titles(above: list[Line], top: Line, body: list[Line], expect: Sequence[str]) -> Line | None:
    """Where the header ends before the figures do, a row above it that gives each of those columns its own name."""
    untitled = range(len(top.values), len(body[0].values) if body else 0)

    def names_each(line: Line) -> bool:
        return bool(untitled) and len({line.at(column) for column in untitled} - {""}) == len(untitled)

    return max(filter(names_each, above), key=lambda line: names_found(line, expect), default=None)


def _titles(place: str, top: Line, units: Line | None, lender: Line | None) -> list[str]:
    """The titles, each with the unit from the row below it."""
    if lender:
        top = line_of(top.number, [*top.values, *lender.values[len(top.values) :]])
    titles = []
    for column, value in enumerate(top.values):
        if isinstance(value, Uncomputed):
            raise InputError(f"{place}, row {top.number}, column {column + 1}: {value.complaint}")
        title = text_of(value)
        unit = text_of(units.at(column)) if units and units.at(column) != value else ""
        unit = re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit).strip("-").translate(str.maketrans("()[]", "{}{}"))
        titles.append(f"{title} ({unit})" if title and unit and not UNIT.fullmatch(title) else title)
    return titles


def _with_brackets(title: str, expect: Sequence[str]) -> str:
    """An expected name with a unit after it, as in capacity_MW or "capacity in MW", gets the unit in brackets."""
    splits = [] if UNIT.fullmatch(title) else re.finditer(r" (?:in|em|en|/) |,? |_", title[:80])
    for split in splits:
        name, unit = title[: split.start()], title[split.end() :]
        if is_unit(unit) and key(name) in map(key, expect) and key(title) not in map(key, expect):
            return f"{name} ({unit})"
    return title
