"""HiGHS as a batch solver: the reference, and the fallback of the JAX kernels."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import repeat
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy import ndarray

from batchlp.certificate import PRIMAL_TOLERANCE, certify
from batchlp.cuts import CutPools
from batchlp.highs_model import Options, RefusedError
from batchlp.highs_relaxation import Answer, Relaxation, Separator, Start, slots
from batchlp.lp import LP, Batch, Cuts, Solution, Status

VIOLATED = 2e-9
CUTS_A_ROUND = 4

CAREFUL = {
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-10,
    "simplex_iteration_limit": 1_000_000,
    "no_unnecessary_rebuild_refactor": False,  # or after nearly parallel cuts its point can miss a row by 1e-3
}
# Perturbed costs double the pivots from a hot start, and steepest-edge weights are built anew for each added cut.
HOT = CAREFUL | {
    "simplex_scale_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
    "simplex_dual_edge_weight_strategy": 1,  # Devex
    "simplex_iteration_limit": 100_000,
}

# Options for a cold retry, and by how much it must prove an LP infeasible. An LP that misses by less than the
# primal tolerance is first given the chance to count as feasible.
RETRIES: tuple[tuple[Options, float], ...] = (
    (CAREFUL | {"primal_feasibility_tolerance": 0.9 * PRIMAL_TOLERANCE}, PRIMAL_TOLERANCE),
    (CAREFUL | {"simplex_strategy": 4}, 1e-10),
    (CAREFUL | {"presolve": "on"}, 1e-10),
    (CAREFUL | {"solver": "ipm", "ipm_iteration_limit": 500}, 1e-10),
    (CAREFUL | {"user_objective_scale": 10}, 1e-10),  # costs times 2^10, since its dual tolerance can go no lower
)


@dataclass(frozen=True)
class Highs:
    """HiGHS's dual simplex on the host, hot-started along the batch. It returns NumPy arrays.

    No model outlives a call, so an answer depends on the batch and the start alone.
    """

    name: ClassVar[str] = "highs"
    traceable: ClassVar[bool] = False

    def cold(self, batch: Batch) -> Start:
        size = slots(batch.coupled)
        statuses = np.zeros(sum(batch.lp.matrix.shape[-2:]) + size, np.int8)
        return Start(np.asarray(-1), np.asarray(0), np.zeros((size, batch.cuts.width)), statuses)

    def solve(self, batch: Batch, start: Start) -> tuple[Solution, Start]:
        start = Start(*map(np.asarray, start))
        with jax.enable_x64(True):
            host = HostBatch(batch)
            with suppress(RefusedError):
                start = host.solve_hot(int(batch.used), start) if int(batch.used) else start
            return host.verified(range(int(batch.used))), start


class HostBatch:
    """A batch as NumPy arrays, with room for HiGHS's answers."""

    def __init__(self, batch: Batch) -> None:
        self.lp = jax.tree.map(np.asarray, batch.lp)
        self.parameters = np.asarray(batch.parameters, dtype=float)
        self.pool = np.asarray(batch.pool).tolist()
        self.coupled = batch.coupled
        self.separator = cache(partial(_separator, batch.cuts, self.coupled))
        self.no_cuts = np.zeros((0, batch.cuts.width))
        rows, columns = self.lp.matrix.shape[-2:]
        self.steps = np.zeros(batch.size, int)
        self.answers = Answer(
            np.zeros(batch.size, int), *(np.zeros((batch.size, size)) for size in (columns, rows, batch.cuts.width))
        )

    def solve_hot(self, count: int, start: Start) -> Start:
        """Solve the first `count` LPs in order on one live model."""
        pool = int(start.pool)
        relaxation = Relaxation(self.lp.at(0), self.coupled, start.cuts[: start.held], HOT)
        relaxation.restore(start.statuses)
        fields = (repeat(array) if axis is None else array for array, axis in zip(self.lp, self.lp.axes, strict=True))
        for index, lp in zip(range(count), map(LP, *fields), strict=False):
            if self.pool[index] != pool:
                pool = self.pool[index]
                relaxation.keep(0)
            relaxation.move_to(lp)
            self._solve(relaxation, index)
        return relaxation.save(pool)

    def solve_cold(self, indices: Iterable[int], options: Options = HOT) -> None:
        for index in indices:
            with suppress(RefusedError):
                self._solve(Relaxation(self.lp.at(index), self.coupled, self.no_cuts, options), index)

    def verified(self, indices: Iterable[int]) -> Solution:
        """Certify the answers, and retry those of `indices` that prove nothing."""
        solution = self._certified(PRIMAL_TOLERANCE)
        for options, margin in RETRIES:
            indices = [index for index in indices if solution.status[index] == Status.FAILED]
            if not indices:
                break
            self.solve_cold(indices, options)
            solution = self._certified(margin)
        return solution

    def _solve(self, relaxation: Relaxation, index: int) -> None:
        before = relaxation.steps
        answer = relaxation.solve(self.parameters[index], self.separator(self.pool[index]))
        status, x, row_dual, cut = self.answers
        status[index], x[index], row_dual[index], cut[index] = answer
        self.steps[index] += relaxation.steps - before

    def _certified(self, margin: float) -> Solution:
        status, value, bound, reduced_cost = map(np.array, _verify(self.lp, self.parameters, self.answers, margin))
        _, x, row_dual, cut = self.answers
        fields: tuple[Any, ...] = (status, value, bound, x, row_dual, reduced_cost, cut, self.steps)
        return Solution(*fields)


@jax.jit
def _verify(lp: LP, parameters: Array, answers: Answer, margin: float) -> tuple[Array, ...]:
    """The status, value, bound and reduced costs that each answer proves. Zeros where it proves nothing."""

    def verify(lp: LP, parameters: Array, answer: Answer) -> tuple[Array, ...]:
        optimal, infeasible, unbounded = (
            answer.status == int(status) for status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)
        )
        cost = jnp.where(optimal, lp.cost, 0)
        point = jnp.where(infeasible, 0, answer.x)
        proof = certify(lp._replace(cost=cost), parameters, point, answer.row_dual, answer.cut)
        optimal &= proof.optimal()
        infeasible &= proof.bound > margin
        unbounded &= proof.violation <= PRIMAL_TOLERANCE
        return (
            jnp.where(optimal | infeasible | unbounded, answer.status, int(Status.FAILED)),
            jnp.where(optimal, proof.value, jnp.where(infeasible, jnp.inf, jnp.where(unbounded, -jnp.inf, 0))),
            jnp.where(optimal | infeasible, proof.bound, jnp.where(unbounded, -jnp.inf, 0)),
            jnp.where(optimal | infeasible, proof.reduced_cost, 0),
        )

    return jax.vmap(verify, (lp.axes, 0, 0))(lp, parameters, answers)


@jax.jit
def _deepest(cuts: Cuts, point: Array, pool: Array) -> Array:
    return cuts.deepest(point, pool)


def _separator(cuts: Cuts, coupled: int, pool: int) -> Separator:
    if isinstance(cuts, CutPools):
        return _PoolSeparator(cuts.rows(pool), coupled)
    if hasattr(cuts, "separator"):  # cuts that add to others, and can price their own on the host
        return cuts.separator(lambda others, their_coupled: _separator(others, their_coupled, pool))
    deepest = partial(_deepest, jax.device_put(cuts), pool=jnp.asarray(pool))

    def separate(point: ndarray) -> ndarray:
        cut = np.asarray(deepest(point))[None]
        return _most_violated(cut, cut.dot(point))

    return separate


class _PoolSeparator:
    """Shifts the intercepts when the parameters change, so that pricing reads the coupled columns alone."""

    def __init__(self, cuts: Float[ndarray, "cut width"], coupled: int) -> None:
        self.cuts = cuts
        self.coupled = coupled
        self.slopes = np.ascontiguousarray(cuts[:, :coupled])
        self.parameters = b""
        self.intercepts = np.zeros(len(cuts))

    def __call__(self, point: Float[ndarray, " width"]) -> Float[ndarray, "cut width"]:
        if (parameters := point[self.coupled :]).tobytes() != self.parameters:
            self.parameters, self.intercepts = parameters.tobytes(), self.cuts[:, self.coupled :].dot(parameters)
        return _most_violated(self.cuts, self.slopes.dot(point[: self.coupled]) + self.intercepts)


def _most_violated(cuts: Float[ndarray, "cut width"], depth: Float[ndarray, " cut"]) -> Float[ndarray, "cut width"]:
    violated = (depth > VIOLATED).nonzero()[0]
    if not len(violated):
        return cuts[:0]
    return cuts[violated[np.argsort(-depth[violated], kind="stable")[:CUTS_A_ROUND]]]
