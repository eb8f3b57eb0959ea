"""Inflow histories: in a file, on the sheets of a workbook, or in a folder with a file for each site."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.json_files import as_path
from jaxsddp.formats.series.sites import SITE_MARK, TITLES, Reading, readings
from jaxsddp.formats.series.steps import SEASONS, by_step, days_in
from jaxsddp.formats.series.times import NoTimeError
from jaxsddp.formats.sheets.book import (
    SUFFIXES,
    Book,
    find_file,
    is_workbook,
    read_sheets,
    skipped,
    stated_sheet,
    warn_of,
)
from jaxsddp.formats.sheets.cells import MAX_CELLS, Line, Sheet, Value, line_of, text_of
from jaxsddp.formats.sheets.choices import NO_CHOICES, Choices
from jaxsddp.formats.sheets.drafts import Draft, titled, write_table
from jaxsddp.formats.sheets.layout import header_row, table_on
from jaxsddp.formats.sheets.units import factor
from jaxsddp.inflows.history import History, as_history
from jaxsddp.inputs import several, typed
from jaxsddp.names import hint, key
from jaxsddp.numerals import count

HISTORY = "history"
HISTORY_SHEET = "inflow_history"  # Excel keeps the name History for itself, but a sheet of that name is read too
_HISTORY_SHEETS = re.compile(r"(?i)(inflow[ _])?history(\.csv)?[ _-]*(?P<site>.*)")


def read_history(
    path: str | Path,
    names: Sequence[str] | None = None,
    *,
    step: str = "month",
    notes: list[str] | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    date_order: str | None = None,
) -> History:
    """Read an inflow history.

    Args:
        path: A table, a workbook, or a folder with a `history` table or with MSPPy's `hist_*` tables.
        names: New names for the sites, in their order.
        step: "month" or "week". Finer data are averaged or summed, as their unit says.
        notes: A list that gets a line on whatever is skipped. Without it those lines are warnings.
        sheet: The one sheet of a workbook to read.
        header_row: The row that has the titles of the columns, counted from 1.
        date_order: "day-first" or "month-first", for dates such as 01/02/2024.

    Returns:
        The inflows by year, season and site, with NaN in each gap.
    """
    if step not in SEASONS:
        raise InputError(f"unknown step {step!r}; {hint(step, SEASONS)}")
    told = [] if notes is None else notes
    row = None if header_row is None else typed(header_row, int, "header_row")
    choices = Choices(None if sheet is None else str(sheet), row, date_order, "--{flag} ({option}= in Python)")
    history = _assemble(str(path), _readings_at(as_path(path), (), told, choices), step)
    warn_of(told if notes is None else [])
    if names is not None and len(names := several(names)) != len(history.names):
        raise InputError(f"{path}: holds {len(history.names)} sites, but {len(names)} names were given")
    return history if names is None else replace(history, names=tuple(names))


def history_in(book: Book, name: str | None, known: Collection[str], step: str = "month") -> History | None:
    """A case's history: in the file or on the sheet of that name, or on sheets named like "history North".

    A column with one of the `known` names is a site, whatever it looks like.
    """
    choices = book.choices.get(HISTORY, NO_CHOICES)
    file = book.file(name or HISTORY) if name or book.path.is_dir() else None
    if not (file and file.exists() and book.path.is_dir()) and (sheets := _sheets_in(book, name, choices)):
        return _assemble(str(book.path), _readings_on(sheets, known, book.notes, choices), step)
    if file is None or not (name or file.exists() or choices.sheet):
        return None
    if not file.exists() and not file.suffix and not book.path.is_dir():
        raise InputError(
            f"{book.path}: has no sheet {choices.sheet or name!r}, nor one for each site, named like '{HISTORY} North'"
        )
    return _assemble(str(file), _readings_at(file, known, book.notes, choices), step)


def _sheets_in(book: Book, name: str | None, choices: Choices) -> dict[str, Sheet]:
    """The sheets that hold a case's history, each under the name of its site in case its table does not say."""
    stem = Path(name or HISTORY).stem.lower()
    names = (HISTORY_SHEET, HISTORY) if stem in (HISTORY, HISTORY_SHEET) else (name or stem,)
    if found := [sheet for each in ([choices.sheet] if choices.sheet else names) if (sheet := book.sheet(each))]:
        if found[1:]:
            raise InputError(
                f"{found[0].place} and {found[1].place}: both are there; keep one{choices.advice('sheet')}"
            )
        book.absent.difference_update(names)
        return {HISTORY: found[0]}
    prefixes = () if choices.sheet else (Path(each).stem.lower() for each in names)
    return {site: sheet for prefix in prefixes for site, sheet in book.sheets_after(prefix).items()}


def in_unit(history: History, unit: str) -> History | None:
    """The history converted by the hours of each month or week, or itself if it is in that unit, or else None."""
    factors = _factors(history.unit, unit, history.years, _step(history))
    if factors is None:
        return None
    return (
        history if (factors == 1).all() else replace(history, inflows=history.inflows * factors[..., None], unit=unit)
    )


def history_draft(history: History, path: Path) -> Draft:
    """One row for each month or week and one column for each site, for the workbook or the folder at `path`."""
    titles = [titled(name, history.unit) for name in history.names]
    if not history.unit:  # empty brackets stand for the unit, or the name's own would be taken for one
        titles = [f"{name} ()" if name.endswith((")", "]", "\uff09")) else name for name in titles]
    seasons, steps = history.seasons, range(len(history.series))[history.span]
    rows = [[history.first_year + at // seasons, at % seasons + 1, *history.series[at].tolist()] for at in steps]
    times = ["year", _step(history)]
    if _sites_read_back([*times, *titles], rows) != history.names:
        titles = [SITE_MARK + title for title in titles]
    return Draft(HISTORY_SHEET if is_workbook(path) else HISTORY, [*times, *titles], rows)


def _sites_read_back(header: list[str], rows: list[list[float]]) -> tuple[str, ...]:
    """The sites that a reader would find. It might take one for a column of days, or for a total."""
    cells: list[list[Value]] = [[*header]]
    cells += (["" if np.isnan(value) else float(value) for value in row] for row in rows[:400])
    sheet = Sheet(HISTORY, HISTORY, lambda _: [line_of(number, row) for number, row in enumerate(cells, 1)])
    try:
        return tuple(each[0].site.removeprefix(SITE_MARK) for each in _by_site(_readings_on({"": sheet}, (), [])))
    except InputError:
        return ()


def write_history(history: History, path: str | Path) -> None:
    """Write an inflow history, with one row for each month or week and one column for each site.

    Args:
        history: The history.
        path: The file to write: a workbook if the name ends in .xlsx, and otherwise CSV.
    """
    history, path = as_history(history), as_path(path)
    write_table(path, history_draft(history, path))


def _step(history: History) -> str:
    return "month" if history.inflows.shape[1] == 12 else "week"


def _readings_at(path: Path, known: Collection[str], notes: list[str], choices: Choices) -> list[Reading]:
    found = []
    for file, site in (_files(path) if path.is_dir() else {path: path.stem}).items():
        sheets = read_sheets(file)
        stated = stated_sheet(file, sheets, choices)
        chosen = {stated.name: stated} if stated else _history_sheets(sheets, notes)
        if len(chosen) == 1 and key(min(chosen)) not in map(key, known):
            chosen = {site: chosen[min(chosen)]}
        found += _readings_on(chosen, known, notes, choices)
    return found


def _history_sheets(sheets: list[Sheet], notes: list[str]) -> dict[str, Sheet]:
    """By site: the sheets that are named as a history, or else all those that show a table."""
    matches = ((_HISTORY_SHEETS.fullmatch(sheet.name), sheet) for sheet in sheets)
    named = {match["site"]: sheet for match, sheet in matches if match and not (match["site"] and sheet.hidden)}
    chosen = {"": named[""]} if "" in named else named
    chosen = chosen or {sheet.name: sheet for sheet in sheets if not sheet.hidden and sheet.has_table}
    chosen = chosen or {sheets[0].name: sheets[0]}
    if not (named and any(key(sheet.name) == "case" for sheet in sheets)):  # a case's other sheets have other uses
        notes += skipped(sheet for sheet in sheets if sheet not in chosen.values())
    return chosen


def _files(folder: Path) -> dict[Path, str]:
    """A folder's tables of history, each with the name of its site in case the table does not say."""
    if single := find_file(folder, "history"):
        return {single: single.stem}
    found = {
        file: file.stem[len("hist_") :]
        for file in folder.iterdir()
        if file.name.lower().startswith("hist_") and file.suffix.lower() in SUFFIXES
    }
    if not found:
        raise InputError(f"{folder}: holds neither history.csv nor files like hist_0.csv")
    return dict(sorted(found.items(), key=lambda item: item[1].zfill(9) if item[1].isdigit() else item[1]))


def _readings_on(
    sheets: dict[str, Sheet], known: Collection[str], notes: list[str], choices: Choices = NO_CHOICES
) -> list[Reading]:
    """Each sheet is under the name of its site, in case its table does not say."""
    by_sheet: dict[str, list[Reading]] = {}
    failures = []
    expect = (*TITLES, *known)
    for site, sheet in [each for name, whole in sheets.items() for each in _stacked(name, whole, expect, choices)]:
        earlier = len(notes)
        try:
            by_sheet[site] = by_sheet.get(site, []) + readings(table_on(sheet, expect, notes, choices), known)
        except NoTimeError as error:
            del notes[earlier:]
            failures.append(error)
            notes.append(f"{sheet.place}: has no dates, years or months, and is not read")
    if not by_sheet:
        raise failures[0]
    # One title over the only column of every sheet, such as Q, is that of the quantity.
    titles = {reading.site for found in by_sheet.values() for reading in found}
    is_quantity = len(by_sheet) > 1 and len(titles) == 1 and key(min(titles)) not in map(key, known)
    return [
        reading._replace(site=site) if is_quantity or not reading.site else reading
        for site, found in by_sheet.items()
        for reading in found
    ]


def _stacked(name: str, sheet: Sheet, expect: Sequence[str], choices: Choices) -> list[tuple[str, Sheet]]:
    """Tables with one header that stand below each other are of a site each, named in the corner or on a line above."""
    lines = sheet.lines
    if not lines or choices.header_row:
        return [(name, sheet)]
    first = header_row(sheet, expect)
    titles = lines[first].values[1:]
    heads = [row for row in range(first, len(lines)) if titles and lines[row].values[1:] == titles]
    starts, sites = heads, [text_of(lines[row].values[0]) for row in heads]
    if len(set(sites)) < len(heads):
        starts = [row - 1 for row in heads if row and len(lines[row - 1].texts) <= 2]
        sites = [lines[row].texts[-1].rpartition(":")[2].strip() for row in starts]
    are_pages = any(re.search(r"\b(18|19|20)\d\d\b|(?i:^(page|pagina|página|seite)\b)", site) for site in sites)
    if len(heads) < 2 or len(set(filter(None, sites))) < len(heads) or are_pages:
        return [(name, sheet)]

    def sheet_of(part: list[Line]) -> Sheet:
        return replace(sheet, read=lambda _: part)

    spans = pairwise([0, *starts[1:], len(lines)])
    return [(site, sheet_of(lines[start:end])) for site, (start, end) in zip(sites, spans, strict=True)]


def _by_site(found: list[Reading]) -> list[list[Reading]]:
    """Spellings of one name are one site, unless their titles mark each as a site."""
    keys = {name: name if name.startswith(SITE_MARK) else key(name) for name in {reading.site for reading in found}}
    by_site = defaultdict(list)
    for reading in found:
        by_site[keys[reading.site]].append(reading)
    return list(by_site.values())


def _assemble(place: str, found: list[Reading], step: str) -> History:
    sites = _by_site(found)
    _warn_of_slips(sites)
    series = [by_step(each, step) for each in sites]
    years = _years(place, {year for values in series for year, _ in values}, SEASONS[step] * len(series))
    inflows = np.full((len(years), SEASONS[step], len(series)), np.nan)
    unit = next((reading.unit for reading in found if reading.unit), "")
    for site, (values, each) in enumerate(zip(series, sites, strict=True)):
        for (year, season), value in values.items():
            inflows[year - years.start, season, site] = value
        factors = _factors(each[0].unit, unit, years, step)
        if odd := each[0] if factors is None else next((one for one in each if one.unit != each[0].unit), None):
            other = unit if factors is None else each[0].unit
            raise InputError(f"{odd.place}: is in {odd.unit or 'no unit'}, but other inflows are in {other or 'none'}")
        inflows[..., site] *= factors
    return History(tuple(each[0].site.removeprefix(SITE_MARK) for each in sites), inflows, years.start, unit)


def _warn_of_slips(sites: list[list[Reading]]) -> None:
    """A name that is mistyped in a row makes a site of its own, and leaves a gap in the one that was meant."""
    usual = max(map(len, sites))
    for first, *others in (each for each in sites if len(each) < min(12, usual / 10)):
        found = f"the site {first.site!r} has only {count(len(others) + 1, 'inflow')}; is its name mistyped?"
        first.table.notes.append(f"{first.table.place(first.row)}: {found}")


def _years(place: str, found: set[int], values_a_year: int) -> range:
    if not found:
        raise InputError(f"{place}: has no month or week that is whole")
    years = range(min(found), max(found) + 1)
    if len(years) > 2 * len(found) + 10:
        raise InputError(f"{place}: most years from {years[0]} to {years[-1]} have no row; is one of them mistyped?")
    if len(years) * values_a_year > MAX_CELLS:
        raise InputError(f"{place}: {len(years)} years of these sites pass the limit of {MAX_CELLS:,} inflows")
    return years


def _factors(stated: str, wanted: str, years: range, step: str) -> Float[ndarray, "year season"] | None:
    days = np.array([[days_in((year, season), step) for season in range(SEASONS[step])] for year in years])
    by_days = {length: factor(stated, wanted, 24.0 * length, step) for length in np.unique(days).tolist()}
    return None if None in by_days.values() else np.vectorize(by_days.get, otypes=[float])(days)
