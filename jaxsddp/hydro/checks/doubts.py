"""What a valid case may mean, but seldom does. `jaxsddp validate` notes these."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from jaxsddp.hydro.rules import Constraint
from jaxsddp.hydro.terms import Terms
from jaxsddp.hydro.timetable import positions

FACTOR_TOLERANCE = 0.005  # block factors that were rounded to two decimals miss one by less


def find_doubts(case: Terms) -> list[str]:
    """A sentence on each thing that is probably a slip, in a case that has no faults."""
    return [*_floors_above_capacity(case), *_cheap_deficits(case), *_uneven_factors(case)]


def _floors_above_capacity(case: Terms) -> Iterator[str]:
    """Hard constraints on storage that no level of the reservoirs can meet."""
    system, plants = case.system, positions(case.system.hydro)
    lowest, highest = (case.timetable.of("hydro", field)[..., 0] for field in ("min_storage", "max_storage"))
    told = set()
    for stage in range(case.stages):
        in_force = {rule.name: rule for rule in system.constraints if rule.holds(stage + 1, case.month(stage))}
        for rule in filter(_is_hard_on_storage, in_force.values()):
            ends = [
                (weight * lowest[stage, plants[plant]], weight * highest[stage, plants[plant]])
                for weight, _, plant in rule.terms
            ]
            least, most = sum(map(min, ends)), sum(map(max, ends))
            is_beyond = rule.lower > most + 1e-9 * abs(most) or rule.upper < least - 1e-9 * abs(least)
            if is_beyond and rule.name not in told:
                told.add(rule.name)
                limit = f"at least {rule.lower:g}" if rule.lower > most else f"at most {rule.upper:g}"
                yield (
                    f"constraint {rule.name!r} is hard and asks for {limit} in {case.date(stage)}, but the reservoirs "
                    f"allow only {least:g} to {most:g}; no policy can meet it, so correct it or give it a penalty"
                )


def _is_hard_on_storage(rule: Constraint) -> bool:
    return math.isinf(rule.penalty) and all(term.quantity == "storage" for term in rule.terms)


def _cheap_deficits(case: Terms) -> Iterator[str]:
    """Regions in which shedding demand costs less than running a thermal plant."""
    system, table = case.system, case.timetable
    cost = np.where(table.of("thermal", "capacity") > 0, table.of("thermal", "cost"), -np.inf)
    for region in system.regions:
        plants = [number for number, plant in enumerate(system.thermal) if plant.region == region.name]
        for tier in system.tiers(region.name)[:1] if plants else ():
            deficit = table.of("deficit", "cost")[:, [tier]]
            is_dearer = cost[:, plants] > deficit
            if is_dearer.any():
                stage, plant, block = np.argwhere(is_dearer)[0]
                others = int(is_dearer.any(axis=(0, 2)).sum()) - 1
                yield (
                    f"a deficit in {region.name} costs {deficit[stage, 0, block]:g}, which is less than the "
                    f"{cost[stage, plants[plant], block]:g} of thermal plant {system.thermal[plants[plant]].name!r}"
                    f"{f' and the cost of {others} more' if others else ''}; demand will be shed before that plant runs"
                )


def _uneven_factors(case: Terms) -> Iterator[str]:
    """Factors that shape a region's demand by block, and change its total too."""
    means = case.timetable.mean("regions", "factor")
    is_shaped = np.ptp(case.timetable.of("regions", "factor"), axis=2) > 0
    is_uneven = is_shaped & (np.abs(means - 1) > FACTOR_TOLERANCE)
    for number, region in enumerate(case.system.regions):
        if region.has_demand and is_uneven[:, number].any():
            stage = int(is_uneven[:, number].argmax())
            yield (
                f"the block factors of {region.name} average {means[stage, number]:.4g} over the hours of "
                f"{case.date(stage)}, and not 1; its demand is that many times what the demand table says"
            )
