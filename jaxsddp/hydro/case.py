"""A case, and the problem that it becomes on a sampled tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.hydro.checks.faults import find_faults, refuse
from jaxsddp.hydro.equipment.outline import Outline
from jaxsddp.hydro.formulation import formulate
from jaxsddp.hydro.openings import draw_openings
from jaxsddp.hydro.terms import Terms
from jaxsddp.inputs import instance, typed, whole
from jaxsddp.model.problem import Problem

MAX_NUMBERS = 300_000_000


@dataclass(frozen=True, eq=False)
class Case(Terms):
    """Everything that defines a hydrothermal planning problem. `dataclasses.replace` makes a variant."""

    def problem(
        self,
        stages: int | None = None,
        openings: int | Sequence[int] | None = None,
        seed: int = 0,
        *,
        cyclic: bool = False,
    ) -> Problem:
        """The problem on a sampled tree. The case's own size is the default.

        With `cyclic`, the last year repeats for ever, and by default only a known first stage precedes it.
        """
        case, seed = as_case(self), whole(seed, "the seed")
        if cyclic and not self.cyclic:
            case = replace(case, cyclic=True, stages=self.calendar.seasons + (self.first_inflows is not None))
        if stages is not None:
            case = replace(case, stages=typed(stages, int, "stages"))
        if openings is not None:
            case = replace(case, openings=typed(openings, tuple[int, ...], "openings"))
        case = replace(case, study_stages=None)
        refuse(find_faults(case))
        return case._sampled(case.openings_by_stage, np.random.default_rng(seed), as_tree=True)

    def lasting(self, stages: int) -> Case:
        """The case with another horizon."""
        case = replace(self, stages=stages, study_stages=self.study_stages and min(self.study_stages, max(stages, 1)))
        refuse(find_faults(case))
        return case

    def _sampled(self, counts: list[int], rng: np.random.Generator, *, as_tree: bool) -> Problem:
        if (size := self._numbers(counts)) > MAX_NUMBERS:
            raise InputError(
                f"{len(counts):,} stages with up to {max(counts):,} openings would take about {8 * size / 1e9:.1f} GB, "
                f"and pass the limit of {8 * MAX_NUMBERS / 1e9:.1f} GB; use fewer stages, openings or fresh scenarios"
            )
        draws = draw_openings(self, counts, rng, as_tree=as_tree)

        def resample(rng: np.random.Generator, count: int) -> Problem:
            return self._sampled([count] * len(counts), rng, as_tree=False)

        return replace(formulate(self._outline, draws), resample=resample)

    @cached_property
    def _outline(self) -> Outline:
        return Outline(self)

    def _numbers(self, counts: list[int]) -> int:
        """Roughly how many numbers the problem holds. Its matrices are sparse, and a name takes about ten."""
        system, states, blocks = self.system, len(self.inflows.states), self.timetable.blocks
        planes = max(len(self._outline.planes.at(stage)[0]) for stage in range(len(counts)))
        rows = blocks * (2 * len(system.hydro) + len(system.regions) + len(system.junctions) + planes)
        simple = (system.thermal, system.renewables, system.links, system.channels, system.batteries)
        columns = blocks * (4 * len(system.hydro) + len(system.loads) * len(system.deficit) + sum(map(len, simple)))
        terms = blocks * sum(len(constraint.terms) for constraint in system.constraints)
        random_limits = any(part.spread for part in system.regions) or any(part.spread for part in system.renewables)
        by_opening = 4 * states + len(system.regions) + random_limits * (columns + 2 * rows)
        return len(counts) * (20 * (rows + columns) + 4 * states) + 2 * terms + sum(counts) * by_opening


def as_case(given: object) -> Case:
    """The case with its numbers and lists in their proper types, however they were written in Python."""
    return typed(instance(given, Case, "the case", "a Case, such as `load_case` returns"), Case, "case")
