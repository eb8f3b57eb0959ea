"""Derivatives of an LP's solution in all of its data.

Write the rows as matrix·x - activity = 0, so that columns and activities are all *variables* between two limits. An
optimal basis B holds as many variables as there are rows. The others, N, rest on a limit and move with it. With a
prime for a change, and K = [matrix, -I]:

    value' = cost'·x - duals·matrix'·x + reduced_cost·(limits' of N)     by the envelope theorem
    K_B·variables'_B = -matrix'·x - K_N·(limits' of N)                   so that the rows still hold
    duals'·K_B = (cost' - duals·matrix')_B                               so that B's reduced costs stay zero

The basis is read from the solution, so that any solver's answer has derivatives.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from batchlp.lp import LP, Solution, Status
from batchlp.sparse_matrix import SparseMatrix

ON_LIMIT = 1e-7  # a variable of a scaled LP rests on a limit if it is so near
DEPENDENT = 1e-9  # a column depends on others if they leave only this share of its length unexplained


@jax.custom_jvp
def with_derivatives(lp: LP, solution: Solution) -> Solution:
    """Return the `solution` of a scaled `lp` with no cuts, as a function of that LP. It must have a batch axis."""
    return solution


@with_derivatives.defjvp
def _with_change(primals: tuple[LP, Solution], tangents: tuple[LP, Solution]) -> tuple[Solution, Solution]:
    lp, change = primals[0], tangents[0]
    solution = with_derivatives(*primals)  # so that these changes have derivatives too
    if isinstance(lp.matrix, SparseMatrix):
        change = change._replace(matrix=lp.matrix.with_values(change.matrix.values))
    value, x, row_dual, reduced_cost = jax.vmap(_changes, (lp.axes, lp.axes, 0))(lp, change, solution)
    counts: Any = np.zeros(solution.status.shape, jax.dtypes.float0)
    return solution, Solution(counts, value, value, x, row_dual, reduced_cost, jnp.zeros_like(solution.cut), counts)


@jax.checkpoint  # so that a gradient seeks the basis only if it uses a change that needs one
def _changes(lp: LP, change: LP, solution: Solution) -> list[Array]:
    """The changes of one LP's value, solution, duals and reduced costs."""
    is_optimal = solution.status == Status.OPTIMAL
    point = [jnp.where(is_optimal, array, 0.0) for array in (solution.x, solution.row_dual, solution.reduced_cost)]
    changes = _value_change(change, *point), *_point_changes(lp, change, *point)
    # Without an optimum every result is tied to every number, so that the NaN reaches all of a gradient.
    numbers = change._replace(matrix=getattr(change.matrix, "values", change.matrix))
    any_change = sum(field.sum() for field in numbers)
    return [_defined_if(is_optimal, jnp.where(is_optimal, each, any_change)) for each in changes]


def _value_change(change: LP, x: Array, row_dual: Array, reduced_cost: Array) -> Float[Array, ""]:
    """The optimal value moves as the Lagrangian does, which takes no basis."""
    price = jnp.append(reduced_cost, row_dual)
    lower, upper = _limits(change)
    limit = jnp.where(price > 0, lower, jnp.where(price < 0, upper, 0.0))
    return change.cost @ x - row_dual @ (change.matrix @ x) + price @ limit


def _point_changes(lp: LP, change: LP, x: Array, row_dual: Array, reduced_cost: Array) -> tuple[Array, Array, Array]:
    matrix = lp.matrix.dense() if isinstance(lp.matrix, SparseMatrix) else lp.matrix
    rows, columns = matrix.shape
    system = jnp.hstack([matrix, -jnp.eye(rows)])
    variables = jnp.append(x, matrix @ x)
    price = jnp.append(reduced_cost, row_dual)
    lower, upper = _limits(lp)
    above, below = lax.stop_gradient((variables - lower, upper - variables))
    is_fixed = lower == upper

    # A variable between its limits must be basic, and one with a price must not. The rest fill a degenerate basis,
    # but a fixed one only as a last resort, since it could not follow its limit there.
    claim = jnp.minimum(above, below).clip(0, 1) - jnp.abs(price) - jnp.where(is_fixed, ON_LIMIT, 0.0)
    basic = _independent_columns(*lax.stop_gradient((system, claim)))
    basis = system[:, basic]

    lower_change, upper_change = _limits(change)
    on_lower = jnp.where(is_fixed, price >= 0, above < below)
    rests = (jnp.minimum(above, below) <= ON_LIMIT) | (jnp.abs(price) > ON_LIMIT)
    moves = jnp.where(rests.at[basic].set(False), jnp.where(on_lower, lower_change, upper_change), 0.0)
    moves = moves.at[basic].add(jnp.linalg.solve(basis, -(change.matrix @ x) - system @ moves), unique_indices=True)

    cost_change = change.cost - row_dual @ change.matrix
    dual_change = jnp.linalg.solve(basis.T, jnp.pad(cost_change, (0, rows))[basic])
    return moves[:columns], dual_change, cost_change - dual_change @ matrix


def _limits(lp: LP) -> tuple[Float[Array, " variable"], Float[Array, " variable"]]:
    return jnp.append(lp.lower, lp.row_lower), jnp.append(lp.upper, lp.row_upper)


def _independent_columns(system: Float[Array, "row variable"], claim: Float[Array, " variable"]) -> Int[Array, " row"]:
    """A basis, by Gram-Schmidt: each step takes the column with the best claim of those that are still independent."""
    least_length = DEPENDENT * jnp.linalg.norm(system, axis=0)

    def take_one(unexplained: Array, _: None) -> tuple[Array, Array]:
        length = jnp.linalg.norm(unexplained, axis=0)
        chosen = jnp.where(length > least_length, claim, -jnp.inf).argmax()
        direction = unexplained[:, chosen] / length[chosen]
        return unexplained - jnp.outer(direction, direction @ unexplained), chosen

    return lax.scan(take_one, system, length=len(system))[1]


def _defined_if(is_optimal: Bool[Array, ""], change: Array) -> Array:
    """The change, or NaN for an LP with no optimum.

    A product with NaN would also spoil a gradient that does not use this LP, since 0·NaN is NaN. So this is an
    identity with a transpose of its own, which lets a zero through.
    """

    def spoil(keep_zeros: bool, _: object, array: Array) -> Array:
        return jnp.where(is_optimal | (keep_zeros & (array == 0)), array, jnp.nan)

    return lax.custom_linear_solve(lambda array: array, change, partial(spoil, False), partial(spoil, True))
