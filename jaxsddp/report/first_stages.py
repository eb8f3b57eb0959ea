"""How the first stage's prices, thermal dispatch and water values moved as training went on."""

from __future__ import annotations

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxsddp.formats.results.first_stages import PATHS, THERMAL, FirstStages
from jaxsddp.formats.sheets.drafts import titled
from jaxsddp.hydro.results.quantities import Results
from jaxsddp.report import html
from jaxsddp.report.figures import COLOURS, INK, label, literal, panels
from jaxsddp.report.html import Html, picture, tag
from jaxsddp.report.study import Study
from jaxsddp.report.summaries import stage_word

REGIONS, RESERVOIRS = 4, 4  # the largest so many are shown


def first_stage_section(study: Study) -> list[Html]:
    if study.first_stages is None or study.results.case is None:
        return []
    reading = (
        f"The first {stage_word(study.results)} is the decision that will be carried out. Figures that still move show "
        "that training should go on. Figures that have come to rest are a good sign, and no proof."
    )
    figure = picture(plot_first_stages(study.first_stages, study.results), "The first stage as training went on")
    titles, rows = study.first_stages.excerpt(REGIONS, reservoirs=2)
    in_words = (
        title.replace("marginal_cost", "marginal cost").replace("water_value", "water value") for title in titles
    )
    return [tag("p", reading), figure, html.table([title[0].upper() + title[1:] for title in in_words], rows)]


def plot_first_stages(table: FirstStages, results: Results) -> Figure:
    shown = {
        "Marginal cost": ("marginal_cost", table.columns("marginal_cost")[:REGIONS]),
        "Thermal generation": ("thermal", [THERMAL]),
        "Water value": ("water_value", table.columns("water_value")[:RESERVOIRS]),
    }
    figure, axes = panels(list(shown), height=3.0)
    for panel, (quantity, columns) in zip(axes, shown.values(), strict=True):
        unit = results[quantity].unit
        for column, colour in zip(columns, COLOURS, strict=False):
            name = table.titles[column].removeprefix(quantity).removesuffix(titled("", unit)).strip()
            panel.plot(table.rows[:, PATHS], table.rows[:, column], marker=".", color=colour, label=literal(name, 24))
        if columns and quantity != "thermal":
            panel.legend(frameon=False, fontsize=8, labelcolor=INK)
        panel.set_ylim(bottom=min(panel.dataLim.ymin, 0), top=1.1 * max(panel.dataLim.ymax, 0) or 1.0)
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
        label(panel, "Trial paths", ("", unit))
    return figure
