"""Water: inflows, storage, channels and pumps, and the balance at every plant and junction."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxsddp.hydro.equipment.dispatch import Dispatch, spread
from jaxsddp.hydro.timetable import values
from jaxsddp.model import Expression
from jaxsddp.model.sparse import Sparse


def add_inflows(now: Dispatch) -> None:
    """Each plant's and junction's own inflow, as a share of an exogenous state."""
    model, lags, step, stage = now.case.inflows, now.outline.lags, now.drawn.inflows, now.stage
    state = stage.exogenous(
        "inflow",
        lags.labels,
        initial=lags.initial,
        lag=step.matrix,
        scale=stage.random(step.scale),
        shift=stage.random(step.shift),
    )
    now.states["inflow"] = model.labels, (Sparse.of(lags.whole_seasons(now.number)) @ state if lags.is_split else state)
    for kind, name in (("hydro", "inflow"), ("junctions", "junction_inflow")):
        if getattr(now.system, kind):
            now.quantities[name] = (now.outline.inflow_shares[kind] @ state[: len(model.names)])[:, None]


def add_storage(now: Dispatch) -> None:
    chosen, reservoirs = now.outline.reservoirs, now.system.reservoirs
    start, end = now.state(
        "storage",
        now.outline.names("reservoirs"),
        initial=values(reservoirs, "initial_storage"),
        lower=now.data("hydro", "min_storage")[chosen, 0],
        upper=now.data("hydro", "max_storage")[chosen, 0],
        cost=0.0 - now.end_weight * values(reservoirs, "end_value"),
    )
    now.quantities |= {"start_storage": start[:, None], "storage": end[:, None]}


def add_channels(now: Dispatch) -> None:
    if not (channels := now.system.channels):
        return
    outline, weights = now.outline, now.water_weights
    flow = now.rate("channel", outline.names("channels"), cost=now.data("channels", "cost") * weights)
    now.quantities["channel"] = flow
    now.limit("channels", "min_flow", flow, "min_penalty", weights)
    now.limit("channels", "max_flow", flow, "max_penalty", weights)
    now.arrivals += [outline.at_nodes("channels", "target") @ flow, -(outline.at_nodes("channels", "source") @ flow)]
    now.supply.append(outline.at_regions("channels") @ (flow * -values(channels, "consumption")[:, None]))


def balance_water(now: Dispatch) -> None:
    """At a plant, as volumes over the whole stage. At a junction, as flows in each block."""
    outline, plants = now.outline, len(now.outline.balanced)
    arriving = sum(now.arrivals[1:], now.arrivals[0])
    at_nodes, weight = outline.at_nodes("hydro", "name"), now.water_weights.sum()
    start, end = (now.quantities[name][:, 0] for name in ("start_storage", "storage"))
    stored = outline.at_nodes("reservoirs", "name") @ (end - start)
    gained = at_nodes @ (weight * (now.quantities["inflow"][:, 0] - _losses(now)) + _made_up(now))
    balance = (stored - arriving @ now.water_weights - gained)[:plants]
    now.stage.constraint("water", balance == 0, outline.nodes[:plants])
    if junctions := outline.names("junctions"):
        fed = np.array([bool(junction.inflow) for junction in now.system.junctions])
        price = np.where(fed, outline.penalties["junctions", "shortfall_penalty"], np.inf) * weight
        made_up = Expression.of(now.slack("junction_violation", junctions, price)).broadcast((len(junctions),))
        inflow = now.quantities["junction_inflow"] + made_up[:, None]
        now.require("junction", junctions, -arriving[plants:] == inflow)


def mean_storage(now: Dispatch) -> Expression:
    """Of each reservoir, over the stage."""
    return (now.quantities["start_storage"] + now.quantities["storage"])[:, 0] / 2


def _losses(now: Dispatch) -> Any:
    """The flow that evaporates or is withdrawn at each plant."""
    outline, count = now.outline, len(now.system.hydro)
    withdrawal = now.data("hydro", "withdrawal")[:, 0]
    losses = withdrawal + now.data("hydro", "evaporation")[:, 0]
    if outline.having("hydro", "evaporation_slope"):
        slope = now.data("hydro", "evaporation_slope")[outline.reservoirs, 0]
        losses = losses + spread(outline.reservoirs, count) @ (slope * mean_storage(now))
    if chosen := outline.having("hydro", "withdrawal"):
        price = np.full(count, np.inf)
        price[chosen] = now.data("hydro", "withdrawal_penalty")[chosen, 0] * now.water_weights.sum()
        losses = losses - now.slack("withdrawal_violation", outline.names("hydro"), price, upper=withdrawal.clip(0))
    return losses


def _made_up(now: Dispatch) -> Any:
    """The volume that is found at a penalty, where a plant's water runs short."""
    price = np.full(len(now.system.hydro), np.inf)
    price[now.outline.short] = now.data("hydro", "shortfall_penalty")[now.outline.short, 0]
    return now.slack("water_shortfall", now.outline.names("hydro"), price)
