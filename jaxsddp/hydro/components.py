"""The parts of a hydrothermal system.

Limits on power and on flows of water are rates. In physical units they are in MW and m³/s, storage is in hm³ and MWh,
and prices are for a MWh or a hm³. Otherwise a rate is an amount a stage, and energy and water each have one unit.

A penalty of None is a last resort, dearer than any deficit that the breach could avoid. One of inf makes a limit hard.
"""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Block:
    """A part of every stage with its own demand and dispatch. Only the proportions of the blocks' hours count."""

    name: str
    hours: float


@dataclass(frozen=True)
class Region:
    """A place where energy balances. With no demand it is a transshipment node.

    `demand` runs from January of the first year, in whole years of months or of weeks. Its last year then repeats,
    rising by `growth` each January. With a `spread`, demand is log-normal, with that standard deviation as a share of
    its mean.
    """

    name: str
    demand: tuple[float, ...] = (0.0,) * 12
    growth: float = 0.0
    spread: float = 0.0
    factor: float = 1.0  # multiplies the demand; changes by block give it its shape
    excess_cost: float | None = None  # of dumping a surplus, which is otherwise not allowed

    @property
    def has_demand(self) -> bool:
        return any(self.demand)

    def mean_demand(self, month: int, seasons: int = 12) -> float:
        """The demand `month` months after January of the first year, or that many weeks if a year has 52 seasons."""
        years_past_the_end = max(0, (month - len(self.demand)) // seasons + 1)
        return self.demand[month - seasons * years_past_the_end] * (1 + self.growth) ** years_past_the_end


@dataclass(frozen=True)
class Hydro:
    """A hydro plant. With no storage it is run-of-river, and with production 1 its water is energy.

    Unless it is `chronological`, its water balances over the whole stage, so even without storage it can move water
    from one block to another.
    """

    name: str
    region: str
    max_turbine: float
    production: float = 1.0  # power from a unit of flow, where the plant has no planes or curves
    max_storage: float = 0.0
    min_storage: float = 0.0
    initial_storage: float = 0.0
    inflow: str | None = None  # the site of the inflow model that feeds it, besides the plants upstream
    inflow_share: float = 1.0
    downstream: str | None = None  # a plant or a junction
    min_outflow: float = 0.0  # of turbined and spilled water together
    outflow_penalty: float | None = None
    spill_cost: float = 0.0
    end_value: float = 0.0  # of a unit still in storage after the last stage
    intake: str | None = None  # the junction or other plant whose water it takes, if it has no balance of its own
    spill_to: str | None = None  # where spill goes, if not downstream
    turbine_cost: float = 0.0
    min_turbine: float = 0.0
    turbine_penalty: float | None = None
    max_outflow: float = math.inf
    max_outflow_penalty: float | None = None
    max_spill: float = math.inf
    spill_penalty: float | None = None
    min_generation: float = 0.0
    generation_penalty: float | None = None
    max_generation: float = math.inf
    withdrawal: float = 0.0  # negative for water that is returned
    withdrawal_penalty: float | None = None
    evaporation: float = 0.0  # a flow, to which the slope adds for each unit of the stage's mean storage
    evaporation_slope: float = 0.0
    shortfall_penalty: float | None = None  # for water that is made up when the balance runs short
    plane_penalty: float | None = None  # for generation above the planes, which a large spill can push below zero
    efficiency: float = 0.9  # this and the loss of head in metres serve only to fit planes to curves
    head_loss: float = 0.0
    # These three serve only to report water as energy. By default they follow the production and the least min_storage.
    stored_production: float | None = None  # power from a unit of flow, as a mean over the lake's levels
    inflow_production: float | None = None  # the same at its usual level
    dead_storage: float | None = None
    rated_flow: float | None = None  # up to which planes are fitted; by default the largest `max_turbine`
    rated_power: float | None = None  # at which the generation that they are fitted to stops
    travel_hours: float = 0.0  # that its outflow takes to reach `downstream`
    earlier_outflow: float = 0.0  # from before the study, which is still on its way
    chronological: bool = False  # whether its water balances in each block in turn, and not over the whole stage
    tailrace_flow: str = ""  # a sum of flows that takes the place of its spill in its planes


@dataclass(frozen=True)
class Junction:
    """A point on a river with no storage, where water balances in every block. It leaves by channels and intakes."""

    name: str
    inflow: str | None = None
    inflow_share: float = 1.0


@dataclass(frozen=True)
class Channel:
    """A way for water between plants or junctions, or to the sea. With a `consumption` of power it is a pump."""

    name: str
    source: str
    target: str | None = None
    min_flow: float = 0.0
    min_penalty: float | None = None
    max_flow: float = math.inf
    max_penalty: float = math.inf
    cost: float = 0.0
    region: str | None = None  # where a pump draws its power
    consumption: float = 0.0  # power for a unit of flow


@dataclass(frozen=True)
class Thermal:
    """With a `lead`, its mean output in a stage is decided that many stages before.

    With a `build_cost` it is a candidate, which runs only from the stage after the policy pays that.
    """

    name: str
    region: str
    capacity: float
    cost: float
    must_run: float = 0.0
    lead: int = 0
    committed: float | None = None  # what was decided before the study for its first stages; by default, must-run
    build_cost: float | None = None  # inf in a stage in which it cannot be built
    category: str = ""  # such as gas or contracts, under which results add up its generation and its cost


@dataclass(frozen=True)
class Renewable:
    """A source that can be curtailed, unless it is `must_take`.

    The share of its capacity on offer has a beta distribution, with mean `availability` by month or week. Its standard
    deviation is `spread` times the largest that a share with that mean can have, so 0 is certain and 1 is on or off.
    """

    name: str
    region: str
    capacity: float
    availability: tuple[float, ...] = (1.0,) * 12
    spread: float = 0.0
    must_take: bool = False
    cost: float = 0.0


@dataclass(frozen=True)
class Battery:
    """Stored energy. Blocks have no order in time, so `cycles` limits how often it can be emptied in a stage."""

    name: str
    region: str
    capacity: float
    power: float
    efficiency: float = 1.0  # of the round trip
    initial: float = 0.0
    cycles: float = math.inf


@dataclass(frozen=True)
class Link:
    """A one-way connection between regions. Its capacity and cost are for what is sent.

    The two directions of a line share a `reactance`. Around every loop of such lines, flows obey the DC power flow.
    """

    source: str
    target: str
    capacity: float = math.inf
    cost: float = 0.0
    loss: float = 0.0  # the share that does not arrive
    reactance: float | None = None
    label: str = ""  # tells apart links between the same regions, such as tranches with rising losses

    @property
    def name(self) -> str:
        return f"{self.source}->{self.target} {self.label}".rstrip()


@dataclass(frozen=True)
class DeficitTier:
    """The cost of shedding a further `depth` of a region's demand. The last tier has no limit, whatever its depth.

    A region with tiers of its own uses only those.
    """

    name: str
    depth: float
    cost: float
    region: str | None = None
