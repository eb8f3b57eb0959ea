"""What later costs weigh, on average, where the discount may differ by node or by opening."""

from functools import reduce

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.model.problem import Problem, Stage

Link = tuple[Stage, Float[ndarray, "previous_node opening"]]


def successors(problem: Problem) -> list[tuple[int, Float[ndarray, "previous_node opening"]]]:
    """For each place that has a cost-to-go: the number of the stage that follows, and the chances of its openings."""
    line = [(index, stage.probabilities) for index, stage in enumerate(problem.stages)]
    return [*line, (problem.cycle.stage, problem.cycle.probabilities)] if problem.cycle else line


def links(problem: Problem) -> list[Link]:
    """The same, with each stage in place of its number."""
    return [(problem.stages[index], chances) for index, chances in successors(problem)]


def widest(problem: Problem) -> tuple[int, Float[ndarray, " opening"]]:
    """The stage in which the most openings can follow one node, and their chances."""
    rows = ((index, row[row > 0]) for index, stage in enumerate(problem.stages) for row in stage.probabilities)
    return max(rows, key=lambda each: len(each[1]))


def lap(problem: Problem) -> list[Link]:
    """The links of the cycle, from the way back on."""
    assert problem.cycle is not None
    *line, back = links(problem)
    return [back, *line[problem.cycle.stage + 1 :]]


def carried(stage: Stage, chances: ndarray, discount: ndarray) -> Float[ndarray, "previous_node node"]:
    """What a cost after each node of a stage weighs, seen from each node of the stage before."""
    weights = np.zeros((len(stage.nodes), len(chances)))
    np.add.at(weights, stage.node, (chances * discount).T)
    return weights.T


def check_discount(problem: Problem) -> None:
    """A cycle's costs have a sum if the matrix of a lap's discounted chances has a spectral radius below one."""
    whole = reduce(np.matmul, (carried(stage, chances, stage.discount) for stage, chances in lap(problem)))
    values, vectors = np.linalg.eig(whole.T)
    if np.abs(values).max() < 1 - 1e-12:
        return
    if len(whole) == 1:
        raise InputError("the cycle has no discount, so its costs never fade: discount a stage in it")
    node = problem.stages[-1].nodes[np.abs(vectors[:, values.real.argmax()]).argmax()]
    raise InputError(
        f"the cycle has no discount from node {node!r} of stage {len(problem.stages)} on, so its costs never fade: "
        "discount a node that it keeps reaching from there, or give a node where all ends a discount of 0"
    )


def summed_back(
    links: list[Link], costs: list[Float[ndarray, " opening"]], last: Float[ndarray, " node"]
) -> list[Float[ndarray, " node"]]:
    """The expected discounted sum of these costs from before each stage on, with `last` after the last stage."""
    sums = [last]
    for (stage, chances), cost in zip(reversed(links), reversed(costs), strict=True):
        sums.append(chances @ cost + carried(stage, chances, stage.objective.discount) @ sums[-1])
    return sums[:0:-1]


def for_ever(links: list[Link], costs: list[Float[ndarray, " opening"]]) -> list[Float[ndarray, " node"]]:
    """The expected discounted sum of these costs, paid in every lap, from before each stage of the lap."""
    whole = reduce(np.matmul, (carried(stage, chances, stage.objective.discount) for stage, chances in links))
    one_lap = summed_back(links, costs, np.zeros(len(whole)))[0]
    return summed_back(links, costs, np.linalg.solve(np.eye(len(whole)) - whole, one_lap))
