"""The costs and penalties of hydro plants. Those on water are for an hour at 1 m³/s."""

from __future__ import annotations

import numpy as np

from jaxsddp.formats.cases.tabulated import Grid
from jaxsddp.formats.novomodelo.registry import Registry

OVERRIDES = "constraints/penalty_overrides_hydro.parquet"
USUAL_INFLOW_PRICE = 1000.0
_ONE_WAY = (
    "spillage",
    "turbined",
    "diversion",
    "storage_violation_below",
    "filling_target_violation",
    "turbined_violation_below",
    "outflow_violation_below",
    "outflow_violation_above",
    "generation_violation_below",
    "fpha_violation",
    "inflow_nonnegativity",
)
_TWO_WAY = ("evaporation_violation", "water_withdrawal_violation")
# Each price that counts, and the one that stands in for it where it is not given.
_FALLBACKS = {name: name for name in _ONE_WAY} | {f"{name}_{way}": name for name in _TWO_WAY for way in ("neg", "pos")}


def read_prices(case: Registry) -> dict[str, Grid]:
    """By their names less `_cost`. A stage's price goes before the plant's, and that before the general one.

    At each of those levels, the price for one direction of a violation goes before the price for both. One that no
    level gives is infinite.
    """
    time, hydros = case.timeline, case.hydros
    names = {*_FALLBACKS, *_TWO_WAY}
    general = {name: case.penalties["hydro"].get(f"{name}_cost", np.nan) for name in names}
    by_plant = {name: time.grid(hydros.each("penalties", f"{name}_cost", default=np.nan)) for name in names}
    by_stage = {name: time.grid([None] * len(hydros.names)) for name in names}
    time.override(OVERRIDES, hydros, {f"{name}_cost": grid for name, grid in by_stage.items()})
    prices = {}
    for name, fallback in _FALLBACKS.items():
        price = time.grid([USUAL_INFLOW_PRICE if name == "inflow_nonnegativity" else np.inf] * len(hydros.names))
        for given in (level[each] for level in (general, by_plant, by_stage) for each in (fallback, name)):
            price = np.where(np.isnan(given), price, given)
        prices[name] = price
    return prices
