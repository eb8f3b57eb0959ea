"""Writing MSPFormat 1.1. Each opening becomes a node of the lattice, which holds the numbers that differ by opening."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.formats.exchange.json_files import as_path, write_json
from jaxsddp.formats.exchange.plain_stages import NO_LIMIT, Terms, by_place, limits_by_place, plain, terms_by_row
from jaxsddp.formats.output import check_free
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.model.stage_arrays import Value, unused
from jaxsddp.model.validation import check

MAX_EDGES = 5_000_000  # about what a file that can be read back holds
_ENDING = re.compile(r"\.problem\.json(\.gz)?$", re.IGNORECASE)


def lattice_of(path: Path) -> Path | None:
    """The lattice that goes with a file, if it is named as a problem in MSPFormat."""
    return path.with_name(_ENDING.sub(r".lattice.json\1", path.name)) if _ENDING.search(path.name) else None


def write_mspformat(problem: Problem, path: str | Path, *, overwrite: bool = False) -> None:
    """Write `NAME.problem.json`, and `NAME.lattice.json` beside it. Both are gzipped if the name ends in `.gz`.

    Costs are discounted to the first stage. If its openings are not equally likely, an idle stage comes before it.
    """
    check(problem)
    if (lattice_path := lattice_of(path := as_path(path))) is None:
        raise InputError(f"{path}: the name of a problem in MSPFormat ends in .problem.json")
    _check_expressible(problem)
    for each in (path, lattice_path):
        check_free(each, overwrite)
    variables: list[Any] = []
    constraints: list[Any] = []
    problem, lattice = plain(problem), {}
    first = problem.stages[0].probabilities[0]
    if idle := int(np.ptp(first) > 1e-15):
        variables.append({"name": "idle", "stage": 0, "obj": [0.0], "lb": [0.0], "ub": [0.0], "type": "CONTINUOUS"})
        lattice["0"] = {"stage": 0, "state": {}, "successors": _successors(1, first)}
    weight = 1.0
    for index, stage in enumerate(problem.stages):
        written = _Stage(problem, index, index + idle)
        variables += written.variables(weight)
        constraints += written.constraints()
        lattice |= written.nodes()
        weight *= float(np.max(stage.discount))
    head = {"version": "MSMLP 1.1", "name": problem.name, "maximize": problem.maximise}
    write_json(lattice, lattice_path, overwrite)
    write_json(head | {"variables": variables, "constraints": constraints}, path, overwrite)


def _check_expressible(problem: Problem) -> None:
    if problem.cycle:
        raise InputError("the problem has a cycle, which MSPFormat cannot express; write StochOptFormat")
    edges = before = 1
    for number, stage in enumerate(problem.stages, start=1):
        lacking = {
            "squares": len(stage.squares),
            "a penalty on its cost-to-go": stage.surrogate,
            "a discount that differs by node": number < len(problem.stages) and np.ptp(stage.discount),
        }
        if what := next((what for what, present in lacking.items() if present), None):
            raise InputError(f"stage {number} has {what}, which MSPFormat cannot express")
        edges, before = edges + before * stage.openings, stage.openings
    if edges > MAX_EDGES:
        raise InputError(f"the lattice would have {edges:,} edges, and the limit is {MAX_EDGES:,}; use fewer openings")


def _successors(number: int, chances: Float[ndarray, " opening"]) -> dict[str, float]:
    return {f"{number}_{opening}": chance for opening, chance in enumerate(chances.tolist()) if chance}


class _Stage:
    """Stage `index` of a `plain` problem, which the file counts as `number`."""

    def __init__(self, problem: Problem, index: int, number: int) -> None:
        self.problem, self.index, self.number = problem, index, number
        self.stage: Stage = problem.stages[index]
        self.random: dict[bytes, tuple[str, ndarray]] = {}
        self.one = unused("one", set(self.stage.columns))  # carries the constant cost

    def variables(self, weight: float) -> Iterator[dict[str, Any]]:
        stage, integer = self.stage, set(self.stage.integer.tolist())
        costs, lower, upper = by_place(weight * stage.cost), limits_by_place(stage.lower), limits_by_place(stage.upper)
        for column, (name, *numbers) in enumerate(zip(stage.columns, costs, lower, upper, strict=True)):
            yield self._variable(name, numbers, "INTEGER" if column in integer else "CONTINUOUS")
        yield self._variable(self.one, [*by_place(weight * stage.constant[..., None]), 1.0, 1.0], "CONTINUOUS")

    def _variable(self, name: str, numbers: list[Value], kind: str) -> dict[str, Any]:
        fields = dict(zip(("obj", "lb", "ub"), map(self._written, numbers), strict=True))
        is_binary = kind == "INTEGER" and (fields["lb"], fields["ub"]) == ([0], [1])
        return {"name": name, "stage": self.number, **fields, "type": "BINARY" if is_binary else kind}

    def constraints(self) -> Iterator[dict[str, Any]]:
        stage, taken = self.stage, np.zeros(1)
        if self.index:
            before = self.problem.stages[self.index - 1]
            incoming = terms_by_row(stage.sparse_incoming, [before.columns[column] for column in before.outgoing])
        else:
            incoming, taken = [[]] * len(stage.rows), stage.sparse_incoming.times(self.problem.initial)
        limits = (limits_by_place(limit - taken) for limit in (stage.row_lower, stage.row_upper))
        rows = zip(stage.rows, terms_by_row(stage.sparse_matrix, stage.columns), incoming, *limits, strict=True)
        for name, own, earlier, lower, upper in rows:
            # A constraint belongs to the latest stage that it names.
            terms = self._terms(own or [(self.one, 0.0)], self.number) + self._terms(earlier, self.number - 1)
            for kind, side in ({"EQ": lower} if np.array_equal(lower, upper) else {"GEQ": lower, "LEQ": upper}).items():
                if np.isfinite(side).any():
                    yield {"name": name, "type": kind, "lhs": terms, "rhs": self._written(side)}

    def _terms(self, terms: Terms, number: int) -> list[dict[str, Any]]:
        return [{"name": name, "stage": number, "coefficient": self._written(value)} for name, value in terms]

    def _written(self, value: Value) -> list[Any]:
        if not isinstance(value, ndarray):
            return [value if math.isfinite(value) else str(value)]
        new = f"random_{len(self.random)}", np.clip(value, -NO_LIMIT, NO_LIMIT)
        return [self.random.setdefault(value.tobytes(), new)[0]]

    def nodes(self) -> dict[str, Any]:
        """With the random numbers that the variables and constraints have named so far."""
        onward = [
            _successors(self.number + 1, chances)
            for following in self.problem.stages[self.index + 1 :][:1]
            for chances in following.probabilities
        ]
        return {
            f"{self.number}_{opening}": {
                "stage": self.number,
                "state": {name: float(values[opening]) for name, values in self.random.values()},
                "successors": onward[node] if onward else {},
            }
            for opening, node in enumerate(self.stage.node.tolist())
        }
