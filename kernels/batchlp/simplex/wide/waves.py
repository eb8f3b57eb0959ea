"""A batch on the wide kernel: factorise the start, solve a sample for a library, and then solve all the LPs.

The lanes take the rounds of `batchlp.simplex.rounds` together. So nearly every batch is verified once, at its end. The
few LPs that need another phase or another attempt are gathered into narrower rounds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from batchlp.cuts import Pricing, pricing_of_lanes
from batchlp.lp import LP, Batch, Solution, Status
from batchlp.select import tree_where, when
from batchlp.simplex.basis import Basis, Leaving, Start, System
from batchlp.simplex.dense import LIFE
from batchlp.simplex.pivot import Tableau
from batchlp.simplex.rounds import (
    OPTIMISE,
    Progress,
    conclude,
    first_tableau,
    needs_factorising,
    refactorised,
    system_of_phase,
)
from batchlp.simplex.wide.basis import LaneBasis
from batchlp.simplex.wide.lanes import BLOCKED, BUSY, OPTIMAL, PAUSED, Lanes, Systems, entries, resting_place
from batchlp.simplex.wide.library import best_bases, library_size, spread_sample
from batchlp.simplex.wide.narrowing import narrowing_loop, take
from batchlp.simplex.wide.step import checked, step

NARROWING = 4  # each loop of steps has this many times the lanes of the next
PRICED = 4096  # products of a lane with cuts or with the library, which XLA may store
LATER_ROUNDS = 32  # and the first rounds have this many times the lanes of the later ones
NARROW = 2**25  # bytes. With less in its lanes a step costs mostly its launches, and a narrower loop gains little


class Standing(NamedTuple):
    """Where the lanes stand between two rounds."""

    progress: Progress
    answers: Solution
    open: Bool[Array, " lane"]  # whether the answer is still to come


def lane_bytes(rows: int, columns: int, coupled: int, width: int) -> int:
    """About how much memory a lane takes, work space included, for LPs and cuts of these sizes."""
    size = rows + coupled + 8
    return 8 * (8 * size**2 + 8 * (size - rows) * width + 30 * (columns + size) + PRICED)


def solve_together(batch: Batch, start: Start, lanes: int) -> tuple[Solution, Start]:
    """Solve a batch with dense matrices, `lanes` LPs at a time. `start` is one for all the LPs, or one for each."""
    batch, start = jax.tree.map(jnp.asarray, (batch, start))
    pricing = pricing_of_lanes(batch.cuts)
    if batch.size <= lanes:
        return _solve(pricing, batch, start)
    shared = start.pool.ndim == 0
    parts = -(-batch.size // lanes)
    width = -(-batch.size // parts)

    def solve_part(part: Array, loop: tuple[Solution, Start]) -> tuple[Solution, Start]:
        answers, last = loop
        lps = part * width + jnp.arange(width)
        inside = jnp.minimum(lps, batch.size - 1)
        own = batch.at(inside)._replace(used=jnp.minimum(width, batch.used - part * width))
        found, last = _solve(pricing, own, last if shared else take(start, inside))
        return jax.tree.map(lambda all_, new: all_.at[lps].set(new, mode="drop"), answers, found), last

    first = start if shared else _first_lane(start)
    return lax.fori_loop(0, -(-batch.used // width), solve_part, (Solution.blank(batch), first))


def _solve(pricing: Pricing, batch: Batch, start: Start) -> tuple[Solution, Start]:
    def resumed(start: Start) -> Progress:
        return Progress.at(cast(Basis, LaneBasis.resumed(start, batch.lp.matrix)), start.pool)

    if start.pool.ndim:
        progress = jax.vmap(resumed)(start)
    elif batch.lp.axes.matrix is None:
        progress = _from_shared_start(pricing, batch, resumed(start))
    else:
        progress = _repeated(resumed(start), batch.size)

    standing = _rounds(pricing, batch, progress, _narrower(progress, LATER_ROUNDS)[:1])
    first = _first_lane(standing.progress)
    return standing.answers, first.basis.saved(first.pool)


def _from_shared_start(pricing: Pricing, batch: Batch, start: Progress) -> Progress:
    """The progress with which each lane begins, where one matrix serves all. The start is factorised only once."""
    start = _first_lane(_refactorised(batch.at(jnp.zeros(1, int)), _repeated(start, 1)))
    everywhere = _repeated(start, batch.size)
    count = library_size(batch.size)
    if batch.lp.axes.cost is not None or not count or not _narrower(everywhere, NARROWING):
        return everywhere

    # Any dual feasible basis will do for the library, so nobody waits for the slow half of the sample.
    sample = batch.at(spread_sample(batch.used, count))._replace(used=jnp.where(batch.used > 0, count, 0))
    library, answers, _ = _rounds(pricing, sample, _repeated(start, count), stragglers=count // 2)
    usable = (library.phase == OPTIMISE) & ~library.stale & (answers.status != int(Status.INFEASIBLE))
    best = best_bases(batch, library, usable)
    return everywhere._replace(basis=take(library.basis, best), pool=take(library.pool, best))


def _rounds(
    pricing: Pricing, batch: Batch, progress: Progress, widths: Sequence[int] = (), stragglers: int = 0
) -> Standing:
    """Take rounds until every LP has its answer, but for so many `stragglers`."""
    standing = Standing(progress, Solution.blank(batch), jnp.arange(batch.size) < batch.used)
    advance = partial(_round, pricing, stragglers)
    return narrowing_loop(advance, lambda standing: standing.open, batch, standing, widths, stragglers)


def _round(pricing: Pricing, stragglers: int, batch: Batch, standing: Standing) -> Standing:
    """One round of all the open lanes."""
    before, systems, first, dual_feasible = _begun(batch, standing.progress, standing.open)
    widths = [width for width in _narrower(before, NARROWING) if width > stragglers]
    begun = checked(pricing, systems, first)
    last, _ = narrowing_loop(
        partial(step, pricing), lambda now: now[0].state == BUSY, systems, begun, widths, stragglers
    )
    place = jnp.maximum(last.place, -1)
    basis = LaneBasis(last.head.astype(int), place, last.inverse, last.slots, last.x(systems.limits()))
    tableau = Tableau(
        cast(Basis, basis),
        last.reduced_cost,
        _repeated(Leaving.none(), batch.size),
        blocked=last.state == BLOCKED,
        optimal=last.state == OPTIMAL,
        pivots=before.pivots + (first.pivots_left - last.pivots_left).astype(int),
    )
    progress, answers, done = _in_each_lane(conclude, batch, before, tableau, dual_feasible)
    answers = jax.tree.map(lambda new, old: new.astype(old.dtype), answers, standing.answers)

    # The other lanes took no step, so their large arrays need no choosing. But their rounds must not be counted.
    def chosen(new: Any, old: Any) -> Any:
        return jax.vmap(tree_where)(standing.open, new, old)

    without: dict[str, Any] = {"basis": None, "reduced_cost": None}
    counts = chosen(progress._replace(**without), before._replace(**without))
    progress = counts._replace(basis=progress.basis, reduced_cost=progress.reduced_cost)
    return Standing(progress, chosen(answers, standing.answers), standing.open & ~done)


def _begun(batch: Batch, progress: Progress, wanted: Bool[Array, " lane"]) -> tuple[Progress, Systems, Lanes, Array]:
    """Begin a round in the wanted lanes. Returns what its steps read and change, and which lanes are dual feasible."""

    def of_lane(_: LP, system: System, progress: Progress) -> tuple[Tableau, Array, tuple[Any, ...]]:
        of_logicals = system.lower[columns:], system.upper[columns:]
        return *first_tableau(system, progress), (of_logicals, system.parameters, system.pool, system.tolerance)

    columns = batch.lp.matrix.shape[-1]

    # If one lane must be factorised then all are, since that takes no more launches.
    due = wanted & jax.vmap(needs_factorising)(progress, batch.pool)
    progress = when(due.any(), partial(_refactorised, batch), progress)
    tableau, dual_feasible, fields = _in_each_lane(of_lane, batch, progress)

    basis = tableau.basis
    size = basis.inverse.shape[1]
    matrix = _with_logicals(batch.lp.matrix, size)
    of_columns = batch.lp.lower, batch.lp.upper
    systems = Systems._make((matrix, of_columns, *fields, progress.phase, progress.pivots, progress.stalling))
    lanes = Lanes(
        basis.head.astype(jnp.int32),
        entries(basis.x[:, None, :], basis.head),
        jnp.where(basis.place >= 0, basis.place, resting_place(basis.x, systems.limits())),
        basis.inverse,
        basis.slots,
        tableau.reduced_cost,
        pivots_left=jnp.full(batch.size, LIFE + size, jnp.int32),
        state=jnp.where(wanted & dual_feasible, BUSY, PAUSED).astype(jnp.int32),
    )
    return progress, systems, lanes, dual_feasible


def _refactorised(batch: Batch, progress: Progress) -> Progress:
    return _in_each_lane(lambda _, system, progress: refactorised(system, progress), batch, progress)


def _in_each_lane(function: Callable[..., Any], batch: Batch, progress: Progress, *others: Any) -> Any:
    """Map `function(lp, system, progress, *others)` over the lanes, each with the LP of its own phase."""

    def of_lane(lp: LP, parameters: Array, pool: Array, progress: Progress, others: tuple[Any, ...]) -> Any:
        slots = len(progress.basis.slots)
        posed = system_of_phase(lp, parameters, pool, slots, batch.coupled, progress.phase, progress.attempt)
        return function(*posed, progress, *others)

    return jax.vmap(of_lane, (batch.lp.axes, 0, 0, 0, 0))(batch.lp, batch.parameters, batch.pool, progress, others)


def _with_logicals(matrix: Array, size: int) -> Array:
    """The matrix [A, -I] of `size` rows, the last of which are the slots'. One product then covers every variable."""
    tall = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, size - matrix.shape[-2]), (0, 0)])
    return jnp.concatenate([tall, jnp.broadcast_to(-jnp.eye(size), (*matrix.shape[:-2], size, size))], axis=-1)


def _narrower(progress: Progress, factor: int) -> list[int]:
    """The widths, each `factor` times less than the last, to which it pays to narrow these lanes."""
    width = len(progress.pool)
    a_lane = sum(array.size * array.dtype.itemsize for array in jax.tree.leaves(progress)) // width
    widths = []
    while width * a_lane > NARROW and width >= factor:
        width //= factor
        widths.append(width)
    return widths


def _repeated(tree: Any, lanes: int) -> Any:
    return jax.tree.map(lambda array: jnp.broadcast_to(array, (lanes, *jnp.shape(array))), tree)


def _first_lane(tree: Any) -> Any:
    return jax.tree.map(lambda array: array[0], tree)
