"""A system, its inflows and the terms of a study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.hydro.faults import find_faults, refuse
from jaxsddp.hydro.formulation import formulate
from jaxsddp.hydro.openings import draw_openings
from jaxsddp.hydro.system import System, Units
from jaxsddp.inflows import History, InflowModel, Sampling
from jaxsddp.inflows.model import MONTHS
from jaxsddp.model.problem import Problem

MAX_NUMBERS = 300_000_000


@dataclass(frozen=True, eq=False)
class Case:
    """Everything that defines a hydrothermal planning problem. `dataclasses.replace` makes a variant."""

    name: str
    system: System
    inflows: InflowModel
    stages: int = 12
    openings: tuple[int, ...] = (20,)  # by stage; the last entry repeats
    study_stages: int | None = None  # the stages that results dwell on; the rest keep the horizon's end far off
    start_month: int = 0
    start_year: int | None = None
    discount_rate: float = 0.0  # a year
    cyclic: bool = False  # whether the last twelve stages repeat for ever
    first_inflows: tuple[float, ...] | None = None  # by site; if given, nothing in the first stage is random
    recent_inflows: tuple[tuple[float, ...], ...] = ()  # by month and site, up to the first stage; NaN if unknown
    sampling: Sampling = field(default_factory=Sampling)
    history: History | None = None
    units: Units = field(default_factory=Units)
    description: str = ""

    @property
    def discount(self) -> float:
        """What money a month later is worth."""
        return (1 + self.discount_rate) ** (-1 / 12)

    def month(self, stage: int) -> int:
        """The calendar month of the stage with this index."""
        return (self.start_month + stage) % 12

    def date(self, stage: int) -> str:
        """The month of the stage with this index, as 2027-01, or as Jan if the case names no year."""
        year, month = divmod(self.start_month + stage, 12)
        return MONTHS[month] if self.start_year is None else f"{self.start_year + year:04}-{month + 1:02}"

    def year(self, stage: int) -> str:
        """The calendar year of the stage with this index, as 2027, or as "year 1" if the case names none."""
        year = (self.start_month + stage) // 12
        return f"year {year + 1}" if self.start_year is None else str(self.start_year + year)

    def problem(
        self,
        stages: int | None = None,
        openings: int | Sequence[int] | None = None,
        seed: int = 0,
        *,
        cyclic: bool = False,
    ) -> Problem:
        """The problem on a sampled tree. The case's own size is the default.

        With `cyclic`, the last twelve stages repeat for ever, and by default only a known first stage precedes them.
        """
        case = self
        if cyclic and not self.cyclic:
            case = replace(case, cyclic=True, stages=12 + (self.first_inflows is not None))
        if stages is not None:
            case = replace(case, stages=stages)
        if openings is not None:
            case = replace(case, openings=tuple(np.ravel(openings).tolist()))
        if seed < 0:
            raise InputError(f"the seed must not be negative, not {seed}")
        refuse(find_faults(replace(case, study_stages=None)))
        counts = [case.openings[min(stage, len(case.openings) - 1)] for stage in range(case.stages)]
        return case._sampled(counts, np.random.default_rng(seed), as_tree=True)

    def _sampled(self, counts: list[int], rng: np.random.Generator, *, as_tree: bool) -> Problem:
        if (size := self._numbers(counts)) > MAX_NUMBERS:
            raise InputError(
                f"{len(counts):,} stages with up to {max(counts):,} openings would take about {8 * size / 1e9:.1f} GB, "
                f"and pass the limit of {8 * MAX_NUMBERS / 1e9:.1f} GB; use fewer stages, openings or fresh scenarios"
            )
        draws = [draw_openings(self, stage, count, rng, as_tree=as_tree) for stage, count in enumerate(counts)]

        def resample(rng: np.random.Generator, count: int) -> Problem:
            return self._sampled([count] * len(counts), rng, as_tree=False)

        return replace(formulate(self, draws), resample=resample)

    def _numbers(self, counts: list[int]) -> int:
        """Roughly how many numbers the problem's arrays hold."""
        system, states = self.system, len(self.inflows.states)
        rows = len(system.hydro) + len(system.regions)
        columns = 4 * len(system.hydro) + len(system.loads) * len(system.deficit)
        columns += len(system.thermal) + len(system.renewables) + len(system.links)
        random_limits = any(part.spread for part in system.regions) or any(part.spread for part in system.renewables)
        by_opening = 4 * states + len(system.regions) + random_limits * (columns + 2 * rows)
        return len(counts) * (rows * (columns + states) + states**2) + sum(counts) * by_opening
