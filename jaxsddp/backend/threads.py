"""The threads that share a pass. The work is cut up without regard to them, so their number changes no result."""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from jaxsddp.inputs import whole

MOST_THREADS = 1024

Item = TypeVar("Item")
Result = TypeVar("Result")

_helpers = ThreadPoolExecutor(MOST_THREADS, "jaxsddp")  # it starts a thread only when none is idle
_most = MOST_THREADS


def use_threads(most: int | None = None) -> None:
    """From now on, solve LPs on at most so many cores. With no limit, on all that this process may use."""
    global _most
    _most = MOST_THREADS if most is None else whole(most, "the number of threads", 1, MOST_THREADS)


def threads_in_use() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _most)


def with_my_settings(work: Callable[[], Result]) -> Callable[[], Result]:
    """For another thread to call, since each has its own settings of JAX."""
    device = jax.config.values["jax_default_device"]

    def with_settings() -> Result:
        with jax.enable_x64(True), jax.default_device(device):
            return work()

    return with_settings


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item], heed: Callable[[], None]) -> list[Result]:
    """`map`, on this thread and its helpers. This one calls `heed` before each item. An error stops them all."""
    results: list[Any] = [None] * len(items)
    tickets, ended = itertools.count(), threading.Event()

    def take_items(heed: Callable[[], None]) -> None:
        try:
            while not ended.is_set() and (index := next(tickets)) < len(items):
                heed()
                results[index] = work(items[index])
        except BaseException:
            ended.set()
            raise

    help_out = with_my_settings(lambda: take_items(lambda: None))
    helpers = [_helpers.submit(help_out) for _ in range(min(threads_in_use(), len(items)) - 1)]
    try:
        take_items(heed)
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()
    return results
