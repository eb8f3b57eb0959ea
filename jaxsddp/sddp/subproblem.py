"""The LPs of a stage at given states, and the cuts that their duals certify."""

from __future__ import annotations

import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from batchlp import LP, Batch, Solution, Status
from batchlp.lp import batch_axis
from batchlp.select import gather, once
from batchlp.sparse_matrix import SparseMatrix
from jaxsddp.cuts.cost_to_go import Future
from jaxsddp.presolve import Tables, of_stage


def pick(table: Any, rank: int, stage: Array, openings: Int[Array, " batch"]) -> Any:
    """A stage's entry of a table, for each of these openings if it differs between them."""
    return of_stage(table, stage) if table.ndim == rank + 1 else by_opening(table, stage, openings)


def by_opening(table: Any, stage: Array, openings: Int[Array, " batch"]) -> Any:
    own = of_stage(table, stage)
    return own[openings] if isinstance(own, SparseMatrix) else gather(own, openings)


def _times(matrix: Any, vectors: Float[Array, "batch column"]) -> Float[Array, "batch row"]:
    """A dense one is small, and is multiplied out: a call to a library would cost more than its products."""
    if isinstance(matrix, SparseMatrix):
        return jax.vmap(operator.matmul, (batch_axis(matrix, 2), 0))(matrix, vectors)
    return (_each(matrix, 2) * vectors[:, None, :]).sum(axis=2)


def _weighted(weights: Float[Array, "batch row"], matrix: Any) -> Float[Array, "batch column"]:
    if isinstance(matrix, SparseMatrix):
        return jax.vmap(operator.matmul, (0, batch_axis(matrix, 2)))(weights, matrix)
    return (_each(matrix, 2) * weights[:, :, None]).sum(axis=1)


def _each(array: Array, rank: int = 1) -> Array:
    return array if array.ndim > rank else array[None]


def exogenous_after(
    tables: Tables,
    stage: Array,
    states: Float[Array, "group state"],
    group: Int[Array, " batch"],
    openings: Int[Array, " batch"],
) -> Float[Array, "batch exogenous"]:
    lagged = gather(_times(of_stage(tables.lag, stage), states[:, tables.decided :]), group)
    return by_opening(tables.scale, stage, openings) * lagged + by_opening(tables.shift, stage, openings)


def pose(
    tables: Tables,
    future: Future,
    stage: Array,
    states: Float[Array, "group state"],
    moves: Float[Array, "group lever"],
    group: Int[Array, " batch"],
    openings: Int[Array, " batch"],
    used: Array,
) -> Batch:
    """One LP for each opening listed, from the incoming state and the moved levers of its group."""
    decided, (stage, group, openings) = tables.decided, once((stage, group, openings))
    lp = LP(*(pick(table, rank, stage, openings) for table, rank in zip(tables.lp, LP.ranks(), strict=True)))
    exogenous = exogenous_after(tables, stage, states, group, openings)
    incoming = pick(tables.incoming, 2, stage, openings)
    taken = _times(incoming, gather(states[:, :decided], group)) + _times(of_stage(tables.effect, stage), exogenous)
    upper = lp.upper
    if moves.shape[1]:
        taken += _times(of_stage(tables.lever_rows, stage), moves)[group]
        upper = _each(upper) + _times(of_stage(tables.lever_upper, stage), moves)[group]
    lp = lp._replace(
        row_lower=_each(lp.row_lower) - taken,
        row_upper=_each(lp.row_upper) - taken,
        lower=lp.lower.at[..., decided].set(future.floor[stage + 1]),
        upper=upper,
    )
    parameters = jnp.concatenate([exogenous, jnp.ones((len(openings), 1))], axis=1)
    pool = (stage + 1) * future.nodes + by_opening(tables.node, stage, openings)
    return Batch(lp, future.cuts, parameters, pool, used)


def slopes(
    tables: Tables, stage: Array, openings: Int[Array, " batch"], solution: Solution
) -> Float[Array, "batch state"]:
    """How each certified bound moves with the incoming state."""
    return slopes_before(tables, stage, openings, *slopes_within(tables, stage, openings, solution))


def slopes_within(
    tables: Tables, stage: Array, openings: Int[Array, " batch"], solution: Solution
) -> tuple[Float[Array, "batch decided"], Float[Array, "batch exogenous"]]:
    """In the decided states that come in, and in the exogenous ones that go out."""
    decided = -_weighted(solution.row_dual, pick(tables.incoming, 2, stage, openings))
    outgoing = solution.cut[:, tables.decided + 1 : -1] - _weighted(solution.row_dual, of_stage(tables.effect, stage))
    return decided, outgoing


def slopes_before(
    tables: Tables, stage: Array, openings: Int[Array, " batch"], decided: Array, outgoing: Array
) -> Float[Array, "batch state"]:
    """The slopes in the incoming exogenous states follow by the chain rule."""
    exogenous = _weighted(outgoing * by_opening(tables.scale, stage, openings), of_stage(tables.lag, stage))
    return jnp.concatenate([decided, exogenous], axis=1)


def opening_cuts(
    tables: Tables,
    stage: Array,
    states: Float[Array, "batch state"],
    openings: Int[Array, " batch"],
    solution: Solution,
) -> tuple[Float[Array, "batch width"], Float[Array, " batch"]]:
    """Each LP's cut and its height at the state. An infeasible LP gives a feasibility cut and its depth."""
    solved = solution.status == Status.OPTIMAL
    usable = solved | (solution.status == Status.INFEASIBLE)
    constant = jnp.where(solved, by_opening(tables.constant, stage, openings), 0.0)
    height = jnp.where(usable, solution.bound + constant, 0.0)
    slope = jnp.where(usable[:, None], slopes(tables, stage, openings, solution), 0.0)
    return cut_rows(tables, states, slope, height, jnp.where(solved, -1.0, 0.0)), height


def cut_rows(tables: Tables, states: Array, slope: Array, height: Array, theta: Array) -> Float[Array, "batch width"]:
    intercept = height - (slope * states).sum(axis=1)
    parts = [slope[:, : tables.decided], theta[:, None], slope[:, tables.decided :], intercept[:, None]]
    return jnp.concatenate(parts, axis=1)


def point_of(state: Float[Array, " state"], theta: Array, decided: int) -> Float[Array, " width"]:
    return jnp.concatenate([state[:decided], jnp.reshape(theta, 1), state[decided:], jnp.ones(1)])
