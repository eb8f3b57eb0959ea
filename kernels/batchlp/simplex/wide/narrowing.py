"""A loop over lanes that narrows as they finish."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

State = TypeVar("State")


def narrowing_loop(
    advance: Callable[[Any, State], State],
    is_busy: Callable[[State], Bool[Array, " lane"]],
    given: Any,
    state: State,
    widths: Sequence[int] = (),
    stragglers: int = 0,
) -> State:
    """Repeat `state = advance(given, state)` until no lane is busy, but for so many `stragglers`.

    Every array of `state` has the lane as its first axis, and `given.at(lanes)` is what those lanes read. Once the busy
    lanes fit the next of the falling `widths`, they are gathered into a loop of that width. `advance` must leave a lane
    that is not busy as it is.
    """
    width = widths[0] if widths else stragglers

    def too_busy(state: State) -> Bool[Array, ""]:
        return is_busy(state).sum(dtype=jnp.int32) > width if width else is_busy(state).any()

    state = lax.while_loop(too_busy, lambda state: advance(given, state), state)
    if not widths:
        return state
    lanes = first_set(is_busy(state), width)
    part = narrowing_loop(advance, is_busy, given.at(lanes), take(state, lanes), widths[1:], stragglers)
    return jax.tree.map(lambda whole, new: whole.at[lanes].set(new, mode="promise_in_bounds"), state, part)


def first_set(flags: Bool[Array, " lane"], count: int) -> Int[Array, " count"]:
    """The first `count` lanes whose flag is set. If there are fewer, a lane whose flag is not set fills the rest."""
    rank = jnp.where(flags, jnp.cumsum(flags, dtype=jnp.int32) - 1, count)
    filler = jnp.full(count, jnp.argmin(flags), jnp.int32)
    return filler.at[rank].set(jnp.arange(len(flags), dtype=jnp.int32), mode="drop")


def take(tree: State, lanes: Int[Array, " lane"]) -> State:
    """These lanes of every array."""
    return jax.tree.map(lambda array: array.at[lanes].get(mode="promise_in_bounds", wrap_negative_indices=False), tree)
