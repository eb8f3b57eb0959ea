"""A batch, cut into lanes that pivot together. Each LP starts from the basis of the one before it in its lane."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from batchlp.cuts import CutPools, WholePools
from batchlp.lp import Batch, Solution, Traits
from batchlp.select import entry, put
from batchlp.simplex.basis import Basis, Start
from batchlp.simplex.dense import DenseBasis
from batchlp.simplex.rounds import HOT, OPTIMISE, Lanes, Progress, play_round
from batchlp.simplex.sparse.basis import SparseBasis
from batchlp.sparse_matrix import SparseMatrix

VECTOR = 8


@dataclass(frozen=True)
class Simplex:
    """The dual simplex. One lane suits a CPU core; as many lanes as LPs is the lockstep batch that suits a GPU.

    The `basis` has sparse factors or a dense inverse. Left to choose, it is sparse for one lane and a sparse matrix.
    """

    lanes: int = 1
    basis: Literal["auto", "dense", "sparse"] = "auto"

    name: ClassVar[str] = "simplex"
    traceable: ClassVar[bool] = True

    @property
    def traits(self) -> Traits:
        return Traits(self.name, self.traceable, self.lanes)

    def cold(self, batch: Batch) -> Start:
        rows, columns = batch.lp.matrix.shape[-2:]
        basic = -(-(rows + batch.coupled + 1) // VECTOR) * VECTOR  # spare slots fill the basis to whole vectors
        variables, slots = columns + basic, np.zeros((basic - rows, batch.cuts.width))
        weight = np.ones(variables) if self._is_sparse(batch) else None
        return Start(np.zeros(variables, bool), np.zeros(variables), slots, np.array(-1), weight)

    def solve(self, batch: Batch, start: Start) -> tuple[Solution, Start]:
        """With a start for each LP, along a leading axis, a lane begins from that of its first LP."""
        lanes, matrix, sparse = min(self.lanes, batch.size), batch.lp.matrix, self._is_sparse(batch)
        if sparse != isinstance(matrix, SparseMatrix):
            matrix = SparseMatrix.full(matrix) if sparse else matrix.dense()
        batch = batch._replace(lp=batch.lp._replace(matrix=matrix))

        def begin(first: Array | int) -> Progress:
            own, zero = _start_of(start, first), jnp.zeros((), int)
            basis: Basis = SparseBasis.of(own, matrix) if sparse else DenseBasis.of(own, matrix)
            stale, stalling, reduced = jnp.asarray(True), jnp.asarray(False), jnp.zeros(len(own.x))
            return Progress(basis, own.pool, stale, zero, zero + OPTIMISE, zero + HOT, zero, stalling, reduced)

        solution, progress = _one_lane(batch, begin(0)) if lanes == 1 else _many_lanes(batch, begin, lanes)
        return solution, progress.basis.saved(progress.pool)

    def _is_sparse(self, batch: Batch) -> bool:
        suits = self.lanes == 1 and isinstance(batch.lp.matrix, SparseMatrix)
        return batch.lp.matrix.shape[-2] > 0 and (suits if self.basis == "auto" else self.basis == "sparse")


def _start_of(start: Start, lp: Array | int) -> Start:
    return jax.tree.map(lambda array: jnp.asarray(array)[lp], start) if jnp.ndim(start.pool) else start


def _turn(batch: Batch, index: Array, progress: Progress, lanes: Lanes) -> tuple[Array, Progress, Solution]:
    """One round for a lane that is at LP `index`."""
    lp, parameters, pool = batch.lp.at(index), entry(batch.parameters, index), entry(batch.pool, index)
    progress, answer, done = play_round(lp, batch.cuts, parameters, pool, progress, lanes)
    if batch.lp.axes.matrix is not None:
        progress = progress._replace(stale=progress.stale | done)
    return index + jnp.where(done & lanes.working, 1, 0), progress, answer


def _one_lane(batch: Batch, progress: Progress) -> tuple[Solution, Progress]:
    """Without `vmap` a condition runs one branch, not both, and XLA makes the whole loop one native function."""
    alone = Lanes(None, working=jnp.asarray(True))

    def turn(carry: tuple[Array, Progress, Solution]) -> tuple[Array, Progress, Solution]:
        index, progress, answers = carry
        following, progress, answer = _turn(batch, index, progress, alone)
        answers = jax.tree.map(lambda all_, one: put(all_, index, one), answers, answer)
        return following, progress, answers

    _, progress, answers = lax.while_loop(
        lambda carry: carry[0] < batch.used, turn, (jnp.zeros((), int), progress, Solution.blank(batch))
    )
    return answers, progress


def _many_lanes(batch: Batch, begin: Callable[[Array], Progress], lanes: int) -> tuple[Solution, Progress]:
    """Each lane has a run of the LPs. The end of a round is the only place where the host is asked anything."""
    batch = batch._replace(cuts=WholePools(*batch.cuts)) if isinstance(batch.cuts, CutPools) else batch
    edges = (jnp.arange(lanes + 1) * batch.used + lanes - 1) // lanes

    def lane_turn(index: Array, end: Array, progress: Progress) -> tuple[Array, Progress, Solution]:
        working = index < end
        others = Lanes("lane", working)
        following, advanced, answer = _turn(batch, jnp.minimum(index, batch.size - 1), progress, others)
        progress = jax.tree.map(lambda new, old: jnp.where(working, new, old), advanced, progress)
        return jnp.where(working, following, index), progress, answer

    def turn(carry: tuple[Array, Progress, Solution]) -> tuple[Array, Progress, Solution]:
        index, progress, answers = carry
        following, progress, answer = jax.vmap(lane_turn, axis_name="lane")(index, edges[1:], progress)
        where = jnp.where(index < edges[1:], index, batch.size)
        return (
            following,
            progress,
            jax.tree.map(lambda all_, one: all_.at[where].set(one.astype(all_.dtype), mode="drop"), answers, answer),
        )

    carry = edges[:-1], jax.vmap(begin)(edges[:-1]), Solution.blank(batch)
    _, progress, answers = lax.while_loop(lambda carry: (carry[0] < edges[1:]).any(), turn, carry)
    return answers, jax.tree.map(lambda array: array[0], progress)
