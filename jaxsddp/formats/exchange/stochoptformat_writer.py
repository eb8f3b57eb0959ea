"""Writing StochOptFormat 1.0, within the part of it that SDDP.jl reads."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.json_files import as_path, write_json
from jaxsddp.formats.exchange.plain_stages import NO_LIMIT, Terms, by_place, limits_by_place, plain, terms_by_row
from jaxsddp.formats.exchange.written_graph import Node, WrittenGraph, restricted, structure, written_graph
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.stage_arrays import Value, unused
from jaxsddp.model.validation import check

_VALIDATION_SCENARIOS = 10  # SDDP.jl's reader expects some


def write_stochoptformat(
    problem: Problem, path: str | Path, *, overwrite: bool = False, split: bool | None = None
) -> None:
    """Write the problem's tree, gzipped if the name ends in `.gz`.

    Exogenous states become ordinary states, levers keep their nominal values, and a discount scales the edges.
    SDDP.jl takes no random coefficient in a row, so openings that differ in one become nodes of their own.
    `split` turns that on or off. By default it is on, unless the file would then be very large.
    """
    check(problem)
    problem = plain(problem)
    graph = written_graph(problem, split)
    write_json(stochoptformat_document(problem, graph), as_path(path), overwrite)
    if not graph.split:
        _warn_of_random_rows(problem, graph, path, asked=split is not None)


def _warn_of_random_rows(problem: Problem, graph: WrittenGraph, path: str | Path, asked: bool) -> None:
    for node in graph.nodes:
        if structure(restricted(problem.stages[node.stage], node.openings)).size:
            advice = "" if asked else ", which at this size makes a file of over 100 MB; or use fewer openings"
            warnings.warn(
                f"{path}: SDDP.jl cannot train this file: stage {node.stage + 1} has a random coefficient in a row, "
                "as multiplicative inflows do, or a limit in only some openings. "
                f"--split gives such openings nodes of their own{advice}",
                stacklevel=3,
            )
            return


def stochoptformat_document(problem: Problem, graph: WrittenGraph) -> dict[str, Any]:
    """The file of a `plain` problem."""
    for number, stage in enumerate(problem.stages):
        if stage.surrogate or (stage.discount > 1).any():
            what = "a penalty on its cost-to-go" if stage.surrogate else "a discount above one"
            raise InputError(f"stage {number + 1} has {what}, which StochOptFormat cannot express")
    apart = [graph.split and structure(stage).size > 0 for stage in problem.stages]
    nodes: dict[str, dict[str, Any]] = {}
    subproblems: dict[str, _Subproblem] = {}
    for node in graph.nodes:
        if node.name in nodes:
            continue
        stage, name, outcomes = problem.stages[node.stage], f"stage {node.stage + 1}", node.openings
        if apart[node.stage]:
            stage, name, outcomes = restricted(stage, outcomes), f"{name}, node {node.name}", np.arange(len(outcomes))
        if name not in subproblems:
            subproblems[name] = _Subproblem(problem, stage)
        realizations = [
            {"probability": chance, "support": subproblems[name].support(outcome)}
            for outcome, chance in zip(outcomes, node.chances.tolist(), strict=True)
        ]
        nodes[node.name] = {"subproblem": name, "realizations": realizations, "successors": node.successors}
    root = {
        "state_variables": dict(zip(problem.states, problem.initial.tolist(), strict=True)),
        "successors": {node.name: chance for node, chance in graph.root.items()},
    }
    rng = np.random.default_rng(0)
    return {
        "version": {"major": 1, "minor": 0},
        "name": problem.name,
        "root": root,
        "nodes": nodes,
        "subproblems": {name: each.document for name, each in subproblems.items()},
        "validation_scenarios": [
            _scenario(graph.root, nodes, len(problem.stages), rng) for _ in range(_VALIDATION_SCENARIOS)
        ],
    }


def _scenario(edges: dict[Node, float], nodes: dict[str, Any], steps: int, rng: np.random.Generator) -> list[Any]:
    """A path drawn from the tree, which no discount cuts short, and which goes once round a cycle."""
    visits: list[Any] = []
    while edges and len(visits) < steps:
        chances = np.array(list(edges.values()))
        node = list(edges)[rng.choice(len(edges), p=chances / chances.sum())]
        realization = nodes[node.name]["realizations"][rng.choice(len(node.chances), p=node.chances)]
        visits.append({"node": node.name, "support": realization["support"]})
        edges = node.edges
    return visits


class _Subproblem:
    """One stage in MathOptFormat. Each number that differs by opening becomes a random variable."""

    def __init__(self, problem: Problem, stage: Stage) -> None:
        self.stage = stage
        self.variables = dict.fromkeys(stage.columns)
        self.random: dict[str, ndarray] = {}
        self.by_values: dict[bytes, str] = {}
        self.incoming = [self._declare(f"{name}_in") for name in problem.states]
        objective, constraints = self._objective(), [*self._rows(), *self._bounds(), *self._integers_and_squares()]
        ends = zip(problem.states, self.incoming, stage.outgoing, strict=True)
        self.document = {
            "state_variables": {state: {"in": into, "out": stage.columns[column]} for state, into, column in ends},
            "random_variables": list(self.random),
            "subproblem": {
                "version": {"major": 1, "minor": 2},
                "variables": [{"name": name} for name in self.variables],
                "objective": {"sense": "max" if problem.maximise else "min", "function": objective},
                "constraints": constraints,
            },
        }

    def support(self, opening: int) -> dict[str, float]:
        return {name: float(values[opening]) for name, values in self.random.items()}

    def _objective(self) -> dict[str, Any]:
        """SDDP.jl keeps one product for each random variable, so no two costs share one."""
        [constant] = by_place(np.asarray(self.stage.constant)[..., None])
        costs = list(zip(self.stage.columns, by_place(self.stage.cost), strict=True))
        return self._function(costs, constant, share=False)

    def _rows(self) -> Iterable[dict[str, Any]]:
        stage, taken = self.stage, set(self.stage.rows)
        own, before = (
            terms_by_row(stage.sparse_matrix, stage.columns),
            terms_by_row(stage.sparse_incoming, self.incoming),
        )
        rows = zip(
            stage.rows, own, before, limits_by_place(stage.row_lower), limits_by_place(stage.row_upper), strict=True
        )
        for name, decisions, states, lower, upper in rows:
            sides = self._sides(decisions + states, lower, upper)
            for label, side in zip((name, unused(f"{name} (upper)", taken)), sides, strict=False):
                yield {"name": label} | side

    def _bounds(self) -> Iterable[dict[str, Any]]:
        """Each side on its own: JuMP does not see an interval as bounds, and SDDP.jl rounds a state into its bounds."""
        stage = self.stage
        for name, lower, upper in zip(
            stage.columns, limits_by_place(stage.lower), limits_by_place(stage.upper), strict=True
        ):
            for low, high in ((lower, math.inf), (-math.inf, upper)):
                if isinstance(low, ndarray) or isinstance(high, ndarray):
                    yield from self._sides([(name, 1.0)], low, high)
                elif region := _set(low, high):
                    yield {"function": {"type": "Variable", "name": name}, "set": region}

    def _integers_and_squares(self) -> Iterable[dict[str, Any]]:
        stage = self.stage
        for column in stage.integer:
            is_binary = (stage.lower[..., column] >= 0).all() and (stage.upper[..., column] <= 1).all()
            variable = {"type": "Variable", "name": stage.columns[column]}
            yield {"function": variable, "set": {"type": "ZeroOne" if is_binary else "Integer"}}
        for root, square in stage.squares:
            name = stage.columns[root]
            function = {
                "type": "ScalarQuadraticFunction",
                "affine_terms": [{"variable": stage.columns[square], "coefficient": -1.0}],
                "quadratic_terms": [{"variable_1": name, "variable_2": name, "coefficient": 2.0}],  # of x'Qx / 2
                "constant": 0.0,
            }
            yield {"function": function, "set": _set(-math.inf, 0.0)}

    def _sides(self, terms: Terms, lower: Value, upper: Value) -> list[dict[str, Any]]:
        """lower ≤ terms ≤ upper as up to two constraints. A set is fixed, so a random limit joins the function."""
        sides: list[tuple[Value, dict[str, Any] | None]]
        if not (isinstance(lower, ndarray) or isinstance(upper, ndarray)):
            sides = [(0.0, _set(lower, upper))]
        elif np.array_equal(lower, upper):
            sides = [(lower, _set(0.0, 0.0))]
        else:
            both = ((lower, _set(0.0, math.inf)), (upper, _set(-math.inf, 0.0)))
            sides = [(np.clip(limit, -NO_LIMIT, NO_LIMIT), side) for limit, side in both if np.isfinite(limit).any()]
        return [{"function": self._function(terms, 0.0 - limit), "set": region} for limit, region in sides if region]

    def _function(self, terms: Terms, constant: Value, share: bool = True) -> dict[str, Any]:
        affine, products = [], []
        for name, value in terms:
            if isinstance(value, ndarray):
                products.append({"variable_1": self._random(value, share), "variable_2": name, "coefficient": 1.0})
            elif value:
                affine.append({"variable": name, "coefficient": value})
        if isinstance(constant, ndarray):
            affine.append({"variable": self._random(0.0 - constant, share), "coefficient": -1.0})
        fixed = 0.0 if isinstance(constant, ndarray) else float(constant)
        if not products:
            return {"type": "ScalarAffineFunction", "terms": affine, "constant": fixed}
        return {
            "type": "ScalarQuadraticFunction",
            "affine_terms": affine,
            "quadratic_terms": products,
            "constant": fixed,
        }

    def _random(self, values: Float[ndarray, " opening"], share: bool) -> str:
        if share and values.tobytes() in self.by_values:
            return self.by_values[values.tobytes()]
        name = self._declare(f"random[{len(self.random)}]")
        self.random[name] = values
        if share:
            self.by_values[values.tobytes()] = name
        return name

    def _declare(self, name: str) -> str:
        name = unused(name, self.variables)
        self.variables[name] = None
        return name


def _set(lower: float, upper: float) -> dict[str, Any] | None:
    if lower == upper:
        return {"type": "EqualTo", "value": lower}
    limits = {side: limit for side, limit in (("lower", lower), ("upper", upper)) if math.isfinite(limit)}
    kinds = {("lower", "upper"): "Interval", ("lower",): "GreaterThan", ("upper",): "LessThan"}
    return {"type": kinds[tuple(limits)]} | limits if limits else None
