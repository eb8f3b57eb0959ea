"""How a long study feeds a short one: its cuts become the value of what the short one leaves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.hydro.case import Case
from jaxsddp.hydro.lags import Lags
from jaxsddp.hydro.rules import EndCuts
from jaxsddp.model.policy import Policy

ROUNDING = 1e-13  # of a cut's steepest slope


def with_end_cuts(case: Case, policy: Policy, source: Case, stage: int | None = None) -> Case:
    """The case, with the cuts of a policy for the case `source` in place of its own end values.

    They are those on the cost from `stage` of that policy on, counted from 1: by default, the stage that holds the
    end of this case. Inflows that the two do not model alike are taken at their typical values.
    """
    problem = policy.problem
    if problem.variant:
        raise InputError(f"the run was trained with {problem.variant}, so its cuts are not plain costs")
    if case.units != source.units:
        own, other = (f"{each.units.water} and {each.units.money}" for each in (case, source))
        raise InputError(f"the run counts water and money in {other}, and this case in {own}")
    index = _following_stage(case, source, len(policy.cuts)) if stage is None else stage - 1
    if not 0 <= index < len(policy.cuts):
        raise InputError(f"the run has cuts for stages 1 to {len(policy.cuts)}, and none for stage {stage}")
    cuts = policy.cuts[index][0]
    if cuts.feasibility.any() or not len(cuts.intercept):
        raise InputError(f"the run has {'feasibility' if len(cuts.intercept) else 'no'} cuts in stage {index + 1}")
    lags = Lags(replace(source, stages=len(problem.stages)))
    alike = case.inflows.seasons == source.inflows.seasons and lags.is_whole_season(index - 1)
    shared = {f"inflow[{label}]" for label in case.inflows.labels if alike and label in source.inflows.labels}
    # Nothing is committed for the stages after the run's own last, so its cuts say nothing of that.
    delivered = [
        problem.cycle is not None or index + _stages_ahead(name) <= len(policy.cuts) for name in problem.states
    ]
    kept = np.array(delivered + [name in shared for name in problem.exogenous_states])
    typical = np.r_[np.zeros(len(problem.states)), lags.typical(index - 1)]
    states = tuple(np.array(problem.states + problem.exogenous_states)[kept].tolist())
    end_cuts = EndCuts(
        states, cuts.intercept + cuts.slope[:, ~kept] @ typical[~kept], without_noise(cuts.slope[:, kept])
    )
    return ended_by(case, end_cuts)


def without_noise(slope: np.ndarray) -> np.ndarray:
    """Cuts' slopes without their rounding errors, which as entries of an LP would ruin its scaling."""
    return np.where(np.abs(slope) < ROUNDING * np.abs(slope).max(axis=1, keepdims=True, initial=0.0), 0.0, slope)


def ended_by(case: Case, end_cuts: EndCuts) -> Case:
    """The case with these cuts in place of its own end values."""
    plants = tuple(replace(plant, end_value=0.0) for plant in case.system.hydro)
    return replace(case, system=replace(case.system, hydro=plants, end_values=()), end_cuts=end_cuts)


def _stages_ahead(state: str) -> int:
    return int(state[:-1].rpartition(",")[2]) if state.startswith("commitment[") else 0


def _following_stage(case: Case, source: Case, stages: int) -> int:
    seasons = source.calendar.seasons
    years = 0 if case.start_year is None or source.start_year is None else case.start_year - source.start_year
    following = case.period(case.stages).since_start(seasons) + years * seasons
    for index in range(stages):
        if source.period(index).since_start(seasons) == following:
            return index
    raise InputError(
        f"the run, from {source.date(0)} to {source.date(stages - 1)}, has no stage for {case.date(case.stages)}, "
        "which follows this case; name the stage whose cuts to take"
    )
