"""The nodes that a problem has once it is written. Its problem file and its cut file both take their names from here.

A node of the format has one discount, and one distribution however it was reached. SDDP.jl also needs the
coefficients of its rows to be fixed. A node of ours whose openings differ in these is written as several, of which the
first keeps the name: `wet`, `wet#2` for the format's reasons, and `wet`, `wet/2` for SDDP.jl's.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.formats.exchange.stochoptformat import SHARED
from jaxsddp.model.discounting import successors
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.sparse import Sparse
from jaxsddp.model.stage_arrays import unused
from jaxsddp.model.validation import LARGEST

MOST_SPLIT_TERMS = 2_000_000  # in the subproblems and edges that splitting makes: a file of about 120 MB
_ROOT = "__root__"  # the name that SDDP.jl keeps for itself


@dataclass(eq=False)
class Node:
    stage: int
    index: int  # of the stage's node whose cost-to-go it has
    label: str  # that node's name
    suffix: str
    openings: Int[ndarray, " outcome"]
    chances: Float[ndarray, " outcome"]
    discount: float
    edges: dict[Node, float] = field(default_factory=dict)
    name: str = ""

    @property
    def successors(self) -> dict[str, float]:
        return {node.name: chance for node, chance in self.edges.items()}


class WrittenGraph(NamedTuple):
    """A node that a problem file reaches in several stages is listed in each of them, under one name."""

    root: dict[Node, float]
    nodes: list[Node]
    split: bool


def written_graph(problem: Problem, split: bool | None) -> WrittenGraph:
    """The graph of a `plain` problem. Left open, `split` holds unless the file would be too large."""
    if split is None:
        split = split_terms(problem) <= MOST_SPLIT_TERMS
    layers = [list(_nodes(problem, number, split)) for number in range(len(problem.stages))]
    root = _edges(problem.stages[0].probabilities[0], layers[0])
    for layer, (following, chances) in zip(layers, successors(problem)[1:], strict=False):
        for node in layer:
            node.edges = _edges(node.discount * chances[node.index], layers[following])
    # The reader stands an idle node in for what the root's probabilities lack of one.
    root = {node: chance for node, chance in root.items() if node.edges or _contents(problem, node)} or root
    reached = _reached(root)
    nodes = [node for layer in layers for node in layer if node in reached]
    _name(problem, nodes)
    return WrittenGraph(root, nodes, split)


def structure(stage: Stage) -> Float[ndarray, "opening number"]:
    """What SDDP.jl cannot vary within a node, and differs by opening: coefficients, and whether a limit is there."""
    limits = (stage.lower, stage.upper, stage.row_lower, stage.row_upper)
    parts = [stage.sparse_matrix.values, stage.sparse_incoming.values, *(np.abs(each) < LARGEST for each in limits)]
    varying = [part[:, (part != part[0]).any(axis=0)] for part in parts if part.ndim > 1]
    return np.hstack([np.zeros((stage.openings, 0)), *varying]) + 0.0


def split_terms(problem: Problem) -> int:
    """About how many terms the stages that need splitting would then have."""
    total = 0
    for stage in problem.stages:
        count = len({row.tobytes() for row in structure(stage)})
        terms = 4 * len(stage.columns) + len(stage.rows) + stage.sparse_matrix.entries + stage.sparse_incoming.entries
        total += count * (terms + count) if count > 1 else 0
    return total


def _nodes(problem: Problem, number: int, split: bool) -> Iterator[Node]:
    stage, cycle = problem.stages[number], problem.cycle
    arrivals = np.vstack([stage.probabilities, *([cycle.probabilities] if cycle and cycle.stage == number else [])])
    possible, discounts = arrivals.any(axis=0), np.broadcast_to(stage.objective.discount, stage.openings)
    fixed = structure(stage) if split else np.zeros((stage.openings, 0))
    for index, label, openings in _named_openings(stage):
        alike = _grouped(openings[possible[openings]], discounts)
        groups = [each for group in alike for each in _by_distribution(group, arrivals)]
        for first, group in enumerate(groups, 1):
            for second, part in enumerate(_grouped(group, fixed), 1):
                suffix = f"#{first}" * (first > 1) + f"/{second}" * (second > 1)
                chances = arrivals[:, part].sum(axis=0)
                yield Node(number, index, label, suffix, part, chances / chances.sum(), float(discounts[part[0]]))


def _named_openings(stage: Stage) -> Iterator[tuple[int, str, Int[ndarray, " outcome"]]]:
    """The stage's nodes, with those that the reader joined taken apart again."""
    for index, name in enumerate(stage.nodes):
        labels, shares = name.split(SHARED), defaultdict(list)
        for label, share in zip(labels, np.array_split(np.flatnonzero(stage.node == index), len(labels)), strict=True):
            shares[label].append(share)
        yield from ((index, label, np.concatenate(parts)) for label, parts in shares.items())


def _grouped(openings: Int[ndarray, " outcome"], keys: Float[ndarray, "opening ..."]) -> list[ndarray]:
    groups = defaultdict(list)
    for opening in openings:
        groups[keys[opening].tobytes()].append(opening)
    return [np.array(group) for group in groups.values()]


def _by_distribution(openings: Int[ndarray, " outcome"], arrivals: Float[ndarray, "way opening"]) -> list[ndarray]:
    """The openings together if their odds are the same by every way in, and else one by one."""
    block = arrivals[:, openings]
    independent = np.outer(block.sum(axis=1), block.sum(axis=0) / block.sum())
    return [openings] if np.allclose(block, independent, rtol=1e-12, atol=0) else list(openings[:, None])


def _edges(chances: Float[ndarray, " opening"], layer: list[Node]) -> dict[Node, float]:
    edges = {node: min(1.0, float(chances[node.openings].sum())) for node in layer}
    return {node: chance for node, chance in edges.items() if chance > 0}


def _reached(root: dict[Node, float]) -> set[Node]:
    reached, pending = set(root), list(root)
    while pending:
        new = pending.pop().edges.keys() - reached
        reached |= new
        pending += new
    return reached


def _name(problem: Problem, nodes: list[Node]) -> None:
    """A name that several stages use gets the stage's number, unless it means the same node in them all."""
    first: dict[str, Node] = {}
    for node in nodes:
        node.name = unused(node.label + node.suffix, {_ROOT})
        first.setdefault(node.name, node)
    if all(_same(problem, node, first[node.name]) for node in nodes):
        return
    uses = Counter(label for stage in problem.stages for name in stage.nodes for label in set(name.split(SHARED)))
    taken = {_ROOT}
    for node in nodes:
        node.name = unused(node.label + f"@{node.stage + 1}" * (uses[node.label] > 1) + node.suffix, taken)
        taken.add(node.name)


def _same(problem: Problem, node: Node, other: Node) -> bool:
    if node is other:
        return True
    ours, theirs = node.successors, other.successors
    return (
        node.stage != other.stage
        and ours.keys() == theirs.keys()
        and all(math.isclose(ours[name], theirs[name], rel_tol=1e-12) for name in ours)
        and len(node.chances) == len(other.chances)
        and np.allclose(node.chances, other.chances, rtol=1e-12, atol=0)
        and _contents(problem, node) == _contents(problem, other)
    )


def _contents(problem: Problem, node: Node) -> dict[Any, list[float]]:
    """The numbers of a node's LPs that are not zero, by what they stand for, whatever else its stage holds."""
    stage = restricted(problem.stages[node.stage], node.openings)
    columns: list[str | int] = list(stage.columns)
    for state, column in enumerate(stage.outgoing):
        columns[column] = state

    def entries(matrix: Sparse, across: Sequence[Any]) -> tuple[Any, ndarray]:
        return [(stage.rows[i], across[j]) for i, j in zip(matrix.row, matrix.column, strict=True)], matrix.values

    parts: dict[str, tuple[Any, ndarray]] = {
        "constant": ([""], np.asarray(stage.constant)[..., None]),
        **{name: (columns, getattr(stage, name)) for name in ("cost", "lower", "upper")},
        **{name: (stage.rows, getattr(stage, name)) for name in ("row_lower", "row_upper")},
        "matrix": entries(stage.sparse_matrix, columns),
        "incoming": entries(stage.sparse_incoming, problem.states),
    }
    contents: dict[Any, list[float]] = {}
    for part, (places, values) in parts.items():
        by_place = np.broadcast_to(values, (stage.openings, len(places))).T.tolist()
        contents |= {(part, place): numbers for place, numbers in zip(places, by_place, strict=True) if any(numbers)}
    return contents


def restricted(stage: Stage, openings: Int[ndarray, " outcome"]) -> Stage:
    """The LPs of some openings alone. Their probabilities and discounts are the graph's business."""
    ranks = {"constant": 0, "cost": 1, "lower": 1, "upper": 1, "row_lower": 1, "row_upper": 1}
    taken = {name: values[openings] for name, rank in ranks.items() if np.ndim(values := getattr(stage, name)) > rank}
    matrix, incoming = stage.sparse_matrix.at(openings), stage.sparse_incoming.at(openings)
    return replace(stage, node=stage.node[openings], sparse_matrix=matrix, sparse_incoming=incoming, **taken)
