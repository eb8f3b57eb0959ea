"""One round of one LP: iterate, price the cuts, and see whether the point is ripe for a certificate."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from batchlp.certificate import certify
from batchlp.lp import Solution, Status
from batchlp.pdhg.halpern import Epoch, Point, iterate
from batchlp.pdhg.repair import FAR, repair
from batchlp.pdhg.rows import Rows, Task
from batchlp.select import tree_where

ITERATIONS_A_ROUND = 25


class Progress(NamedTuple):
    epoch: Epoch
    point: Point  # the best so far
    slots: Float[Array, "slot width"]  # the working set: an iteration sees no other cut
    pool: Int[Array, ""]
    steps: Int[Array, ""]
    ripe: Bool[Array, ""]  # the point seems to be within the tolerance


def begin(task: Task, progress: Progress) -> Progress:
    """Take up an LP from where another ended. Slots are emptied if their cuts come from another pool."""
    lp, (x, y) = task.lp, progress.point
    slots = jnp.where(progress.pool == task.pool, progress.slots, 0)
    rows, x = Rows.of(task, slots), jnp.clip(x, lp.lower, lp.upper)
    point = Point(_resting(task, rows, x), jnp.where(jnp.isfinite(jnp.where(y > 0, rows.lower, rows.upper)), y, 0))
    epoch = progress.epoch.restarted(point, progress.epoch.reach)
    return Progress(epoch, point, slots, task.pool, jnp.zeros((), int), jnp.asarray(False))


def play_round(task: Task, progress: Progress, tolerance: Float[Array, ""]) -> Progress:
    steps = progress.steps + ITERATIONS_A_ROUND
    rows = Rows.of(task, progress.slots)
    epoch, point = iterate(task, rows, progress.epoch, ITERATIONS_A_ROUND, steps)
    progress = progress._replace(epoch=epoch, point=point, steps=steps)

    x, y = _settled(task, rows, point)
    cut = task.cuts.deepest(task.point(x), task.pool)
    held = progress.slots @ task.point(x)
    size = jnp.where(task.of_epigraph(cut) != 0, jnp.abs(task.lp.cost @ x), jnp.abs(cut) @ jnp.abs(task.point(x)))
    depth = cut @ task.point(x)
    allowed = tolerance * (1 + size)
    missed = depth - held.max(initial=0) > 0.2 * allowed

    # Repair is worth its cost only where the gap would be closed, were every far bound near x.
    lower, upper = task.lp.lower, task.lp.upper
    nearby = task.lp._replace(
        lower=jnp.where(x - lower > FAR, x - 1, lower), upper=jnp.where(upper - x > FAR, x + 1, upper)
    )
    rough = certify(nearby, task.parameters, x, y[: rows.own], -y[rows.own : -1] @ progress.slots)
    ripe = ~missed & (depth <= allowed) & rough.optimal(tolerance, tolerance)
    return tree_where(missed, _admitted(progress, cut, held, rows.own), progress)._replace(ripe=ripe)


def _admitted(progress: Progress, cut: Float[Array, " width"], held: Float[Array, " slot"], own: int) -> Progress:
    """Restart with a cut in the idlest slot."""
    (x, y) = progress.point
    reach = progress.epoch.reach
    usefulness = jnp.where(y[own:-1] < 0, -y[own:-1], held - held.max())
    slot = jnp.argmin(jnp.where(progress.slots.any(1), usefulness, -jnp.inf))
    here = jnp.arange(len(y)) == own + slot
    point = Point(x, jnp.where(here, 0, y))
    shares = Point(reach.shares.x, jnp.where(here, 1, reach.shares.y))
    return progress._replace(
        epoch=progress.epoch.restarted(point, reach._replace(shares=shares)),
        point=point,
        slots=jnp.where(here[own:-1, None], cut[None], progress.slots),
    )


def _resting(task: Task, rows: Rows, x: Float[Array, " column"]) -> Float[Array, " column"]:
    """With θ as low as the slots and its bound allow."""
    pull = -task.of_epigraph(rows.cuts)
    excess = rows.of_cuts(task.with_epigraph(x, 0)) - rows.upper[rows.own :]
    theta = jnp.where(pull > 0, excess / pull, -jnp.inf).max()
    return task.with_epigraph(x, jnp.where(theta > -jnp.inf, theta, task.of_epigraph(x)))


def _settled(task: Task, rows: Rows, point: Point) -> Point:
    """With θ at rest, and the duals of the cuts that hold it up scaled to pay its cost exactly."""
    pull = -task.of_epigraph(rows.cuts)
    of_cuts = point.y[rows.own :]
    paid = -of_cuts @ pull
    of_cuts *= jnp.where((pull != 0) & (paid > 0), task.of_epigraph(task.lp.cost) / paid, 1)
    return Point(_resting(task, rows, point.x), jnp.concatenate([point.y[: rows.own], of_cuts]))


def answer(task: Task, progress: Progress, tolerance: Float[Array, ""]) -> Solution:
    """What a ripe point proves, in float64. Any other, and one that proves too little, is `FAILED`."""
    rows = Rows.of(task, progress.slots)
    x, y = _settled(task, rows, progress.point)
    y = repair(task.lp, rows, x, y, wanted=progress.ripe)
    cut = jnp.maximum(-y[rows.own : -1], 0) @ progress.slots
    proof = certify(task.lp, task.parameters, x, y[: rows.own], cut)
    status = jnp.where(progress.ripe & proof.optimal(tolerance, tolerance), int(Status.OPTIMAL), int(Status.FAILED))
    return Solution(status, proof.value, proof.bound, x, y[: rows.own], proof.reduced_cost, cut, progress.steps)
