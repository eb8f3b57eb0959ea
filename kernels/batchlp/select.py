"""Picking entries of an array quickly.

XLA does not vectorise `argmax` on a CPU. Non-negative floats order as their bit patterns do, so with the index
written over the lowest bits, one integer `max` finds both. Entries that close to each other count as tied.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

Tree = TypeVar("Tree")


def _mask(size: int) -> int:
    return (1 << (size - 1).bit_length()) - 1


def tag(values: Float[Array, " n"], size: int, first: Array | int = 0) -> Int[Array, " n"]:
    """Keys that order as the non-negative `values` do. Negative values get negative keys."""
    whole = jnp.int32 if values.dtype == jnp.float32 else jnp.int64
    bits = lax.bitcast_convert_type(values, whole)
    return (bits & ~_mask(size)) | (jnp.asarray(first, whole) + jnp.arange(len(values), dtype=whole))


def signed_tag(values: Float[Array, "*shape"], size: int, index: Int[Array, "..."]) -> Int[Array, "*shape"]:
    """Keys that order as `values` of any sign do."""
    bits = lax.bitcast_convert_type(values, jnp.int64)
    return (jnp.where(bits < 0, bits ^ (2**63 - 1), bits) & ~_mask(size)) | index


def index_of(key: Int[Array, ""], size: int) -> Int[Array, ""]:
    return key & _mask(size)


def largest(values: Float[Array, " n"]) -> Int[Array, ""]:
    """The index of the largest value, if any is non-negative."""
    return index_of(tag(values, len(values)).max(), len(values))


def highest_along(values: Float[Array, "*shape"], axis: int) -> Int[Array, "*rest"]:
    """The index of the highest value along an axis. On a GPU a long `argmax` would store its whole input."""
    size = values.shape[axis]
    return index_of(signed_tag(values, size, lax.broadcasted_iota(jnp.int64, values.shape, axis)).max(axis=axis), size)


def greatest(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The maximum, or zero if that is more. XLA vectorises a maximum of integers, but not one of floats."""
    return lax.bitcast_convert_type(lax.bitcast_convert_type(values, jnp.int64).max(initial=0), values.dtype)


def least(values: Float[Array, "n *rest"]) -> Float[Array, "*rest"]:
    """The minimum along the first axis, or zero if that is more. It compares integers, as `greatest` does."""
    bits = lax.bitcast_convert_type(values, jnp.int64).min(axis=0)
    return lax.bitcast_convert_type(jnp.maximum(bits, 0), values.dtype)


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]`, clamped, without the arithmetic for negative indices that a tight loop would pay for."""
    if not array.shape[axis]:
        return array.sum(axis)
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)` without a scatter, which XLA cannot place inside a natively compiled loop."""
    return lax.dynamic_update_index_in_dim(array, value.astype(array.dtype), index, 0, allow_negative_indices=False)


def add(array: Array, index: Array, value: Array) -> Array:
    return put(array, index, entry(array, index) + value)


def tree_where(flag: Bool[Array, ""], one: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), one, other)


def barrier(tree: Tree) -> Tree:
    """Worked out here. XLA would repeat the arithmetic in every loop that reads it, and take longer to compile."""
    return lax.optimization_barrier(tree)


def when(flag: Bool[Array, ""], change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """The tree, changed if the flag is set. A loop of one trip or none works in place, where a condition would copy."""
    return lax.while_loop(lambda loop: loop[0], lambda loop: (jnp.asarray(False), change(loop[1])), (flag, tree))[1]


def gather(array: Float[Array, " n"], indices: Int[Array, " k"]) -> Float[Array, " k"]:
    """`array[indices]`, clamped. An empty array gives zeros."""
    return array.at[indices].get(mode="clip", wrap_negative_indices=False) if len(array) else jnp.zeros(len(indices))
