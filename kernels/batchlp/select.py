"""Finding the largest entry of an array quickly.

XLA does not vectorise `argmax` on a CPU. Non-negative floats order as their bit patterns do, so with the index
written over the lowest bits, one integer `max` finds both. Entries that close to each other count as tied.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int


def _mask(size: int) -> int:
    return (1 << (size - 1).bit_length()) - 1


def tag(values: Float[Array, " n"], size: int, first: Array | int = 0) -> Int[Array, " n"]:
    """Keys that order as the non-negative `values` do. Negative values get negative keys."""
    bits = lax.bitcast_convert_type(values, jnp.int64)
    return (bits & ~_mask(size)) | (first + jnp.arange(len(values)))


def index_of(key: Int[Array, ""], size: int) -> Int[Array, ""]:
    return key & _mask(size)


def largest(values: Float[Array, " n"]) -> Int[Array, ""]:
    """The index of the largest value, if any is non-negative."""
    return index_of(tag(values, len(values)).max(), len(values))
