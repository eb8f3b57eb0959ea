"""A plant whose unit groups feed several buses, as Itaipu's do.

It stands at the first of them, and a link of its own carries what the groups at each other bus generate.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.turbines import MAX_POWER, MIN_FLOW, MIN_POWER
from jaxsddp.formats.novomodelo.waters import Waters
from jaxsddp.hydro import Constraint, Link
from jaxsddp.hydro.rules import Term, expression_of


def _link(case: Registry, plant: int, bus: int) -> Link:
    home = case.buses_of(plant)[0]
    return Link(case.buses.name(home), case.buses.name(bus), label=case.hydros.names[plant])


def feeder_links(case: Registry) -> tuple[Link, ...]:
    plants = range(len(case.hydros.names))
    return tuple(_link(case, plant, bus) for plant in plants for bus in case.buses_of(plant)[1:])


def generation_at(case: Registry, plant: int, bus: int) -> list[Term]:
    """What the plant's groups at one bus generate."""
    home, *others = case.buses_of(plant)
    if bus != home:
        return [Term(1.0, "flow", _link(case, plant, bus).name)]
    sent = (Term(-1.0, "flow", _link(case, plant, other).name) for other in others)
    return [Term(1.0, "hydro", case.hydros.names[plant]), *sent]


def feeder_constraints(case: Registry, waters: Waters) -> Iterator[Constraint]:
    """The limits on the generation at each bus."""
    for plant in np.flatnonzero(waters.turbines.feeds_several_buses).tolist():
        name = case.hydros.names[plant]
        if waters.has_planes[plant, 0]:
            difference = "the planes of a plant at several buses hold for the whole plant here, and for each bus there"
            case.folder.warn(case.hydros.file, difference, name)
        for bus in case.buses_of(plant):
            yield from _limits(case, waters, plant, bus)


def _limits(case: Registry, waters: Waters, plant: int, bus: int) -> Iterator[Constraint]:
    turbines, runs = waters.turbines, waters.runs[:, plant]
    name = f"{case.hydros.names[plant]} at {case.buses.name(bus)}"
    if turbines.at_bus(plant, bus, MIN_FLOW).any():
        case.folder.refuse(case.hydros.file, f"a group's {MIN_FLOW} in a plant at several buses", name)
    productivity = np.where(waters.constant[:, plant], waters.productivity.given[:, [plant]], np.nan)
    most = turbines.at_bus(plant, bus, MAX_POWER, productivity) * runs
    least = turbines.at_bus(plant, bus, MIN_POWER) * runs
    if (least * turbines.minimum(MIN_POWER)[:, plant]).any():
        difference = "missing the minimums of both a plant and its groups at a bus costs twice here, and once there"
        case.folder.warn(case.hydros.file, difference, name)
    prices = waters.prices["generation_violation_below"][:, plant]

    generation = expression_of(generation_at(case, plant, bus))
    for power, span, block in case.timeline.spans_by_block(most.tolist()):
        yield Constraint(name, generation, 0.0, power, block=block, **span._asdict())
    minimums = [
        [(power, price) if power else None for power, price in zip(*by_block, strict=True)]
        for by_block in zip(least.tolist(), prices.tolist(), strict=True)
    ]
    for (power, price), span, block in case.timeline.spans_by_block(minimums):
        yield Constraint(f"{name} minimum", generation, power, penalty=price, block=block, **span._asdict())
