"""Training that saves as it goes, and going on from what was saved."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxsddp.backend.processes import agreed, is_first_process
from jaxsddp.errors import InfeasibleError, InputError
from jaxsddp.formats.exchange.json_files import as_path
from jaxsddp.inputs import instance
from jaxsddp.model.problem import Problem
from jaxsddp.model.validation import check
from jaxsddp.runs.run import Run, Settings, Source, claimed, copy_of, open_run, write_checkpoint
from jaxsddp.sddp.result import Training
from jaxsddp.training.progress import Progress
from jaxsddp.training.train import train

SIGNALS: dict[int, str] = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}  # and each one's stop reason
LONG_PASS = 2.0  # seconds. A shorter one is waited for, since a run saved between iterations resumes bit for bit
LONG_SAVE = 1.0  # seconds. After a longer one, training goes on for
WAIT = 20  # so many times as long, which keeps saving under 5% of the time


def train_run(
    problem: Problem,
    folder: str | Path,
    settings: Settings = Settings(),  # noqa: B008
    *,
    source: Source = None,
    overwrite: bool = False,
    **options: Any,
) -> Training:
    """`train`, with its other `options`, saving to a folder as it starts, now and then, and as it ends.

    Ctrl-C or SIGTERM ends it within about two seconds, with the stop reason "interrupted" or "terminated".
    """
    check(problem)
    instance(settings, Settings, "the settings", "a `Settings`, such as `Settings(iterations=100)`")
    # A limit given as to `train` is kept with the run, or resuming would not know it.
    goal = {name: options.pop(name) for name in ("iterations", "seconds", "stop") if name in options}
    settings = replace(settings, **goal)
    with _claimed_by_first(as_path(folder), overwrite):
        return _train(problem, Path(folder), settings, copy_of(source), options)


def resume_run(
    folder: str | Path,
    *,
    iterations: int | None = None,
    seconds: float | None = None,
    observe: Callable[[Progress], None] | None = None,
) -> Training:
    """Go on to the run's own goal, or to new limits, which count what was done before and replace that goal."""
    run = open_run(folder)
    return go_on(run, Path(folder), run.settings.changed(iterations, seconds), observe=observe)


def go_on(run: Run, folder: Path, settings: Settings, **options: Any) -> Training:
    with _claimed_by_first(folder, overwrite=True):
        return _train(run.policy.problem, folder, settings, run.files, options | {"start": run.training})


def _claimed_by_first(folder: Path, overwrite: bool) -> contextlib.AbstractContextManager[None]:
    return claimed(folder, overwrite) if is_first_process() else contextlib.nullcontext()


def _train(
    problem: Problem, folder: Path, settings: Settings, files: dict[str, bytes], options: dict[str, Any]
) -> Training:
    def save(training: Training) -> None:
        if is_first_process():
            write_checkpoint(Run(training, settings, files), folder)

    with interruption() as signalled:
        rules = (_Checkpoints(save, settings.checkpoint_seconds), *settings.stop, signalled)
        limits: dict[str, Any] = {
            "iterations": settings.iterations,
            "seconds": settings.seconds,
            "solver": settings.solver,
        }
        try:
            training = train(problem, stop=rules, **(limits | options))
        except InfeasibleError as error:
            if error.training:
                save(error.training)
            raise
        try:
            save(training)
        except InputError as error:
            raise InputError(f"{error}. The last checkpoint is intact, and `jaxsddp resume` goes on from it") from None
    return training


class _Checkpoints:
    """A stopping rule that never fires, and saves the run when it is asked."""

    name, watches = "", True

    def __init__(self, save: Callable[[Training], None], every: float) -> None:
        self.save, self.every = save, every
        self.due: float | None = None

    def fires(self, progress: Progress) -> bool:
        began = time.monotonic()
        if self.due is None:
            self.save(progress.training())  # a folder that cannot be written is refused before any work
        elif began < self.due or 0 < progress.seconds_in_pass < LONG_PASS:
            return False
        else:
            try:
                self.save(progress.training())
            except InputError as error:
                warnings.warn(f"{error}; training goes on, and the last checkpoint is intact", stacklevel=2)
        ended = time.monotonic()
        self.due = ended + max(self.every, WAIT * (ended - began) if ended - began > LONG_SAVE else 0.0)
        return False


class _Signalled:
    """A stopping rule that fires once a signal has come."""

    watches = True

    def __init__(self) -> None:
        self.number = 0

    @property
    def name(self) -> str:
        return SIGNALS.get(self.number, "")

    def fires(self, progress: Progress) -> bool:
        first = int(agreed(self.number))
        self.number = first or self.number
        return first > 0

    def handle(self, number: int, _: object) -> None:
        if self.number == number == signal.SIGINT:
            raise KeyboardInterrupt  # the second Ctrl-C does not wait
        self.number = number
        if number == signal.SIGINT:
            with contextlib.suppress(OSError):  # `print` is not safe inside a signal's handler
                os.write(2, b"\nStopping. Press Ctrl-C again to stop at once.\n")


@contextlib.contextmanager
def interruption() -> Iterator[_Signalled]:
    """A rule that stops training at Ctrl-C or SIGTERM, for as long as the block lasts."""
    rule, numbers = _Signalled(), SIGNALS if threading.current_thread() is threading.main_thread() else {}
    before = {number: signal.signal(number, rule.handle) for number in numbers}
    try:
        yield rule
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
