"""MSPFormat: the variables and constraints of all stages in one file, and a lattice of their data in another."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.json_files import Json, as_path, read_json
from jaxsddp.formats.exchange.problem_files import MAX_STAGES, Budget, checked, independent, relaxing
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.stage_arrays import StageArrays, Value, build_stage, unused

_INFINITIES = {"inf": np.inf, "+inf": np.inf, "-inf": -np.inf}


def read_mspformat(path: str | Path, lattice: str | Path | None = None, *, relax_integers: bool = False) -> Problem:
    """Read `NAME.problem.json`, with the `NAME.lattice.json` beside it unless another lattice is given."""
    path = as_path(path)
    if re.search(r"(?i)\.lattice\.json(\.gz)?$", path.name):
        raise InputError(f"{path}: is a lattice; name the .problem.json file that goes with it")
    document = read_json(path)
    version = document["version"]
    if not re.fullmatch(r"MSMLP 1\.[01]", version.text()):
        version.fail(f"unknown version {version.value!r:.40}: MSMLP 1.0 and 1.1 are read")
    count = 1 + max((variable["stage"].count() for variable in document["variables"]), default=-1)
    if not 0 < count <= MAX_STAGES:
        document["variables"].fail(f"there are {count:.6g} stages, where 1 to {MAX_STAGES:,} are allowed")
    budget = Budget()
    layers = _layers(read_json(as_path(lattice) if lattice else _lattice_beside(path)), count, budget)
    reader = _Reader(layers)
    with np.errstate(all="ignore"):  # what overflows is refused by the check
        for variable in document["variables"]:
            reader.variable(variable)
        if relax_integers:
            relaxing(str(path), [name for arrays in reader.by_stage for name in arrays.relax()])
        for constraint in document["constraints"]:
            reader.constraint(constraint)
        stages = reader.stages(budget)
    if unknown := reader.used.difference(*(layer.values for layer in layers)):
        warnings.warn(f"{path}: no node of the lattice has {sorted(unknown)!r:.200}, which count as zero", stacklevel=2)
    states, name = tuple(reader.names), document.get("name", "").text()
    problem = Problem(stages, states, np.zeros(len(states)), maximise=document["maximize"].flag(), name=name)
    return checked(problem, str(path))


def _lattice_beside(path: Path) -> Path:
    stem = re.sub(r"(?i)(\.problem)?\.json(\.gz)?$", "", path.name)
    wanted = f"{stem}.lattice.json"
    for name in (wanted, f"{wanted}.gz"):
        if path.with_name(name).exists():
            return path.with_name(name)
    raise InputError(f"{path}: its lattice is missing: there is no {wanted} or {wanted}.gz beside it")


class _Layer(NamedTuple):
    """The lattice's nodes at one stage."""

    names: list[str]
    values: dict[str, Float[ndarray, " node"]]
    transition: Float[ndarray, "previous_node node"]


def _layers(lattice: Json, count: int, budget: Budget) -> list[_Layer]:
    by_stage: dict[int, dict[str, Json]] = {}
    for name, node in lattice.items():
        by_stage.setdefault(node["stage"].count(), {})[name] = node
    layers = []
    for stage in range(count):
        if stage not in by_stage:
            lattice.fail(f"no node has stage {stage}, but the problem has stages 0 to {count - 1}")
        nodes = by_stage[stage]
        values: dict[str, ndarray] = {}
        for index, node in enumerate(nodes.values()):
            for key, value in node.get("state", {}).items():
                if key not in values:
                    values[key] = budget.zeros((1, len(nodes)))[0]
                values[key][index] = value.number()
        uniform = np.full((1, len(nodes)), 1 / len(nodes))
        layers.append(
            _Layer(list(nodes), values, _transition(by_stage[stage - 1], nodes, budget) if stage else uniform)
        )
    return layers


def _transition(before: dict[str, Json], after: dict[str, Json], budget: Budget) -> ndarray:
    position = {name: index for index, name in enumerate(after)}
    matrix = budget.zeros((len(before), len(after)))
    for row, node in zip(matrix, before.values(), strict=True):
        for name, chance in node["successors"].items():
            if name not in position:
                chance.fail("this successor is not a node of the next stage")
            row[position[name]] = chance.probability()
        # Each probability may have been rounded to six decimals.
        if abs(row.sum() - 1) > min(1e-6 * len(row), 1e-3):
            node["successors"].fail(f"the probabilities sum to {row.sum():.9g}, not to one")
    return matrix / matrix.sum(axis=1, keepdims=True)


def _evaluate(coefficient: Json, values: Callable[[str], Value]) -> Value:
    """A number, "inf", the name of a lattice value (zero where absent), or a list of steps applied in order."""
    raw = coefficient.value
    if type(raw) is str:
        return _INFINITIES.get(raw.lower()) or values(raw)
    if type(raw) is not list:
        return coefficient.number(infinite=True)
    if len(raw) == 1 and type(raw[0]) is not dict:
        return _evaluate(Json(raw[0], 0, coefficient), values)
    result: Value | None = None
    for step in coefficient:
        if [key for key, _ in step.items()] not in (["ADD"], ["MUL"]):
            step.fail("a step must be one ADD or one MUL")
        [(operation, operand)] = step.items()
        value = _evaluate(operand, values)
        result = value if result is None else result + value if operation == "ADD" else result * value
    return coefficient.fail("the list of steps is empty") if result is None else result


def _word(keyword: Json) -> str:
    return keyword.text().strip().upper()


class _Reader:
    """Sorts variables and constraints into stages. A variable that a later stage's constraint uses is a state."""

    def __init__(self, layers: list[_Layer]) -> None:
        self.layers = layers
        self.by_stage = [StageArrays(len(layer.names)) for layer in layers]
        self.columns: dict[tuple[str, int], int] = {}
        self.ranges: dict[tuple[str, int], tuple[float, float]] = {}  # of the integers, over all openings
        self.states: dict[tuple[str, int], int] = {}  # by variable, and by how many stages ago it was decided
        self.names: dict[str, None] = {}
        self.used: set[str] = set()  # names of lattice values

    def _values(self, stage: int) -> Callable[[str], Value]:
        def value(name: str) -> Value:
            self.used.add(name)
            return self.layers[stage].values.get(name, 0.0)

        return value

    def variable(self, variable: Json) -> None:
        name, stage, kind = variable["name"].text(), variable["stage"].count(), variable.get("type", "CONTINUOUS")
        if (name, stage) in self.columns:
            variable.fail(f"{name!r:.60} is declared twice in stage {stage}")
        if _word(kind) not in ("CONTINUOUS", "INTEGER", "BINARY"):
            kind.fail(f"unknown type of variable {kind.value!r:.40}")
        arrays = self.by_stage[stage]
        cost, lower, upper = (_evaluate(variable[key], self._values(stage)) for key in ("obj", "lb", "ub"))
        if _word(kind) == "BINARY":
            lower, upper = np.maximum(lower, 0.0), np.minimum(upper, 1.0)
        column = self.columns[name, stage] = arrays.column(name, lower, upper)
        arrays.cost.add(cost, column)
        if _word(kind) != "CONTINUOUS":
            arrays.integer.add(column)
            self.ranges[name, stage] = float(np.min(lower)), float(np.max(upper))

    def constraint(self, constraint: Json) -> None:
        terms = [(term, term["name"].text(), term["stage"].count()) for term in constraint["lhs"]]
        for term, name, decided in terms:
            if (name, decided) not in self.columns:
                term.fail(f"there is no variable {name!r:.60} in stage {decided:.6g}")
        if not terms:
            constraint["lhs"].fail("the constraint has no terms, so it belongs to no stage")
        stage = max(decided for _, _, decided in terms)
        arrays, values, kind = self.by_stage[stage], self._values(stage), constraint["type"]
        side = _evaluate(constraint["rhs"], values)
        limits = {"EQ": (side, side), "LEQ": (-np.inf, side), "GEQ": (side, np.inf)}
        if _word(kind) not in limits:
            kind.fail(f"unknown type of constraint {kind.value!r:.40}: expected EQ, LEQ or GEQ")
        row = arrays.row(constraint.get("name", "").text(), *limits[_word(kind)])
        for term, name, decided in terms:
            value = _evaluate(term["coefficient"], values)
            if decided == stage:
                arrays.matrix.add(value, self.columns[name, stage], row)
            else:
                arrays.incoming.add(value, self._carry(name, decided, stage), row)

    def _carry(self, name: str, decided: int, needed: int) -> int:
        """The state that brings a variable to a later stage, passed on through any stages between."""
        previous, column = -1, self.columns[name, decided]
        # An integer that is passed on stays one, and saying so makes the cuts stronger.
        bounds = self.ranges[name, decided] if column in self.by_stage[decided].integer else ()
        for age, arrays in enumerate(self.by_stage[decided:needed]):
            if (name, age) not in self.states:
                self.states[name, age] = len(self.states)
                self.names[unused(f"{name}(t-{age})" if age else name, self.names)] = None
            state = self.states[name, age]
            if age == 0:
                arrays.outgoing[state] = column
            elif state not in arrays.outgoing:
                arrays.outgoing[state] = arrays.copy(previous, f"{name}(t-{age})", incoming=True, bounds=bounds)
                arrays.integer.update([arrays.outgoing[state]] if bounds else [])
            previous = state
        return previous

    def stages(self, budget: Budget) -> tuple[Stage, ...]:
        collapse = independent([layer.transition for layer in self.layers])
        stages = []
        for number, (layer, arrays) in enumerate(zip(self.layers, self.by_stage, strict=True)):
            stage = build_stage(
                [arrays],
                list(self.names),
                probabilities=layer.transition[:1].copy() if collapse else layer.transition,
                node=np.arange(arrays.openings) * (not collapse),
                nodes=[str(number)] if collapse else layer.names,
                zeros=budget.zeros,
            )
            stages.append(_without_repeats(stage) if collapse else stage)
        return tuple(stages)


def _without_repeats(stage: Stage) -> Stage:
    """One opening in place of many, where the stage uses none of the lattice's values."""
    vectors = (stage.cost, stage.row_lower, stage.row_upper, stage.lower, stage.upper)
    if stage.sparse_matrix.varies or stage.sparse_incoming.varies or any(vector.ndim > 1 for vector in vectors):
        return stage
    return replace(stage, probabilities=np.ones((1, 1)), node=np.zeros(1, int))
