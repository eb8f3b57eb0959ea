"""Sets of indices as bits, and loops that visit only their members."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt64

from batchlp.select import Tree

WORD = 64
NEGLIGIBLE = 1e-14


def in_words(vector: Array) -> Array:
    """Padded to a whole number of words."""
    return jnp.pad(vector, (0, -len(vector) % WORD))


def bit(index: Int[Array, "*shape"]) -> UInt64[Array, "*shape"]:
    return np.uint64(1) << (index & (WORD - 1)).astype(np.uint64)


def each_bit(bits: UInt64[Array, ""], visit: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    def take_lowest(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        bits, carry = state
        return bits & (bits - 1), visit(lax.population_count(~bits & (bits - 1)).astype(np.uint32), carry)

    return lax.while_loop(lambda state: state[0] != 0, take_lowest, (bits, carry))[1]


def each_nonzero(vector: Float[Array, " index"], visit: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """The vector is `in_words`. Finding the non-zeros of a word vectorises, and a test of each entry does not."""

    def take_word(word: Array, carry: Tree) -> Tree:
        run = lax.dynamic_slice_in_dim(vector, word * WORD, WORD, allow_negative_indices=False)
        bits = jnp.where(jnp.abs(run) > NEGLIGIBLE, np.uint64(1) << np.arange(WORD, dtype=np.uint64), np.uint64(0))
        return each_bit(bits.sum(), lambda offset, carry: visit(word * WORD + offset, carry), carry)

    return lax.fori_loop(np.uint32(0), np.uint32(len(vector) // WORD), take_word, carry)
