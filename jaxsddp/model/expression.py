"""Arrays of affine expressions, and the constraints that comparing them gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.model.random import Random, common_owner, common_shape, matrix_product, numbers

Axes = tuple[tuple[str, ...], ...]


class Kind(IntEnum):
    """What a term multiplies. A symbol is the number `index * len(Kind) + kind`."""

    ONE = 0
    COLUMN = 1
    INCOMING = 2
    EXOGENOUS = 3
    LEVER = 4  # the distance of a lever from its nominal value


class Terms(NamedTuple):
    """Each element's sum over the last axis of weight * symbol, times `factor.take(pick)` if there is a factor."""

    weight: Float[ndarray, "*shape term"]
    symbol: Int[ndarray, "*shape term"]
    pick: Int[ndarray, "*shape term"]
    factor: Random | None = None

    def rearranged(self, move: Callable[[ndarray], ndarray]) -> Terms:
        return Terms(move(self.weight), move(self.symbol), move(self.pick), self.factor)

    def times(self, value: Random | ndarray) -> Terms:
        if not isinstance(value, Random):
            return self._replace(weight=self.weight * value[..., None])
        pick = np.broadcast_to(value.positions()[..., None], self.weight.shape)
        if self.factor is None:
            return self._replace(pick=pick, factor=value)
        product = self.factor.take(self.pick) * value.take(pick)
        return self._replace(pick=product.positions(), factor=product)


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """An array of affine functions of one stage's variables. It broadcasts and is indexed like a NumPy array."""

    owner: object
    shape: tuple[int, ...]
    terms: tuple[Terms, ...]
    axes: Axes = ()

    __array_ufunc__ = None  # makes `array * expression` come here

    @staticmethod
    def symbols(owner: object, kind: Kind, indices: Int[ndarray, "..."], axes: Axes = ()) -> Expression:
        symbol = np.asarray(indices * len(Kind) + kind)[..., None]
        return Expression(owner, symbol.shape[:-1], (Terms(np.ones(symbol.shape), symbol, symbol),), axes)

    @staticmethod
    def of(value: Any) -> Expression:
        """An expression from a number, an array, a random value, or a list of any of these."""
        if isinstance(value, Expression):
            return value
        if isinstance(value, list | tuple) and any(isinstance(item, Expression | Random) for item in value):
            return _stack([Expression.of(item) for item in value])
        if isinstance(value, Random):
            return Expression.of(np.ones(value.shape)) * value
        weight = numbers(value)[..., None]
        one = np.zeros(weight.shape, int)
        return Expression(None, weight.shape[:-1], (Terms(weight, one, one),))

    def __repr__(self) -> str:
        return f"<expression of shape {self.shape} in {self.owner or 'no stage'}>"

    def broadcast(self, shape: tuple[int, ...]) -> Expression:
        if shape == self.shape:
            return self
        return self._rearranged(shape, lambda array: np.broadcast_to(array, (*shape, array.shape[-1])))

    def _rearranged(self, shape: tuple[int, ...], move: Callable[[ndarray], ndarray]) -> Expression:
        return Expression(self.owner, shape, tuple(terms.rearranged(move) for terms in self.terms))

    def __getitem__(self, index: Any) -> Expression:
        parts = index if isinstance(index, tuple) else (index,)
        where = (*(self._position(axis, part) for axis, part in enumerate(parts)), slice(None))
        return self._rearranged(self.terms[0].weight[where].shape[:-1], lambda array: array[where])

    def _position(self, axis: int, part: Any) -> Any:
        if not isinstance(part, str):
            return part
        if axis >= len(self.axes) or part not in self.axes[axis]:
            raise InputError(f"{part!r} is not a label of axis {axis} of {self!r}")
        return self.axes[axis].index(part)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single expression has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expression]:
        return (self[index] for index in range(len(self)))

    def sum(self, axis: int | None = None) -> Expression:
        if axis is None:
            return self._rearranged((), np.ravel)
        axis = range(len(self.shape))[axis]
        shape, length = self.shape[:axis] + self.shape[axis + 1 :], self.shape[axis]
        return self._rearranged(shape, lambda a: np.moveaxis(a, axis, -2).reshape(*shape, length * a.shape[-1]))

    def __add__(self, other: Any) -> Expression:
        other = Expression.of(other)
        shape = common_shape(self.shape, other.shape)
        terms = self.broadcast(shape).terms + other.broadcast(shape).terms
        return Expression(common_owner(self.owner, other.owner), shape, terms)

    def __mul__(self, other: Any) -> Expression:
        factor = _coefficient(other)
        shape = common_shape(self.shape, factor.shape)
        owner = common_owner(self.owner, getattr(factor, "owner", None))
        return Expression(owner, shape, tuple(terms.times(factor) for terms in self.broadcast(shape).terms))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Expression:
        return self * -1.0

    def __sub__(self, other: Any) -> Expression:
        return self + -Expression.of(other)

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __truediv__(self, other: Any) -> Expression:
        return self * (1.0 / _coefficient(other))

    def __matmul__(self, other: Any) -> Expression:
        return matrix_product(self, _coefficient(other))

    def __rmatmul__(self, other: Any) -> Expression:
        return matrix_product(_coefficient(other), self)

    def __le__(self, other: Any) -> Relation:
        return (self - other).between(-np.inf, 0.0)

    def __ge__(self, other: Any) -> Relation:
        return (self - other).between(0.0, np.inf)

    def __eq__(self, other: Any) -> Relation:  # type: ignore[override]
        return (self - other).between(0.0, 0.0)

    def between(self, lower: Any, upper: Any) -> Relation:
        """The constraint lower ≤ self ≤ upper, as one row. The limits are numbers or random values."""
        lower, upper = _coefficient(lower), _coefficient(upper)
        return Relation(self.broadcast(common_shape(self.shape, lower.shape, upper.shape)), lower, upper)


@dataclass(frozen=True, eq=False)
class Relation:
    """lower ≤ body ≤ upper, element by element."""

    body: Expression
    lower: Random | ndarray
    upper: Random | ndarray

    def __bool__(self) -> bool:
        raise InputError("a constraint is neither true nor false: for `a <= x <= b`, write `x.between(a, b)`")


def _coefficient(value: Any) -> Random | ndarray:
    if isinstance(value, Expression):
        raise InputError("a coefficient or a limit depends on a variable, a state or a lever: the model must be linear")
    return value if isinstance(value, Random) else numbers(value)


def _stack(items: list[Expression]) -> Expression:
    shape = common_shape(*(item.shape for item in items))

    def placed(index: int, array: ndarray) -> ndarray:
        whole = np.zeros((len(items), *shape, array.shape[-1]), array.dtype)
        whole[index] = array
        return whole

    terms = [
        Terms(placed(index, part.weight), placed(index, part.symbol), placed(index, part.pick), part.factor)
        for index, item in enumerate(items)
        for part in item.terms
    ]
    return Expression(common_owner(*(item.owner for item in items)), (len(items), *shape), tuple(terms))
