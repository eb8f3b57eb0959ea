"""A policy on a StochOptFormat file's validation scenarios, in the format's result file."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from jaxsddp.errors import InfeasibleError, InputError
from jaxsddp.evaluation.simulation import Simulation, simulate
from jaxsddp.formats.exchange.json_files import Json, as_path, parse_json, read_bytes, write_json
from jaxsddp.formats.exchange.mathoptformat import Role
from jaxsddp.formats.exchange.stochoptformat import Graph, Outcomes
from jaxsddp.model.policy import Policy
from jaxsddp.sddp.result import as_policy
from jaxsddp.training.warm_start import fingerprints


class _Visit(NamedTuple):
    stage: int
    node: str
    outcome: int  # among the visits to this node in this stage
    support: list[float]


def write_results(
    policy: Policy, source: str | Path | bytes, path: str | Path, *, overwrite: bool = False, solver: str = "auto"
) -> None:
    """Follow the validation scenarios of `source`, the file that the policy's problem was read from, or its content."""
    policy, path = as_policy(policy), as_path(path)
    data = source if isinstance(source, bytes) else read_bytes(as_path(source))
    parsed = parse_json(data, "the problem file" if isinstance(source, bytes) else str(source))
    graph = Graph(parsed, relax_integers=not policy.problem.has_integers)
    if fingerprints(graph.problem(), policy.risk)[0] != fingerprints(policy.problem, policy.risk)[0]:
        raise InputError(f"{graph.document.place}: is not the problem that the policy was trained on")
    supports: dict[tuple[int, str], list[list[float]]] = defaultdict(list)
    scenarios = [_visits(graph, steps, supports) for steps in graph.document.get("validation_scenarios", [])]
    if not any(scenarios):
        graph.document.fail("has no validation scenarios")

    instead = {place: Outcomes(np.full(len(rows), 1 / len(rows)), np.array(rows)) for place, rows in supports.items()}
    problem = graph.problem(instead)
    openings = _openings(graph, scenarios, instead)
    simulation = simulate(policy, problem=problem, openings=openings, record=True, solver=solver)
    results = _Results(graph, simulation)
    document = {
        "problem_sha256_checksum": hashlib.sha256(data).hexdigest(),
        "description": "A policy trained by jaxsddp.",
        "scenarios": [
            [results.of(k, step, visit) for step, visit in enumerate(each)] for k, each in enumerate(scenarios)
        ],
    }
    write_json(document, path, overwrite)


def _visits(graph: Graph, steps: Json, supports: dict[tuple[int, str], list[list[float]]]) -> list[_Visit]:
    visits = []
    stage: int | None = 0
    for step in steps:
        node = step["node"].text()
        if stage is None or node == graph.end or node not in graph.layers[stage]:
            step["node"].fail(f"no path from the root has node {node!r:.60} at this step")
        support = graph.support(node, step.get("support", {}))
        visits.append(_Visit(stage, node, len(supports[stage, node]), support))
        supports[stage, node].append(support)
        stage = stage + 1 if stage + 1 < len(graph.layers) else graph.returns_to
    return visits


def _openings(graph: Graph, scenarios: list[list[_Visit]], instead: dict[tuple[int, str], Outcomes]) -> ndarray:
    """Each visit's opening. A scenario that ends early goes on through first openings, which are not reported."""
    first: dict[tuple[int, str], int] = {}
    for stage, layer in enumerate(graph.layers):
        counts = [len((instead.get((stage, node)) or graph.outcomes(node)).probabilities) for node in layer]
        first |= {(stage, node): start for node, start in zip(layer, np.cumsum([0, *counts]), strict=False)}
    openings = np.zeros((len(scenarios), max(map(len, scenarios))), int)
    for row, visits in zip(openings, scenarios, strict=True):
        row[: len(visits)] = [first[visit.stage, visit.node] + visit.outcome for visit in visits]
    return openings


class _Results:
    def __init__(self, graph: Graph, simulation: Simulation) -> None:
        self.graph, self.simulation, self.problem = graph, simulation, simulation.problem
        self.column, self.dual = cache(simulation.__getitem__), cache(simulation.dual)

    def of(self, scenario: int, step: int, visit: _Visit) -> dict[str, Any]:
        cost, states = self.simulation.costs[scenario, step], self.simulation.states[scenario]
        if np.isnan(cost):
            raise InfeasibleError(f"validation scenario {scenario + 1} has no solution at node {visit.node!r:.60}")
        subproblem = self.graph.read[visit.stage, str(self.graph.nodes[visit.node].subproblem)]
        state_of = {column: state for state, column in subproblem.arrays.outgoing.items()}

        def value(name: str, role: Role, index: int) -> float:
            if role is Role.RANDOM:
                return visit.support[index]
            if role is Role.INCOMING:
                return (states[step - 1] if step else self.problem.initial)[index]
            return states[step, state_of[index]] if index in state_of else self.column(name)[scenario, step]

        # MathOptInterface's duals have the sign that they would have in the equivalent minimisation.
        duals = {
            name: self.problem.sign * self.dual(row)[scenario, step] for name, row in subproblem.constraints.items()
        }
        primal = {name: value(name, *meaning) for name, meaning in subproblem.variables.items()}
        return {"objective": cost, "primal": primal, "dual": duals}
