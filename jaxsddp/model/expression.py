"""Arrays of affine expressions, and the constraints that comparing them gives."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.model.arguments import numbers
from jaxsddp.model.monomials import Kind, Terms, by_factor
from jaxsddp.model.random import Random, common_owner, common_shape, matrix_product, product_shape, stacked
from jaxsddp.model.sharing import shared_if_large
from jaxsddp.model.sparse import Sparse, is_sparse
from jaxsddp.model.sparse_random import SparseRandom

Axes = tuple[tuple[str, ...], ...]


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """An array of affine functions of one stage's variables. It broadcasts and is indexed like a NumPy array."""

    owner: Any  # the stage's builder, or None for plain numbers
    shape: tuple[int, ...]
    terms: tuple[Terms, ...]
    axes: Axes = ()

    # These make `array * expression` and `series * expression` come here.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @staticmethod
    def symbols(owner: object, kind: Kind, indices: Int[ndarray, "..."], axes: Axes = ()) -> Expression:
        symbol = np.ravel(indices) * len(Kind) + kind
        terms = Terms(np.arange(len(symbol)), np.ones(len(symbol)), symbol, symbol)
        return Expression(owner, np.shape(indices), (terms,), axes)

    @staticmethod
    def of(value: Any) -> Expression:
        """An expression from a number, an array, a random value, or a list of any of these."""
        if isinstance(value, Expression):
            return value
        if isinstance(value, Random):
            return Expression.of(np.ones(value.shape)) * value
        if getattr(value, "dtype", None) == np.dtype(object):
            value = value.tolist()
        if isinstance(value, list | tuple) and _is_symbolic(value):
            return _stack([Expression.of(item) for item in value])
        array = numbers(value)
        element = array.ravel().nonzero()[0]
        one = np.zeros(len(element), int)
        return Expression(None, array.shape, (Terms(element, array.ravel()[element], one, one),))

    def __repr__(self) -> str:
        return f"<expression of shape {self.shape} in {self.owner or 'no stage'}>"

    def __array__(self, dtype: Any = None, copy: Any = None) -> ndarray:
        """The elements as objects. SciPy's matrices leave `matrix @ other` to an operand only if it is one object."""
        whole = not self.shape or sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse")
        array = np.empty(() if whole else self.shape, object)
        for index in np.ndindex(array.shape):
            array[index] = self[index] if index else self
        return array

    @cached_property
    def _elements(self) -> Int[ndarray, "..."]:
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    @cached_property
    def _label_positions(self) -> list[dict[str, int]]:
        return [{label: position for position, label in enumerate(axis)} for axis in self.axes]

    def _changed(self, shape: tuple[int, ...], change: Callable[[Terms], Terms]) -> Expression:
        return Expression(self.owner, shape, tuple(map(change, self.terms)))

    def _gathered(self, source: Int[ndarray, "..."]) -> Expression:
        flat = source.ravel()
        return self._changed(source.shape, lambda terms: terms.gathered(flat))

    def _scattered(self, target: Int[ndarray, "..."], shape: tuple[int, ...]) -> Expression:
        flat = np.broadcast_to(target, self.shape).ravel()
        return self._changed(shape, lambda terms: terms.scattered(flat))

    def as_rows(self, first: int) -> Iterator[Terms]:
        """The terms, with the elements numbered as consecutive rows of a stage."""
        for element, *arrays, factor in by_factor(self.terms):
            yield Terms._make([*map(shared_if_large, (first + element, *arrays)), factor])

    def broadcast(self, shape: tuple[int, ...]) -> Expression:
        return self if shape == self.shape else self._gathered(np.broadcast_to(self._elements, shape))

    def __getitem__(self, index: Any) -> Expression:
        parts = index if isinstance(index, tuple) else (index,)
        return self._gathered(self._elements[tuple(self._position(axis, part) for axis, part in enumerate(parts))])

    def _position(self, axis: int, part: Any) -> Any:
        if isinstance(part, str):
            if axis >= len(self.axes) or part not in self._label_positions[axis]:
                raise InputError(f"{part!r} is not a label of axis {axis} of {self!r}")
            return self._label_positions[axis][part]
        is_list = isinstance(part, list) or getattr(part, "ndim", 0) == 1
        if is_list and isinstance(next(iter(part), None), str):
            return [self._position(axis, label) for label in part]
        return part

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single expression has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expression]:
        return (self[index] for index in range(len(self)))

    @property
    def T(self) -> Expression:
        return self._gathered(self._elements.T)

    def sum(self, axis: int | tuple[int, ...] | None = None, out: None = None) -> Expression:
        """The sum over these axes, or over all. `out` is there because `np.sum` passes it."""
        shape = self._elements.sum(axis).shape
        kept_shape = self._elements.sum(axis, keepdims=True).shape
        return self._scattered(np.arange(math.prod(shape)).reshape(kept_shape), shape)

    def __add__(self, other: Any) -> Expression:
        other = Expression.of(other)
        shape = common_shape(self.shape, other.shape)
        terms = self.broadcast(shape).terms + other.broadcast(shape).terms
        return Expression(common_owner(self.owner, other.owner), shape, terms)

    def __mul__(self, other: Any) -> Expression:
        if isinstance(other, Expression):
            return self._product(other)
        factor = coefficient(other)
        shape = common_shape(self.shape, factor.shape)
        owner = common_owner(self.owner, getattr(factor, "owner", None))
        return Expression(owner, shape, tuple(terms.times(factor, shape) for terms in self.broadcast(shape).terms))

    def _product(self, other: Expression) -> Expression:
        if other is self:
            return self**2
        for price, quantity in ((self, other), (other, self)):
            if price._has_only(Kind.EXOGENOUS) and quantity._has_only(Kind.COLUMN, Kind.INCOMING, Kind.LEVER):
                return price._priced(quantity)
        one, another = (each.owner._name_in(each) if each.owner else "a constant" for each in (self, other))
        raise InputError(
            f"{self.owner}: {one} times {another} is a product of two expressions: "
            "the model must be linear, but for squares such as `(x - y) ** 2` and for an exogenous price"
        )

    def _has_only(self, *kinds: Kind) -> bool:
        """Whether it has some symbol, and each that it has is of these kinds."""
        found = {kind for terms in self.terms for kind in terms.kind.tolist()} - {Kind.ONE}
        return bool(found) and found <= set(kinds)

    def _priced(self, quantity: Expression) -> Expression:
        """This expression of exogenous states, times one of decisions. Each pair of their terms makes one."""
        owner: Any = common_owner(self.owner, quantity.owner)
        shape, products = common_shape(self.shape, quantity.shape), []
        for price in self.broadcast(shape).terms:
            scaled = quantity.broadcast(shape)._gathered(price.element) * price.weight
            for terms in (scaled if price.factor is None else scaled * price.factor.take(price.pick)).terms:
                symbol = owner._products(price.symbol[terms.element], terms.symbol)
                products.append(terms._replace(symbol=symbol).scattered(price.element))
        return Expression(owner, shape, tuple(products))

    def __pow__(self, power: Any) -> Expression:
        if isinstance(power, Expression | Random) or np.ndim(power) or power not in (1, 2):
            raise InputError(f"an expression cannot be raised to {power!r:.40}: it must be linear, or a square")
        return self if power == 1 else self.owner._square(self)

    def __abs__(self) -> Expression:
        return self.owner._absolute(self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Expression:
        return self * -1.0

    def __sub__(self, other: Any) -> Expression:
        return self + -Expression.of(other)

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __truediv__(self, other: Any) -> Expression:
        return self * (1.0 / coefficient(other))

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise InputError("an expression cannot divide or be an exponent: the model must be linear")

    __rpow__ = __rtruediv__

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError("a linear problem has no strict inequality: write `<=` or `>=`, or for `max`, `stage.maximum`")

    __gt__ = __lt__

    def __matmul__(self, other: Any) -> Expression:
        factor = _matrix(other)
        if not isinstance(factor, Sparse | SparseRandom):
            return matrix_product(self, factor)
        product_shape(self.shape, factor.shape)
        return self.T._multiplied_by(factor.T).T

    def __rmatmul__(self, other: Any) -> Expression:
        factor = _matrix(other)
        if not isinstance(factor, Sparse | SparseRandom):
            return matrix_product(factor, self)
        return self._multiplied_by(factor)

    def _multiplied_by(self, matrix: Sparse | SparseRandom) -> Expression:
        """`matrix @ self`, with work for the matrix's entries alone."""
        shape = product_shape(matrix.shape, self.shape)
        values = matrix.values if isinstance(matrix, Sparse) else matrix.entries
        coefficients = values if len(shape) == 1 else values[:, None]
        targets = np.arange(math.prod(shape)).reshape(shape)[matrix.row]
        return (self._gathered(self._elements[matrix.column]) * coefficients)._scattered(targets, shape)

    def __le__(self, other: Any) -> Relation:
        return (self - other).between(-np.inf, 0.0)

    def __ge__(self, other: Any) -> Relation:
        return (self - other).between(0.0, np.inf)

    def __eq__(self, other: Any) -> Relation:  # type: ignore[override]
        return (self - other).between(0.0, 0.0)

    def between(self, lower: Any, upper: Any) -> Relation:
        """The constraint lower ≤ self ≤ upper, as one row. The limits are numbers or random values."""
        lower, upper = coefficient(lower), coefficient(upper)
        return Relation(self.broadcast(common_shape(self.shape, lower.shape, upper.shape)), lower, upper)


@dataclass(frozen=True, eq=False)
class Relation:
    """lower ≤ body ≤ upper, element by element."""

    body: Expression
    lower: Random | ndarray
    upper: Random | ndarray

    def __bool__(self) -> bool:
        raise InputError(
            "a constraint is neither true nor false: for `a <= x <= b`, write `x.between(a, b)`, "
            "and for pandas' `frame @ x`, write `frame.to_numpy() @ x`"
        )


def coefficient(value: Any) -> Random | ndarray:
    if isinstance(value, Expression):
        raise InputError("a coefficient or a limit depends on a variable, a state or a lever: the model must be linear")
    if isinstance(value, list | tuple) and _is_symbolic(value):
        return stacked([coefficient(item) for item in value])
    return value if isinstance(value, Random) else numbers(value)


def _matrix(value: Any) -> Sparse | Random | ndarray:
    """A factor of `@`. A matrix of plain numbers becomes sparse."""
    if is_sparse(value) and len(value.shape) == 2:
        return Sparse.of(value)
    factor = numbers(value, copy=False) if isinstance(value, ndarray) else coefficient(value)
    return Sparse.of(factor) if isinstance(factor, ndarray) and factor.ndim == 2 else factor


def _is_symbolic(value: Any) -> bool:
    return any(map(_is_symbolic, value)) if isinstance(value, list | tuple) else isinstance(value, Expression | Random)


def _stack(items: list[Expression]) -> Expression:
    shape = common_shape(*(item.shape for item in items))
    placed = (
        terms._replace(element=terms.element + index * math.prod(shape))
        for index, item in enumerate(items)
        for terms in item.broadcast(shape).terms
    )
    return Expression(common_owner(*(item.owner for item in items)), (len(items), *shape), by_factor(placed))
