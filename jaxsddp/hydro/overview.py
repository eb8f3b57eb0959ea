"""A case in a few lines, whose totals show a slip of units at a glance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxsddp.hydro.case import Case
from jaxsddp.hydro.equipment.outline import Outline
from jaxsddp.numerals import count, number, percent

_EXTRAS = ("blocks", "junctions", "channels", "batteries", "constraints")


def overview(case: Case) -> list[str]:
    system, model, outline = case.system, case.inflows, Outline(case)
    years = case.history.years if case.history else None
    rows = {
        "Case": case.name,
        "Horizon": f"{count(case.stages, case.stage_word)} from {case.date(0)}"
        + (f", of which {case.study_stages} are studied" if case.study_stages else "")
        + (", with the last year repeating" if case.cyclic else "")
        + f"; openings {', '.join(map(str, case.openings))}; discount {percent(case.discount_rate)} a year"
        + (f"; risk {case.risk}" if case.risk else ""),
        "Parts": f"regions {len(system.regions)}, hydro plants {len(system.hydro)} "
        f"({len(system.reservoirs)} with storage), thermal {len(system.thermal)}, "
        f"renewable {len(system.renewables)}, links {len(system.links)}"
        + "".join(f", {kind} {many}" for kind in _EXTRAS if (many := len(set(outline.names(kind))))),
        "Inflows": f"{type(model).__name__.lower()} model, sites {len(model.names)}"
        + (f"; history {years[0]} to {years[-1]}" if years else ""),
        **_totals(case, outline),
        **_planes(outline),
    }
    return [f"{title:<9} {text}" for title, text in rows.items()] + _notes(case)


def _totals(case: Case, outline: Outline) -> dict[str, str]:
    system, units, production = case.system, case.units, outline.planes.nominal_production
    rate = units.power if units.physical else f"{units.energy} a {case.calendar.step}"
    year = replace(case, stages=case.calendar.seasons)
    factor = year.timetable.mean("regions", "factor")[:, [region.has_demand for region in system.regions]]
    demand = (factor * [year.mean_demand(stage) for stage in range(year.stages)]).sum(axis=1).mean()

    def first(kind: str, field: str) -> np.ndarray:
        return case.timetable.of(kind, field)[0] @ case.timetable.shares[0]

    hydro = np.minimum(first("hydro", "max_turbine") * list(production.values()), first("hydro", "max_generation"))
    thermal = np.delete(first("thermal", "capacity"), system.candidates)
    renewable = first("renewables", "capacity") @ [np.mean(farm.availability) for farm in system.renewables]
    to_the_sea, typical = system.to_the_sea(production), case.inflows.typical.mean(axis=0)
    inflow = sum(
        shares.times(typical) @ [to_the_sea[name] for name in outline.names(kind)]
        for kind, shares in outline.inflow_shares.items()
    )
    stored = outline.stored_energy @ first("hydro", "max_storage")[outline.reservoirs]
    return {
        "Demand": f"{number(demand)} {rate} in the first year",
        "Capacity": f"hydro {number(hydro.sum())}, thermal {number(thermal.sum())} "
        f"and renewable {number(renewable)} {rate}",
        "Water": f"typical inflows can make {number(inflow)} {rate}, and full reservoirs {number(stored)}"
        + (f" {units.energy}" if units.physical else ""),
    }


def _planes(outline: Outline) -> dict[str, str]:
    planes = outline.planes
    if not planes.plants:
        return {}
    text = f"{len(planes.at(0)[0]):,} for {len(planes.plants)} plants"
    if fits := planes.fits:
        worst = max(fits, key=lambda name: fits[name].worst_error)
        text += (
            f"; those of {len(fits)} are fitted, and err by {np.mean([fit.mean_error for fit in fits.values()]):.1%} "
            f"of capacity on average and by {fits[worst].worst_error:.1%} at most, at {worst}; at full flow, "
            f"the mean plant's give {np.mean([fit.full_flow_bias for fit in fits.values()]):+z.2%} against its curves"
        )
    return {"Planes": text}


def _notes(case: Case) -> list[str]:
    system = case.system
    taken = {plant.inflow for plant in system.hydro} | {junction.inflow for junction in system.junctions}
    fed = {name for plant in system.hydro for name in (plant.downstream, plant.spill_to)}
    fed |= {channel.target for channel in system.channels}
    unused = [site for site in case.inflows.names if site not in taken]
    dry = [plant.name for plant in system.hydro if not (plant.inflow or plant.intake or plant.name in fed)]
    notes = [f"Note: no plant takes the inflow of {', '.join(unused)}"] if unused else []
    return notes + ([f"Note: no water reaches {', '.join(dry)}: give each an inflow or a plant above"] if dry else [])
