"""Expressions as lists of matrix entries, and those as dense arrays."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from jaxsddp.model.expression import Expression, Kind, Terms
from jaxsddp.model.random import Draws, Random


class Entries(NamedTuple):
    """Coefficients `weight`, times `factor.take(pick)` if there is a factor, of symbol (`kind`, `index`) in `row`."""

    row: Int[ndarray, " entry"]
    kind: Int[ndarray, " entry"]
    index: Int[ndarray, " entry"]  # type: ignore[assignment]
    weight: Float[ndarray, " entry"]
    pick: Int[ndarray, " entry"]
    factor: Random | None

    def where(self, keep: Bool[ndarray, " entry"]) -> Entries:
        return Entries(
            self.row[keep], self.kind[keep], self.index[keep], self.weight[keep], self.pick[keep], self.factor
        )


def flatten(expression: Expression, first_row: int) -> Iterator[Entries]:
    """The nonzero entries of an expression whose elements are consecutive rows."""
    by_factor: dict[int, list[Terms]] = {}
    for terms in expression.terms:
        by_factor.setdefault(id(terms.factor), []).append(terms)
    for group in by_factor.values():
        weight, symbol, pick = (np.concatenate([terms[i] for terms in group], axis=-1) for i in range(3))
        place = np.flatnonzero(weight)
        if len(place):
            index, kind = np.divmod(symbol.flat[place], len(Kind))
            row = first_row + place // weight.shape[-1]
            yield Entries(row, kind, index, weight.flat[place], pick.flat[place], group[0].factor)


def of_kind(groups: Iterable[Entries], kind: Kind) -> list[Entries]:
    return [entries.where(keep) for entries in groups if (keep := entries.kind == kind).any()]


def dense(groups: list[Entries], shape: tuple[int, int], draws: Draws) -> Float[ndarray, "*opening row index"]:
    """The sum of the entries, with an axis of openings only if they really differ by opening."""
    total = np.zeros(shape)
    varying = []
    for entries in groups:
        values = entries.weight
        if entries.factor is not None:
            values = once(entries.factor.take(entries.pick).evaluate(draws) * values, 1)
        if values.ndim == 1:
            np.add.at(total, (entries.row, entries.index), values)
        else:
            varying.append((entries, values))
    if varying:
        total = np.repeat(total[None], len(draws.node), axis=0)
    for entries, values in varying:
        for row, index, column in zip(entries.row, entries.index, values.T, strict=True):
            total[:, row, index] += column
    return total


def once(array: Float[ndarray, "*opening ..."], rank: int) -> Float[ndarray, "*opening ..."]:
    """Drop the axis of openings if nothing differs along it."""
    same = array.ndim > rank and (array[-1] == array[0]).all() and (array == array[0]).all()
    return np.array(array[0]) if same else array
