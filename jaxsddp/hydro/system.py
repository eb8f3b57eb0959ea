"""A hydrothermal system: its parts, and how its rivers join them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from jaxsddp.hydro.components import (
    Battery,
    Block,
    Channel,
    DeficitTier,
    Hydro,
    Junction,
    Link,
    Region,
    Renewable,
    Thermal,
)
from jaxsddp.hydro.rules import EVERY_PART, Change, Constraint, CurvePoint, EndValue, Plane

HM3_AN_HOUR = 0.0036  # at 1 m³/s

# Each kind of part, and the fields that a `Change` may set: for the whole stage only, and for one block too.
_BY_STAGE = {
    "hydro": "max_storage min_storage withdrawal withdrawal_penalty evaporation evaporation_slope shortfall_penalty "
    "stored_production inflow_production travel_hours earlier_outflow chronological",
    "thermal": "committed build_cost",
    "batteries": "capacity cycles",
    "blocks": "hours",
}
_BY_BLOCK = {
    "regions": "factor excess_cost",
    "hydro": "max_turbine production min_outflow spill_cost outflow_penalty turbine_cost min_turbine turbine_penalty "
    "max_outflow max_outflow_penalty max_spill spill_penalty min_generation generation_penalty max_generation "
    "plane_penalty",
    "thermal": "capacity cost must_run",
    "renewables": "capacity cost",
    "links": "capacity cost",
    "deficit": "depth cost",
    "junctions": "",
    "channels": "min_flow min_penalty max_flow max_penalty cost",
    "batteries": "power",
    "blocks": "",
}
BY_BLOCK = {kind: tuple(fields.split()) for kind, fields in _BY_BLOCK.items()}
CHANGEABLE = {kind: (*fields, *_BY_STAGE.get(kind, "").split()) for kind, fields in BY_BLOCK.items()}


@dataclass(frozen=True)
class Units:
    """Labels for tables and plots. Only `physical` units are converted: MW and m³/s, by the hours of each block."""

    energy: str = "MW-month"
    water: str = "MW-month"
    money: str = "$"
    physical: bool = False

    def __post_init__(self) -> None:
        if self.physical:
            vars(self).update(energy="MWh", water="hm3")

    @property
    def power(self) -> str:
        return "MW" if self.physical else self.energy

    @property
    def flow(self) -> str:
        return "m3/s" if self.physical else self.water

    @property
    def energy_per_water(self) -> float:
        """The energy that a unit of stored water gives, at a production of one."""
        return 1 / HM3_AN_HOUR if self.physical else 1.0


class Route(NamedTuple):
    """A way down from a node, to another or to the sea."""

    target: str | None
    plant: Hydro | None = None  # whose turbines it passes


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
    blocks: tuple[Block, ...] = ()
    junctions: tuple[Junction, ...] = ()
    channels: tuple[Channel, ...] = ()
    batteries: tuple[Battery, ...] = ()
    planes: tuple[Plane, ...] = ()
    curves: tuple[CurvePoint, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    end_values: tuple[EndValue, ...] = ()

    @cached_property
    def loads(self) -> tuple[Region, ...]:
        """The regions with demand."""
        return tuple(region for region in self.regions if region.has_demand)

    @cached_property
    def reservoirs(self) -> tuple[Hydro, ...]:
        """The plants that can store water in some stage."""
        storing = self.ever("hydro", "max_storage")
        return tuple(plant for plant in self.hydro if plant.name in storing)

    @cached_property
    def candidates(self) -> list[int]:
        """The numbers of the thermal plants that are yet to be built."""
        return [number for number, plant in enumerate(self.thermal) if plant.build_cost is not None]

    def tiers(self, region: str) -> list[int]:
        """The numbers of a region's deficit tiers."""
        own = [number for number, tier in enumerate(self.deficit) if tier.region == region]
        return own or [number for number, tier in enumerate(self.deficit) if tier.region is None]

    def changes_to(self, kind: str, field: str) -> list[Change]:
        return self._changes_by_field.get((kind, field), [])

    @cached_property
    def _changes_by_field(self) -> dict[tuple[str, str], list[Change]]:
        grouped = defaultdict(list)
        for change in self.changes:
            grouped[change.kind, change.field].append(change)
        return grouped

    def all_values(self, kind: str, field: str) -> dict[str, list[Any]]:
        """For each part, the values that a field takes in any stage."""
        taken = {part.name: [getattr(part, field)] for part in getattr(self, kind)}
        for change in self.changes_to(kind, field):
            for name in taken if change.name == EVERY_PART else taken.keys() & {change.name}:
                taken[name].append(change.value)
        return taken

    def ever(self, kind: str, field: str) -> dict[str, float]:
        """The parts in which a field is positive in some stage, and the most that it reaches."""
        most = {name: max(value or 0.0 for value in taken) for name, taken in self.all_values(kind, field).items()}
        return {name: value for name, value in most.items() if value > 0}

    def where(self, kind: str, field: str, test: Callable[[Any], object]) -> list[int]:
        """The numbers of the parts in which a field passes a test in some stage."""
        return [number for number, taken in enumerate(self.all_values(kind, field).values()) if any(map(test, taken))]

    def at(self, stage: int, month: int) -> System:
        """The system as it stands in one stage, with the changes made that hold in all its blocks."""
        values: dict[str, dict[str, dict[str, float]]] = {}
        for change in self.changes:
            if change.holds(stage, month) and change.block is None:
                every = change.name == EVERY_PART
                for name in (part.name for part in getattr(self, change.kind)) if every else [change.name]:
                    values.setdefault(change.kind, {}).setdefault(name, {})[change.field] = change.value
        changed: dict[str, Any] = {
            kind: tuple(replace(part, **new[part.name]) if part.name in new else part for part in getattr(self, kind))
            for kind, new in values.items()
        }
        return replace(self, changes=(), **changed)

    @cached_property
    def node(self) -> dict[str | None, str | None]:
        """Where the water of each plant and junction balances. The sea, None, stands for itself."""
        own: dict[str | None, str | None] = {junction.name: junction.name for junction in self.junctions}
        return own | {plant.name: plant.intake or plant.name for plant in self.hydro} | {None: None}

    @cached_property
    def routes(self) -> dict[str | None, list[Route]]:
        """The ways by which water leaves each node without being pumped."""
        node, routes = self.node, defaultdict(list)
        for plant in self.hydro:
            routes[node[plant.name]].append(Route(node.get(plant.downstream), plant))
            if plant.spill_to:
                routes[node[plant.name]].append(Route(node.get(plant.spill_to)))
        for channel in self.channels:
            if channel.source in node and not channel.consumption:
                routes[node[channel.source]].append(Route(node.get(channel.target)))
        return dict(routes)

    def below(self, name: str | None) -> list[str | None]:
        """The node of a plant or junction, and all those that its water can flow down to, nearest first."""
        reached, seen = [self.node[name]], {self.node[name]}
        for node in reached:
            for route in self.routes.get(node, ()):
                if route.target not in seen:
                    seen.add(route.target)
                    reached.append(route.target)
        return reached

    def river(self, name: str) -> list[Hydro]:
        """A plant and all those below it, in the order that its water passes them."""
        return [route.plant for node in self.below(name) for route in self.routes.get(node, ()) if route.plant]

    def to_the_sea(self, production: dict[str, float]) -> dict[str | None, float]:
        """For each plant and junction, the sum of the plants' production along the best way down."""
        best: dict[str | None, float] = defaultdict(float)
        for _ in range(len(self.routes)):
            before = dict(best)
            for node in reversed(self.routes):
                gains = (best[to] + (production[plant.name] if plant else 0.0) for to, plant in self.routes[node])
                best[node] = max(gains)
            if best == before:
                break
        return {name: best[node] for name, node in self.node.items()}
