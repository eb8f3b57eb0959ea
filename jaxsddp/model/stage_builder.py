"""The declarations that make up one stage."""

from __future__ import annotations

import itertools
import math
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from jaxsddp.errors import InputError
from jaxsddp.inputs import whole
from jaxsddp.model.arguments import SUM_TOLERANCE, axis_labels, numbers, unrounded
from jaxsddp.model.curves import CONCAVE, CONVEX
from jaxsddp.model.draft import Draft, Input, Process, Sampler
from jaxsddp.model.expression import Axes, Expression, Relation, coefficient
from jaxsddp.model.monomials import Kind, Terms
from jaxsddp.model.random import Random, common_owner
from jaxsddp.model.sharing import shared_if_large
from jaxsddp.model.sparse import Sparse, is_sparse
from jaxsddp.model.sparse_random import Pattern

Axis = int | Sequence[Any]
_IN_OBJECTIVE = Kind.ONE, Kind.COLUMN, Kind.PRODUCT  # any other symbol gets there through a column that copies it


class State(NamedTuple):
    """A state as one stage sees it: what the stage before left, and what this one decides to leave."""

    incoming: Expression
    outgoing: Expression


class StageBuilder:
    """One stage of a `Model`, made by `Model.stage`.

    Each `*axes` is a length or a list of labels, and makes an array whose elements are named like `flow[SE,S]`.
    """

    def __init__(self, draft: Draft, rng: np.random.Generator) -> None:
        self._draft, self._rng = draft, rng
        self._copies: dict[tuple[int, int], int] = {}

    def __repr__(self) -> str:
        return str(self._draft)

    def variable(
        self,
        name: str,
        *axes: Axis,
        lower: Any = 0.0,
        upper: Any = np.inf,
        cost: Any = None,
        integer: Any = False,
        binary: Any = False,
        ahead: Any = False,
    ) -> Expression:
        """A decision, non-negative unless told otherwise. `cost` is its coefficient in the objective.

        With `ahead` it is decided before the stage's opening is seen. That, `integer` and `binary` are each one flag,
        or one for each element.
        """
        labels = _labels(axes)
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        first, columns = self._declare("variable", name, labels)
        if integer is not False or binary is not False:
            integer, binary = (self._flags(flags, columns.shape, name) for flags in (integer, binary))
            self._draft.integer += columns[integer | binary].tolist()
            if binary.any():
                lower, upper = self._within_unit(lower, upper, binary, name)
        if ahead is not False:
            self._draft.ahead += columns[self._flags(ahead, columns.shape, name, "`ahead`")].tolist()
        for part, bound, allowed in (("lower", lower, {Kind.ONE}), ("upper", upper, {Kind.ONE, Kind.LEVER})):
            for terms in self._add(part, self._fit(bound, columns.shape, f"the {part} bound of {name}"), first):
                if not set(terms.kind.tolist()) <= (allowed if terms.factor is None else {Kind.ONE}):
                    raise InputError(f"{self}: the {part} bound of {name} is not plain data: write it as a constraint")
        variable = Expression.symbols(self, Kind.COLUMN, columns, labels)
        if cost is not None:
            self._fit(cost, columns.shape, f"the cost of {name}")
            self.objective(variable * cost)
        return variable

    def state(
        self,
        name: str,
        *axes: Axis,
        initial: Any = 0.0,
        lower: Any = 0.0,
        upper: Any = np.inf,
        cost: Any = None,
        integer: Any = False,
        binary: Any = False,
        ahead: Any = False,
    ) -> State:
        """A decision that the next stage receives under the same name. Only the first stage reads `initial`."""
        outgoing = self.variable(
            name, *axes, lower=lower, upper=upper, cost=cost, integer=integer, binary=binary, ahead=ahead
        )
        names = _element_names(name, outgoing.axes)
        states = self._draft.states.find(names, self._data(initial, outgoing.shape, f"the initial value of {name}"))
        self._draft.outgoing.update(
            zip(states.tolist(), (self._draft.names["variable"][each] for each in names), strict=True)
        )
        return State(Expression.symbols(self, Kind.INCOMING, states.reshape(outgoing.shape), outgoing.axes), outgoing)

    def exogenous(
        self, name: str, *axes: Axis, initial: Any = 0.0, lag: Any = 0.0, scale: Any = 1.0, shift: Any = 0.0
    ) -> Expression:
        """A state that no decision moves. Its value in this stage is `scale * (lag @ previous value) + shift`.

        `lag` is a matrix, dense or sparse, or its diagonal. `scale` and `shift` may be random. `initial` precedes the
        first stage. The state may stand in rows, or else be a price that multiplies decisions in the objective.
        """
        labels = _labels(axes)
        shape = self._declare("exogenous", name, labels)[1].shape
        start = self._data(initial, shape, f"the initial value of {name}")
        states = self._draft.exogenous.find(_element_names(name, labels), start)
        matrix = self._lag(lag, shape, f"the lag of {name}")
        noise = self._plain(scale, shape, f"the scale of {name}"), self._plain(shift, shape, f"the shift of {name}")
        self._draft.processes.append(Process(states, matrix, *noise))
        return Expression.symbols(self, Kind.EXOGENOUS, states.reshape(shape), labels)

    def lever(self, name: str, *axes: Axis, nominal: Any) -> Expression:
        """A named quantity, such as a demand, for right-hand sides and upper bounds. A study can move it later."""
        labels = _labels(axes)
        first, levers = self._declare("lever", name, labels)
        value = self._plain(nominal, levers.shape, f"the nominal value of {name}")
        self._add("nominal", value, first)
        return Expression(self, levers.shape, (Expression.symbols(self, Kind.LEVER, levers) + value).terms, labels)

    def constraint(self, name: str, relation: Relation, *axes: Axis) -> None:
        """Require `a <= b`, `a >= b`, `a == b` or `a.between(low, high)`. Its dual is the worth of raising b."""
        if not isinstance(relation, Relation):
            raise InputError(f"{self}: constraint {name} is not a comparison that involves a variable")
        labels = _labels(axes or relation.body.shape)
        shape = tuple(map(len, labels))
        body, lower, upper = (
            self._fit(part, shape, f"constraint {name}") for part in (relation.body, relation.lower, relation.upper)
        )
        first, _ = self._declare("constraint", name, labels)
        self._add("row_lower", lower, first)
        self._add("row_upper", upper, first)
        for terms in body.as_rows(first):
            for index in terms.index[terms.kind == Kind.PRODUCT][:1]:
                raise InputError(
                    f"{self}: constraint {name} has the product {self._symbol_name(Kind.PRODUCT, index)}, and an "
                    "exogenous state may multiply a decision only in the objective"
                )
            # A stage's arrays have no place for a random multiple of an exogenous state or of a lever.
            awkward = (terms.kind > Kind.INCOMING) & (terms.factor is not None)
            self._draft.terms["body"].append(self._through_copies(terms, awkward))

    def objective(self, expression: Any) -> None:
        """Add to the stage's cost, or to its profit if the model maximises. An array is summed."""
        for terms in self._fit(Expression.of(expression).sum(), (), "the objective").as_rows(0):
            self._draft.terms["objective"].append(self._through_copies(terms, ~np.isin(terms.kind, _IN_OBJECTIVE)))

    def maximum(self, *expressions: Any) -> Expression:
        """The largest of these, element by element. It is convex, like `abs(x)` and `x ** 2`."""
        return self._draft.curves.extreme(self, "maximum", CONVEX, expressions)

    def minimum(self, *expressions: Any) -> Expression:
        """The smallest of these, element by element. It is concave."""
        return self._draft.curves.extreme(self, "minimum", CONCAVE, expressions)

    def piecewise(self, expression: Any, points: ArrayLike, values: ArrayLike) -> Expression:
        """The convex or concave function of each element that joins these values, and goes straight on past them."""
        return self._draft.curves.piecewise(self, expression, points, values)

    def _absolute(self, expression: Expression) -> Expression:
        return self._draft.curves.extreme(self, "abs", CONVEX, (expression, -expression), limit=0.0)

    def _square(self, expression: Expression) -> Expression:
        return self._draft.curves.square(self, expression)

    def _name_in(self, expression: Expression) -> str:
        """That of the first symbol, for a message."""
        symbols = (symbol for terms in expression.terms for symbol in terms.symbol.tolist() if symbol)
        index, kind = divmod(next(symbols, 0), len(Kind))
        return self._symbol_name(Kind(kind), index) if kind else "a constant"

    def _symbol_name(self, kind: Kind, index: int) -> str:
        draft = self._draft
        if kind == Kind.PRODUCT:
            state, column = list(draft.products)[index]
            return f"{self._symbol_name(Kind.EXOGENOUS, state)} * {self._symbol_name(Kind.COLUMN, column)}"
        names = draft.names["variable"], draft.states.index, draft.exogenous.index, draft.names["lever"]
        return list(names[kind - 1])[index]

    def random(self, values: ArrayLike, probabilities: ArrayLike | None = None) -> Random:
        """Data with one value for each opening, along the first axis. Openings are equally likely by default.

        The random inputs of one stage are joint: opening k takes value k of each. In a stage with nodes, every node
        has all these openings, and `probabilities` may have a row for each node. The values may be sparse matrices.
        """
        if pattern := Pattern.of(values, str(self)):
            return pattern.matrix(self.random(pattern.values(values), probabilities))
        random = self._input(Input(numbers(values), None))
        if probabilities is not None:
            given = unrounded(numbers(probabilities))
            if given.shape not in ((self._draft.draw_count,), (len(self._draft.nodes), self._draft.draw_count)):
                raise InputError(f"{self}: {self._draft.draw_count} values have probabilities of shape {given.shape}")
            if not ((given >= 0).all() and np.allclose(given.sum(-1), 1.0, rtol=0, atol=SUM_TOLERANCE)):
                raise InputError(f"{self}: probabilities must be non-negative and sum to one, not {given.sum(-1)}")
            if self._draft.probabilities is not None and not np.array_equal(given, self._draft.probabilities):
                raise InputError(f"{self}: its random inputs share their openings, but have different probabilities")
            self._draft.probabilities = given
        return random

    def sample(self, sampler: Sampler, openings: int) -> Random:
        """Data drawn by `sampler(rng, n)`, which returns n values. Simulations can call it again for fresh draws."""
        if not callable(sampler):
            raise InputError(f"{self}: a sampler is a function of (rng, n); give a list of values to `random`")
        openings = whole(openings, f"{self}: a sampler's number of openings", least=1)
        values = sampler(self._rng, openings)
        if pattern := Pattern.of(values, str(self)):
            entries = Input(self._draft.drawn(pattern.values(values), openings), pattern.sampler(sampler))
            return pattern.matrix(self._input(entries))
        return self._input(Input(self._draft.drawn(values, openings), sampler))

    def by_node(self, values: ArrayLike) -> Random:
        """Data with one value for each Markov node of the stage, along the first axis."""
        if pattern := Pattern.of(values, str(self)):
            return pattern.matrix(self.by_node(pattern.values(values)))
        table = numbers(values)
        if table.shape[:1] != (len(self._draft.nodes),):
            raise InputError(
                f"{self} has {len(self._draft.nodes)} nodes, but the values by node have shape {table.shape}"
            )
        return Random(self, table.shape[1:], lambda draws: table[draws.node])

    def _input(self, new: Input) -> Random:
        if new.values.ndim == 0 or len(new.values) == 0:
            raise InputError(f"{self}: a random input needs a list with at least one value")
        if self._draft.inputs and len(new.values) != self._draft.draw_count:
            raise InputError(
                f"{self}: its random inputs share their openings, but one has {self._draft.draw_count} values "
                f"and another {len(new.values)}"
            )
        index = len(self._draft.inputs)
        self._draft.inputs.append(new)
        return Random(self, new.values.shape[1:], lambda draws: draws.inputs[index])

    def _declare(self, what: str, name: str, labels: Axes) -> tuple[int, ndarray]:
        """Number the elements of a new array: the first number, and all of them."""
        known, names = self._draft.names[what], _element_names(name, labels)
        first = len(known)
        new = dict(zip(names, itertools.count(first)))
        if len(new) < len(names) or not known.keys().isdisjoint(new):
            twice = next(each for each, count in Counter(names).items() if each in known or count > 1)
            raise InputError(f"{self}: {what} {twice} is declared twice")
        known.update(new)
        return first, np.arange(first, len(known)).reshape([len(axis) for axis in labels])

    def _add(self, part: str, expression: Expression, first: int) -> list[Terms]:
        groups = list(expression.as_rows(first))
        self._draft.terms[part] += groups
        return groups

    def _fit(self, value: Any, shape: tuple[int, ...], what: str) -> Expression:
        expression = Expression.of(value)
        common_owner(self, expression.owner)
        try:
            return expression.broadcast(shape)
        except ValueError:
            raise InputError(f"{self}: {what} has shape {expression.shape}, where {shape} is needed") from None

    def _plain(self, value: Any, shape: tuple[int, ...], what: str) -> Expression:
        expression = self._fit(value, shape, what)
        if any(terms.symbol.any() for terms in expression.terms):
            raise InputError(f"{self}: {what} must be numbers or random values, not variables")
        return expression

    def _data(self, value: Any, shape: tuple[int, ...], what: str) -> ndarray:
        if isinstance(value, Random | Expression):
            raise InputError(f"{self}: {what} must be plain numbers")
        array = numbers(value)
        self._fit(array, shape, what)
        return np.broadcast_to(array, shape)

    def _flags(self, value: Any, shape: tuple[int, ...], name: str, what: str = "`integer` and `binary`") -> ndarray:
        flags = self._data(value, shape, f"{what} of {name}")
        if not np.isin(flags, (0, 1)).all():
            raise InputError(f"{self}: {what} of {name} must be true or false, not {value!r:.60}")
        return flags == 1

    def _within_unit(self, lower: Any, upper: Any, binary: ndarray, name: str) -> tuple[Any, Any]:
        """The bounds, with those of the binary elements between zero and one."""
        if isinstance(lower, Expression) or isinstance(upper, Expression):
            raise InputError(f"{self}: a bound of the binary {name} is not plain data: write it as a constraint")
        for side, bound in (("lower", lower), ("upper", upper)):
            self._fit(bound, binary.shape, f"the {side} bound of {name}")
        floor, ceiling = np.where(binary, 0.0, -np.inf), np.where(binary, 1.0, np.inf)
        given: Any = coefficient(lower), coefficient(upper)
        return np.maximum(given[0], floor), np.minimum(given[1], ceiling)

    def _lag(self, lag: Any, shape: tuple[int, ...], what: str) -> Sparse:
        square = (math.prod(shape),) * 2
        if not (is_sparse(lag) or isinstance(lag, Random | Expression)):
            lag = numbers(lag, copy=False)
        if lag.shape == square and not isinstance(lag, Random | Expression):
            return Sparse.of(lag)
        if is_sparse(lag):
            raise InputError(f"{self}: {what} has shape {lag.shape}, where {square} is needed")
        return Sparse.diagonal(self._data(lag, shape, what).ravel())

    def _through_copies(self, terms: Terms, replace: ndarray) -> Terms:
        """The terms, with the chosen ones moved to free columns that equal their symbols."""
        symbol = terms.symbol.copy()
        for place in np.flatnonzero(replace):
            index, kind = divmod(int(symbol[place]), len(Kind))
            symbol[place] = self._copy(Kind(kind), index) * len(Kind) + Kind.COLUMN
        return terms._replace(symbol=shared_if_large(symbol))

    def _products(self, prices: ndarray, quantities: ndarray) -> ndarray:
        """The symbol of each product of an exogenous state, or of one, with another symbol."""
        symbols, products = quantities.copy(), self._draft.products
        for place in np.flatnonzero(prices):
            index, kind = divmod(int(quantities[place]), len(Kind))
            column = index if kind == Kind.COLUMN else self._copy(Kind(kind), index)
            number = products.setdefault((int(prices[place]) // len(Kind), column), len(products))
            symbols[place] = number * len(Kind) + Kind.PRODUCT
        return symbols

    def _copy(self, kind: Kind, index: int) -> int:
        if (kind, index) not in self._copies:
            name = f"{kind.name.lower()}({self._symbol_name(kind, index) if kind else ''})"
            column = self.variable(name, lower=-np.inf)
            self.constraint(name, column == Expression.symbols(self, kind, np.array(index)))
            self._copies[kind, index] = self._draft.names["variable"][name]
        return self._copies[kind, index]


def _labels(axes: Sequence[Axis]) -> Axes:
    return tuple(map(axis_labels, axes))


def _element_names(name: str, labels: Axes) -> list[str]:
    """Interned, since every stage repeats the same thousands of names."""
    if not isinstance(name, str):
        raise InputError(f"a declaration starts with its name, as text, not with {name!r:.80}")
    if not labels:
        return [str(name)]
    return [sys.intern(f"{name}[{','.join(element)}]") for element in itertools.product(*labels)]
