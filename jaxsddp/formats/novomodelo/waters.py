"""Hydro plants through their lives: absent, then filling, then operating, and perhaps absent again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.tabulated import Grid
from jaxsddp.formats.novomodelo.heads import Heads
from jaxsddp.formats.novomodelo.prices import read_prices
from jaxsddp.formats.novomodelo.productivity import MODELS, Productivity
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.formats.novomodelo.travel import read_travel
from jaxsddp.formats.novomodelo.turbines import LIMITS, MAX_FLOW, MAX_POWER, MIN_FLOW, MIN_POWER, Turbines
from jaxsddp.hydro import Change, CurvePoint, Hydro, Plane
from jaxsddp.hydro.rules import Term, expression_of
from jaxsddp.hydro.system import HM3_AN_HOUR

BOUNDS = "constraints/hydro_bounds.parquet"
# Our field, and the name of its price.
_WATER_PRICES = {
    "turbine_cost": "turbined",
    "turbine_penalty": "turbined_violation_below",
    "outflow_penalty": "outflow_violation_below",
    "max_outflow_penalty": "outflow_violation_above",
    "withdrawal_penalty": "water_withdrawal_violation_neg",
}


class Waters:
    """The hydro plants of a case. Masks have the shape of a grid, or one that broadcasts to it."""

    def __init__(self, case: Registry) -> None:
        self._case, self._time, self._hydros = case, case.timeline, case.hydros
        self._heads = Heads(case)
        self.productivity = Productivity(case, self._heads)
        self.limits = self._read_limits()
        self.prices = read_prices(case)
        self.turbines = Turbines(case, self.limits)
        self.initial = np.array([case.storage[id] for id in case.hydros.place], float)

        filling_starts = np.array(case.hydros.each("filling", "start_stage_id", default=np.inf))
        self.is_new = np.isfinite(filling_starts)[:, None]  # a lake that is to be filled
        self.operating = self._time.in_service(case.hydros)
        self.filling = (filling_starts <= self._time.ids[:, None])[..., None] & ~self.operating
        self.absent = ~self.operating & ~self.filling
        self.retired = self.absent & np.logical_or.accumulate(self.operating)
        self.travel = read_travel(case, self.absent)

        self._low = np.where(self.absent, self.initial[:, None], self.limits["min_storage_hm3"] * ~self.is_new)
        self._high = np.where(self.absent, self.initial[:, None], self.limits["max_storage_hm3"])
        is_fixed = np.isclose([self._low, self._high], self.initial[:, None], rtol=1e-9, atol=0).all(axis=(0, 1, 3))
        self.fixed = np.where(is_fixed, self.initial, np.nan)  # a storage that cannot vary needs no state

        self.runs = self.operating & (self.turbines.maximum(MAX_FLOW) > 0)
        # Planes would charge a plant that stands still for its spill. Cobre keeps them, and Novomodelo drops them.
        self._held = self.operating & self.runs.any(axis=(0, 2))[:, None] if case.is_cobre else self.runs
        self._by_planes = self.productivity.by_planes & self._held.any(axis=2)
        self.constant = ~self.productivity.by_planes[..., None] & self.runs
        self.has_planes = self._by_planes.any(axis=0)[:, None]

    def _read_limits(self) -> dict[str, Grid]:
        time, hydros = self._time, self._hydros
        given = {
            "min_storage_hm3": hydros.each("reservoir", "min_storage_hm3"),
            "max_storage_hm3": hydros.each("reservoir", "max_storage_hm3"),
            "min_outflow_m3s": hydros.each("outflow", "min_outflow_m3s"),
            "max_outflow_m3s": hydros.each("outflow", "max_outflow_m3s", default=np.inf),
            "min_spillage_m3s": hydros.each("spillage", "min_spillage_m3s", default=0.0),
            "max_spillage_m3s": hydros.each("spillage", "max_spillage_m3s", default=np.inf),
            "max_diversion_m3s": hydros.each("diversion", "max_flow_m3s", default=np.inf),
            "filling_min_rate_m3s": hydros.each("filling", "filling_min_rate_m3s", default=0.0),
            **{limit: hydros.each("generation", limit) for limit in LIMITS},
            **{name: [0.0] * len(hydros.names) for name in ("min_diversion_m3s", "water_withdrawal_m3s")},
        }
        limits = {name: time.grid(values) for name, values in given.items()}
        time.override(BOUNDS, hydros, limits)
        return limits

    def plants(self) -> tuple[tuple[Hydro, ...], tuple[Plane, ...], tuple[CurvePoint, ...]]:
        """The plants, the planes that are given, and the curves of the plants whose planes we must fit."""
        grids = self._generation() | self._flows() | self._storage() | self._penalties() | self._energy()
        grids |= self.travel
        grids["chronological"] = np.broadcast_to(1.0 * self._time.is_chronological[:, None, None], self.runs.shape)
        planes = self._heads.planes(self._by_planes, self.productivity.computed, self.fixed)
        to_fit = self.has_planes[:, 0] & self.productivity.computed & (not self._case.fitted)
        plants, curves = [], []
        for place, record in enumerate(self._hydros.records):
            plant = self._plant(place)
            if to_fit[place]:
                # Of the last year, so that next month's deck gets the same planes and can keep this month's cuts.
                flow = float(self.productivity.fitted_flow[-12:, place].mean())
                plant = replace(plant, rated_flow=flow, rated_power=record["generation"]["max_generation_mw"])
                plant = replace(plant, **self._heads.turbine_data(place))  # type: ignore[arg-type]
                curves += self._heads.curves(place, flow or grids["max_turbine"][:, place].max(), self.fixed[place])
                if self.constant[:, place].any():
                    self._case.folder.refuse(MODELS, "without --fitted, fpha in only some stages", plant.name)
            plants.append(plant)
            record.ignore("tailrace", "efficiency", "hydraulic_losses")
        parts = self._time.parts("hydro", plants, **grids)
        parts = tuple(replace(part, chronological=bool(part.chronological)) for part in parts)
        return (
            tuple(map(self._with_room, parts, self._hydros.each("reservoir", "max_storage_hm3"))),
            planes,
            tuple(curves),
        )

    def _plant(self, place: int) -> Hydro:
        case, record, name = self._case, self._hydros.records[place], self._hydros.names[place]
        below = record.get("downstream_id")
        return Hydro(
            name,
            case.buses.name(case.buses_of(place)[0]),
            0.0,
            initial_storage=float(self.initial[place]) if np.isnan(self.fixed[place]) else 0.0,
            inflow=name,
            downstream=None if below is None else self._hydros.name(below),
            spill_penalty=np.inf,
            dead_storage=record["reservoir"]["min_storage_hm3"] if np.isnan(self.fixed[place]) else None,
            tailrace_flow=self._tailrace_flow(place),
        )

    def _tailrace_flow(self, place: int) -> str:
        hydros = self._hydros
        record, name = hydros.records[place], hydros.names[place]
        if not self.has_planes[place, 0]:
            record.ignore("tailrace_flow")
            return ""
        given = record.part("tailrace_flow")
        terms = [Term(given.get("own_outflow_factor", 1.0), "spill", name)]
        for quantity, key in (("outflow", "outflow_influences"), ("inflow", "incremental_inflow_influences")):
            for other in given.get(key, []):
                terms.append(Term(other["factor"], quantity, hydros.name(other["hydro_id"])))
                if quantity == "outflow" and self.absent[:, hydros.place[other["hydro_id"]]].any():
                    self._case.folder.refuse(hydros.file, "an outflow influence of a plant out of service", name)
        return "" if terms == [Term(1.0, "spill", name)] else expression_of(terms)

    def _with_room(self, plant: Hydro, capacity: float) -> Hydro:
        """A lake keeps its whole capacity, and a lower limit at the end of its first stage is then a change."""
        room = max(plant.initial_storage, capacity)
        if plant.dead_storage is None or room <= plant.max_storage:
            return plant
        self._time.changes.insert(0, Change("hydro", plant.name, "max_storage", plant.max_storage))
        return replace(plant, max_storage=room)

    def _energy(self) -> dict[str, Grid]:
        """What that program reports stored energy and inflow energy by."""
        given = {"stored_production": self.productivity.integrated, "inflow_production": self.productivity.equivalent}
        return {
            field: np.broadcast_to(np.nan_to_num(productivity).clip(0)[..., None], self.runs.shape)
            for field, productivity in given.items()
        }

    def _generation(self) -> dict[str, Grid]:
        productivity = np.broadcast_to(self.productivity.given[..., None], self.runs.shape)
        if unknown := np.flatnonzero((self.constant & np.isnan(productivity)).any(axis=(0, 2))).tolist():
            name = self._hydros.names[unknown[0]]
            raise InputError(f"{self._case.folder.path / MODELS}: has no productivity for {name}")
        productivity = np.nan_to_num(productivity)
        # For any other plant, our LP turns the limit on generation into one on flow by itself.
        by_flow = self.constant & (self.turbines.has_several_groups[:, None] | self.has_planes)
        max_turbine = np.where(by_flow, self.turbines.maximum_flow_at(productivity), self.turbines.maximum(MAX_FLOW))
        obliged = ~self.absent if self._case.is_cobre else self.runs
        return {
            "production": np.where(self.constant.any(axis=2, keepdims=True), productivity, productivity[:1]),
            "max_turbine": max_turbine * self.runs,
            "max_generation": self.turbines.maximum(MAX_POWER) * self.runs,
            "min_turbine": self.turbines.minimum(MIN_FLOW) * obliged,
            "min_generation": self.turbines.minimum(MIN_POWER) * obliged,
        }

    def _flows(self) -> dict[str, Grid]:
        """A plant that is absent spills all that reaches it, and the next one down meets its withdrawal."""
        limits, absent = self.limits, self.absent
        for limit in (MIN_FLOW, MIN_POWER, "min_outflow_m3s", "water_withdrawal_m3s") if self._case.is_cobre else ():
            for plant in np.flatnonzero((limits[limit] * absent).any(axis=(0, 2))).tolist():
                what = f"in Cobre, {limit} while a plant is out of service"
                self._case.folder.refuse(self._hydros.file, what, self._hydros.names[plant])
        return {
            "min_outflow": limits["min_outflow_m3s"] * ~absent,
            "max_outflow": np.where(absent, np.inf, limits["max_outflow_m3s"]),
            "max_spill": np.where(absent, np.inf, limits["max_spillage_m3s"]),
            "withdrawal": self._withdrawal(),
        }

    def _withdrawal(self) -> Grid:
        own = self.limits["water_withdrawal_m3s"]
        withdrawal = own * ~self.absent
        for stage, giver in np.argwhere(self.absent[..., 0]).tolist():
            takers = [plant for plant in self._case.below(giver) if not self.absent[stage, plant, 0]]
            withdrawal[stage, takers[:1]] += own[stage, giver]
        return withdrawal

    def _storage(self) -> dict[str, Grid]:
        """A retired lake keeps whatever it held, by a constraint."""
        constant, slope = (grid * ~self.absent for grid in self._heads.evaporation())
        varies = np.isnan(self.fixed)[:, None]
        fullest = self._high.max(axis=0)
        return {
            "min_storage": np.where(self.retired, 0.0, self._low) * varies,
            "max_storage": np.where(self.retired, fullest, self._high) * varies,
            "evaporation": constant + slope * np.nan_to_num(self.fixed)[:, None],
            "evaporation_slope": slope * varies + 0.0,
        }

    def _penalties(self) -> dict[str, Grid]:
        prices = self.prices
        above_planes = np.where(self._by_planes[..., None] & ~self._held, 0.0, prices["fpha_violation"])
        return {
            **{field: prices[name] / HM3_AN_HOUR for field, name in _WATER_PRICES.items()},
            "spill_cost": prices["spillage"] / HM3_AN_HOUR * ~self.absent,
            "generation_penalty": prices["generation_violation_below"],
            "plane_penalty": np.where(self.constant & self.has_planes, np.inf, above_planes),
        }
