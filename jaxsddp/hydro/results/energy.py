"""Water as energy, and generation by source: for the whole system, for each region, and for each plant in it.

Water counts for all the power that it can give on its way to the sea, and belongs to the region where it now is.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.hydro.calendar import DAYS_A_YEAR
from jaxsddp.hydro.equipment.outline import Outline
from jaxsddp.hydro.results.quantities import WHOLE_SYSTEM, within
from jaxsddp.hydro.results.step import Found, Step

HOURS_A_MONTH = 24 * DAYS_A_YEAR / 12


class Totals:
    """Adds up the values of some parts for the system and for each region. `names` then go on with the parts."""

    def __init__(self, outline: Outline, parts: Sequence[str], homes: Sequence[str]) -> None:
        regions = [region for region in outline.names("regions") if region in homes]
        self.names = [WHOLE_SYSTEM, *regions, *map(within, homes, parts)] if parts else []
        members = [[True] * len(parts), *([home == region for home in homes] for region in regions)]
        self._members = np.array(members if parts else [], float).reshape(len(self.names) - len(parts), len(parts))

    def __call__(self, by_part: Float[ndarray, "*scenario part"]) -> Float[ndarray, "*scenario item"]:
        return np.concatenate([by_part @ self._members.T, by_part], axis=-1)


class WaterAsEnergy:
    def __init__(self, outline: Outline) -> None:
        self._outline, self._case, system = outline, outline.case, outline.system
        self._to_the_sea: dict[bytes, dict[str | None, float]] = {}
        lakes = system.reservoirs
        self._lakes = Totals(outline, outline.names("reservoirs"), [lake.region for lake in lakes])
        lowest, highest = system.all_values("hydro", "min_storage"), system.ever("hydro", "max_storage")
        self.dead = np.array([min(lowest[p.name]) if p.dead_storage is None else p.dead_storage for p in lakes])
        self.useful = np.array([highest[lake.name] for lake in lakes]) - self.dead

        # A junction's inflow belongs to the region of the first plant that it reaches.
        parts: tuple[Any, ...] = (*system.hydro, *system.junctions)
        rivers = {number: system.river(part.name) for number, part in enumerate(parts) if part.inflow}
        self._fed = [number for number, river in rivers.items() if river]
        self._fed_names = [parts[number].name for number in self._fed]
        homes = [getattr(parts[number], "region", rivers[number][0].region) for number in self._fed]
        self._inflows = Totals(outline, self._fed_names, homes)

    @property
    def unit(self) -> str:
        """Of stored energy."""
        return "MW-month" if self._case.units.physical else self._case.units.energy

    def _accumulated(self, field: str, stage: int, places: Sequence[str]) -> Float[ndarray, " place"]:
        """The power that a unit of flow gives from each place to the sea, by this field of the plants."""
        outline, timetable = self._outline, self._case.timetable
        usual = timetable.of("hydro", "production")[stage] @ timetable.shares[stage]
        by_head = outline.planes.plants
        usual[by_head] = [outline.planes.nominal_production[outline.names("hydro")[plant]] for plant in by_head]
        given = timetable.of("hydro", field)[stage, :, 0]
        production = np.where(np.isnan(given), usual, given)
        if (key := production.tobytes()) not in self._to_the_sea:
            by_name = dict(zip(outline.names("hydro"), production.tolist(), strict=True))
            self._to_the_sea[key] = outline.system.to_the_sea(by_name)
        return np.array([self._to_the_sea[key][place] for place in places], float)

    def per_volume(self, stage: int) -> Float[ndarray, " reservoir"]:
        """The stored energy in a unit of each reservoir's water."""
        units = self._case.units
        factor = units.energy_per_water / HOURS_A_MONTH if units.physical else 1.0
        return factor * self._accumulated("stored_production", stage, self._outline.names("reservoirs"))

    def stored(self, now: Step) -> Found:
        """Above the dead storage, at the end of the stage."""
        per_volume = self.per_volume(now.number)
        energy = self._lakes(per_volume * (now.amount("storage", self._outline.names("reservoirs")) - self.dead))
        return {
            "stored_energy": (energy, self._lakes.names, self.unit),
            "stored_energy_share": (_percent(energy, self._lakes(per_volume * self.useful)), self._lakes.names, "%"),
        }

    def arriving(self, now: Step) -> Found:
        """Of each place's own inflow, as a mean power over the stage."""
        per_flow = self._accumulated("inflow_production", now.number, self._fed_names)
        inflow = np.hstack([now.inflows("hydro"), now.inflows("junctions")])[:, self._fed]
        energy = self._inflows(per_flow * inflow)
        usual = self._inflows(per_flow * self._long_term_mean[self._case.season(now.number)])
        return {
            "inflow_energy": (energy, self._inflows.names, now.units.power),
            "inflow_energy_share": (_percent(energy, usual), self._inflows.names, "%"),
        }

    @cached_property
    def _long_term_mean(self) -> Float[ndarray, "season place"]:
        """The history's, or the model's typical inflow where there is none."""
        model, history = self._case.inflows, self._case.history
        mean = np.array(model.typical, float)
        if history and history.seasons == model.seasons and set(model.names) <= set(history.names):
            columns = [history.names.index(site) for site in model.names]
            years = history.counts[:, columns]
            np.divide(np.nansum(history.inflows, axis=0)[:, columns], years, out=mean, where=years > 0)
        shares = self._outline.inflow_shares
        return np.hstack([shares["hydro"].times(mean), shares["junctions"].times(mean)])[:, self._fed]


def _percent(amount: ndarray, whole: ndarray) -> ndarray:
    """Zero where there is nothing to take a share of."""
    return 100 * amount / np.where(whole > 0, whole, np.inf)


def generation_by_source(now: Step, found: Found) -> Found:
    """From the generation by plant that is in `found`."""
    system = now.system
    sources = {
        "hydro": [("hydro", plant.region) for plant in system.hydro],
        "thermal": [(plant.category or "thermal", plant.region) for plant in system.thermal],
        "renewable": [("renewable", farm.region) for farm in system.renewables],
        "discharge": [("batteries", battery.region) for battery in system.batteries],
    }
    plants = [plant for each in sources.values() for plant in each]
    members: dict[tuple[str | None, str], list[int]] = {}  # by region, or None for the system, and by source
    for region in (None, *now.outline.names("regions")):
        for number, (source, home) in enumerate(plants):
            if region in (None, home):
                members.setdefault((region, source), []).append(number)
    if not members:
        return {}
    power = np.concatenate([found[name][0] for name in sources if sources[name]], axis=1)
    totals = np.stack([power[:, numbers].sum(axis=1) for numbers in members.values()], axis=1)
    names = [within(region or WHOLE_SYSTEM, source) for region, source in members]
    return {"generation": (totals, names, now.units.power)}
