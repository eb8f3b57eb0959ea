"""What `tune` found, as tables and as one page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jaxsddp.bench.machine import describe
from jaxsddp.bench.tuning import MOST_FALLBACKS, Plan, Trial, best
from jaxsddp.numerals import number
from jaxsddp.report import html
from jaxsddp.report.figures import COLOURS, label, legend, literal, panels
from jaxsddp.report.html import Html, Rows, tag

PARTS = {"jax": "JAX", "highs": "HiGHS", "device_gigabytes": "Device memory, GB"}


@dataclass(frozen=True)
class Tuning:
    """What `tune` found.

    Attributes:
        hardware: The machine, and the versions of the libraries.
        plan: What was to be tried.
        stages: The stages of the longest case.
        trials: Each setting's timing and verdict, or else the obstacle that it met.
        complete: Whether the study has ended.
    """

    hardware: dict[str, Any]
    plan: Plan
    stages: int
    trials: Sequence[Trial]
    complete: bool = True

    def as_json(self) -> dict[str, Any]:
        """Return all the figures as plain data."""
        return {
            "version": 1,
            "hardware": self.hardware,
            "plan": asdict(self.plan) | {"stages": self.stages},
            "complete": self.complete,
            "trials": [trial.as_json() for trial in self.trials],
            "best": [{"case": t.case, "openings": t.openings, "setting": t.setting} for t in best(self.trials)],
        }

    def best_table(self) -> Rows:
        """Return the header and the rows of the best setting for each case and size."""
        pace = {(t.case, t.openings, t.setting): t.timing.microseconds for t in self.trials if t.timing}

        def row(trial: Trial) -> list[str]:
            own, highs = (pace.get((trial.case, trial.openings, name), np.nan) for name in (trial.setting, "highs"))
            return [trial.case, f"{trial.openings:,}", trial.setting, f"{own:,.1f}", number(highs / own, digits=2)]

        return ["Case", "Openings", "Best --solver", "us an LP", "Times HiGHS's speed"], [*map(row, best(self.trials))]

    def page(self) -> str:
        """Return the HTML of the page."""
        cases = {name: [t for t in self.trials if t.case == name] for name in (trial.case for trial in self.trials)}
        machine = [(PARTS.get(key, key.capitalize()), str(value)) for key, value in self.hardware.items() if value]
        sections = {
            "Best settings": self._summary(),
            **{f"Case {name}": _case(trials) for name, trials in cases.items()},
            "Hardware": [html.table(["Part", "Found"], machine)],
            "Method": [tag("p", self._method())],
        }
        return html.page("The solvers on this machine", describe(self.hardware), sections)

    def _summary(self) -> list[Html]:
        failed = [f"{t.setting} on {t.case} at {t.openings:,} openings" for t in self.trials if t.inaccurate]
        reading = f"The fastest that agreed with HiGHS and sent it at most {MOST_FALLBACKS:.0%} of the LPs."
        return [
            *[html.warning("This run has not ended, or was stopped, so some settings are missing.")]
            * (not self.complete),
            *[html.warning(f"The accuracy check failed for {'; '.join(failed)}.")] * bool(failed),
            tag("p", reading),
            html.table(*self.best_table()),
        ]

    def _method(self) -> str:
        return (
            f"Each case has up to {self.stages} stages and the cuts of {self.plan.iterations} iterations. Each setting "
            f"solves the same hot-started batches of a backward pass, of one LP for each opening, for "
            f"{self.plan.seconds:g} s or one batch. Times leave out compiling and fallbacks, and HiGHS runs on one "
            f"core. Up to {self.plan.samples} LPs of one batch are compared with a separate HiGHS model that has every "
            "cut as a row. The error is the largest relative one in the objective, the bound, a row or a cut. A "
            "crossover is an LP that the simplex finished for PDHG, on the device; a fallback went to HiGHS."
        )


def _case(trials: Sequence[Trial]) -> list[Html]:
    header = ["Solver", "Openings", "us an LP", "Steps an LP", "Compile, s", "Memory, MB", "Crossovers", "Fallbacks"]
    rows = [
        [
            trial.setting,
            f"{trial.openings:,}",
            *(f"{x:,.1f}" for x in (timing.microseconds, timing.steps, timing.compile_seconds, timing.megabytes)),
            *(f"{count / timing.lps:.2%}" for count in (timing.crossovers, timing.fallbacks)),
            f"{np.max(verdict.worst):.0e}",
            "ok" if verdict.passed else "FAILED",
        ]
        for trial in trials
        if (timing := trial.timing) and (verdict := trial.verdict)
    ]
    notes = [html.warning(f"{t.setting} at {t.openings:,} openings: {t.obstacle}") for t in trials if t.obstacle]
    if not rows:
        return notes
    figure = html.picture(_plot(trials), "The time of an LP, by openings and by lanes")
    return [figure, html.table([*header, "Error", "Accuracy"], rows), *notes]


def _plot(trials: Sequence[Trial]) -> Figure:
    timed = [(trial, trial.timing.microseconds) for trial in trials if trial.timing]
    largest = max(trial.openings for trial, _ in timed)
    titles = ["Each solver at its best lanes", f"At {largest:,} openings"]
    figure, (by_openings, by_lanes) = panels(titles, height=3.2)
    for index, solver in enumerate(dict.fromkeys(trial.solver for trial, _ in timed)):
        own = [(trial, pace) for trial, pace in timed if trial.solver == solver]
        colour = COLOURS[index % len(COLOURS)]
        counts = sorted({trial.openings for trial, _ in own})
        fastest = [min(pace for trial, pace in own if trial.openings == count) for count in counts]
        by_openings.plot(counts, fastest, "o-", color=colour, label=literal(solver), markersize=4)
        points = [(trial.lanes, pace) for trial, pace in own if trial.openings == largest]
        if points and points[0][0] is None:
            by_lanes.axhline(points[0][1], color=colour)
        elif points:
            by_lanes.plot(*zip(*points, strict=True), "o-", color=colour, markersize=4)
    for panel, axis, ticks in (
        (by_openings, "Openings", {trial.openings for trial, _ in timed}),
        (by_lanes, "Lanes", {trial.lanes for trial, _ in timed if trial.lanes}),
    ):
        panel.set(xscale="log", yscale="log")
        panel.set_xticks(sorted(ticks), [f"{tick:,}" for tick in sorted(ticks)])
        panel.minorticks_off()
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        panel.yaxis.set_major_formatter("{x:,g}")
        label(panel, axis, "Microseconds an LP")
    legend(figure)
    return figure
