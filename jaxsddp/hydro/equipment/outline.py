"""What all the stages of a case share: who is joined to whom, and which parts need which variables."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from numpy.typing import ArrayLike

from jaxsddp.hydro.equipment.penalties import default_penalties
from jaxsddp.hydro.equipment.production import Planes
from jaxsddp.hydro.equipment.transit import Transit
from jaxsddp.hydro.lags import Lags
from jaxsddp.hydro.rules import Term, terms_of
from jaxsddp.hydro.terms import Terms
from jaxsddp.hydro.timetable import Timetable, names, positions, values
from jaxsddp.model.sparse import Sparse


def incidence(places: Sequence[str], chosen: Sequence[str | None], weights: ArrayLike = 1.0) -> Sparse:
    """A column for each choice, with its weight in the row of the place that it names, if it names one."""
    position = {place: number for number, place in enumerate(places)}
    rows = np.array([position.get(name, -1) if name else -1 for name in chosen], int)
    columns = np.flatnonzero(rows >= 0)
    weights = np.broadcast_to(weights, rows.shape)[columns]
    return Sparse.from_entries((len(places), len(chosen)), rows[columns], columns, weights)


def inflow_shares(parts: Sequence[Any], sites: Sequence[str]) -> Sparse:
    """What each plant or junction takes of each site's inflow."""
    return incidence(sites, [part.inflow for part in parts], values(parts, "inflow_share")).T


class Outline:
    """Worked out once for a case, so that a stage takes only array operations."""

    def __init__(self, case: Terms) -> None:
        self.case, self.system = case, case.system
        self._kept: dict[tuple[str, ...], Any] = {}

    def names(self, kind: str) -> list[str]:
        return self._keep(("names", kind), lambda: names(getattr(self.system, kind)))

    def having(self, kind: str, field: str) -> list[int]:
        """The parts in which a field is ever a limit or a quantity: neither zero nor None, or finite if a maximum."""
        test = math.isfinite if field.startswith("max_") else bool
        return self._keep(("having", kind, field), lambda: self.system.where(kind, field, test))

    def at_regions(self, kind: str, field: str = "region") -> Sparse:
        """Regions by parts: one where the part's field names the region."""

        def build() -> Sparse:
            return incidence(self.names("regions"), [getattr(part, field) for part in getattr(self.system, kind)])

        return self._keep(("regions", kind, field), build)

    def at_nodes(self, kind: str, *fields: str) -> Sparse:
        """Water nodes by parts: one at the node that is named by the first of the part's fields to be given."""

        def build() -> Sparse:
            given = (filter(None, (getattr(part, field) for field in fields)) for part in getattr(self.system, kind))
            return incidence(self.nodes, [self.system.node[next(each, None)] for each in given])

        return self._keep(("nodes", kind, *fields), build)

    def _keep(self, key: tuple[str, ...], build: Any) -> Any:
        if key not in self._kept:
            self._kept[key] = build()
        return self._kept[key]

    @cached_property
    def balanced(self) -> list[int]:
        """The plants with a water balance of their own."""
        return [number for number, plant in enumerate(self.system.hydro) if not plant.intake]

    @cached_property
    def nodes(self) -> list[str]:
        """Where water balances: those plants, and then the junctions."""
        return [self.system.hydro[number].name for number in self.balanced] + self.names("junctions")

    @cached_property
    def reservoirs(self) -> list[int]:
        storing = set(self.names("reservoirs"))
        return [number for number, name in enumerate(self.names("hydro")) if name in storing]

    @cached_property
    def short(self) -> list[int]:
        """The plants whose water can run short, through a negative inflow, a loss or a minimum storage."""
        fed = {number for number, plant in enumerate(self.system.hydro) if plant.inflow}
        return sorted(fed.union(self.reservoirs, self.having("hydro", "evaporation")))

    @cached_property
    def inflow_shares(self) -> dict[str, Sparse]:
        sites = self.case.inflows.names
        return {kind: inflow_shares(getattr(self.system, kind), sites) for kind in ("hydro", "junctions")}

    @cached_property
    def tailrace_weights(self) -> dict[str, Sparse]:
        """For each kind of flow, plants by plants: its weight in the tailrace flow, which by default is the spill."""
        position, entries = positions(self.system.hydro), defaultdict(list)
        for number, plant in enumerate(self.system.hydro):
            terms = terms_of(plant.tailrace_flow) if plant.tailrace_flow else [Term(1.0, "spill", plant.name)]
            for weight, quantity, name in terms:
                entries[quantity].append((number, position[name], weight))
        shape = len(position), len(position)
        return {quantity: Sparse.from_entries(shape, *zip(*found, strict=True)) for quantity, found in entries.items()}

    @cached_property
    def transit(self) -> Transit:
        return Transit(self.case)

    def in_order(self, stage: int) -> list[int]:
        """The plants whose water balances in each block of this stage, one block after another."""
        is_chosen = self.case.timetable.of("hydro", "chronological")[stage, :, 0]
        return [number for number in self.balanced if is_chosen[number]] if self.system.blocks[1:] else []

    @cached_property
    def lags(self) -> Lags:
        return Lags(self.case)

    @cached_property
    def timetable_ahead(self) -> Timetable:
        """As far past the horizon as any thermal plant decides."""
        return replace(self.case, stages=self.case.stages + max(plant.lead for plant in self.system.thermal)).timetable

    @cached_property
    def planes(self) -> Planes:
        return Planes(self.case)

    @cached_property
    def stored_energy(self) -> Float[ndarray, " reservoir"]:
        """What a unit of water in each reservoir can make on its way to the sea."""
        to_the_sea = self.system.to_the_sea(self.planes.nominal_production)
        return self.case.units.energy_per_water * np.array([to_the_sea[name] for name in self.names("reservoirs")])

    @cached_property
    def penalties(self) -> dict[tuple[str, str], Float[ndarray, " part"]]:
        """By kind and field, the penalties of the parts that give none."""
        return default_penalties(self.case, self.planes.best_production)
