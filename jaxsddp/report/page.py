"""The report on one or more runs, as a single HTML page."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.json_files import as_path
from jaxsddp.formats.output import write_atomically
from jaxsddp.hydro.results.quantities import Results
from jaxsddp.inputs import instance, several
from jaxsddp.report import any_problem, html
from jaxsddp.report.blocks import plot_block_dispatch, plot_block_prices
from jaxsddp.report.comparison import price_table, reference_of, unlike, verdict
from jaxsddp.report.convergence import plot_convergence
from jaxsddp.report.costs import noun, plot_costs, plot_price_of_risk
from jaxsddp.report.energy import prices_and_energy
from jaxsddp.report.explanations import why_they_differ
from jaxsddp.report.figures import COLOURS, MOST_PANELS
from jaxsddp.report.first_stages import first_stage_section
from jaxsddp.report.html import Html, picture, tag
from jaxsddp.report.operation import (
    EQUIPMENT,
    plot_deficit_risk,
    plot_fan,
    plot_system,
    plot_totals,
    plot_water_values,
    shown_items,
)
from jaxsddp.report.study import Study
from jaxsddp.report.summaries import (
    block_price_table,
    convergence_table,
    cost_table,
    deficit_table,
    headlines,
    horizon,
    stage_word,
    violation_table,
    water_value_table,
)
from jaxsddp.report.what_if import are_variants, what_if_section

MOST_RUNS = len(COLOURS)


def write_report(
    studies: Study | Sequence[Study],
    path: str | Path,
    *,
    show: str | Sequence[str] = (),
    along: str | Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write the HTML report, as one page that needs no other file and no network.

    Args:
        studies: One study, or up to eight to compare.
        path: The file to write.
        show: The variables to plot for a problem that is not a hydrothermal case, named as for `plot_variables`.
        along: The states along which to plot the cost-to-go.
        overwrite: Whether to replace a file that exists.
    """
    studies = [instance(each, Study, "each run", "a Study, as from `Study.open(folder)`") for each in several(studies)]
    page = report_page(studies, several(show), several(along))
    write_atomically(as_path(path), page.encode(errors="replace"), overwrite)


def check_count(runs: int) -> None:
    if not 1 <= runs <= MOST_RUNS:
        raise InputError(f"a report takes from 1 to {MOST_RUNS} runs, not {runs}")


def report_page(studies: Sequence[Study], show: Sequence[str] = (), along: Sequence[str] = ()) -> str:
    check_count(len(studies))
    if len({study.maximise for study in studies}) > 1:
        raise InputError("some of these runs minimise and others maximise, so one report cannot compare them")
    studies = _distinctly_named(studies)
    is_what_if = are_variants(studies)
    sections = {
        "What if": what_if_section(studies) if is_what_if else [],
        "Summary": _summary(studies, is_what_if),
        "Price of risk aversion": [] if is_what_if else _price_of_risk(studies),
        "Prices and energy": _each(studies, lambda study: prices_and_energy(study.results)),
        "Operation": _each(studies, _operation),
        "Variables": _each(studies, lambda study: any_problem.variables(study, show)),
        "Load blocks": _each(studies, _blocks),
        "Other equipment": _each(studies, _equipment),
        "Missed limits": _each(studies, _missed_limits),
        "Water values": _each(studies, _water_values),
        f"{noun(studies[0].maximise).capitalize()}-to-go": _each(
            studies, lambda study: any_problem.cost_to_go(study, along)
        ),
        "Deficit risk": _each(studies, _deficit_risk),
        f"{noun(studies[0].maximise).capitalize()} distribution": _costs(studies),
        "Convergence": _convergence(studies),
        "First stage by iteration": _each(studies, first_stage_section),
    }
    title = _subject(studies[0]) if is_what_if else ", ".join(dict.fromkeys(map(_subject, studies)))
    scenarios = dict.fromkeys(study.results.description for study in studies if study.results.description)
    return html.page(title, "; ".join(scenarios), sections)


def _subject(study: Study) -> str:
    return study.results.case.name if study.results.case else study.training.policy.problem.name or study.name


def _distinctly_named(studies: Sequence[Study]) -> Sequence[Study]:
    """Numbered where the names would look alike, as they do in a legend if only their far ends differ."""
    if len({study.name[:40] for study in studies}) == len(studies):
        return studies
    return [replace(study, name=f"{index}. {study.name}") for index, study in enumerate(studies, 1)]


def _each(studies: Sequence[Study], content: Callable[[Study], list[Html]]) -> list[Html]:
    """The content of every run that has some. With several, all but the first are folded away."""
    if len(studies) == 1:
        return content(studies[0])
    parts = [(study.name, part) for study in studies if (part := content(study))]
    return [
        tag("details", tag("summary", name), *part, **({} if index else {"open": ""}))
        for index, (name, part) in enumerate(parts)
    ]


def _summary(studies: Sequence[Study], is_what_if: bool) -> list[Html]:
    """The section on variants has said what sets those apart."""
    content = []
    if not is_what_if:
        reference = reference_of(studies)
        content += [tag("p", verdict(study, reference), class_="lead") for study in studies if study is not reference]
        content += map(html.warning, unlike([study.results for study in studies]))
    for study in studies:
        cards = (
            tag("div", tag("span", what), tag("strong", value), tag("span", detail), class_="card")
            for what, value, detail in headlines(study)
        )
        content += [tag("h3", study.name)] * (len(studies) > 1)
        content += [tag("div", *cards, class_="cards"), *map(html.warning, study.results.warnings)]
    described = studies[:1] if is_what_if else studies
    descriptions = dict.fromkeys(study.results.case.description for study in described if study.results.case)
    return content + [tag("p", description) for description in descriptions if description]


def _price_of_risk(studies: Sequence[Study]) -> list[Html]:
    if len(studies) < 2:
        return []
    maximise = studies[0].maximise
    reference = reference_of(studies)
    figure = plot_price_of_risk({study.name: study.results for study in studies}, maximise=maximise)
    reading = (
        "A careful policy aims to do better in the worst scenarios, and tends to do worse on average. "
        f"The figures cover {horizon(reference.results)}. Changes are against {reference.name}."
    )
    return [
        tag("p", reading),
        html.table(*price_table(studies, reference)),
        picture(figure, "Each run's mean against its worst scenarios, in total and by stage"),
    ]


def _fans(results: Results, quantity: str, heading: str, reading: str = "") -> list[Html]:
    count = len(results[quantity].names)
    if not count:
        return []
    reading += f" The largest {MOST_PANELS} of {count} are shown." * (count > MOST_PANELS)
    figure = picture(plot_fan(results, quantity), f"Fan charts: {heading.lower()}")
    return [tag("h3", heading), *[tag("p", reading.strip())] * bool(reading), figure]


def _operation(study: Study) -> list[Html]:
    results = study.results
    reading = tag("p", f"Each band holds a share of the scenarios, stage by stage, over {horizon(results)}.")
    if results.case is None:
        return [reading, *_fans(results, "cost", f"Stage {noun(study.maximise)}", "Not discounted.")]
    several = len(results["storage"].names) > 1
    return [
        reading,
        picture(plot_system(results), "Fan charts: the whole system"),
        *(
            _fans(results, "storage", "Storage by reservoir", f"At the end of each {stage_word(results)}.")
            if several
            else []
        ),
    ]


def _blocks(study: Study) -> list[Html]:
    results = study.results
    if not results.by_block or not results["demand"].names:
        return []
    reading = f"Means over the scenarios, and in the table over {horizon(results)} too."
    if len(results.by_block) > MOST_PANELS:
        reading += f" {MOST_PANELS} of the {len(results.by_block)} blocks are shown."
    prices = [tag("p", "The marginal cost is practically zero in every block.")]
    if not results.prices_are_zero:
        prices = [
            tag("p", reading),
            *html.long_table(*block_price_table(results), "regions"),
            picture(plot_block_prices(results), "Marginal cost by region and load block"),
        ]
    return [
        *prices,
        tag("h3", "Dispatch of the whole system"),
        picture(plot_block_dispatch(results), "Generation by source in each load block"),
    ]


def _equipment(study: Study) -> list[Html]:
    results, content = study.results, []
    if titles := {name: title for name, title in EQUIPMENT.items() if name in results.quantities}:
        content += [
            tag("p", "Totals of the whole system."),
            picture(plot_totals(results, titles), "Fan charts: equipment"),
        ]
    return content + (_fans(results, "channel", "Flow by channel") if "channel" in results.quantities else [])


def _missed_limits(study: Study) -> list[Html]:
    header, rows = violation_table(study.results)
    reading = (
        f"In what share of the scenarios, and of their {stage_word(study.results)}s, the policy pays a penalty rather "
        f"than keep a soft limit, over {horizon(study.results)}. Costs include the penalties."
    )
    return [tag("p", reading), *html.long_table(header, rows, "limits")] if rows else []


def _water_values(study: Study) -> list[Html]:
    results = study.results
    if results.case is None or not results["storage"].names:
        return []
    reading = "The water value is what one more unit in a reservoir would save, now or later."
    if not study.neutral:
        reading += " Under risk aversion it includes the worth of that water as insurance."
    if results.prices_are_zero:
        reading += " Since energy has no price here, only penalties and slight costs give water a value."
    table = html.long_table(*water_value_table(results), "reservoirs")
    largest = results["water_value"].values[..., shown_items(results, "water_value")]
    if results.prices_are_zero and np.abs(largest).max() <= results.negligible_water_value:
        return [tag("p", f"{reading} In the largest reservoirs it is practically zero."), *table]
    if len(results["storage"].names) > MOST_PANELS:
        reading += f" The plots show the largest {MOST_PANELS} reservoirs."
    return [
        tag("p", reading),
        *table,
        tag("h3", "Over time"),
        picture(plot_fan(results, "water_value"), "Fan charts: water values"),
        tag("h3", "Against storage"),
        tag("p", "All stages and scenarios, grouped by the storage that the stage ended with."),
        picture(plot_water_values(results), "Water values against storage"),
    ]


def _deficit_risk(study: Study) -> list[Html]:
    results = study.results
    if results.case is None or not results["deficit"].names:
        return []
    if not results.deficit_risk().frequency.any():
        return [tag("p", f"None of the {len(results.scenarios):,} scenarios has a deficit in {horizon(results)}.")]
    return [
        tag(
            "p",
            f"The share of scenarios in which demand goes unserved in at least one {stage_word(results)} of the year.",
        ),
        picture(plot_deficit_risk(results), "Deficit risk by year, region and depth"),
        tag("h3", "The whole system"),
        html.table(*deficit_table(results)),
    ]


def _costs(studies: Sequence[Study]) -> list[Html]:
    runs, maximise = {study.name: study.results for study in studies}, studies[0].maximise
    if not any(run.feasible.any() for run in runs.values()):
        return []
    reading = f"The discounted total of {' or '.join(dict.fromkeys(map(horizon, runs.values())))}."
    if not all(run.feasible.all() for run in runs.values()):
        reading += " The plots show only the feasible scenarios."
    figure = plot_costs(runs, maximise=maximise)
    return [tag("p", reading), picture(figure, "The distribution of the total"), html.table(*cost_table(studies))]


def _convergence(studies: Sequence[Study]) -> list[Html]:
    word, side = noun(studies[0].maximise), "more" if studies[0].maximise else "less"
    readings = [f"The bound covers all stages of the sampled tree: no policy can achieve {side} there."]
    if any(study.estimate for study in studies):
        readings.append(
            f"The gap runs from the bound to the far end of the 95% interval of the policy's mean {word}. More "
            "training narrows it, and so do more scenarios. The gap that training prints can be narrower, since it "
            "takes out much of the chance."
        )
    caveats = (study.training.method.integers.caveat(study.training.policy.problem) for study in studies)
    readings += [f"But {caveat}." for caveat in dict.fromkeys(caveats) if caveat]
    if not all(study.neutral for study in studies):
        readings.append(why_they_differ(studies[0].maximise))
    figure = picture(plot_convergence(*studies), "The bound as training went on")
    return [tag("p", " ".join(readings)), figure, html.table(*convergence_table(studies))]
