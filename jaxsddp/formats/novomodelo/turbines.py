"""A plant's limits on turbined flow and generation, from its own and from those of its unit groups."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from jaxsddp.formats.cases.tabulated import Grid
from jaxsddp.formats.novomodelo.registry import Registry

GROUP_BOUNDS = "constraints/hydro_unit_group_bounds.parquet"
MIN_FLOW, MAX_FLOW = "min_turbined_m3s", "max_turbined_m3s"
MIN_POWER, MAX_POWER = "min_generation_mw", "max_generation_mw"
LIMITS = (MIN_FLOW, MAX_FLOW, MIN_POWER, MAX_POWER)
TOLERANCE = 1e-9


class Turbines:
    """A group or a plant can run only if both its maximums are above zero."""

    def __init__(self, case: Registry, plant_limits: dict[str, Grid]) -> None:
        self._case, self._plants = case, plant_limits
        by_plant = case.hydros.each("unit_groups")
        groups = [(plant, group) for plant, own in enumerate(by_plant) for group in own]
        self._owners = np.array([plant for plant, _ in groups], int)
        self._groups = {limit: case.timeline.grid([group[limit] for _, group in groups]) for limit in LIMITS}
        place = {(plant, group["id"]): number for number, (plant, group) in enumerate(groups)}
        with case.folder.blaming(GROUP_BOUNDS):
            for row, stage, block in case.timeline.dated_rows(
                GROUP_BOUNDS, ("hydro_id", "hydro_unit_group_id"), LIMITS
            ):
                group = place[case.hydros.place[row["hydro_id"]], row["hydro_unit_group_id"]]
                for limit in (limit for limit in LIMITS if row[limit] is not None):
                    self._groups[limit][stage, group, block] = row[limit]
        for _, group in groups:
            group.ignore("name")
        self.has_several_groups = np.array([len(own) > 1 for own in by_plant], bool)
        self.feeds_several_buses = np.array([len(case.buses_of(plant)) > 1 for plant in range(len(by_plant))], bool)
        self._buses = np.array([group["bus_id"] for _, group in groups], int)
        self._group_runs = _can_run(self._groups)

    def _by_plant(self, by_group: Grid) -> Grid:
        total = np.zeros_like(self._plants[MAX_FLOW])
        np.add.at(total.swapaxes(0, 1), self._owners, by_group.swapaxes(0, 1))
        return total

    def availability(self) -> Grid:
        """The MW of all the groups of each plant."""
        return self._by_plant(self._groups[MAX_POWER])

    def maximum(self, limit: str) -> Grid:
        groups = self._by_plant(self._groups[limit] * self._group_runs)
        return np.minimum(self._plants[limit], groups) * _can_run(self._plants)

    def maximum_flow_at(self, productivity: Grid) -> Grid:
        """With a constant productivity, each group is held by the tighter of its own flow and its own power."""

        def tighter(limits: dict[str, Grid], productivity: Grid) -> Grid:
            by_power = limits[MAX_POWER] / np.where(productivity > 0, productivity, np.nan)
            return np.fmin(limits[MAX_FLOW], by_power) * _can_run(limits)

        groups = self._by_plant(tighter(self._groups, productivity[:, self._owners]))
        return np.minimum(tighter(self._plants, productivity), groups)

    def at_bus(self, plant: int, bus: int, limit: str, productivity: ndarray | None = None) -> ndarray:
        """By stage and block, the sum over a plant's groups at a bus that can run. A productivity caps their power."""
        chosen = (self._owners == plant) & (self._buses == bus)
        own, flow = (self._groups[each][:, chosen] for each in (limit, MAX_FLOW))
        capped = own if productivity is None else np.fmin(own, flow * productivity[:, None])
        return (capped * self._group_runs[:, chosen]).sum(axis=1)

    def minimum(self, limit: str) -> Grid:
        """The greater of the plant's and of all its groups', less what falls to the groups that cannot run.

        The groups of a plant at several buses have their minimums by bus, so only a greater one of the plant's is left.
        """
        groups = self._by_plant(self._groups[limit])
        is_covered = self.feeds_several_buses[:, None] & (self._plants[limit] <= groups + TOLERANCE)
        if self._case.is_cobre:  # which heeds only the groups
            return groups * ~self.feeds_several_buses[:, None]
        idle = self._by_plant(self._groups[limit] * ~self._group_runs)
        return (np.maximum(self._plants[limit], groups) - idle).clip(0) * ~is_covered


def _can_run(limits: dict[str, Grid]) -> ndarray:
    return (limits[MAX_FLOW] > TOLERANCE) & (limits[MAX_POWER] > TOLERANCE)
