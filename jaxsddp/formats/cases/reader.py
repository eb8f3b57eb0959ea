"""Put a case together from its tables."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.case_toml import (
    SETTINGS_COLUMNS,
    SETTINGS_SHEET,
    read_settings,
    read_settings_sheet,
    table_choices,
)
from jaxsddp.formats.cases.complaints import Faults
from jaxsddp.formats.cases.histories import history_in, in_unit
from jaxsddp.formats.cases.inflow_files import parse_model
from jaxsddp.formats.cases.parts import listing_table
from jaxsddp.formats.cases.schema import LISTINGS, NEWER_TABLES, VERSION
from jaxsddp.formats.cases.wide_tables import WideTables
from jaxsddp.formats.sheets.book import Book, is_workbook
from jaxsddp.formats.sheets.units import factor
from jaxsddp.hydro import Calendar, Case, Change, Constraint, System, Units
from jaxsddp.hydro.checks.faults import find_faults
from jaxsddp.hydro.checks.rule_tables import CURVES
from jaxsddp.hydro.checks.study_terms import calendar_faults, end_states
from jaxsddp.hydro.rules import QUANTITIES, Term, expression_of
from jaxsddp.hydro.system import CHANGEABLE
from jaxsddp.inflows import Historical, History, InflowModel, Sampling, fit
from jaxsddp.names import key, resolve

_FIT_OPTIONS = ("order", "vector", "gaps", "likelihood", "annual", "annual_correlation")
_ESSENTIAL = ("demand", *(kind for kind, listing in LISTINGS.items() if listing.required))


def read_case(path: Path, faults: Faults) -> Case:
    """The case of a case.toml and the tables beside it, or of one workbook."""
    book, settings = _open(path, faults)
    units, version = _units(settings, faults), settings.get("version", VERSION)
    year, month, day = settings.get("start", (None, 0, 1))
    calendar = Calendar(**_given(settings, "step", "days"))
    calendar = replace(calendar, start_day=day if calendar.days or calendar.step == "week" else 1)
    model, history = _inflows(book, settings, units, faults)
    sites = model.names if model else history.names if history else None
    case = Case(
        settings.get("name") or (path.stem if is_workbook(path) else path.parent.resolve().name),
        System((), (), ()),
        # The stand-in lets the checks go on; the case is refused below.
        model or Historical(sites or ("unknown",), np.zeros((1, calendar.seasons, len(sites or "?")))),
        openings=settings.get("openings", (model.years,) if isinstance(model, Historical) else Case.openings),
        start_month=month,
        start_year=year,
        sampling=_sampling(settings, faults),
        history=history,
        units=units,
        calendar=calendar,
        **_given(settings, "discount_yearly", "discount_factors", "risk", "block_hours", "most_stages"),
        **_given(settings, "stages", "study_stages", "discount_rate", "cyclic", "description", "scale_planes_on_grid"),
    )
    dates = Calendar(calendar.step) if any(calendar_faults(case)) else calendar
    known: dict[str, Sequence[str]] = {"sites": sites or (), "curves": CURVES}
    tables = WideTables(book, faults, units, year, month, dates, version, case.stages, known)
    case = _with_tables(case, tables, "openings" in settings)
    if "stages" not in settings:
        faults.unread |= {("study", None, "study_stages"), ("study", None, "cyclic")}
    faults.locate(find_faults(case, sites_known=sites is not None))
    _stray_tables(book, faults, version)
    faults.refuse()
    return case


def _with_tables(case: Case, tables: WideTables, has_openings: bool) -> Case:
    system, known = _system(tables), tables.recent_inflows("month" if case.inflows.seasons == 12 else "week")
    unknown = np.full(len(tables.known["sites"]), math.nan)
    case = replace(
        case,
        system=system,
        first_inflows=tuple(known[0].tolist()) if 0 in known else None,
        recent_inflows=tuple(tuple(known.get(lag, unknown).tolist()) for lag in range(max(known, default=0), 0, -1)),
    )
    if tables.version == 1:
        return case
    noise, probabilities = tables.noise()
    openings = tuple(map(len, noise)) if noise and not has_openings else case.openings
    if any(len(scores) != openings[min(stage, len(openings) - 1)] for stage, scores in enumerate(noise)):
        tables.faults.skipped.append(f"{tables.book.place('noise')}: has other numbers of openings, and is not used")
    end_cuts = tables.end_cuts(end_states(case))
    return replace(case, openings=openings, noise=noise, probabilities=probabilities, end_cuts=end_cuts)


def _units(settings: dict[str, Any], faults: Faults) -> Units:
    units = Units(**_given(settings, "energy", "water", "money", "physical"))
    for name, label in _given(settings, "energy", "water").items():
        if factor(label, getattr(units, name)) != 1:
            advice = "leave it out, and state any other unit in the title of its column"
            place = faults.places["study", None, name]
            faults.messages.append(f"{place}: is {getattr(units, name)} in physical units, not {label}; {advice}")
    return units


def _given(settings: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: settings[name] for name in names if name in settings}


def _open(path: Path, faults: Faults) -> tuple[Book, dict[str, Any]]:
    if not is_workbook(path):
        settings = read_settings(path, faults)
        return Book(path.parent, faults.skipped, _ESSENTIAL, table_choices(settings)), settings
    book = Book(path, faults.skipped)
    table = book.table(SETTINGS_SHEET, SETTINGS_COLUMNS, ["setting"])
    if table is None:
        advice = "`jaxsddp init NAME.xlsx` writes an example"
        raise InputError(f"{path}: has no sheet {SETTINGS_SHEET!r} with the settings of the study; {advice}")
    settings = read_settings_sheet(table, faults)
    book.choices = table_choices(settings)
    return book, settings


def _inflows(
    book: Book, settings: dict[str, Any], units: Units, faults: Faults
) -> tuple[InflowModel | None, History | None]:
    """The stored model or a fit to the history, and the history."""
    choice, model, history = settings.get("model", "multiplicative"), None, None
    place = faults.places.get(("study", None, "model"), faults.files["study"])
    if is_stored := "." in choice:
        if unused := _given(settings, *_FIT_OPTIONS):
            faults.notes.append(f"{place}: is a stored model, so {', '.join(unused)} has no effect")
        with faults.collect():
            model = parse_model(*book.document(choice))
    with faults.collect(("study", None, "history")):
        of_model = model and ("month" if model.seasons == 12 else "week")
        step = of_model or settings.get("history_step", settings.get("step", "month"))
        history = history_in(
            book,
            settings.get("history"),
            model.names if model else _sites_in_use(book, settings.get("version", VERSION)),
            step,
        )
    if history:
        with faults.collect():
            history = _in_case_unit(history, units.flow, is_stored, faults)
    if not is_stored:
        with faults.collect():
            model = _fitted(history, choice, settings, faults) if history else None
            if not history and ("study", None, "history") not in faults.unread:
                raise InputError(f"{place}: there is no history table to fit, and `model` names no stored model")
    return model, history


def _sites_in_use(book: Book, version: int) -> list[str]:
    """A column of the history that feeds a plant is a river, whatever it looks like."""
    sites = []
    for kind in ("hydro", "junctions")[:version]:
        with Faults().collect():  # any fault is told when the table is read for its parts
            parts = listing_table(book, kind)
            sites += parts.texts(parts.column("inflow")) if parts else []
    return sites


def _in_case_unit(history: History, unit: str, has_stored_model: bool, faults: Faults) -> History:
    converted = in_unit(history, unit)
    found = f"{faults.files['study']}: the history is in {history.unit}, but the units of the case make it {unit}"
    if converted is None:
        raise InputError(f"{found}; one cannot be converted into the other")
    if converted is not history:
        if has_stored_model:
            raise InputError(f"{found}; a stored model does not say which it is in, so make them agree")
        faults.notes.append(f"The history is converted from {history.unit} to {unit}")
    return converted


def _fitted(history: History, choice: str, settings: dict[str, Any], faults: Faults) -> InflowModel:
    try:
        return fit(history, key(choice).replace("-", ""), **_given(settings, *_FIT_OPTIONS))
    except InputError as error:
        raise InputError(f"{faults.files['study']}, [inflows]: {error}") from None


def _sampling(settings: dict[str, Any], faults: Faults) -> Sampling:
    try:
        return Sampling(settings.get("sampling", Sampling.scheme), **_given(settings, "match_moments"))
    except InputError as error:
        faults.messages.append(f"{faults.places['study', None, 'sampling']}: {error}")
        return Sampling()


def _system(tables: WideTables) -> System:
    parts = {kind: tables.parts(kind) for kind in LISTINGS}
    tables.known["links"] = [link.name for link in parts["links"]]
    for kind, series in (("regions", "demand"), ("renewables", "availability")):
        values = tables.seasonal(series, kind)
        parts[kind] = tuple(
            replace(part, **{series: values[part.name]}) if part.name in values else part for part in parts[kind]
        )
    parts["changes"] = spelt_changes(parts["changes"], tables.known)
    parts["constraints"] = tuple(_spelt_constraint(constraint, tables) for constraint in parts["constraints"])
    for number, change in enumerate(parts["changes"]):
        if (change.kind, None, None) in tables.faults.unread:
            tables.faults.unread.add(("changes", number, None))
    return System(**parts)


def spelt_changes(changes: tuple[Change, ...], known: Mapping[str, Sequence[str]]) -> tuple[Change, ...]:
    """With their names as the other tables spell them."""

    @cache
    def spelt(table: str, name: str, column: str) -> tuple[str, str, str]:
        kind = resolve(table.removesuffix(".csv"), CHANGEABLE)
        return kind, resolve(name, known.get(kind, ())), resolve(column, CHANGEABLE.get(kind, ()))

    return tuple(Change(*spelt(c.kind, c.name, c.field), c.value, c.first, c.last, c.month, c.block) for c in changes)


def _spelt_constraint(constraint: Constraint, tables: WideTables) -> Constraint:
    def spelt(term: Term) -> Term:
        kind = QUANTITIES.get(term.quantity, "")
        table = {"reservoirs": "hydro", "loads": "regions"}.get(kind, kind)
        return term._replace(name=resolve(term.name, tables.known.get(table, ())))

    with Faults().collect():  # the checks of the case tell what cannot be read
        terms = tuple(map(spelt, constraint.terms))
        return constraint if terms == constraint.terms else replace(constraint, expression=expression_of(terms))
    return constraint


def _stray_tables(book: Book, faults: Faults, version: int) -> None:
    """A table under a misspelt name, or in a format that is not read, would silently drop out of the system."""
    for name, place in book.unread():
        newer = resolve(name, NEWER_TABLES)
        needs = LISTINGS[newer].version if newer in LISTINGS else 2
        if newer in NEWER_TABLES and version < needs:
            faults.skipped.append(f"{place}: is read only with version = {needs}, and is ignored")
        elif near := difflib.get_close_matches(name.lower(), book.absent, n=1, cutoff=0.7):
            advice = f"name it {near[0]}" if ", sheet " in place else f"save it as {near[0]}.csv or .xlsx"
            faults.messages.append(f"{place}: is not read under this name; {advice}")
        else:
            faults.skipped.append(f"{place}: is not part of the format, and is ignored")
