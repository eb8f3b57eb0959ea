"""Storage: the limits of the reservoirs, the tranches below their datum, and the value of what is left at the end."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.tabulated import Tabulator
from jaxsddp.formats.jade.folder import DATE, Folder
from jaxsddp.formats.jade.jade_rows import Record
from jaxsddp.hydro import Constraint, EndCuts, System
from jaxsddp.hydro.system import HM3_AN_HOUR
from jaxsddp.names import key

_MWH_IN_A_GWH = 1_000


class Lake(NamedTuple):
    """JADE's levels go below zero in contingent storage. These volumes count from the lowest that it reaches."""

    name: str
    datum: float
    initial: float
    most: Float[ndarray, " stage"]
    steps: Float[ndarray, "stage step"]  # the datum, and then the bottom of each tranche
    penalties: Float[ndarray, "stage tranche"]

    @property
    def least(self) -> Float[ndarray, " stage"]:
        return self.steps[:, -1]


def read_lakes(folder: Folder) -> list[Lake]:
    rows = folder.listing(folder.find("reservoirs"), ["RESERVOIR", "INI_STATE"], ["INFLOW_REGION", "CAPACITY"])
    path = folder.find("reservoir_limits")
    if rows and "CAPACITY" in rows[0].columns:
        rows[0].table.skip(rows[0].columns["CAPACITY"], f"gives way to {path.name}")
    limits, titles = folder.wide(path, DATE)
    limits, unused = folder.in_run(path, limits), {key(title): title for title in titles}
    lakes: dict[str, Lake] = {}
    for row in rows:
        with folder.faults.collect():
            if key(name := row.text("RESERVOIR")) in lakes:
                raise row.fault("RESERVOIR", f"{name} is given twice")
            lakes[key(name)] = _lake(folder, row, limits, unused)
    for title in unused.values():
        if any(key(title).startswith(f"{name}{limit}") for name in lakes for limit in ("min", "max")):
            folder.faults.messages.append(f"{path}: column {title!r} is not modelled")
        else:
            folder.faults.skipped.append(f"{path}: column {title!r} is of no reservoir, and is ignored")
    return list(lakes.values())


def _lake(folder: Folder, row: Record, limits: Sequence[Record], unused: dict[str, str]) -> Lake:
    """It takes its columns out of `unused`."""
    name, path = row.text("RESERVOIR"), limits[0].table.path

    def take(suffix: str) -> str:
        if key(name + suffix) not in unused:
            raise InputError(f"{path}: no column '{name} {suffix}'")
        return unused.pop(key(name + suffix))

    top, bottoms, prices = take("MAX_LEVEL"), list[str](), list[str]()
    while key(f"{name} MIN_{(number := len(bottoms) + 1)}_LEVEL") in unused:
        bottoms.append(take(f"MIN_{number}_LEVEL"))
        prices.append(take(f"MIN_{number}_PENALTY"))
    most = folder.numbers(limits, [top])[:, 0]
    steps, penalties = (np.pad(folder.numbers(limits, titles), ((0, 0), (1, 0))) for titles in (bottoms, prices))
    for wrong, titles, message in (
        (np.diff(steps) > 0, bottoms, "must not be above zero, nor above the tranche before"),
        (np.diff(penalties) < 0, prices, "a penalty below zero or below that of the tranche before is not modelled"),
        (most[:, None] < steps[:, -1:], [top], "is below the lowest level"),
    ):
        for stage, column in np.argwhere(wrong)[:1].tolist():
            raise limits[stage].fault(titles[column], message)
    datum, initial = 0.0 - float(steps.min()), row.number("INI_STATE")
    if initial < -datum:
        raise row.fault("INI_STATE", f"{initial:g} is below the lowest level, {0 - datum:g}")
    if datum and folder.run.reservoir_scale != 1:
        cause = f"would change the contingent storage of {name}, which is not modelled"
        folder.faults.messages.append(f"{folder.run.path}: 'Scale reservoirs' {cause}; set it to 1")
    return Lake(name, datum, initial + datum, most + datum, steps + datum, penalties[:, 1:])


def contingent_storage(lake: Lake, tabulator: Tabulator) -> Iterator[Constraint]:
    """Water below the top of a tranche pays the rise in the penalty, on top of what it pays for those above."""
    for number, rises in enumerate(np.diff(lake.penalties, prepend=0.0).T.tolist()):
        tops = lake.steps[:, number].tolist()
        by_stage = [(top, rise) if rise else None for top, rise in zip(tops, rises, strict=True)]
        for (top, rise), span in tabulator.spans(by_stage):
            name = f"{lake.name} contingent {number + 1}"
            yield Constraint(name, f"storage[{lake.name}]", top, penalty=rise, **span._asdict())


def stored_energy(rivers: System, lake: str) -> float:
    """The MWh in a hm³. JADE counts every station that the water can reach, even those on parallel routes."""
    return sum(plant.production for plant in rivers.river(lake)) / HM3_AN_HOUR


def read_terminal_values(folder: Folder) -> Float[ndarray, "tier 2"]:
    """The MWh at which each tier of stored energy ends, and the value of a MWh within it."""
    path, tiers = folder.find("terminal_water_value"), list[tuple[float, float]]()
    if not (rows := folder.listing(path, ["STORED_ENERGY", "VALUE"], ordered=True)):
        raise InputError(f"{path}: needs at least one row")
    for row in rows:
        with folder.faults.collect():
            end, value = _MWH_IN_A_GWH * row.amount("STORED_ENERGY"), row.amount("VALUE")
            if tiers and end < tiers[-1][0]:
                raise row.fault("STORED_ENERGY", "is below the row before; it is the total up to the end of the tier")
            if tiers and value > tiers[-1][1]:
                raise row.fault("VALUE", "is above the row before; more water is never worth more a unit")
            tiers.append((end, value))
    return np.array(tiers)


def terminal_cuts(tiers: Float[ndarray, "tier 2"], rivers: System, lakes: Sequence[Lake]) -> EndCuts:
    """JADE charges for the value that is missing from full tiers, so the cost is never negative."""
    lakes = [lake for lake in lakes if lake.most.any()]
    ends, values = tiers.T
    worth = values * np.diff(ends, prepend=0.0)
    missing_at_end = worth.sum() - np.cumsum(worth)
    energy = np.array([stored_energy(rivers, lake.name) for lake in lakes])
    at_datum = energy @ [lake.datum for lake in lakes]
    return EndCuts(
        tuple(f"storage[{lake.name}]" for lake in lakes),
        np.r_[missing_at_end + values * (ends + at_datum), 0.0],
        0.0 - np.outer(np.r_[values, 0.0], energy),
    )
