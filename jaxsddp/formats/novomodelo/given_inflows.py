"""Inflows that a case gives stage by stage, which no model by season can produce."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.novomodelo.registry import Registry
from jaxsddp.hydro import Case
from jaxsddp.inflows import Additive

EXTERNAL = "scenarios/external_inflow_scenarios.parquet"

BySite = Float[ndarray, " site"]


def read_scenarios(case: Registry) -> list[dict[int | None, BySite]]:
    """By stage and id, the inflows on which that program trains. It is empty if that program draws them."""
    if "inflow" not in case.external:
        return []
    time, sites = case.timeline, len(case.hydros.names)
    by_stage: list[dict[int | None, BySite]] = [defaultdict(lambda: np.full(sites, np.nan)) for _ in time.ids]
    for row in case.folder.rows(EXTERNAL, ("stage_id", "scenario_id", "hydro_id", "value_m3s")):
        by_stage[time.place[row["stage_id"]]][row["scenario_id"]][case.hydros.place[row["hydro_id"]]] = row["value_m3s"]
    if not all(scenarios and np.isfinite(list(scenarios.values())).all() for scenarios in by_stage):
        raise InputError(f"{case.folder.path / EXTERNAL}: needs an inflow for every stage, scenario and plant")
    return [dict(scenarios) for scenarios in by_stage]


def with_openings(
    frame: Case, family: type[Additive], sites: tuple[str, ...], inflows: Sequence[Float[ndarray, "opening site"]]
) -> Case:
    """The frame with exactly these inflows as the openings of its stages.

    They become the given noise of a model with no memory, which has the mean and the covariance of all the openings
    in each season. Only fresh scenarios are drawn from that model.
    """
    seasons = frame.calendar.seasons
    season_of = np.array([frame.period(stage).season(seasons) for stage in range(len(inflows))])
    chances = frame.probabilities or [np.full(len(each), 1 / len(each)) for each in inflows]
    level, covariance = np.zeros((seasons, len(sites))), np.zeros((seasons, len(sites), len(sites)))
    for season in set(season_of.tolist()):
        stages = np.flatnonzero(season_of == season).tolist()
        pooled, weights = (np.concatenate([each[stage] for stage in stages]) for each in (inflows, chances))
        level[season] = np.average(pooled, axis=0, weights=weights)
        covariance[season] = np.cov(pooled.T, aweights=weights, bias=True)
    spread = np.sqrt(np.einsum("mss->ms", covariance))
    unit = np.where(spread > 0, spread, 1.0)
    noise = tuple((each - level[season]) / unit[season] for each, season in zip(inflows, season_of, strict=True))
    model = family(sites, level, np.zeros((seasons, 1, len(sites))), covariance)
    return replace(frame, inflows=model, noise=noise, openings=tuple(map(len, noise)))
