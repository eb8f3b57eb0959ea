"""Each stage's cost, in all and by kind."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from jaxsddp.hydro.equipment.outline import Outline
from jaxsddp.hydro.results.step import Found, Step
from jaxsddp.model.problem import Stage

# The kind of cost that each family of variables bears. A thermal plant's is its category, if it has one.
OPERATING = {
    "thermal": "thermal",
    "deficit": "deficit",
    "renewable": "renewable",
    "flow": "transmission",
    "turbine": "turbining",
    "spill": "spill",
    "channel": "channels",
    "excess": "excess",
    "building": "investment",
}
PENALTIES = {
    "outflow_shortfall": "minimum outflow penalty",
    "max_outflow_violation": "maximum outflow penalty",
    "min_turbine_violation": "minimum turbining penalty",
    "max_spill_violation": "maximum spill penalty",
    "min_generation_violation": "minimum generation penalty",
    "plane_violation": "production plane penalty",
    "withdrawal_violation": "withdrawal penalty",
    "min_flow_violation": "channel flow penalty",
    "max_flow_violation": "channel flow penalty",
    "lower_violation": "constraint penalty",
    "upper_violation": "constraint penalty",
    "water_shortfall": "made-up water penalty",
    "junction_violation": "made-up water penalty",
}
_KINDS = OPERATING | PENALTIES
# The worth of what the last stage leaves would dwarf that stage's own cost, so it is no part of it.
_END_VALUES = ("storage[", "end_storage[", "end_cost")


class Ledger:
    """`kinds` are those that have a price in some stage."""

    def __init__(self, outline: Outline, stages: Sequence[Stage]) -> None:
        self._categories = {plant.name: plant.category for plant in outline.system.thermal if plant.category}
        self._block_names = sorted(outline.names("blocks"), key=len, reverse=True)
        self._kind_of: dict[str, str | None] = {}
        priced = {
            self._kind(stage.columns[column])
            for stage in stages
            for column in np.flatnonzero(np.atleast_2d(stage.cost).any(axis=0)).tolist()
        }
        in_order = dict.fromkeys(["thermal", *self._categories.values(), *_KINDS.values()])
        self.kinds = [kind for kind in in_order if kind in priced]

    def _kind(self, column: str) -> str | None:
        if column not in self._kind_of:
            family, _, label = column.removesuffix("]").partition("[")
            block = next((f",{name}" for name in self._block_names if label.endswith(f",{name}")), "")
            category = self._categories.get(label.removesuffix(block)) if family == "thermal" else None
            self._kind_of[column] = category or _KINDS.get(family)
        return self._kind_of[column]

    def _places(self, stage: Stage) -> Int[ndarray, " column"]:
        """The place of each variable's kind, or -1."""
        place: dict[str | None, int] = {kind: number for number, kind in enumerate(self.kinds)}
        return np.array([place.get(self._kind(column), -1) for column in stage.columns])

    def costs(self, now: Step) -> Found:
        paid, total = now.drawn(now.stage.cost) * now.values, now.simulation.costs[:, now.step]
        if now.number == now.outline.case.stages - 1:
            total = total - paid[:, [name.startswith(_END_VALUES) for name in now.stage.columns]].sum(axis=1)
        by_kind = paid @ (self._places(now.stage)[:, None] == np.arange(len(self.kinds)))
        return {"cost": (total[:, None], ["cost"], now.units.money), "costs": (by_kind, self.kinds, now.units.money)}
