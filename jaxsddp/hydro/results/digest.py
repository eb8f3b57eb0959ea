"""The few figures of a simulation that fit on a screen."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxsddp.evaluation.simulation import Estimate
from jaxsddp.hydro.results.quantities import NEGLIGIBLE, Results
from jaxsddp.numerals import multiple, number, percent, span

MOST_SHOWN = 8
WIDEST = 1e8  # from here on, a row of totals in full would not fit a terminal
SLIGHT = 5e-4  # of the whole cost
NOISE = 1e-4  # of the largest price in a table
PRICES = {"marginal_cost": "Marginal cost", "price": "Price", "water_value": "Water value"}


def zero_prices(*, is_held: bool) -> str:
    """What is said in place of prices that are all noise."""
    zero = "The marginal cost is practically zero in every region, stage and scenario"
    return f"{zero}: more demand would burn no more fuel." + " The price stays at its floor, if it has one." * is_held


def _plain(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _total(results: Results, name: str, independent: bool) -> dict[str, Any] | None:
    totals = getattr(results, name)
    if not np.isfinite(totals).all():
        return None
    summary, estimate = results.summary(name), Estimate.of(totals)
    low, high = (_plain(end) if independent else None for end in (estimate.low, estimate.high))
    quantiles = {f"{level:g}": float(value) for level, value in zip(summary.levels, summary.quantiles, strict=True)}
    return {"mean": estimate.mean, "low": low, "high": high, "quantiles": quantiles}


def digest(results: Results, *, risk_averse: bool, independent: bool) -> dict[str, Any]:
    """Plain data, fit for JSON. Overlapping stretches of history are not `independent`, and get no interval."""
    figures: dict[str, Any] = {
        "description": results.description,
        "scenarios": len(results.scenarios),
        "infeasible": int((~results.feasible).sum()),
        "stages": results.stages,
        "study_stages": results.study_stages,
        "stage_word": results.case.stage_word if results.case else "stage",
        "risk_averse": risk_averse,
        "objective": results["cost"].names[0],
        "unit": results["cost"].unit,
        "total": _total(results, "total", independent),
        "study_total": _total(results, "study_total", independent),
        "warnings": results.warnings,
    }
    if results.case is None:
        return figures
    largest_first = np.argsort(-np.nansum(results["storage"].values, axis=(0, 1)), kind="stable")
    reservoirs = [results["storage"].names[place] for place in largest_first]
    items = {"marginal_cost": results["demand"].names, "price": results["demand"].names, "water_value": reservoirs}
    for name, shown in ((name, shown) for name, shown in items.items() if name in results.quantities):
        means = {item: results[name].of(item)[:, : results.study_stages].mean(axis=0) for item in shown}
        figures[name] = {
            "unit": results[name].unit,
            "first_stage": {item: _plain(mean[0]) for item, mean in means.items()},
            "mean": {item: _plain(mean.mean()) for item, mean in means.items()},
        }
    for name in figures.keys() & {"marginal_cost", "price"}:
        figures[name]["by_block"] = {
            block: {region: _plain(found[name].of(region)[:, : results.study_stages].mean()) for region in items[name]}
            for block, found in results.by_block.items()
        }
    deficits = results.deficit_risk()
    by_year = dict(zip(deficits.years, deficits.frequency[:, -1].tolist(), strict=True))
    unserved = results.unserved_energy()
    expected = dict(zip(deficits.years, map(_plain, unserved.values[..., -1].mean(axis=0)), strict=True))
    return figures | {
        "prices_are_zero": results.prices_are_zero,
        "stored_energy": _stored_energy(results),
        "costs": {kind: _plain(cost) for kind, cost in results.study_costs().items()},
        "deficit_risk": {"depths": deficits.depths, "years": by_year},
        "unserved_energy": {"unit": unserved.unit, "years": expected},
    }


def _stored_energy(results: Results) -> dict[str, Any]:
    """Means at the ends of the first and the last stage of the study."""
    figures: dict[str, Any] = {"unit": results["stored_energy"].unit}
    for end, stage in (("first_stage", 0), ("last_stage", results.study_stages - 1)):
        for key, name in ((end, "stored_energy"), (f"{end}_percent", "stored_energy_share")):
            figures[key] = {area: _plain(results[name].of(area)[:, stage].mean()) for area in results.areas(name)}
    return figures


def _table(rows: list[list[str]], most: int = MOST_SHOWN) -> Iterator[str]:
    shown = rows[: most + 1]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    yield ""
    for first, *rest in shown:
        yield "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
    if len(rows) > len(shown):
        yield f"and {len(rows) - len(shown)} more"


def _totals(figures: dict[str, Any]) -> list[list[str]]:
    spans = {figures["study_stages"]: figures["study_total"]} | {figures["stages"]: figures["total"]}
    largest = max((abs(total["mean"]) for total in spans.values() if total), default=0.0)
    size, unit = multiple(largest, figures["unit"]) if largest >= WIDEST else (1.0, figures["unit"])
    title = f"Discounted {figures['objective']}" + f" ({unit})" * bool(unit)
    rows = [[title, "mean", "95% interval", "5% are below", "median", "5% above", "1% above"]]
    for stages, total in spans.items():
        if total:
            interval = " to ".join(number(total[end] / size) for end in ("low", "high") if total[end] is not None)
            quantiles = [number(total["quantiles"][level] / size) for level in ("0.05", "0.5", "0.95", "0.99")]
            horizon = span(stages, figures["stages"], figures["stage_word"])
            rows.append([horizon, number(total["mean"] / size), interval or "-", *quantiles])
    return rows


def _prices(title: str, prices: dict[str, Any], stage_word: str) -> list[list[str]]:
    blocks = dict(list(prices.get("by_block", {}).items())[:MOST_SHOWN])
    columns = {f"first {stage_word}": prices["first_stage"], "study mean": prices["mean"]}
    columns |= {f"in {block}": means for block, means in blocks.items()}
    shown = list(prices["mean"])[:MOST_SHOWN]
    noise = max(NEGLIGIBLE, NOISE * max(abs(each[item] or 0.0) for each in columns.values() for item in shown))
    rows = ([item, *(number(each[item], zero=noise) for each in columns.values())] for item in prices["mean"])
    return [[title, *columns], *rows]


def _storage(stored: dict[str, Any], stage_word: str) -> list[list[str]]:
    rows = [[f"Stored energy ({stored['unit']})", f"after the first {stage_word}", "% full", "at the end", "% full"]]
    keys = ("first_stage", "first_stage_percent", "last_stage", "last_stage_percent")
    return rows + [[area, *(number(stored[key][area], zero=NEGLIGIBLE) for key in keys)] for area in stored[keys[0]]]


def leading_costs(costs: Mapping[str, float | None]) -> dict[str, tuple[float, float]]:
    """Each kind's cost and its share of them all: the largest first, and none that the rounding would lose."""
    known = {kind: cost for kind, cost in costs.items() if cost and math.isfinite(cost)}
    whole = sum(map(abs, known.values()))
    in_order = sorted(known.items(), key=lambda item: -abs(item[1]))
    return {kind: (cost, cost / whole) for kind, cost in in_order if abs(cost) > SLIGHT * whole}


def _costs(costs: dict[str, float | None], unit: str) -> list[list[str]]:
    leading = leading_costs(costs)
    largest = max((abs(cost) for cost, _ in leading.values()), default=0.0)
    size, unit = multiple(largest, unit) if largest >= WIDEST else (1.0, unit)
    rows = [[kind, number(cost / size), percent(share)] for kind, (cost, share) in leading.items()]
    return [[f"Study's cost by kind ({unit})", "mean", "share"], *rows]


def _deficits(risk: dict[str, Any], unserved: dict[str, Any]) -> list[list[str]]:
    depths = (f"over {100 * depth:.3g}%" if depth else "any" for depth in risk["depths"])
    rows = [[year, *map(percent, chances), number(unserved["years"][year])] for year, chances in risk["years"].items()]
    return [["Chance of a deficit", *depths, f"expected unserved ({unserved['unit']})"], *rows]


def digest_lines(figures: dict[str, Any]) -> Iterator[str]:
    yield figures["description"]
    if len(totals := _totals(figures)) > 1:
        yield from _table(totals)
    if figures["risk_averse"]:
        yield "This is what the policy costs. It is risk-averse, so its training figure counts bad outcomes for more."
    if len(costs := _costs(figures.get("costs", {}), figures["unit"])) > 1:
        yield from _table(costs)
    if (stored := figures.get("stored_energy")) and stored["first_stage"]:
        yield from _table(_storage(stored, figures["stage_word"]))
    if figures.get("prices_are_zero"):
        yield from ("", zero_prices(is_held="price" in figures))
    else:
        for name, title in PRICES.items():
            if (prices := figures.get(name)) and prices["mean"]:
                yield from _table(_prices(f"{title} ({prices['unit']})", prices, figures["stage_word"]))
    if "deficit_risk" in figures:
        yield from _table(_deficits(figures["deficit_risk"], figures["unserved_energy"]), most=20)
    for warning in figures["warnings"]:
        yield from ("", f"Warning: {warning}")
