"""The figures of a report, as rows of text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from jaxsddp.evaluation.simulation import Estimate
from jaxsddp.hydro.results.quantities import NEGLIGIBLE, Results
from jaxsddp.numerals import count, number, percent, rounded, span
from jaxsddp.report.blocks import shown_blocks
from jaxsddp.report.convergence import bound_name, objective_name
from jaxsddp.report.costs import noun, outcome
from jaxsddp.report.figures import with_unit
from jaxsddp.report.html import Rows
from jaxsddp.report.operation import depth_name
from jaxsddp.report.study import Study

STOPS = {
    "iterations": "iteration limit",
    "paths": "limit on trial paths",
    "time": "time limit",
    "stalled": "a stalled bound",
    "estimated-gap": "an estimated gap",
    "": "not finished",
}
# The results that hold missed limits, and how each names them.
MISSED = {"violation": "{}", "outflow_shortfall": "min_outflow[{}]", "water_shortfall": "made_up_water[{}]"}


def stage_word(results: Results) -> str:
    return results.case.stage_word if results.case else "stage"


def horizon(results: Results) -> str:
    return span(results.study_stages, results.stages, stage_word(results))


def headlines(study: Study) -> list[tuple[str, str, str]]:
    """The few figures to read first, each with what it is and a detail."""
    results, word = study.results, noun(study.maximise)
    found, money = outcome(results, study.maximise), results["cost"].unit
    figures = [
        *(_price_and_storage(results) if results.case else ()),
        (f"Mean {word}", rounded(found.mean, money), f"over {horizon(results)}, discounted"),
        ("Worst 5% of scenarios", rounded(found.worst_mean, money), f"their mean {word}, over the same time"),
    ]
    if results.case and results["deficit"].names:
        risk = results.deficit_risk()
        yearly = risk.frequency[:, -1, 0]
        worst = f"in the riskiest year, {risk.years[yearly.argmax()]}" if yearly.any() else "in every year"
        figures.append(("Risk of a deficit", percent(yearly.max()), worst))
    iterations = count(study.training.iterations, "iteration")
    if study.estimate:
        kind = "at most" if study.estimate.is_bound else "an estimated gap and no bound"
        return [*figures, ("Gap to the best policy", percent(study.estimate.gap), f"{kind}, after {iterations}")]
    return [*figures, ("Training", iterations, study.attitude)]


def _price_and_storage(results: Results) -> Iterator[tuple[str, str, str]]:
    """The price in the region with the most demand, and how full the system is left."""
    demand, studied = results["demand"], results.study_stages
    if demand.names:
        region = demand.names[np.nansum(demand.values, axis=(0, 1)).argmax()]
        name = "price" if "price" in results.quantities else "marginal_cost"
        mean, unit = results[name].of(region)[:, :studied].mean(axis=0), results[name].unit
        if name == "marginal_cost" and results.prices_are_zero:
            mean = 0 * mean
        title = f"{name.replace('_', ' ').capitalize()} in {results.dates[0]}"
        yield title, number(mean[0], unit), f"in {region}; {number(mean.mean())} over {horizon(results)}"
    if results["stored_energy"].names:
        energy, share = (
            results[name].values[:, studied - 1, 0].mean() for name in ("stored_energy", "stored_energy_share")
        )
        detail = f"full at the end of {results.dates[studied - 1]}: {rounded(energy, results['stored_energy'].unit)}"
        yield "Stored energy", percent(share / 100), detail


def cost_table(studies: Sequence[Study]) -> Rows:
    header = ["Run", "Mean", "Its 95% interval", "Median", "1 in 20", "1 in 100", "Mean of the worst 5%", "Unit"]
    rows = []
    for study in studies:
        mean, *others = outcome(study.results, study.maximise)
        _, low, high = Estimate.of(study.results.study_total)
        # Stretches of history overlap, so they are not the independent draws that an interval needs.
        interval = f"{number(low)} to {number(high)}" if np.isfinite(mean + high) and study.on != "history" else ""
        rows.append([study.name, number(mean), interval, *map(number, others), study.results["cost"].unit])
    return without_blank_columns(header, rows)


def water_value_table(results: Results) -> Rows:
    """The reservoirs that hold the most come first."""
    value, storage = results["water_value"], results["storage"]
    header = [
        "Reservoir",
        with_unit(f"Storage, end of {results.dates[0]}", storage.unit),
        with_unit(f"Value in {results.dates[0]}", value.unit),
        f"Mean value over {horizon(results)}",
        f"Exceeded in 5% of {stage_word(results)}s",
    ]
    rows, noise = [], results.negligible_water_value if results.prices_are_zero else NEGLIGIBLE
    sizes = dict(zip(storage.names, np.nansum(storage.values, axis=(0, 1)), strict=True))
    for name in sorted(sizes, key=lambda name: -sizes[name]):
        worth = value.of(name)[:, : results.study_stages]
        stored = storage.of(name)[:, 0].mean()
        figures = (worth[:, 0].mean(), worth.mean(), np.quantile(worth, 0.95))
        rows.append([name, number(stored), *(number(each, zero=noise) for each in figures)])
    return header, rows


def deficit_table(results: Results) -> Rows:
    risk, unserved = results.deficit_risk(), results.unserved_energy()
    by_year = zip(risk.years, risk.frequency[:, -1], unserved.values[..., -1].mean(axis=0), strict=True)
    rows = [[year, *map(percent, chances), number(energy)] for year, chances, energy in by_year]
    return ["Year", *map(depth_name, risk.depths), with_unit("Expected unserved energy", unserved.unit)], rows


def block_price_table(results: Results) -> Rows:
    blocks, studied = shown_blocks(results), results.study_stages
    prices = [results.by_block[block]["marginal_cost"] for block in blocks]
    rows = [
        [region, *(number(price.of(region)[:, :studied].mean()) for price in prices)]
        for region in results["demand"].names
    ]
    return [with_unit("Mean marginal cost", results["marginal_cost"].unit), *blocks], rows


def violation_table(results: Results) -> Rows:
    """The soft limits that were missed in the study horizon, the most often missed first."""
    by_limit = {
        pattern.format(name): np.nan_to_num(results[quantity].of(name)[:, : results.study_stages])
        for quantity, pattern in MISSED.items()
        if quantity in results.quantities
        for name in results[quantity].names
    }
    missed = {limit: amounts > NEGLIGIBLE for limit, amounts in by_limit.items() if amounts.max() > NEGLIGIBLE}
    rows = [
        [limit, percent(missed[limit].any(axis=1).mean()), percent(missed[limit].mean()), number(by_limit[limit].max())]
        for limit in sorted(missed, key=lambda limit: -missed[limit].sum())
    ]
    return ["Limit", "Scenarios", f"{stage_word(results).capitalize()}s", "By at most, in its own unit"], rows


def convergence_table(studies: Sequence[Study]) -> Rows:
    first = studies[0]
    header = ["Run", "Iterations", "Seconds", "Stopped by", bound_name(first.training), "On the"]
    rows = []
    for study in studies:
        training, estimate = study.training, study.estimate
        rows.append(
            [
                study.name,
                f"{training.iterations:,}",
                number(training.train_seconds, digits=2),
                STOPS.get(training.stop_reason, training.stop_reason),
                number(training.bound),
                with_unit(objective_name(study), study.results["cost"].unit),
                number(study.results.total.mean()) if not training.policy.problem.cycle else "",
                f"{number(estimate.low)} to {number(estimate.high)}" if estimate else "",
                percent(estimate.gap) if estimate else "",
            ]
        )
    return without_blank_columns([*header, f"Mean {noun(first.maximise)}, all stages", "Its 95% interval", "Gap"], rows)


def without_blank_columns(header: list[str], rows: list[list[str]]) -> Rows:
    kept = [column for column in range(len(header)) if any(row[column] for row in rows)]
    return [header[column] for column in kept], [[row[column] for column in kept] for row in rows]
