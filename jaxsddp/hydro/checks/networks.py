"""Faults in how parts are joined: by rivers, and by lines with a reactance."""

from __future__ import annotations

from collections.abc import Iterator

from jaxsddp.hydro.checks.fault import Fault
from jaxsddp.hydro.system import System

# What only a plant with a water balance of its own can have.
_OF_A_BALANCE = ("inflow", "max_storage", "withdrawal", "evaporation", "evaporation_slope", "chronological")


def network_faults(system: System) -> list[Fault]:
    intakes = list(_intakes(system))
    rivers = [*_storage(system), *intakes, *(() if intakes else _loops(system)), *_dead_ends(system), *_travel(system)]
    return [*rivers, *_lines(system)]


def _travel(system: System) -> Iterator[Fault]:
    """A travel time moves water from stage to stage, and not from block to block."""
    ordered = {system.hydro[number].name for number in system.where("hydro", "chronological", bool)}
    travelling = system.where("hydro", "travel_hours", bool)
    for number in travelling:
        if (below := system.hydro[number].downstream) is None:
            yield Fault("hydro", number, "travel_hours", "has no effect, since the plant has no downstream")
        elif system.node.get(below) in ordered and system.blocks[1:]:
            yield Fault("hydro", number, "travel_hours", f"cannot lead to {below!r}, which is chronological")
    for number in sorted(set(system.where("hydro", "earlier_outflow", bool)) - set(travelling)):
        yield Fault("hydro", number, "earlier_outflow", "has no effect, since the plant has no travel_hours")


def _storage(system: System) -> Iterator[Fault]:
    storing = system.ever("hydro", "max_storage")
    sloped = set(system.where("hydro", "evaporation_slope", bool))
    for number, plant in enumerate(system.hydro):
        if plant.initial_storage > (most := max(plant.max_storage, storing.get(plant.name, 0.0))):
            yield Fault("hydro", number, "initial_storage", f"{plant.initial_storage:g} is above max_storage {most:g}")
        if number in sloped and plant.max_storage == 0 and plant.name not in storing:
            yield Fault("hydro", number, "evaporation_slope", "has no effect, since the plant has no storage")


def _intakes(system: System) -> Iterator[Fault]:
    drawing = {plant.name: number for number, plant in enumerate(system.hydro) if plant.intake}
    for number in drawing.values():
        if (intake := system.hydro[number].intake) in drawing:
            yield Fault("hydro", number, "intake", f"{intake!r} has an intake itself; name the place that holds water")
    for field in _OF_A_BALANCE if drawing else ():
        for number in sorted(set(system.where("hydro", field, bool)) & set(drawing.values())):
            yield Fault("hydro", number, field, "belongs to the plant or junction that is named as the intake")


def _loops(system: System) -> Iterator[Fault]:
    """Water that comes back to a turbine with no pump would make power for ever."""
    reported: set[str | None] = set()
    for number, plant in enumerate(system.hydro):
        start = system.node[plant.name]
        if start in reported or not plant.downstream or plant.downstream not in system.node:
            continue
        if start in (below := system.below(plant.downstream)):
            reported.update(below)
            loop = " -> ".join(map(str, [plant.name, *below[: below.index(start) + 1]]))
            yield Fault("hydro", number, "downstream", f"the cascade loops: {loop}; the last plant has no downstream")


def _dead_ends(system: System) -> Iterator[Fault]:
    outlets = {channel.source for channel in system.channels} | {plant.intake for plant in system.hydro}
    for number, junction in enumerate(system.junctions):
        if junction.name not in outlets:
            message = "water cannot leave it; add a channel from it, or make it a plant's intake"
            yield Fault("junctions", number, "name", message)


def _lines(system: System) -> Iterator[Fault]:
    reactances = {(link.source, link.target, link.label): link.reactance for link in system.links}
    for number, link in enumerate(system.links):
        other = reactances.get((link.target, link.source, link.label), link.reactance)
        if link.reactance == 0:
            yield Fault("links", number, "reactance", "must be above zero; leave it empty for a link that is steered")
        elif link.reactance and link.reactance > 0 and other != link.reactance:
            message = f"is {link.reactance:g}, but that of the other direction is {other or 'not given'}"
            yield Fault("links", number, "reactance", message)
