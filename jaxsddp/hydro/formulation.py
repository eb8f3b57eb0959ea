"""The stage LP of a hydrothermal system: each kind of equipment adds its variables and rows, in turn."""

from __future__ import annotations

from collections.abc import Sequence

from jaxsddp.hydro.equipment import batteries, constraints, end_values, grid, plants, rivers, thermal
from jaxsddp.hydro.equipment.dispatch import Dispatch
from jaxsddp.hydro.equipment.outline import Outline
from jaxsddp.hydro.openings import Openings
from jaxsddp.model import Model
from jaxsddp.model.problem import Problem

WATER_STEPS = (
    rivers.add_storage,
    plants.add_releases,
    rivers.add_channels,
    rivers.balance_water,
    plants.add_generation,
    plants.add_limits,
)
POWER_STEPS = (
    thermal.add_thermal,
    grid.add_renewables,
    batteries.add_batteries,
    grid.add_links,
    grid.balance_energy,
    constraints.add_constraints,
    end_values.add_end_values,
)


def formulate(outline: Outline, openings: Sequence[Openings]) -> Problem:
    """The problem with these openings in each stage."""
    case = outline.case
    model = Model(case.name)
    steps = (rivers.add_inflows, *(WATER_STEPS if case.system.hydro else ()), *POWER_STEPS)
    for number, drawn in enumerate(openings):
        dispatch = Dispatch(model.stage(discount=case.discount_after(number)), outline, number, drawn)
        for step in steps:
            step(dispatch)
    if case.cyclic:
        model.cycle(case.cycle_start)
    return model.build()
