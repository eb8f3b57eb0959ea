"""The unit of a cell where its column has none of its own, as a change's value has that of the column it changes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.schema import LISTINGS, Column
from jaxsddp.hydro import Constraint
from jaxsddp.hydro.rules import FLOWS, STOCKS
from jaxsddp.names import resolve

SHARE = ""  # of a number without a unit, which may be written as a percentage
UNKNOWN = "?"  # of a weighted sum, which is in whatever unit its weights make it

_RATIOS = {
    ("hydro", "evaporation_slope"): "{flow}/{water}",
    ("planes", "storage"): "{power}/{water}",
    ("planes", "turbine"): "{power}/{flow}",
    ("planes", "spill"): "{power}/{flow}",
}


def unit_in_row(kind: str, column: Column, row: Mapping[str, Any]) -> str:
    """The unit of a number, as a template such as "{money}/{water}". `row` has the fields that are no numbers."""
    if kind == "end_values":
        amount = "{water}" if row["reservoir"] else "{energy}"
        return amount if column.field == "amount" else "{money}/" + amount
    if kind == "curves" and column.field == "at":
        return "{water}" if row["curve"] == "forebay" else "{flow}"
    if kind == "constraints":
        return _of_constraint(column.field, Constraint("", row["expression"], total=row["total"]))
    if kind == "changes":
        changed = resolve(row["kind"].removesuffix(".csv"), LISTINGS)
        columns = {each.field: each for each in LISTINGS[changed].columns} if changed in LISTINGS else {}
        target = columns.get(resolve(row["field"], columns))
        return (target.unit or _RATIOS.get((changed, target.field), SHARE)) if target else UNKNOWN
    return column.unit or _RATIOS.get((kind, column.field), SHARE)


def _of_constraint(field: str, constraint: Constraint) -> str:
    """A limit is a rate where it holds in each block, and else an amount. A penalty is always for an amount."""
    try:
        terms = constraint.terms
    except InputError:  # the checks of the case tell what cannot be read
        return UNKNOWN
    of_water = {term.quantity in FLOWS or STOCKS.get(term.quantity) == "reservoirs" for term in terms}
    if len(of_water) > 1 or all(abs(term.coefficient) != 1 for term in terms):
        return UNKNOWN
    amount, rate = ("{water}", "{flow}") if of_water.pop() else ("{energy}", "{power}")
    if field == "penalty":
        return "{money}/" + amount
    return rate if constraint.by_block else amount
