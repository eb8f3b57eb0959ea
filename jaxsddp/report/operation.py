"""Plots of how a policy runs the system: fan charts, water values and deficit risk."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.hydro.results.quantities import Results, summarise
from jaxsddp.inputs import several
from jaxsddp.report.figures import COLOURS, choose, label, legend, panels, percent_tick
from jaxsddp.report.study import as_results

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
TOTALS = {
    "stored_energy": "Stored energy",
    "inflow_energy": "Inflow energy",
    "hydro": "Hydro generation",
    "thermal": "Thermal generation",
    "renewable": "Renewable generation",
    "curtailment": "Curtailment",
    "deficit": "Deficit",
    "cost": "Cost of the stage",
}
# These begin with the system and its regions, and have these names on an axis.
IN_ENERGY = {
    "stored_energy": "Stored energy",
    "stored_energy_share": "Share of the most",
    "inflow_energy": "Inflow energy",
    "inflow_energy_share": "Share of the long-term mean",
}
EQUIPMENT = {
    "built": "Candidates built",
    "battery": "Energy in batteries",
    "charge": "Charging",
    "discharge": "Discharging",
    "pumping": "Pumping",
    "losses": "Losses on links",
    "excess": "Excess generation",
    "evaporation": "Evaporation",
    "withdrawal": "Withdrawal",
}


def plot_fan(results: Results, quantity: str = "storage", names: Sequence[str] | None = None) -> Figure:
    """Plot how a quantity spreads over the scenarios, stage by stage.

    Args:
        results: What `simulate_case` returned.
        quantity: The name of any result, such as "storage", "spill" or "flow".
        names: The plants, regions or links to show. By default, the largest six.

    Returns:
        A figure with a fan chart for each name.
    """
    results = as_results(results)
    values, known, unit = results[quantity]
    items = shown_items(results, quantity, names)
    figure, axes = panels([known[item] for item in items])
    title = IN_ENERGY.get(quantity) or quantity.replace("_", " ").capitalize()
    for panel, item in zip(axes, items, strict=True):
        _stage_fan(panel, results, values[..., item])
        label(panel, y=(title if results.case else "", unit))
    legend(figure)
    return figure


def plot_system(results: Results) -> Figure:
    """Plot the whole system's stored energy, inflow energy, generation, deficit and cost.

    Args:
        results: What `simulate_case` returned.

    Returns:
        A figure with a fan chart for each total.
    """
    results = as_results(results)
    present = [name for name in TOTALS if name in results.quantities and results[name].names]
    return plot_totals(results, {name: TOTALS[name] for name in present})


def plot_totals(results: Results, titles: Mapping[str, str]) -> Figure:
    """A fan chart of each of these quantities, summed over the system."""
    figure, axes = panels(list(titles.values()))
    for panel, name in zip(axes, titles, strict=True):
        values = results[name].values
        _stage_fan(panel, results, values[..., 0] if name in IN_ENERGY else values.sum(axis=2))
        label(panel, y=("", results[name].unit))
    legend(figure)
    return figure


def plot_water_values(results: Results, names: Sequence[str] | None = None) -> Figure:
    """Plot water value against storage, over all stages and scenarios of the study horizon.

    Args:
        results: What `simulate_case` returned.
        names: The reservoirs to show. By default, the largest six.

    Returns:
        A figure with a panel for each reservoir.
    """
    results = as_results(results)
    storage, value = results["storage"], results["water_value"]
    shown = [storage.names[item] for item in shown_items(results, "storage", names)]
    figure, axes = panels(shown)
    for panel, name in zip(axes, shown, strict=True):
        stored, worth = (each.of(name)[results.feasible, : results.study_stages].ravel() for each in (storage, value))
        if len(stored):
            group = np.digitize(stored, np.linspace(stored.min(), stored.max(), 13)[1:-1])
            members = [group == each for each in np.unique(group)]
            summaries = [summarise(worth[member], LEVELS) for member in members]
            mean, quantiles = np.array([s.mean for s in summaries]), np.array([s.quantiles for s in summaries]).T
            fan(panel, np.array([stored[member].mean() for member in members]), mean, quantiles)
        label(panel, ("Storage", storage.unit), ("Water value", value.unit))
    legend(figure)
    return figure


def plot_deficit_risk(results: Results, names: Sequence[str] | None = None) -> Figure:
    """Plot the share of scenarios with a deficit in each year, by depth.

    Args:
        results: What `simulate_case` returned.
        names: The regions to show. By default, the six with the most risk, where the whole system counts as one.

    Returns:
        A figure with a panel for each region.
    """
    results = as_results(results)
    risk = results.deficit_risk()
    regions = choose(risk.regions, risk.frequency.sum(axis=(0, 2)), names)
    if not several(names) and len(risk.regions) == 2:  # one region is the whole system
        regions = [0]
    figure, axes = panels([risk.regions[region] for region in regions])
    shades = colormaps["YlOrRd"](np.linspace(0.3, 0.95, len(risk.depths)))
    years = np.arange(len(risk.years))
    every = -(-len(years) // 5)
    for panel, region in zip(axes, regions, strict=True):
        for depth, frequency, shade in zip(risk.depths, risk.frequency[:, region].T, shades, strict=True):
            panel.bar(years, frequency, 0.6, color=shade, label=depth_name(depth))
        panel.set_xticks(years[::every], risk.years[::every])
        panel.set(xlim=(-0.7, len(years) - 0.3), ylim=(0, max(1.1 * risk.frequency.max(), 0.01)))
        panel.yaxis.set_major_formatter(percent_tick)
        label(panel, y="Share of scenarios")
    legend(figure)
    return figure


def depth_name(depth: float) -> str:
    return f"Over {100 * depth:.3g}% of demand" if depth else "Any deficit"


def shown_items(results: Results, quantity: str, names: Sequence[str] | None = None) -> list[int]:
    """Which items of a quantity get a panel. Water values follow storage, and prices follow demand."""
    values, known, _ = results[quantity]
    if not known:
        raise InputError(f"this system has no {quantity.replace('_', ' ')} to show")
    if quantity == "water_value" and not names and results["storage"].names:
        names = [results["storage"].names[item] for item in shown_items(results, "storage")]
    if quantity in IN_ENERGY and not names:
        energy = results[quantity.removesuffix("_share")]
        areas = results.areas(quantity)
        names = [areas[area] for area in choose(areas, np.array([np.nansum(energy.of(a)) for a in areas]), None)]
    if quantity in ("marginal_cost", "price") and not names:  # a node with no demand has a price, but nobody pays it
        names = [results["demand"].names[item] for item in shown_items(results, "demand")]
    return choose(known, np.nansum(np.abs(values), axis=(0, 1)), names)


def stage_axis(panel: Axes, results: Results) -> ndarray:
    """Mark the study horizon's stages by their months, or by their years where there are many. Gives the stages."""
    stages = np.arange(results.study_stages)
    case, wide = results.case, panel.get_subplotspec().get_geometry()[1] < 3  # type: ignore[union-attr]
    most = 6 if wide else 3
    if case is None:
        ticks = stages[:: -(-len(stages) // (2 * most))]
        panel.set_xticks(ticks, [str(tick + 1) for tick in ticks])
        label(panel, "Stage")
    elif len(stages) <= 2 * case.calendar.seasons:
        steps = (1, 2, 3, 4, 6, 12) if case.calendar.seasons == 12 else (1, 2, 4, 8, 13, 26, 52)
        ticks = stages[:: next(step for step in steps if len(stages) <= most * step)]
        panel.set_xticks(ticks, [case.date(int(tick)) for tick in ticks])
    else:
        later = [stage for stage in range(1, len(stages)) if case.year(stage) != case.year(stage - 1)]
        new_years = later if later and case.month(0) else [0, *later]
        ticks = np.array(new_years)[:: -(-len(new_years) // (most + 2))]
        panel.set_xticks(ticks, [case.year(int(tick)) for tick in ticks])
    return stages


def _stage_fan(panel: Axes, results: Results, values: Float[ndarray, "scenario stage"]) -> None:
    stages = stage_axis(panel, results)
    mean, quantiles, _ = summarise(values[:, stages], LEVELS)
    fan(panel, stages, mean, quantiles)


def fan(panel: Axes, x: ndarray, mean: ndarray, quantiles: Float[ndarray, "level x"]) -> None:
    mean, quantiles = mean.round(9), quantiles.round(9)  # or an axis would zoom in on rounding errors
    lowest, low, median, high, highest = quantiles
    dot = "o" if np.isfinite(mean).sum() <= 3 else ""
    panel.fill_between(x, lowest, highest, color=COLOURS[0], alpha=0.16, lw=3 * len(dot), label="90% of scenarios")
    panel.fill_between(x, low, high, color=COLOURS[0], alpha=0.3, lw=3 * len(dot), label="50% of scenarios")
    panel.plot(x, median, color=COLOURS[0], lw=1.6, marker=dot, label="Median")
    panel.plot(x, mean, color=COLOURS[1], lw=1.2, marker=dot, label="Mean")
    if not (quantiles < 0).any() and not (mean < 0).any():
        top = max(np.nan_to_num(mean).max(), np.nan_to_num(highest).max()) or 1.0
        panel.set_ylim(-0.01 * top, 1.06 * top)
