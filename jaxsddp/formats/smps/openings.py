"""From independent scenario trees to the openings and nodes of each stage.

Each tree first becomes the smallest lattice that has its scenarios: two vertices are one node if the same future
follows both. A tree that is stagewise independent thus gets one node a stage, however it was written, and SDDP can
share its cuts. The stages' openings are then the combinations of those lattices' outcomes, or a sample of them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.problem_files import Budget
from jaxsddp.formats.smps.core import Core, Periods
from jaxsddp.formats.smps.stoch import NONE, Target, Tree, core_value, stage_of

MAX_OPENINGS = 100_000  # in one stage


class Step(NamedTuple):
    """What one tree does in one stage."""

    targets: list[Target]
    values: Float[ndarray, "outcome target"]
    node: Int[ndarray, " outcome"]
    branches: list[tuple[Int[ndarray, " branch"], Float[ndarray, " branch"]]]  # outcomes and chances, by node before
    is_drawn: bool = False  # whether the outcomes are draws of a continuous variable, to be used once each


class Openings(NamedTuple):
    """What all the trees do in one stage."""

    targets: list[Target]
    values: Float[ndarray, "opening target"]
    node: Int[ndarray, " opening"]
    probabilities: Float[ndarray, "previous_node opening"]


class Sampling(NamedTuple):
    counts: Sequence[int]  # the most openings that may follow a node, by stage
    rng: np.random.Generator
    always: bool = False  # whether to draw even where there are fewer outcomes than that


def all_openings(
    trees: list[Tree], core: Core, periods: Periods, sampling: Sampling | None, budget: Budget
) -> Iterator[Openings]:
    by_stage: list[dict[int, Step]] = [{} for _ in periods.stages]
    for number, tree in enumerate(trees):
        for stage, step in _lattice(_drawn(tree, sampling), core, periods, budget).items():
            by_stage[stage][number] = step._replace(is_drawn=bool(tree.draw) and stage == tree.scenarios[0].branch)
    nodes: list[dict[int, int]] = [{}]  # each as the nodes of the trees
    for stage, steps in enumerate(by_stage):
        following, total = [], 0
        for node in nodes:
            branches = [step.branches[node.get(number, 0)] for number, step in steps.items()]
            count = math.prod(len(outcomes) for outcomes, _ in branches)
            is_sampled = sampling is not None and (count > sampling.counts[stage] or (sampling.always and count > 1))
            count = sampling.counts[stage] if sampling and is_sampled else count
            if (total := total + count) > MAX_OPENINGS:
                raise InputError(_too_large(trees, stage, sampling))
            drawn = [step.is_drawn for step in steps.values()]
            following.append(
                _sample(branches, drawn, count, sampling.rng) if sampling and is_sampled else _every(branches)
            )
        openings, nodes = _joined(steps, following, budget, merge=not (sampling and sampling.always))
        yield openings


def _too_large(trees: list[Tree], stage: int, sampling: Sampling | None) -> str:
    limit = f"stage {stage + 1} would pass the limit of {MAX_OPENINGS:,} openings"
    if sampling:
        return f"{limit}; give fewer --openings"
    digits = sum(math.log10(len(tree.scenarios)) for tree in trees)
    size = f"{10**digits:,.0f}" if digits < 12 else f"{10 ** (digits % 1):.1f}e{int(digits)}"
    return f"the tree has {size} scenarios, and {limit}; sample it, as with --openings 100"


def _drawn(tree: Tree, sampling: Sampling | None) -> Tree:
    """A continuous variable as a discrete one."""
    if tree.draw is None:
        return tree
    [placeholder] = tree.scenarios
    if sampling is None:
        raise InputError(f"{tree.name} has a continuous distribution; sample it, as with --openings 100")
    draws = tree.draw(sampling.rng, min(sampling.counts[placeholder.branch], MAX_OPENINGS + 1))
    equal = placeholder._replace(probability=1 / len(draws))
    return Tree(tree.name, [equal._replace(changes=dict.fromkeys(equal.changes, float(draw))) for draw in draws])


def _lattice(tree: Tree, core: Core, periods: Periods, budget: Budget) -> dict[int, Step]:
    """The tree's steps, from its first branching to the last stage that it changes."""
    targets = list(dict.fromkeys(target for scenario in tree.scenarios for target in scenario.changes))
    if not targets:
        return {}
    target_stages = np.array([stage_of(target, periods) for target in targets])
    first = min(int(target_stages.min()), *(scenario.branch for scenario in tree.scenarios))
    stages = range(first, target_stages.max() + 1)
    values, vertices = _scenario_table(tree, targets, target_stages, stages, core, budget)
    chances = np.array([scenario.probability for scenario in tree.scenarios])
    values, vertices, chances = values[chances > 0], vertices[chances > 0], chances[chances > 0]

    steps: dict[int, Step] = {}
    node_of = dict.fromkeys(vertices[:, -1].tolist(), 0)  # by vertex of the stage in hand
    for stage in reversed(stages):
        own = np.flatnonzero(target_stages == stage)
        outcomes: dict[tuple[bytes, int], tuple[int, int]] = {}  # its number, and a scenario that has it
        children: dict[int, dict[int, float]] = {}  # the chance of each outcome, by vertex of the stage before
        parents = vertices[:, stage - first - 1].tolist() if stage > first else [NONE] * len(chances)
        for scenario, (parent, vertex) in enumerate(zip(parents, vertices[:, stage - first].tolist(), strict=True)):
            key = values[scenario, own].tobytes(), node_of[vertex]
            outcome, _ = outcomes.setdefault(key, (len(outcomes), scenario))
            chance_of = children.setdefault(parent, {})
            chance_of[outcome] = chance_of.get(outcome, 0.0) + chances[scenario]
        branches, node_of = _merged(children)
        examples = [scenario for _, scenario in outcomes.values()]
        nodes = np.array([node for _, node in outcomes])
        steps[stage] = Step([targets[each] for each in own], values[np.ix_(examples, own)], nodes, branches)
    return steps


def _scenario_table(
    tree: Tree, targets: list[Target], target_stages: ndarray, stages: range, core: Core, budget: Budget
) -> tuple[Float[ndarray, "scenario target"], Int[ndarray, "scenario stage"]]:
    """Each scenario's values, and its vertex in each stage, which has the number of the scenario that began it."""
    place = dict(zip(targets, itertools.count()))
    # The last line is the core, which is the parent NONE.
    values = budget.zeros((len(tree.scenarios) + 1, len(targets)))
    vertices = np.full((len(values), len(stages)), NONE)
    values[NONE] = [core_value(target, core) for target in targets]
    for number, (record, _, parent, branch, changes) in enumerate(tree.scenarios):
        values[number] = values[parent]
        values[number, [place[target] for target in changes]] = list(changes.values())
        past = target_stages < branch
        if not np.array_equal(values[number, past], values[parent, past], equal_nan=True):
            record.fail("this outcome changes a number of a period before its own")
        vertices[number] = np.where(np.array(stages) < branch, vertices[parent], number)
        # Scenarios share the first decision, even if they name the first period as that of their branching.
        if tree.has_one_root and stages[0] == 0:
            if not np.array_equal(values[number, target_stages == 0], values[0, target_stages == 0], equal_nan=True):
                record.fail("this scenario differs from the first in the first period, which all scenarios share")
            vertices[number, 0] = NONE
    return values[:NONE], vertices[:NONE]


def _merged(children: dict[int, dict[int, float]]) -> tuple[list[tuple[ndarray, ndarray]], dict[int, int]]:
    """The branches of each node, and the node of each vertex. Vertices with the same branches are one node."""
    branches: list[tuple[ndarray, ndarray]] = []
    nodes: dict[tuple[bytes, bytes], int] = {}
    node_of = {}
    for vertex, chance_of in children.items():
        outcomes = np.array(sorted(chance_of))
        chances = np.array([chance_of[outcome] for outcome in sorted(chance_of)]) / sum(chance_of.values())
        node_of[vertex] = nodes.setdefault((outcomes.tobytes(), np.log(chances).round(11).tobytes()), len(nodes))
        if len(nodes) > len(branches):
            branches.append((outcomes, chances))
    return branches, node_of


Combinations = tuple[Int[ndarray, "opening tree"], Float[ndarray, " opening"]]


def _every(branches: list[tuple[ndarray, ndarray]]) -> Combinations:
    combinations = np.zeros((1, 0), int), np.ones(1)
    for outcomes, chances in branches:
        known, weights = combinations
        joined = np.column_stack([known.repeat(len(outcomes), axis=0), np.tile(outcomes, len(known))])
        combinations = joined, np.outer(weights, chances).ravel()
    return combinations


def _sample(
    branches: list[tuple[ndarray, ndarray]], drawn: list[bool], count: int, rng: np.random.Generator
) -> Combinations:
    picks = [
        np.resize(outcomes, count) if is_drawn else rng.choice(outcomes, count, p=chances)
        for (outcomes, chances), is_drawn in zip(branches, drawn, strict=True)
    ]
    return np.column_stack(picks), np.full(count, 1 / count)


def _joined(
    steps: dict[int, Step], following: list[Combinations], budget: Budget, merge: bool
) -> tuple[Openings, list[dict[int, int]]]:
    """The stage's openings, from the combinations that follow each node before it, and its own nodes."""
    combinations, chances = (np.concatenate(each) for each in zip(*following, strict=True))
    opening = np.arange(len(chances))
    if merge:
        combinations, opening = np.unique(combinations, axis=0, return_inverse=True)
    probabilities = budget.zeros((len(following), len(combinations)))
    source = np.repeat(np.arange(len(following)), [len(weights) for _, weights in following])
    np.add.at(probabilities, (source, opening.ravel()), chances)

    targets = [target for step in steps.values() for target in step.targets]
    values, nodes, first = budget.zeros((len(combinations), len(targets))), np.zeros_like(combinations), 0
    for tree, step in enumerate(steps.values()):
        values[:, first : first + len(step.targets)] = step.values[combinations[:, tree]]
        nodes[:, tree] = step.node[combinations[:, tree]]
        first += len(step.targets)
    nodes, node = np.unique(nodes, axis=0, return_inverse=True)
    by_tree = [dict(zip(steps, each, strict=True)) for each in nodes.tolist()]
    return Openings(targets, values, node.ravel(), probabilities), by_tree
