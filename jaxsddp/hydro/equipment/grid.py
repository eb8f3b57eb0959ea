"""The grid: renewables, links, deficits, and the balance of energy in every region."""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache

import numpy as np

from jaxsddp.hydro.components import Link
from jaxsddp.hydro.equipment.dispatch import Dispatch, spread
from jaxsddp.hydro.timetable import values
from jaxsddp.model import Expression
from jaxsddp.model.sparse import Sparse


def add_renewables(now: Dispatch) -> None:
    if not (farms := now.system.renewables):
        return
    offer = now.stage.random(now.drawn.availability[..., None] * now.data("renewables", "capacity"))
    must_take = values(farms, "must_take")[:, None]
    output = now.rate(
        "renewable",
        now.outline.names("renewables"),
        lower=offer * must_take if must_take.any() else 0.0,
        upper=offer,
        cost=now.data("renewables", "cost") * now.energy_weights,
    )
    now.quantities["renewable"] = output
    now.supply.append(now.outline.at_regions("renewables") @ output)


def add_links(now: Dispatch) -> None:
    if not (links := now.system.links):
        return
    cost = now.data("links", "cost") * now.energy_weights
    flow = now.rate("flow", now.outline.names("links"), upper=now.data("links", "capacity"), cost=cost)
    arriving = flow * (1 - values(links, "loss"))[:, None]
    now.quantities["flow"] = flow
    now.supply.append(
        now.outline.at_regions("links", "target") @ arriving - now.outline.at_regions("links", "source") @ flow
    )
    labels, drops = _loops(tuple(links))
    if labels:
        now.require("loop", labels, drops @ flow == 0)


@lru_cache(maxsize=1)
def _loops(links: tuple[Link, ...]) -> tuple[list[str], Sparse]:
    """Kirchhoff's voltage law: the drop in angle around each loop, by link. It needs no variables for the angles.

    Each line that closes a loop in a spanning forest of the lines with a reactance gives one row.
    """
    lines: dict[tuple[str, ...], np.ndarray] = defaultdict(lambda: np.zeros(len(links)))
    for number, link in enumerate(links):
        if link.reactance:
            ends = sorted((link.source, link.target))
            lines[(*ends, link.label)][number] = link.reactance if link.source == ends[0] else -link.reactance
    # Each region's angle below that of the root of its tree, as weights on the links' flows.
    angle = {region: np.zeros(len(links)) for line in lines for region in line[:2]}
    tree = {region: [region] for region in angle}
    loops = {}
    for (one, other, label), drop in lines.items():
        mismatch = angle[one] + drop - angle[other]
        if tree[one] is tree[other]:
            loops[f"{one}-{other} {label}".rstrip()] = mismatch / np.abs(mismatch).max()
            continue
        for region in list(tree[other]):
            angle[region] = angle[region] + mismatch
            tree[region] = tree[one]
            tree[one].append(region)
    rows = np.reshape(list(loops.values()), (len(loops), len(links)))
    return list(loops), Sparse.of(np.where(np.abs(rows) < 1e-12, 0.0, rows))


def balance_energy(now: Dispatch) -> None:
    outline, regions = now.outline, now.outline.names("regions")
    loads = [regions.index(name) for name in outline.names("loads")]
    mean = now.stage.lever("demand", outline.names("loads"), nominal=now.stage.random(now.drawn.demand))
    demand = mean[:, None] * now.data("regions", "factor")[loads]
    deficit = _add_deficit(now, demand)
    dumping = np.nan_to_num(now.data("regions", "excess_cost"), nan=np.inf, posinf=np.inf)
    excess = now.slack("excess", regions, dumping * now.energy_weights)
    now.quantities |= {"demand": demand, "deficit": deficit, "excess": Expression.of(excess)}
    at_load = spread(loads, len(regions))
    now.require("energy", regions, sum(now.supply, at_load @ deficit) - excess == at_load @ demand)


def _add_deficit(now: Dispatch, demand: Expression) -> Expression:
    """Each load's deficit, over all its tiers."""
    system = now.system
    load, tier = np.transpose(
        [(n, tier) for n, region in enumerate(system.loads) for tier in system.tiers(region.name)]
    )
    is_last = np.r_[load[1:] != load[:-1], True][:, None]
    deficit = now.rate(
        "deficit",
        [f"{system.loads[n].name},{system.deficit[k].name}" for n, k in zip(load, tier, strict=True)],
        upper=demand[load] * np.where(is_last, 0.0, now.data("deficit", "depth")[tier])
        + np.where(is_last, np.inf, 0.0),
        cost=now.data("deficit", "cost")[tier] * now.energy_weights,
    )
    return spread(load, len(system.loads)) @ deficit
