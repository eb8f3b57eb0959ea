"""Whether `auto` gives a job to the GPU or to the CPU's cores.

A stage on a GPU takes some milliseconds of kernel launches however few its LPs are, and one core solves about 500
small LPs in that time. Each LP there also keeps a dense inverse of its basis, whose cost grows with the square of the
rows. Both limits come from counts of launches and bytes, and not from timings.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from batchlp import Batch, Solution, Solver, Traits
from batchlp.lp import traits_of
from jaxsddp.model.problem import Problem

FEWEST_LPS_A_CORE = 500
MOST_ROWS = 400  # and states, against one core. A GPU's lead shrinks with about the square of that number


def why_not_gpu(problem: Problem, lps: float, cores: int) -> str:
    """Return why so many cores suit a job better than a GPU, or nothing. A stage solves so many `lps` together."""
    if not problem.is_linear:
        return "stages with integers or squares need it"
    if max(len(stage.rows) for stage in problem.stages) + len(problem.states) > MOST_ROWS / cores**0.5:
        return "the stages are too large for the GPU"
    if lps < FEWEST_LPS_A_CORE * cores:
        return "a stage has too few LPs for the GPU"
    return ""


@dataclass(frozen=True)
class OnCpu:
    """A solver that stays on this CPU device although JAX's default is a GPU. Its name says why."""

    solver: Solver
    device: Any
    reason: str

    @property
    def traits(self) -> Traits:
        own = traits_of(self.solver)
        return own._replace(name=f"{own.name} on the CPU, as {self.reason}", devices=(self.device,))

    def cold(self, batch: Batch) -> Any:
        return self.solver.cold(batch)

    def solve(self, batch: Batch, start: Any) -> tuple[Solution, Any]:
        return self.solver.solve(batch, start)
