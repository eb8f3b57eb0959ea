"""The problem of a variant of a case, on the tree on which the case itself was trained."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.hydro.case import Case
from jaxsddp.hydro.checks.faults import find_faults, refuse
from jaxsddp.hydro.equipment.outline import Outline
from jaxsddp.hydro.formulation import formulate
from jaxsddp.hydro.openings import Openings, draw_openings
from jaxsddp.hydro.timetable import names
from jaxsddp.model.problem import Problem, Stage


def on_same_tree(variant: Case, case: Case, problem: Problem) -> Problem:
    """The variant's problem with the draws of `problem`, which came from `case`, so that one policy suits both."""
    if problem.variant:
        raise InputError(f"the run was trained with {problem.variant}, which a variant of its case does not have")
    if _random_parts(variant) != _random_parts(case):
        raise InputError("the variant has other inflow sites, regions with demand or renewables than the run's case")
    size = {"stages": len(problem.stages), "cyclic": problem.cycle is not None, "study_stages": None}
    case, variant = replace(case, **size), replace(variant, **size)  # type: ignore[arg-type]
    refuse(find_faults(variant))
    counts = [stage.openings for stage in problem.stages]
    drawn = draw_openings(variant, counts, np.random.default_rng(0), as_tree=True)
    for number in range(variant.first_inflows is not None, len(counts)):
        drawn[number] = _drawn_as(problem.stages[number], number, case, variant, drawn[number])
    changed = replace(formulate(Outline(variant), drawn), resample=None)  # fresh draws must come from the case
    if changed.states != problem.states:
        odd = sorted(set(changed.states) ^ set(problem.states)) or changed.states
        raise InputError(f"the variant and the policy differ in the state {odd[0]}; train the variant instead")
    return changed if problem.has_integers or not changed.has_integers else changed.relaxed()


def _random_parts(case: Case) -> tuple[object, ...]:
    return case.inflows.labels, names(case.system.loads), names(case.system.renewables)


def _drawn_as(stage: Stage, number: int, case: Case, variant: Case, fresh: Openings) -> Openings:
    """The stage's own inflow noise, its demands relative to their mean, and its shares of renewable capacity."""
    assert stage.levers
    inflows, usual = fresh.inflows, case.mean_demand(number)
    if stage.exogenous:
        scale = np.broadcast_to(stage.exogenous.scale, inflows.scale.shape)
        inflows = inflows._replace(scale=scale, shift=np.broadcast_to(stage.exogenous.shift, inflows.shift.shape))
    relative = np.where(usual > 0, stage.levers.nominal / np.where(usual > 0, usual, 1.0), 1.0)
    demand = np.broadcast_to(relative * variant.mean_demand(number), fresh.demand.shape)
    return Openings(inflows, demand, _availability(stage, number, case, fresh.availability), fresh.probabilities)


def _availability(
    stage: Stage, number: int, case: Case, fresh: Float[ndarray, "opening renewable"]
) -> Float[ndarray, "opening renewable"]:
    """A plant that had no capacity left no trace of its draws, and takes fresh ones."""
    capacity = case.timetable.of("renewables", "capacity")[number]
    is_output = np.array([column.startswith("renewable[") for column in stage.columns])
    offer = np.broadcast_to(stage.upper[..., is_output], (len(fresh), capacity.size))
    offer = offer.reshape(len(fresh), *capacity.shape).sum(axis=2)
    total = capacity.sum(axis=1)
    return np.where(total > 0, offer / np.where(total > 0, total, 1.0), fresh)
