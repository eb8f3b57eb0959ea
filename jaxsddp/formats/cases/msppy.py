"""A folder in the layout of MSPPy's hydrothermal example: numbered regions, each one energy reservoir."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.complaints import Faults
from jaxsddp.formats.cases.histories import read_history
from jaxsddp.formats.sheets.book import find_file, read_table
from jaxsddp.formats.sheets.sheet import Table
from jaxsddp.formats.sheets.words import parse_month
from jaxsddp.hydro import Case, DeficitTier, Hydro, Link, Region, System, Thermal
from jaxsddp.hydro.builtin import brazil
from jaxsddp.hydro.checks.faults import find_faults
from jaxsddp.inflows import History, InflowModel, Multiplicative, fit
from jaxsddp.names import key

# The layout has no place for these: they are the values in MSPPy's own script.
_MONTHLY_DISCOUNT = 0.9906
_NO_LIMIT = 99_999


def is_msppy_folder(folder: Path) -> bool:
    return any(find_file(folder, stem) for stem in ("thermal_0", "exchange"))


class _Reader:
    def __init__(self, folder: Path, faults: Faults) -> None:
        self.folder, self.faults = folder, faults

    def table(self, stem: str, expect: Sequence[str]) -> Table:
        path = find_file(self.folder, stem)
        if path is None:
            raise InputError(f"{self.folder / stem}.csv: no such file")
        return read_table(path, expect, self.faults.skipped)

    def numbers(
        self, table: Table, titles: Sequence[str], rows: Sequence[int], unlimited: bool = False
    ) -> Float[ndarray, "row column"]:
        values = np.zeros((len(rows), len(titles)))
        columns = [table.column(title) for title in titles]
        for (i, j), _ in np.ndenumerate(values):
            with self.faults.collect():
                values[i, j] = table.number(rows[i], columns[j], unlimited=unlimited)
        return values

    def grid(self, stem: str, height: int | None, width: int | None) -> Float[ndarray, "row column"]:
        """A table whose rows and columns are numbered from 0. Without a size, it is square."""
        with self.faults.collect():
            table = self.table(stem, [str(column) for column in range(width or 2)])
            height, width = height or len(table), width or len(table)
            if len(table) != height:
                raise InputError(f"{table.path}: {height} rows are needed below the header, not {len(table)}")
            titles = [str(column) for column in range(width)]
            return self.numbers(table, titles, _in_order(table, titles), unlimited=stem == "exchange")
        return np.zeros((height or 0, width or 0))

    def reservoirs(self) -> Float[ndarray, "region 4"]:
        """The storage limit, initial storage, first inflow and generation limit of each region."""
        table = self.table("hydro", ("UB", "INITIAL"))
        rows = {key(table.text(row, column)): row for row in range(len(table)) for column in range(len(table.header))}
        count = sum(bool(re.fullmatch(r"storedenergy\d+", label)) for label in rows)
        labels = [f"{part}_{region}" for part in ("StoredEnergy", "inflow", "hydro") for region in range(count or 1)]
        if missing := [label for label in labels if key(label) not in rows]:
            raise InputError(f"{table.path}: no row {missing[0]!r}")
        order = [rows[key(label)] for label in labels]
        storage, inflow, generation = self.numbers(table, ("UB", "INITIAL"), order).reshape(3, count, 2)
        for region in range(count):
            places = {"max_storage": (region, "UB"), "initial_storage": (region, "INITIAL")}
            for field, (row, title) in (places | {"max_turbine": (2 * count + region, "UB")}).items():
                self.faults.places["hydro", region, field] = table.place(order[row], table.column(title))
        return np.c_[storage, inflow[:, 1], generation[:, 0]]

    def listing(self, stem: str, kind: str, first: int, titles: dict[str, str]) -> list[list[float]]:
        """One list of numbers for each row. `titles` names the column of each field."""
        with self.faults.collect():
            table = self.table(stem, list(titles.values()))
            for row in range(len(table)):
                for field, title in titles.items():
                    self.faults.places[kind, first + row, field] = table.place(row, table.column(title))
            return self.numbers(table, list(titles.values()), range(len(table))).tolist()
        return []

    def inflows(self, names: tuple[str, ...]) -> tuple[InflowModel, History | None]:
        """The stored model, or else the one that the history gives."""
        history = None
        if find_file(self.folder, "hist_0"):
            with self.faults.collect():
                history = read_history(self.folder, names, notes=self.faults.skipped)
        if history and not any(find_file(self.folder, stem) for stem in ("exp_mu", "gamma")):
            return fit(history), history
        level, persistence = (self.grid(stem, 12, len(names)) for stem in ("exp_mu", "gamma"))
        covariance = np.array([self.grid(f"sigma_{month}", len(names), len(names)) for month in range(12)])
        self.faults.refuse()
        try:
            return Multiplicative(names, level, persistence[:, None], covariance), history
        except InputError as error:
            raise InputError(f"{self.folder}, exp_mu or sigma: {error}") from None


def _in_order(table: Table, titles: Sequence[str]) -> list[int]:
    """The rows by their labels, which may count from 0 or 1 or name months. Other labels leave the order as it is."""
    rows = list(range(len(table)))
    others = sorted(set(range(len(table.header))) - {table.column(title) for title in titles})
    if extra := [table.name(column) for column in others if table.name(column).isdigit()]:
        raise InputError(f"{table.path}: has a column {extra[0]}, but only 0 to {titles[-1]} are expected")
    if not others:
        return rows
    texts = [table.text(row, others[0]) for row in rows]
    ranks = [int(text) if re.fullmatch("[0-9]{1,9}", text) else parse_month(text) for text in texts]
    if None in ranks:
        return rows
    if set(ranks) not in (set(rows), {row + 1 for row in rows}):
        raise InputError(f"{table.path}: the rows must be numbered 0 to {len(rows) - 1}, each once")
    return sorted(rows, key=lambda row: ranks[row] or 0)


def read_msppy(folder: Path, faults: Faults) -> Case:
    """Four regions and one further node take the names of the Brazilian system; other sizes keep their numbers."""
    reader = _Reader(folder, faults)
    reservoirs = reader.reservoirs()
    count = len(reservoirs)
    limit = reader.grid("exchange", None, None)
    if 0 < len(limit) < count:
        raise InputError(f"{folder}: the exchange table has {len(limit)} nodes, but hydro has {count} regions")
    toll, demand = reader.grid("exchange_cost", len(limit), len(limit)), reader.grid("demand", 12, count)
    is_brazil = (count, len(limit)) == (4, 5)
    nodes = (*brazil.REGIONS, brazil.HUB) if is_brazil else tuple(map(str, range(max(count, len(limit)))))
    thermal: list[Thermal] = []
    for region, name in enumerate(nodes[:count]):
        titles = {"capacity": "UB", "cost": "OBJ", "must_run": "LB"}
        plants = reader.listing(f"thermal_{region}", "thermal", len(thermal), titles)
        thermal += (Thermal(f"{name} {n}", name, most, cost, least) for n, (most, cost, least) in enumerate(plants, 1))
    tiers = reader.listing("deficit", "deficit", 0, {"depth": "DEPTH", "cost": "OBJ"})
    inflows, history = reader.inflows(nodes[:count])
    reader.faults.refuse()
    system = System(
        regions=tuple(Region(n, tuple(demand[:, i].tolist())) if i < count else Region(n) for i, n in enumerate(nodes)),
        hydro=tuple(
            Hydro(name, name, turbine, 1.0, most, 0.0, initial, inflow=name, spill_cost=brazil.SPILL_COST)
            for name, (most, initial, _, turbine) in zip(nodes, reservoirs.tolist(), strict=False)
        ),
        thermal=tuple(thermal),
        links=tuple(
            Link(nodes[i], nodes[j], math.inf if limit[i, j] == _NO_LIMIT else float(limit[i, j]), float(toll[i, j]))
            for i, j in np.argwhere(limit)
            if i != j
        ),
        deficit=tuple(DeficitTier(str(number), depth, cost) for number, (depth, cost) in enumerate(tiers, 1)),
    )
    case = Case(
        folder.resolve().name,
        system,
        inflows,
        stages=120,
        openings=(100,),
        study_stages=60,
        discount_rate=_MONTHLY_DISCOUNT**-12 - 1,
        first_inflows=tuple(reservoirs[:, 2].tolist()),
        history=history,
        units=brazil.UNITS,
        description="Read from a folder in MSPPy's layout.",
    )
    reader.faults.files |= {"links": f"{folder}, exchange or exchange_cost", "regions": f"{folder}, demand"}
    reader.faults.locate(find_faults(case))
    reader.faults.refuse()
    return case
