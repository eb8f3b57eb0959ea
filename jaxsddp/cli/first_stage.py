"""The table that `--first-stage` writes: the first stage's prices, thermal dispatch and water values by iteration."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxsddp.backend.processes import is_first_process
from jaxsddp.cli.terminal import print_table
from jaxsddp.errors import InputError
from jaxsddp.formats.results.first_stages import ITERATION, FirstStages
from jaxsddp.formats.sheets.drafts import titled
from jaxsddp.hydro import Case
from jaxsddp.hydro.results.case_simulation import results_of
from jaxsddp.sddp.result import Training
from jaxsddp.training.first_stage import FirstStage, solve_first_stage
from jaxsddp.training.progress import Progress


class FirstStageTable:
    """An observer of training. It writes its files anew with each row, so that they can be watched."""

    def __init__(self, paths: Sequence[Path], case: Case | None, earlier: FirstStages | None = None) -> None:
        if case is None:
            raise InputError("--first-stage shows prices and water values, which only a hydrothermal case has")
        self._paths, self._case, self._table = paths, case, earlier

    def __call__(self, run: Progress) -> None:
        for look in run.first_stages()[-1:]:
            self._add(look)

    def finish(self, training: Training, *, quiet: bool) -> None:
        """Add the last iteration, at which no look may have been due, and print an excerpt."""
        if training.iterations and np.isfinite(training.bound):
            solved = solve_first_stage(training.policy)
            self._add(FirstStage(training.iterations, int(training.paths[-1]), training.bound, solved))
        if self._table and not quiet:
            print_table(*self._table.excerpt(regions=1, reservoirs=1))

    def _add(self, look: FirstStage) -> None:
        if self._table and self._table.rows[-1, ITERATION] == look.iterations:
            return
        results, system = results_of(self._case, look.simulation), self._case.system

        def means(quantity: str, noise: float = 0.0) -> dict[str, float]:
            found = results[quantity]
            mean = np.average(found.values[:, 0], axis=0, weights=look.simulation.probability)
            return dict(zip(found.names, np.where(np.abs(mean) <= noise, 0.0, mean).tolist(), strict=True))

        prices = means("marginal_cost", results.negligible_price)
        water = means("water_value", results.negligible_water_value)
        thermal = means("thermal")
        row = {"iteration": look.iterations, "paths": look.paths, titled("bound", results["cost"].unit): look.bound}
        row[titled("thermal", results["thermal"].unit)] = sum(thermal.values())
        for region in sorted(system.loads, key=lambda region: -sum(region.demand)):
            row[titled(f"marginal_cost {region.name}", results["marginal_cost"].unit)] = prices[region.name]
        for lake in sorted(system.reservoirs, key=lambda lake: -lake.max_storage):
            row[titled(f"water_value {lake.name}", results["water_value"].unit)] = water[lake.name]
        for plant in system.thermal:
            row[titled(f"thermal {plant.name}", results["thermal"].unit)] = thermal[plant.name]
        earlier = self._table.rows.tolist() if self._table and self._table.titles == tuple(row) else []
        self._table = FirstStages(tuple(row), np.array([*earlier, list(row.values())]))
        for path in self._paths if is_first_process() else ():
            self._table.write(path)
