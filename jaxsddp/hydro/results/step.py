"""One step of a simulation, read by the names of the case's parts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.evaluation.outcome import Simulation
from jaxsddp.hydro.equipment.outline import Outline
from jaxsddp.hydro.results.quantities import NEGLIGIBLE

Rate = Float[ndarray, "scenario part block"]
Amount = Float[ndarray, "scenario part"]
Found = dict[str, tuple[Rate | Amount, Sequence[str], str]]  # with the names of the parts, and the unit


class Step:
    """One step of every scenario. What its stage does not have reads as zero."""

    def __init__(self, outline: Outline, simulation: Simulation, step: int, number: int) -> None:
        """`number` is that of its stage in the case."""
        self.outline, self.simulation, self.step, self.number = outline, simulation, step, number
        self.system, self.units, self.timetable = outline.system, outline.case.units, outline.case.timetable
        self.stage = simulation.problem.stages[simulation.stages[step]]
        self.values, self._duals = simulation.stage_values(step), simulation.stage_duals(step)[0]
        self._columns, self._rows = (
            {name: place for place, name in enumerate(each)} for each in (self.stage.columns, self.stage.rows)
        )
        self._blocks = [f",{block}" for block in outline.names("blocks")] or [""]

    def data(self, kind: str, field: str) -> Float[ndarray, "part block"]:
        return self.timetable.of(kind, field)[self.number]

    def labels(self, kind: str, chosen: Sequence[int]) -> list[str]:
        return [self.outline.names(kind)[number] for number in chosen]

    def drawn(self, data: Float[ndarray, "*opening item"]) -> Float[ndarray, "scenario item"]:
        """Data of the stage, as each scenario met them."""
        openings = self.simulation.openings[:, self.step]
        return data[openings] if data.ndim > 1 else np.broadcast_to(data, (len(openings), len(data)))

    def amount(self, name: str, labels: Sequence[str]) -> Amount:
        return _picked(self.values, self._columns, name, labels, [""])[..., 0]

    def rate(self, name: str, labels: Sequence[str]) -> Rate:
        return _picked(self.values, self._columns, name, labels, self._blocks)

    def upper_bound(self, name: str, labels: Sequence[str]) -> Rate:
        return _picked(self.drawn(self.stage.upper), self._columns, name, labels, self._blocks)

    def dual(self, name: str, labels: Sequence[str], *, by_block: bool = True) -> Rate:
        return _picked(self._duals, self._rows, name, labels, self._blocks if by_block else [""])

    def inflows(self, kind: str) -> Amount:
        """The own inflow of each of the "hydro" plants, or of the "junctions"."""
        exogenous = self.simulation.states[:, self.step, len(self.simulation.problem.states) :]
        return self.outline.inflow_shares[kind].times(exogenous[:, : len(self.outline.case.inflows.names)])

    def starting_storage(self) -> Amount:
        problem, reservoirs = self.simulation.problem, self.outline.names("reservoirs")
        states = self.simulation.states[:, self.step - 1] if self.step else self.drawn(problem.initial)
        return states[:, [problem.states.index(f"storage[{name}]") for name in reservoirs]]

    def violations(self) -> dict[str, Float[ndarray, " scenario"]]:
        """By how much each soft limit was missed in its worst block, if it was in some scenario."""
        missed: dict[str, ndarray] = {}
        for place in np.flatnonzero((self.values > NEGLIGIBLE).any(axis=0)):
            limit, is_slack, label = self.stage.columns[place].removesuffix("]").partition("_violation[")
            if is_slack and "[" not in limit:
                block = next((block for block in self._blocks if label.endswith(block)), "")
                name = f"{'constraint' if limit in ('lower', 'upper') else limit}[{label.removesuffix(block)}]"
                missed[name] = np.maximum(missed.get(name, 0.0), self.values[:, place])
        return missed


def _picked(table: ndarray, places: dict[str, int], name: str, labels: Sequence[str], blocks: Sequence[str]) -> Rate:
    wanted = np.array([places.get(f"{name}[{label}{block}]", -1) for label in labels for block in blocks], int)
    return np.where(wanted >= 0, table[:, wanted], 0.0).reshape(len(table), len(labels), len(blocks))
