"""Lines, thermal plants, contracts and the sources that cannot be steered."""

from __future__ import annotations

import numpy as np

from jaxsddp.formats.cases.tabulated import Grid
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.timeline import date
from jaxsddp.hydro import Link, Renewable, Thermal

OFFERS = "scenarios/non_controllable_stats.parquet"
GIVEN_OFFERS = "scenarios/external_ncs_scenarios.parquet"


def line_links(case: Registry) -> list[Link]:
    """Every line in its direct sense, and then every line in reverse."""
    ends = [case.lines.each(f"{end}_bus_id") for end in ("source", "target")]
    pairs = [(case.buses.name(source), case.buses.name(target)) for source, target in zip(*ends, strict=True)]
    unordered = [set(pair) for pair in pairs]
    labels = [name if unordered.count(pair) > 1 else "" for name, pair in zip(case.lines.names, unordered, strict=True)]
    direct = [Link(source, target, label=label) for (source, target), label in zip(pairs, labels, strict=True)]
    return direct + [Link(link.target, link.source, label=link.label) for link in direct]


def read_lines(case: Registry) -> tuple[Link, ...]:
    time, lines = case.timeline, case.lines
    limits = {sense: time.grid(lines.each("capacity", sense)) for sense in ("direct_mw", "reverse_mw")}
    cost = time.grid(lines.each("exchange_cost", default=case.penalties["line"]["exchange_cost"]))
    time.override("constraints/line_bounds.parquet", lines, limits)
    time.override("constraints/penalty_overrides_line.parquet", lines, {"exchange_cost": cost})
    for line in lines.records:
        line.ignore("losses_percent")  # it only labels that program's output
    capacity = np.concatenate([limit * time.in_service(lines) for limit in limits.values()], axis=1)
    return time.parts("links", line_links(case), capacity=capacity, cost=np.concatenate([cost, cost], axis=1))


def read_thermals(case: Registry) -> tuple[Thermal, ...]:
    time, thermals = case.timeline, case.thermals
    low, high = (time.grid(thermals.each("generation", limit)) for limit in ("min_mw", "max_mw"))
    cost = time.grid(thermals.each("cost_per_mwh"))
    grids = {"min_generation_mw": low, "max_generation_mw": high, "cost_per_mwh": cost}
    time.override("constraints/thermal_bounds.parquet", thermals, grids)
    leads = thermals.each("anticipated_config", "lead_stages", default=0)
    plants: list[Thermal] = []
    for place, (name, bus, lead) in enumerate(zip(thermals.names, thermals.each("bus_id"), leads, strict=True)):
        cost[:lead, place] = 0.0  # what was decided before the study was paid for then
        plant = Thermal(name, case.buses.name(bus), 0.0, 0.0, lead=lead)
        committed = _committed(case, thermals.records[place]["id"], lead)
        plants += time.parts("thermal", [plant], committed=committed) if lead else [plant]
    running = time.in_service(thermals)
    return time.some_parts("thermal", plants, must_run=low * running, capacity=high * running, cost=cost)


def _committed(case: Registry, id: int, lead: int) -> Grid:
    time = case.timeline
    committed = time.grid([0.0])
    for window in case.commitments[id]:
        start, end, power = date(window["start_date"]), date(window["end_date"]), window["value_mw"]
        stages = [stage for stage, day in enumerate(time.starts[:lead]) if start <= day < end]
        committed[stages] = power
    return committed


def contract_name(name: str) -> str:
    return f"{name} contract"


def read_contracts(case: Registry) -> tuple[Thermal, ...]:
    """An import is a thermal plant under another name."""
    time, contracts = case.timeline, case.contracts
    grids = {limit: time.grid(contracts.each("limits", limit)) for limit in ("min_mw", "max_mw")}
    grids["price_per_mwh"] = time.grid(contracts.each("price_per_mwh"))
    time.override("constraints/contract_bounds.parquet", contracts, grids)
    for name, kind in zip(contracts.names, contracts.each("type"), strict=True):
        if kind != "import":
            case.folder.refuse(contracts.file, f"a contract of type {kind}", name)
    buses, running = map(case.buses.name, contracts.each("bus_id")), time.in_service(contracts)
    plants = [
        Thermal(contract_name(name), bus, 0.0, 0.0, category="contracts")
        for name, bus in zip(contracts.names, buses, strict=True)
    ]
    limits = {"must_run": grids["min_mw"] * running, "capacity": grids["max_mw"] * running}
    return time.some_parts("thermal", plants, **limits, cost=grids["price_per_mwh"])


def read_sources(case: Registry) -> tuple[Renewable, ...]:
    time, sources = case.timeline, case.sources
    installed = time.grid(sources.each("max_generation_mw"))
    available, share, spread = installed.copy(), np.full_like(installed, np.nan), np.zeros_like(installed)
    usual = case.penalties["non_controllable_source"]["curtailment_cost"]
    reward = time.grid(sources.each("curtailment_cost", default=usual))
    time.override("constraints/ncs_bounds.parquet", sources, {"available_generation_mw": available})
    time.override(OFFERS, sources, {"mean": share, "std": spread})
    time.override("constraints/penalty_overrides_ncs.parquet", sources, {"curtailment_cost": reward})
    if "ncs" in case.external:
        given = time.given_for_certain(GIVEN_OFFERS, sources, "availability_factor")
        share = np.where(np.isnan(given), share, given)
        spread *= np.isnan(given)
    if spread.any():
        case.folder.refuse(OFFERS, "a std above zero")
    # Statistics for any stage replace a source's bounds in all of them, and it offers nothing where it has none.
    has_statistics = ~np.isnan(share).all(axis=(0, 2), keepdims=True)
    offer = np.where(has_statistics, installed * np.nan_to_num(share).clip(0, 1), available) * time.in_service(sources)
    offer *= time.block_factors("scenarios/non_controllable_factors.json", "non_controllable_factors", sources)
    rows = zip(sources.names, sources.each("bus_id"), sources.each("allow_curtailment", default=True), strict=True)
    farms = [Renewable(name, case.buses.name(bus), 0.0, must_take=not curtailable) for name, bus, curtailable in rows]
    return time.parts("renewables", farms, capacity=offer, cost=0.0 - reward)
