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

MEAN_VALUE_START = "mean_value_start"  # in `Training.memory`: whether the run had one


@dataclass(frozen=True, eq=False, repr=False)
class Training:
    """A policy and how it came about, with all that `train(start=...)` needs to go on bit for bit.

    The bound is a lower bound on a minimum, or an upper bound on a maximum. It never gets worse, and it is
    infinite until the cuts bound the problem. Entry t of `bad_counts` and `trial_states` goes with `policy.cuts[t]`.

    Attributes:
        policy: The problem and its cuts.
        method: The variant of SDDP.
        seed: The seed of the sampled paths.
        solver: The name of the LP solver.
        stop_reason: The name of the rule that fired. It is empty in a snapshot of a run that is still going.
        bounds: The bound after each iteration.
        paths: The trial paths so far, after each iteration.
        seconds: The time since training began, after each iteration, compilation included.
        forward_costs: The mean discounted cost of each iteration's forward paths, as they were sampled.
        bad_counts: For each stage, node and opening, the iterations in which it was in the risk measure's tail.
        trial_states: The states that the forward paths brought into each stage.
        lp_solves: The number of LPs solved.
        pivots: Their pivots, or their iterations under PDHG.
        fallbacks: The LPs that went to HiGHS, because the solver could not verify its answer.
        compile_seconds: The part of the time that was spent compiling.
        memory: The solver's warm starts and the rest of the algorithm's state, which serve only for going on.
        crossovers: The LPs that the simplex finished for PDHG.
    """

    policy: Policy
    method: Method
    seed: int
    solver: str
    stop_reason: str
    bounds: Float[ndarray, " iteration"]
    paths: Int[ndarray, " iteration"]
    seconds: Float[ndarray, " iteration"]
    forward_costs: Float[ndarray, " iteration"]
    bad_counts: tuple[Float[ndarray, "node opening"], ...]
    trial_states: tuple[Float[ndarray, "trial state"], ...]
    lp_solves: int
    pivots: int
    fallbacks: int
    compile_seconds: float
    memory: dict[str, ndarray]
    crossovers: int = 0

    def __repr__(self) -> str:
        return (
            f"Training({self.policy.problem.name!r}, bound={self.bound:.9g}, iterations={self.iterations}, "
            f"seconds={self.train_seconds:.1f}, stop_reason={self.stop_reason!r})"
        )

    @property
    def iterations(self) -> int:
        """The number of iterations."""
        return len(self.bounds)

    @property
    def bound(self) -> float:
        """The last bound."""
        return float(self.bounds[-1]) if self.iterations else -self.policy.problem.sign * float("inf")

    @property
    def train_seconds(self) -> float:
        """The time that training took, compilation included."""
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
