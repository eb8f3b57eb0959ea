"""The parts of a hydrothermal system.

A stage is a month, and every limit is an amount a month. Energy, water and money each have one unit throughout.
Months count from 0 for January. Stages, where a planner names them, count from 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from jaxsddp.errors import InputError

# Each kind of part, and the fields that a `Change` may set.
CHANGEABLE = {
    "regions": (),
    "hydro": ("max_turbine", "max_storage", "min_storage", "production", "min_outflow", "spill_cost"),
    "thermal": ("capacity", "cost", "must_run"),
    "renewables": ("capacity",),
    "links": ("capacity", "cost"),
    "deficit": ("depth", "cost"),
}


@dataclass(frozen=True)
class Region:
    """A place where energy balances. With no demand it is a transshipment node.

    `demand` runs from January of the first year, in whole years. Its last year then repeats, rising by `growth`
    each January. With a `spread`, demand is log-normal, with that standard deviation as a share of its mean.
    """

    name: str
    demand: tuple[float, ...] = (0.0,) * 12
    growth: float = 0.0
    spread: float = 0.0

    @property
    def has_demand(self) -> bool:
        return any(self.demand)

    def mean_demand(self, month: int) -> float:
        """The demand `month` months after January of the first year."""
        years_past_the_end = max(0, (month - len(self.demand)) // 12 + 1)
        return self.demand[month - 12 * years_past_the_end] * (1 + self.growth) ** years_past_the_end


@dataclass(frozen=True)
class Hydro:
    """A hydro plant. With no storage it is run-of-river, and with production 1 its water is energy."""

    name: str
    region: str
    max_turbine: float
    production: float = 1.0  # energy from a unit of water
    max_storage: float = 0.0
    min_storage: float = 0.0
    initial_storage: float = 0.0
    inflow: str | None = None  # the site of the inflow model that feeds it, besides the plants upstream
    inflow_share: float = 1.0
    downstream: str | None = None
    min_outflow: float = 0.0
    outflow_penalty: float | None = None  # for each unit below the minimum; by default, dearer than any deficit
    spill_cost: float = 0.0
    end_value: float = 0.0  # of a unit still in storage after the last stage


@dataclass(frozen=True)
class Thermal:
    name: str
    region: str
    capacity: float
    cost: float
    must_run: float = 0.0


@dataclass(frozen=True)
class Renewable:
    """A free source that can be curtailed.

    The share of its capacity on offer has a beta distribution, with mean `availability` by month. Its standard
    deviation is `spread` times the largest that a share with that mean can have, so 0 is certain and 1 is on or off.
    """

    name: str
    region: str
    capacity: float
    availability: tuple[float, ...] = (1.0,) * 12
    spread: float = 0.0


@dataclass(frozen=True)
class Link:
    """A one-way connection between regions."""

    source: str
    target: str
    capacity: float = math.inf
    cost: float = 0.0

    @property
    def name(self) -> str:
        return f"{self.source}->{self.target}"


@dataclass(frozen=True)
class DeficitTier:
    """The cost of shedding a further `depth` of a region's demand. The last tier has no limit, whatever its depth."""

    name: str
    depth: float
    cost: float


@dataclass(frozen=True)
class Change:
    """A new value for one field of one part, from stage `first` to stage `last`, in every month or in just one."""

    kind: str
    name: str
    field: str
    value: float
    first: int = 1
    last: int | None = None
    month: int | None = None

    def holds(self, stage: int, month: int) -> bool:
        return self.first <= stage and (self.last is None or stage <= self.last) and self.month in (None, month)


@dataclass(frozen=True)
class Units:
    """Labels for tables and plots. Nothing is converted."""

    energy: str = "MW-month"
    water: str = "MW-month"
    money: str = "$"


@dataclass(frozen=True)
class System:
    """Regions, plants and links. Where changes overlap, the later one in the list wins."""

    regions: tuple[Region, ...]
    hydro: tuple[Hydro, ...]
    deficit: tuple[DeficitTier, ...]
    thermal: tuple[Thermal, ...] = ()
    renewables: tuple[Renewable, ...] = ()
    links: tuple[Link, ...] = ()
    changes: tuple[Change, ...] = ()

    @property
    def loads(self) -> tuple[Region, ...]:
        """The regions with demand."""
        return tuple(region for region in self.regions if region.has_demand)

    @property
    def reservoirs(self) -> tuple[Hydro, ...]:
        """The plants that can store water in some stage."""
        storing = self.ever("hydro", "max_storage")
        return tuple(plant for plant in self.hydro if plant.name in storing)

    def ever(self, kind: str, field: str) -> dict[str, float]:
        """The parts in which a field is positive in some stage, and the most that it reaches."""
        most = {part.name: getattr(part, field) for part in getattr(self, kind)}
        for change in self.changes:
            if (change.kind, change.field) == (kind, field) and change.name in most:
                most[change.name] = max(most[change.name], change.value)
        return {name: value for name, value in most.items() if value > 0}

    def at(self, stage: int, month: int) -> System:
        """The system as it stands in one stage, with the changes made."""
        values: dict[str, dict[str, dict[str, float]]] = {}
        for change in self.changes:
            if change.holds(stage, month):
                values.setdefault(change.kind, {}).setdefault(change.name, {})[change.field] = change.value
        changed: dict[str, Any] = {
            kind: tuple(replace(part, **new[part.name]) if part.name in new else part for part in getattr(self, kind))
            for kind, new in values.items()
        }
        return replace(self, changes=(), **changed)

    def river(self, name: str) -> list[Hydro]:
        """A plant and all those below it, in the order that its water passes them."""
        plants = {plant.name: plant for plant in self.hydro}
        passed = {name: plants[name]}
        while (below := plants[name].downstream) in plants:
            if below in passed:
                raise InputError(f"the cascade loops: {' -> '.join([*passed, below])}")
            name, passed[below] = below, plants[below]
        return list(passed.values())
