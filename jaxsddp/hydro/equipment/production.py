"""Production that depends on head, as planes above the generation: given, or fitted to a plant's curves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.hydro.components import Hydro
from jaxsddp.hydro.rules import CurvePoint, Plane
from jaxsddp.hydro.system import System
from jaxsddp.hydro.terms import Terms
from jaxsddp.hydro.timetable import positions, values

WATER_POWER = 9.81e-3  # MW from 1 m³/s that falls 1 m
FIT_STORAGES, FIT_FLOWS, CHECK_POINTS = 3, 5, 21
SPILL_RANGE = 2.0  # the spill at which the rise of the tailrace is measured, in turbine capacities


class Fit(NamedTuple):
    """Errors are shares of the plant's largest generation, over all its storages and turbined flows, with no spill."""

    planes: list[Plane]
    mean_error: float
    worst_error: float
    full_flow_bias: float  # how much more the planes give than the curves at full flow, as a share


def fit_planes(
    plant: Hydro, points: Sequence[CurvePoint], storage: tuple[float, float], max_turbine: float, on_grid: bool = False
) -> Fit:
    """The concave hull of the generation on a grid, scaled by least squares: on a fine grid, or `on_grid` itself.

    The hull is too high at part flow, and exact at full flow. A fine grid has more points at part flow, so its scale is
    lower, and takes more power away at full flow. Novomodelo scales on the grid, and has as many storages as flows.
    """

    def level(curve: str, at: ndarray | float) -> ndarray:
        known = sorted((point.at, point.level) for point in points if point.curve == curve)
        return np.interp(at, *np.transpose(known))

    def hydraulic(stored: ndarray, flow: ndarray, spill: float = 0.0) -> ndarray:
        head = level("forebay", stored) - level("tailrace", flow + spill) - plant.head_loss
        return WATER_POWER * plant.efficiency * flow * np.maximum(head, 0.0)

    def generation(stored: ndarray, flow: ndarray) -> ndarray:
        return np.minimum(hydraulic(stored, flow), plant.rated_power or np.inf)

    def grid(storages: int, flows: int) -> tuple[ndarray, ndarray]:
        stored, flow = np.meshgrid(np.unique(np.linspace(*storage, storages)), np.linspace(0, max_turbine, flows))
        return stored.ravel(), flow.ravel()

    stored, flow = grid(FIT_FLOWS if on_grid else FIT_STORAGES, FIT_FLOWS)
    if not generation(stored, flow).any():
        raise InputError(f"hydro {plant.name!r}: its curves leave no head; the forebay must lie above the tailrace")
    planes, corners = _upper_hull(stored, flow, generation(stored, flow))
    spill = SPILL_RANGE * max_turbine
    lost = (hydraulic(stored, flow, spill) - hydraulic(stored, flow)) / spill
    # A plane that holds at no flow gets no term for spill, or a plant that stands still would fall below zero.
    spill_slope = np.where((flow[corners] == 0).any(axis=1), 0.0, lost[corners].mean(axis=1))

    def hull(stored: ndarray, flow: ndarray) -> ndarray:
        return (planes @ [np.ones_like(flow), stored, flow]).min(axis=0)

    fine = grid(CHECK_POINTS, CHECK_POINTS)
    where = (stored, flow) if on_grid else fine
    scale = (generation(*where) @ hull(*where)) / (hull(*where) @ hull(*where))
    rows = (scale * np.c_[planes, spill_slope]).tolist()

    true, is_full = generation(*fine), fine[1] == max_turbine
    errors = (scale * hull(*fine) - true) / true.max()
    bias = errors[is_full].sum() * true.max() / (true[is_full].sum() or np.inf)
    figures = np.abs(errors).mean(), np.abs(errors).max(), bias
    return Fit([Plane(plant.name, *row) for row in rows], *map(float, figures))


def _upper_hull(
    stored: Float[ndarray, " point"], flow: Float[ndarray, " point"], power: Float[ndarray, " point"]
) -> tuple[Float[ndarray, "plane 3"], Int[ndarray, "plane corner"]]:
    """The constant and the two slopes of each facet above the points, and the points at its corners."""
    from scipy.spatial import ConvexHull

    axes = [1, 2] if np.ptp(stored) else [2]
    points = np.c_[np.ones_like(flow), stored, flow, power][:, [*axes, 3]]
    origin, size = points.min(axis=0), np.ptp(points, axis=0)
    # A point beneath the rest gives the hull a volume, even if the others lie in one plane.
    hull = ConvexHull(np.vstack([(points - origin) / size, [0.5] * len(axes) + [-1.0]]))
    above = np.flatnonzero((hull.equations[:, -2] > 1e-9) & (hull.simplices < len(points)).all(axis=1))
    distinct = above[np.unique(hull.equations[above].round(9), axis=0, return_index=True)[1]]
    normal = hull.equations[distinct, :-1] / size
    planes = np.zeros((len(distinct), 3))
    planes[:, 0] = (normal @ origin - hull.equations[distinct, -1]) / normal[:, -1]
    planes[:, axes] = -normal[:, :-1] / normal[:, -1:]
    negligible = np.abs(planes) * [1.0, stored.max(), flow.max()] < 1e-9 * power.max()
    return np.where(negligible, 0.0, planes), hull.simplices[distinct]


def fits(system: System, on_grid: bool) -> dict[str, Fit]:
    """Of each plant that has curves and turbines, but no planes of its own."""
    points = defaultdict(list)
    for point in system.curves:
        points[point.plant].append(point)
    given, turbines = {plane.plant for plane in system.planes}, system.ever("hydro", "max_turbine")
    lowest, highest = system.all_values("hydro", "min_storage"), system.ever("hydro", "max_storage")

    def fit(plant: Hydro) -> Fit:
        lake = plant.intake or plant.name
        storage = (min(lowest[lake]), highest[lake]) if lake in highest else (0.0, 0.0)
        return fit_planes(plant, points[plant.name], storage, plant.rated_flow or turbines[plant.name], on_grid)

    return {plant.name: fit(plant) for plant in system.hydro if plant.name in points.keys() & turbines.keys() - given}


class Planes:
    """All the planes of a case, as arrays."""

    def __init__(self, case: Terms) -> None:
        self._case = case
        self.fits = fits(case.system, case.scale_planes_on_grid) if case.system.curves else {}
        planes = [*case.system.planes, *(plane for fit in self.fits.values() for plane in fit.planes)]
        position = positions(case.system.hydro)
        self._plant = np.array([position[plane.plant] for plane in planes], int)
        self._slopes = np.transpose([values(planes, field) for field in ("constant", "storage", "turbine", "spill")])
        self._first, self._last, self._month = (values(planes, field) for field in ("first", "last", "month"))
        self.plants: list[int] = np.unique(self._plant).tolist()

    def at(self, stage: int) -> tuple[Int[ndarray, " plane"], Float[ndarray, "plane 4"]]:
        """The plant of each plane that holds in a stage, in order, and its constant and three slopes.

        A plant that has planes only in other stages gets that of its constant production.
        """
        in_month = np.isnan(self._month) | (self._month == self._case.month(stage))
        holds = (self._first <= stage + 1) & ~(self._last < stage + 1) & in_month
        without = np.setdiff1d(self.plants, self._plant[holds]).astype(int)
        constant = np.outer(self._case.timetable.of("hydro", "production")[stage, without, 0], [0, 0, 1, 0])
        plant = np.r_[self._plant[holds], without]
        order = np.argsort(plant, kind="stable")
        return plant[order], np.vstack([self._slopes[holds], constant])[order]

    @cached_property
    def best_production(self) -> dict[str, float]:
        """The most power that a further unit of flow gives at each plant."""
        system = self._case.system
        constant, steepest = system.ever("hydro", "production"), np.zeros(len(system.hydro))
        np.maximum.at(steepest, self._plant, self._slopes[:, 2])
        return {p.name: slope or constant.get(p.name, 0.0) for p, slope in zip(system.hydro, steepest, strict=True)}

    @cached_property
    def nominal_production(self) -> dict[str, float]:
        """Power for a unit of flow in the first stage: with planes, at full flow and halfway up the storage."""
        system, first = self._case.system, lambda field: self._case.timetable.of("hydro", field)[0, :, 0]
        position = positions(system.hydro)
        lakes = [position.get(plant.intake or plant.name, number) for number, plant in enumerate(system.hydro)]
        stored, flow = ((first("min_storage") + first("max_storage")) / 2)[lakes], first("max_turbine")
        plant, slopes = self.at(0)
        power = np.full(len(flow), np.inf)
        np.minimum.at(power, plant, slopes[:, 0] + slopes[:, 1] * stored[plant] + slopes[:, 2] * flow[plant])
        by_head = np.maximum(power, 0.0) / np.where(flow > 0, flow, 1.0)
        return dict(zip(position, np.where(np.isinf(power), first("production"), by_head).tolist(), strict=True))
