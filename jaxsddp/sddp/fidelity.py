"""Whether an iteration solves the exact stages or a cheap relaxation of them. The cuts of both are valid.

A run goes in *spells* of one fidelity, each a fixed share of all the work so far. The next spell goes to the fidelity
whose last spell raised the bound more for its work. Gains only dwindle, so a rate that was measured long ago flatters
its fidelity, which is then tried again. Work is counted in pivots and not in seconds, so a seed gives one run.
"""

from __future__ import annotations

import math
import statistics
from typing import NamedTuple

from jaxsddp.sddp.history import History
from jaxsddp.sddp.result import Training

FIDELITY = "fidelity"  # its name in `Training.memory`
SPELL = 0.25  # of all the work, its own included
RELAXED_PATHS = 25  # a relaxed spell has so many or more, since a bound rises in fits and starts
TYPICAL_ERROR = 0.01  # the exact stages get their first spell once a relaxed one gains less than this share
LARGE_EXCESS = 0.25  # a run is far from done while its typical path costs this share more than the bound,
PATIENCE = 200  # for at most so many relaxed paths: a sampler that seeks out costly ones would keep it so for ever
PIVOTS_AN_LP = 20  # to build and verify an LP costs as much as these


class Fidelity(NamedTuple):
    """It is saved as an array of its fields."""

    is_relaxed: bool
    relaxed_paths: int = 0
    work: float = 0.0
    # Where the spell began. The first has no bound to begin from until an iteration has proved one.
    first_work: float = 0.0
    first_path: int = 0
    first_bound: float = math.inf
    # What the last spell of each kind added to the bound for a unit of work.
    relaxed_rate: float = math.inf
    exact_rate: float = math.nan

    @staticmethod
    def of(start: Training, may_relax: bool) -> Fidelity:
        """That with which a run ended, or else the first."""
        if FIDELITY not in start.memory:
            return Fidelity(may_relax, relaxed_rate=math.inf if may_relax else 0.0)
        kinds = bool, int, float, float, int, float, float, float
        return Fidelity(*(kind(number) for kind, number in zip(kinds, start.memory[FIDELITY], strict=True)))

    def own_paths(self, done: int) -> int:
        """How many of the paths so far had this fidelity. An exact path costs more, so those passes begin narrow."""
        return self.relaxed_paths if self.is_relaxed else done - self.relaxed_paths

    def after(self, history: History, work: float, added_cuts: bool) -> Fidelity:
        """The fidelity of the next iteration, when the last one of the history took this work."""
        paths = history.paths[-1]
        now = self._replace(
            relaxed_paths=self.relaxed_paths + self.is_relaxed * (paths - history.paths[-2]),
            work=self.work + work,
            first_bound=self.first_bound if math.isfinite(self.first_bound) else history.bound,
        )
        if self.is_relaxed and added_cuts and now.relaxed_paths < PATIENCE and _is_far_from_done(history):
            return now
        if self.is_relaxed and not (added_cuts and history.is_climbing):
            return now._replace(relaxed_rate=0.0)._new_spell(history, is_relaxed=False)

        spent = now.work - now.first_work
        if spent < SPELL * now.work or (self.is_relaxed and paths - now.first_path < RELAXED_PATHS):
            return now
        gain = abs(history.bound - now.first_bound) if math.isfinite(history.bound) else math.inf
        now = now._replace(relaxed_rate=gain / spent) if self.is_relaxed else now._replace(exact_rate=gain / spent)
        if math.isnan(now.exact_rate):
            return now._new_spell(history, is_relaxed=gain >= TYPICAL_ERROR * abs(history.bound))
        return now._new_spell(history, is_relaxed=history.is_climbing and now.relaxed_rate > now.exact_rate)

    def _new_spell(self, history: History, is_relaxed: bool) -> Fidelity:
        return self._replace(
            is_relaxed=is_relaxed, first_work=self.work, first_path=history.paths[-1], first_bound=history.bound
        )


def _is_far_from_done(history: History) -> bool:
    """With many states the bound may stay flat for dozens of paths, while their cuts make the policy better."""
    excess = history.sign * (statistics.median(history.forward_costs[-RELAXED_PATHS:]) - history.bound)
    return excess > LARGE_EXCESS * abs(history.bound)


def work_of(lps: int, pivots: int, rows: int) -> float:
    """A pivot takes a time in proportion to the rows."""
    return float(rows * (pivots + PIVOTS_AN_LP * lps))
