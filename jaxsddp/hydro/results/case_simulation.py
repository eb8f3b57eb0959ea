"""Run a policy on the scenarios that a planner asks about, and name what comes out."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from batchlp import Solver
from jaxsddp.errors import InputError
from jaxsddp.evaluation.simulation import Simulation, simulate
from jaxsddp.hydro.case import Case, as_case
from jaxsddp.hydro.results.naming import named
from jaxsddp.hydro.results.quantities import Quantity, Results
from jaxsddp.hydro.results.same_tree import on_same_tree
from jaxsddp.hydro.results.scenarios import (
    lead_in,
    on_given_inflows,
    on_history,
    redrawable,
    with_case_probabilities,
    with_demand,
    with_history_as_trained,
    with_storage,
)
from jaxsddp.inputs import floats, number, text, whole
from jaxsddp.model.policy import Policy
from jaxsddp.model.states import state_names
from jaxsddp.names import hint
from jaxsddp.sddp.result import Training, as_policy

SOURCES = {"tree": "the training tree", "fresh": "fresh draws", "history": "history"}
CYCLIC_STEPS = 120
_UNVISITED = (
    "The policy was trained from the case's own initial storage, so its first water values here are rough. "
    "For sharp ones, change the case and train again."
)
_UNFORESEEN = (
    "The policy was trained without these changes, so it does not foresee them. "
    "For the policy that does, train with --what-if."
)
_KNOWN_FIRST = "The case knows the inflows of its first stage, so the given ones count from the second."
_SAME_RISK = " A risk measure acts only in training, so the new one has no effect here."
_TRUNCATED = "Inflows stop at zero in this case, as they did in training. That raises {:,} of those on record."


def simulate_case(
    case: Case | None,
    policy: Policy | Training,
    scenarios: int = 1000,
    *,
    inflows: str | ArrayLike = "tree",
    demand: float = 1.0,
    storage: float | Mapping[str, float] | None = None,
    what_if: Case | None = None,
    seed: int = 0,
    solver: str = "auto",
) -> Results:
    """Follow a policy on its own "tree", on "fresh" draws, or on each stretch of the case's "history".

    `inflows` may also be an array of your own scenarios, by scenario, stage and site of the case's inflow model.
    `demand` multiplies every demand. `storage` is how full every reservoir starts, from 0 to 1, or an amount for some
    of them by name. `what_if` is a variant of the case, such as `read_what_if` returns, in which the policy is to run.
    Without a case, the results are the problem's plain variables.
    """
    given = floats(inflows, "given inflows") if isinstance(inflows, np.ndarray | list | tuple) else None
    source = text(inflows, "the source of scenarios") if given is None else ""
    if given is None and source not in SOURCES:
        raise InputError(f"unknown source of scenarios {source!r}; {hint(source, SOURCES)}")
    case, policy = None if case is None else as_case(case), as_policy(policy)
    seed, demand = whole(seed, "the seed"), number(demand, "the demand factor")
    problem, openings, years, steps, terms = (
        policy.problem,
        None,
        None,
        None,
        [f"on {SOURCES.get(source, 'given inflows')}"],
    )
    if problem.cycle:
        first = lead_in(problem) if case else 0
        steps = max(first + ((case and case.study_stages) or CYCLIC_STEPS), len(problem.stages))
        terms.append(f"for the first {steps - first} stages of the cycle")
    caveats = []
    if case is None:
        if source not in ("tree", "fresh") or demand != 1 or storage is not None or what_if is not None:
            raise InputError("history, demand and storage belong to a hydrothermal case, and this run has none")
    else:
        if what_if is not None:
            what_if = as_case(what_if)
            caveats.append(_UNFORESEEN + _SAME_RISK * (what_if.risk != case.risk))
            case, problem = what_if, on_same_tree(what_if, case, problem)
        problem = redrawable(case, with_case_probabilities(case, problem))
        if given is not None:
            problem, openings = on_given_inflows(case, problem, steps, np.random.default_rng([seed, 1]), given)
            caveats += [_KNOWN_FIRST] * (case.first_inflows is not None)
        if source == "history":
            case, negative = with_history_as_trained(case)
            caveats += [_TRUNCATED.format(negative)] if negative else []
            problem, openings, years = on_history(case, problem, steps, np.random.default_rng([seed, 1]))
        if demand != 1:
            problem = with_demand(problem, demand)
            terms.append(f"with demand at {100 * demand:g}%")
        if storage is not None:
            problem = with_storage(case, problem, storage)
            terms.append("from other initial storage")
            caveats.append(_UNVISITED)
    simulation = simulate(
        policy,
        scenarios,
        seed=seed,
        fresh=source == "fresh",
        problem=problem,
        openings=openings,
        steps=steps,
        record=True,
        solver=solver,
    )
    results = results_of(case, simulation)
    description = f"{results.description} {', '.join(terms)}"
    return replace(results, description=description, scenarios=years or results.scenarios, caveats=tuple(caveats))


def made_up_water(policy: Policy, simulation: Simulation, solver: str | Solver) -> int:
    """In how many scenarios a negative inflow was covered at a penalty. Only those that had one are solved again."""
    slacks = [name for name in simulation.problem.stages[-1].columns if name.startswith("water_shortfall[")]
    negative = (simulation.states[:, :, len(policy.problem.states) :] < 0).any(axis=(1, 2))
    if not (slacks and negative.any()):
        return 0
    again = simulate(
        policy, problem=simulation.problem, openings=simulation.openings[negative], record=True, solver=solver
    )
    return int(np.any([again[name] > 1e-6 for name in slacks], axis=(0, 2)).sum())


def results_of(case: Case | None, simulation: Simulation) -> Results:
    """Name the outcome of `simulate(..., record=True)` on a problem that came from this case."""
    count = len(simulation.total)
    results = Results({}, simulation.total, tuple(range(1, count + 1)), f"{count:,} scenarios", case)
    if case is None:
        return replace(results, quantities=_variables(simulation))
    return named(results, case, simulation)


def _variables(simulation: Simulation) -> dict[str, Quantity]:
    problem = simulation.problem
    places: dict[str, int] = defaultdict(itertools.count().__next__)
    by_stage = [[places[column] for column in stage.columns] for stage in problem.stages]
    values = np.full((*simulation.costs.shape, len(places)), np.nan)
    states = simulation.states.copy()
    for step, index in enumerate(simulation.stages):
        stage = problem.stages[index]
        values[:, step, by_stage[index]] = simulation.stage_values(step)
        unset = [state for state, column in enumerate(stage.outgoing) if stage.columns[column].startswith("unset(")]
        states[:, step, unset] = np.nan
    return {
        "cost": Quantity(simulation.costs[..., None], ("profit" if problem.maximise else "cost",)),
        "variables": Quantity(values, tuple(places)),
        "states": Quantity(states, state_names(problem)),
        "state_value": Quantity(0.0 - problem.sign * simulation.marginal_state, state_names(problem)),
    }
