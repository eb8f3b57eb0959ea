"""Plots of any problem's own variables: how they spread over the scenarios, and what single scenarios do."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.evaluation.outcome import Simulation
from jaxsddp.hydro.results.quantities import Results, summarise
from jaxsddp.inputs import several, text, whole
from jaxsddp.names import hint
from jaxsddp.numerals import number
from jaxsddp.report.figures import COLOURS, MOST_PANELS, label, legend, panels
from jaxsddp.report.operation import LEVELS, fan, stage_axis
from jaxsddp.report.study import as_results

MOST_CHOSEN = 24
PATHS = 4


class Series(NamedTuple):
    """What one panel shows. A stage has several values if the name has a star."""

    name: str
    values: Float[ndarray, "scenario stage value"]


def plot_variables(results: Results | Simulation, names: str | Sequence[str] | None = None) -> Figure:
    """Plot how some variables or states of any problem spread over the scenarios, stage by stage.

    Args:
        results: What `simulate` returned with `record=True`, or `simulate_case` with no case.
        names: A name such as "stock[rice]" gets a panel, and "stock" gets one for each of its elements. A star lays
            what it matches side by side within each stage, as "level[dam,*]" does the hours. By default the six
            states and variables that move most.

    Returns:
        A figure with a fan chart for each name.
    """
    results = as_results(results)
    shown = chosen_series(results, names)
    figure, axes = _panels(shown)
    for panel, series in zip(axes, shown, strict=True):
        times, values = _timeline(panel, results, series)
        mean, quantiles, _ = summarise(values, LEVELS)
        fan(panel, times, mean, quantiles)
        label(panel, y=("", ""))
    legend(figure)
    return figure


def plot_paths(
    results: Results | Simulation, names: str | Sequence[str] | None = None, scenarios: Sequence[int] | None = None
) -> Figure:
    """Plot some variables or states of any problem along single scenarios.

    Args:
        results: As for `plot_variables`.
        names: As for `plot_variables`.
        scenarios: Which to draw, counted from zero. By default four, from the best total to the worst.

    Returns:
        A figure with a panel for each name, and a line in it for each scenario.
    """
    results = as_results(results)
    shown, last = chosen_series(results, names), len(results.total) - 1
    if scenarios is None:
        ranked = np.argsort(results.total, kind="stable")
        drawn = ranked[np.unique(np.linspace(0, last, PATHS).round().astype(int))].tolist()
    else:
        drawn = [whole(each, "a scenario, counted from zero,", most=last) for each in several(scenarios)]
    if not 1 <= len(drawn) <= len(COLOURS):
        raise InputError(f"from 1 to {len(COLOURS)} scenarios can be told apart, not {len(drawn)}")
    figure, axes = _panels(shown)
    for panel, series in zip(axes, shown, strict=True):
        times, values = _timeline(panel, results, series)
        for scenario, colour, dashes in zip(drawn, COLOURS, cycle(("-", "--")), strict=False):
            name, dot = _scenario_name(results, scenario), "o" if len(times) <= 24 else ""
            panel.plot(times, values[scenario].round(9), dashes, color=colour, lw=1.3, marker=dot, ms=3, label=name)
        label(panel, y=("", ""))
    legend(figure)
    return figure


def _panels(shown: list[Series]) -> tuple[Figure, list[Axes]]:
    """Long names get wider panels. They differ at their ends, so one that is still too long loses its beginning."""
    titles = [series.name if len(series.name) <= 48 else f"…{series.name[-47:]}" for series in shown]
    return panels(titles, columns=min(len(titles), 2) if max(map(len, titles)) > 30 else None)


def _scenario_name(results: Results, scenario: int) -> str:
    total = results.total[scenario]
    outcome = f"{results['cost'].names[0]} {number(total)}" if np.isfinite(total) else "infeasible"
    return f"No. {results.scenarios[scenario]}: {outcome}"


def _timeline(panel: Axes, results: Results, series: Series) -> tuple[ndarray, Float[ndarray, "scenario time"]]:
    """The times at which the series exists, and its values then. A stage's values spread evenly around its tick."""
    stages, exists = stage_axis(panel, results), ~np.isnan(series.values).all(axis=0)
    count = np.maximum(exists.sum(axis=1, keepdims=True), 1)
    times = stages[:, None] + (exists.cumsum(axis=1) - 0.5) / count - 0.5
    panel.set_xlim(-0.5, len(stages) - 0.5)
    return times[exists], series.values[:, exists]


def chosen_series(results: Results, names: str | Sequence[str] | None) -> list[Series]:
    if results.case is not None:
        raise InputError(
            "a hydrothermal case has named results in place of plain variables; `plot_fan` draws any of them"
        )
    # A state goes before a variable of its name, since it also has a value in the stages that only pass it on.
    places = {name: ("variables", place) for place, name in enumerate(results["variables"].names)}
    places |= {name: ("states", place) for place, name in enumerate(results["states"].names)}

    def series(title: str, members: list[str]) -> Series:
        return Series(title, np.dstack([results[places[name][0]].values[..., places[name][1]] for name in members]))

    if not several(names):
        return [series(name, [name]) for name in _worth_showing(results)]
    panels_of = {title: members for name in several(names) for title, members in _matches(name, list(places)).items()}
    if len(panels_of) > MOST_CHOSEN:
        first = next(iter(panels_of))
        raise InputError(
            f"these names stand for {len(panels_of):,} plots, and at most {MOST_CHOSEN} are drawn; "
            f"name single elements, such as {first!r}, or join them with a star"
        )
    return [series(*each) for each in panels_of.items()]


def _matches(name: str, known: list[str]) -> dict[str, list[str]]:
    """The members of each panel that a name stands for."""
    if text(name, "the name of a variable") in known:
        return {name: [name]}
    pattern = re.compile(".*".join(map(re.escape, name.split("*", 1))))
    if joined := [each for each in known if pattern.fullmatch(each)]:
        return {name: joined}
    if family := {each: [each] for each in known if each.startswith(f"{name}[")}:
        return family
    raise InputError(f"there is no variable or state named {name!r}; {hint(name, known)}")


def _worth_showing(results: Results) -> list[str]:
    """The states that move most, then such variables as are not copies of those, and then states that stay put."""
    names: dict[bytes, str] = {}
    for values, known, _ in (results["states"], results["variables"]):
        spread = np.nan_to_num(np.fmax.reduce(values, axis=(0, 1)) - np.fmin.reduce(values, axis=(0, 1)))
        for place in np.argsort(-spread, kind="stable")[: 4 * MOST_PANELS]:
            if spread[place] > 1e-9:
                names.setdefault((np.nan_to_num(values[..., place]).round(6) + 0.0).tobytes(), known[place])
    fixed = results["states"].names or results["variables"].names
    return list(dict.fromkeys([*names.values(), *fixed[:MOST_PANELS]]))[:MOST_PANELS]
