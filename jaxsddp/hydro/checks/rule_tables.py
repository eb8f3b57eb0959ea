"""Faults in the changes, planes, curves, constraints and end values."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.hydro.checks.fault import LARGEST, Fault
from jaxsddp.hydro.checks.part_fields import out_of_range
from jaxsddp.hydro.rules import EVERY_PART, PLANT_FLOWS, QUANTITIES, Term, terms_of
from jaxsddp.hydro.system import BY_BLOCK, CHANGEABLE, System
from jaxsddp.hydro.terms import Terms
from jaxsddp.hydro.timetable import names, values
from jaxsddp.names import hint

CURVES = ("forebay", "tailrace")


def rule_faults(case: Terms) -> list[Fault]:
    system = case.system
    return [*_planes(system), *_tailraces(system), *_curves(case), *_constraints(system), *_end_values(system)]


def _when(kind: str, number: int, rule: Any, blocks: Collection[str]) -> Iterator[Fault]:
    if rule.last is not None and rule.last < rule.first:
        yield Fault(kind, number, "last", f"the {kind.removesuffix('s')} ends before it starts")
    if rule.month is not None and rule.month not in range(12):
        yield Fault(kind, number, "month", f"must be from 0 for January to 11, not {rule.month}")
    if (block := getattr(rule, "block", None)) is not None and block not in blocks:
        yield Fault(kind, number, "block", f"there is no block {block!r}; {hint(block, blocks)}")


def change_faults(system: System) -> Iterator[Fault]:
    known = {kind: dict.fromkeys(names(getattr(system, kind))) for kind in CHANGEABLE}
    kinds = [kind for kind, changeable in CHANGEABLE.items() if changeable]
    for number, change in enumerate(system.changes):
        kind, name, field = change.kind, change.name, change.field
        if kind not in kinds:
            yield Fault("changes", number, "kind", f"{kind!r} cannot be changed; {hint(kind, kinds)}")
        elif name not in known[kind] and name != EVERY_PART:
            yield Fault("changes", number, "name", f"there is no {name!r} in {kind}; {hint(name, known[kind])}")
        elif field not in CHANGEABLE[kind]:
            yield Fault("changes", number, "field", f"{field!r} cannot be changed; {hint(field, CHANGEABLE[kind])}")
        elif message := out_of_range(kind, field, change.value):
            yield Fault("changes", number, "value", message)
        elif field == "build_cost" and name not in (EVERY_PART, *(system.thermal[n].name for n in system.candidates)):
            yield Fault("changes", number, "name", f"{name!r} is no candidate; give it a build_cost of its own, or inf")
        elif change.block is not None and field not in BY_BLOCK[kind]:
            yield Fault("changes", number, "block", f"{field} holds for a whole stage, and cannot differ by block")
        yield from _when("changes", number, change, known["blocks"])


def _of_plants(system: System, kind: str, fields: tuple[str, ...]) -> Iterator[Fault]:
    plants, rows = dict.fromkeys(names(system.hydro)), getattr(system, kind)
    for number, row in enumerate(rows):
        if row.plant not in plants:
            yield Fault(kind, number, "plant", f"there is no hydro plant {row.plant!r}; {hint(row.plant, plants)}")
    for field in fields:
        for number in np.flatnonzero(~(np.abs(values(rows, field)) <= LARGEST)).tolist():
            yield Fault(kind, number, field, f"must be a number within ±{LARGEST:g}")


def _planes(system: System) -> Iterator[Fault]:
    yield from _of_plants(system, "planes", ("constant", "storage", "turbine", "spill"))
    for number, plane in enumerate(system.planes):
        yield from _when("planes", number, plane, ())


def _tailraces(system: System) -> Iterator[Fault]:
    known = {"hydro": dict.fromkeys(names(system.hydro))}
    for number, plant in enumerate(system.hydro):
        try:
            _check_terms(terms_of(plant.tailrace_flow) if plant.tailrace_flow else (), PLANT_FLOWS, known)
        except InputError as error:
            yield Fault("hydro", number, "tailrace_flow", str(error))


def _curves(case: Terms) -> Iterator[Fault]:
    system = case.system
    if system.curves and not case.units.physical:
        yield Fault("curves", None, None, "planes can be fitted to curves only in physical units")
    yield from _of_plants(system, "curves", ("at", "level"))
    given: dict[str, dict[tuple[str, float], int]] = defaultdict(dict)
    for number, point in enumerate(system.curves):
        if point.curve not in CURVES:
            yield Fault("curves", number, "curve", f"must be {' or '.join(CURVES)}, not {point.curve!r}")
        elif given[point.plant].setdefault((point.curve, point.at), number) != number:
            yield Fault("curves", number, "at", f"the {point.curve} has two levels at {point.at:g}")
    for points in given.values():
        for curve in set(CURVES) - {curve for curve, _ in points}:
            yield Fault("curves", min(points.values()), "plant", f"has no {curve} level; one point is enough")


def _constraints(system: System) -> Iterator[Fault]:
    known = {kind: dict.fromkeys(names(getattr(system, kind))) for kind in {*QUANTITIES.values(), "blocks"}}
    for number, rule in enumerate(system.constraints):
        if not rule.name:
            yield Fault("constraints", number, "name", "a name is needed")
        if math.isnan(rule.lower) or math.isnan(rule.upper):
            yield Fault("constraints", number, "lower" if math.isnan(rule.lower) else "upper", "must be a number")
        elif not (rule.lower <= rule.upper and rule.lower < math.inf and rule.upper > -math.inf):
            yield Fault("constraints", number, "lower", f"{rule.lower:g} is above upper {rule.upper:g}")
        if message := out_of_range("constraints", "penalty", rule.penalty):
            yield Fault("constraints", number, "penalty", message)
        yield from _when("constraints", number, rule, known["blocks"])
        try:
            _check_terms(rule.terms, QUANTITIES, known)
        except InputError as error:
            yield Fault("constraints", number, "expression", str(error))
        else:
            if rule.block and not rule.by_block:
                yield Fault("constraints", number, "block", "has no meaning in a constraint on a whole stage")
    limited = {rule.name for rule in system.constraints if (rule.lower, rule.upper) != (-math.inf, math.inf)}
    for number, rule in enumerate(system.constraints):
        if rule.name not in limited:
            yield Fault("constraints", number, "upper", "a lower or an upper limit is needed")


def _check_terms(terms: Iterable[Term], quantities: Collection[str], known: dict[str, dict[str, None]]) -> None:
    for coefficient, quantity, name in terms:
        if quantity not in quantities:
            raise InputError(f"there is no quantity {quantity!r}; {hint(quantity, quantities)}")
        if name not in (parts := known[QUANTITIES[quantity]]):
            raise InputError(f"there is no {name!r} in {QUANTITIES[quantity]}; {hint(name, parts)}")
        if abs(coefficient) > LARGEST:
            raise InputError(f"the coefficient of {quantity}[{name}] must be within ±{LARGEST:g}")


def _end_values(system: System) -> Iterator[Fault]:
    reservoirs, last = names(system.reservoirs), dict[str | None, float]()
    for number, tier in enumerate(system.end_values):
        if tier.reservoir is not None and tier.reservoir not in reservoirs:
            message = f"there is no reservoir {tier.reservoir!r}; {hint(tier.reservoir, reservoirs)}"
            yield Fault("end_values", number, "reservoir", message)
        for field in ("amount", "value"):
            if wrong := out_of_range("end_values", field, getattr(tier, field)):
                yield Fault("end_values", number, field, wrong)
        if tier.value > last.get(tier.reservoir, math.inf):
            yield Fault(
                "end_values", number, "value", "is above the tier before; more water is never worth more a unit"
            )
        last[tier.reservoir] = tier.value
