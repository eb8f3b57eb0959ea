"""What a kernel could not verify goes to HiGHS."""

from __future__ import annotations

import jax
import numpy as np

from batchlp.highs import HostBatch
from batchlp.lp import Batch, Solution, Status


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
