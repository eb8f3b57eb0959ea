"""The terms of the study, the units, and where the inflows come from: case.toml, or a workbook's sheet `case`."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.complaints import Faults
from jaxsddp.formats.cases.schema import LISTINGS, VERSION
from jaxsddp.formats.sheets.cells import tidy
from jaxsddp.formats.sheets.choices import DATE_ORDERS, Choices
from jaxsddp.formats.sheets.sheet import Table
from jaxsddp.formats.sheets.text import read_text
from jaxsddp.formats.sheets.values import parse_day, parse_number
from jaxsddp.formats.sheets.words import parse_month
from jaxsddp.hydro.calendar import SEASONS, day_in_week
from jaxsddp.names import hint, key, resolve

SETTINGS_SHEET, SETTINGS_COLUMNS = "case", ("section", "setting", "value", "meaning")
TABLES = (*LISTINGS, "demand", "availability", "recent_inflows", "noise", "end_cuts", "history")

_YES = ("true", "yes", "verdadeiro", "sim", "verdadero", "si", "vrai", "oui", "wahr", "ja", "y", "x")
_NO = ("false", "no", "falso", "nao", "faux", "non", "falsch", "nein", "n")


def parse_text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"must be text in quotes, not {value!r}")
    return tidy(value)


def _word(value: object) -> str:
    return re.sub("[ _]", "-", parse_text(value).lower())


def _number(value: object) -> float:
    if isinstance(value, str):
        return parse_number(value.strip(), mark="")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must be a number, not {value!r}")
    return float(value)


def parse_integer(value: object) -> int:
    if not (number := _number(value)).is_integer():
        raise ValueError(f"must be a whole number, not {value!r}")
    return int(number)


def _integers(value: object) -> tuple[int, ...]:
    return tuple(map(parse_integer, _list(value)))


def _numbers(value: object) -> tuple[float, ...]:
    return tuple(map(_number, _list(value)))


def _step(value: object) -> str:
    if (step := _word(value).removesuffix("ly").removesuffix("s")) not in SEASONS:
        raise ValueError(f"must be month or week, not {value!r}; for other lengths, give `days`")
    return step


def _sheet(value: object) -> str:
    return parse_text(str(value) if type(value) is int else value)  # a sheet is often named after a year


def _date_order(value: object) -> str:
    if (order := _word(value)) not in DATE_ORDERS:
        raise ValueError(f"must be day-first or month-first, not {value!r}")
    return order


def _list(value: object) -> list[object]:
    if isinstance(value, str):  # a comma alone might be a thousands mark, which `_number` refuses
        is_list = re.search(r"[;\[]|, |,.*,|,\d\d?$", value)
        value = re.split("[,;]", value.strip("[] ")) if is_list else value
    return value if isinstance(value, list) else [value]


def parse_flag(value: object) -> bool:
    if (word := key(str(value))) not in _YES + _NO:
        raise ValueError(f"must be true or false, not {value!r}")
    return word in _YES


def parse_week(text: str) -> tuple[int | None, int] | None:
    """The year, if one is given, and the week from 0, of a text like 2027-W05 or W5."""
    if not (match := re.fullmatch(r"(?i)(?:(\d{4})[-/ ]*)?w(?:eek)?[- ]?(\d\d?)", text)):
        return None
    if not 1 <= int(match[2]) <= SEASONS["week"]:
        raise ValueError(f"{text!r} is not a week from 1 to 52; the last takes the days that are left over")
    return int(match[1]) if match[1] else None, int(match[2]) - 1


def _start(value: object) -> tuple[int | None, int, int]:
    """The year, if one is given, the month and the day."""
    text = str(value).strip()
    if week := parse_week(text):
        return week[0], *day_in_week(week[1])
    month = int(text) - 1 if re.fullmatch("0?[1-9]|1[0-2]", text) else parse_month(text)
    year, month, day = parse_day(text) if month is None else (None, month, 1)
    return year, month, day or 1


_CHOICES: dict[str, Callable[[object], Any]] = {"sheet": _sheet, "header_row": parse_integer, "date_order": _date_order}
_KEYS: dict[str, dict[str, Callable[[object], Any]]] = {
    "": {"version": parse_integer, "name": parse_text, "description": parse_text},
    "study": {
        "start": _start,
        "stages": parse_integer,
        "study_stages": parse_integer,
        "openings": _integers,
        "discount_rate": _number,
        "cyclic": parse_flag,
        "step": _step,
        "days": _numbers,
        "discount_yearly": parse_flag,
        "discount_factors": _numbers,
        "risk": parse_text,
        "block_hours": parse_flag,
        "most_stages": parse_integer,
        "scale_planes_on_grid": parse_flag,
    },
    "units": {"energy": parse_text, "water": parse_text, "money": parse_text, "physical": parse_flag},
    "inflows": {
        "model": parse_text,
        "history": parse_text,
        "order": parse_integer,
        "vector": parse_flag,
        "gaps": _word,
        "likelihood": parse_flag,
        "annual": parse_flag,
        "annual_correlation": parse_flag,
        "history_step": _step,
        "sampling": _word,
        "match_moments": parse_flag,
    },
    "tables": {"date_order": _date_order}
    | {f"{table}.{option}": parse for table in TABLES for option, parse in _CHOICES.items()},
}

# Those that version 1 lacks.
NEWER_KEYS = (
    "step",
    "days",
    "discount_yearly",
    "discount_factors",
    "risk",
    "block_hours",
    "most_stages",
    "scale_planes_on_grid",
    "physical",
    "annual",
    "annual_correlation",
    "history_step",
)


def table_choices(settings: dict[str, Any]) -> dict[str, Choices]:
    """What the settings state about each table. The date order of them all holds where a table has none."""
    return {
        table: Choices(
            sheet=settings.get(f"{table}.sheet"),
            header_row=settings.get(f"{table}.header_row"),
            date_order=settings.get(f"{table}.date_order", settings.get("date_order")),
            spelling=f"`{table}.{{option}}` in the settings, under [tables]",
        )
        for table in TABLES
    }


def _entries(document: dict[str, Any]) -> Iterator[tuple[str, str, object]]:
    """The section, the key and the value of each setting. Those of one table have keys such as thermal.sheet."""
    for name, content in document.items():
        if not isinstance(content, dict):
            yield "", name, content
            continue
        section = resolve(name, _KEYS)
        for setting, value in content.items():
            if section == "tables" and isinstance(value, dict):
                yield from ((section, f"{setting}.{option}", each) for option, each in value.items())
            else:
                yield section, setting, value


def _unknown(section: str, name: str) -> str:
    if section not in _KEYS:
        return f"unknown section [{section}]; {hint(section, filter(None, _KEYS))}"
    for home, keys in _KEYS.items():
        if resolve(name, keys) in keys:
            return f"{name!r} belongs " + (f"under [{home}]" if home else "at the top, above the first section")
    return f"unknown key {name!r}; {hint(name, _KEYS[section])}"


def _place(path: Path, text: str, name: str) -> str:
    match = re.search(rf"(?m)^[ \t]*\[?{re.escape(name)}[ \t]*[=\]]", text)
    line = match and text.count("\n", 0, match.start()) + 1
    return f"{path}, line {line}" if line else str(path)


def read_toml(path: Path) -> tuple[str, dict[str, Any]]:
    """A file's text, and what it holds."""
    text = read_text(path)
    try:
        return text, tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        advice = "text and percentages need quotes, and numbers a decimal point"
        raise InputError(f"{path}: is not valid TOML: {error}; {advice}") from None


def read_settings(path: Path, faults: Faults) -> dict[str, Any]:
    """The keys of a case.toml that are given and sound, from whichever section."""
    text, document = read_toml(path)
    entries = (
        (_place(path, text, typed if section in _KEYS else section), section, typed, value)
        for section, typed, value in _entries(document)
    )
    examples = {"version": f"write version = {VERSION} at the top", "stages": "write stages = 60 under [study]"}
    return _settings(str(path), entries, examples, faults)


def read_settings_sheet(table: Table, faults: Faults) -> dict[str, Any]:
    """The same from a table with a row for each key. A key's name tells its section, so that column is for the eye."""
    homes = {name: section for section, keys in _KEYS.items() for name in keys}
    names, values = table.column("setting"), table.column("value")
    for column in set(range(len(table.header))) - set(map(table.find, SETTINGS_COLUMNS)):
        table.skip(column, "is not part of the format")
    entries = []
    for row in range(len(table)):
        name = resolve(table.text(row, names), homes)
        with faults.collect(("study", None, name)):
            if table.blank(row, values):
                continue
            if name not in homes:
                raise InputError(f"{table.place(row)}: unknown setting {name!r}; {hint(name, homes)}")
            is_number = _KEYS[homes[name]][name] is _number
            value = table.number(row, values) if is_number else table.text(row, values)
            entries.append((table.place(row), homes[name], name, value))
    examples = {"version": f"add a row for it, with the value {VERSION}", "stages": "add a row for it"}
    return _settings(table.path, entries, examples, faults)


def _settings(
    origin: str, entries: Iterable[tuple[str, str, str, object]], required: dict[str, str], faults: Faults
) -> dict[str, Any]:
    """Each entry is a place, a section, a key and a value. `required` says how to supply a key that is missing."""
    faults.files["study"] = origin
    settings: dict[str, Any] = {}
    for place, section, typed, value in entries:
        name = resolve(typed, _KEYS.get(section, ()))
        if name not in _KEYS.get(section, ()):
            faults.messages.append(f"{place}: {_unknown(section, typed)}")
            continue
        faults.places["study", None, name] = place = f"{place}, {name}"
        with faults.collect(("study", None, name)):
            try:
                parsed = _KEYS[section][name](value)
            except (ValueError, OverflowError) as error:
                raise InputError(f"{place}: {error}") from None
            if settings.setdefault(name, parsed) is not parsed and settings[name] != parsed:
                raise InputError(f"{place}: is given twice, with different values")
    if settings.get("version", VERSION) not in range(1, VERSION + 1):
        found = f"has format version {settings['version']}"
        raise InputError(f"{origin}: {found}, but this jaxsddp reads versions up to {VERSION}")
    for name in NEWER_KEYS if settings.get("version") == 1 else ():
        if name in settings:
            faults.messages.append(f"{faults.places['study', None, name]}: needs version = 2")
    for name, advice in required.items():
        if ("study", None, name) not in {*faults.places, *faults.unread}:
            faults.messages.append(f"{origin}: {name} is missing; {advice}")
            faults.unread.add(("study", None, name))
    return settings
