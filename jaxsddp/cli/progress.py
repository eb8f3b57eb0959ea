"""Progress on standard error: a bar on a terminal, plain lines in a pipe."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

from jaxsddp.backend.devices import is_first_process
from jaxsddp.numerals import number
from jaxsddp.runs.run import Settings
from jaxsddp.sddp.trainer import Trainer
from jaxsddp.training import goal
from jaxsddp.training.stopping import PathLimit

LINE_SECONDS = 5


@contextlib.contextmanager
def progress(settings: Settings) -> Iterator[Callable[[Trainer], None] | None]:
    """An observer for `train`."""
    if not is_first_process():
        yield None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.live import Live

        bar = Bar(settings)
        with Live(bar, console=Console(stderr=True), transient=True, refresh_per_second=4):
            yield bar.observe
    else:
        yield _lines(settings.iterations)


def _bound(trainer: Trainer) -> str:
    return f"bound {number(trainer.bound, digits=6, zero=0)}"


def _lines(iterations: int | None) -> Callable[[Trainer], None]:
    printed = -float("inf")

    def observe(trainer: Trainer) -> None:
        nonlocal printed
        if trainer.seconds - printed >= LINE_SECONDS or trainer.iterations == iterations:
            printed = trainer.seconds
            line = f"iteration {trainer.iterations:,}  {_bound(trainer)}  {printed:,.1f} s"
            print(line, file=sys.stderr, flush=True)

    return observe


class Bar:
    """It moves with the clock, since one iteration of many paths can take a minute."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._began = settings, time.monotonic()
        self._label, self._bound = "compiling", ""
        self._end: float | None = None
        self._first: tuple[int, float] | None = None  # the pace is taken from here on, so compiling does not count

    def observe(self, trainer: Trainer) -> None:
        settings, paths, now = self._settings, trainer.paths[-1], trainer.seconds
        self._first = self._first or (paths, now)
        seconds = settings.seconds if settings.has_limit else goal.SECONDS
        left = [seconds - now] if seconds else []
        if paths > self._first[0]:
            pace = (now - self._first[1]) / (paths - self._first[0])
            left += [pace * (rule.most - paths) for rule in settings.stop if isinstance(rule, PathLimit)]
            if settings.iterations:
                left.append(pace * (paths - trainer.paths[-2]) * (settings.iterations - trainer.iterations))
        self._label, self._bound = f"iteration {trainer.iterations:,}", _bound(trainer)
        self._end = time.monotonic() + min(left) if left else None

    def __rich__(self) -> Any:
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        now, end, line = time.monotonic(), self._end, Table.grid(padding=(0, 2))
        bar = ProgressBar(None if end is None else end - self._began, now - self._began, width=24)
        left = "" if end is None else f"{timedelta(seconds=round(max(0, end - now)))} left"
        line.add_row(self._label, bar, self._bound, left)
        return line
