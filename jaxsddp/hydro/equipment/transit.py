"""Water on its way down from a plant with a travel time.

A stage's release leaves evenly over its hours, and each later stage receives the part that arrives within it. The state
`transit[node,k]` is the volume that reaches a node k stages after the one that hands it on.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.hydro.terms import Terms


class Transit:
    """`plants` are the numbers of those with a travel time, and `places` the node and the k of each state."""

    def __init__(self, case: Terms) -> None:
        system = case.system
        self._timetable = case.timetable
        self.plants = [n for n in system.where("hydro", "travel_hours", bool) if system.hydro[n].downstream]
        self._targets = [system.node[system.hydro[number].downstream] for number in self.plants]
        self._hours = case.timetable.of("hydro", "travel_hours")[:, self.plants, 0]
        depths = dict.fromkeys(self._targets, 1)
        for plant, target in enumerate(self._targets):
            reached = (len(self._shares(stage, plant)) - 1 for stage in range(case.stages))
            depths[target] = max(depths[target], len(self.earlier_hours(plant)), *reached)
        self.places = [(node, k) for node, depth in depths.items() for k in range(1, depth + 1)]
        self.labels = [f"{node},{k}" for node, k in self.places]

    def _overlaps(self, stage: int, start: float, end: float) -> Float[ndarray, " stage"]:
        """The hours of a window in each stage from this one on. Past the horizon, the last stage's length repeats."""
        hours = self._timetable.hours[stage:]
        lengths = np.r_[hours, np.full(int(end // hours[-1]) + 1, hours[-1])]
        return np.trim_zeros(np.diff(np.r_[0.0, lengths.cumsum()].clip(start, end)).round(9), "b")

    def _shares(self, stage: int, plant: int) -> Float[ndarray, " stage"]:
        travel, hours = self._hours[stage, plant], self._timetable.hours[stage]
        return self._overlaps(stage, travel, travel + hours) / hours

    def earlier_hours(self, plant: int) -> Float[ndarray, " stage"]:
        """For how long each of the first stages receives what the plant released before the study."""
        return self._overlaps(0, 0.0, self._hours[:, plant].max())

    def _placed(self, by_plant: list[ndarray]) -> Float[ndarray, "place plant"]:
        """Each plant's values for k = 1, 2 and on, in the rows of the node below it."""
        table = np.zeros((len(self.places), len(self.plants)))
        for plant, values in enumerate(by_plant):
            first = self.places.index((self._targets[plant], 1))
            table[first : first + len(values), plant] = values
        return table

    def shares(self, stage: int) -> tuple[Float[ndarray, " plant"], Float[ndarray, "place plant"]]:
        """Of each plant's release, the share that arrives within the stage, and the share that joins each state."""
        shares = [self._shares(stage, plant) for plant in range(len(self.plants))]
        return np.array([each[0] for each in shares]), self._placed([each[1:] for each in shares])

    @property
    def initial(self) -> Float[ndarray, " place"]:
        timetable, volumes = self._timetable, []
        an_hour = timetable.water_weights[0].sum() / timetable.hours[0]
        for plant, number in enumerate(self.plants):
            hours = self.earlier_hours(plant)
            stages = np.minimum(np.arange(len(hours)), len(timetable.hours) - 1)
            volumes.append(an_hour * hours * timetable.of("hydro", "earlier_outflow")[stages, number, 0])
        return self._placed(volumes).sum(axis=1)
