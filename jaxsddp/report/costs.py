"""Plots of what a policy costs, and of what caution costs when there are several."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.hydro.results.quantities import Results
from jaxsddp.report.figures import COLOURS, label, legend, literal, panels, percent_tick
from jaxsddp.report.operation import stage_axis
from jaxsddp.report.study import by_name

TAIL = 0.05


class Outcome(NamedTuple):
    """The discounted total of the study horizon, on average and in bad scenarios. NaN if any is infeasible."""

    mean: float
    median: float
    one_in_20: float
    one_in_100: float
    worst_mean: float  # of the worst 5% of scenarios


def outcome(results: Results, maximise: bool = False) -> Outcome:
    sign = -1.0 if maximise else 1.0
    costs = _totals(results) * sign
    median, one_in_20, one_in_100 = np.quantile(costs, [0.5, 1 - TAIL, 0.99])
    in_tail = np.clip(TAIL * len(costs) - np.arange(len(costs)), 0, 1)
    worst_mean = in_tail @ np.sort(costs)[::-1] / in_tail.sum()
    return Outcome(*(sign * float(each) for each in (costs.mean(), median, one_in_20, one_in_100, worst_mean)))


def plot_costs(results: Results | Mapping[str, Results], *, maximise: bool = False) -> Figure:
    """Plot the distribution of the study horizon's discounted cost.

    Args:
        results: What `simulate_case` returned, or a dictionary of several such results by name.
        maximise: Whether the totals are profits, whose bad tail is the low one.

    Returns:
        A figure with a histogram, and the bad tail on a logarithmic scale.
    """
    runs = by_name(results if isinstance(results, Mapping) else {"": results})
    totals = {name: _totals(run)[run.feasible] for name, run in runs.items() if run.feasible.any()}
    if not totals:
        raise InputError("there is no feasible scenario, so there are no costs to show")
    figure, (histogram, tail) = panels(["All scenarios", "The bad tail"], height=3.0)
    edges = _bins(np.concatenate(list(totals.values())))
    for (name, total), colour in zip(totals.items(), cycle(COLOURS), strict=False):
        share = np.histogram(total, edges)[0] / len(total)
        histogram.stairs(share, edges, fill=True, color=colour, alpha=0.5 / len(totals))
        histogram.stairs(share, edges, color=colour, lw=1.2, label=literal(name))
        worst_first = np.sort(total) if maximise else np.sort(total)[::-1]
        tail.step(worst_first, np.arange(1, len(total) + 1) / len(total), where="post", color=colour)
    histogram.yaxis.set_major_formatter(percent_tick)
    tail.set_yscale("log")
    tail.set_ylim(top=1.2)
    tail.yaxis.set_minor_locator(NullLocator())
    tail.yaxis.set_major_formatter(percent_tick)
    total_name = (f"Total {noun(maximise)}", _money(runs))
    label(histogram, total_name, "Share of scenarios")
    label(tail, total_name, f"Chance of this or {'less' if maximise else 'more'}")
    if len(runs) > 1:
        legend(figure)
    return figure


def plot_price_of_risk(runs: Mapping[str, Results], *, maximise: bool = False) -> Figure:
    """Plot what each policy pays on average for what it saves in bad scenarios.

    Args:
        runs: The results of `simulate_case` for each policy, by name.
        maximise: Whether the totals are profits, whose bad tail is the low one.

    Returns:
        A figure of the mean total against that of the worst 5% of scenarios, and of costs and stored energy by stage.
    """
    runs = by_name(runs)
    word, money = noun(maximise), _money(runs)
    longest = max(runs.values(), key=lambda run: run.study_stages)
    stores = all(run.case and run["storage"].names for run in runs.values())
    titles = ["Mean against the worst 5%", f"Mean {word} by stage", f"Stage {word} in a bad scenario, 1 in 20"]
    figure, (frontier, mean, bad, *storage) = panels([*titles, *["Mean stored energy"] * stores], height=2.8)
    for (name, run), colour in zip(runs.items(), cycle(COLOURS), strict=False):
        found, costs = outcome(run, maximise), run.costs[:, : run.study_stages]
        frontier.plot(found.mean, found.worst_mean, "o", color=colour, markersize=9, label=literal(name))
        mean.plot(costs.mean(axis=0), color=colour)
        bad.plot(np.quantile(costs, TAIL if maximise else 1 - TAIL, axis=0), color=colour)
        for panel in storage:
            panel.plot(run["stored_energy"].values[:, : run.study_stages, 0].mean(axis=0), color=colour)
    frontier.margins(0.2)
    label(frontier, (f"Mean total {word}", money), ("Mean of the worst 5%", money))
    for panel in (mean, bad, *storage):
        stage_axis(panel, longest)
        label(panel, y=("", longest["stored_energy"].unit if panel in storage else money))
    legend(figure)
    return figure


def noun(maximise: bool) -> str:
    return "profit" if maximise else "cost"


def _totals(results: Results) -> Float[ndarray, " scenario"]:
    """A scenario that fails after the study horizon has no total either."""
    return np.where(results.feasible, results.study_total, np.nan)


def _money(runs: Mapping[str, Results]) -> str:
    return " or ".join(dict.fromkeys(run["cost"].unit for run in runs.values() if run["cost"].unit))


def _bins(values: ndarray) -> ndarray:
    low, high = values.min(), values.max()
    slack = 0.0 if high - low > 1e-6 * abs(high) else 0.1 * abs(high) or 1.0
    return np.linspace(low - slack, high + slack, int(np.clip(2 * np.sqrt(len(values)), 10, 50)))
