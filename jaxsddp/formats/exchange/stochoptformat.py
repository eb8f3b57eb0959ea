"""Reading StochOptFormat 1.0.

The file is a graph of nodes. Stage t holds the nodes that can be reached in t + 1 steps from the root, and the
stages close into a cycle when such a set of nodes comes round again. What a node's outgoing probabilities
lack of one is its discount. Where a path has ended, or never began, while others go on, an idle node stands for it.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.formats.exchange.json_files import Json, as_path, read_json
from jaxsddp.formats.exchange.mathoptformat import Subproblem, random_variables, read_subproblem
from jaxsddp.formats.exchange.problem_files import MAX_STAGES, Budget, checked, independent, relaxing
from jaxsddp.model.problem import Cycle, Problem, Stage
from jaxsddp.model.sharing import once
from jaxsddp.model.stage_arrays import StageArrays, build_stage, unused

MAX_VISITS = 200_000  # nodes, counted in every stage where they appear
SHARED = " | "  # joins the names of nodes that share one cost-to-go
_ROUNDING = 1e-9
_SIX_DECIMALS = 5e-7  # what a probability may be off by, where that cannot be a discount


class Outcomes(NamedTuple):
    probabilities: Float[ndarray, " outcome"]
    support: Float[ndarray, "outcome random"]


class _Node(NamedTuple):
    subproblem: str | None  # None where the process has ended but other paths go on
    successors: dict[str, float]
    discount: float


def read_stochoptformat(path: str | Path, *, relax_integers: bool = False) -> Problem:
    """Read a `.sof.json` file, gzipped or not."""
    graph = Graph(read_json(as_path(path)), relax_integers)
    problem = graph.problem()
    relaxing(str(path), graph.relaxed)
    if 0 < (missing := graph.first.get(graph.end, 0)) < 0.005:
        warnings.warn(
            f"{path}: the root's probabilities lack {missing:.3g} of one, which counts as the chance that nothing "
            "happens. If they were rounded, give more digits",
            stacklevel=2,
        )
    return problem


class Graph:
    """A file's nodes, laid out in stages."""

    def __init__(self, document: Json, relax_integers: bool = False) -> None:
        _check_version(document)
        self.document, self.relax_integers = document, relax_integers
        self.relaxed: list[str] = []
        self.initial = {name: value.number() for name, value in document["root"]["state_variables"].items()}
        self.nodes: dict[str, _Node] = {}
        for name, node in document["nodes"].items():
            if node["subproblem"].text() not in document["subproblems"]:
                node["subproblem"].fail(f"there is no subproblem {node['subproblem'].value!r:.60}")
            self.nodes[name] = _Node(node["subproblem"].value, *self._edges(node))
        self.end = unused("end", self.nodes)
        self.first, total = self._edges(document["root"])
        if not self.first:
            document["root"].fail("the root leads to no node: give it a successor with a probability above zero")
        if total < 1 - _SIX_DECIMALS * len(self.first):
            self.first = {name: total * chance for name, chance in self.first.items()} | {self.end: 1 - total}
        self.nodes[self.end] = _Node(None, {}, 0.0)
        self.layers, self.returns_to = self._lay_out()
        self.read: dict[tuple[int, str], Subproblem] = {}  # by stage and name, as `problem` last read them

    def _edges(self, node: Json) -> tuple[dict[str, float], float]:
        """The chance of each successor given that there is one, and the chance that there is."""
        edges = {}
        for name, chance in node.get("successors", {}).items():
            if name not in self.document["nodes"]:
                chance.fail("there is no such node")
            if chance.probability() > 0:
                edges[name] = chance.value
        total = sum(edges.values())
        if total > 1 + _SIX_DECIMALS * len(edges):
            node["successors"].fail(f"the probabilities sum to {total:.9g}, which is more than one")
        return {name: chance / total for name, chance in edges.items()}, 1.0 if total > 1 - _ROUNDING else total

    def _after(self, name: str) -> dict[str, float]:
        return self.nodes[name].successors or {self.end: 1.0}

    def _lay_out(self) -> tuple[list[tuple[str, ...]], int | None]:
        """The nodes of each stage, side by side if they share a subproblem, and the stage that a cycle returns to."""
        order = {name: (node.subproblem or "", index) for index, (name, node) in enumerate(self.nodes.items())}
        layers: dict[tuple[str, ...], int] = {}
        layer, visits = tuple(sorted(self.first, key=order.__getitem__)), 0
        while layer not in layers and layer != (self.end,):
            layers[layer] = len(layers)
            following = [name for node in layer for name in self._after(node)]
            visits += len(layer)
            if len(layers) > MAX_STAGES or visits > MAX_VISITS:
                self.document["nodes"].fail(
                    f"the graph does not fit in a line or a cycle of {MAX_STAGES:,} stages with {MAX_VISITS:,} nodes"
                )
            layer = tuple(sorted(set(following), key=order.__getitem__))
        return list(layers), layers.get(layer)

    def support(self, name: str, values: Json) -> list[float]:
        """The values of a node's random variables, in their declared order."""
        names = random_variables(self.document["subproblems"][str(self.nodes[name].subproblem)])
        for unknown in {key for key, _ in values.items()} - set(names):
            values[unknown].fail("this is not a random variable of the node's subproblem")
        return [values[key].number() for key in names]

    def outcomes(self, name: str) -> Outcomes:
        if name == self.end:
            return Outcomes(np.ones(1), np.zeros((1, 0)))
        given = self.document["nodes"][name].get("realizations", [])
        realizations = list(given) or [Json({"probability": 1.0, "support": {}}, 0, given)]
        chances = np.array([each["probability"].probability() for each in realizations])
        if abs(chances.sum() - 1) > max(1e-6, _SIX_DECIMALS * len(chances)):
            given.fail(f"the probabilities sum to {chances.sum():.9g}, not to one")
        return Outcomes(chances / chances.sum(), np.array([self.support(name, e["support"]) for e in realizations]))

    def problem(self, instead: Mapping[tuple[int, str], Outcomes] | None = None) -> Problem:
        """The problem, or its twin in which some nodes, given by stage and name, have other outcomes."""
        budget = Budget()
        targets = [*self.layers[1:], *([] if self.returns_to is None else [self.layers[self.returns_to]])]
        transitions = [_transition([self.first], self.layers[0], budget)]
        transitions += [
            _transition([self._after(name) for name in layer], target, budget)
            for layer, target in zip(self.layers, targets, strict=False)
        ]
        discounts = [np.array([[self.nodes[name].discount] for name in layer]) for layer in self.layers]
        collapse = self.end not in self.first and independent(transitions + discounts)
        if collapse:
            transitions = [matrix[:1] for matrix in transitions]

        stages, cycle = [], None
        for number, layer in enumerate(self.layers):
            outcomes = [(instead or {}).get((number, name)) or self.outcomes(name) for name in layer]
            stages.append(self._stage(number, outcomes, transitions[number], collapse, budget))
            if number == self.returns_to:
                cycle = Cycle(number, _chances(transitions[-1], outcomes, budget))
        if cycle is None:
            stages[-1] = replace(stages[-1], discount=np.ones(()))

        senses = {each.sense for each in self.read.values()}
        if senses >= {"min", "max"}:
            self.document["subproblems"].fail("some subproblems minimise and others maximise")
        name, initial = self.document.get("name", "").text(), np.array(list(self.initial.values()))
        problem = Problem(tuple(stages), tuple(self.initial), initial, maximise="max" in senses, cycle=cycle, name=name)
        return checked(problem, self.document.place)

    def _stage(
        self, number: int, outcomes: list[Outcomes], transition: ndarray, collapse: bool, budget: Budget
    ) -> Stage:
        layer, states = self.layers[number], list(self.initial)
        node = np.repeat(np.arange(len(layer)), [len(each.probabilities) for each in outcomes])
        parts = []
        with np.errstate(all="ignore"):  # what overflows is refused by the check
            for key, group in itertools.groupby(range(len(layer)), lambda index: self.nodes[layer[index]].subproblem):
                support = np.concatenate([outcomes[index].support for index in group])
                if key is not None:
                    self.read[number, key] = read_subproblem(self.document["subproblems"][key], states, support)
                    self.relaxed += self.read[number, key].arrays.relax() if self.relax_integers else []
                parts.append(StageArrays() if key is None else self.read[number, key].arrays)
            return build_stage(
                parts,
                states,
                probabilities=_chances(transition, outcomes, budget),
                node=node * (not collapse),
                nodes=(_joined(layer, outcomes),) if collapse else layer,
                discount=once(np.array([self.nodes[name].discount for name in layer])[node], 0),
                zeros=budget.zeros,
            )


def _joined(layer: tuple[str, ...], outcomes: list[Outcomes]) -> str:
    """One name for nodes that share a cost-to-go. Its parts have equal runs of the openings."""
    counts = [len(each.probabilities) for each in outcomes]
    run = math.gcd(*counts)
    return SHARED.join(name for name, count in zip(layer, counts, strict=True) for _ in range(count // run))


def _check_version(document: Json) -> None:
    major, minor = (document["version"][part].count() for part in ("major", "minor"))
    if (major, minor) != (1, 0):
        advice = "; write it again with a current SDDP.jl" if major < 1 else ""
        document.fail(f"is StochOptFormat version {major:g}.{minor:g}, and only version 1.0 is read{advice}")


def _transition(sources: list[dict[str, float]], layer: tuple[str, ...], budget: Budget) -> ndarray:
    position = {name: index for index, name in enumerate(layer)}
    matrix = budget.zeros((len(sources), len(layer)))
    for row, edges in zip(matrix, sources, strict=True):
        row[[position[name] for name in edges]] = list(edges.values())
    return matrix


def _chances(transition: ndarray, outcomes: list[Outcomes], budget: Budget) -> Float[ndarray, "previous_node opening"]:
    counts = [len(each.probabilities) for each in outcomes]
    chances = budget.zeros((len(transition), sum(counts)))
    within = np.concatenate([each.probabilities for each in outcomes])
    return np.multiply(np.repeat(transition, counts, axis=1), within, out=chances)
