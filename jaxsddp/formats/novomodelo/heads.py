"""What depends on the level of a lake: production and evaporation. That solver's fit, or the curves for ours."""

from __future__ import annotations

from calendar import monthrange
from collections import defaultdict
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray
from numpy.polynomial.polynomial import polyval

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.tabulated import Grid
from jaxsddp.formats.novomodelo.records import Folder
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.hydro import CurvePoint, Plane
from jaxsddp.hydro.equipment.production import SPILL_RANGE, WATER_POWER

GEOMETRY, TAILRACES = "system/hydro_geometry.parquet", "system/tailrace_curves.parquet"
GIVEN_PLANES, FITTED_PLANES = "system/fpha_hyperplanes.parquet", "hydro_models/fpha_hyperplanes.parquet"
FITTED_EVAPORATION = "hydro_models/evaporation_models.parquet"
_GAMMAS = ("gamma_0", "gamma_v", "gamma_q", "gamma_s")
_POWERS = tuple(f"coefficient_{power}" for power in range(5))
TAILRACE_POINTS = 13
USUAL_FILL = 0.65  # of the lake below, whose level backs up into a tailrace


class Heads:
    def __init__(self, case: Registry) -> None:
        self._case, self._plants = case, case.hydros.records
        self._geometry = self._by_plant(case.folder, GEOMETRY, ("volume_hm3", "height_m", "area_km2"))
        self._tailraces = self._by_plant(
            case.folder,
            TAILRACES,
            ("family_id", "outflow_min_m3s", "outflow_max_m3s", *_POWERS),
            ("segment_id", "downstream_reference_level_m"),
        )

    def _by_plant(self, folder: Folder, file: str, needed: Any, optional: Any = ()) -> dict[int, list[dict[str, Any]]]:
        grouped = defaultdict(list)
        with folder.blaming(file):
            for row in folder.rows(file, ("hydro_id", *needed), optional):
                grouped[self._case.hydros.place[row["hydro_id"]]].append(row)
        return grouped

    def planes(
        self, wanted: Bool[ndarray, "stage plant"], computed: Bool[ndarray, " plant"], fixed: Float[ndarray, " plant"]
    ) -> tuple[Plane, ...]:
        """The planes that the case gives, and with `fitted` those that its solver `computed`.

        `fixed` is the storage of each plant that cannot vary it, and otherwise NaN.
        """
        case, time = self._case, self._case.timeline
        optional = ("stage_id", "plane_id", "kappa", "valid_v_min_hm3", "valid_v_max_hm3", "valid_q_max_m3s")
        given = self._by_plant(case.folder, GIVEN_PLANES, _GAMMAS, optional)
        fitted = self._by_plant(case.fitted, FITTED_PLANES, _GAMMAS, optional) if case.fitted else {}
        planes = []
        for plant in np.flatnonzero(wanted.any(axis=0)).tolist():
            if computed[plant] and not case.fitted:
                continue
            name, by_stage = case.hydros.names[plant], defaultdict(list)
            for row in (fitted if computed[plant] else given).get(plant, ()):
                by_stage[row["stage_id"]].append(self._slopes(row, float(fixed[plant])))
            sets = [tuple(by_stage.get(id) or by_stage.get(None, [])) for id in time.place]
            if not all(sets[stage] for stage in np.flatnonzero(wanted[:, plant])):
                path = (
                    case.fitted.path / FITTED_PLANES
                    if case.fitted and computed[plant]
                    else case.folder.path / GIVEN_PLANES
                )
                raise InputError(f"{path}: lacks planes for {name} in some stage; is it from this case?")
            spans = time.spans([each if used else None for each, used in zip(sets, wanted[:, plant], strict=True)])
            planes += [Plane(name, *slopes, *span) for each, span in spans for slopes in each]
        return tuple(planes)

    def _slopes(self, row: dict[str, Any], fixed: float) -> tuple[float, float, float, float]:
        """A plane's constant, and its slopes on storage, turbined flow and spill."""
        constant = row["gamma_0"] * (row["kappa"] or 1.0)
        if np.isnan(fixed):
            return constant, row["gamma_v"] + 0.0, row["gamma_q"], row["gamma_s"]
        return constant + row["gamma_v"] * fixed, 0.0, row["gamma_q"], row["gamma_s"]

    def net_head(self, plant: int, storage: ndarray) -> ndarray:
        """In metres, with the turbines at their most. It is NaN for a plant whose levels are not given."""
        if plant not in self._geometry:
            return np.full(np.shape(storage), np.nan)
        volume, height, _ = self._lake(plant)
        record = self._plants[plant]
        tailrace = self._own_tailrace(plant, np.array(record["generation"]["max_turbined_m3s"], float))
        losses = record.part("hydraulic_losses")
        gross = np.interp(storage, volume, height) - tailrace
        return gross * (1 - losses.get("value", 0.0)) - losses.get("value_m", 0.0)

    def mean_net_head(self, plant: int, low: float, high: float) -> float:
        """The mean of `net_head` over the storages from `low` to `high`, as far as the lake's table reaches."""
        if plant not in self._geometry:
            return np.nan
        storage = np.unique(self._lake(plant)[0].clip(low, high))
        head = self.net_head(plant, storage)
        return float(np.trapezoid(head, storage) / np.ptp(storage) if len(storage) > 1 else head[0])

    def turbine_data(self, plant: int) -> dict[str, float]:
        """The efficiency and the loss of head, for our fit."""
        record = self._plants[plant]
        losses, specific = record.part("hydraulic_losses"), record.get("specific_productivity_mw_per_m3s_per_m")
        efficiency = specific / WATER_POWER if specific else record.part("efficiency").get("value", 1.0)
        return {"efficiency": efficiency * (1 - losses.get("value", 0.0)), "head_loss": losses.get("value_m", 0.0)}

    def curves(self, plant: int, max_turbine: float, fixed: float) -> list[CurvePoint]:
        name = self._case.hydros.names[plant]
        if plant not in self._geometry:
            raise InputError(f"{self._case.folder.path / GEOMETRY}: has no levels for {name}, whose planes need them")
        volume, height, _ = self._lake(plant)
        forebay = zip(volume, height, strict=True) if np.isnan(fixed) else [(0.0, np.interp(fixed, volume, height))]
        flows = np.linspace(0, (1 + SPILL_RANGE) * max_turbine, TAILRACE_POINTS)
        points = {"forebay": forebay, "tailrace": zip(flows, self._tailrace(plant, flows), strict=True)}
        return [CurvePoint(name, curve, float(at), float(level)) for curve in points for at, level in points[curve]]

    def _lake(self, plant: int) -> Float[ndarray, "3 point"]:
        """Volumes, levels and areas."""
        points = {row["volume_hm3"]: (row["height_m"], row["area_km2"]) for row in self._geometry[plant]}
        return np.transpose([(volume, *points[volume]) for volume in sorted(points)])

    def _own_tailrace(self, plant: int, flows: ndarray) -> ndarray:
        """The levels by the one curve in the plant's record."""
        tailrace = self._plants[plant].part("tailrace")
        if points := tailrace.get("points"):
            return np.interp(flows, *np.transpose([(each["outflow_m3s"], each["height_m"]) for each in points]))
        return polyval(flows, tailrace.get("coefficients", [0.0]))

    def _tailrace(self, plant: int, flows: ndarray) -> ndarray:
        """A plant may have a curve for each of several levels of the lake below it."""
        if plant not in self._tailraces:
            return self._own_tailrace(plant, flows)
        families = defaultdict(list)
        for row in sorted(self._tailraces[plant], key=lambda row: row["outflow_min_m3s"]):
            families[row["downstream_reference_level_m"] or 0.0].append(row)
        below = self._case.hydros.place.get(self._plants[plant].get("downstream_id"))
        level = min(families)
        if below in self._geometry:
            volume, height, _ = self._lake(below)
            level = np.interp(volume[0] + USUAL_FILL * np.ptp(volume), volume, height)
        levels = sorted(families)
        heights = [[_piecewise(families[each], flow) for each in levels] for flow in flows]
        return np.array([np.interp(level, levels, by_family) for by_family in heights])

    def evaporation(self) -> tuple[Grid, Grid]:
        """The flow at no storage, and its slope: the tangent at a reference storage."""
        case, time = self._case, self._case.timeline
        constant, slope = (time.grid([0.0] * len(self._plants)) for _ in range(2))
        months = [start.month - 1 for start in time.starts]
        fitted = case.fitted and self._by_plant(
            case.fitted,
            FITTED_EVAPORATION,
            ("stage_id", "intercept_m3s", "volume_slope_m3s_per_hm3"),
            ("reference_volume_hm3", "source"),
        )
        for plant, record in enumerate(self._plants):
            depths, references = (
                record.part("evaporation").get(f) for f in ("coefficients_mm", "reference_volumes_hm3")
            )
            if depths is None or (plant in self._geometry and not self._lake(plant)[2].any()):
                continue
            if case.fitted:
                lines = {row["stage_id"]: row for row in (fitted or {}).get(plant, ())}
                with case.fitted.blaming(FITTED_EVAPORATION):
                    for grid, column in ((constant, "intercept_m3s"), (slope, "volume_slope_m3s_per_hm3")):
                        grid[:, plant] = [[lines[id][column]] for id in time.place]
                continue
            if plant not in self._geometry:
                raise InputError(f"{case.folder.path / GEOMETRY}: has no areas for {record['name']}, which evaporates")
            volume, _, area = self._lake(plant)
            middle = (record["reservoir"]["min_storage_hm3"] + record["reservoir"]["max_storage_hm3"]) / 2
            reference = np.array(references or [middle] * 12)[months]
            segment = np.searchsorted(volume[1:-1], reference, side="right")
            growth = (np.diff(area) / np.diff(volume))[segment] if len(volume) > 1 else 0.0
            hours = [24 * monthrange(day.year, month + 1)[1] for day, month in zip(time.starts, months, strict=True)]
            flow = np.array(depths)[months] / (3.6 * np.array(hours))  # of a km², from millimetres a month
            constant[:, plant] = (flow * (np.interp(reference, volume, area) - growth * reference))[:, None]
            slope[:, plant] = (flow * growth)[:, None]
        return constant, slope


def _piecewise(segments: list[dict[str, Any]], flow: float) -> float:
    flow = min(flow, segments[-1]["outflow_max_m3s"])
    segment = next((each for each in segments if flow <= each["outflow_max_m3s"]), segments[-1])
    return float(polyval(flow, [segment[power] for power in _POWERS]))
