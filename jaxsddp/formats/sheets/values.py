"""Numbers and dates as people spell them. A failure is a ValueError that says what to write instead."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from jaxsddp.formats.sheets.choices import DATE_ORDERS
from jaxsddp.formats.sheets.words import parse_month

_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/. ](\d\d?)[-/. ](\d{4}|\d\d)(?:[T ]\d\d?:.*)?")
_OTHER_PERIODS = frozenset({"W", "WK", "WEEK", "KW", "S", "SEM", "SEMANA", "SEMAINE", "Q", "T", "H"})  # as in 2024-W05
_UNLIMITED = frozenset({"inf", "infinity", "unlimited", "∞"})
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


class AmbiguousDateError(ValueError):
    """The day or the month may come first."""


class Date(NamedTuple):
    year: int
    month: int  # from 0
    day: int = 0  # from 1, and 0 where none is written


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text) if re.search("[\uff01-\uff5e]", text) else text
    return text.lower().replace("\u2212", "-")


def _readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that can read it."""
    return {
        mark: float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }


def reads_as_number(text: str) -> bool:
    return bool(_readings(_plain(text)))


def decimal_mark(texts: Iterable[str], separator: str) -> str | None:
    """The mark that a table's numbers give away, or None where they show both or neither."""
    marks: set[str] = set()
    for text in texts:
        if ("," in text or ("." in text and "." not in marks)) and not re.fullmatch(r"\d\d?\.(19|20)\d\d", text):
            readings = _readings(_plain(text).removesuffix("%").strip())
            marks.update(readings if len(readings) == 1 else ())
    if not marks and separator == ",":
        return ""  # a point is decimal, as in any plain CSV file, but nothing says what a comma is
    return marks.pop() if len(marks) == 1 else None


def parse_number(text: str, mark: str | None = ".") -> float:
    """A number, a percentage or `inf`. `mark` settles spellings such as 1.234 that can be read in two ways."""
    plain = _plain(text)
    if plain.lstrip("+-") in _UNLIMITED:
        return -math.inf if plain.startswith("-") else math.inf
    readings = _readings(plain.removesuffix("%").strip())
    if not readings:
        raise ValueError(f"{text!r} is not a number; write digits alone, such as -1234.5")
    if mark == "" and "," not in plain:
        mark = "."
    if len(set(readings.values())) > 1 and mark not in readings:
        small, large = sorted(readings.values(), key=abs)
        raise ValueError(f"{text!r} is ambiguous; write {large:.0f} or {small:.4f}")
    value = readings[mark] if mark in readings else next(iter(readings.values()))
    return value / 100 if plain.endswith("%") else value


def date_order(texts: Iterable[str]) -> str | None:
    """The order of dates like 01/02/2024 that these cells prove, if they prove one.

    A number above 12 is a day. So is one that stays the same while the other runs through all twelve months.
    """
    dates = [found for text in set(texts) if (found := _DAY_AND_MONTH.fullmatch(text))]
    firsts, seconds = ({int(date[group]) for date in dates} for group in (1, 2))
    proven = [
        order
        for order, days, months in zip(DATE_ORDERS, (seconds, firsts), (firsts, seconds), strict=True)
        if max(days, default=0) > 12 or (len(days) == 1 and months == set(range(1, 13)))
    ]
    return proven[0] if len(proven) == 1 else None


@lru_cache(maxsize=2**16)  # a long table has each date once for every site
def parse_day(text: str, order: str | None = None, latest: int | None = None) -> Date:
    """A date. A year of two digits is taken only with `latest`, and is then the last such year up to that one."""
    readings = dict(zip(DATE_ORDERS, _date_readings(text, latest), strict=True))
    dates = {date for name, date in readings.items() if order in (None, name) and 0 <= date.month < 12}
    if len(dates) > 1:
        raise AmbiguousDateError(
            f"{text!r} is ambiguous, since the day or the month may come first; write it like 2024-01-31"
        )
    if not dates:
        raise ValueError(
            f"{text!r} has no month from 1 to 12{f', read {order}' if order else ''}; write it like 2024-01"
        )
    return dates.pop()


def _date_readings(text: str, latest: int | None) -> tuple[Date, Date]:
    """The date with its month first and with its day first. They differ only in spellings such as 01/02/2024."""
    spelt = re.sub(r"[T ]\d\d?:\d\d.*", "", _plain(text).upper())
    if re.fullmatch(r"\d{5}(\.\d+)?", spelt):  # days since the start of a spreadsheet's calendar
        day = datetime.date(1899, 12, 30) + datetime.timedelta(int(spelt[:5]))
        return (Date(day.year, day.month - 1, day.day),) * 2
    if packed := re.fullmatch(r"(\d{4})M?(\d\d)(\d\d)?", spelt):
        return (Date(int(packed[1]), int(packed[2]) - 1, int(packed[3] or 0)),) * 2
    numbers = re.findall(r"\d+", spelt)
    words = re.findall(r"[^\W\d_]+", spelt)
    named = [month for word in words if (month := parse_month(word)) is not None]
    if latest and numbers and max(map(len, numbers)) == len(numbers[-1]) == 2 and (named or not words):
        numbers[-1] = str(latest - (latest - int(numbers[-1])) % 100)
    years = [number for number in numbers if len(number) == 4]
    others = [int(number) for number in numbers if len(number) <= 2]
    if len(years) != 1 or not (named or others) or len(numbers) + len(named) > 3 or _OTHER_PERIODS.intersection(words):
        raise ValueError(f"{text!r} is not a date with a month and a four-digit year; write it like 2024-01")
    year = int(years[0])
    if named:
        return Date(year, named[0], *others), Date(year, named[-1], *others)
    month_first = Date(year, others[0] - 1, *others[1:])
    is_settled = numbers[0] == years[0] or len(others) == 1
    return month_first, month_first if is_settled else Date(year, others[1] - 1, others[0])
