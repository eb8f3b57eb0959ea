"""Progress on standard error: a bar on a terminal, and plain lines in a pipe or a notebook."""

from __future__ import annotations

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

from jaxsddp.backend.processes import is_first_process
from jaxsddp.numerals import number
from jaxsddp.sddp.budget import Budget
from jaxsddp.training.progress import Progress

LINE_SECONDS = 5


@contextlib.contextmanager
def display(wanted: bool, budget: Budget, iterations: int | None) -> Iterator[Callable[[Progress], None]]:
    """Give a function to call after each iteration of a run with these limits."""
    if not (wanted and is_first_process()):
        yield lambda run: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.live import Live

        bar = Bar(budget, iterations)
        with Live(bar, console=Console(stderr=True), transient=True, refresh_per_second=4):
            yield bar.observe
    else:
        yield _lines(iterations)


def _bound(run: Progress) -> str:
    return f"bound {number(run.bound, digits=6, zero=0)}"


def _lines(iterations: int | None) -> Callable[[Progress], None]:
    printed = -math.inf

    def observe(run: Progress) -> None:
        nonlocal printed
        if run.seconds - printed >= LINE_SECONDS or run.iterations == iterations:
            printed = run.seconds
            print(f"iteration {run.iterations:,}  {_bound(run)}  {printed:,.1f} s", file=sys.stderr, flush=True)

    return observe


class Bar:
    """It moves with the clock, since one iteration of many paths can take a minute."""

    def __init__(self, budget: Budget, iterations: int | None) -> None:
        self._budget = budget
        self._iterations = iterations or math.inf
        self._began = time.monotonic()
        self._labels = "compiling", ""
        self._end = math.inf
        self._first: tuple[int, float] | None = None  # the pace is taken from here on, so compiling does not count

    def observe(self, run: Progress) -> None:
        paths = run.paths[-1]
        first_paths, first_seconds = self._first = self._first or (paths, run.seconds)
        left = self._budget.most_seconds - run.seconds
        if paths > first_paths:
            by_iterations = (paths - run.paths[-2]) * (self._iterations - run.iterations)
            pace = (run.seconds - first_seconds) / (paths - first_paths)
            left = min(left, pace * min(self._budget.most_paths - paths, by_iterations))
        self._labels = f"iteration {run.iterations:,}", _bound(run)
        self._end = time.monotonic() + left

    def __rich__(self) -> Any:
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        now = time.monotonic()
        is_known = self._end < math.inf
        bar = ProgressBar(self._end - self._began if is_known else None, now - self._began, width=24)
        left = f"{timedelta(seconds=round(max(0, self._end - now)))} left" if is_known else ""
        line = Table.grid(padding=(0, 2))
        line.add_row(self._labels[0], bar, self._labels[1], left)
        return line
