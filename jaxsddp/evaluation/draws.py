"""Which opening each scenario takes, as the forward pass reads it: a uniform draw, or -1 - j for opening j."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.inputs import floats, whole
from jaxsddp.model.discounting import links
from jaxsddp.model.lattices.lattice_model import AlongPaths
from jaxsddp.model.problem import Problem

Draws = Float[ndarray, "scenario step"]


def as_paths(openings: Any) -> Float[ndarray, "scenario step"]:
    paths = floats(openings, "the openings, one for each step of each scenario,")
    if paths.ndim not in (1, 2) or not paths.size:
        raise InputError("the openings must be one path, with an opening for each step, or a list of such paths")
    return np.atleast_2d(paths)


def given(problem: Problem, stages: Int[ndarray, " step"], openings: Float[ndarray, "scenario step"]) -> Draws:
    counts = np.array([stage.openings for stage in problem.stages])[stages]
    if (wrong := (openings != np.round(openings)) | (openings < 0) | (openings >= counts)).any():
        step = np.argwhere(wrong)[0, 1]
        raise InputError(
            f"each opening must be a whole number below its stage's count: stage {stages[step] + 1} has "
            f"{counts[step]}, counted from 0, so not {openings[wrong][0]:g}"
        )
    return -1.0 - openings


def one_for_each_path(problem: AlongPaths, source: int, steps: Any = None) -> Float[ndarray, "scenario step"]:
    """The openings that make each path of a process one scenario. A stage with one opening is common to all."""
    if len(problem.stages[source].probabilities) > 1:
        raise InputError(
            f"the paths of a process pass through different nodes of stage {source}, so they cannot all begin from one"
        )
    counts = np.array([stage.openings for stage in problem.stages[source:]])
    if steps is not None:
        counts = counts[: whole(steps, "the steps of a simulation of this problem", 1, len(counts))]
    return np.minimum(np.arange(counts.max(), dtype=float)[:, None], counts - 1)


def chosen(
    chances: Float[ndarray, "*scenario choice"], draws: Float[ndarray, " scenario"]
) -> Int[ndarray, " scenario"]:
    cumulative = np.cumsum(chances, axis=-1)
    return np.asarray((cumulative <= draws[:, None] * cumulative[..., -1:]).sum(axis=-1))


def afresh(
    problem: Problem, rng: np.random.Generator, stages: ndarray, draws: Draws, source: int, node: int
) -> tuple[Problem, Draws]:
    """A tree in which each node has an opening for each scenario, and the paths that take those.

    No two scenarios then share a draw, as their interval assumes. A cycle has no such tree: see `shared_noise`.
    """
    if problem.resample is None:
        raise InputError("this problem lists its openings and has no distribution behind them to draw afresh from")
    count = len(draws)
    fresh = problem.resample(rng, count)
    if fresh.cycle:
        return fresh, draws
    if isinstance(fresh, AlongPaths):
        return fresh, given(fresh, stages, one_for_each_path(fresh, source, len(stages)))
    nodes = np.full(count, node)
    openings = np.zeros(draws.shape, int)
    for step, (stage, chances) in enumerate(links(fresh)[source : source + len(stages)]):
        grid = np.repeat(np.arange(len(stage.nodes)), count)
        blocks = chances.reshape(len(chances), -1, count) if np.array_equal(stage.node, grid) else None
        if blocks is not None and not np.ptp(blocks, axis=2).any():
            openings[:, step] = count * chosen(blocks.sum(axis=2)[nodes], draws[:, step]) + np.arange(count)
        else:  # such as a first stage that is known
            for each in np.unique(nodes):
                openings[nodes == each, step] = chosen(chances[each], draws[nodes == each, step])
        nodes = stage.node[openings[:, step]]
    return fresh, -1.0 - openings


def shared_noise(stages: Int[ndarray, " step"], discounts: Float[ndarray, "scenario step"]) -> float:
    """By how much the variance of the mean grows when every lap samples from the same fresh openings.

    Those openings' own error is common to all scenarios, and adds up over the laps where their luck averages out.
    """
    weights = discounts.mean(axis=0)
    return 1 + float((np.bincount(stages, weights) ** 2).sum() / (weights**2).sum())
