"""Read the tables with a column for each part: demand, availability, known inflows, noise and end cuts."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.case_toml import parse_week
from jaxsddp.formats.cases.parts import CaseTables
from jaxsddp.formats.cases.row_units import SHARE
from jaxsddp.formats.cases.schema import unit_of
from jaxsddp.formats.series.times import Time, carried_down, times_across
from jaxsddp.formats.sheets.sheet import Table, Turned, title_keys
from jaxsddp.formats.sheets.surroundings import summary_columns
from jaxsddp.formats.sheets.units import factor, scaled, unit_in
from jaxsddp.formats.sheets.words import DATE, MONTH, STATISTIC, WEEK, YEAR, parse_month
from jaxsddp.hydro import EndCuts
from jaxsddp.hydro.calendar import SEASONS, week_of
from jaxsddp.hydro.checks.fault import MAX_STAGES
from jaxsddp.hydro.checks.part_fields import out_of_range
from jaxsddp.inflows.model import MONTHS
from jaxsddp.names import hint, key, resolve

Label = TypeVar("Label")


class WideTables(CaseTables):
    """Adds the tables that have a column for each part."""

    def _named_columns(self, table: Table, labels: list[int], kind: str, unit: str) -> dict[str, tuple[int, float]]:
        """The column of each part, and the factor that takes it to `unit`, which is a template such as "{flow}"."""
        known, columns = self.known.get(kind, ()), {}
        series = [position for position in range(len(table.header)) if position not in labels]
        for position in series:
            name, stated = self._name_and_unit(table, position, known, unit)
            with self.faults.collect():
                if name in columns:
                    raise InputError(f"{table.path}: there are two columns for {name!r}")
                if name in known:
                    columns[name] = position, 1.0  # so that a wrong unit is not told as a missing column too
                    stated = stated or (unit_in(table.caption) if unit else "")
                    columns[name] = position, self.factor_to(table, position, unit, stated)
                elif not table.has_numbers(position):
                    table.skip(position, "holds no numbers")
                elif STATISTIC.fullmatch(key(name)) or position in summary_columns(table, series):
                    table.skip(position, "sums up the others")
                elif known:
                    found = f"{name!r} is not in {kind}; {hint(name, known)}"
                    raise InputError(f"{table.path}, column {position + 1}: {found}")
        return columns

    def _name_and_unit(self, table: Table, position: int, known: Sequence[str], unit: str) -> tuple[str, str]:
        """The brackets that end a title hold its unit, unless they are part of a known name."""
        whole, name = resolve(table.header[position], known), resolve(table.name(position), known)
        stated = table.unit(position)
        has_unit = name in known and unit and factor(stated, unit_of(unit, self.units)) == 1
        return (whole, "") if whole in known and not has_unit else (name, stated)

    def _values(self, table: Table, position: int, by: float, kind: str, field: str) -> list[float]:
        values = [math.nan] * len(table)
        read = table.amount if field == "demand" else table.share
        for row in range(len(table)):
            with self.faults.collect():
                value = scaled(read(row, position), by)
                if message := out_of_range(kind, field, value):
                    raise InputError(f"{table.place(row, position)}: {message}")
                values[row] = value
        return values

    def seasonal(self, stem: str, kind: str) -> dict[str, tuple[float, ...]]:
        """Demand or availability for each part that has a column. Only demand may be dated."""
        earlier = len(self.faults.messages)
        series = self._seasonal(stem, kind)
        if len(self.faults.messages) > earlier:
            self.faults.unread.add((kind, None, stem))
        return series

    def _seasonal(self, stem: str, kind: str) -> dict[str, tuple[float, ...]]:
        with self.faults.collect():
            is_demand = stem == "demand"
            expect = (*MONTH, *DATE, *WEEK, *self.known.get(kind, ()), *MONTHS)
            table = self.book.table(stem, expect, required=bool(self.known.get(kind)))
            if table is None:
                return {}
            table = _with_time_down(table, self.known.get(kind, ()))
            if not len(table):
                raise InputError(f"{table.path}: has a header and no rows")
            by_month, labels = self._labels(table, self.known.get(kind, ()))
            columns = self._named_columns(table, labels, kind, "{power}" if is_demand else SHARE)
            series = {name: self._values(table, *column, kind, stem) for name, column in columns.items()}
            rows = self._rows_in_order(table, labels, by_month, may_be_dated=is_demand)
            for name in self.known.get(kind, ()):
                if name not in columns and not is_demand:
                    self.faults.messages.append(f"{table.path}: no column for {name!r}")
                elif name not in columns:
                    self.faults.notes.append(f"{table.path}: no column for {name!r}, so it has no demand")
            return {name: tuple(values[row] for row in rows) for name, values in series.items()}
        return {}

    def _labels(self, table: Table, known: Sequence[str]) -> tuple[bool, list[int]]:
        """Whether the rows are months and not weeks, and their column, followed by any of years."""
        month, week, year = (_label(table, titles, known) for titles in (MONTH + DATE, WEEK, YEAR))
        if month is None and week is None:
            named = (column for column in range(len(table.header)) if parse_month(table.text(0, column)) is not None)
            month = next(named, None)
        label = month if month is not None else week if week is not None else table.column("month")
        if month is None and self.calendar.step != "week":
            raise InputError(f'{table.path}: is by week, so the case needs step = "week"')
        return month is not None, [label] if year is None else [label, year]

    def _rows_in_order(self, table: Table, labels: list[int], by_month: bool, may_be_dated: bool) -> list[int]:
        """The row for each month or week of whole years."""
        label = labels[0]
        if by_month:
            dated = may_be_dated and any(re.search(r"\d{4}|\w[-/ .']+\d\d$", text) for text in table.texts(label))
            months = [
                self.months_in(table, row, label) if dated else table.month(row, label) for row in range(len(table))
            ]
            if labels[1:] and may_be_dated and not dated:
                dated, years = True, carried_down(table, labels[1], "year")
                months = [12 * self.years_to(table, year) + month for year, month in zip(years, months, strict=True)]
            elif labels[1:] and not dated:
                table.skip(labels[1], "is not needed, since the one year repeats")
            rows = _distinct(table, label, months)
            return (
                self._whole_years(table, rows, "month", self.start_month) if dated else _one_year(table, rows, "month")
            )
        weeks = [_week(table, row, *labels) for row in range(len(table))]
        if not may_be_dated or any(year is None for year, _ in weeks):
            return _one_year(table, _distinct(table, label, [week for _, week in weeks]), "week")
        rows = _distinct(
            table, label, [SEASONS["week"] * self.years_to(table, year or 0) + week for year, week in weeks]
        )
        return self._whole_years(table, rows, "week", week_of(self.start_month, self.calendar.start_day))

    def _whole_years(self, table: Table, rows: dict[int, int], step: str, start: int) -> list[int]:
        """A year that is only begun is completed from the year next to it."""
        year = SEASONS[step]
        last = min(max(*rows, start + year - 1), start + MAX_STAGES)
        for season in range(start, last + 1):
            if season not in rows:
                date = f"{(self.start_year or 0) + season // year}-{'W' * (step == 'week')}{season % year + 1:02}"
                raise InputError(f"{table.path}: no row for {date}; dates must cover a year or more from the start")
        whole_years = range(year * (last // year + 1))
        return [rows[season + year * (season < start) - year * (season > last)] for season in whole_years]

    def recent_inflows(self, step: str) -> dict[int, Float[ndarray, " site"]]:
        """Known inflows by how many months or weeks they precede the first stage."""
        sites, title = self.known.get("sites", ()), f"{step}s_before"
        with self.faults.collect():
            table = self.book.table("recent_inflows", (title, *sites), [title])
            if table is None or not sites:
                return {}
            label = _needed_label(table, title, sites)
            columns = self._named_columns(table, [label], "sites", "{flow}")
            rows = _distinct(table, label, [table.integer(row, label) for row in range(len(table))])
            known = {}
            for before, row in rows.items():
                if not 0 <= before <= 120:
                    raise InputError(f"{table.place(row, label)}: must be from 0, for the first stage itself, to 120")
                values = np.full(len(sites), np.nan)
                for number, site in enumerate(sites):
                    with self.faults.collect():
                        if site in columns:
                            position, by = columns[site]
                            values[number] = scaled(table.amount(row, position, gaps=before > 0), by)
                        elif before == 0:
                            raise InputError(
                                f"{table.path}: no column for {site!r}; a known first stage needs them all"
                            )
                known[before] = np.nan_to_num(values) if before == 0 else values
            return known
        return {}

    def noise(self) -> tuple[tuple[Float[ndarray, "opening site"], ...], tuple[Float[ndarray, " opening"], ...]]:
        """The given openings of each stage, and their probabilities if those are given."""
        sites = self.known.get("sites", ())
        with self.faults.collect(("study", None, "noise")):
            table = self.book.table("noise", ("stage", "opening", "probability", *sites), ["stage", "opening"])
            if table is None or not sites:
                return (), ()
            self.faults.places["study", None, "noise"] = table.path
            stage, opening = _needed_label(table, "stage", sites), _needed_label(table, "opening", sites)
            chance = _label(table, ["probability"], sites)
            if chance is not None and self.version < 4:
                raise InputError(f"{table.path}: the column probability needs version = 4")
            labels = [label for label in (stage, opening, chance) if label is not None]
            columns = self._named_columns(table, labels, "sites", SHARE)
            if missing := [site for site in sites if site not in columns]:
                raise InputError(f"{table.path}: no column for {missing[0]!r}; the noise of every site is needed")
            places = [(table.integer(row, stage), table.integer(row, opening)) for row in range(len(table))]
            rows, stages = _distinct(table, opening, places), sorted({number for number, _ in places})
            if stages != list(range(1, len(stages) + 1)):
                raise InputError(f"{table.path}: the stages must run from 1, with none left out")
            in_order = [rows[place] for place in sorted(rows)]
            ends = np.cumsum(np.bincount([number for number, _ in places])[1:-1])
            scores = np.split(table.numbers(columns[site][0] for site in sites)[in_order], ends)
            chances = [] if chance is None else np.split(np.array([table.share(row, chance) for row in in_order]), ends)
            return tuple(scores), tuple(chances)
        return (), ()

    def given_inflows(self, table: Table) -> dict[int, Float[ndarray, "stage site"]]:
        """By their numbers, scenarios with a row for each stage and a column for each site."""
        sites = self.known["sites"]
        scenario, stage = _needed_label(table, "scenario", sites), _needed_label(table, "stage", sites)
        columns = self._named_columns(table, [scenario, stage], "sites", "{flow}")
        self.faults.refuse()
        if missing := [site for site in sites if site not in columns]:
            raise InputError(f"{table.path}: no column for {missing[0]!r}; the inflow of every site is needed")
        places = [(table.integer(row, scenario), table.integer(row, stage)) for row in range(len(table))]
        rows = _distinct(table, stage, places)
        if not rows:
            raise InputError(f"{table.path}: has no scenarios")
        if early := [row for (_, number), row in rows.items() if number < 1]:
            raise InputError(f"{table.place(early[0], stage)}: the stages count from 1")
        inflows = table.numbers(columns[site][0] for site in sites) * [columns[site][1] for site in sites]
        stages = range(1, max(number for _, number in rows) + 1)
        scenarios = dict.fromkeys(number for number, _ in rows)
        if lacking := next(((one, each) for one in scenarios for each in stages if (one, each) not in rows), None):
            raise InputError(f"{table.path}: scenario {lacking[0]} has no row for stage {lacking[1]}")
        return {one: inflows[[rows[one, each] for each in stages]] for one in scenarios}

    def end_cuts(self, states: Sequence[str]) -> EndCuts | None:
        """`states` are those that the case has."""
        with self.faults.collect(("study", None, "end_cuts")):
            if (table := self.book.table("end_cuts", ("intercept", *states), ["intercept"])) is not None:
                self.faults.places["study", None, "end_cuts"] = table.path
                intercept = table.column("intercept")
                slopes = {}
                for position in sorted(set(range(len(table.header))) - {intercept}):
                    if "[" in table.header[position] or (table.header[position] and table.has_numbers(position)):
                        slopes[position] = resolve(table.header[position], states)
                    else:
                        table.skip(position, "holds no slopes")
                by = self.factor_to(table, intercept, "{money}", table.unit(intercept))
                if by != 1:
                    raise InputError(f"{table.path}, column intercept: is not converted; give it in {self.units.money}")
                return EndCuts(tuple(slopes.values()), table.numbers([intercept])[:, 0], table.numbers(slopes))
        return None


def _label(table: Table, titles: Sequence[str], parts: Sequence[str]) -> int | None:
    """The column that labels the rows. Where a part is called Year or Stage, the last such column is the part's."""
    names = {key(part) for part in parts}
    first = next((column for column, title in enumerate(table.header) if title), 0)
    for title in titles:
        found = [column for column, each in enumerate(table.header) if key(title) in title_keys(each)]
        if not any(names & title_keys(table.header[column]) for column in found):
            found = [table.column(title)] if found else []
        elif len(found) == 1 and found != [first]:
            found = []
        if found:
            return min(found)
    return None


def _needed_label(table: Table, title: str, parts: Sequence[str]) -> int:
    found = _label(table, [title], parts)
    return table.column(title) if found is None else found


def _with_time_down(table: Table, known: Sequence[str]) -> Table:
    """Months or weeks may run across, with a row for each part."""
    if any(resolve(table.name(column), known) in known for column in range(len(table.header))):
        return table
    across = times_across(table)
    first = next(iter(across.values()), Time())
    if first.month is None and first.week is None:
        return table
    return Turned.of(table, list(across), "month" if first.week is None else "week")


def _week(table: Table, row: int, label: int, year: int | None = None) -> tuple[int | None, int]:
    text = re.sub(r"^(\d+)([.,]0*)?$", r"W\1", table.text(row, label))
    with table.blaming(row, label):
        if not (found := parse_week(text)):
            raise ValueError(f"{table.text(row, label)!r} is not a week; write 1 to 52, or with its year, 2027-W05")
    return found if year is None else (table.integer(row, year), found[1])


def _distinct(table: Table, label: int, labels: Sequence[Label]) -> dict[Label, int]:
    rows: dict[Label, int] = {}
    for row, value in enumerate(labels):
        if rows.setdefault(value, row) != row:
            raise InputError(f"{table.place(row, label)}: repeats row {table.lines[rows[value]].number}")
    return rows


def _one_year(table: Table, rows: dict[int, int], step: str) -> list[int]:
    if missing := [str(season + 1) for season in range(SEASONS[step]) if season not in rows]:
        raise InputError(f"{table.path}: needs a row for every {step}, but has none for {step} {', '.join(missing)}")
    return [rows[season] for season in range(SEASONS[step])]
