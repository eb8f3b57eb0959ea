"""A case under other conditions: more demand, less water, drier months behind it, or a plant that comes late.

Each function takes the exact names of parts. `formats.cases.what_if` reads them from a file.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.hydro.case import Case
from jaxsddp.hydro.checks.fault import MAX_STAGES
from jaxsddp.hydro.rules import Change
from jaxsddp.hydro.timetable import names

# For each kind of part that can come late: the fields that give its size, and the minimums that come with it.
DELAYED_FIELDS = {
    "thermal": (("capacity",), ("must_run",)),
    "hydro": (("max_turbine", "max_generation"), ("min_turbine", "min_generation")),
    "renewables": (("capacity",), ()),
    "batteries": (("power",), ()),
    "links": (("capacity",), ()),
}


def with_changes(case: Case, changes: Sequence[Change]) -> Case:
    """The case with these changes after its own, which they therefore overrule."""
    return replace(case, system=replace(case.system, changes=(*case.system.changes, *changes)))


def with_demand_factors(case: Case, factors: Mapping[str, float]) -> Case:
    """The case with the demand of some regions multiplied."""
    demands = {
        region.name: tuple(factors[region.name] * demand for demand in region.demand)
        for region in case.system.regions
        if region.name in factors
    }
    return _with_field(case, "regions", "demand", demands)


def with_initial_storage(case: Case, amounts: Mapping[str, float]) -> Case:
    """The case with some reservoirs starting at these amounts."""
    return _with_field(case, "hydro", "initial_storage", amounts)


def _with_field(case: Case, kind: str, field: str, values: Mapping[str, Any]) -> Case:
    parts = getattr(case.system, kind)
    changed: Any = tuple(replace(part, **{field: values[part.name]}) if part.name in values else part for part in parts)
    return replace(case, system=replace(case.system, **{kind: changed}))


def storage_when_filled(case: Case, shares: Mapping[str, float]) -> dict[str, float]:
    """What each of these reservoirs holds at a share of the way from its first minimum to its first maximum."""
    plants = (plant for plant in case.system.at(1, case.month(0)).hydro if plant.name in shares)
    return {
        p.name: min(p.min_storage + shares[p.name] * (p.max_storage - p.min_storage), p.max_storage) for p in plants
    }


def with_recent_inflows(case: Case, settings: Mapping[str, float | tuple[float, ...]]) -> Case:
    """The case with other inflows behind it. A site has a factor, or its inflows from the last month backwards.

    A factor applies to every month that the model remembers, be it known or typical, and to a known first stage.
    """
    model = case.inflows
    if not model.has_memory and (case.first_inflows is None or tuple in map(type, settings.values())):
        raise InputError("the case's inflow model has no memory, so earlier inflows would change nothing")
    latest_first = model.state(case.season(0), case.recent_inflows).reshape(model.order, -1)
    first = np.array(case.first_inflows or np.zeros(len(model.names)))
    for name, setting in settings.items():
        site = model.names.index(name)
        if not isinstance(setting, tuple):
            latest_first[:, site] *= setting
            first[site] *= setting
        elif len(setting) > model.order:
            raise InputError(f"{name!r} has {len(setting)} inflows, but the model remembers only {model.order}")
        else:
            latest_first[: len(setting), site] = setting
    recent = tuple(map(tuple, latest_first[::-1].tolist()))
    return replace(case, recent_inflows=recent, first_inflows=case.first_inflows and tuple(first.tolist()))


def delaying_changes(case: Case, kind: str, name: str, stages: int) -> list[Change]:
    """The changes that make a part reach each new height of its capacity so many stages later.

    Its maintenance and its retirement keep their dates.
    """
    last_change = max((max(change.first, change.last or 0) for change in case.system.changes), default=1)
    horizon = min(max(case.stages, last_change + case.calendar.seasons) + stages + 1, MAX_STAGES)
    timetable, part = replace(case, stages=horizon).timetable, names(getattr(case.system, kind)).index(name)
    sizes, minimums = DELAYED_FIELDS[kind]
    earlier = (np.arange(horizon) - stages).clip(0)
    planned = {field: timetable.of(kind, field)[:, part] for field in (*sizes, *minimums)}
    delayed = {field: np.minimum(own, np.maximum.accumulate(own)[earlier]) for field, own in planned.items()}
    is_held_back = np.any([delayed[field] < planned[field] for field in sizes], axis=(0, 2))
    if not is_held_back.any():
        raise InputError(f"the capacity of {name!r} never rises, so there is nothing to delay; use a change instead")

    changes = []
    for field, table in delayed.items():
        for stage in np.flatnonzero(is_held_back & (table < planned[field]).any(axis=1)).tolist():
            values = table[stage].tolist()
            by_block: Any = zip(names(case.system.blocks), values, strict=True) if len(set(values)) > 1 else None
            for block, value in by_block or [(None, values[0])]:
                changes.append(Change(kind, name, field, value, stage + 1, stage + 1, block=block))
    return changes
