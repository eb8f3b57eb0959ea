"""Sharing the items of `Backend.map` among processes, and among the threads of each.

Process p takes the items p, p + n, p + 2n and so on. Every item sets out from the same warm starts, and all the
processes end with all the results and the starts that the last item leaves. So the layout changes no result.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsddp.backend.processes import exchange, process_count, process_id
from jaxsddp.backend.threads import side_by_side
from jaxsddp.backend.warm_starts import WarmStarts

COUNTS = "lp_solves", "pivots", "crossovers", "fallbacks"

Work = Callable[[Any, WarmStarts], tuple[Any, WarmStarts]]
Poll = Callable[[], None]


def on_threads(work: Work, items: Sequence[Any], starts: WarmStarts, poll: Poll) -> tuple[list[Any], WarmStarts]:
    """Each item sets out from the same starts. Only the last one's are kept, as they are large."""

    def job(index: int) -> tuple[Any, WarmStarts]:
        result, left = work(items[index], starts)
        return result, left if index == len(items) - 1 else starts

    outcomes = side_by_side([partial(job, index) for index in range(len(items))], poll)
    return [result for result, _ in outcomes], outcomes[-1][1]


def among_processes(
    locally: Callable[..., tuple[list[Any], WarmStarts]],
    items: Sequence[Any],
    starts: WarmStarts,
    poll: Poll,
    counts: Counter[str],
    is_slow: bool,
) -> tuple[list[Any], WarmStarts]:
    """Do this process's items by `locally(items, starts, poll)`, and exchange the results and the counts of work.

    Only arrays travel, and a process learns their structure from a result of its own. So one that has no item repeats
    another's, and sends nothing.
    """
    processes = process_count()
    own = items[process_id() :: processes]
    last_holder = (len(items) - 1) % processes
    before = counts.copy()

    # A poll is an exchange. So every process makes as many, and only one unless the items are slow.
    polls = iter(range(max(1, len(items) // processes) if is_slow else 1))
    try:
        results, left = locally(own or items[:1], starts, lambda: None if next(polls, None) is None else poll())
    finally:  # a cancelled pass, too, leaves the counts equal in all the processes
        done = counts - before
        counts.subtract(done)

    changed = left.changed_since(starts)
    sent = np.array([done[name] for name in COUNTS]), results, changed if process_id() == last_holder else None
    received = exchange(jax.tree.leaves(sent) if own else [], f"{len(items)} items after {before['pivots']} pivots")
    messages = [iter(arrays) for arrays in received[: len(items)]]

    for message in messages:
        counts.update(dict(zip(COUNTS, next(message).tolist(), strict=True)))
    every = [_like(results[0], messages[index % processes]) for index in range(len(items))]
    for stage, start in _like(changed, messages[last_holder]).items():
        left = left.replacing(stage, start)
    return every, left


def _like(tree: Any, arrays: Iterator[np.ndarray]) -> Any:
    return jax.tree.map(lambda _: next(arrays), tree)
