"""Write a case, as a folder or as one workbook, so that it reads back to the same problem."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.case_toml import NEWER_KEYS, SETTINGS_COLUMNS, SETTINGS_SHEET
from jaxsddp.formats.cases.histories import HISTORY_SHEET, history_draft
from jaxsddp.formats.cases.inflow_files import model_text, version_of
from jaxsddp.formats.cases.schema import FIRST_CHANGEABLE, LISTINGS, Column, unit_of
from jaxsddp.formats.exchange.json_files import as_path
from jaxsddp.formats.output import contents, writing
from jaxsddp.formats.sheets.book import is_workbook
from jaxsddp.formats.sheets.cells import tidy
from jaxsddp.formats.sheets.drafts import Document, Draft, Name, titled, write_book
from jaxsddp.hydro import Calendar, Case
from jaxsddp.hydro.calendar import SEASONS, Period
from jaxsddp.hydro.case import as_case
from jaxsddp.hydro.checks.fault import MAX_STAGES
from jaxsddp.hydro.rules import EVERY_PART
from jaxsddp.inflows.model import MONTHS, season_names


class Setting(NamedTuple):
    name: str
    value: object  # None for one that is not set
    meaning: str = ""


def write_case(case: Case, folder: str | Path, *, store_model: bool = True, dated: bool = True) -> None:
    """Write a case, so that it reads back as the same problem.

    Args:
        case: The case.
        folder: A new or empty folder, or a new workbook if the name ends in .xlsx.
        store_model: Whether to store the inflow model. Without it, one is fitted to the history at each reading.
        dated: Whether changes are given by date, so that they stay in place when the study's start moves. They are
            given by stage without it, and in a case that names no year.
    """
    case, path = as_case(case), as_path(folder)
    with writing(path):
        if path.exists() and (is_workbook(path) or not path.is_dir() or contents(path)):
            cause = "is there already" + ("" if is_workbook(path) else " and is not an empty folder")
            raise InputError(f"{path}: {cause}; choose another name")
    _check_names(case, path)
    settings = _settings(case, store_model, HISTORY_SHEET if is_workbook(path) else "history.csv")
    drafts = [_settings_sheet(settings) if is_workbook(path) else _settings_file(settings), *_tables(case, dated)]
    drafts += [history_draft(case.history, path)] if case.history else []
    write_book(path, drafts + ([Document("inflows.toml", model_text(case.inflows))] if store_model else []))


def _check_names(case: Case, path: Path) -> None:
    """A reader drops stray spaces and control characters, so a name that has them cannot come back as it is."""
    named = {kind: [getattr(part, "name", "") for part in getattr(case.system, kind)] for kind in LISTINGS}
    for kind, names in (named | {"inflows": list(case.inflows.names)}).items():
        read_as: dict[str, str] = {}
        for name in dict.fromkeys(names):
            if (other := read_as.setdefault(tidy(name), name)) != name:
                raise InputError(f"{path}: {other!r} and {name!r} in {kind} would be read as one name; rename one")
            if tidy(name) != name:
                warnings.warn(f"{path}: {name!r} in {kind} will be read as {tidy(name)!r}", stacklevel=3)


def _tables(case: Case, dated: bool) -> Iterator[Draft]:
    kinds = (kind for kind in LISTINGS if LISTINGS[kind].version == 1 or getattr(case.system, kind))
    yield from (_listing(case, kind, dated) for kind in kinds)
    yield from _series(case)
    yield from _inflow_tables(case)
    if cuts := case.end_cuts:
        comment = "The cost after the last stage is that of the highest row: its intercept, plus slopes times states."
        yield Draft("end_cuts", ["intercept", *cuts.states], np.c_[cuts.intercept, cuts.slope].tolist(), comment)


def _settings(case: Case, store_model: bool, history: str) -> dict[str, list[Setting]]:
    """By section."""
    model = "inflows.toml" if store_model else "multiplicative"
    calendar, word = case.calendar, case.stage_word
    history_step = "month" if case.inflows.seasons == SEASONS["month"] else "week"
    start = f"{case.start_year:04}-{case.start_month + 1:02}-{calendar.start_day:02}" if calendar.days else case.date(0)
    settings = {
        "": [Setting("name", case.name), Setting("description", case.description)],
        "study": [
            Setting("start", start, "the first stage, with or without its year"),
            Setting("step", None if calendar.step == "month" else calendar.step),
            Setting("days", calendar.days or None, "the length of each stage; the last repeats"),
            Setting("scale_planes_on_grid", case.scale_planes_on_grid or None, "fit planes as Brazil's models do"),
            Setting("block_hours", case.block_hours or None, "a stage lasts the sum of its blocks' hours"),
            Setting("stages", case.stages, f"{word}s in the whole horizon"),
            Setting("most_stages", case.most_stages, "how far the data reach, which no horizon may pass"),
            Setting("study_stages", case.study_stages, f"{word}s to report; the rest stop the reservoirs draining"),
            Setting(
                "openings", case.openings if case.openings[1:] else case.openings[0], "by stage, as in [1, 200, 20]"
            ),
            Setting("discount_rate", case.discount_rate, "a year"),
            Setting("discount_yearly", case.discount_yearly or None, "all at once, after each year's last stage"),
            Setting("discount_factors", case.discount_factors or None, "from each stage to the next"),
            Setting("cyclic", case.cyclic, "whether the last year repeats for ever"),
            Setting("risk", case.risk or None, "unless --risk says otherwise"),
        ],
        "units": [
            Setting("physical", case.units.physical or None, "power in MW and flows in m3/s, converted by the hours"),
            Setting("energy", case.units.energy, "of the results, and of every column that states no unit"),
            Setting("water", case.units.water),
            Setting("money", case.units.money),
        ],
        "inflows": [
            Setting("model", model, "multiplicative, additive, lognormal, historical, or a file from `jaxsddp fit`"),
            *([] if store_model else [Setting("order", case.inflows.order, "months that the model looks back")]),
            *([Setting("history", history)] if case.history else []),
            Setting("history_step", None if store_model or history_step == calendar.step else history_step),
            Setting("sampling", case.sampling.scheme, "monte-carlo, latin-hypercube or sobol"),
            Setting("match_moments", case.sampling.match_moments),
        ],
    }
    for entries in settings.values():
        entries[:] = [each for each in entries if each.name not in NEWER_KEYS or each.value is not None]
    has_newer_keys = any(each.name in NEWER_KEYS for entries in settings.values() for each in entries)
    version = max(3 if case.scale_planes_on_grid else 2 if has_newer_keys else 1, _version_of_tables(case))
    meaning = "2 has weeks, blocks, physical units and more equipment" if version == 1 else ""
    settings[""].insert(0, Setting("version", version, meaning))
    return settings


def _version_of_tables(case: Case) -> int:
    """The oldest version of the format that holds all the tables."""
    system = case.system
    needs_second = (
        case.noise
        or case.end_cuts
        or version_of(case.inflows) > 1
        or any(c.field not in FIRST_CHANGEABLE.get(c.kind, ()) or c.name == EVERY_PART for c in system.changes)
        or any(plant.outflow_penalty == math.inf for plant in system.hydro)
    )
    listings = [listing.version for kind, listing in LISTINGS.items() if getattr(system, kind)]
    columns = [column.version for kind in LISTINGS for column in _columns(case, kind)]
    return max(4 if case.probabilities else 2 if needs_second else 1, *listings, *columns)


def _as_toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, default=lambda number: number.item())


def _settings_file(settings: dict[str, list[Setting]]) -> Document:
    lines = ["# A jaxsddp case. The tables beside this file describe the system; `jaxsddp validate` checks them all."]
    for section, entries in settings.items():
        lines += [f"\n[{section}]"] if section else []
        for name, value, meaning in entries:
            line = f"# {name} =" if value is None else f"{name} = {_as_toml(value)}"
            lines.append(f"{line:<32}  # {meaning}" if meaning else line)
    return Document("case.toml", "\n".join(lines) + "\n")


def _settings_sheet(settings: dict[str, list[Setting]]) -> Draft:
    def cell(value: object) -> object:
        if isinstance(value, str):
            return Name(value)
        return _as_toml(value) if isinstance(value, tuple | list | bool | np.bool_) else value

    rows = [(section, each.name, cell(each.value), each.meaning) for section in settings for each in settings[section]]
    comment = "A jaxsddp case. The other sheets describe the system; `jaxsddp validate` checks them all."
    return Draft(SETTINGS_SHEET, SETTINGS_COLUMNS, rows, comment)


def _columns(case: Case, kind: str) -> list[Column]:
    """Those of version 1, and the newer ones that some part uses. So a simple case stays short."""
    parts, defaults = getattr(case.system, kind), LISTINGS[kind].defaults
    return [
        column
        for column in LISTINGS[kind].columns
        if column.version == 1 or any(getattr(part, column.field) != defaults[column.field] for part in parts)
    ]


def _listing(case: Case, kind: str, dated: bool) -> Draft:
    listing, columns, defaults = LISTINGS[kind], _columns(case, kind), LISTINGS[kind].defaults
    has_dates = dated and case.start_year and all(float(days).is_integer() for days in case.calendar.days)

    def cell(part: Any, column: Column) -> object:
        value = getattr(part, column.field)
        if column.holds == "flag":
            return "yes" if value else "no"
        if column.holds == "limit" and not column.filled and value == defaults.get(column.field):
            return None
        # A rule from the first stage has no date, so that it still holds from the start if that moves back.
        if column.holds == "stage" and has_dates and (column.field == "first") < (value or 0) <= MAX_STAGES:
            return case.date(value - 1)
        if isinstance(value, str):
            return Name(value)
        return MONTHS[value] if column.holds == "month" and value is not None else value

    header = [titled(column.title, unit_of(column.unit, case.units)) for column in columns]
    rows = ([cell(part, column) for column in columns] for part in getattr(case.system, kind))
    return Draft(kind, header, rows, listing.comment.format(**_rates(case)))


def _rates(case: Case) -> dict[str, str]:
    if case.units.physical:
        return {"flows": "in m3/s", "powers": "in MW"}
    return {"flows": f"amounts a {case.calendar.step}", "powers": f"energy a {case.calendar.step}"}


def _wide(name: str, label: str, rows: Sequence[object], series: dict[str, Sequence[float]], comment: str) -> Draft:
    return Draft(name, [label, *series], zip(rows, *series.values(), strict=True), comment)


def _seasons(case: Case, lengths: list[int]) -> tuple[str, list[Period], list[str]]:
    """The step and the rows, with their labels, of a table for series of these lengths."""
    step = "week" if any(case.demand_seasons(length) == SEASONS["week"] for length in lengths) else "month"
    years = max(length // case.demand_seasons(length) for length in lengths)
    periods = Calendar(step).periods(case.start_year, 0, years * SEASONS[step])
    return step, periods, [period.label for period in periods] if years > 1 else list(season_names(SEASONS[step]))


def _series(case: Case) -> Iterator[Draft]:
    loads, farms = case.system.loads, case.system.renewables
    step, periods, labels = _seasons(case, [len(region.demand) for region in loads])
    demand: dict[str, Sequence[float]] = {}
    for region in loads:
        seasons = case.demand_seasons(len(region.demand))
        by_period = [region.mean_demand(period.since_start(seasons), seasons) for period in periods]
        demand[titled(region.name, case.units.power)] = by_period
    example = "2027-01" if step == "month" else "2027-W05"
    comment = f"By region, {_rates(case)['powers']}: one year that repeats, or one row for each date such as {example}."
    yield _wide("demand", step, labels, demand, comment)
    if farms:
        step, periods, labels = _seasons(case, [len(farm.availability) for farm in farms])
        shares: dict[str, Sequence[float]] = {
            farm.name: [farm.availability[period.season(len(farm.availability))] for period in periods]
            for farm in farms
        }
        yield _wide("availability", step, labels, shares, "The mean share of capacity on offer.")


def _inflow_tables(case: Case) -> Iterator[Draft]:
    known = dict(enumerate(reversed(case.recent_inflows), 1))
    if known := known if case.first_inflows is None else {0: case.first_inflows} | known:
        sites = (titled(site, case.units.flow) for site in case.inflows.names)
        yield _wide(
            "recent_inflows",
            "months_before" if case.inflows.seasons == SEASONS["month"] else "weeks_before",
            list(known),
            dict(zip(sites, zip(*known.values(), strict=True), strict=True)),
            "Inflows that are known. Row 0 is the first stage itself: leave it out to make that stage random.",
        )
    if case.noise:
        labels = ["stage", "opening", *["probability"] * bool(case.probabilities)]
        tables = map(np.column_stack, zip(case.probabilities, case.noise, strict=True)) if labels[2:] else case.noise
        rows = (
            [stage, opening, *numbers]
            for stage, table in enumerate(tables, 1)
            for opening, numbers in enumerate(np.asarray(table).tolist(), 1)
        )
        comment = "The noise of each opening of the training tree, in standard deviations. Without it, we draw it."
        yield Draft("noise", [*labels, *case.inflows.names], rows, comment)
