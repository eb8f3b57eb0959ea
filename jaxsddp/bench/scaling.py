"""What `bench` found, as tables, a figure and files."""

from __future__ import annotations

import io
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsddp.bench.machine import describe
from jaxsddp.bench.timing import GapTiming, Timing
from jaxsddp.formats.output import write_atomically
from jaxsddp.numerals import number
from jaxsddp.report.figures import COLOURS, Plot, literal
from jaxsddp.report.html import Rows

FILES = "bench.json", "bench.png", "bench.pdf"
MARKERS = "osD^vPX*"  # they tell the solvers apart in grey print too
INCHES = 7.0, 4.8  # the width of two columns of a journal


@dataclass(frozen=True)
class Scaling:
    """The solvers' times as the openings grow.

    Attributes:
        hardware: The machine, and the versions of the libraries.
        timings: For each size and solver, the time of an LP and its work.
        gap: The gap that was asked for, or None.
        to_gap: For each size and solver, the time of training to that gap.
        complete: Whether the study has ended. It is false in a file that was saved on the way.
    """

    hardware: dict[str, Any]
    timings: tuple[Timing, ...]
    gap: float | None = None
    to_gap: tuple[GapTiming, ...] = ()
    complete: bool = True

    def as_json(self) -> dict[str, Any]:
        """Return all the figures as plain data, in which a gap that is not finite is None."""
        to_gap = [asdict(row) | {"gap": row.gap if math.isfinite(row.gap) else None} for row in self.to_gap]
        return {"version": 1, **asdict(self), "to_gap": to_gap}

    def headline(self) -> str:
        """Return the hardware in one line."""
        return describe(self.hardware)

    def table(self) -> Rows:
        """Return the header and the rows of the times of an LP."""
        header = ["Solver", "Openings", "Cuts", "us an LP", "Range", "Steps an LP", "Compile, s", "Memory, MB"]
        rows = [
            [
                row.solver,
                f"{row.openings:,}",
                f"{row.cuts:,.0f}",
                f"{row.microseconds:,.1f}",
                _range(row.repeats),
                f"{row.steps:,.1f}",
                f"{row.compile_seconds:.1f}",
                f"{row.megabytes:,.2f}",
                *(f"{count / row.lps:.2%}" for count in (row.crossovers, row.fallbacks)),
            ]
            for row in self.timings
        ]
        return [*header, "Crossovers", "Fallbacks"], rows

    def gap_table(self) -> Rows:
        """Return the header and the rows of the times to the gap."""
        rows = [
            [
                row.solver,
                f"{row.openings:,}",
                f"{row.paths:,}",
                f"{row.gap:.2%}",
                ("" if row.reached else "over ") + number(row.seconds, digits=3),
                _range(row.repeats),
            ]
            for row in self.to_gap
        ]
        return ["Solver", "Openings", "Paths", "Gap", "Seconds to the gap", "Range"], rows

    def figure(self) -> Figure:
        """Return four panels by openings, sized for a journal's page. A bar spans the repeats."""
        figure = Plot(figsize=INCHES, layout="constrained")
        axes = figure.subplots(2, 2).ravel()
        solvers = list(dict.fromkeys(row.solver for row in self.timings))
        _panel(axes[0], "Time of an LP (µs)", solvers, self.timings, "microseconds", bars=True)
        if reached := [row for row in self.to_gap if row.reached]:
            title = f"Time to a gap of {100 * (self.gap or 0):g}% (s)"
            _panel(axes[1], title, solvers, reached, "seconds", bars=True)
        else:
            _panel(axes[1], "Time to compile (s)", solvers, self.timings, "compile_seconds")
        _panel(axes[2], "Pivots or iterations an LP", solvers, self.timings, "steps")
        _panel(axes[3], "Memory of a batch (MB)", solvers, self.timings, "megabytes")
        for letter, panel in zip("abcd", axes, strict=True):
            panel.set_title(f"({letter})", loc="left", fontsize=9)
        entries = axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
        return figure

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write bench.json, and the figure as bench.png and bench.pdf.

        Args:
            folder: Where to write them.
            overwrite: Whether to replace files that are there.
        """
        figures, *pictures = (Path(folder, name) for name in FILES)
        write_atomically(figures, json.dumps(self.as_json(), indent=2).encode(), overwrite)
        figure = self.figure()
        for path in pictures:
            file = io.BytesIO()
            with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
                figure.savefig(file, format=path.suffix[1:], dpi=300)
            write_atomically(path, file.getvalue(), overwrite)


def _range(repeats: Sequence[float]) -> str:
    return f"{number(min(repeats), digits=3)} to {number(max(repeats), digits=3)}" if len(repeats) > 1 else ""


def _panel(panel: Axes, title: str, solvers: list[str], rows: Sequence[Any], field: str, bars: bool = False) -> None:
    for index, solver in enumerate(solvers):
        own = sorted((row for row in rows if row.solver == solver), key=lambda row: row.openings)
        openings = [row.openings for row in own]
        colour = COLOURS[index % len(COLOURS)]
        style: dict[str, Any] = {"marker": MARKERS[index % len(MARKERS)], "markersize": 4, "linewidth": 1}
        panel.plot(openings, [getattr(row, field) for row in own], color=colour, label=literal(solver), **style)
        if bars:
            panel.vlines(openings, [min(row.repeats) for row in own], [max(row.repeats) for row in own], colour)
    values = [getattr(row, field) for row in rows]
    panel.set_xscale("log")
    if min(values) > 0 and max(values) > 10 * min(values):
        panel.set_yscale("log")
    else:
        panel.set_ylim(bottom=0)
    sizes = sorted({row.openings for row in rows})
    panel.set_xticks(sizes, [f"{size:,}" for size in sizes])
    panel.set_xticks([], minor=True)
    panel.set_xlabel("Openings", fontsize=9)
    panel.set_ylabel(title, fontsize=9)
    panel.tick_params(labelsize=8)
    panel.spines[["top", "right"]].set_visible(False)
