"""Progress on standard error: a bar on a terminal, plain lines in a pipe."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from datetime import timedelta

from jaxsddp.sddp.devices import is_first_process
from jaxsddp.sddp.trainer import Trainer

LINE_SECONDS = 5


@contextlib.contextmanager
def progress(iterations: int | None, seconds: float | None) -> Iterator[Callable[[Trainer], None] | None]:
    """An observer for `train`."""
    if not is_first_process():
        yield None
    elif sys.stderr.isatty():
        with _bar(iterations, seconds) as observe:
            yield observe
    else:
        yield _lines(iterations)


def _lines(iterations: int | None) -> Callable[[Trainer], None]:
    printed = -float("inf")

    def observe(trainer: Trainer) -> None:
        nonlocal printed
        if trainer.seconds - printed >= LINE_SECONDS or trainer.iterations == iterations:
            printed = trainer.seconds
            print(
                f"iteration {trainer.iterations}  bound {trainer.bound:.9g}  {printed:.1f} s",
                file=sys.stderr,
                flush=True,
            )

    return observe


@contextlib.contextmanager
def _bar(iterations: int | None, seconds: float | None) -> Iterator[Callable[[Trainer], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    first: tuple[int, float] | None = None  # the pace is taken from here on, so that compiling does not count

    def observe(trainer: Trainer) -> None:
        nonlocal first
        done, now = trainer.iterations, trainer.seconds
        first = first or (done, now)
        left = [seconds - now] if seconds else []
        if iterations and done > first[0]:
            left.append((iterations - done) * (now - first[1]) / (done - first[0]))
        share = max(done / iterations if iterations else 0, now / seconds if seconds else 0)
        note = f"bound {trainer.bound:.7g}" + (f"  {timedelta(seconds=round(max(0, min(left))))} left" if left else "")
        bar.update(
            task,
            completed=share,
            total=1 if iterations or seconds else None,
            description=f"iteration {done}",
            note=note,
        )

    columns = TextColumn("{task.description}"), BarColumn(bar_width=24), TextColumn("{task.fields[note]}")
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("compiling", total=None, note="")
        yield observe
