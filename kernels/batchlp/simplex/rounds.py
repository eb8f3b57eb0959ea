"""Solving one LP in rounds: price, pivot, then verify and decide what comes next.

Most LPs take one round. A start that is not dual feasible takes a round on an auxiliary LP first, and an answer
that fails its check is tried again: refactorised, then cold.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from batchlp.certificate import DUAL_TOLERANCE, GAP_TOLERANCE, PRIMAL_TOLERANCE, certify, dual_noise
from batchlp.lp import LP, Cuts, Solution, Status
from batchlp.select import greatest
from batchlp.simplex.basis import Basis, System, factorise
from batchlp.simplex.pivot import HARRIS, Tableau, choose_leaving, leaving_row, pivot

OPTIMISE, FIND_DUALS, FIND_POINT = range(3)
HOT, REFACTORISED, COLD = range(3)
TIGHT, LOOSE = 1e-9, PRIMAL_TOLERANCE / 2


class Progress(NamedTuple):
    """Where a lane stands with its LP."""

    basis: Basis
    pool: Int[Array, ""]  # where the cuts in the slots came from
    stale: Bool[Array, ""]  # the inverse must be rebuilt
    age: Int[Array, ""]  # pivots since it was
    phase: Int[Array, ""]
    attempt: Int[Array, ""]
    pivots: Int[Array, ""]


@partial(jax.tree_util.register_dataclass, data_fields=["waiting", "working"], meta_fields=["axis"])
@dataclass(frozen=True)
class Lanes:
    """How a lane keeps step with the others."""

    axis: str | None  # of `vmap`, if there are others
    waiting: Bool[Array, ""]  # this lane has a further LP to go on to
    working: Bool[Array, ""]

    def anywhere(self, flag: Bool[Array, ""]) -> Bool[Array, ""]:
        return flag if self.axis is None else lax.psum(flag.astype(int), self.axis) > 0


def posed(lp: LP, parameters: Array, phase: Array) -> tuple[LP, Array]:
    """The LP that a phase solves.

    FIND_DUALS minimises the cost over the LP's recession cone within a unit box. Every basis is dual feasible
    there; the optimal one is dual feasible for the LP itself, unless it shows an improving ray. Then
    FIND_POINT, at zero cost, tells unbounded from infeasible.
    """

    def limit(bound: Array) -> Array:
        return jnp.where(phase == FIND_DUALS, jnp.where(jnp.isinf(bound), jnp.sign(bound), 0.0), bound)

    cost = jnp.where(phase == FIND_POINT, 0.0, lp.cost)
    limits = map(limit, (lp.row_lower, lp.row_upper, lp.lower, lp.upper))
    return LP(cost, lp.matrix, *limits), jnp.where(phase == FIND_DUALS, 0.0, parameters)


def refreshed(system: System, progress: Progress, lanes: Lanes) -> Progress:
    """Refactorise if due. Cuts from another pool do not hold here, so a change of pool starts cold."""
    basis = progress.basis
    cold = progress.pool != system.pool
    due = lanes.working & (cold | progress.stale | (progress.age >= refactor_interval(basis)))

    def rebuild() -> Progress:
        basic = jnp.where(cold, jnp.arange(len(basis.x)) >= system.matrix.shape[1], basis.place >= 0)
        x = jnp.where(cold | ~jnp.isfinite(basis.x), 0.0, basis.x)
        fresh = factorise(system, basic, jnp.where(cold, 0.0, basis.slots), x)
        return progress._replace(basis=fresh, pool=system.pool, stale=jnp.asarray(False), age=jnp.asarray(0))

    return lax.cond(lanes.anywhere(due), rebuild, lambda: progress)


def refactor_interval(basis: Basis) -> int:
    return 100 + len(basis.inverse)


def priced(system: System, basis: Basis) -> tuple[Basis, Array, Bool[Array, ""]]:
    """Reduced costs, each nonbasic variable at the bound they ask for, and whether all those bounds exist."""
    nonbasic = basis.place < 0
    duals = basis.express(system.cost[: system.matrix.shape[1]])
    reduced = jnp.where(nonbasic, system.cost - basis.combine(system, duals), 0.0)
    wanted = jnp.where(reduced > 0, system.lower, system.upper)
    moves = (jnp.abs(reduced) > 4 * HARRIS) & jnp.isfinite(wanted)
    x = jnp.where(moves, wanted, jnp.where(nonbasic, jnp.clip(basis.x, system.lower, system.upper), basis.x))
    dual_feasible = greatest(jnp.where(moves, 0.0, jnp.abs(reduced))) <= dual_noise(duals)
    return basis._replace(x=x), reduced, dual_feasible


def read_answer(lp: LP, system: System, tableau: Tableau, phase: Array) -> Solution:
    """The tableau's point and duals, or its Farkas ray, with the status that the original data confirm."""
    basis, blocked = tableau.basis, tableau.blocked
    rows, columns = lp.matrix.shape
    ray = leaving_row(basis, tableau.leaving)
    duals = jnp.where(blocked, ray / greatest(jnp.abs(ray)), basis.express(lp.cost))
    cut = jnp.maximum(-duals[rows:], 0.0) @ basis.slots
    x = basis.x[:columns]
    proof = certify(lp._replace(cost=jnp.where(blocked, 0.0, lp.cost)), system.parameters, x, duals[:rows], cut)
    infeasible = blocked & (proof.bound > LOOSE / 4 * (1 + jnp.abs(duals[:rows]) @ jnp.abs(basis.x[columns:][:rows])))
    # FIND_DUALS claims only a ray, which its point shows. Its duals are checked by the phase that uses them.
    optimal = (tableau.leaving.excess == 0) & proof.optimal(gap=jnp.where(phase == FIND_DUALS, jnp.inf, GAP_TOLERANCE))
    status = jnp.where(optimal, Status.OPTIMAL, jnp.where(infeasible, Status.INFEASIBLE, Status.FAILED))
    value = jnp.where(blocked, jnp.inf, proof.value)
    return Solution(status, value, proof.bound, x, duals[:rows], proof.reduced_cost, cut, tableau.pivots)


@jax.jit  # traced once for all batches of one shape of LP
def play_round(
    lp: LP, cuts: Cuts, parameters: Array, pool: Array, progress: Progress, lanes: Lanes
) -> tuple[Progress, Solution, Bool[Array, ""]]:
    """Advance one LP. Returns the answer so far, and whether it is final."""
    lp, parameters = posed(lp, parameters, progress.phase)
    system = System.of(
        lp, parameters, pool, progress.basis, slackest=jnp.where(progress.phase == FIND_DUALS, -1.0, -jnp.inf)
    )
    progress = refreshed(system, progress, lanes)
    basis, reduced, dual_feasible = priced(system, progress.basis)
    tolerance = jnp.where(progress.attempt == HOT, TIGHT, LOOSE)
    basis, leaving = choose_leaving(system, cuts, basis.balanced(system), tolerance, jnp.ones_like(reduced))

    def goes_on(tableau: Tableau) -> Array:
        active = lanes.working & dual_feasible & tableau.unfinished
        active &= tableau.pivots - progress.pivots < refactor_interval(basis)
        return active & ~lanes.anywhere(lanes.waiting & ~active)

    start = Tableau(basis, reduced, leaving, jnp.asarray(False), progress.pivots)
    tableau = lax.while_loop(goes_on, lambda tableau: pivot(system, cuts, tableau, tolerance), start)
    progress = progress._replace(basis=tableau.basis, age=progress.age + tableau.pivots - progress.pivots)
    return decide(progress, tableau, read_answer(lp, system, tableau, progress.phase), dual_feasible)


def decide(
    progress: Progress, tableau: Tableau, answer: Solution, dual_feasible: Array
) -> tuple[Progress, Solution, Bool[Array, ""]]:
    phase, attempt = progress.phase, progress.attempt
    pivots = tableau.pivots + jnp.where(dual_feasible, 0, 1)  # so that changing phases for ever also runs out
    verified = answer.status != Status.FAILED
    solved = answer.status == Status.OPTIMAL
    answered = verified & (phase != FIND_DUALS)
    budget = (attempt + 1) * (200 + 50 * len(tableau.basis.inverse))
    retry = ~verified & ((dual_feasible & ~tableau.unfinished) | (pivots > budget))
    retry |= verified & ~answered & ~solved
    done = answered | (retry & (attempt == COLD))

    after_duals = jnp.where(answer.value < -DUAL_TOLERANCE, FIND_POINT, OPTIMISE)
    following = jnp.where(solved, after_duals, jnp.where(dual_feasible, phase, FIND_DUALS))
    progress = progress._replace(
        pool=jnp.where(retry & (attempt != HOT), -1, progress.pool),
        stale=retry,
        phase=jnp.where(done | retry, OPTIMISE, following),
        attempt=jnp.where(done, HOT, attempt + jnp.where(retry, 1, 0)),
        pivots=jnp.where(done, 0, pivots),
    )
    unbounded = solved & (phase == FIND_POINT)
    answer = answer._replace(
        status=jnp.where(unbounded, Status.UNBOUNDED, jnp.where(answered, answer.status, Status.FAILED)),
        value=jnp.where(unbounded, -jnp.inf, answer.value),
        bound=jnp.where(unbounded, -jnp.inf, answer.bound),
    )
    return progress, answer, done
