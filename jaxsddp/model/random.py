"""Data that differ by opening."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from numpy.lib.mixins import NDArrayOperatorsMixin

from jaxsddp.errors import InputError


class Draws(NamedTuple):
    """The outcomes of one stage: each opening's node, and its value of every random input."""

    node: Int[ndarray, " opening"]
    inputs: Sequence[Float[ndarray, "opening ..."]]


@dataclass(frozen=True, eq=False)
class Random(NDArrayOperatorsMixin):
    """An array with one value for each opening of a stage. Operators, indexing and NumPy's ufuncs apply to it.

    It is a recipe, not numbers, so that the same model can be evaluated on fresh draws.
    """

    owner: object
    shape: tuple[int, ...]
    evaluate: Callable[[Draws], Float[ndarray, "opening ..."]]

    def positions(self) -> Int[ndarray, "..."]:
        return np.arange(int(np.prod(self.shape))).reshape(self.shape)

    def take(self, positions: Int[ndarray, "..."]) -> Random:
        """The elements at these positions of the flattened array."""

        def evaluate(draws: Draws) -> ndarray:
            return self.evaluate(draws).reshape(len(draws.node), -1)[:, positions]

        return Random(self.owner, np.shape(positions), evaluate)

    def __getitem__(self, index: Any) -> Random:
        return self.take(self.positions()[index])

    def __iter__(self) -> Iterator[Random]:
        return map(self.take, self.positions())

    def __bool__(self) -> bool:
        raise InputError("a random value is neither true nor false: it differs by opening")

    def sum(self, axis: int | None = None) -> Random:
        axes = tuple(range(-len(self.shape), 0)) if axis is None else range(-len(self.shape), 0)[axis]
        return Random(self.owner, self.positions().sum(axes).shape, lambda draws: self.evaluate(draws).sum(axes))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.nout != 1:
            return NotImplemented
        operands = [value if isinstance(value, Random) else numbers(value) for value in inputs]
        if ufunc is np.matmul:
            return matrix_product(*operands)
        owner = common_owner(*(value.owner for value in operands if isinstance(value, Random)))
        shape = common_shape(*(value.shape for value in operands))
        return Random(owner, shape, lambda draws: ufunc(*(realise(v, draws, shape) for v in operands)).astype(float))

    def _not_in_place(self, other: Any) -> Any:
        """Python then takes `a /= b` for `a = a / b`."""
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = __imod__ = __ipow__ = __imatmul__ = _not_in_place


def numbers(value: Any) -> Float[ndarray, "..."]:
    """A copy as floats, so that a later change to the caller's array does not reach the model."""
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"expected a number or a regular array of numbers, not {value!r:.80}") from None


def realise(value: Random | ndarray, draws: Draws, shape: tuple[int, ...]) -> Float[ndarray, "*opening ..."]:
    """The value in this shape, after an axis of openings if it is random."""
    if not isinstance(value, Random):
        return np.broadcast_to(value, shape)
    aligned = value.evaluate(draws).reshape(len(draws.node), *(1,) * (len(shape) - len(value.shape)), *value.shape)
    return np.broadcast_to(aligned, (len(draws.node), *shape))


def matrix_product(left: Any, right: Any) -> Any:
    """`left @ right` for vectors and matrices, from their own indexing, product and sum."""
    if not (0 < len(left.shape) <= 2 and 0 < len(right.shape) <= 2 and left.shape[-1] == right.shape[0]):
        raise InputError(f"cannot take the matrix product of shapes {left.shape} and {right.shape}")
    return (left * right).sum(-1) if len(right.shape) == 1 else (left[..., None] * right).sum(-2)


def common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    if len(set(shapes)) == 1:
        return shapes[0]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"shapes {' and '.join(map(str, shapes))} do not match") from None


def common_owner(*owners: object) -> object:
    distinct = {owner for owner in owners if owner is not None}
    if len(distinct) > 1:
        mixed = " and ".join(sorted(map(str, distinct)))
        raise InputError(f"an expression mixes {mixed}: only a state carries a value from one stage to the next")
    return distinct.pop() if distinct else None
