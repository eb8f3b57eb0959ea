"""Hydro plants: what they turbine and spill, the power that it gives, and the limits on both."""

from __future__ import annotations

import numpy as np

from jaxsddp.hydro.equipment.dispatch import Dispatch, spread
from jaxsddp.hydro.equipment.outline import incidence
from jaxsddp.hydro.equipment.rivers import mean_storage
from jaxsddp.model import Expression
from jaxsddp.model.sparse import Sparse


def add_releases(now: Dispatch) -> None:
    outline, plants, weights = now.outline, now.outline.names("hydro"), now.water_weights
    # With a constant production, the limit on generation is one on the turbined flow.
    production = _constant_production(now)
    most = now.data("hydro", "max_generation") / np.where(production > 0, production, np.nan)
    upper = np.fmin(now.data("hydro", "max_turbine"), most)
    spill = now.rate("spill", plants, cost=now.data("hydro", "spill_cost") * weights)
    turbine = now.rate("turbine", plants, upper=upper, cost=now.data("hydro", "turbine_cost") * weights)
    now.quantities |= {"spill": spill, "turbine": turbine, "outflow": turbine + spill}
    now.quantities["transit"] = Expression.of(np.zeros((len(plants), 1)))
    now.arrivals.append(-(outline.at_nodes("hydro", "name") @ (turbine + spill)))
    if outline.transit.plants:
        turbine, spill = _send_down(now, turbine, spill)
    now.arrivals += [
        outline.at_nodes("hydro", "downstream") @ turbine,
        outline.at_nodes("hydro", "spill_to", "downstream") @ spill,
    ]


def _send_down(now: Dispatch, turbine: Expression, spill: Expression) -> tuple[Expression, Expression]:
    """Move the water in transit on by a stage. Gives the part of the releases that arrives within this one."""
    transit, weights = now.outline.transit, now.water_weights
    prompt = np.ones((len(now.system.hydro), 1))
    prompt[transit.plants, 0], later = transit.shares(now.number)
    follows = np.array([[not plant.spill_to] for plant in now.system.hydro])  # a route of its own takes no time
    incoming, outgoing = now.state("transit", transit.labels, initial=transit.initial)
    nodes, ahead = zip(*transit.places, strict=True)
    moving_up = Sparse.of(np.eye(len(ahead), k=1) * (np.array(ahead) > 1))
    released = (turbine + spill * follows)[transit.plants] @ weights
    now.stage.constraint("transit", outgoing == moving_up @ incoming + Sparse.of(later) @ released, transit.labels)
    due = incidence(now.outline.nodes, [node if k == 1 else None for node, k in zip(nodes, ahead, strict=True)])
    arriving = (due @ incoming / weights.sum())[:, None]
    now.arrivals.append(arriving)
    now.quantities["transit"] = now.outline.at_nodes("hydro", "name").T @ arriving
    return turbine * prompt, spill * np.where(follows, prompt, 1.0)


def add_generation(now: Dispatch) -> None:
    generation = _constant_production(now) * now.quantities["turbine"]
    if chosen := now.outline.planes.plants:
        generation += spread(chosen, len(now.system.hydro)) @ _under_planes(now, chosen)
    now.quantities["hydro"] = generation
    now.supply.append(now.outline.at_regions("hydro") @ generation)


def add_limits(now: Dispatch) -> None:
    rates, water = now.quantities, now.water_weights
    now.limit("hydro", "min_outflow", rates["outflow"], "outflow_penalty", water)
    now.limit("hydro", "max_outflow", rates["outflow"], "max_outflow_penalty", water)
    now.limit("hydro", "min_turbine", rates["turbine"], "turbine_penalty", water)
    now.limit("hydro", "max_spill", rates["spill"], "spill_penalty", water)
    now.limit("hydro", "min_generation", rates["hydro"], "generation_penalty", now.energy_weights)


def _constant_production(now: Dispatch) -> np.ndarray:
    """By plant and block, and zero where planes take its place."""
    production = now.data("hydro", "production").copy()
    production[now.outline.planes.plants] = 0.0
    return production


def _tailrace_flow(now: Dispatch) -> Expression:
    """The flow that raises each plant's tailrace beside what it turbines."""
    parts = [weights @ now.quantities[quantity] for quantity, weights in now.outline.tailrace_weights.items()]
    return sum(parts[1:], parts[0])


def _under_planes(now: Dispatch, chosen: list[int]) -> Expression:
    """The generation of the plants whose production depends on head."""
    outline, labels = now.outline, now.labels("hydro", chosen)
    generation = now.rate("generation", labels, upper=now.data("hydro", "max_generation")[chosen])
    excess = now.slack("plane_violation", labels, now.data("hydro", "plane_penalty")[chosen] * now.energy_weights)
    plant, slopes = outline.planes.at(now.number)
    constant, on_storage, on_turbine, on_spill = slopes.T[..., None]
    stored = outline.at_nodes("hydro", "name").T @ (outline.at_nodes("reservoirs", "name") @ mean_storage(now))
    plane = (
        on_storage * stored[plant]
        + on_turbine * now.quantities["turbine"][plant]
        + on_spill * _tailrace_flow(now)[plant]
    )
    rank = np.arange(len(plant)) - np.searchsorted(plant, plant) + 1
    rows = [f"{name},{number}" for name, number in zip(now.labels("hydro", plant.tolist()), rank, strict=True)]
    now.require("production", rows, (generation - excess)[np.searchsorted(chosen, plant)] <= plane + constant)
    return generation
