"""The sheets of a workbook of results. It holds statistics, since every scenario would not fit or open."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy import ndarray

from jaxsddp.formats.results.columns import (
    LEVELS,
    Columns,
    by_year,
    facts,
    from_rows,
    items,
    quantities,
    summary,
    totals,
)
from jaxsddp.formats.sheets.drafts import Draft, Shown, titled
from jaxsddp.hydro.results.quantities import Results
from jaxsddp.numerals import decimals, span

MOST_SUMMARY_ROWS = 15_000
NOISE = 1e-9  # of the largest figure on a sheet
FIRST = (
    *("price", "marginal_cost", "marginal_cost_by_block", "costs", "generation"),
    *("stored_energy", "stored_energy_share", "water_value", "storage", "cost", "deficit"),
)
SHARES = ("deeper_than", "frequency")
MEANINGS = {
    "total_cost": "The discounted cost of the study horizon and of the whole horizon",
    "deficit_risk": "The share of scenarios with a stage in the year whose deficit is deeper than a share of demand",
    "unserved_energy": "The demand that is not met in each year: what to expect, and in 1 scenario in 20 and in 100",
    "summary": "The mean and quantiles of each result in each stage: q95 is exceeded in 5% of scenarios",
    "totals": "Each scenario's discounted cost, over the whole horizon and over the study horizon",
}


def result_sheets(results: Results) -> Iterator[Draft]:
    found = items(results)
    found = {name: found[name] for name in (*FIRST, *found) if name in found}
    rows = np.cumsum([len(names) * results.study_stages for names in found.values()])
    summarised = [name for name, count in zip(found, rows, strict=True) if count <= MOST_SUMMARY_ROWS]
    yield _about(results, [name for name in found if name not in summarised])
    yield _sheet("total_cost", _total_cost(results))
    yield from (_sheet(name, columns) for name, columns in by_year(results))
    stages = [
        (title, column[: results.study_stages]) for title, column in results.index().items() if title != "scenario"
    ]
    for name, quantity in quantities(results, found):
        means = quantity.values[:, : results.study_stages].mean(axis=0)
        means[np.abs(means) < NOISE * np.nan_to_num(np.abs(means)).max()] = 0
        series = [(titled(item, quantity.unit), mean) for item, mean in zip(quantity.names, means.T, strict=True)]
        yield _sheet(name, stages + series, frozen=len(stages))
    yield _summary(summary(results, quantities(results, summarised)))
    yield _sheet("totals", totals(results))


def _horizon(results: Results, stages: int) -> str:
    return span(stages, results.stages, results.case.stage_word if results.case else "stage")


def _about(results: Results, unsummarised: list[str]) -> Draft:
    others = {"case": results.case.name} if results.case else {}
    others["study horizon"] = _horizon(results, results.study_stages)
    others |= {name: meaning for name, meaning in MEANINGS.items() if results.case or name in ("summary", "totals")}
    others["other sheets"] = "The mean over the scenarios, in each stage. A folder of results has every scenario"
    if unsummarised:
        others["too large for summary"] = ", ".join(unsummarised)
    return Draft("about", ["key", "value"], facts(results, **others))


def _total_cost(results: Results) -> Columns:
    rows = []
    for stages, name in ({results.study_stages: "study_total"} | {results.stages: "total"}).items():
        mean, quantiles, _ = results.summary(name)
        rows.append((_horizon(results, stages), float(mean), *quantiles))
    return from_rows(["horizon", *(titled(title, results["cost"].unit) for title in ("mean", *LEVELS))], rows)


def _tidied(values: ndarray) -> tuple[list[float], str]:
    """Without the solver's noise, and the format that shows four digits of the largest."""
    values = np.where(np.isfinite(values), values, np.nan)
    largest = float(np.nan_to_num(np.abs(values)).max(initial=0.0))
    places = min(decimals(largest), 7) if largest > 1e-7 else 0
    shown = f"#,##0.{'0' * places}".rstrip(".")
    return [round(value, min(places + 3, 7)) + 0.0 for value in values.tolist()], shown


def _sheet(name: str, columns: Columns, frozen: int = 1) -> Draft:
    cells: list[Sequence[object]] = []
    formats = []
    for title, values in columns:
        tidied, shown = _tidied(values) if values.dtype.kind == "f" else (values.tolist(), "")
        cells.append(tidied)
        formats.append("0.0%" if title in SHARES and name == "deficit_risk" else shown)
    return Draft(name, [title for title, _ in columns], zip(*cells, strict=True), formats=formats, frozen=frozen)


def _summary(columns: Columns) -> Draft:
    """Its columns mix every kind of result, so each item's rows get a format of their own."""
    labels = list(zip(*(values.tolist() for _, values in columns[: -1 - len(LEVELS)]), strict=True))
    figures = np.column_stack([values for _, values in columns[-1 - len(LEVELS) :]])
    starts = [row for row, label in enumerate(labels) if label[3] in (None, 1)]
    rows = []
    for start, end in zip(starts, [*starts[1:], len(labels)], strict=True):
        tidied, shown = _tidied(figures[start:end].ravel())
        for label, values in zip(labels[start:end], np.reshape(tidied, (end - start, -1)).tolist(), strict=True):
            rows.append([*label, *(Shown(value, shown) for value in values)])
    return Draft("summary", [title for title, _ in columns], rows, frozen=2)
