"""Water values against stored energy, read off a policy's cuts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.hydro.case import Case
from jaxsddp.hydro.equipment.outline import Outline
from jaxsddp.hydro.results.energy import HOURS_A_MONTH, WaterAsEnergy
from jaxsddp.hydro.results.quantities import WHOLE_SYSTEM
from jaxsddp.model.policy import Policy
from jaxsddp.presolve.lower_bounds import proven_lower_bounds

PERCENTS = range(0, 101, 5)

Row = tuple[int, str, str, int, float, float, float]


class WaterTable:
    """For the end of each stage, with every reservoir equally full and the inflows typical of the season.

    An area's water value is what a further unit of energy saves, if it is spread over the area's reservoirs by their
    sizes. The cost-to-go is that of the whole system. Both are in the money of the stage itself, as prices are.
    """

    def __init__(self, case: Case, policy: Policy) -> None:
        problem = policy.problem
        if problem.variant:
            raise InputError(f"the run was trained with {problem.variant}, so its cuts are not plain costs")
        if not case.system.reservoirs or len(policy.cuts) < 2:
            raise InputError("the run has no reservoir, or only one stage, so its cuts hold no water values")
        self._case, self._policy = replace(case, stages=len(problem.stages)), policy
        self._outline = Outline(self._case)
        self._energy = WaterAsEnergy(self._outline)
        lakes, units = case.system.reservoirs, case.units
        self._places = [problem.states.index(f"storage[{lake.name}]") for lake in lakes]
        homes = np.array([lake.region for lake in lakes])
        regions = {region.name: homes == region.name for region in case.system.regions if region.name in homes}
        self._areas = {WHOLE_SYSTEM: np.ones(len(lakes), bool)} | (regions if len(regions) > 1 else {})
        self.units = self._energy.unit, f"{units.money}/{units.energy}", units.money

    def rows(self) -> Iterator[Row]:
        """The stage, its date, the area, how full it is in percent, its stored energy, its value and the cost-to-go."""
        case, policy, energy = self._case, self._policy, self._energy
        shares, least = np.array(PERCENTS) / 100, proven_lower_bounds(policy.problem)
        hours = HOURS_A_MONTH if case.units.physical else 1.0
        for stage in range(len(policy.cuts) - 1):
            typical = np.r_[policy.problem.initial, self._outline.lags.typical(stage)]
            states = np.tile(typical, (len(shares), 1))
            states[:, self._places] = energy.dead + shares[:, None] * energy.useful
            discount = case.discount_after(stage)
            by_cuts = policy.cost_to_go(stage + 1, states)
            cost = discount * np.maximum(by_cuts, least[stage + 1])
            savings = discount * policy.water_values(stage + 1, states)[:, self._places] * energy.useful
            savings[by_cuts < least[stage + 1]] = 0.0
            capacity = energy.per_volume(stage) * energy.useful
            for area, members in self._areas.items():
                most = capacity[members].sum()
                values = savings[:, members].sum(axis=1) / (hours * most if most > 0 else np.nan)
                for percent, *figures in zip(
                    PERCENTS, (most * shares).tolist(), values.tolist(), cost.tolist(), strict=True
                ):
                    yield stage + 1, case.date(stage), area, percent, figures[0], figures[1], figures[2]
