"""From the variables and duals of each stage to the quantities that a planner knows."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np
from numpy import ndarray

from jaxsddp.evaluation.outcome import Simulation
from jaxsddp.hydro.case import Case
from jaxsddp.hydro.equipment.dispatch import spread
from jaxsddp.hydro.equipment.outline import Outline, incidence
from jaxsddp.hydro.results.energy import WaterAsEnergy, generation_by_source
from jaxsddp.hydro.results.ledger import Ledger
from jaxsddp.hydro.results.quantities import Quantity, Results
from jaxsddp.hydro.results.scenarios import lead_in
from jaxsddp.hydro.results.step import Amount, Found, Step
from jaxsddp.hydro.timetable import values


def named(results: Results, case: Case, simulation: Simulation) -> Results:
    """The results with every quantity of the case, and its rates also by block."""
    first = lead_in(simulation.problem)
    outline = Outline(replace(case, stages=len(simulation.problem.stages) - first))
    numbers, timetable = simulation.stages[first:] - first, outline.case.timetable
    infeasible = np.isnan(simulation.costs[:, first:])
    by_step = defaultdict(list)
    violations: dict[str, ndarray] = defaultdict(lambda: np.zeros(infeasible.shape))
    as_energy, ledger = WaterAsEnergy(outline), Ledger(outline, simulation.problem.stages[first:])
    for place, number in enumerate(numbers.tolist()):
        step = Step(outline, simulation, first + place, number)
        found = _water(step) | _energy(step) | _equipment(step) | ledger.costs(step)
        found |= as_energy.stored(step) | as_energy.arriving(step) | generation_by_source(step, found)
        for name, (array, _, _) in found.items():
            by_step[name].append(array)
        for limit, amount in step.violations().items():
            violations[limit][:, place] = amount

    quantities = {}
    by_block: dict[str, dict[str, Quantity]] = {block: {} for block in outline.names("blocks")}
    for name, (_, labels, unit) in found.items():
        array = np.stack(by_step.pop(name), axis=1)
        array[infeasible] = np.nan
        if array.ndim == 4:
            for number, own in enumerate(by_block.values()):
                own[name] = Quantity(array[..., number], tuple(labels), unit)
            array = np.einsum("stpb,tb->stp", array, timetable.shares[numbers])
        quantities[name] = Quantity(array, tuple(labels), unit)
    if violations:
        missed = np.where(infeasible[..., None], np.nan, np.dstack(list(violations.values())))
        quantities["violation"] = Quantity(missed, tuple(violations))
    return replace(results, quantities=quantities, by_block=by_block, energy_weights=timetable.energy_weights[numbers])


def _water(now: Step) -> Found:
    outline, units = now.outline, now.units
    plants, reservoirs = outline.names("hydro"), outline.names("reservoirs")
    # A plant has the water value of its own balance, or of the plant or junction whose water it takes.
    nodes = [plant.intake or plant.name for plant in now.system.hydro]
    at_junctions = now.dual("junction", nodes).sum(axis=2) / now.timetable.water_weights[now.number].sum()
    in_order = now.dual("water", nodes) @ now.timetable.shares[now.number] if outline.in_order(now.number) else 0.0
    water_value = 0.0 - now.dual("water", nodes, by_block=False)[..., 0] - in_order - at_junctions
    short, held = now.labels("hydro", outline.short), now.labels("hydro", outline.having("hydro", "min_outflow"))
    return {
        "storage": (now.amount("storage", reservoirs), reservoirs, units.water),
        "inflow": (now.inflows("hydro"), plants, units.flow),
        "turbine": (now.rate("turbine", plants), plants, units.flow),
        "spill": (now.rate("spill", plants), plants, units.flow),
        "water_value": (water_value, plants, f"{units.money}/{units.water}"),
        "water_shortfall": (now.amount("water_shortfall", short), short, units.water),
        "outflow_shortfall": (now.rate("outflow_shortfall", held), held, units.flow),
    }


def _energy(now: Step) -> Found:
    system, power = now.system, now.units.power
    kinds = ("hydro", "thermal", "renewables", "links", "loads", "regions")
    plants, thermal, farms, links, loads, regions = map(now.outline.names, kinds)
    hydro, by_head = now.rate("turbine", plants) * now.data("hydro", "production"), now.outline.planes.plants
    hydro[:, by_head] = now.rate("generation", now.labels("hydro", by_head))
    renewable = now.rate("renewable", farms)
    assert now.stage.levers
    factor = now.data("regions", "factor")[[region.has_demand for region in system.regions]]
    by_tier = ([f"{load},{system.deficit[tier].name}" for tier in system.tiers(load)] for load in loads)
    deficit = np.stack([now.rate("deficit", tiers).sum(axis=1) for tiers in by_tier], axis=1)
    prices = now.dual("energy", regions) / now.timetable.energy_weights[now.number]
    return {
        "hydro": (hydro, plants, power),
        "thermal": (now.rate("thermal", thermal), thermal, power),
        "renewable": (renewable, farms, power),
        "curtailment": (now.upper_bound("renewable", farms) - renewable, farms, power),
        "flow": (now.rate("flow", links), links, power),
        "demand": (now.drawn(now.stage.levers.nominal)[..., None] * factor, loads, power),
        "deficit": (deficit, loads, power),
        "marginal_cost": (prices, regions, f"{now.units.money}/{now.units.energy}"),
    }


def _mean_storage(now: Step) -> Amount:
    """Of each reservoir, over the hours of the stage."""
    outline, reservoirs = now.outline, now.outline.names("reservoirs")
    start, end = now.starting_storage()[..., None], now.amount("storage", reservoirs)[..., None]
    levels = np.concatenate([start, now.rate("block_storage", reservoirs)[..., :-1], end], axis=2)
    by_block = (levels[..., :-1] + levels[..., 1:]) / 2 @ now.timetable.shares[now.number]
    return np.where(np.isin(outline.reservoirs, outline.in_order(now.number)), by_block, (start + end)[..., 0] / 2)


def _equipment(now: Step) -> Found:
    """What only some cases have."""
    outline, system, power, flow = now.outline, now.system, now.units.power, now.units.flow
    drying = sorted({*outline.having("hydro", "evaporation"), *outline.having("hydro", "evaporation_slope")})
    drawing = outline.having("hydro", "withdrawal")
    pumps, lossy = outline.having("channels", "consumption"), outline.having("links", "loss")
    lakes, takers = now.labels("hydro", drying), now.labels("hydro", drawing)
    pumping, losing = now.labels("channels", pumps), now.labels("links", lossy)
    channels, batteries = outline.names("channels"), outline.names("batteries")
    candidates = now.labels("thermal", system.candidates)
    can_dump = np.isfinite(now.timetable.of("regions", "excess_cost")).any(axis=(0, 2))
    dumping = now.labels("regions", np.flatnonzero(can_dump).tolist())

    stored = spread(outline.reservoirs, len(system.hydro)).times(_mean_storage(now))
    evaporation = now.data("hydro", "evaporation")[:, 0] + now.data("hydro", "evaporation_slope")[:, 0] * stored
    withdrawal = now.data("hydro", "withdrawal")[drawing, 0] - now.amount("withdrawal_violation", takers)
    consumption, loss = values(system.channels, "consumption")[pumps, None], values(system.links, "loss")[lossy, None]
    ends = list(dict.fromkeys(str(node) for node, _ in outline.transit.places))
    at_ends = incidence(ends, [node for node, _ in outline.transit.places]).dense()
    found: Found = {
        "evaporation": (evaporation[:, drying], lakes, flow),
        "withdrawal": (withdrawal, takers, flow),
        "transit": (now.amount("transit", outline.transit.labels) @ at_ends.T, ends, now.units.water),
        "channel": (now.rate("channel", channels), channels, flow),
        "pumping": (now.rate("channel", pumping) * consumption, pumping, power),
        "losses": (now.rate("flow", losing) * loss, losing, power),
        "excess": (now.rate("excess", dumping), dumping, power),
        "charge": (now.rate("charge", batteries), batteries, power),
        "discharge": (now.rate("discharge", batteries), batteries, power),
        "built": (now.amount("built", candidates), candidates, ""),
        "battery": (now.amount("battery", batteries), batteries, now.units.energy),
    }
    return {name: each for name, each in found.items() if each[1]}
