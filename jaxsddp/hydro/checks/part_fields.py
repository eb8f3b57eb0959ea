"""Faults that one part shows alone: in its name, its numbers, or the names that it refers to."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import Any

from jaxsddp.hydro.checks.fault import LARGEST, Fault
from jaxsddp.hydro.rules import EVERY_PART
from jaxsddp.hydro.system import CHANGEABLE, System
from jaxsddp.hydro.timetable import names
from jaxsddp.names import hint

MAX_LEAD = 52
MAX_TRAVEL_HOURS = 8760
_SIGNED, _UNLIMITED = (-LARGEST, LARGEST), (0.0, math.inf)
# The range of a field, where it is not simply from zero up. A penalty may always be infinite.
_RANGES = {
    ("regions", "growth"): (-0.5, 1.0),
    ("regions", "spread"): (0.0, 1.0),
    ("regions", "excess_cost"): _UNLIMITED,
    ("hydro", "max_outflow"): _UNLIMITED,
    ("hydro", "max_spill"): _UNLIMITED,
    ("hydro", "max_generation"): _UNLIMITED,
    ("hydro", "withdrawal"): _SIGNED,
    ("hydro", "evaporation"): _SIGNED,
    ("hydro", "evaporation_slope"): _SIGNED,
    ("hydro", "efficiency"): (0.01, 1.0),
    ("hydro", "travel_hours"): (0.0, MAX_TRAVEL_HOURS),
    ("hydro", "chronological"): (0, 1),
    ("channels", "max_flow"): _UNLIMITED,
    ("renewables", "availability"): (0.0, 1.0),
    ("renewables", "spread"): (0.0, 0.99),
    ("renewables", "cost"): _SIGNED,
    ("batteries", "efficiency"): (0.01, 1.0),
    ("batteries", "cycles"): _UNLIMITED,
    ("deficit", "depth"): (0.0, 1.0),
    ("thermal", "cost"): _SIGNED,
    ("thermal", "build_cost"): _UNLIMITED,
    ("thermal", "lead"): (0, MAX_LEAD),
    ("links", "capacity"): _UNLIMITED,
    ("links", "loss"): (0.0, 0.99),
}


def part_faults(system: System, sites: Iterable[str] | None) -> list[Fault]:
    """`sites` is None if the inflows are unknown."""
    return [*_names(system), *_ranges(system), *_references(system, sites), *_needs(system)]


def out_of_range(kind: str, field: str, value: float) -> str | None:
    """What is wrong with a number, if anything is."""
    low, high = _RANGES.get((kind, field), _UNLIMITED if field.endswith("penalty") else (0.0, LARGEST))
    if kind == "blocks" and value <= 0:
        return f"must be above zero, but is {value:g}"
    if low <= value <= high:
        return None
    if high > 1 and value < low == 0:
        return f"must not be negative, but is {value:g}"
    return f"must be from {low:g} to {high:g}, not {value:g}" + ("; 5% is 0.05" if high <= 1 < value else "")


def _parts(system: System) -> Iterator[tuple[str, int, Any]]:
    return ((kind, number, part) for kind in CHANGEABLE for number, part in enumerate(getattr(system, kind)))


def _names(system: System) -> Iterator[Fault]:
    seen = set()
    for kind, number, part in _parts(system):
        field = "target" if kind == "links" else "name"
        if not part.name or part.name == EVERY_PART:
            yield Fault(kind, number, field, "a name is needed")
        elif (kind, part.name) in seen:
            advice = "give one a label" if kind == "links" else "rename one"
            yield Fault(kind, number, field, f"{part.name!r} is listed twice; {advice}, or merge the two")
        elif kind == "junctions" and ("hydro", part.name) in seen:
            yield Fault(kind, number, field, f"{part.name!r} is the name of a hydro plant too; rename one")
        seen.add((kind, part.name))


def _ranges(system: System) -> Iterator[Fault]:
    for kind, number, part in _parts(system):
        for field in (each.name for each in fields(part)):
            value = getattr(part, field)
            if value is None or isinstance(value, str):
                continue
            series = value if isinstance(value, tuple) else (value,)
            if isinstance(value, tuple) and (not value or (len(value) % 12 and len(value) % 52)):
                yield Fault(kind, number, field, f"needs twelve months to a year, but has {len(value)} values")
            elif field == "availability" and len(series) not in (12, 52):
                message = f"is the same each year, so it takes 12 values, not {len(series)}, or 52 by week"
                yield Fault(kind, number, field, message)
            elif message := next(filter(None, (out_of_range(kind, field, each) for each in series)), ""):
                yield Fault(kind, number, field, message)
            elif field == "lead" and not hasattr(value, "__index__"):
                yield Fault(kind, number, field, f"must be a whole number of stages, not {value}")


def _references(system: System, sites: Iterable[str] | None) -> Iterator[Fault]:
    regions = "region", dict.fromkeys(names(system.regions))
    places = dict.fromkeys(names(system.hydro) + names(system.junctions))
    water = "hydro plant or junction" if system.junctions else "hydro plant", places
    known = {"region": regions, "downstream": water, "intake": water, "spill_to": water}
    if sites is not None:
        known["inflow"] = "inflow site", dict.fromkeys(sites)
    for kind, number, part in _parts(system):
        ends = dict.fromkeys(("source", "target"), regions if kind == "links" else water)
        for field, (what, choices) in (known | ends).items():
            name = getattr(part, field, None)
            if name is not None and choices and name not in choices:
                yield Fault(kind, number, field, f"there is no {what} {name!r}; {hint(name, choices)}")
        if kind in ("links", "channels") and part.source == part.target:
            what = "link must join two different regions" if kind == "links" else "channel must lead somewhere else"
            yield Fault(kind, number, "target", f"a {what}")
        if kind == "channels" and part.consumption and not part.region:
            yield Fault(kind, number, "region", "is needed, since a pump draws power")
        if kind == "thermal" and part.lead and part.build_cost is not None:
            yield Fault(kind, number, "lead", "must be 0 for a candidate, which has a build_cost")
        if kind == "batteries" and part.initial > part.capacity:
            yield Fault(kind, number, "initial", f"{part.initial:g} is above capacity {part.capacity:g}")


def _needs(system: System) -> Iterator[Fault]:
    if not system.loads:
        yield Fault("regions", None, "demand", "at least one region needs a demand")
    for number, region in enumerate(system.regions):
        if system.loads and not region.has_demand and (region.growth > 0 or region.spread > 0):
            yield Fault("regions", number, "demand", "is missing, although the region has growth or spread")
    if not system.deficit:
        yield Fault("deficit", None, None, "at least one tier is needed, to price the demand that is not met")
    for region in system.loads if system.deficit else ():
        if not system.tiers(region.name):
            yield Fault("deficit", None, None, f"{region.name!r} has demand, but no tier of its own or for all regions")
    for tiers in tier_lists(system):
        if (depth := sum(system.deficit[number].depth for number in tiers[:-1])) > 1 + 1e-9:
            message = f"the tiers before the last add up to {depth:g}; each depth is that tier's own share of demand"
            yield Fault("deficit", tiers[-2], "depth", message)


def tier_lists(system: System) -> list[list[int]]:
    """The numbers of the deficit tiers that apply together."""
    owners = [tier.region for tier in system.deficit]
    return [[number for number, each in enumerate(owners) if each == owner] for owner in dict.fromkeys(owners)]
