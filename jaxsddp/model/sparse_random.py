"""Random matrices that are given sparse, and stay so in `matrix @ expression`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from jaxsddp.errors import InputError
from jaxsddp.model.arguments import numbers
from jaxsddp.model.random import Draws, Random, common_owner, product_shape, realise
from jaxsddp.model.sparse import Sparse, is_sparse, sums


@dataclass(frozen=True, eq=False)
class SparseRandom(Random):
    """A random matrix whose non-zeros lie in known places.

    Its transpose, its multiples and its products with vectors cost work for those places alone. Any other operation
    sees the dense matrix.
    """

    row: ndarray
    column: ndarray
    entries: Random

    @staticmethod
    def of(shape: tuple[int, ...], row: ndarray, column: ndarray, entries: Random) -> SparseRandom:
        def dense(draws: Draws) -> ndarray:
            matrices = np.zeros((len(draws.node), *shape))
            matrices[:, row, column] = entries.evaluate(draws)
            return matrices

        return SparseRandom(entries.owner, shape, dense, row, column, entries)

    @property
    def T(self) -> SparseRandom:
        return SparseRandom.of(self.shape[::-1], self.column, self.row, self.entries)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        operands = [value if isinstance(value, Random) else numbers(value) for value in inputs]
        others = [value for value in operands if value is not self]
        ranks = [len(value.shape) for value in others]
        is_multiple = ranks == [0] and (ufunc is np.multiply or (ufunc is np.divide and operands[0] is self))
        if is_multiple or ufunc is np.negative:
            entries = ufunc(*(self.entries if value is self else value for value in operands))
            return SparseRandom.of(self.shape, self.row, self.column, entries)
        if ufunc is np.matmul and ranks == [1]:
            product_shape(*(value.shape for value in operands))
            return (self if operands[0] is self else self.T)._times(others[0])
        return super().__array_ufunc__(ufunc, method, *operands)

    def _times(self, vector: Random | ndarray) -> Random:
        terms = self.entries * vector[self.column]
        owner = common_owner(self.owner, terms.owner)
        return Random(
            owner, self.shape[:1], lambda draws: sums(realise(terms, draws, terms.shape), self.row, self.shape[0])
        )


class Pattern:
    """The places at which any of some sparse matrices has a non-zero."""

    def __init__(self, matrices: Any, place: str) -> None:
        self.place = place
        self.shape = Sparse.of(matrices[0]).shape
        self.places = np.unique(np.concatenate([places for places, _ in map(self._entries, matrices)]))

    @staticmethod
    def of(values: Any, place: str) -> Pattern | None:
        """The pattern of a list of sparse matrices, or None for any other values."""
        is_list = isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object)
        return Pattern(values, place) if is_list and np.iterable(values) and any(map(is_sparse, values)) else None

    def _entries(self, matrix: Any) -> tuple[ndarray, ndarray]:
        sparse = Sparse.of(matrix)
        if sparse.shape != self.shape or sparse.varies:
            raise InputError(
                f"{self.place}: the matrices of a random input have shapes {self.shape} and {np.shape(matrix)}"
            )
        return sparse.row.astype(int) * self.shape[1] + sparse.column, sparse.values

    def values(self, matrices: Any) -> Float[ndarray, "matrix entry"]:
        table = np.zeros((len(matrices), len(self.places)))
        for line, (places, values) in zip(table, map(self._entries, matrices), strict=True):
            for stray in np.setdiff1d(places, self.places)[:1].tolist():
                raise InputError(
                    f"{self.place}: a fresh draw has a non-zero at {divmod(stray, self.shape[1])}, where none of the "
                    "openings had one; let the sampler's matrices share one pattern"
                )
            line[self.places.searchsorted(places)] = values
        return table

    def sampler(self, sampler: Callable[..., Any]) -> Callable[..., ndarray]:
        return lambda rng, count: self.values(sampler(rng, count))

    def matrix(self, entries: Random) -> SparseRandom:
        row, column = np.divmod(self.places, self.shape[1])
        return SparseRandom.of(self.shape, row, column, entries)
