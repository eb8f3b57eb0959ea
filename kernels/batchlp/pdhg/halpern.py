"""The reflected Halpern iteration on PDHG's step, with restarts and step sizes that adapt to each coordinate.

What is iterated is the move from the last restart's point, the *anchor*. The anchor's residuals are found in float64,
so rounding errs by a share of the move and not of the point, and an iteration in float32 reaches any tolerance.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from batchlp.pdhg.rows import Rows, Task, widened
from batchlp.select import greatest, tree_where

OVERDUE = 0.03  # a restart is due after this share of an LP's steps, so that a hard LP gets ever longer epochs
LEAST_REACH = 2e-4
GROWING, SHRINKING, WEIGHING = 0.8, 0.4, 0.5  # the share, in logarithms, that a new move has in an estimate


class Point(NamedTuple):
    x: Float[Array, " column"]
    y: Float[Array, " dual"]


class Reach(NamedTuple):
    """How far each coordinate is expected to move: among its own side's, and the duals against the primals."""

    shares: Point
    weight: Float[Array, ""]

    @staticmethod
    def even(point: Point) -> Reach:
        return Reach(jax.tree.map(jnp.ones_like, point), jnp.ones(()))

    def after(self, move: Point) -> Reach:
        """A column that rests on a bound soon stops holding back the duals, and one that drifts soon speeds up."""
        longest = jax.tree.map(lambda side: greatest(jnp.abs(side)) + 1e-15, move)

        def updated(shares: Array, side: Array, longest: Array) -> Array:
            ratio = (jnp.abs(side) / longest + LEAST_REACH) / shares
            shares *= jnp.exp(jnp.where(ratio > 1, GROWING, SHRINKING) * jnp.log(ratio))
            return shares / greatest(shares)

        imbalance = jnp.clip(longest.y / longest.x / self.weight, 1e-2, 1e2)
        weight = jnp.clip(self.weight * imbalance**WEIGHING, 1e-8, 1e8)
        return Reach(jax.tree.map(updated, self.shares, move, longest), weight)


class Epoch(NamedTuple):
    """The iteration since the last restart."""

    anchor: Point
    move: Point  # in the iteration's precision
    reach: Reach
    age: Int[Array, ""]

    @staticmethod
    def at(point: Point, reach: Reach, dtype: Any) -> Epoch:
        return Epoch(point, jax.tree.map(lambda side: jnp.zeros_like(side, dtype), point), reach, jnp.zeros((), int))

    def restarted(self, point: Point, reach: Reach) -> Epoch:
        return Epoch.at(point, reach, self.move.x.dtype)


class Saddle(NamedTuple):
    """An LP as a saddle-point problem in the move from an anchor, with a step size for each coordinate."""

    rows: Rows
    reduced_cost: Float[Array, " column"]
    lower: Float[Array, " column"]
    upper: Float[Array, " column"]
    to_zero: Float[Array, " dual"]
    sizes: Point

    @staticmethod
    def around(task: Task, rows: Rows, epoch: Epoch, slope: Float[Array, " coupled"]) -> Saddle:
        """θ is measured from a plane with this slope. Its lower bound is among the rows."""
        lp = task.lp
        (x, y) = epoch.anchor
        dtype = epoch.move.x.dtype
        activity = rows.times(x)
        reduced_cost = lp.cost - rows.weighted(y)
        reduced_cost += task.of_epigraph(reduced_cost) * widened(slope, len(x))
        cuts = rows.cuts + task.of_epigraph(rows.cuts)[:, None] * slope[None]
        rows = Rows(rows.matrix, cuts, rows.lower - activity, rows.upper - activity)
        parts = rows, reduced_cost, task.with_epigraph(lp.lower, -jnp.inf) - x, lp.upper - x, -y
        rows, reduced_cost, lower, upper, to_zero = _rounded(parts, dtype)
        return Saddle(rows, reduced_cost, lower, upper, to_zero, _step_sizes(rows, lp.lower < lp.upper, epoch.reach))

    def step(self, move: Point) -> Point:
        rows, (primal, dual) = self.rows, self.sizes
        x = jnp.clip(move.x - primal * (self.reduced_cost - rows.weighted(move.y)), self.lower, self.upper)
        y = move.y - dual * rows.times(2 * x - move.x)
        return Point(x, jnp.clip(self.to_zero, y + dual * rows.lower, y + dual * rows.upper))


def _rounded(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda array: array.astype(dtype) if array.dtype == float else array, tree)


def _step_sizes(rows: Rows, movable: Array, reach: Reach) -> Point:
    """Pock and Chambolle's preconditioner, which keeps the operator's norm below one for any positive weights."""
    (x, y), weight = _rounded(reach, rows.cuts.dtype)
    limited = jnp.isfinite(rows.lower) | jnp.isfinite(rows.upper)
    column_sums = rows.magnitudes().weighted(jnp.where(limited, y, 0))
    row_sums = rows.magnitudes().times(jnp.where(movable, x, 0))
    return Point(
        x / jnp.where(column_sums > 0, column_sums, 1) / weight,
        0.998 * weight * y / jnp.where(row_sums > 0, row_sums, 1),
    )


def _mean_slope(task: Task, rows: Rows, y: Float[Array, " dual"]) -> Float[Array, " coupled"]:
    """θ's slope along the cuts that bind. Cuts are nearly parallel, and only without it do they differ clearly."""
    pull = -task.of_epigraph(rows.cuts)
    weights = jnp.where(pull > 0, 1e-9 - y[rows.own :], 0)
    total = weights @ pull
    return (1 - task.epigraph) * (weights[:, None] * rows.cuts).sum(0) / jnp.where(total > 0, total, 1)


def iterate(task: Task, rows: Rows, epoch: Epoch, count: int, steps: Int[Array, ""]) -> tuple[Epoch, Point]:
    """Take `count` steps, which make `steps` for this LP, and restart if that is due. Also returns the best point."""
    slope = _mean_slope(task, rows, epoch.anchor.y)
    dtype = epoch.move.x.dtype

    def halpern(index: Array | int, move: Point, stepped: Point) -> Point:
        kept = 1 - 1 / (epoch.age + index + 2).astype(dtype)
        return jax.tree.map(lambda new, old: kept * (2 * new - old), stepped, move)

    with jax.default_matmul_precision("highest"):  # or a GPU would round float32 products to ten bits
        saddle = Saddle.around(task, rows, epoch, slope)
        move = lax.fori_loop(0, count - 1, lambda index, move: halpern(index, move, saddle.step(move)), epoch.move)
        stepped = saddle.step(move)
    epoch = epoch._replace(move=halpern(count - 1, move, stepped), age=epoch.age + count)

    point = _reached(task, saddle, epoch.anchor, stepped, slope)
    restarted = epoch.restarted(point, epoch.reach.after(jax.tree.map(lambda side: side.astype(float), stepped)))
    return tree_where(epoch.age.astype(float) >= OVERDUE * steps.astype(float), restarted, epoch), point


def _reached(task: Task, saddle: Saddle, anchor: Point, move: Point, slope: Float[Array, " coupled"]) -> Point:
    """The anchor plus a move. Whatever moved to a bound or to zero is exactly there, despite rounding."""
    lp = task.lp
    step = move.x.astype(float)
    x = anchor.x + step + widened(task.epigraph, len(step)) * (slope @ step[: task.coupled])
    x = jnp.where(move.x <= saddle.lower, lp.lower, jnp.where(move.x >= saddle.upper, lp.upper, x))
    return Point(x, jnp.where(move.y == saddle.to_zero, 0, anchor.y + move.y.astype(float)))
