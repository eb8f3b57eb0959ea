"""Variants of one case side by side, against the first of them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from numpy import ndarray

from jaxsddp.evaluation.estimate import Estimate
from jaxsddp.hydro import Case
from jaxsddp.hydro.results.quantities import Results
from jaxsddp.numerals import multiple, number, percent
from jaxsddp.report import html
from jaxsddp.report.comparison import deficit_risk, has_deficits, same_inflows
from jaxsddp.report.costs import outcome
from jaxsddp.report.figures import COLOURS, label, legend, literal, panels, with_unit
from jaxsddp.report.html import Html, Rows, picture, tag
from jaxsddp.report.operation import stage_axis
from jaxsddp.report.study import Study
from jaxsddp.report.summaries import horizon

STYLES = ("-", "--", ":", "-.")  # so that a line still shows where another covers it
OTHER_SCENARIOS = (
    "These variants met different scenarios, so part of each change is chance. To share scenarios, train with the same "
    "openings and seed, or report with --on fresh."
)


def are_variants(studies: Sequence[Study]) -> bool:
    """Whether the runs cover the same stages in the same units, and differ in their system or in the inflows behind."""
    runs = [study.results for study in studies]
    cases = [run.case for run in runs if run.case]
    if len(cases) < max(len(runs), 2):
        return False
    frames = {(run.dates, run.study_stages, case.discount, case.units) for run, case in zip(runs, cases, strict=True)}
    base = cases[0]
    return len(frames) == 1 and any(case.system != base.system or _start(case) != _start(base) for case in cases)


def _start(case: Case) -> tuple[object, ...]:
    return case.inflows.state(case.season(0), case.recent_inflows).tolist(), case.first_inflows


def _share_scenarios(study: Study, base: Study) -> bool:
    """From other recent inflows the same noise gives other inflows, so the trees are compared then."""
    case, base_case = study.results.case, base.results.case
    assert case and base_case
    if _start(case) == _start(base_case):
        return same_inflows(study.results, base.results)
    if study.results.description != base.results.description or case.inflows.names != base_case.inflows.names:
        return False
    ours, theirs = (each.training.policy.problem.stages[-1].exogenous for each in (study, base))
    if study.on in ("fresh", "history") or ours is None or theirs is None:
        return True
    draws = zip(case.noise, base_case.noise, strict=False) if case.noise else [(ours.shift, theirs.shift)]
    return all(one.shape == other.shape and np.allclose(one, other) for one, other in draws)


def what_if_section(studies: Sequence[Study]) -> list[Html]:
    base, *others = studies
    reading = (
        f"Means over the scenarios and over {horizon(base.results)}. Changes are against {base.name}, scenario by "
        "scenario, with their 95% interval. The marginal cost is weighted by demand."
    )
    content = [
        tag("p", tag("strong", f"{study.name}. "), changes) for study in others if (changes := _told(study, base))
    ]
    content += [] if all(_share_scenarios(study, base) for study in others) else [html.warning(OTHER_SCENARIOS)]
    figure = picture(plot_variants(studies), "The mean of each variant, stage by stage")
    return [*content, tag("p", reading), html.table(*variant_table(studies)), figure]


def _told(study: Study, base: Study) -> str:
    """What the variant's description adds to that of the base."""
    assert study.results.case and base.results.case
    return study.results.case.description.removesuffix(base.results.case.description).strip()


def variant_table(studies: Sequence[Study]) -> Rows:
    """One row for each figure, and one column for each variant."""
    runs, base = [study.results for study in studies], studies[0].results
    outcomes = [outcome(run) for run in runs]
    size, money = multiple(np.nanmax(np.abs([0.0, *(each.mean for each in outcomes)])), base["cost"].unit)
    rows = {
        with_unit("Cost", money): [number(each.mean / size) for each in outcomes],
        "Change in cost": ["", *(_paired_change(run, base) for run in runs[1:])],
        with_unit("Cost of the worst 5%", money): [number(each.worst_mean / size) for each in outcomes],
    }
    by_stage = [_means(run) for run in runs]
    for name, (_, unit) in by_stage[0].items():
        series = [means[name][0] if name in means else np.full(1, np.nan) for means in by_stage]
        if name == "Stored energy":
            rows[with_unit(f"{name} at the end", unit)] = [number(each[-1]) for each in series]
        else:
            rows[with_unit(name, unit)] = [number(each.mean()) for each in series]
            rows[f"{name}, {base.dates[0]}"] = [number(each[0]) for each in series]
    if all(map(has_deficits, runs)):
        rows["Deficit risk, average year"] = [percent(deficit_risk(run)) for run in runs]
    if len({study.attitude for study in studies}) > 1:
        rows["Risk"] = [study.attitude for study in studies]
    return ["Variant", *(study.name for study in studies)], [[name, *cells] for name, cells in rows.items()]


def _paired_change(run: Results, base: Results) -> str:
    usual = abs(base.study_total.mean())
    if run.scenarios != base.scenarios or not (run.feasible.all() and base.feasible.all() and usual):
        return "n/a"
    mean, low, high = (percent(each / usual, signed=True) for each in Estimate.of(run.study_total - base.study_total))
    return f"{mean} ({low} to {high})" if len(run.scenarios) > 1 else mean


def _means(results: Results) -> dict[str, tuple[Float[ndarray, " stage"], str]]:
    """The figures of the whole system that the case has, with their units."""
    demand, found = results["demand"], {}
    if demand.names:
        prices = np.stack([results["marginal_cost"].of(region) for region in demand.names], axis=-1)
        weighted = (prices * demand.values).sum(axis=2) / demand.values.sum(axis=2).clip(1e-300)
        weighted[np.abs(weighted) <= results.negligible_price] = 0.0
        found["Marginal cost"] = weighted, results["marginal_cost"].unit
    if results["thermal"].names:
        found["Thermal generation"] = results["thermal"].values.sum(axis=2), results["thermal"].unit
    if results["stored_energy"].names:
        found["Stored energy"] = results["stored_energy"].values[..., 0], results["stored_energy"].unit
    found = found or {"Stage cost": (results.costs, results["cost"].unit)}
    return {name: (values.mean(axis=0)[: results.study_stages], unit) for name, (values, unit) in found.items()}


def plot_variants(studies: Sequence[Study]) -> Figure:
    by_study = [_means(study.results) for study in studies]
    figure, axes = panels(list(by_study[0]), height=3.0)
    for panel, (name, (_, unit)) in zip(axes, by_study[0].items(), strict=True):
        stages = stage_axis(panel, studies[0].results)
        for study, means, colour, style in zip(studies, by_study, COLOURS, cycle(STYLES), strict=False):
            if name in means:
                panel.plot(stages, means[name][0], style, color=colour, label=literal(study.name))
        panel.set_ylim(bottom=min(panel.dataLim.ymin, 0))
        label(panel, y=("", unit))
    legend(figure)
    return figure
