"""Water: inflows, storage, channels and pumps, and the balance at every plant and junction."""

from __future__ import annotations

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
        shift=stage.random(step.shift, now.drawn.probabilities),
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
    now.quantities |= _around_blocks(now, start[:, None], end[:, None])


def _around_blocks(now: Dispatch, start: Expression, end: Expression) -> dict[str, Expression]:
    """Each reservoir's storage before and after each block. Where blocks have no order, those are the stage's."""
    outline, blocks = now.outline, now.timetable.blocks
    is_chosen = np.isin(outline.reservoirs, outline.in_order(now.number))
    if not is_chosen.any():
        return {"before_block": start, "after_block": end}
    plants = np.array(outline.reservoirs)[is_chosen].tolist()
    low, high = (now.data("hydro", limit)[plants, :-1] for limit in ("min_storage", "max_storage"))
    labels = now.labels("hydro", plants), outline.names("blocks")[:-1]
    between = now.stage.variable("block_storage", *labels, lower=low, upper=high)
    between = spread(np.flatnonzero(is_chosen), len(is_chosen)) @ between
    is_first, is_last = (np.where(is_chosen[:, None], np.arange(blocks) == block, 1.0) for block in (0, blocks - 1))
    return {
        "before_block": start * is_first + between @ np.eye(blocks - 1, blocks, 1),
        "after_block": end * is_last + between @ np.eye(blocks - 1, blocks),
    }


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
    """At a plant, as volumes over the whole stage or over each block in turn. At a junction, as flows in each block."""
    outline, plants, weights = now.outline, len(now.outline.balanced), now.water_weights
    arriving, weight = sum(now.arrivals[1:], now.arrivals[0]), weights.sum()
    at_nodes, at_lakes = outline.at_nodes("hydro", "name"), outline.at_nodes("reservoirs", "name")
    stored = at_lakes @ (now.quantities["after_block"] - now.quantities["before_block"])
    # As the stage would gain it, if every block were like this one.
    gained = at_nodes @ (weight * (now.quantities["inflow"] - _losses(now)) + _made_up(now))
    in_order = np.isin(outline.balanced, outline.in_order(now.number))
    if whole := np.flatnonzero(~in_order).tolist():
        balance = (stored[:, 0] - arriving @ weights - gained[:, 0])[whole]
        now.stage.constraint("water", balance == 0, [outline.nodes[node] for node in whole])
    if chosen := np.flatnonzero(in_order).tolist():
        balance = (stored - arriving * weights - gained * (weights / weight))[chosen]
        now.require("water", [outline.nodes[node] for node in chosen], balance == 0)
    if junctions := outline.names("junctions"):
        fed = np.array([bool(junction.inflow) for junction in now.system.junctions])
        price = np.where(fed, outline.penalties["junctions", "shortfall_penalty"], np.inf) * weight
        made_up = Expression.of(now.slack("junction_violation", junctions, price)).broadcast((len(junctions),))
        inflow = now.quantities["junction_inflow"] + made_up[:, None]
        now.require("junction", junctions, -arriving[plants:] == inflow)


def mean_storage(now: Dispatch) -> Expression:
    """Of each reservoir, in each block or in them all."""
    return (now.quantities["before_block"] + now.quantities["after_block"]) / 2


def _losses(now: Dispatch) -> Expression:
    """The flow that evaporates or is withdrawn at each plant, in each block or in them all."""
    outline, count = now.outline, len(now.system.hydro)
    withdrawal = now.data("hydro", "withdrawal")[:, 0]
    steady = Expression.of(withdrawal + now.data("hydro", "evaporation")[:, 0])
    if chosen := outline.having("hydro", "withdrawal"):
        price = np.full(count, np.inf)
        price[chosen] = now.data("hydro", "withdrawal_penalty")[chosen, 0] * now.water_weights.sum()
        steady = steady - now.slack("withdrawal_violation", outline.names("hydro"), price, upper=withdrawal.clip(0))
    if not outline.having("hydro", "evaporation_slope"):
        return steady[:, None]
    slope = now.data("hydro", "evaporation_slope")[outline.reservoirs, :1]
    return steady[:, None] + spread(outline.reservoirs, count) @ (slope * mean_storage(now))


def _made_up(now: Dispatch) -> Expression:
    """The volume that is found at a penalty, where a plant's water runs short."""
    price = np.full(len(now.system.hydro), np.inf)
    price[now.outline.short] = now.data("hydro", "shortfall_penalty")[now.outline.short, 0]
    return Expression.of(now.slack("water_shortfall", now.outline.names("hydro"), price)).broadcast(price.shape)[
        :, None
    ]
