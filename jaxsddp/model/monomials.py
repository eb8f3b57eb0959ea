"""The terms of an array of affine expressions, as one flat list that holds no zeros."""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from jaxsddp.model.random import Random
from jaxsddp.model.sparse import ranges


class Kind(IntEnum):
    """What a term multiplies. A symbol is the number `index * len(Kind) + kind`."""

    ONE = 0
    COLUMN = 1
    INCOMING = 2
    EXOGENOUS = 3
    LEVER = 4  # the distance of a lever from its nominal value
    PRODUCT = 5  # of an exogenous state and a column


class Terms(NamedTuple):
    """Each term adds weight * symbol to an element, times `factor.take(pick)` if there is a factor.

    Elements are positions in the flattened array, and the terms are in their order. Within an element they stay in
    the order in which they were written, so that a model's sums round the same way every time.
    """

    element: Int[ndarray, " term"]
    weight: Float[ndarray, " term"]
    symbol: Int[ndarray, " term"]
    pick: Int[ndarray, " term"]
    factor: Random | None = None

    @property
    def kind(self) -> Int[ndarray, " term"]:
        return self.symbol % len(Kind)

    @property
    def index(self) -> Int[ndarray, " term"]:  # type: ignore[override]
        return self.symbol // len(Kind)

    def take(self, chosen: ndarray) -> Terms:
        return Terms(self.element[chosen], self.weight[chosen], self.symbol[chosen], self.pick[chosen], self.factor)

    def gathered(self, source: Int[ndarray, " element"]) -> Terms:
        """The terms of an array whose element i is this array's element `source[i]`."""
        first, end = self.element.searchsorted(source), self.element.searchsorted(source, "right")
        element, chosen = ranges(first, end - first)
        return Terms(element, self.weight[chosen], self.symbol[chosen], self.pick[chosen], self.factor)

    def scattered(self, target: Int[ndarray, " element"]) -> Terms:
        """The terms of an array to whose element `target[i]` this array's element i is added."""
        return self._replace(element=target[self.element]).in_order()

    def in_order(self) -> Terms:
        return self.take(self.element.argsort(kind="stable"))

    def times(self, value: Random | ndarray, shape: tuple[int, ...]) -> Terms:
        """Each element of an array of this shape, times that of `value`."""
        if not isinstance(value, Random):
            weight = self.weight * self._by_term(value, shape)
            return self._replace(weight=weight).take(weight != 0)
        pick = self._by_term(value.positions(), shape) + np.zeros_like(self.element)
        if self.factor is None:
            return self._replace(pick=pick, factor=value)
        product = self.factor.take(self.pick) * value.take(pick)
        return self._replace(pick=product.positions(), factor=product)

    def _by_term(self, array: ndarray, shape: tuple[int, ...]) -> ndarray:
        return np.broadcast_to(array, shape).flat[self.element] if array.ndim else array


def by_factor(lists: Iterable[Terms]) -> tuple[Terms, ...]:
    """The same terms in one list for each random factor, and one for those that have none."""
    groups: dict[int, list[Terms]] = {}
    for terms in lists:
        groups.setdefault(id(terms.factor), []).append(terms)
    return tuple(map(_merged, groups.values()))


def _merged(group: list[Terms]) -> Terms:
    if len(group) == 1:
        return group[0]
    element, weight, symbol, pick, factors = zip(*group, strict=True)
    arrays = np.concatenate(element), np.concatenate(weight), np.concatenate(symbol), np.concatenate(pick)
    return Terms(*arrays, factors[0]).in_order()
