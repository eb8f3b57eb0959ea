"""What-if files: a few changes over a base case, in TOML."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.case_toml import parse_integer, parse_text, read_toml
from jaxsddp.formats.cases.complaints import Faults
from jaxsddp.formats.cases.parts import CaseTables
from jaxsddp.formats.cases.reader import spelt_changes
from jaxsddp.formats.cases.schema import LISTINGS
from jaxsddp.formats.cases.schema import VERSION as CASE_VERSION
from jaxsddp.formats.exchange.json_files import as_path
from jaxsddp.formats.sheets.book import Book
from jaxsddp.formats.sheets.cells import line_of
from jaxsddp.formats.sheets.sheet import Table
from jaxsddp.formats.sheets.values import parse_number
from jaxsddp.hydro import Case, variants
from jaxsddp.hydro.case import as_case
from jaxsddp.hydro.checks.fault import MAX_STAGES
from jaxsddp.hydro.checks.faults import find_faults
from jaxsddp.hydro.rules import EVERY_PART
from jaxsddp.hydro.system import CHANGEABLE
from jaxsddp.hydro.timetable import names
from jaxsddp.names import hint, resolve
from jaxsddp.numerals import count

VERSION = 1
MOST_NAMED = 6  # parts that the description names for one key


def read_what_if(path: str | Path, case: Case) -> Case:
    """Apply a what-if file to a case.

    Args:
        path: A TOML file with any of `demand`, `storage`, `recent_inflows`, `delay`, `changes` and `risk`.
        case: The base case, which stays as it is.

    Returns:
        The variant. Its description begins with what was changed.
    """
    path, variant, faults = as_path(path), as_case(case), Faults()
    settings = _settings(path)
    told = []
    for name in (name for name in _STEPS if name in settings):
        with faults.collect():
            try:
                variant = _STEPS[name](variant, settings[name], path)
            except (ValueError, InputError) as error:
                raise InputError(str(error) if name == "changes" else f"{path}, {name}: {error}") from None
            told.append(_in_words(name, settings[name], case))
    faults.refuse()
    faults.messages += [f"{path}: with these changes, {fault}" for fault in find_faults(variant)]
    faults.refuse()
    title = str(settings.get("name", path.stem))
    description = f"What if: {'; '.join(told)}. {case.description}".strip()
    return replace(variant, name=f"{case.name}: {title}", description=description)


def _settings(path: Path) -> dict[str, Any]:
    known, settings = ("version", "name", *_STEPS), {}
    for typed, value in read_toml(path)[1].items():
        name = resolve(typed, known)
        if name not in known:
            raise InputError(f"{path}: unknown key {typed!r}; {hint(typed, known)}")
        if name in settings:
            raise InputError(f"{path}: {name} is given twice")
        settings[name] = value
    if str(settings.get("version", VERSION)) != str(VERSION):
        raise InputError(f"{path}: has format version {settings['version']}, but this jaxsddp reads only {VERSION}")
    if not any(settings.get(name, {}) not in ({}, [], "") for name in _STEPS):
        raise InputError(f"{path}: changes nothing; give any of {', '.join(_STEPS)}")
    return settings


def _by_name(setting: object, parts: Sequence[str], regions: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """The value for each part, from one value for them all or from values by part, by region or for `*`.

    The narrower name wins, whatever their order in the file.
    """
    groups = {EVERY_PART: parts} | dict(regions) | {name: [name] for name in parts}
    found = {}
    for typed, value in (setting if isinstance(setting, dict) else {EVERY_PART: setting}).items():
        name = resolve(typed, groups)
        if name not in groups:
            misplaced = resolve(typed, _STEPS) in _STEPS or typed == "name"
            advice = "it belongs above the first [section]" if misplaced else hint(typed, groups)
            raise ValueError(f"there is no {typed!r} that this applies to; {advice}")
        if not groups[name]:
            raise ValueError("the case has nothing that this applies to")
        found[name] = value
    widest_first = sorted(found, key=lambda name: (name != EVERY_PART) + (name in parts))
    return {part: found[name] for name in widest_first for part in groups[name]}


def _in_regions(pairs: Sequence[tuple[str, str]]) -> dict[str, list[str]]:
    """The names in each region, from pairs of a region and a name."""
    return {region: [name for home, name in pairs if home == region] for region, _ in pairs}


def _is_percentage(value: object) -> bool:
    return isinstance(value, str) and value.strip().endswith("%")


def _number(value: object) -> float:
    number = parse_number(value.strip(), mark="") if isinstance(value, str) else value
    if isinstance(number, bool) or not isinstance(number, int | float) or not math.isfinite(number):
        raise ValueError(f"must be a number, not {value!r}")
    return float(number)


def _factor(value: object, least: float, most: float) -> float:
    if isinstance(value, str) and value.strip().startswith(("+", "-")):
        raise ValueError(f'{value!r} has a sign, but a factor is needed: 5% more is "105%", and 5% less is "95%"')
    if not least <= (factor := _number(value)) <= most:
        raise ValueError(f'the factor must be from {least:g} to {most:g}, not {value}; 5% more is 1.05 or "105%"')
    return factor


def _demand(case: Case, setting: object, _: Path) -> Case:
    given = _by_name(setting, names(case.system.loads), {})
    return variants.with_demand_factors(case, {name: _factor(value, 0.1, 4) for name, value in given.items()})


def _storage(case: Case, setting: object, _: Path) -> Case:
    """A percentage is a share of the useful storage. A number is an amount, and so needs the name of a reservoir."""
    reservoirs = case.system.reservoirs
    given = _by_name(setting, names(reservoirs), _in_regions([(plant.region, plant.name) for plant in reservoirs]))
    named = [resolve(typed, names(reservoirs)) for typed in setting] if isinstance(setting, dict) else []
    shares, amounts = {}, {}
    for name, value in given.items():
        if not _is_percentage(value) and name in named:
            amounts[name] = _number(value)
        elif not _is_percentage(value):
            raise ValueError(f'{value!r} is an amount, which needs the name of a reservoir; a share is written "40%"')
        elif 0 <= _number(value) <= 1:
            shares[name] = _number(value)
        else:
            raise ValueError(f"a reservoir can be from 0% to 100% full, not {value}")
    return variants.with_initial_storage(case, variants.storage_when_filled(case, shares) | amounts)


def _recent_inflows(case: Case, setting: object, _: Path) -> Case:
    fed = [(plant.region, plant.inflow) for plant in case.system.hydro if plant.inflow]
    given = _by_name(setting, case.inflows.names, _in_regions(fed))
    named = [resolve(typed, case.inflows.names) for typed in setting] if isinstance(setting, dict) else []
    settings: dict[str, float | tuple[float, ...]] = {}
    for site, value in given.items():
        if _is_percentage(value):
            settings[site] = _factor(value, 0, 10)
        elif site in named and isinstance(value, list) and value and not any(map(_is_percentage, value)):
            settings[site] = tuple(map(_number, value))
        else:
            advice = 'a factor is written "70%", and inflows are a list such as [410], under the name of their site'
            raise ValueError(f"{value!r} may be a factor or an inflow; {advice}")
    return variants.with_recent_inflows(case, settings)


def _delay(case: Case, setting: object, _: Path) -> Case:
    if not isinstance(setting, dict):
        raise ValueError('must give the stages for each plant by name, as in delay = { "Wind Farm" = 6 }')
    parts = {kind: names(getattr(case.system, kind)) for kind in variants.DELAYED_FIELDS}
    changes = []
    for typed, value in setting.items():
        found = [(kind, name) for kind, known in parts.items() if (name := resolve(typed, known)) in known]
        if not found:
            every = [name for known in parts.values() for name in known]
            raise ValueError(f"there is no plant or link {typed!r}; {hint(typed, every)}")
        if found[1:]:
            raise ValueError(f"{typed!r} is in both {found[0][0]} and {found[1][0]}; use changes, which name the table")
        if not 1 <= (stages := parse_integer(value)) <= MAX_STAGES:
            raise ValueError(f"the delay of {typed!r} must be from 1 to {MAX_STAGES:,} stages, not {stages}")
        changes += variants.delaying_changes(case, *found[0], stages)
    return variants.with_changes(case, changes)


def _changes(case: Case, setting: object, path: Path) -> Case:
    """Each entry is a row of the table `changes`, and is read as that table is."""
    entries: Any = [setting] if isinstance(setting, dict) else setting
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{path}, changes: each must stand under a line [[changes]] of its own")
    titles = [column.title for column in LISTINGS["changes"].columns]
    rows = [{resolve(typed, titles): value for typed, value in entry.items()} for entry in entries]
    if unknown := [typed for row in rows for typed in row if typed not in titles]:
        raise InputError(f"{path}, changes: unknown key {unknown[0]!r}; {hint(unknown[0], titles)}")
    lines = (line_of(n, [_cell(row.get(title, "")) for title in titles]) for n, row in enumerate(rows, 1))
    table, faults = Table(f"{path}, changes", tuple(titles), tuple(lines), ","), Faults()
    known = {kind: names(getattr(case.system, kind)) for kind in CHANGEABLE}
    dates = case.start_year, case.start_month, case.calendar
    tables = CaseTables(Book(path.parent, []), faults, case.units, *dates, CASE_VERSION, case.stages, dict(known))
    changes = spelt_changes(tables.parts_in("changes", table), known)
    faults.refuse()
    variant, own = variants.with_changes(case, changes), len(case.system.changes)
    faults.locate(
        fault._replace(number=fault.number - own)
        for fault in find_faults(variant)
        if fault.kind == "changes" and fault.number is not None
    )
    faults.refuse()
    return variant


def _cell(value: object) -> str | float:
    return float(value) if type(value) in (int, float) else parse_text(str(value))  # type: ignore[arg-type]


def _risk(case: Case, setting: object, _: Path) -> Case:
    return replace(case, risk=parse_text(setting))


# In the order in which they apply. A delay sees the changes, and a share of storage the limits that they set.
_STEPS: dict[str, Callable[[Case, object, Path], Case]] = {
    "changes": _changes,
    "delay": _delay,
    "demand": _demand,
    "storage": _storage,
    "recent_inflows": _recent_inflows,
    "risk": _risk,
}


def _in_words(name: str, setting: Any, case: Case) -> str:
    if name == "risk":
        return "another risk measure"
    if name == "changes":
        entries = [setting] if isinstance(setting, dict) else setting
        phrases = [_change_in_words(entry) for entry in entries]
    elif name == "delay":
        phrases = [f"{part} is {count(parse_integer(late), case.stage_word)} late" for part, late in setting.items()]
    else:
        subject = {"demand": "demand{} is", "storage": "storage{} starts at", "recent_inflows": "recent inflows{} are"}
        given = setting if isinstance(setting, dict) else {EVERY_PART: setting}
        phrases = [
            f"{subject[name].format('' if part == EVERY_PART else f' of {part}')} "
            + (f"{100 * _number(value):g}%" if name == "demand" else str(value))
            for part, value in given.items()
        ]
    more = [f"and {len(phrases) - MOST_NAMED} more"] if phrases[MOST_NAMED:] else []
    return ", ".join(phrases[:MOST_NAMED] + more)


def _change_in_words(entry: dict[str, Any]) -> str:
    words = {"from": "from", "until": "until", "month": "in", "block": "in"}
    row = {resolve(typed, ("name", "column", "value", *words)): value for typed, value in entry.items()}
    when = "".join(f" {word} {row[key]}" for key, word in words.items() if row.get(key, "") != "")
    return f"the {row['column']} of {row['name']} is {row['value']}{when}"
