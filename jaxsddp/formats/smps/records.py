"""The layout that the three files share: sections of records, each with a few fields."""

from __future__ import annotations

import json
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple, NoReturn

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.json_files import read_bytes
from jaxsddp.names import hint

TITLES = ("NAME", "TIME", "STOCH")
FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))


class Record(NamedTuple):
    """One line that is neither blank nor a comment."""

    path: Path
    line: int
    text: str
    fields: list[str]

    def fail(self, cause: str) -> NoReturn:
        raise InputError(f"{self.path}, line {self.line}: {cause}")

    def expect(self, counts: Collection[int], layout: str) -> None:
        if len(self.fields) not in counts:
            self.fail(f"expected {layout}, found {' '.join(self.fields)!r:.80}")

    def number(self, field: int) -> float:
        value = as_number(self.fields[field])
        if math.isnan(value):
            self.fail(f"expected a number such as 1.5 or 2e-3, found {self.fields[field]!r:.40}")
        return value

    def look_up(self, field: int, known: Mapping[str, int], what: str) -> int:
        name = self.fields[field]
        if name not in known:
            self.fail(f"there is no {what} {name!r:.60}; {hint(name, known)}")
        return known[name]

    def in_fixed_columns(self) -> Record:
        """The record as the oldest layout has it, in which a name may hold spaces."""
        fields = (self.text[start:end].strip() for start, end in FIXED_FIELDS)
        return self._replace(fields=list(filter(None, fields)))


class Section(NamedTuple):
    keyword: str
    header: Record
    records: list[Record]

    def in_fixed_columns(self) -> Section:
        return self._replace(records=[record.in_fixed_columns() for record in self.records])


def as_number(text: str) -> float:
    """The number, in which Fortran's D may stand for E. Anything else is NaN."""
    try:
        return float(text.upper().replace("D", "E")) if text.isascii() and "_" not in text else math.nan
    except ValueError:
        return math.nan


def read_sections(path: Path, keywords: Collection[str]) -> list[Section]:
    """The sections that begin with these keywords or with a title, up to ENDATA."""
    data = read_bytes(path)
    text = data.decode(json.detect_encoding(data), errors="replace")
    known = {*TITLES, *keywords, "ENDATA"}
    sections: list[Section] = []
    for number, line in enumerate(text.splitlines(), 1):
        record = Record(path, number, line, line.split())
        if not record.fields or record.fields[0][0] in "*#\x1a":
            continue
        if sections and sections[-1].keyword == "ENDATA":
            record.fail("the file goes on after ENDATA")
        if _is_header(record, known, is_first=not sections):
            sections.append(Section(record.fields[0].upper(), record, []))
        elif not sections or sections[-1].keyword in TITLES:
            record.fail(f"expected a section such as {next(iter(keywords))}, found {record.fields[0]!r:.40}")
        else:
            sections[-1].records.append(record)
    if not sections:
        raise InputError(f"{path}: the file is empty")
    if sections[-1].keyword != "ENDATA":
        raise InputError(f"{path}: does not end with ENDATA, so it may be cut short")
    return sections[:-1]


def _is_header(record: Record, keywords: Collection[str], is_first: bool) -> bool:
    """Indentation should tell a header from a record, but real files get it wrong both ways."""
    first, *rest = (field.upper() for field in record.fields)
    if first not in keywords:
        return False
    if first in TITLES:
        return is_first
    return all(math.isnan(as_number(field)) for field in rest)
