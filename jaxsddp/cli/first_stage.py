"""The table that `--first-stage` writes: the first stage's prices, thermal dispatch and water values by iteration."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from jaxsddp.backend.processes import is_first_process
from jaxsddp.errors import InputError
from jaxsddp.formats.output import check_free
from jaxsddp.formats.sheets.drafts import Draft, titled, write_table
from jaxsddp.hydro import Case
from jaxsddp.hydro.results.case_simulation import results_of
from jaxsddp.numerals import number
from jaxsddp.sddp.result import Training
from jaxsddp.training.first_stage import FirstStage, solve_first_stage
from jaxsddp.training.progress import Progress

PRINTED_ROWS = 10


class FirstStageTable:
    """An observer of training. It writes its file anew with each row, so that the file can be watched."""

    def __init__(self, path: Path, case: Case | None, force: bool) -> None:
        if case is None:
            raise InputError("--first-stage shows prices and water values, which only a hydrothermal case has")
        check_free(path, force)
        self._path, self._case = path, case
        self._rows: list[dict[str, float]] = []

    def __call__(self, run: Progress) -> None:
        for look in run.first_stages()[-1:]:
            self._add(look)

    def finish(self, training: Training) -> None:
        """Add the last iteration, at which no look may have been due."""
        if training.iterations and np.isfinite(training.bound):
            solved = solve_first_stage(training.policy)
            self._add(FirstStage(training.iterations, int(training.paths[-1]), training.bound, solved))

    def _add(self, look: FirstStage) -> None:
        if self._rows and self._rows[-1]["iteration"] == look.iterations:
            return
        results, system = results_of(self._case, look.simulation), self._case.system

        def means(quantity: str) -> dict[str, float]:
            found = results[quantity]
            mean = np.average(found.values[:, 0], axis=0, weights=look.simulation.probability)
            return dict(zip(found.names, mean.tolist(), strict=True))

        prices, thermal, water = map(means, ("marginal_cost", "thermal", "water_value"))
        row = {"iteration": look.iterations, "paths": look.paths, titled("bound", results["cost"].unit): look.bound}
        row[titled("thermal", results["thermal"].unit)] = sum(thermal.values())
        for region in sorted(system.loads, key=lambda region: -sum(region.demand)):
            row[titled(f"marginal_cost {region.name}", results["marginal_cost"].unit)] = prices[region.name]
        for lake in sorted(system.reservoirs, key=lambda lake: -lake.max_storage):
            row[titled(f"water_value {lake.name}", results["water_value"].unit)] = water[lake.name]
        for plant in system.thermal:
            row[titled(f"thermal {plant.name}", results["thermal"].unit)] = thermal[plant.name]
        self._rows.append(row)
        if is_first_process():
            write_table(self._path, Draft("first_stage", list(row), [list(each.values()) for each in self._rows]))

    def excerpt(self) -> tuple[list[str], list[list[str]]]:
        """Some of the rows, with all the thermal plants together, the largest region and the largest reservoir."""
        titles = list(self._rows[-1]) if self._rows else []
        lakes = [title for title in titles if title.startswith("water_value ")]
        shown = titles[:2] + titles[3:5] + lakes[:1]
        chosen = np.unique(np.linspace(0, len(self._rows) - 1, min(len(self._rows), PRINTED_ROWS)).round().astype(int))
        rows = [self._rows[index] for index in chosen]
        return shown, [[f"{row[t]:,}" if t in titles[:2] else number(row[t]) for t in shown] for row in rows]
