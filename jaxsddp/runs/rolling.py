"""Starting a study from the run of an earlier one."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.inflow_files import model_text
from jaxsddp.formats.exchange.cut_files import read_cuts
from jaxsddp.formats.exchange.json_files import as_path
from jaxsddp.hydro import Case
from jaxsddp.hydro.results.scenarios import lead_in
from jaxsddp.hydro.timetable import values
from jaxsddp.model.discounting import successors
from jaxsddp.model.policy import Cuts, Policy
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.robust import moved
from jaxsddp.risk import Expectation, RiskMeasure
from jaxsddp.runs.run import Run, open_run
from jaxsddp.training.changed_data import cuts_that_hold
from jaxsddp.training.warm_start import Robust, carry_over, guided, is_close


def warm_start(
    path: str | Path,
    problem: Problem,
    risk: RiskMeasure | None = None,
    robust: Robust = None,
    *,
    source: Case | None = None,
    seed: int = 0,
) -> Policy:
    """A saved run or a cut file, as the `start` of a training for `problem`, which `source` drew with `seed`.

    Train the policy's own `problem`: a case takes over the run's draws where that lets it keep the cuts. If some do not
    hold, a warning says which are kept, and the run gives the first trial states too. A cut file is kept whole or
    refused.
    """
    risk = risk or Expectation()
    if not as_path(path).is_dir():
        return read_cuts(path, problem, risk, robust)
    run = open_run(path)
    old = run.policy.problem
    cases = (run.case, source) if source and run.case else (None, None)
    before, now = _Study(old, cases[0]), _Study(problem, cases[1])
    on_old_tree = now.on_tree_of(before) if _rolls_on(run, now, seed) else problem
    try:
        return carry_over(run.policy, on_old_tree, risk, robust)
    except InputError as error:
        if old.maximise != problem.maximise or set(old.states).isdisjoint(problem.states):
            raise InputError(f"{path}: {error}") from None
        cause = str(error)

    kept: list[tuple[Cuts, ...]] = []
    if now.ends_with(before):
        problem = on_old_tree
        kept = cuts_that_hold(run.policy, problem, risk, robust)
    else:
        cause = f"its horizon ends in {before.dates[-1]} and this one in {now.dates[-1]}, so its cuts do not hold"
    none = Cuts.none(len(problem.states) + len(problem.exogenous_states))
    empty = [(none,) * len(chances) for _, chances in successors(problem)]
    start = Policy(problem, risk, (*empty[: len(empty) - len(kept)], *kept), robust=robust)
    outcome = "without them"
    if kept:
        first = now.dates[-len(kept)]
        cause = cause.replace("the cuts do not hold for this problem", "the problem has changed")
        outcome = f"with the cuts from {first} on, which still hold once they are moved by the least change in cost"
    if not _can_guide(old, problem):
        warnings.warn(f"{path}: {cause}; training starts {outcome}", stacklevel=2)
        return start
    warnings.warn(f"{path}: {cause}; training starts {outcome}, at the states that the run visited", stacklevel=2)
    return guided(start, old, [run.training.trial_states[stage] for stage in now.counterparts(before)])


def _can_guide(old: Problem, problem: Problem) -> bool:
    """Cuts on an LP hold wherever they are made. With integers, a trial state must be one that can be reached."""
    are_lines = problem.cycle is None and old.cycle is None
    return are_lines and len(old.stages) > 1 and not problem.has_integers


def _rolls_on(run: Run, study: _Study, seed: int) -> bool:
    """Whether to take over the run's draws. Over the same horizon, another seed asks for another tree."""
    passed = len(run.policy.problem.stages) - len(study.problem.stages)
    return not study.problem.cycle and (passed > 0 or (passed == 0 and seed == run.training.seed))


class _Study:
    """A problem with the dates of its stages, which are only numbers unless it has a case."""

    def __init__(self, problem: Problem, case: Case | None) -> None:
        self.problem, count = problem, len(problem.stages)
        first = lead_in(problem) if case else 0
        self.case = case and replace(case, stages=count - first)
        numbers = [max(stage - first, 0) for stage in range(count)]
        self.dates = [case.date(number) if case else f"stage {number + 1}" for number in numbers]
        self.seasons = np.array([case.period(n).season(case.calendar.seasons) for n in numbers] if case else numbers)

    def ends_with(self, other: _Study) -> bool:
        """Where dates have no year, the same first and last month may still span other numbers of years."""
        same_start = self.dates[0] == other.dates[0]
        return self.dates[-1] == other.dates[-1] and (not same_start or len(self.dates) == len(other.dates))

    def counterparts(self, old: _Study) -> list[int]:
        """For each stage after the first, the old one most like it.

        That is of the same season if any is, and about as far from the start, where states have yet to spread out,
        and from the end, where reservoirs drain.
        """
        passed, old_passed = (np.log(np.arange(1, len(study.dates))) for study in (self, old))
        places = zip(passed, passed[::-1], self.seasons[1:], strict=True)
        return [
            1 + int(np.lexsort([abs(old_passed - since) + abs(old_passed[::-1] - left), old.seasons[1:] != season])[0])
            for since, left, season in places
        ]

    def on_tree_of(self, old: _Study) -> Problem:
        """The problem with the old draws in the last stages, wherever the two cases draw from one distribution.

        So it is still a sample of its own case, and a change to a distribution stays there for the cuts to fail on.
        """
        if self.case is None or old.case is None:
            return self.problem
        same_inflows = _inflow_law(self.case) == _inflow_law(old.case) and not (self.case.noise or old.case.noise)
        stages = list(self.problem.stages)
        for back in range(1, min(self.case.stages, old.case.stages)):
            stage, earlier = stages[-back], old.problem.stages[-back]
            if stage.openings != earlier.openings or stage.columns != earlier.columns:
                continue
            here, there = (self.case, self.case.stages - back), (old.case, old.case.stages - back)
            if same_inflows and Case.season(*here) == Case.season(*there):
                stage = _with_inflows_of(earlier, stage)
            if _alike(_demand_law(*here), _demand_law(*there)):
                stage = _with_demand_of(earlier, stage)
            if _alike(_renewable_law(*here), _renewable_law(*there)):
                stage = _with_renewables_of(earlier, stage)
            stages[-back] = stage
        return replace(self.problem, stages=tuple(stages))


def _inflow_law(case: Case) -> tuple[Any, ...]:
    return model_text(case.inflows), case.sampling


def _demand_law(case: Case, stage: int) -> list[np.ndarray]:
    return [values(case.system.loads, "spread"), case.mean_demand(stage)]


def _renewable_law(case: Case, stage: int) -> list[np.ndarray]:
    farms, capacity = case.system.renewables, case.timetable.of("renewables", "capacity")[stage]
    return [values(farms, "spread"), case.mean_availability(stage), values(farms, "must_take"), capacity]


def _alike(law: list[np.ndarray], other: list[np.ndarray]) -> bool:
    """Whether two laws, each with its spreads first, are random and the same."""
    return bool(law[0].any()) and all(map(is_close, law, other))


def _with_inflows_of(old: Stage, stage: Stage) -> Stage:
    assert stage.exogenous and old.exogenous
    return replace(stage, exogenous=replace(stage.exogenous, scale=old.exogenous.scale, shift=old.exogenous.shift))


def _with_demand_of(old: Stage, stage: Stage) -> Stage:
    assert stage.levers and old.levers
    stage_moved = moved(stage, stage.levers.names, old.levers.nominal - stage.levers.nominal)
    return replace(stage_moved, levers=replace(stage.levers, nominal=old.levers.nominal))


def _with_renewables_of(old: Stage, stage: Stage) -> Stage:
    is_output = np.array([name.startswith("renewable[") for name in stage.columns])
    lower, upper = np.where(is_output, old.lower, stage.lower), np.where(is_output, old.upper, stage.upper)
    return replace(stage, lower=lower, upper=upper)
