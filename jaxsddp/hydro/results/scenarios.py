"""A trained problem under other conditions. Its structure stays, so its policy still applies."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.analysis.transforms import stressed
from jaxsddp.errors import InputError
from jaxsddp.hydro.case import Case
from jaxsddp.hydro.lags import Lags
from jaxsddp.hydro.openings import has_given_noise
from jaxsddp.hydro.variants import storage_when_filled
from jaxsddp.inflows import Truncated
from jaxsddp.inputs import number
from jaxsddp.model.problem import Cycle, Problem, Stage
from jaxsddp.model.sparse import Sparse
from jaxsddp.names import hint, resolve
from jaxsddp.presolve.horizon import unroll


def lead_in(problem: Problem) -> int:
    """How many stages precede the first month: a transformed problem may add one, in which nothing happens."""
    return next(number for number, stage in enumerate(problem.stages) if stage.levers)


def with_case_probabilities(case: Case, problem: Problem) -> Problem:
    """Openings are simulated with the probabilities of the case, even if training weighted them otherwise."""
    first = lead_in(problem)
    counts = [stage.openings for stage in problem.stages]
    chances = [np.full((1, count), 1 / count) for count in counts]
    if has_given_noise(case, counts[first:]):
        for stage, given in zip(range(first, len(counts)), case.probabilities, strict=False):
            chances[stage] = np.atleast_2d(given)
    is_even = all(np.ptp(each.probabilities) == 0 for each in (*problem.stages, problem.cycle) if each)
    if is_even and not case.probabilities:
        return problem
    stages = tuple(replace(stage, probabilities=own) for stage, own in zip(problem.stages, chances, strict=True))
    cycle = problem.cycle and Cycle(problem.cycle.stage, stages[problem.cycle.stage].probabilities)
    return replace(problem, stages=stages, cycle=cycle)


def redrawable(case: Case, problem: Problem) -> Problem:
    """The problem, with fresh draws that keep the rows and columns that a transform added to it.

    A saved run gets its sampler back from the case alone, which knows nothing of the transform.
    """
    first = lead_in(problem)

    def resample(rng: np.random.Generator, count: int) -> Problem:
        sampler = problem.resample or case.problem(len(problem.stages) - first, 1, cyclic=bool(problem.cycle)).resample
        assert sampler
        fresh = sampler(rng, count)
        if fresh.has_integers and not problem.has_integers:
            fresh = fresh.relaxed()
        if fresh.stages[-1].columns == problem.stages[-1].columns:
            return fresh
        stages = (*problem.stages[:first], *map(_with_openings, problem.stages[first:], fresh.stages))
        cycle = problem.cycle and Cycle(problem.cycle.stage, stages[problem.cycle.stage].probabilities)
        return replace(problem, stages=stages, cycle=cycle)

    return replace(problem, resample=resample)


def _with_openings(stage: Stage, plain: Stage) -> Stage:
    """`stage` with the random data of `plain`, whose rows and columns are its leading ones."""

    def completed(field: str) -> ndarray:
        leading = getattr(plain, field)
        rest = np.atleast_2d(getattr(stage, field))[0, leading.shape[-1] :]
        return np.concatenate([leading, np.broadcast_to(rest, (*leading.shape[:-1], len(rest)))], axis=-1)

    assert stage.exogenous and plain.exogenous and stage.levers and plain.levers
    return replace(
        stage,
        row_lower=completed("row_lower"),
        row_upper=completed("row_upper"),
        lower=completed("lower"),
        upper=completed("upper"),
        probabilities=plain.probabilities,
        node=plain.node,
        exogenous=replace(plain.exogenous, sparse_effect=stage.exogenous.sparse_effect),
        levers=replace(stage.levers, nominal=plain.levers.nominal),
    )


def with_demand(problem: Problem, factor: float) -> Problem:
    """Every demand times `factor`. The deficit tiers are shares of demand, and move with it."""
    if not 0.1 <= factor <= 4:
        raise InputError(f"the demand factor must be from 0.1 to 4, not {factor:g}; 5% more demand is 1.05")
    return stressed(problem, factor)


def with_storage(case: Case, problem: Problem, storage: float | Mapping[str, float]) -> Problem:
    """Start every reservoir this full, between its minimum and its maximum, or the named ones at these amounts."""
    storing = case.system.ever("hydro", "max_storage")
    if not isinstance(storage, Mapping):
        storage = number(storage, "initial storage, unless it is a mapping by name,")
        if not 0 <= storage <= 1:
            raise InputError(f"initial storage must be a share from 0 to 1, not {storage:g}; half full is 0.5")
        storage = storage_when_filled(case, dict.fromkeys(storing, storage))
    initial = problem.initial.copy()
    for typed, amount in storage.items():
        name = resolve(typed, storing)
        if name not in storing:
            raise InputError(f"there is no reservoir {name!r}; {hint(name, storing)}")
        if not 0 <= number(amount, f"the storage of {name!r}") <= storing[name]:
            raise InputError(f"the storage of {name!r} must be from 0 to {storing[name]:g}, not {amount:g}")
        initial[problem.states.index(f"storage[{name}]")] = amount
    resample = problem.resample
    return replace(
        problem, initial=initial, resample=resample and (lambda *how: replace(resample(*how), initial=initial))
    )


def with_history_as_trained(case: Case) -> tuple[Case, int]:
    """The case with no negative inflow on record, if its model has none either, and how many that raises.

    A policy that never met one would otherwise pay a penalty for water that its training took to be free.
    """
    if case.history is None or not isinstance(case.inflows, Truncated):
        return case, 0
    inflows = case.history.inflows
    return replace(case, history=replace(case.history, inflows=np.maximum(inflows, 0))), int((inflows < 0).sum())


def on_history(
    case: Case, problem: Problem, steps: int | None, rng: np.random.Generator
) -> tuple[Problem, Int[ndarray, "scenario step"], tuple[int, ...]]:
    """A problem whose openings are recorded inflows, the path of each stretch of history, and the year it begins in.

    A first stage that the case knows keeps its inflow. Random demand and renewables are drawn afresh.
    """
    if case.history is None or problem.resample is None:
        raise InputError(f"the case {case.name!r} has no inflow history; add history.csv to its folder and train again")
    recorded = [resolve(site, case.history.names) for site in case.inflows.names]
    if missing := [site for site in recorded if site not in case.history.names]:
        raise InputError(f"the history has no site {missing[0]!r}; {hint(missing[0], case.history.names)}")
    stages = len(unroll(problem, negligible=-1)[0][:steps]) - lead_in(problem)
    since_start = np.array([case.period(stage).since_start(case.history.seasons) for stage in range(stages)])
    years, inflows = case.history.windows(int(since_start[0]), int(since_start[-1] - since_start[0]) + 1)
    inflows = inflows[:, since_start - since_start[0]][..., [case.history.names.index(site) for site in recorded]]
    return *on_given_inflows(case, problem, steps, rng, inflows), tuple(years)


def on_given_inflows(
    case: Case,
    problem: Problem,
    steps: int | None,
    rng: np.random.Generator,
    inflows: Float[ndarray, "scenario step site"],
) -> tuple[Problem, Int[ndarray, "scenario step"]]:
    """A problem whose openings are these inflows, and the path of each scenario. Later steps are left out."""
    assert problem.resample
    stage_at, first = unroll(problem, negligible=-1)[0][:steps], lead_in(problem)
    stages, sites = len(stage_at) - first, len(case.inflows.names)
    if inflows.ndim != 3 or not len(inflows) or inflows.shape[2] != sites or not np.isfinite(inflows).all():
        raise InputError(f"given inflows must be numbers by scenario, stage and site, for the case's {sites} sites")
    if inflows.shape[1] < stages:
        raise InputError(f"the given inflows cover {inflows.shape[1]} stages, and the simulation needs {stages}")
    # A cycle comes back to a stage, which then needs its own openings for each visit.
    visit = np.array([(stage_at[:step] == stage).sum() for step, stage in enumerate(stage_at)])
    count = len(inflows) * (visit.max() + 1)
    fresh, lags = problem.resample(rng, count), Lags(replace(case, stages=len(problem.stages) - first))

    def replayed(number: int, stage: Stage) -> Stage:
        if stage.exogenous is None or number < first + (case.first_inflows is not None):
            return stage
        visits = np.concatenate(inflows[:, np.flatnonzero(stage_at[first:] == number)].swapaxes(0, 1))
        step = lags.step(number - first, case.inflows.replay(np.resize(visits, (count, sites))))
        return replace(
            stage,
            exogenous=replace(
                stage.exogenous, sparse_matrix=Sparse.of(step.matrix), scale=step.scale, shift=step.shift
            ),
        )

    paths = np.where(stage_at < first, 0, np.arange(len(inflows))[:, None] + len(inflows) * visit)
    return replace(fresh, stages=tuple(map(replayed, itertools.count(), fresh.stages)), resample=None), paths
