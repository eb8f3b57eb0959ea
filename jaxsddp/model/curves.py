"""Convex and concave functions of expressions. Each becomes a column that its function bounds on one side.

Such a column equals its function only if the problem gains nothing by moving it away, which is also what makes the
problem convex. `Curves.check` refuses any other use.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.model.arguments import numbers
from jaxsddp.model.expression import Expression, Relation
from jaxsddp.model.monomials import Kind
from jaxsddp.model.problem import Stage
from jaxsddp.model.random import common_shape
from jaxsddp.model.validation import LARGEST

CONVEX, CONCAVE = 1, -1


class Declarations(Protocol):
    def variable(self, name: str, *axes: int, lower: Any, upper: Any) -> Expression: ...

    def constraint(self, name: str, relation: Relation) -> None: ...


class _Curve(NamedTuple):
    """What one column stands for."""

    function: str
    side: int  # CONVEX where the column lies above its function
    rows: list[int]  # those that define it
    nonnegative: bool


class Curves:
    """The functions of one stage. `names` numbers its variables and constraints as they are declared."""

    def __init__(self, place: str, names: dict[str, dict[str, int]], sign: float) -> None:
        self._place, self._names, self._sign = place, names, sign
        self._curves: dict[int, _Curve] = {}
        self._count = itertools.count(1)
        self.squares: list[tuple[int, int]] = []

    def extreme(
        self, stage: Declarations, function: str, side: int, pieces: Sequence[Any], limit: float = np.inf
    ) -> Expression:
        """The largest of the pieces, or on the `CONCAVE` side the smallest. It is known to be past `-side * limit`."""
        if not pieces:
            raise InputError(f"{self._place}: `{function}` needs at least one expression")
        given = [Expression.of(piece) for piece in pieces]
        shape = common_shape(*(piece.shape for piece in given))
        floor = np.full(shape, -limit)
        for piece, expression in zip(pieces, given, strict=True):
            if expression.owner is None:
                floor = np.maximum(floor, side * numbers(piece))
        name, varying = f"{function}#{next(self._count)}", [piece for piece in given if piece.owner is not None]
        lower, upper = (floor, np.inf) if side == CONVEX else (-np.inf, -floor)
        first, result = self._next(), stage.variable(name, *shape, lower=lower, upper=upper)
        for number, piece in enumerate(varying, start=1):
            stage.constraint(f"{name}.{number}", side * (result - piece) >= 0)
        self._note(function, side, first, len(varying), (floor >= 0) & (side == CONVEX))
        return result

    def piecewise(self, stage: Declarations, argument: Any, points: Any, values: Any) -> Expression:
        points, values, argument = numbers(points), numbers(values), Expression.of(argument)
        if points.ndim != 1 or points.shape != values.shape or len(points) < 2:
            raise InputError(f"{self._place}: a piecewise function needs two or more points, and a value at each")
        if not (np.isfinite([points, values]).all() and (np.diff(points) > 0).all()):
            raise InputError(f"{self._place}: a piecewise function needs finite values, at points that increase")
        slopes = np.diff(values) / np.diff(points)
        lines = [value + slope * (argument - at) for at, value, slope in zip(points, values, slopes, strict=False)]
        bends = np.sign(np.diff(slopes)) * ~np.isclose(slopes[1:], slopes[:-1], rtol=1e-12, atol=0)
        if not bends.any():
            return lines[0]
        side = int(bends[bends != 0][0])
        if (against := bends == -side).any():
            raise InputError(
                f"{self._place}: a piecewise function is neither convex nor concave: it bends the other way at "
                f"{points[against.argmax() + 1]:g}. Choose among its pieces with binary variables"
            )
        levels_out = side * slopes[0] <= 0 <= side * slopes[-1]
        return self.extreme(stage, "piecewise", side, lines, -(side * values).min() if levels_out else np.inf)

    def square(self, stage: Declarations, argument: Expression) -> Expression:
        name, shape = f"square#{next(self._count)}", argument.shape
        root = stage.variable(f"{name}.root", *shape, lower=-np.inf, upper=np.inf)
        first, result = self._next(), stage.variable(name, *shape, lower=0.0, upper=np.inf)
        # The square of a function that is never negative grows with it, so the root need only lie above that.
        stage.constraint(name, root >= argument if self._is_nonnegative_curve(argument) else root == argument)
        self._note("square", CONVEX, first, 1, np.ones(shape, bool))
        count = int(np.prod(shape))
        self.squares += [(column - count, column) for column in range(first, first + count)]
        return result

    def _is_nonnegative_curve(self, expression: Expression) -> bool:
        for terms in expression.terms:
            curves = [self._curves.get(column) for column in terms.index[terms.kind == Kind.COLUMN].tolist()]
            plain = terms.factor is None and (terms.weight > 0).all() and (terms.kind <= Kind.COLUMN).all()
            if not (plain and all(curve and curve.nonnegative for curve in curves)):
                return False
        return True

    def _next(self) -> int:
        return len(self._names["variable"])

    def _note(self, function: str, side: int, first: int, pieces: int, nonnegative: ndarray) -> None:
        """Record an array of columns, for which the last so many arrays of rows were declared."""
        count, end = nonnegative.size, len(self._names["constraint"])
        for element, never_negative in enumerate(nonnegative.ravel().tolist()):
            rows = list(range(end - pieces * count + element, end, count))
            self._curves[first + element] = _Curve(function, side, rows, never_negative)

    def check(self, stage: Stage) -> None:
        """Refuse a stage that could gain by moving a column away from its function."""
        if not self._curves:
            return
        side, matrix = np.zeros(len(stage.columns)), stage.sparse_matrix
        side[list(self._curves)] = [curve.side for curve in self._curves.values()]
        for column in np.flatnonzero((self._sign * np.atleast_2d(stage.cost) * side < 0).any(axis=0)):
            raise self._refusal(stage, "the objective", int(column))
        for column in stage.price_cost.row[side[stage.price_cost.row] != 0] if stage.price_cost else ():
            raise self._refusal(stage, "at a price of the wrong sign, the objective", int(column))
        push = matrix.values * side[matrix.column]
        has_lower, has_upper = stage.row_lower[..., matrix.row] > -LARGEST, stage.row_upper[..., matrix.row] < LARGEST
        for entry in np.flatnonzero(np.atleast_2d((push > 0) & has_lower | (push < 0) & has_upper).any(axis=0)):
            row, column = matrix.row[entry], matrix.column[entry]
            if row not in self._curves[column].rows:
                outer = next((curve.function for curve in self._curves.values() if row in curve.rows), None)
                raise self._refusal(stage, f"an outer `{outer}`" if outer else f"constraint {stage.rows[row]}", column)

    def _refusal(self, stage: Stage, user: str, column: int) -> InputError:
        curve = self._curves[column]
        inside = [stage.columns[each] for each in np.unique(stage.sparse_matrix.take(curve.rows).column)]
        inside = [name for name in inside if "#" not in name]
        inside += ["an incoming state"] * bool(stage.sparse_incoming.take(curve.rows).entries)
        shape, way = ("convex", "larger") if curve.side == CONVEX else ("concave", "smaller")
        return InputError(
            f"{self._place} is not convex: {user} gains from a {way} `{curve.function}` of "
            f"{', '.join(inside[:3]) or 'an expression'}, which is {shape}"
        )
