"""The subproblems of a StochOptFormat file: MathOptFormat models, linear but for integers and squares."""

from __future__ import annotations

import math
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.formats.exchange.json_files import Json
from jaxsddp.model.stage_arrays import StageArrays, Value

_RANGES = {
    "Zeros": (0.0, 0.0),
    "Nonnegatives": (0.0, math.inf),
    "Nonpositives": (-math.inf, 0.0),
    "Reals": (-math.inf, math.inf),
    "Integer": (-math.inf, math.inf),
    "ZeroOne": (0.0, 1.0),
}


class Role(Enum):
    COLUMN = auto()
    INCOMING = auto()
    RANDOM = auto()


class _Affine:
    """A function of the columns and the incoming states, in every opening."""

    def __init__(self, constant: Value) -> None:
        self.constant = constant
        self.columns: list[tuple[int, Value]] = []
        self.states: list[tuple[int, Value]] = []
        self.squares: dict[str, float] = {}  # of the terms in `columns`, the coefficient of each variable's square


class Subproblem(NamedTuple):
    """A subproblem's LPs, and what the file's names became."""

    arrays: StageArrays
    variables: dict[str, tuple[Role, int]]
    constraints: dict[str, str]  # the row of each named scalar constraint
    sense: str


def random_variables(subproblem: Json) -> list[str]:
    return [name.text() for name in subproblem.get("random_variables", [])]


def read_subproblem(subproblem: Json, states: list[str], support: Float[ndarray, "opening random"]) -> Subproblem:
    """The subproblem at each of these values of its random variables."""
    model = subproblem["subproblem"]
    major = model["version"]["major"]
    if major.count() != 1:
        major.fail(f"unknown MathOptFormat version {major.value:g}: version 1 is read")
    reader = _Reader(subproblem, states, support)
    for constraint in model.get("constraints", []):
        reader.constraint(constraint)
    sense = model["objective"]["sense"]
    if sense.text() not in ("min", "max", "feasibility"):
        sense.fail(f"unknown sense {sense.value!r:.40}: expected min, max or feasibility")
    if sense.value != "feasibility":
        reader.objective(model["objective"]["function"], sense.value)
    for column, (lower, upper) in reader.bounds.items():
        reader.arrays.lower.add(lower, column)
        reader.arrays.upper.add(upper, column)
    return Subproblem(reader.arrays, reader.variables, reader.constraints, sense.value)


class _Reader:
    def __init__(self, subproblem: Json, states: list[str], support: ndarray) -> None:
        self.arrays, self.states, self.support = StageArrays(len(support)), states, support
        self.constraints: dict[str, str] = {}
        self.bounds: dict[int, tuple[Value, Value]] = {}  # by column; the constraints tighten them one by one
        self.squares: dict[str, int] = {}  # the column that stands for each variable's square
        self.variables: dict[str, tuple[Role, int]] = {}
        declared: dict[str, None] = {}
        for variable in subproblem["subproblem"]["variables"]:
            if variable["name"].text() in declared:
                variable.fail(f"the variable {variable['name'].value!r:.60} is declared twice")
            declared[variable["name"].value] = None

        pairs = subproblem["state_variables"]
        for name in {name for name, _ in pairs.items()} - set(states):
            pairs[name].fail("this state has no initial value in the root")
        special = [(name, Role.RANDOM, index) for index, name in enumerate(subproblem.get("random_variables", []))]
        special += [(pairs[name]["in"], Role.INCOMING, index) for index, name in enumerate(states)]
        # SDDP.jl writes an outgoing state that is fixed at a random value as that random variable.
        random = {name: index for index, name in enumerate(random_variables(subproblem))}
        outgoing = [(pairs[name]["out"], Role.COLUMN, index) for index, name in enumerate(states)]
        special += [each for each in outgoing if each[0].text() not in random]
        for label, role, index in special:
            if label.text() not in declared:
                label.fail(f"there is no variable {label.value!r:.60}")
            if label.value in self.variables:
                label.fail(f"{label.value!r:.60} already stands for a state or a random variable")
            self.variables[label.value] = role, index

        for name in declared:
            role, state = self.variables.get(name, (Role.COLUMN, -1))
            if role is Role.COLUMN:
                self.variables[name] = role, self._column(name, -math.inf)
                if state >= 0:
                    self.arrays.outgoing[state] = self.variables[name][1]
        for label, _, state in outgoing:
            if label.value in random:
                values = support[:, random[label.value]]
                self.arrays.outgoing[state] = self.arrays.column(label.value, values, values)

    def _column(self, name: str, lower: float) -> int:
        """A column whose bounds are added once all constraints are read."""
        column = self.arrays.column(name, 0.0, 0.0)
        self.bounds[column] = lower, math.inf
        return column

    def _row(self, name: str, affine: _Affine, lower: Value, upper: Value) -> int:
        row = self.arrays.row(name, lower, upper)
        for column, value in affine.columns:
            self.arrays.matrix.add(value, column, row)
        for state, value in affine.states:
            self.arrays.incoming.add(value, state, row)
        return row

    def objective(self, function: Json, sense: str) -> None:
        if not function["type"].text().startswith(("Scalar", "Variable")):
            function.fail("the objective must be one scalar function")
        [affine] = self._functions(function)
        _check_convex(affine, function, adds=sense == "min", subtracts=sense == "max")
        used = dict.fromkeys(state for state, _ in affine.states)
        copies = {state: self.arrays.copy(state, f"incoming({self.states[state]})", incoming=True) for state in used}
        for column, value in affine.columns + [(copies[state], value) for state, value in affine.states]:
            self.arrays.cost.add(value, column)
        self.arrays.constant.add(affine.constant)

    def constraint(self, constraint: Json) -> None:
        function, name = constraint["function"], constraint.get("name", "").text()
        lower, upper = _limits(constraint["set"])
        single = function["type"].text() == "Variable"
        if single and self._variable(function["name"])[0] is Role.RANDOM:
            return  # a placeholder, which the realization replaces
        parts = self._functions(function)
        is_integer = constraint["set"]["type"].value in ("Integer", "ZeroOne")
        for index, affine in enumerate(parts):
            _check_convex(affine, function, *(not is_integer and math.isinf(limit) for limit in (lower, upper)))
            if is_integer:
                self._make_integer(affine, function)
            # No limit stays no limit, even where a random side is infinite too.
            low, high = (limit if math.isinf(limit) else limit - affine.constant for limit in (lower, upper))
            if (single or not name) and self._as_bound(affine, low, high):
                continue
            self._row(f"{name}[{index + 1}]" if name and len(parts) > 1 else name, affine, low, high)
            if name and len(parts) == 1:
                self.constraints[name] = next(reversed(self.arrays.rows))

    def _make_integer(self, affine: _Affine, function: Json) -> None:
        arrays = self.arrays
        if function["type"].value == "Variable" and affine.columns:
            arrays.integer.add(affine.columns[0][0])
            return
        name = f"integer({function.get('name', 'expression').text()})"
        column = arrays.column(name)
        arrays.matrix.add(-1.0, column, self._row(name, affine, -affine.constant, -affine.constant))
        arrays.integer.add(column)

    def _as_bound(self, affine: _Affine, lower: Value, upper: Value) -> bool:
        """The format writes a random bound as a row with one column. As a bound it is far cheaper to solve."""
        if affine.states or len(affine.columns) != 1:
            return False
        [(column, factor)] = affine.columns
        if isinstance(factor, ndarray) or abs(factor) != 1:
            return False
        lower, upper = (lower, upper) if factor > 0 else (-upper, -lower)
        self.bounds[column] = np.maximum(self.bounds[column][0], lower), np.minimum(self.bounds[column][1], upper)
        return True

    def _functions(self, function: Json) -> list[_Affine]:
        """A scalar function, or each element of a vector function."""
        kind = function["type"].text()
        if kind in ("Variable", "VectorOfVariables"):
            names = [function["name"]] if kind == "Variable" else list(function["variables"])
            return [self._add(_Affine(0.0), name, 1.0) for name in names]
        if kind not in [
            shape + degree + "Function" for shape in ("Scalar", "Vector") for degree in ("Affine", "Quadratic")
        ]:
            function.fail(f"the function {kind!r:.60} is not linear")
        constants = function["constants"] if kind.startswith("Vector") else [function["constant"]]
        parts = [_Affine(constant.number()) for constant in constants]

        def terms(key: str) -> Iterator[tuple[_Affine, Json]]:
            if kind.startswith("Scalar"):
                return ((parts[0], term) for term in function[key])
            return ((_element(parts, term["output_index"]), term["scalar_term"]) for term in function[key])

        for affine, term in terms("affine_terms" if "Quadratic" in kind else "terms"):
            self._add(affine, term["variable"], term["coefficient"].number())
        for affine, term in terms("quadratic_terms") if "Quadratic" in kind else ():
            self._add_product(affine, term)
        return parts

    def _add_product(self, affine: _Affine, term: Json) -> None:
        first, second, coefficient = term["variable_1"], term["variable_2"], term["coefficient"].number()
        if self._variable(first)[0] is not Role.RANDOM:
            first, second = second, first
        role, index = self._variable(first)
        if role is Role.RANDOM:
            # The format's quadratic form is x'Qx / 2, and lists each pair once.
            half = 0.5 if first.value == second.text() else 1.0
            self._add(affine, second, half * coefficient * self.support[:, index])
        elif coefficient and first.value == second.value:
            affine.columns.append((self._square(first), coefficient / 2))
            affine.squares[first.value] = affine.squares.get(first.value, 0.0) + coefficient / 2
        elif coefficient:
            term.fail(
                f"{second.value!r:.60} times {first.value!r:.60} is a quadratic that is not separable: "
                "only squares, and products with a random variable, are read"
            )

    def _square(self, variable: Json) -> int:
        (role, index), name, arrays = self._variable(variable), variable.value, self.arrays
        if name not in self.squares:
            root = arrays.copy(index, f"root({name})", incoming=role is Role.INCOMING)
            self.squares[name] = self._column(f"square({name})", lower=0.0)
            arrays.squares.append((root, self.squares[name]))
        return self.squares[name]

    def _add(self, affine: _Affine, variable: Json, value: Value) -> _Affine:
        role, index = self._variable(variable)
        if role is Role.RANDOM:
            affine.constant = affine.constant + value * self.support[:, index]
        else:
            (affine.columns if role is Role.COLUMN else affine.states).append((index, value))
        return affine

    def _variable(self, name: Json) -> tuple[Role, int]:
        return self.variables.get(name.text()) or name.fail(f"there is no variable {name.value!r:.60}")


def _limits(region: Json) -> tuple[float, float]:
    kind = region["type"].text()
    if kind in ("EqualTo", "Parameter"):
        return region["value"].number(), region["value"].number()
    if kind in ("GreaterThan", "LessThan", "Interval"):
        lower = -math.inf if kind == "LessThan" else region["lower"].number(infinite=True)
        return lower, math.inf if kind == "GreaterThan" else region["upper"].number(infinite=True)
    return _RANGES.get(kind) or region.fail(f"the set {kind!r:.60} is not linear")


def _check_convex(affine: _Affine, function: Json, adds: bool, subtracts: bool) -> None:
    """Refuse a square unless the function is one that may add it, or subtract it."""
    for name, coefficient in affine.squares.items():
        if coefficient and not (adds if coefficient > 0 else subtracts):
            function.fail(f"the square of {name!r:.60} is not convex here, since a larger one would be a gain")


def _element(parts: list[_Affine], index: Json) -> _Affine:
    if not 1 <= index.count() <= len(parts):
        index.fail(f"the function has elements 1 to {len(parts)}")
    return parts[index.count() - 1]
