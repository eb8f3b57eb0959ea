"""Reading a stage's entries from the tables inside a compiled program, for a batch of openings."""

from __future__ import annotations

import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from batchlp.lp import batch_axis
from batchlp.select import gather
from batchlp.sparse_matrix import SparseMatrix
from jaxsddp.presolve.tables import Saddle, Tables, of_stage


def pick(table: Any, rank: int, stage: Array, openings: Int[Array, " batch"]) -> Any:
    """A stage's entry of a table, which has `rank` axes. It gains a batch axis if it differs between openings."""
    return of_stage(table, stage) if table.ndim == rank + 1 else by_opening(table, stage, openings)


def by_opening(table: Any, stage: Array, openings: Int[Array, " batch"]) -> Any:
    own = of_stage(table, stage)
    return own[openings] if isinstance(own, SparseMatrix) else gather(own, openings)


def batched(array: Array, rank: int = 1) -> Array:
    """The array with a batch axis, of length one if it had only its own `rank` axes."""
    return array if array.ndim > rank else array[None]


def times(matrix: Any, vectors: Float[Array, "batch column"]) -> Float[Array, "batch row"]:
    """matrix · vector. A dense matrix is small, and is multiplied out: a call to a library would cost more."""
    if isinstance(matrix, SparseMatrix):
        return jax.vmap(operator.matmul, (batch_axis(matrix, 2), 0))(matrix, vectors)
    return (batched(matrix, 2) * vectors[:, None, :]).sum(axis=2)


def weighted_rows(weights: Float[Array, "batch row"], matrix: Any) -> Float[Array, "batch column"]:
    """weights · matrix."""
    if isinstance(matrix, SparseMatrix):
        return jax.vmap(operator.matmul, (0, batch_axis(matrix, 2)))(weights, matrix)
    return (batched(matrix, 2) * weights[:, :, None]).sum(axis=1)


def exogenous_after(
    tables: Tables,
    stage: Array,
    states: Float[Array, "trial state"],
    trials: Int[Array, " batch"],
    openings: Int[Array, " batch"],
) -> Float[Array, "batch exogenous"]:
    """The exogenous states that leave a stage: scale ⊙ (lag · incoming) + shift. They depend on no decision.

    Beliefs are then divided by their sum, which is Bayes' rule.
    """
    lagged = gather(times(of_stage(tables.lag, stage), states[:, tables.endogenous :]), trials)
    after = by_opening(tables.scale, stage, openings) * lagged + by_opening(tables.shift, stage, openings)
    if not tables.has_beliefs:
        return after
    is_belief = tables.saddle.is_belief[None]  # type: ignore[union-attr, index]
    total = jnp.where(is_belief, after, 0.0).sum(axis=1, keepdims=True)
    return after / jnp.where(is_belief & (total > 0), total, 1.0)


def likelihood_ratios(
    tables: Tables, stage: Array, states: Float[Array, "batch state"]
) -> Float[Array, "batch opening"]:
    """How many times as likely as the tables say each opening is, under the beliefs in these incoming states."""
    lagged = times(of_stage(tables.lag, stage), states[:, tables.endogenous :])
    return jnp.where(tables.saddle.is_belief[None], lagged, 0.0) @ of_stage(tables.scale, stage).T  # type: ignore[union-attr, index]


def price_costs(
    saddle: Saddle, stage: Array, openings: Int[Array, " batch"], exogenous: Float[Array, "batch exogenous"]
) -> Float[Array, "batch column"]:
    """What the outgoing prices add to the cost of each column."""
    return times(pick(saddle.price_cost, 2, stage, openings), exogenous)
