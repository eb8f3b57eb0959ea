"""How strong the cuts of stages with integers are, and how hard their MILPs are searched."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from jaxsddp.errors import InputError
from jaxsddp.inputs import keep, number, shown, whole
from jaxsddp.integer.milp import NO_LIMIT, Effort
from jaxsddp.integer.stages import STRENGTHS
from jaxsddp.model.problem import Problem
from jaxsddp.model.reach import unbinary_states

CUTS = "auto", *STRENGTHS
PATIENCE = 5, 5, 10  # for each strength, the iterations over which the bound must move
STALLED = 1e-3, 1e-3, 1e-4  # and by what share of itself


@dataclass(frozen=True)
class Integers:
    """The treatment of integer variables in training.

    Attributes:
        cuts: "benders", "strengthened", "lagrangian", or "auto", which goes to the next when the bound stalls.
        gap: In training, a MILP ends at this relative gap. Its cut rests on the bound proven.
        nodes: It also ends after so many nodes of branch and bound.
    """

    cuts: str = "auto"
    gap: float = Effort().gap
    nodes: int = Effort().nodes

    def __post_init__(self) -> None:
        if self.cuts not in CUTS:
            raise InputError(f"integer cuts must be one of {', '.join(CUTS)}, not {shown(self.cuts)}")
        keep(self, gap=number(self.gap, "a MILP's gap"), nodes=whole(self.nodes, "a MILP's nodes", 1, NO_LIMIT))
        if not 0 <= self.gap < 1:
            raise InputError(f"a MILP's gap must be from 0 to below 1, not {self.gap:g}")

    @property
    def effort(self) -> Effort:
        return Effort(self.gap, self.nodes)

    def strength(self, problem: Problem, bounds: Sequence[float]) -> str:
        """The cuts to make after these bounds. It reads nothing else, so a resumed run makes the same.

        With binary states Lagrangian cuts reach the optimum, so they stay. Otherwise they may stall too, and the
        cheap cuts then come back, each time for twice as long.
        """
        if self.cuts != "auto":
            return self.cuts
        level = since = laps = 0
        binary = not unbinary_states(problem)
        for now, bound in enumerate(bounds):
            patience = PATIENCE[level] << (0 if level else laps)
            if now - since < patience or (binary and level == 2):
                continue
            gain = abs(bound - bounds[now - patience]) if math.isfinite(bound) else 0.0
            if gain <= STALLED[level] * abs(bound):
                level, since, laps = (level + 1) % 3, now, laps + (level == 2)
        return list(STRENGTHS)[level]

    def caveat(self, problem: Problem) -> str:
        """Why no amount of training may close the gap, or nothing if it will."""
        names = unbinary_states(problem)
        if names:
            listed = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")
            return f"a gap may remain: there are integer decisions, and states that are not binary ({listed})"
        later_integers = any(len(stage.integer) for stage in problem.stages[0 if problem.cycle else 1 :])
        if later_integers and self.cuts in ("benders", "strengthened"):
            return "a gap may remain: with integer decisions, only Lagrangian cuts reach the optimum"
        if problem.has_integers and self.effort != Effort():
            return "a gap may remain: the MILPs may have been stopped early"
        return ""
