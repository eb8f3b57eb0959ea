"""What a policy does in one stage, from any state."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from batchlp import Solver
from jaxsddp.evaluation.simulation import Simulation, comparable, simulate
from jaxsddp.inputs import whole
from jaxsddp.model.discounting import links
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.sddp.result import Training, as_policy


@dataclass(frozen=True, eq=False)
class Decision:
    """One stage's LP, solved. `decision["name"]` is the value of a variable.

    Each array has an axis of openings first, unless one opening was asked for. An infeasible opening has NaN.

    Attributes:
        opening: The opening's number.
        probability: Its probability.
        feasible: Whether the stage has a solution in it.
        cost: The cost of this stage alone.
        outgoing: The state that leaves the stage.
        water_values: What one more unit of each incoming state saves, or earns.
    """

    opening: Int[ndarray, "*opening"]
    probability: Float[ndarray, "*opening"]
    feasible: Bool[ndarray, "*opening"]
    cost: Float[ndarray, "*opening"]
    outgoing: Float[ndarray, "*opening state"]
    water_values: Float[ndarray, "*opening state"]
    _step: Simulation
    _at: Any

    def __getitem__(self, variable: str) -> Float[ndarray, "*opening"]:
        return self._step[variable][self._at, 0]

    def dual(self, row: str) -> Float[ndarray, "*opening"]:
        """The change in the value from this stage on, for one more unit on a row's right-hand side."""
        return self._step.dual(row)[self._at, 0]

    def reduced_cost(self, variable: str) -> Float[ndarray, "*opening"]:
        """The change in the value from this stage on, for one more unit on the bound at which a variable rests."""
        return self._step.reduced_cost(variable)[self._at, 0]


def decide(
    policy: Policy | Training,
    stage: int = 0,
    state: Any = None,
    *,
    opening: int | None = None,
    node: int | str | None = None,
    problem: Problem | None = None,
    solver: str | Solver = "auto",
) -> Decision:
    """The policy's decision in one stage, from any state. For many states at once, see `as_function`.

    Args:
        policy: A policy, or what `train` returns.
        stage: The stage, counted from zero.
        state: The state that enters it, as for `simulate`. By default it is the initial state.
        opening: The stage's opening, counted from zero. By default there is a decision for each that can occur.
        node: The node of the stage before, by name or number.
        problem: Another problem to run the policy on, as for `simulate`.
        solver: The LP solver, as for `train`.

    Returns:
        The variables, the duals, the cost and the outgoing state.
    """
    policy = as_policy(policy)
    parent, index = policy.place(stage, node)
    chances = links(comparable(problem, policy))[parent][1][index]
    at: Any = slice(None) if opening is None else 0
    openings = np.flatnonzero(chances)
    if opening is not None:
        openings = np.array([whole(opening, "the opening, counted from zero,", most=len(chances) - 1)])
    step = simulate(
        policy,
        problem=problem,
        openings=openings[:, None],
        stage=parent,
        state=state,
        node=index,
        record=True,
        solver=solver,
    )
    gains = 0.0 - policy.problem.sign * step.marginal_state[:, 0]
    return Decision(
        openings[at],
        (step.probability if policy.problem.hidden else chances[openings])[at],
        step.feasible[at],
        step.costs[at, 0],
        step.states[at, 0],
        gains[at],
        step,
        at,
    )
