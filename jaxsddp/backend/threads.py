"""The threads that share a pass. The work is cut up without regard to them, so their number changes no result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

import jax

from jaxsddp.inputs import whole
from jaxsddp.runtime import available_cores

MOST_THREADS = 1024

Result = TypeVar("Result")

_chosen: int | None = None


def use_threads(most: int | None = None) -> None:
    """From now on, solve LPs on at most so many threads.

    Args:
        most: The number of threads. By default there is one for each core that this process may use, within a
            container's quota.
    """
    global _chosen
    _chosen = None if most is None else whole(most, "the number of threads", 1, MOST_THREADS)


def threads_in_use() -> int:
    return _chosen or min(available_cores(), MOST_THREADS)


def side_by_side(jobs: Sequence[Callable[[], Result]], poll: Callable[[], None]) -> list[Result]:
    """Return the result of each job. The calling thread polls before each, and an error cancels those not begun."""
    device = jax.config.values["jax_default_device"]

    def with_our_settings(job: Callable[[], Result]) -> Result:
        """Each thread has its own settings of JAX."""
        with jax.enable_x64(True), jax.default_device(device):
            return job()

    futures = [_pool(threads_in_use()).submit(with_our_settings, job) for job in jobs]
    try:
        return [poll() or future.result() for future in futures]  # type: ignore[func-returns-value]
    finally:
        wait([future for future in futures if not future.cancel()])


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "jaxsddp")
