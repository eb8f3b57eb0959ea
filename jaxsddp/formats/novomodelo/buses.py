"""Buses: their loads, and the price of the load that is not met."""

from __future__ import annotations

import numpy as np

from jaxsddp.formats.cases.tabulated import Grid
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.hydro import DeficitTier, Region, Thermal

LOADS = "scenarios/load_seasonal_stats.parquet"
GIVEN_LOADS = "scenarios/external_load_scenarios.parquet"
DEPTHS = "constraints/penalty_overrides_bus_deficit.parquet"
UNLIMITED_MW = 1e6
NEGLIGIBLE_MW = 1e-6


class Buses:
    """That program's deficit segments are in MW, and a bus may send on more deficit than it has load.

    Our tiers are shares of demand. So whatever a segment holds beyond the load of its bus becomes a thermal plant.
    """

    def __init__(self, case: Registry) -> None:
        self._case, self._time = case, case.timeline
        count = len(case.buses.names)
        self._mean, spread = (self._time.grid([0.0] * count) for _ in range(2))
        self._time.override(LOADS, case.buses, {"mean_mw": self._mean, "std_mw": spread})
        if "load" in case.external:
            given = self._time.given_for_certain(GIVEN_LOADS, case.buses, "value_mw")
            self._mean = np.where(np.isnan(given), self._mean, given)
            spread *= np.isnan(given)
        if spread.any():
            case.folder.refuse(LOADS, "a std_mw above zero")
        self._factor = self._time.block_factors("scenarios/load_factors.json", "load_factors", case.buses)
        self.load: Grid = self._mean * self._factor
        self.has_load = self._mean.any(axis=(0, 2))
        self._costs, self._depths = self._read_segments()
        self._beyond_load: dict[tuple[int, int], Thermal] = {}  # by bus and segment

    def _read_segments(self) -> tuple[list[list[float]], list[Grid]]:
        """For each bus, the cost of each segment, and its MW by stage, segment and block."""
        case = self._case
        usual = case.penalties["bus"]["deficit_segments"]
        curves = [usual, *case.buses.each("deficit_segments", default=usual)]
        costs = [[float(segment["cost"]) for segment in curve] for curve in curves][1:]
        depths = [self._time.grid([segment.get("depth_mw", np.inf) for segment in curve]) for curve in curves][1:]
        with case.folder.blaming(DEPTHS):
            for row, stage, block in self._time.dated_rows(DEPTHS, ("bus_id", "segment_index"), ["depth_mw"]):
                depth = np.inf if row["depth_mw"] is None else row["depth_mw"]
                depths[case.buses.place[row["bus_id"]]][stage, row["segment_index"], block] = depth
        return costs, depths

    def regions(self) -> tuple[Region, ...]:
        time, buses, factor = self._time, self._case.buses, self._factor
        excess = time.grid([self._case.penalties["bus"]["excess_cost"]] * len(buses.names))
        time.override("constraints/penalty_overrides_bus.parquet", buses, {"excess_cost": excess})
        if time.frame.calendar.days:  # stages are then not the seasons of a series
            level = self._mean.max(axis=(0, 2))
            demand = [(each,) * 12 for each in level.tolist()]
            factor = self.load / np.where(level > 0, level, 1.0)[:, None]
        else:
            demand = [time.demand(series) if series.any() else Region.demand for series in self._mean[..., 0].T]
        regions = [Region(name, series) for name, series in zip(buses.names, demand, strict=True)]
        return time.parts("regions", regions, factor=factor, excess_cost=excess)

    def tiers(self) -> tuple[DeficitTier, ...]:
        loaded = np.flatnonzero(self.has_load).tolist()
        curves = {tuple(self._costs[bus]) for bus in loaded}
        if len(curves) == 1 and len(costs := curves.pop()) == 1:
            return (DeficitTier("deficit", 1.0, costs[0]),)
        tiers = [
            DeficitTier(f"{name} {number}", 1.0, cost, name)
            for name, bus in zip(np.array(self._case.buses.names)[loaded].tolist(), loaded, strict=True)
            for number, cost in enumerate(self._costs[bus], 1)
        ]
        shares = [self._shares(bus) for bus in loaded]
        return self._time.parts("deficit", tiers, depth=np.concatenate(shares, axis=1)) if tiers else ()

    def _shares(self, bus: int) -> Grid:
        """The share of the bus's load that each of its segments covers."""
        reached = self._depths[bus].cumsum(axis=1) / np.maximum(self.load[:, [bus]], 1e-9)
        return np.diff(np.minimum(reached, 1.0), axis=1, prepend=0.0)

    def deficit_beyond_load(self, is_constrained: bool) -> tuple[Thermal, ...]:
        """The thermal plants that stand for it, wherever it could be of use.

        `is_constrained` says that a generic constraint could make any deficit useful, whatever its price.
        """
        case, capacities = self._case, []
        dearest = max(
            (costs[-1] for costs, loaded in zip(self._costs, self.has_load, strict=True) if loaded), default=0
        )
        pumping = {case.buses.place[id] for id in case.pumps.each("bus_id")}
        for bus, name in enumerate(case.buses.names):
            spare = np.minimum(self._depths[bus], UNLIMITED_MW) - self._shares(bus) * self.load[:, [bus]]
            if self.has_load[bus]:
                spare[:, -1] = 0.0  # our last tier has no limit either
            for segment, cost in enumerate(self._costs[bus]):
                if spare[:, segment].max() > NEGLIGIBLE_MW and (cost < dearest or bus in pumping or is_constrained):
                    plant = Thermal(f"{name} deficit {segment + 1}", name, 0.0, cost, category="deficit")
                    self._beyond_load[bus, segment] = plant
                    capacities.append(spare[:, segment].clip(0))
        if not capacities:
            return ()
        return self._time.some_parts("thermal", list(self._beyond_load.values()), capacity=np.stack(capacities, axis=1))

    def deficit_terms(self, bus: int) -> list[tuple[str, str]]:
        """The quantities and names that add up to the deficit of a bus."""
        own = [("deficit", self._case.buses.names[bus])] if self.has_load[bus] else []
        return own + [("thermal", plant.name) for (home, _), plant in self._beyond_load.items() if home == bus]
