"""Plots by load block: what energy costs in each, and where it comes from."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from jaxsddp.errors import InputError
from jaxsddp.hydro.results.quantities import Results
from jaxsddp.report.figures import COLOURS, INK, MOST_PANELS, label, legend, literal, panels
from jaxsddp.report.operation import shown_items, stage_axis
from jaxsddp.report.study import as_results

SOURCES = {
    "hydro": COLOURS[0],
    "renewable": COLOURS[2],
    "thermal": COLOURS[4],
    "discharge": COLOURS[3],
    "deficit": COLOURS[1],
}
OTHER_USES = ("pumping", "charge", "losses", "excess")


def plot_block_prices(results: Results, names: Sequence[str] | None = None) -> Figure:
    """Plot the mean marginal cost in each load block.

    Args:
        results: What `simulate_case` returned, for a case with load blocks.
        names: The regions to show. By default, the largest six.

    Returns:
        A figure with a panel for each region.
    """
    results = as_results(results)
    known, unit = results["marginal_cost"].names, results["marginal_cost"].unit
    regions = [known[item] for item in shown_items(results, "marginal_cost", names)]
    figure, axes = panels(regions)
    for panel, region in zip(axes, regions, strict=True):
        stages = stage_axis(panel, results)
        for block, colour in zip(shown_blocks(results), cycle(COLOURS), strict=False):
            mean = results.by_block[block]["marginal_cost"].of(region)[:, stages].mean(axis=0).round(9)
            panel.plot(stages, mean, color=colour, lw=1.4, marker="o" * (len(stages) <= 3), label=literal(block))
        panel.set_ylim(bottom=min(panel.dataLim.ymin, 0))
        label(panel, y=("Mean marginal cost", unit))
    legend(figure)
    return figure


def plot_block_dispatch(results: Results) -> Figure:
    """Plot the whole system's mean generation by source, against its demand.

    Args:
        results: What `simulate_case` returned, for a case with load blocks.

    Returns:
        A figure with a panel for each load block.
    """
    results = as_results(results)
    blocks = shown_blocks(results)
    figure, axes = panels(blocks)
    for panel, block in zip(axes, blocks, strict=True):
        stages, found = stage_axis(panel, results), results.by_block[block]
        present = [name for name in (*SOURCES, "demand", *OTHER_USES) if name in found and found[name].names]
        means = {name: found[name].values[:, : len(stages)].sum(axis=2).mean(axis=0) for name in present}
        edges, bottom = np.r_[stages, len(stages)] - 0.5, np.zeros(len(stages))
        for name in (name for name in SOURCES if name in means):
            top = bottom + means[name]
            panel.stairs(top, edges, baseline=bottom, fill=True, color=SOURCES[name], label=name.capitalize())
            bottom = top
        panel.stairs(means["demand"], edges, baseline=None, color=INK, lw=1, label="Demand")
        if uses := [name for name in OTHER_USES if name in means]:
            used = means["demand"] + sum(means[name] for name in uses)
            panel.stairs(used, edges, baseline=None, color=INK, lw=1, ls=":", label=f"With {', '.join(uses)}")
    highest = max(panel.get_ylim()[1] for panel in axes)
    for panel in axes:
        panel.set_ylim(0, highest)
        label(panel, y=("", results.by_block[blocks[0]]["demand"].unit))
    legend(figure)
    return figure


def shown_blocks(results: Results) -> list[str]:
    """Of many blocks, a few that are evenly spread."""
    if not (blocks := list(results.by_block)):
        raise InputError("this case has no load blocks to show")
    return [blocks[index] for index in np.unique(np.linspace(0, len(blocks) - 1, MOST_PANELS).round().astype(int))]
