"""An inflow model in place of the years' own inflows, so that a dry stage makes the next more likely to be dry.

The model gives each storage unit's mean inflow over a stage, as an exogenous state. Within the stage, that inflow
follows the profile which the unit has on average over the weather years.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inflows import InflowModel
from jaxsddp.inputs import instance
from jaxsddp.interop.networks.years import Element
from jaxsddp.model.problem import Exogenous, Stage
from jaxsddp.model.sparse import Sparse
from jaxsddp.names import hint


class InflowMemory:
    """An inflow model on the stages of a network."""

    def __init__(self, model: InflowModel, networks: Sequence[Any], edges: Int[ndarray, " edge"]) -> None:
        self.model = instance(model, InflowModel, "`inflows`", "an inflow model, such as `fit` returns")  # type: ignore[type-abstract]
        self.edges = edges
        self.hours = networks[0].snapshot_weightings["stores"].to_numpy()
        for network in networks:
            units = network.c.storage_units.active_assets
            for site in (site for site in model.names if site not in units):
                raise InputError(f"the inflow model's site {site!r} is not an active storage unit; {hint(site, units)}")
            if not np.array_equal(network.snapshot_weightings["stores"], self.hours):
                raise InputError("with an inflow model, all years need the same snapshot weightings for stores")
        self.profile = np.mean([self._mean_inflow(network) for network in networks], axis=0)
        self.first_season = _first_season(networks[0].snapshots, edges, model.seasons)
        self.names = tuple(f"inflow[{label}]" for label in model.labels)
        self.initial = model.state(self.first_season)

    def _mean_inflow(self, network: Any) -> Float[ndarray, "snapshot site"]:
        table = network.get_switchable_as_dense("StorageUnit", "inflow")
        return table.T.groupby(level="name").mean().T[list(self.model.names)].to_numpy()

    @contextlib.contextmanager
    def unit_inflows(self, network: Any) -> Iterator[None]:
        """While PyPSA builds, every site has an inflow of one. It then gives each a spill in every snapshot."""
        series = network.c.storage_units.dynamic
        own, table = series["inflow"], network.get_switchable_as_dense("StorageUnit", "inflow").copy()
        table.loc[:, table.columns.get_level_values("name").isin(self.model.names)] = 1.0
        series["inflow"] = table
        try:
            yield
        finally:
            series["inflow"] = own

    def before_any_inflow(self, stage: Stage) -> Stage:
        """The planning stage, which leaves the state as it is."""
        ones, no_effect = np.ones(len(self.names)), Sparse.zeros(len(stage.rows), len(self.names))
        return replace(stage, exogenous=Exogenous(Sparse.diagonal(ones), ones, 0 * ones, no_effect))

    def with_inflows(self, stage: Stage, number: int, rng: np.random.Generator) -> Stage:
        """A stage that was built with `unit_inflows`, with one draw of the model in their place in each opening."""
        within = slice(self.edges[number], self.edges[number + 1])
        hours, profile = self.hours[within], self.profile[within]
        mean = np.average(profile, axis=0, weights=hours)
        share = np.divide(profile, mean, out=np.ones_like(profile), where=mean > 0)
        balances = self._places(stage.rows, "StorageUnit-energy_balance", len(hours))
        spills = self._places(stage.columns, "StorageUnit-spill", len(hours))

        # PyPSA's balance has minus the inflow times the hours as its right-hand side.
        removed = np.zeros(len(stage.rows))
        removed[balances] = hours[:, None]
        sites = np.tile(np.arange(balances.shape[1]), len(hours))
        shape = len(stage.rows), len(self.names)
        effect = Sparse.from_entries(shape, balances.ravel(), sites, (hours[:, None] * share).ravel())
        upper = stage.upper.copy()
        upper[..., spills] = np.inf
        step = self.model.transition(self.first_season + number, stage.openings, rng)
        return replace(
            stage,
            row_lower=stage.row_lower + removed,
            row_upper=stage.row_upper + removed,
            upper=upper,
            exogenous=Exogenous(Sparse.of(step.matrix), step.scale, step.shift, effect),
        )

    def _places(self, names: Sequence[str], family: str, snapshots: int) -> Int[ndarray, "snapshot site"]:
        place = dict(zip(names, itertools.count()))
        return np.array([[place[Element(family, site).at(at)] for site in self.model.names] for at in range(snapshots)])


def _first_season(snapshots: Any, edges: ndarray, seasons: int) -> int:
    """The month or the week of the first stage. The middle of each later stage must lie in the next one."""
    unit = "month" if seasons == 12 else "week"
    if not isinstance(snapshots, pd.DatetimeIndex):
        raise InputError(f"an inflow model goes by {unit}, so the network's snapshots must be dates")
    middle = snapshots[(edges[:-1] + edges[1:] - 1) // 2]
    season = np.asarray(middle.month - 1 if seasons == 12 else np.minimum((middle.dayofyear - 1) // 7, seasons - 1))
    for stage in np.flatnonzero(np.diff(season) % seasons != 1)[:1]:
        raise InputError(
            f"the inflow model goes by {unit}, so each stage must be one {unit}, but stages {stage + 1} and "
            f"{stage + 2} lie around {middle[stage]:%Y-%m-%d} and {middle[stage + 1]:%Y-%m-%d}"
        )
    return int(season[0])
