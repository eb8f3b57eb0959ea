"""How well an inflow model fits its history: as tables, as a plot and as a page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsddp.inflows import Diagnostics
from jaxsddp.inflows.fitting import family
from jaxsddp.inflows.model import season_names
from jaxsddp.inflows.periodic import Periodic
from jaxsddp.inputs import instance
from jaxsddp.numerals import number, percent
from jaxsddp.report import html
from jaxsddp.report.figures import COLOURS, MUTED, choose, label, legend, panels
from jaxsddp.report.html import Rows


def plot_inflow_fit(diagnostics: Diagnostics, names: Sequence[str] | None = None) -> Figure:
    """Plot an inflow model against its history: the mean and spread of each season, and the partial autocorrelation.

    Args:
        diagnostics: What `jaxsddp.inflows.diagnose` returned.
        names: The sites to show. By default, the largest six.

    Returns:
        A figure with a row of panels for each site.
    """
    instance(diagnostics, Diagnostics, "the first argument", "what `diagnose` returns")
    sites, history = shown_sites(diagnostics, names), diagnostics.history
    figure, axes = panels([title for site in sites for title in (history.names[site], "", "")], columns=3)
    for row, site in enumerate(sites):
        level, spread, memory = axes[3 * row : 3 * row + 3]
        _seasons(level, spread, diagnostics, site)
        _memory(memory, diagnostics, site)
        label(level, y=("Mean, 5% to 95%", history.unit))
        label(spread, y=("Standard deviation", history.unit))
        label(memory, f"Lag in {_step(diagnostics)}s", "Partial autocorrelation")
    legend(figure)
    return figure


def _seasons(level: Axes, spread: Axes, diagnostics: Diagnostics, site: int) -> None:
    names, observed, simulated = season_names(diagnostics.history.seasons), diagnostics.observed, diagnostics.simulated
    months, every = np.arange(len(names)), len(names) // 5
    level.fill_between(months, observed.dry[:, site], observed.wet[:, site], color=COLOURS[0], alpha=0.15, lw=0)
    level.plot(months, np.c_[simulated.dry[:, site], simulated.wet[:, site]], ":", color=COLOURS[1], lw=1.2)
    for name, statistics, colour in (("History", observed, COLOURS[0]), ("Model", simulated, COLOURS[1])):
        level.plot(months, statistics.mean[:, site], color=colour, label=name)
        spread.plot(months, statistics.spread[:, site], color=colour)
    for panel in (level, spread):
        panel.set_xticks(months[::every], names[::every])
        panel.set_ylim(bottom=min(panel.dataLim.ymin, 0))


def _memory(panel: Axes, diagnostics: Diagnostics, site: int) -> None:
    observed, chance = diagnostics.observed.partial_autocorrelation[:, site], diagnostics.significance[site]
    lags = np.arange(1, len(observed) + 1)
    panel.axhspan(-chance, chance, color=MUTED, alpha=0.15, lw=0, label="Within chance")
    panel.bar(lags, observed, 0.6, color=COLOURS[0])
    panel.plot(lags, diagnostics.simulated.partial_autocorrelation[:, site], "o", color=COLOURS[1], markersize=4)
    panel.set_xticks(lags)


def _step(diagnostics: Diagnostics) -> str:
    return "month" if diagnostics.history.seasons == 12 else "week"


def shown_sites(diagnostics: Diagnostics, names: Sequence[str] | None) -> list[int]:
    return choose(diagnostics.history.names, diagnostics.observed.mean.sum(axis=0), names)


def headline(diagnostics: Diagnostics) -> str:
    model, years = diagnostics.model, diagnostics.history.years
    kind = f"{family(model).capitalize()} model"
    if isinstance(model, Periodic):
        kind += f" of order {model.order}" + (", vector" if model.vector else "")
    return f"{kind}, against the history of {years[0]} to {years[-1]}"


def overview(diagnostics: Diagnostics) -> Rows:
    """One row for each site."""
    observed, simulated = diagnostics.observed, diagnostics.simulated
    columns = {
        "Site": diagnostics.history.names,
        "Gaps": [str(gaps) for gaps in diagnostics.history.gaps],
        "Mean": [number(mean) for mean in observed.mean.mean(axis=0)],
        "Model's mean": [percent(error, signed=True) for error in diagnostics.mean_error],
        "Spread": [number(spread) for spread in observed.spread.mean(axis=0)],
        "Model's spread": [percent(error, signed=True) for error in diagnostics.spread_error],
        "Lag 1": [f"{value:z.2f}" for value in observed.partial_autocorrelation[0]],
        "Model's lag 1": [f"{value:z.2f}" for value in simulated.partial_autocorrelation[0]],
    }
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def seasons(diagnostics: Diagnostics, site: int) -> Rows:
    """One row for each month or week of a site, and beside it one for each lag."""
    both = (diagnostics.observed, diagnostics.simulated)
    header = [_step(diagnostics).capitalize(), "Mean", "Model", "Spread", "Model", "Lag", "Partial autocorr.", "Model"]
    memory = zip(*(statistics.partial_autocorrelation[:, site] for statistics in both), strict=True)
    lags = [[str(lag), f"{observed:z.2f}", f"{simulated:z.2f}"] for lag, (observed, simulated) in enumerate(memory, 1)]
    return header, [
        [
            name,
            *(number(statistics.mean[row, site]) for statistics in both),
            *(number(statistics.spread[row, site]) for statistics in both),
            *(lags[row] if row < len(lags) else ["", "", ""]),
        ]
        for row, name in enumerate(season_names(diagnostics.history.seasons))
    ]


def as_json(diagnostics: Diagnostics) -> dict[str, Any]:
    history = diagnostics.history
    statistics = {
        source: {name: np.asarray(values).tolist() for name, values in asdict(found).items()}
        for source, found in (("history", diagnostics.observed), ("simulation", diagnostics.simulated))
    }
    facts = {
        "model": family(diagnostics.model),
        "sites": history.names,
        "years": [history.years[0], history.years[-1]],
        "gaps": history.gaps.tolist(),
    }
    return facts | statistics | {"warnings": diagnostics.warnings}


def fit_page(diagnostics: Diagnostics, names: Sequence[str] | None = None) -> str:
    summary = html.tag(
        "p", f"The history against 2,000 synthetic years. Spread is the standard deviation of a {_step(diagnostics)}."
    )
    reading = html.tag(
        "p",
        "The model's lines should follow the history's. A bar that stands clear of the grey band, with no dot near "
        "its end, is memory that the model lacks: a higher order may capture it.",
    )
    plot = html.picture(plot_inflow_fit(diagnostics, names), "Seasonal statistics of the history and of the model")
    sections = {
        "Summary": [summary, *map(html.warning, diagnostics.warnings), html.table(*overview(diagnostics))],
        "History against simulation": [reading, plot],
    }
    return html.page("Inflow model", headline(diagnostics), sections)
