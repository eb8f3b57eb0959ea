"""Diversions and pumps, and the limits of hydro plants that become constraints of ours."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.waters import Waters
from jaxsddp.hydro import Channel, Constraint
from jaxsddp.hydro.rules import Term, expression_of
from jaxsddp.hydro.system import HM3_AN_HOUR


def diversion_name(plant: str) -> str:
    return f"{plant} diversion"


def read_diversions(case: Registry, waters: Waters) -> tuple[Channel, ...]:
    hydros = case.hydros
    chosen = [place for place, record in enumerate(hydros.records) if record.get("diversion")]
    targets = (hydros.name(hydros.records[place]["diversion"]["downstream_id"]) for place in chosen)
    channels = [
        Channel(diversion_name(hydros.names[place]), hydros.names[place], target, min_penalty=np.inf)
        for place, target in zip(chosen, targets, strict=True)
    ]
    is_open = waters.operating & ~waters.is_new
    low, high = (np.where(is_open, waters.limits[f"{end}_diversion_m3s"], 0.0)[:, chosen] for end in ("min", "max"))
    cost = waters.prices["diversion"][:, chosen] / HM3_AN_HOUR
    return case.timeline.some_parts("channels", channels, min_flow=low, max_flow=high, cost=cost)


def read_pumps(case: Registry) -> tuple[Channel, ...]:
    time, pumps = case.timeline, case.pumps
    limits = {limit: time.grid(pumps.each("flow", limit)) for limit in ("min_m3s", "max_m3s")}
    time.override("constraints/pumping_bounds.parquet", pumps, limits)
    channels = [
        Channel(
            name,
            case.hydros.name(record["source_hydro_id"]),
            case.hydros.name(record["destination_hydro_id"]),
            min_penalty=np.inf,
            region=case.buses.name(record["bus_id"]),
            consumption=record["consumption_mw_per_m3s"],
        )
        for name, record in zip(pumps.names, pumps.records, strict=True)
    ]
    low, high = (limit * time.in_service(pumps) for limit in limits.values())
    return time.some_parts("channels", channels, min_flow=low, max_flow=high)


def plant_constraints(case: Registry, waters: Waters) -> Iterator[Constraint]:
    """The limits for which a plant of ours has no field."""
    time = case.timeline
    least_spill = waters.limits["min_spillage_m3s"] * ~waters.absent
    for plant, name in enumerate(case.hydros.names):
        if least_spill[:, plant].any():
            spill = expression_of([Term(1.0, "spill", name)])
            table = [[flow or None for flow in by_block] for by_block in least_spill[:, plant].tolist()]
            for flow, span, block in time.spans_by_block(table):
                yield Constraint(f"{name} minimum spill", spill, flow, block=block, **span._asdict())
        if waters.has_planes[plant, 0]:
            yield from _constant_production(case, waters, plant)
        if np.isnan(waters.fixed[plant]) and waters.retired[:, plant].any():
            change = expression_of([Term(1.0, "storage", name), Term(-1.0, "start_storage", name)])
            yield Constraint(f"{name} retired", change, 0.0, 0.0, first=int(waters.retired[:, plant].argmax()) + 1)
        if np.isnan(waters.fixed[plant]) and waters.is_new[plant, 0]:
            yield from _filling(case, waters, plant)


def _constant_production(case: Registry, waters: Waters, plant: int) -> Iterator[Constraint]:
    """In the stages in which a plant does without its planes, it may not generate less than its flow gives."""
    name = case.hydros.names[plant]
    stages = zip(waters.productivity.given[:, plant].tolist(), waters.constant[:, plant].any(axis=1), strict=True)
    for productivity, span in case.timeline.spans([value if is_constant else None for value, is_constant in stages]):
        surplus = expression_of([Term(1.0, "hydro", name), Term(-productivity, "turbine", name)])
        yield Constraint(f"{name} production", surplus, 0.0, **span._asdict())


def _filling(case: Registry, waters: Waters, plant: int) -> Iterator[Constraint]:
    """A new lake must rise on schedule to its minimum, and stay there, or pay."""
    name, filling = case.hydros.names[plant], waters.filling[:, plant, 0]
    minimum = waters.limits["min_storage_hm3"][:, plant, 0]
    floor = np.where(filling, np.minimum(_schedule(case, waters, plant), minimum), minimum)
    prices = (waters.prices[price][:, plant, 0] for price in ("filling_target_violation", "storage_violation_below"))
    stages = zip(floor.tolist(), np.where(filling, *prices).tolist(), waters.absent[:, plant, 0], strict=True)
    stored = expression_of([Term(1.0, "storage", name)])
    for (least, price), span in case.timeline.spans([None if absent else tuple(pair) for *pair, absent in stages]):
        yield Constraint(f"{name} filling", stored, least, penalty=price, **span._asdict())


def _schedule(case: Registry, waters: Waters, plant: int) -> Float[ndarray, " stage"]:
    """The storage that is due: counted from the start in Novomodelo, and back from the minimum in Cobre."""
    filling = waters.filling[:, plant, 0]
    rise = waters.limits["filling_min_rate_m3s"][:, plant, 0] * HM3_AN_HOUR * case.timeline.hours.sum(axis=1) * filling
    if case.is_cobre and filling.any():
        goal = waters.limits["min_storage_hm3"][filling, plant, 0][-1]
        return goal - (rise.sum() - rise.cumsum())
    return waters.initial[plant] + rise.cumsum()
