"""The steps of a pass. A line of stages has one for each stage; a cycle is unrolled until its discount fades."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.model.discounting import carried, links
from jaxsddp.model.problem import Problem
from jaxsddp.presolve import padded

MOST_STEPS = 2047
NEGLIGIBLE = 1e-4  # the discount at which a simulation of a cycle ends


class Horizon(NamedTuple):
    stages: Int[ndarray, " step"]
    weights: Float[ndarray, " step"]  # the mean discount of each step
    parents: Int[ndarray, " padded_step"]

    @staticmethod
    def of(problem: Problem, negligible: float) -> Horizon:
        stages, weights = unroll(problem, negligible)
        return Horizon(stages, weights, parents_of(stages))


def unroll(
    problem: Problem, negligible: float, parent: int = 0, node: int = 0
) -> tuple[Int[ndarray, " step"], Float[ndarray, " step"]]:
    """The stage of each step from this parent on, and what its cost weighs on average, while that is not negligible."""
    count = len(problem.stages)
    cycle = problem.cycle
    steps = [carried(stage, chances, stage.discount) for stage, chances in links(problem)]
    by_node = np.eye(len(steps[parent]))[node]
    stages: list[int] = []
    weights: list[float] = []

    def goes_on() -> bool:
        if cycle is None:
            return parent < count
        return len(stages) <= count or (len(stages) < MOST_STEPS and bool(by_node.sum() > negligible))

    while goes_on():
        stages.append(cycle.stage if cycle and parent == count else parent)
        weights.append(by_node.sum())
        by_node = by_node @ steps[parent]
        parent = stages[-1] + 1
    return np.array(stages), np.array(weights)


def is_cut_short(problem: Problem) -> bool:
    """Whether a cycle is discounted so little that a simulation must end while its costs still count."""
    if problem.cycle is None:
        return False
    stages, weights = unroll(problem, NEGLIGIBLE)
    return len(stages) >= MOST_STEPS and bool(weights[-1] > NEGLIGIBLE)


def parents_of(stages: Int[ndarray, " step"], first: int = 0) -> Int[ndarray, " padded_step"]:
    """Where each step starts, and where the last one ends, padded to a common length."""
    return np.pad(np.append(first, stages + 1), (0, padded(len(stages) + 1, 16) - len(stages) - 1))
