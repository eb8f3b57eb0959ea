"""Running a policy on many scenarios at once."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from numpy.typing import ArrayLike

from batchlp import Solver
from jaxsddp.backend.solvers import choose_solver
from jaxsddp.errors import InputError
from jaxsddp.evaluation.draws import afresh, as_paths, chosen, given, one_for_each_path, shared_noise
from jaxsddp.evaluation.estimate import Estimate, beyond_the_end
from jaxsddp.evaluation.outcome import Simulation
from jaxsddp.evaluation.simulator import Simulator, Start
from jaxsddp.inputs import whole
from jaxsddp.model.discounting import links
from jaxsddp.model.lattices.lattice_model import AlongPaths
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.model.reach import outgoing_box
from jaxsddp.model.saddle import check_beliefs
from jaxsddp.model.states import as_states, state_names
from jaxsddp.model.validation import check
from jaxsddp.presolve import MOST_BYTES
from jaxsddp.presolve.horizon import NEGLIGIBLE, is_cut_short, unroll
from jaxsddp.sddp.result import Training, as_policy, as_problem

__all__ = ["Estimate", "Simulation", "comparable", "simulate"]


def simulate(
    policy: Policy | Training,
    scenarios: int = 1000,
    *,
    seed: int = 0,
    fresh: bool = False,
    problem: Problem | None = None,
    openings: ArrayLike | None = None,
    steps: int | None = None,
    stage: int = 0,
    state: Any = None,
    node: int | str | None = None,
    risk_adjusted: bool = False,
    record: bool = False,
    solver: str | Solver = "auto",
) -> Simulation:
    """Follow a policy through many scenarios.

    Args:
        policy: A policy, or what `train` returns.
        scenarios: How many to sample.
        seed: Fixes the sample.
        fresh: Whether to draw from the distribution behind the openings, and not from the openings themselves.
        problem: Another problem to run the policy on. It must have the same stages, nodes and states.
        openings: The openings of one path, or of many, in place of a sample.
        steps: Cuts the horizon short, or says how far to unroll a cycle. By default a cycle is unrolled until the
            discount falls to 1e-4.
        stage: The stage at which to begin, counted from zero. Costs are discounted to it.
        state: The state that enters that stage. It is an array, or a mapping from names in which the others keep
            their initial values.
        node: The node of the stage before it, by name or number.
        risk_adjusted: Whether to sample by the cuts' risk weights, and not by the probabilities.
        record: Whether to keep every variable and dual.
        solver: The LP solver, as for `train`.

    Returns:
        The costs and the states of each scenario, and their mean with its confidence interval.
    """
    policy = as_policy(policy)
    problem = comparable(problem, policy)
    parent, node = policy.place(stage, node)
    start = Start(parent, _entering(problem, parent, state))
    rng = np.random.default_rng([whole(seed, "the seed"), 0])
    if fresh and openings is not None:
        raise InputError("scenarios are either fresh or given as openings, not both")
    if risk_adjusted:
        _check_weights(policy, fresh or problem is not policy.problem, node)

    if openings is None and not fresh and isinstance(problem, AlongPaths):
        openings = one_for_each_path(problem, parent, steps)
    paths = None if openings is None else as_paths(openings)
    scenarios, steps = (whole(scenarios, "the scenarios", least=1), steps) if paths is None else paths.shape
    stages = _stages(problem, steps, parent, node)
    _check_size(problem, scenarios, len(stages), record)
    draws = rng.random((scenarios, len(stages))) if paths is None else given(problem, stages, paths)
    if fresh:
        problem, draws = afresh(problem, rng, stages, draws, parent, node)

    with jax.enable_x64(True):
        simulator = Simulator(policy, problem, choose_solver(solver, problem, scenarios), start)
        found = simulator.simulate(stages, _from_node(problem, parent, node, draws), risk_adjusted, record)
    if node:
        found = replace(found, probability=_probability(found, parent, node))
    if problem.cycle and fresh:
        found = replace(found, _inflation=shared_noise(stages, found.discounts))
    if problem.cycle and steps is None and found.feasible.all():
        found = replace(found, rest=beyond_the_end(problem, stages, found.openings, found.costs, found.discounts))
    return found


def comparable(problem: Problem | None, policy: Policy) -> Problem:
    """The problem to run the policy on, which is its own by default."""

    def outline(problem: Problem) -> tuple[Any, ...]:
        nodes = [len(stage.nodes) for stage in problem.stages]
        return nodes, problem.states, problem.exogenous_states, problem.maximise, problem.cycle is None

    problem = policy.problem if problem is None else as_problem(problem)
    check(problem)
    if outline(problem) != outline(policy.problem):
        raise InputError("the problem to simulate has other stages, nodes or states than the policy's")
    return problem


def _entering(problem: Problem, parent: int, given: Any) -> Float[ndarray, " state"]:
    state = as_states(problem, given)
    if state.ndim > 1:
        raise InputError(f"a simulation begins from one state, not from an array of shape {state.shape}")
    if not np.isfinite(state).all():
        raise InputError(f"the state {state_names(problem)[np.isfinite(state).argmin()]!r} must be a finite number")
    if problem.hidden:
        check_beliefs(problem, links(problem)[parent][0], state[len(problem.states) :])
    if not parent:
        return state
    lower, upper = outgoing_box(problem.stages[parent - 1])
    endogenous = state[: len(lower)]
    if (outside := np.abs(endogenous - endogenous.clip(lower, upper)) > 1e-6 * (1 + np.abs(endogenous))).any():
        at = outside.argmax()
        raise InputError(
            f"the state {problem.states[at]!r} leaves stage {parent} between {lower[at]:g} and {upper[at]:g}, "
            f"so it cannot be {endogenous[at]:g}"
        )
    return state


def _check_weights(policy: Policy, other_tree: bool, node: int) -> None:
    if other_tree or not policy.has_weights:
        raise InputError(
            "risk-adjusted scenarios need the policy's own tree, and a policy trained with multicut or with "
            "risk-adjusted sampling, since other cuts do not record the openings' weights"
        )
    if node:
        raise InputError("risk-adjusted scenarios can begin only from the first node of a stage")


def _stages(problem: Problem, steps: int | None, parent: int, node: int) -> Int[ndarray, " step"]:
    stages, _ = unroll(problem, NEGLIGIBLE if steps is None else -1, parent, node)
    if steps is not None:
        return stages[: whole(steps, "the steps of a simulation of this problem", 1, len(stages))]
    if is_cut_short(problem):
        warnings.warn(
            f"the simulation ends after {len(stages)} steps, and only estimates the costs that still count",
            stacklevel=3,
        )
    return stages


def _check_size(problem: Problem, scenarios: int, steps: int, record: bool) -> None:
    numbers = 8 + 3 * (len(problem.states) + len(problem.exogenous_states))
    numbers += record * max(2 * len(stage.columns) + len(stage.rows) for stage in problem.stages)
    if 8 * numbers * scenarios * steps > MOST_BYTES:
        raise InputError(
            f"{scenarios} scenarios of {steps} stages would pass {MOST_BYTES >> 30} GiB; "
            f"simulate fewer: at most {MOST_BYTES // (8 * numbers * steps):,}"
        )


def _from_node(problem: Problem, parent: int, node: int, draws: ndarray) -> Float[ndarray, "scenario step"]:
    """Settle the first openings here, since the forward pass would draw them as if from node 0."""
    if not node or draws[0, 0] < 0:
        return draws
    first = chosen(links(problem)[parent][1][node], draws[:, 0])
    return np.column_stack([-1.0 - first, draws[:, 1:]])


def _probability(found: Simulation, parent: int, node: int) -> Float[ndarray, " scenario"]:
    onward = links(found.problem)
    nodes = np.array(node)
    probability = np.ones(len(found.total))
    for index, openings in zip(found.stages, found.openings.T, strict=True):
        stage, chances = onward[parent]
        probability *= chances[nodes, openings]
        parent = index + 1
        nodes = stage.node[openings]
    return probability
