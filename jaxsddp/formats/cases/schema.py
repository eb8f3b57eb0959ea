"""The tables of a case: what reading and writing one must agree on."""

from __future__ import annotations

from dataclasses import MISSING, asdict, fields
from typing import Any, NamedTuple

from jaxsddp.hydro import (
    Battery,
    Block,
    Change,
    Channel,
    Constraint,
    CurvePoint,
    DeficitTier,
    EndValue,
    Hydro,
    Junction,
    Link,
    Plane,
    Region,
    Renewable,
    Thermal,
    Units,
)

VERSION = 4  # a case is written in the oldest version that holds it


class Column(NamedTuple):
    field: str
    holds: str = "number"  # or limit, which may be inf; whole, flag, text, stage, month; or the kind that it names
    unit: str = ""  # with {energy}, {power}, {water}, {flow} and {money} for the case's own
    alias: str = ""  # the title in the file, if that is not the field's name
    filled: bool = False  # whether an empty cell is a fault, although the whole column may be left out
    version: int = 1

    @property
    def title(self) -> str:
        return self.alias or self.field


class Listing(NamedTuple):
    """A table with one row for each part of a kind."""

    part: type
    columns: tuple[Column, ...]
    comment: str
    required: bool = False
    version: int = 1

    @property
    def defaults(self) -> dict[str, Any]:
        """What an empty cell means, for the columns that may be left out."""
        return {field.name: field.default for field in fields(self.part) if field.default is not MISSING}


def unit_of(template: str, units: Units) -> str:
    return template.format(**asdict(units), power=units.power, flow=units.flow)


_NAME, _REGION, _PLANT = Column("name", "text"), Column("region", "regions"), Column("plant", "hydro")
_PRICE, _WATER_PRICE = "{money}/{energy}", "{money}/{water}"
_WHEN = (Column("first", "stage", alias="from"), Column("last", "stage", alias="until"), Column("month", "month"))


def _newer(*columns: Column) -> list[Column]:
    return [column._replace(version=2) for column in columns]


# In the order of reading: a table can name only the parts of itself and of those above it.
LISTINGS = {
    "blocks": Listing(
        Block,
        (_NAME, Column("hours")),
        "The parts of a stage with their own demand and dispatch. Only the proportions of the hours count.\n"
        "Shape the demand with changes to the `factor` of regions, by block.",
        version=2,
    ),
    "regions": Listing(
        Region,
        (_NAME, Column("growth"), Column("spread"), *_newer(Column("factor"), Column("excess_cost", "limit", _PRICE))),
        "Demand grows by `growth` each January after the demand table ends. 0.03 is 3%.\n"
        "`spread` makes it random: the standard deviation as a share of the mean.",
        required=True,
    ),
    "junctions": Listing(
        Junction,
        (_NAME, Column("inflow", "sites"), Column("inflow_share")),
        "Points on rivers with no storage. Water balances there in every block, and leaves by channels and intakes.",
        version=2,
    ),
    "hydro": Listing(
        Hydro,
        (
            _NAME,
            _REGION,
            Column("max_turbine", unit="{flow}"),
            Column("production", unit="{power}/{flow}", filled=True),
            Column("max_storage", unit="{water}"),
            Column("min_storage", unit="{water}"),
            Column("initial_storage", unit="{water}"),
            Column("inflow", "sites"),
            Column("inflow_share"),
            Column("downstream", "water"),
            Column("min_outflow", unit="{flow}"),
            Column("outflow_penalty", "limit", unit=_WATER_PRICE),
            Column("spill_cost", unit=_WATER_PRICE),
            Column("end_value", unit=_WATER_PRICE),
            *_newer(
                Column("intake", "water"),
                Column("spill_to", "water"),
                Column("turbine_cost", unit=_WATER_PRICE),
                Column("min_turbine", unit="{flow}"),
                Column("turbine_penalty", "limit", _WATER_PRICE),
                Column("max_outflow", "limit", "{flow}"),
                Column("max_outflow_penalty", "limit", _WATER_PRICE),
                Column("max_spill", "limit", "{flow}"),
                Column("spill_penalty", "limit", _WATER_PRICE),
                Column("min_generation", unit="{power}"),
                Column("generation_penalty", "limit", _PRICE),
                Column("max_generation", "limit", "{power}"),
                Column("withdrawal", unit="{flow}"),
                Column("withdrawal_penalty", "limit", _WATER_PRICE),
                Column("evaporation", unit="{flow}"),
                Column("evaporation_slope"),
                Column("shortfall_penalty", "limit", _WATER_PRICE),
                Column("plane_penalty", "limit", _PRICE),
                Column("efficiency"),
                Column("head_loss", unit="m"),
            ),
            Column("stored_production", unit="{power}/{flow}", version=3),
            Column("inflow_production", unit="{power}/{flow}", version=3),
            Column("dead_storage", unit="{water}", version=3),
            Column("travel_hours", version=3),
            Column("earlier_outflow", unit="{flow}", version=3),
            Column("chronological", "flag", version=3),
            Column("rated_flow", unit="{flow}", version=3),
            Column("rated_power", unit="{power}", version=3),
            Column("tailrace_flow", "text", version=4),
        ),
        "Flows are {flows}. A plant with no storage is run-of-river.\n"
        "A plant receives its share of the site named in `inflow` and all that the plants above it release.",
        required=True,
    ),
    "channels": Listing(
        Channel,
        (
            _NAME,
            Column("source", "water", alias="from"),
            Column("target", "water", alias="to"),
            Column("min_flow", unit="{flow}"),
            Column("min_penalty", "limit", _WATER_PRICE),
            Column("max_flow", "limit", "{flow}"),
            Column("max_penalty", "limit", _WATER_PRICE),
            Column("cost", unit=_WATER_PRICE),
            _REGION,
            Column("consumption", unit="{power}/{flow}"),
        ),
        "Diversions and stretches of river. With no `to`, the water leaves the system.\n"
        "With a `consumption` it is a pump, which draws power in its `region`.",
        version=2,
    ),
    "thermal": Listing(
        Thermal,
        (
            _NAME,
            _REGION,
            Column("capacity", unit="{power}"),
            Column("cost", unit=_PRICE),
            Column("must_run", unit="{power}"),
            *_newer(
                Column("lead", "whole"), Column("committed", unit="{power}"), Column("build_cost", "limit", "{money}")
            ),
            Column("category", "text", version=3),
        ),
        "Capacity and must-run are {powers}.",
    ),
    "renewables": Listing(
        Renewable,
        (
            _NAME,
            _REGION,
            Column("capacity", unit="{power}"),
            Column("spread"),
            *_newer(Column("must_take", "flag"), Column("cost", unit=_PRICE)),
        ),
        "The availability table gives the mean share of capacity on offer.\n"
        "`spread` runs from 0 (always the mean) to nearly 1 (all or nothing).",
    ),
    "batteries": Listing(
        Battery,
        (
            _NAME,
            _REGION,
            Column("capacity", unit="{energy}"),
            Column("power", unit="{power}"),
            Column("efficiency"),
            Column("initial", unit="{energy}"),
            Column("cycles", "limit"),
        ),
        "`efficiency` is that of the round trip, and `cycles` the most times that one can be emptied in a stage.",
        version=2,
    ),
    "links": Listing(
        Link,
        (
            Column("source", "regions", alias="from"),
            Column("target", "regions", alias="to"),
            Column("capacity", "limit", unit="{power}", filled=True),
            Column("cost", unit=_PRICE),
            *_newer(Column("loss"), Column("reactance"), Column("label", "text")),
        ),
        "Each row is one direction. A capacity of inf is unlimited.",
    ),
    "deficit": Listing(
        DeficitTier,
        (_NAME, Column("depth"), Column("cost", unit=_PRICE), *_newer(_REGION)),
        "The cost of demand that is not met. Each tier covers a further share `depth` of a region's demand.\n"
        "The last tier has no limit.",
        required=True,
    ),
    "planes": Listing(
        Plane,
        (_PLANT, Column("constant", unit="{power}"), Column("storage"), Column("turbine"), Column("spill"), *_WHEN),
        "A plant generates at most constant + storage * its mean storage + turbine * its flow + spill * its spill.",
        version=2,
    ),
    "curves": Listing(
        CurvePoint,
        (_PLANT, Column("curve", "curves"), Column("at"), Column("level", unit="m")),
        "The level of the forebay at a storage, and of the tailrace at an outflow. Planes are fitted to these.",
        version=2,
    ),
    "constraints": Listing(
        Constraint,
        (
            _NAME,
            Column("expression", "text"),
            Column("lower", "limit"),
            Column("upper", "limit"),
            Column("penalty", "limit"),
            Column("total", "flag", alias="whole_stage"),
            *_WHEN,
            Column("block", "blocks"),
        ),
        "Your own limits on sums such as storage[Upper Lake] + 0.5 * storage[Gorge]. With no penalty one is hard.\n"
        "Of two rows with one name, the later wins where both hold.",
        version=2,
    ),
    "end_values": Listing(
        EndValue,
        (Column("reservoir", "hydro"), Column("amount"), Column("value")),
        "The worth of each further amount of water left after the last stage, the dearest first.\n"
        "With no reservoir, amounts are the energy that they all hold together.",
        version=2,
    ),
    "changes": Listing(
        Change,
        (
            Column("kind", "text", alias="table"),
            _NAME,
            Column("field", "text", alias="column"),
            Column("value", "limit"),
            *_WHEN,
            *_newer(Column("block", "blocks")),
        ),
        "A new value for one cell of another table. `from` and `until` are stages or dates such as 2028-01.\n"
        "With a `month` it holds in that month of every year. A later row wins.",
    ),
}
NEWER_TABLES = (*(kind for kind, listing in LISTINGS.items() if listing.version > 1), "noise", "end_cuts")
# What version 1 can change.
FIRST_CHANGEABLE = {
    "hydro": ("max_turbine", "max_storage", "min_storage", "production", "min_outflow", "spill_cost"),
    "thermal": ("capacity", "cost", "must_run"),
    "renewables": ("capacity",),
    "links": ("capacity", "cost"),
    "deficit": ("depth", "cost"),
}
