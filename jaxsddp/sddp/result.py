"""What training returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.inputs import instance
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.sddp.options import Method


@dataclass(frozen=True, eq=False)
class Training:
    """A policy and how it came about, with all that `train(start=...)` needs to go on bit for bit.

    The bound is a lower bound on a minimum, or an upper bound on a maximum. It never gets worse, and it is
    infinite until the cuts bound the problem. Entry t of `bad_counts` and `trial_states` goes with `policy.cuts[t]`.
    """

    policy: Policy
    method: Method
    seed: int
    solver: str
    stop_reason: str  # the name of the rule that fired; empty in a snapshot of a run still going
    bounds: Float[ndarray, " iteration"]
    paths: Int[ndarray, " iteration"]  # trial paths so far
    seconds: Float[ndarray, " iteration"]  # since training began, compilation included
    forward_costs: Float[ndarray, " iteration"]  # the forward paths' mean discounted cost, as they were sampled
    bad_counts: tuple[Float[ndarray, "node opening"], ...]  # iterations in which an opening was in the risk's tail
    trial_states: tuple[Float[ndarray, "trial state"], ...]
    lp_solves: int
    pivots: int  # iterations, for PDHG
    fallbacks: int
    compile_seconds: float
    memory: dict[str, ndarray]  # the solver's starts and the like; of use only for going on
    crossovers: int = 0  # LPs that the simplex finished for PDHG. Fallbacks are those that went to HiGHS

    @property
    def iterations(self) -> int:
        return len(self.bounds)

    @property
    def bound(self) -> float:
        return float(self.bounds[-1]) if self.iterations else -self.policy.problem.sign * float("inf")

    @property
    def train_seconds(self) -> float:
        return float(self.seconds[-1]) if self.iterations else 0.0


def as_policy(given: Any) -> Policy:
    """A policy, or that of a training or a saved run."""
    return instance(getattr(given, "policy", given), Policy, "the policy", "what `train` returns, or its `.policy`")


def as_training(given: Any) -> Training:
    """A training, or that of a saved run."""
    training = given if isinstance(given, Training) else getattr(given, "training", given)
    return instance(training, Training, "the training", "all that `train` returns")


def as_problem(given: Any) -> Problem:
    return instance(given, Problem, "the problem", "what `load(...)` or a Model's `build()` returns")
