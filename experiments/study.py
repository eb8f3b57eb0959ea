"""What the studies share: their sizes, their arguments, and where their tables and figures go."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pandas import DataFrame, concat

import jaxsddp
from jaxsddp.formats.output import check_free
from jaxsddp.hydro import Case
from jaxsddp.report.figures import COLOURS, label, legend, panels

ROOT = Path(__file__).resolve().parents[1]
REAL_CASE = Path(os.environ.get("JAXSDDP_DATA", ROOT)) / "data" / "brazil"
STATISTICS = ("mean", "95% quantile", "99% quantile", "maximum")


@dataclass(frozen=True)
class Size:
    """The default is the papers' size. They take one trial path an iteration, which is what `plain` asks for."""

    source: str | Path = REAL_CASE
    stages: int = 120
    openings: int | tuple[int, ...] = 100
    paths: int = 3000
    scenarios: int = 3000
    plain: bool = True
    solver: str = "auto"
    name: str = "paper"
    seeds: int = 1  # a part runs once for each
    seed: int = 0  # of the tree, the trial paths and the scenarios

    @cached_property
    def case(self) -> Case:
        return jaxsddp.load_case(self.source)

    def problem(self, case: Case | None = None) -> jaxsddp.Problem:
        return (case or self.case).problem(self.stages, self.openings, self.seed)

    def train(self, problem: jaxsddp.Problem, **options: Any) -> jaxsddp.Training:
        limit = {"iterations": self.paths} if self.plain else {"stop": [jaxsddp.PathLimit(self.paths)]}
        training = jaxsddp.train(problem, solver=self.solver, seed=self.seed, **limit, **options)
        print(f"bound {training.bound:.6g} in {training.train_seconds:.0f} s", file=sys.stderr, flush=True)
        return training

    def simulate(self, training: jaxsddp.Training) -> jaxsddp.Simulation:
        """All the policies for one tree meet the same scenarios."""
        return jaxsddp.simulate(training.policy, self.scenarios, seed=self.seed, solver=self.solver)

    def pick(self, *, quick: Any, standard: Any, paper: Any) -> Any:
        return {"quick": quick, "standard": standard, "paper": paper}[self.name]


QUICK = Size("tiny", stages=5, openings=3, paths=15, scenarios=60, solver="highs", name="quick")
# The standard size of a part is one of these, or near it.
ONE_TREE = Size(paths=1000, plain=False, name="standard")
FIVE_TREES = replace(ONE_TREE, stages=36, openings=40, paths=128, scenarios=1000, seeds=5)

Result = tuple[DataFrame, Figure]


def statistics(totals: np.ndarray) -> dict[str, float]:
    return dict(zip(STATISTICS, [totals.mean(), *np.quantile(totals, [0.95, 0.99, 1])], strict=True))


def changes(totals: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """By what percentage each statistic passes the reference's."""
    base = statistics(reference)
    return {f"{name}, %": 100 * (value / base[name] - 1) for name, value in statistics(totals).items()}


def plot(curves: Mapping[str, Mapping[str, tuple[Any, Any]]], x: str, y: str = "") -> Figure:
    """`curves[panel][name]` is a pair of x and y values. A name keeps its colour from panel to panel."""
    figure, axes = panels(list(curves))
    names = dict.fromkeys(name for lines in curves.values() for name in lines)
    colours = dict(zip(names, cycle(COLOURS)))
    for panel, lines in zip(axes, curves.values(), strict=True):
        for name, (across, up) in lines.items():
            panel.plot(across, up, marker="o" if len(up) < 20 else "", markersize=3, color=colours[name], label=name)
        label(panel, x, y)
    legend(figure)
    return figure


def lines(table: DataFrame, by: str, x: str, y: str) -> dict[str, tuple[Any, Any]]:
    return {str(name): (rows[x], rows[y]) for name, rows in table.groupby(by, sort=False)}


def main(
    script: str, description: str, parts: Mapping[Callable[..., Result], Sequence[Size]], takes_runs: bool = False
) -> None:
    """Run each part at the size asked for, and write its table and figure under the part's name.

    The table has the rows of every seed, and the figure shows the first.
    With `takes_runs`, the first part can be given saved runs in place of training its own.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", choices=["quick", "standard", "paper"], default="standard")
    parser.add_argument("--only", choices=[part.__name__ for part in parts], action="append", help="repeatable")
    parser.add_argument("--seeds", type=int, help="how many trees to sample, in place of the size's own number")
    parser.add_argument("--out", type=Path, default=ROOT / "results", metavar="DIR")
    parser.add_argument("--force", action="store_true", help="replace results that exist")
    if takes_runs:
        parser.add_argument("--run", action="append", default=[], metavar="DIR", help="a saved run; repeatable")
    arguments = parser.parse_args()
    if arguments.seeds is not None and arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    folder = arguments.out / Path(script).stem
    sizes = {part: size for part, choices in parts.items() for size in choices if size.name == arguments.size}
    stems = {
        part: folder / f"{part.__name__}-{arguments.size}"
        for part in sizes
        if not arguments.only or part.__name__ in arguments.only
    }
    if not stems:
        parser.error(f"that part has no {arguments.size} size")
    try:
        for stem in stems.values():
            for suffix in (".csv", ".png"):
                check_free(stem.with_suffix(suffix), arguments.force)
        for part, stem in stems.items():
            size = sizes[part]
            runs = arguments.run if takes_runs and part is next(iter(parts)) else []
            if size.source == REAL_CASE and not (runs or REAL_CASE.is_dir()):
                sys.exit(f"no data in {REAL_CASE}: set JAXSDDP_DATA, or use --size quick")
            seeds = range(1 if runs else arguments.seeds or size.seeds)
            _write(stem, [part(replace(size, seed=seed), *runs) for seed in seeds])
    except jaxsddp.JaxsddpError as error:
        sys.exit(str(error))


def over_seeds(tables: Sequence[DataFrame]) -> DataFrame:
    """The mean and the standard deviation of each entry that differs between tables of the same rows."""
    by_row = concat(tables).groupby(level=0)
    summary = tables[0].copy()
    for column in summary.select_dtypes("number"):
        if by_row[column].nunique().max() > 1:
            pairs = zip(by_row[column].mean(), by_row[column].std(), strict=True)
            summary[column] = ["" if np.isnan(mean) else f"{mean:.5g} ± {deviation:.2g}" for mean, deviation in pairs]
    return summary


def _write(stem: Path, results: Sequence[Result]) -> None:
    tables, figures = zip(*results, strict=True)
    stem.parent.mkdir(parents=True, exist_ok=True)
    concat(table.assign(seed=seed) for seed, table in enumerate(tables)).to_csv(stem.with_suffix(".csv"), index=False)
    figures[0].savefig(stem.with_suffix(".png"))
    shown = over_seeds(tables).to_string(index=False, na_rep="", float_format="{:.5g}".format)
    print(f"{stem}.csv", shown, "", sep="\n", flush=True)
