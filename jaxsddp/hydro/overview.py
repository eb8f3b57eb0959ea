"""A case in a few lines, whose totals show a slip of units at a glance."""

from __future__ import annotations

import numpy as np

from jaxsddp.hydro.case import Case
from jaxsddp.hydro.formulation import inflow_shares, values


def overview(case: Case) -> list[str]:
    system, model, energy = case.system.at(1, case.start_month), case.inflows, case.units.energy
    demand = sum(region.mean_demand(case.start_month + month) for region in system.loads for month in range(12)) / 12
    to_the_sea = np.array([values(system.river(plant.name), "production").sum() for plant in system.hydro])
    inflow = to_the_sea @ inflow_shares(system, model.names) @ model.typical.mean(axis=0)
    hydro = values(system.hydro, "production") @ values(system.hydro, "max_turbine")
    renewable = sum(plant.capacity * np.mean(plant.availability) for plant in system.renewables)
    years = case.history.years if case.history else None
    unused = [site for site in model.names if all(plant.inflow != site for plant in system.hydro)]
    dry = [
        plant.name
        for plant in system.hydro
        if not plant.inflow and all(other.downstream != plant.name for other in system.hydro)
    ]
    rows = {
        "Case": case.name,
        "Horizon": f"{case.stages} months from {case.date(0)}"
        + (f", of which {case.study_stages} are studied" if case.study_stages else "")
        + (", with the last year repeating" if case.cyclic else "")
        + f"; openings {', '.join(map(str, case.openings))}; discount {case.discount_rate:.1%} a year",
        "Parts": f"regions {len(system.regions)}, hydro plants {len(system.hydro)} "
        f"({len(case.system.reservoirs)} with storage), thermal {len(system.thermal)}, "
        f"renewable {len(system.renewables)}, links {len(system.links)}",
        "Inflows": f"{type(model).__name__.lower()} model, sites {len(model.names)}"
        + (f"; history {years[0]} to {years[-1]}" if years else ""),
        "Demand": f"{demand:,.0f} {energy} a month in the first year",
        "Capacity": f"hydro {hydro:,.0f}, thermal {values(system.thermal, 'capacity').sum():,.0f} "
        f"and renewable {renewable:,.0f} {energy} a month",
        "Water": f"typical inflows can make {inflow:,.0f} {energy} a month, "
        f"and full reservoirs {to_the_sea @ values(system.hydro, 'max_storage'):,.0f}",
    }
    lines = [f"{title:<9} {text}" for title, text in rows.items()]
    lines += [f"Note: no plant takes the inflow of {', '.join(unused)}"] if unused else []
    return lines + ([f"Note: no water reaches {', '.join(dry)}: give each an inflow or a plant above"] if dry else [])
