"""What a kernel could not verify goes to HiGHS. Before that, what PDHG could not close went to the simplex."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from batchlp.highs import HostBatch
from batchlp.lp import AnyArray, Batch, Solution, Solver, Status, traits_of


def crossovers(solver: Solver, status: AnyArray, steps: AnyArray) -> Any:
    """How many of a solver's answers are those of the simplex, from the point where it gave up itself."""
    most = traits_of(solver).crossover_after
    return 0 if most is None else ((steps > most) & (status != int(Status.FAILED))).sum()


def settle(batch: Batch, solution: Solution) -> tuple[Solution, int]:
    """Solve the failed LPs again, each from cold, and count them. This runs on the host.

    An LP that HiGHS cannot verify either stays `FAILED`.
    """
    failed = np.flatnonzero(np.asarray(solution.status)[: int(batch.used)] == Status.FAILED).tolist()
    if not failed:
        return solution, 0
    with jax.enable_x64(True):
        host = HostBatch(batch)
        host.solve_cold(failed)
        again = host.verified(failed)
    settled = jax.tree.map(np.array, solution)
    for array, replacement in zip(settled, again, strict=True):
        array[failed] = replacement[failed]
    return settled, len(failed)
