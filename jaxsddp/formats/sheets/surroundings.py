"""The notes and totals that people keep among the rows and columns of a table.

A row fits its table if it has what every row needs: a time in a series, and the required cells elsewhere. One that
fits is kept whatever its name, unless it is called a total and every figure in it is the sum of those above. One that
does not fit is skipped only if it shows what else it is. Otherwise it stays, to be refused for the cell that it lacks.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from jaxsddp.formats.sheets.cells import Line, is_number, is_quoted, text_of
from jaxsddp.formats.sheets.sheet import Table
from jaxsddp.formats.sheets.words import (
    BLANK,
    COMMENT,
    DATE,
    MONTH,
    NOTE,
    STATISTIC,
    TOTAL,
    WEEK,
    YEAR,
    mentions,
    parse_month,
    words_of,
)
from jaxsddp.names import key

MOST_SUMMARIES = 500  # each is checked against all the rows above it

_SUM = (np.nansum,)
_STATISTICS = (*_SUM, np.nanmean, np.nanmin, np.nanmax, np.nanmedian, np.nanstd, partial(np.nanstd, ddof=1))


def _is_time(text: str) -> bool:
    """Whether it has only digits, months, and short marks such as the W of a week."""
    is_mark = (parse_month(word) is not None or len(word) < 3 or word in WEEK for word in words_of(text))
    return all(is_mark) and not re.fullmatch(r"\W*|(?i:[pq]\d\d|sd)", text)


def time_columns(table: Table) -> list[int]:
    """Those of the first three columns that hold times. Plain numbers need a title that says so, or to be years."""

    def is_dated(text: str) -> bool:
        return _is_time(text) and bool(re.search(r"\b(18|19|20)\d\d\b|[^\W\d_]{3}|\d/\d", text))

    found = []
    for column in range(min(len(table.header), 3)):
        is_titled = key(table.name(column)) in (*YEAR, *MONTH, *WEEK, *DATE)
        if table.mostly(column, _is_time if is_titled else is_dated):
            found.append(column)
    return found


def misfits(table: Table, required: Sequence[int], times: Sequence[int]) -> list[int]:
    """The rows without a time, if there are columns of `times`, or else those that lack a required cell."""
    if times:
        cells = ([text for column in times if (text := text_of(line.at(column)))] for line in table.lines)
        return [row for row, texts in enumerate(cells) if not (texts and all(map(_is_time, texts)))]
    # A region that is called NA is told from a blank by the first row, or by its quote.
    blanks = {column: BLANK - {text.lower() for text in table.texts(column, 1) if text} for column in required}
    lines = enumerate(table.lines)
    return [row for row, line in lines if any(str(line.at(column)).lower() in blanks[column] for column in required)]


def note_rows(table: Table, unfit: set[int], required: Sequence[int]) -> set[int]:
    """Text without figures that is marked as a note, or stands beside the table, or is loose text below it."""
    titled = [column for column, title in enumerate(table.header) if title]
    of_figures = [column for column in titled if table.mostly(column, is_number) and key(table.name(column)) != "name"]
    found, is_below = set(), True
    for row in reversed(range(len(table))):
        line = table.lines[row]
        if not (is_below or row in unfit or NOTE.match(line.label)):
            continue
        is_alone = len(line.texts) == 1
        is_marked = bool(NOTE.match(line.label))
        if any(is_number(line.at(column)) for column in of_figures) or is_number(line.label) or is_quoted(line.first):
            is_note = False
        elif row in unfit or not set(required).isdisjoint(of_figures):
            is_apart = row > 0 and line.number > table.lines[row - 1].number + 1
            is_loose = ": " in line.label + " " or (is_alone and (is_apart or " " in line.label))
            is_note = is_marked or (is_below and is_loose) or all(line.at(column) == "" for column in titled)
        else:  # a name alone can be a whole row, as it is for a region
            is_note = is_marked and not line.label.isalpha() and (is_alone or bool(COMMENT.match(line.label)))
        if is_note:
            found.add(row)
        is_below &= is_note or row in unfit
    return found


def summary_rows_of_series(table: Table, unfit: set[int], times: Sequence[int]) -> set[int]:
    """The rows that have the name of a statistic in place of a time, and those with any other word at the foot."""
    found, is_below = set(), True
    for row in sorted(unfit, reverse=True):
        line = table.lines[row]
        is_below &= row + 1 == len(table) or row + 1 in found
        cells = [text_of(line.at(column)) for column in times]
        label = " ".join(text for text in cells if not _is_time(text)).strip() or line.label
        has_time = any(text[:1].isdigit() or _names_month(text) for text in cells)
        is_labelled = sum(not is_number(text) for text in line.texts) == 1
        if mentions(label, STATISTIC) or (is_below and (NOTE.match(label) or (is_labelled and not has_time))):
            found.add(row)
    return found


def _names_month(text: str) -> bool:
    return any(parse_month(word) is not None for word in words_of(text))


def summary_rows(table: Table, unfit: set[int], required: Sequence[int]) -> set[int]:
    """The rows whose figures sum up those above: all of them, or those since the last such row."""
    labels = [line.label for line in table.lines]
    suspects = [row for row in range(1, len(table)) if row in unfit or mentions(labels[row], TOTAL)]
    suspects = [row for row in suspects if not is_quoted(table.lines[row].first)][-MOST_SUMMARIES:]
    figures = table.figures() if suspects else np.empty(0)
    is_part, since = np.ones(len(table), bool), 0
    for row in suspects:
        line, stated = table.lines[row], np.isfinite(figures[row]) & (figures[row] != 0)
        for above in (figures[:row][is_part[:row]], figures[since:row]):
            adds_up = stated.any() and _agrees(figures[row], above, _SUM)[stated].all()
            if row not in unfit:
                is_summary = adds_up and _is_plain_total(line, table.lines[:row], required)
            elif mentions(line.label, STATISTIC):
                is_proven = _agrees(figures[row], above, _STATISTICS)[stated].any()
                is_summary = is_proven or bool(TOTAL.fullmatch(key(line.label)))
            else:
                is_summary = adds_up and len(above) > 1 and sum(not is_number(text) for text in line.texts) <= 1
            if is_summary:
                is_part[row], since = False, row + 1
    return set(np.flatnonzero(~is_part).tolist())


def _is_plain_total(line: Line, above: Sequence[Line], required: Sequence[int]) -> bool:
    """Whether it reads "Total" or "Total North", and has no text of its own, such as a constraint's expression."""
    texts = {at: line.at(at) for at in required if line.at(at) != line.first and not is_number(line.at(at))}
    is_borrowed = all(any(earlier.at(at) == text for earlier in above) for at, text in texts.items())
    borrowed = {word for text in texts.values() for word in words_of(text_of(text))}
    return is_borrowed and bool(TOTAL.fullmatch("".join(word for word in words_of(line.label) if word not in borrowed)))


def summary_columns(table: Table, columns: Sequence[int]) -> list[int]:
    """Of columns that each hold a series, those that sum up the others in every row.

    The first and the last may be a sum under any title. Any other statistic needs a title that says it is one.
    """
    titled = [column for column in columns if mentions(table.name(column), STATISTIC)]
    plain = [column for column in columns if column not in titled]
    figures, found = table.figures(rows=240), []
    for column in [*titled, *plain[:1], *plain[-1:]]:
        stated = figures[np.isfinite(figures[:, column])].T
        values, others = stated[column], stated[[each for each in plain if each != column]]
        rounding = 0.5 * len(others) if values.size and np.abs(values).mean() > 100 else 0.0
        if column in titled:
            is_summary = bool(_agrees(values, others, _STATISTICS, rounding).all())
        else:  # beside one large river a trickle changes no sum, so a sum must be no copy of one column
            is_copy = any(_agrees(values, each[None], _SUM, rounding).all() for each in others)
            is_summary = len(set(values)) > 5 and not is_copy and bool(_agrees(values, others, _SUM, rounding).all())
        if is_summary and len(others):
            found.append(column)
    return found


def _agrees(stated: Any, parts: ndarray, statistics: Sequence[Callable[..., Any]], rounding: float = 0) -> ndarray:
    """Where `stated` is one of the statistics of `parts`, along its first axis."""
    if not len(parts):
        return np.zeros(stated.shape, bool)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return np.any([np.isclose(each(parts, axis=0), stated, 1e-3, rounding) for each in statistics], axis=0)
