"""The section that a planner reads first: prices, stored and inflow energy, generation by source, costs by kind."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy import ndarray

from jaxsddp.hydro.results.digest import leading_costs, zero_prices
from jaxsddp.hydro.results.quantities import WHOLE_SYSTEM, Results, within
from jaxsddp.numerals import multiple, number, percent
from jaxsddp.report import html
from jaxsddp.report.blocks import SOURCES
from jaxsddp.report.figures import COLOURS, INK, MOST_PANELS, label, legend, literal, panels, with_unit
from jaxsddp.report.html import Html, Rows, picture, tag
from jaxsddp.report.operation import plot_fan, stage_axis
from jaxsddp.report.summaries import horizon, stage_word

FIRST_STAGES = 12  # of the table of prices
_SPARE_COLOURS = (COLOURS[5], COLOURS[3], COLOURS[7], "#8c6d31", "#f0e442", COLOURS[6])


def prices_and_energy(results: Results) -> list[Html]:
    if results.case is None:
        return []
    return [*_prices(results), *_stored(results), *_inflows(results), *_generation(results), *_costs(results)]


def _prices(results: Results) -> list[Html]:
    if not results["demand"].names:
        return []
    is_held = "price" in results.quantities
    content = [tag("h3", "Price by region" if is_held else "Marginal cost by region")]
    if results.prices_are_zero:
        content.append(tag("p", zero_prices(is_held=is_held)))
        return content
    reading = "What one more unit of demand would cost"
    reading += ", held between the floor and the cap in each load block." if is_held else "."
    name = "price" if is_held else "marginal_cost"
    figure = picture(plot_fan(results, name), "Fan charts: prices by region")
    return [*content, tag("p", reading), figure, html.table(*price_forecast(results, name))]


def price_forecast(results: Results, name: str) -> Rows:
    """The mean price in each of the first stages, in the regions with the most demand."""
    demand = results["demand"]
    largest = sorted(np.argsort(-np.nansum(demand.values, axis=(0, 1)), kind="stable")[:MOST_PANELS].tolist())
    means = {demand.names[region]: results[name].of(demand.names[region]).mean(axis=0) for region in largest}
    stages = range(min(results.study_stages, FIRST_STAGES))
    rows = [[results.dates[stage], *(number(mean[stage], zero=5e-3) for mean in means.values())] for stage in stages]
    return [with_unit("Mean", results[name].unit), *means], rows


def _stored(results: Results) -> list[Html]:
    if not (areas := results.areas("stored_energy")):
        return []
    reading = (
        f"What the water in the reservoirs can generate on its way to the sea, at the end of each {stage_word(results)}"
        ", as a share of what they hold when full."
    )
    first, last = 0, results.study_stages - 1
    header = [
        with_unit("Mean", results["stored_energy"].unit),
        results.dates[first],
        "Full",
        results.dates[last],
        "Full",
    ]
    rows = []
    for area in areas:
        energy, share = (results[name].of(area).mean(axis=0) for name in ("stored_energy", "stored_energy_share"))
        cells = ((number(energy[stage]), percent(share[stage] / 100)) for stage in (first, last))
        rows.append([area, *(cell for pair in cells for cell in pair)])
    figure = picture(plot_fan(results, "stored_energy_share"), "Fan charts: stored energy")
    return [tag("h3", "Stored energy"), tag("p", reading), figure, *html.long_table(header, rows, "regions")]


def _inflows(results: Results) -> list[Html]:
    if not results["inflow_energy"].names:
        return []
    reading = "What the natural inflows can generate on their way to the sea, as a share of their long-term mean."
    figure = picture(plot_fan(results, "inflow_energy_share"), "Fan charts: inflow energy")
    return [tag("h3", "Inflow energy"), tag("p", reading), figure]


def _generation(results: Results) -> list[Html]:
    if "generation" not in results.quantities:
        return []
    figure = picture(plot_generation(results), "Mean generation by source and region")
    return [tag("h3", "Generation by source"), tag("p", "Means over the scenarios, against demand."), figure]


def plot_generation(results: Results) -> Figure:
    """The whole system, and the regions with the most demand."""
    generation, demand = results["generation"], results["demand"]
    prefix = within(WHOLE_SYSTEM, "")
    sources = [name.removeprefix(prefix) for name in generation.names if name.startswith(prefix)]
    colours = _colours(sources)
    loads = {WHOLE_SYSTEM: demand.values.sum(axis=2)}
    if demand.names[1:]:
        largest = np.argsort(-np.nansum(demand.values, axis=(0, 1)), kind="stable")[: MOST_PANELS - 1]
        loads |= {demand.names[region]: demand.values[..., region] for region in sorted(largest.tolist())}
    figure, axes = panels(list(loads))
    for panel, (area, load) in zip(axes, loads.items(), strict=True):
        present = [source for source in sources if within(area, source) in generation.names]
        layers = {source: generation.of(within(area, source)).mean(axis=0) for source in present}
        edges = _stack(panel, results, layers, colours)
        panel.stairs(load.mean(axis=0)[: results.study_stages], edges, baseline=None, color=INK, lw=1, label="Demand")
        label(panel, y=("", generation.unit))
    legend(figure)
    return figure


def _costs(results: Results) -> list[Html]:
    if not (costs := leading_costs(results.study_costs())):
        return []
    size, unit = multiple(max(abs(cost) for cost, _ in costs.values()), results["costs"].unit)
    rows = [[kind, number(cost / size), percent(share)] for kind, (cost, share) in costs.items()]
    figure, (panel,) = panels(["Mean cost of each stage, not discounted"], height=3.0)
    shown = list(costs)[: len(COLOURS)]
    _stack(panel, results, {kind: results["costs"].of(kind).mean(axis=0) for kind in shown}, _colours(shown))
    label(panel, y=("", results["costs"].unit))
    legend(figure)
    reading = f"The table has the mean over {horizon(results)}, discounted. A penalty is no money that anyone pays."
    table = html.table(["Kind", with_unit("Mean", unit), "Share"], rows)
    return [tag("h3", "Cost by kind"), tag("p", reading), table, picture(figure, "Mean cost by kind and stage")]


def _colours(names: list[str]) -> dict[str, str]:
    """A source has the colour that it has in the plots by block."""
    spare = cycle([*_SPARE_COLOURS, *(colour for name, colour in SOURCES.items() if name not in names)])
    return {name: SOURCES.get(name) or next(spare) for name in names}


def _stack(
    panel: Axes, results: Results, layers: Mapping[str, Float[ndarray, " stage"]], colours: Mapping[str, str]
) -> ndarray:
    """Draw the layers on top of each other, with what is negative below the axis. Gives the edges of the stages."""
    stages = stage_axis(panel, results)
    edges, above, below = np.r_[stages, len(stages)] - 0.5, np.zeros(len(stages)), np.zeros(len(stages))
    for name, layer in layers.items():
        height = np.nan_to_num(layer[stages])
        base = np.where(height < 0, below, above)
        panel.stairs(base + height, edges, baseline=base, fill=True, color=colours[name], label=literal(name))
        above, below = above + height.clip(min=0), below + height.clip(max=0)
    return edges
