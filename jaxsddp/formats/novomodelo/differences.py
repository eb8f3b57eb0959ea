"""Where our problem cannot be that program's: the closest one of ours, and a warning if it may matter in this case.

That program can find or lose a capped amount of water at a price. Our plants can make up any amount, and must spill
what they do not want. The two agree as long as nobody would pay the price but to stay feasible, so each price is
compared with an estimate of the most that a unit of water could gain, or cost, on its way to the sea.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from jaxsddp.formats.cases.tabulated import Grid
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.timeline import STAGES
from jaxsddp.formats.novomodelo.waters import Waters
from jaxsddp.hydro import Case, Channel
from jaxsddp.hydro.lags import Lags
from jaxsddp.hydro.openings import inflows_with_noise
from jaxsddp.hydro.rules import FLOWS
from jaxsddp.hydro.system import HM3_AN_HOUR
from jaxsddp.hydro.timetable import positions
from jaxsddp.inflows import Additive, Truncated

PENALTIES = "penalties.json"
LAST_RESORT = 2.0  # times the most that water could gain
STAGES_IN_BREACH = 12  # for how long a soft limit on storage is taken to be missed
EXTREME_NOISE = 4.0  # standard deviations, where the openings are not given


def with_water_slacks(case: Case, source: Registry, waters: Waters) -> Case:
    """The case with a price for the water that each plant makes up, and with channels for what it throws away."""
    if not case.system.hydro:
        return case
    prices, method = waters.prices, source.negative_inflows
    table = case.timetable.of
    stakes = _Stakes(case, waters)
    gain, burden = stakes.to_the_sea()
    evaporates = (table("hydro", "evaporation") != 0) | (table("hydro", "evaporation_slope") != 0)
    withdrawal = table("hydro", "withdrawal")
    negative = _may_be_negative(case)

    def warn(where: Bool[ndarray, "stage plant block"], difference: str) -> None:
        for plant in np.flatnonzero(where.any(axis=(0, 2))):
            source.folder.warn(PENALTIES, difference, source.hydros.names[plant])

    less_evaporation = np.where(evaporates, prices["evaporation_violation_neg"], np.inf)
    bought = np.where(negative & (method == "truncation_with_penalty"), prices["inflow_nonnegativity"], np.inf)
    warn(
        less_evaporation < gain, "water may be worth more than the penalty for evaporating less, which we do not allow"
    )
    warn(np.isfinite(bought), "an inflow may be negative, and water is not bought here just up to that amount")
    warn(
        evaporates & (prices["evaporation_violation_pos"] < burden),
        "spilling may cost more than the penalty for evaporating more, which we do not allow",
    )
    warn(
        negative & waters.absent,
        "a negative inflow at a plant that is out of service is made up here, and taken from the next plant there",
    )

    capped = np.minimum(less_evaporation, bought)
    unlimited = prices["inflow_nonnegativity"] if method == "penalty" else np.inf
    price = np.minimum(unlimited, np.where(capped >= gain, capped, np.inf))
    # A plant with no source of water gets one as a last resort, which must not undercut those of the plants below it.
    dearest = np.where(np.isfinite(price), price, 0.0).max(axis=(0, 2))
    below = np.array([[dearest[river].max()] for river in stakes.rivers])
    price = np.where(np.isfinite(price), price, LAST_RESORT * gain + below)
    if source.is_cobre:  # where a plant may get back more than it is due
        price = np.where(withdrawal < 0, np.minimum(price, prices["water_withdrawal_violation_neg"]), price)
    plants = source.timeline.parts("hydro", case.system.hydro, shortfall_penalty=price / HM3_AN_HOUR)
    channels = case.system.channels + _extra_withdrawals(source, withdrawal, prices, burden)
    system = replace(case.system, hydro=plants, channels=channels, changes=tuple(source.timeline.changes))
    return replace(case, system=system)


def _extra_withdrawals(source: Registry, due: Grid, prices: dict[str, Grid], burden: ndarray) -> tuple[Channel, ...]:
    """Channels to the sea, for the plants that may prefer to withdraw too much, or to get less water back."""
    price = prices["water_withdrawal_violation_pos"]
    chosen = np.flatnonzero(((due != 0) & (price < burden)).any(axis=(0, 2))).tolist()
    names = [source.hydros.names[plant] for plant in chosen]
    for name in names if source.timeline.is_chronological.any() else ():
        source.folder.warn(PENALTIES, "a withdrawal above its target may differ by block here, and not there", name)
    channels = [Channel(f"{name} extra withdrawal", name) for name in names]
    most = np.where(due > 0, np.inf, 0.0 - due)
    return source.timeline.some_parts(
        "channels", channels, max_flow=most[:, chosen], cost=price[:, chosen] / HM3_AN_HOUR
    )


class _Stakes:
    """What is at stake at each plant, for an hour at 1 m³/s."""

    def __init__(self, case: Case, waters: Waters) -> None:
        self._case, self._waters, system = case, waters, case.system
        place = positions(system.hydro)
        self.rivers = [[place[plant.name] for plant in system.river(name)] for name in place]  # from each plant down
        self._wanted, self._unwanted = self._claims_of_constraints()
        dearest = max([1.0, *system.ever("deficit", "cost").values(), *system.ever("thermal", "cost").values()])
        on_deficit = [claim for (quantity, _), claim in self._unwanted.items() if quantity == "deficit"]
        tolls = sum(system.ever("links", "cost").values())
        self._energy_price = dearest + tolls + max(filter(np.isfinite, on_deficit), default=0.0)

    def _claims_of_constraints(self) -> tuple[dict[tuple[str, str], float], dict[tuple[str, str], float]]:
        """By quantity and name, the penalties that one unit more could avoid, and those that one unit less could."""
        dearest: dict[tuple[bool, str, str, str], float] = defaultdict(float)
        for rule in self._case.system.constraints:
            for weight, quantity, name in (term for term in rule.terms if term.coefficient):
                claim = abs(weight) * rule.penalty
                if not rule.by_block and quantity in ("storage", "start_storage", *FLOWS):
                    claim *= HM3_AN_HOUR
                for limit, more_helps in ((rule.lower, weight > 0), (rule.upper, weight < 0)):
                    if np.isfinite(limit):
                        key = more_helps, quantity, name, rule.name
                        dearest[key] = max(dearest[key], claim)
        wanted: dict[tuple[str, str], float] = defaultdict(float)
        unwanted: dict[tuple[str, str], float] = defaultdict(float)
        for (more_helps, quantity, name, _), claim in dearest.items():
            if not more_helps:
                unwanted[quantity, name] += claim
            elif np.isfinite(claim):  # a hard limit is met at no more than the other stakes
                wanted[quantity, name] += claim
        return wanted, unwanted

    def to_the_sea(self) -> tuple[Float[ndarray, "plant 1"], Float[ndarray, "plant 1"]]:
        """From each plant down, the most that more water could gain, and the most that it could cost."""
        system = self._case.system
        place = positions(system.hydro)
        rivers = self.rivers
        passing, kept, spilling = self._passing(), self._kept(), self._spilling()
        on_channels = sum(claim for (quantity, _), claim in self._wanted.items() if quantity == "channel")
        gain = np.array([passing[river].sum() + kept[river].max() + on_channels for river in rivers])
        burden = np.array([spilling[river].sum() for river in rivers])
        for pump in (channel for channel in system.channels if channel.consumption and channel.target):
            feeds_pump = np.array([place[pump.source] in river for river in rivers])
            gain = gain + feeds_pump * gain[place[str(pump.target)]]
        return np.maximum(gain, 1.0)[:, None], burden[:, None]

    def _price_of(self, price: str, where: ndarray | bool = True) -> Float[ndarray, " plant"]:
        return np.where(where, self._waters.prices[price], 0.0).max(axis=(0, 2))

    def _claims(self, claims: dict[tuple[str, str], float], *quantities: str) -> Float[ndarray, " plant"]:
        return np.array(
            [sum(claims.get((each, plant.name), 0.0) for each in quantities) for plant in self._case.system.hydro]
        )

    def _slopes(self, field: str) -> Float[ndarray, " plant"]:
        """The steepest slope of each plant's planes."""
        place = positions(self._case.system.hydro)
        steepest = np.zeros(len(place))
        for plane in self._case.system.planes:
            steepest[place[plane.plant]] = max(steepest[place[plane.plant]], abs(getattr(plane, field)))
        return steepest

    def _passing(self) -> Float[ndarray, " plant"]:
        """The gain from water that passes a plant."""
        table = self._case.timetable.of
        known = np.fmax(self._waters.productivity.given, self._waters.productivity.equivalent)
        productivity = np.maximum(np.nan_to_num(known).max(axis=0), self._slopes("turbine"))
        on_power = self._price_of("generation_violation_below", table("hydro", "min_generation") > 0)
        return (
            productivity * (self._energy_price + on_power + self._claims(self._wanted, "hydro"))
            + self._price_of("outflow_violation_below", table("hydro", "min_outflow") > 0)
            + self._price_of("turbined_violation_below", table("hydro", "min_turbine") > 0)
            + self._claims(self._wanted, "turbine", "spill", "outflow")
        )

    def _kept(self) -> Float[ndarray, " plant"]:
        """The gain from water that stays at a plant, or is withdrawn there."""
        withdrawn = self._price_of("water_withdrawal_violation_neg", self._case.timetable.of("hydro", "withdrawal") > 0)
        stages = min(self._case.stages, STAGES_IN_BREACH)
        return withdrawn + stages * self._claims(self._wanted, "storage", "start_storage")

    def _spilling(self) -> Float[ndarray, " plant"]:
        """The cost of water that a plant must let pass."""
        table = self._case.timetable.of
        return (
            self._price_of("spillage")
            + self._price_of("outflow_violation_above", np.isfinite(table("hydro", "max_outflow")))
            + np.where(np.isfinite(table("hydro", "max_spill")).any(axis=(0, 2)), np.inf, 0.0)
            + self._slopes("spill") * self._energy_price
            + self._claims(self._unwanted, "spill", "outflow")
        )


def _may_be_negative(case: Case) -> Bool[ndarray, "stage plant 1"]:
    """Whether some path of openings can make an inflow negative, by interval arithmetic."""
    model, sites = case.inflows, len(case.inflows.names)
    if isinstance(model, Truncated) or not isinstance(model, Additive):
        return np.zeros((case.stages, sites, 1), bool)
    extremes = [np.outer([-EXTREME_NOISE, EXTREME_NOISE], np.ones(sites))] * case.stages
    centre = Lags(case).initial
    radius, lowest = np.zeros_like(centre), []
    for step in inflows_with_noise(case, case.noise or extremes):
        low, high = step.shift.min(axis=0), step.shift.max(axis=0)
        centre = step.matrix @ centre + (low + high) / 2
        radius = abs(step.matrix) @ radius + (high - low) / 2
        lowest.append((centre - radius)[:sites])
    return np.array(lowest)[..., None] < -1e-9


def warn_of_its_cuts(case: Case, source: Registry) -> None:
    """That program's cost-to-go never falls below zero, and depends only on the states that a stage lists."""
    flags = [stage.part("state_variables") for stage in source.timeline.stages]
    for state, by_default, exists in (
        ("storage", True, case.system.reservoirs),
        ("inflow_lags", False, case.inflows.has_memory),
    ):
        is_listed = [each.get(state, by_default) for each in flags]
        if exists and not all(is_listed[1:]):
            difference = f"state_variables leaves {state} out of that program's cuts, so its bound is not the optimum"
            source.folder.warn(STAGES, difference)

    if Lags(case).is_split:
        difference = (
            "several stages fall in one month. That program then measures a lag against the statistics of an earlier "
            "stage, where we take the earlier month's, and its cuts leave out the month's inflows so far"
        )
        source.folder.warn(STAGES, difference)

    table = case.timetable.of
    cost = table("thermal", "cost")
    thermal = np.minimum(cost * table("thermal", "must_run"), cost * table("thermal", "capacity")).sum(axis=1)
    rewards = np.minimum(table("renewables", "cost") * table("renewables", "capacity"), 0.0).sum(axis=1)
    least = ((thermal + rewards) * case.timetable.energy_weights).sum(axis=1)
    if (gap := -least[:0:-1].cumsum().min(initial=0.0)) > 0:
        difference = "the rewards for not curtailing, or negative prices, could make the cost of later stages negative"
        source.folder.warn(PENALTIES, f"{difference}. That program stops it at zero, up to {gap:,.0f} higher")
