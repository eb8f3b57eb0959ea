"""Saved runs. A run is a folder with two copies of one checkpoint, which holds everything.

The copies are replaced in turn, so whatever stops a save leaves one whole, and damage to either loses nothing.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.lookup import load_case, write_case
from jaxsddp.formats.cases.what_if import read_what_if
from jaxsddp.formats.exchange.json_files import as_path, read_bytes
from jaxsddp.formats.output import write_atomically
from jaxsddp.formats.table import STOCHOPTFORMAT, recognise
from jaxsddp.hydro import Case
from jaxsddp.hydro.results.scenarios import redrawable
from jaxsddp.inputs import instance, keep, number, several, shown, typed, whole
from jaxsddp.integer import options as integers
from jaxsddp.model import policy, robust
from jaxsddp.model import problem as problems
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.risk import balls, measures
from jaxsddp.runs.archive import NewerVersionError, pack, unpack
from jaxsddp.sddp import options as method
from jaxsddp.sddp import result, sampling, selection
from jaxsddp.sddp.result import Training
from jaxsddp.training import stopping
from jaxsddp.training.stopping import StoppingRule

COPIES = ("checkpoint.1", "checkpoint.2")
_PROBLEM_FILE = "problem.json"

Source = Case | str | Path | None  # what a problem was made from: a case, or whatever `load` was given


@dataclass(frozen=True)
class Settings:
    """How far a run is to go, and how it is run. The limits count from its first iteration."""

    iterations: int | None = None
    seconds: float | None = None
    stop: tuple[StoppingRule, ...] = ()
    solver: str = "auto"
    checkpoint_seconds: float = 60.0
    # How the command line evaluates the policy at the end.
    simulations: int = 0
    fresh: bool = False
    upper_bound: str | None = None

    def __post_init__(self) -> None:
        keep(
            self,
            iterations=None if self.iterations is None else whole(self.iterations, "the iterations"),
            seconds=None if self.seconds is None else number(self.seconds, "the time limit"),
            stop=tuple(several(self.stop)),
            checkpoint_seconds=number(self.checkpoint_seconds, "the seconds between checkpoints"),
            simulations=typed(self.simulations, int, "the simulations"),
        )
        if not self.checkpoint_seconds >= 0:
            raise InputError(f"the seconds between checkpoints must be zero or more, not {self.checkpoint_seconds:g}")
        if self.simulations < 0:
            raise InputError(f"the simulations must be zero or more, not {self.simulations}")

    @property
    def has_limit(self) -> bool:
        """With none, a run has the default goal."""
        return self.iterations is not None or self.seconds is not None or bool(self.stop)

    def changed(self, iterations: int | None, seconds: float | None, **others: Any) -> Settings:
        """These settings with the values that are not None. A new limit replaces the whole goal."""
        goal: dict[str, Any] = (
            {} if iterations is None and seconds is None else {"iterations": iterations, "seconds": seconds, "stop": ()}
        )
        return replace(self, **goal, **{name: value for name, value in others.items() if value is not None})


@dataclass(frozen=True, eq=False)
class Run:
    """A training run, with a compressed copy of the files that its problem came from."""

    training: Training
    settings: Settings
    files: dict[str, bytes] = field(repr=False)

    @property
    def policy(self) -> Policy:
        return self.training.policy

    @cached_property
    def case(self) -> Case | None:
        """The hydrothermal case, if the problem is one."""
        if "case.toml" not in self.files:
            return None
        with tempfile.TemporaryDirectory() as folder:
            for name, data in self.files.items():
                (Path(folder) / Path(name).name).write_bytes(zlib.decompress(data))
            return load_case(folder)

    def variant(self, what_if: str | Path) -> Case:
        """Apply a what-if file to the run's case.

        Args:
            what_if: The file.

        Returns:
            The case with the file's changes, to give to `simulate_case` as its `what_if`.
        """
        if self.case is None:
            raise InputError(f"{what_if}: a what-if changes a hydrothermal case, and this run has none")
        return read_what_if(what_if, self.case)

    @property
    def problem_file(self) -> bytes | None:
        """The content of the StochOptFormat file, if the problem is one."""
        return zlib.decompress(self.files[_PROBLEM_FILE]) if _PROBLEM_FILE in self.files else None


def is_run(folder: str | Path) -> bool:
    return any(os.path.lexists(Path(folder) / name) for name in COPIES)


def open_run(folder: str | Path) -> Run:
    """The run in a folder. A damaged copy of the checkpoint is passed over, with a warning."""
    folder = as_path(folder)
    if folder.name in COPIES and folder.is_file():
        folder = folder.parent
    if not is_run(folder):
        cause = "it has no checkpoint" if folder.is_dir() else "there is no such folder"
        cause = "it is a file, and a run is a folder" if folder.is_file() else cause
        raise InputError(f"{folder}: is not a saved run: {cause}. `jaxsddp train --out` writes one")
    faults: list[str] = []
    for name in COPIES:
        try:
            run = unpack(folder / name, _types())
        except NewerVersionError:
            raise
        except InputError as error:
            faults.append(str(error))
            continue
        if faults:
            warnings.warn(f"{faults[0]}; reading {name} instead", stacklevel=2)
        return _with_fresh_draws(run)
    raise InputError("; ".join(faults))


def save_run(training: Training, folder: str | Path, *, source: Source = None, overwrite: bool = False) -> None:
    """Save a finished training. With its `source`, the run can later draw fresh scenarios and name its results."""
    instance(training, Training, "what is saved", "the result of `train`")
    run = Run(training, Settings(iterations=training.iterations, solver=training.solver), copy_of(source))
    with claimed(as_path(folder), overwrite):
        write_checkpoint(run, Path(folder))


def write_checkpoint(run: Run, folder: Path) -> None:
    if any(isinstance(part, measures.Custom | measures.Adapted) for part in measures.parts(run.policy.risk)):
        raise InputError("a custom risk measure is Python code, so a run that uses one cannot be saved")
    data = pack(_resampled_by(run, None), _types())
    for name in COPIES:
        write_atomically(folder / name, data, overwrite=True)


def copy_of(source: Source) -> dict[str, bytes]:
    """The files that a run keeps. Other problem files than StochOptFormat have nothing that the arrays lack."""
    if source is None:
        return {}
    if not isinstance(source, Case | str | os.PathLike):
        raise InputError(f"the source is a case, or the name or path that `load` was given, not {shown(source)}")
    if not isinstance(source, Case):
        kind, path = recognise(source)
        if not kind.is_case:
            return {_PROBLEM_FILE: zlib.compress(read_bytes(path), 1)} if kind is STOCHOPTFORMAT else {}
    with tempfile.TemporaryDirectory() as folder:
        write_case(source if isinstance(source, Case) else load_case(source), folder)
        return {path.name: zlib.compress(path.read_bytes(), 1) for path in sorted(Path(folder).iterdir())}


@contextlib.contextmanager
def claimed(folder: Path, overwrite: bool) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. The system drops the lock however the process ends."""
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if os.name == "posix":
                import fcntl

                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another process is training in this folder") from None
        except OSError as error:
            if not folder.is_dir():  # otherwise a file system without locks
                raise InputError(f"{folder}: cannot be made into a folder: {error.strerror}") from None
        if is_run(folder) and not overwrite:
            raise InputError(
                f"{folder}: already holds a run; go on with `jaxsddp resume`, choose another folder, "
                "or replace it with --force (overwrite=True)"
            )
        for partial in folder.glob(".checkpoint.*.partial"):
            with contextlib.suppress(OSError):
                partial.unlink()
        yield


def _resampled_by(run: Run, resample: Callable[[np.random.Generator, int], Problem] | None) -> Run:
    problem = replace(run.policy.problem, resample=resample)
    return replace(run, training=replace(run.training, policy=replace(run.policy, problem=problem)))


def _with_fresh_draws(run: Run) -> Run:
    """A sampler is code and was not saved, but a case can make it again."""

    def resample(rng: np.random.Generator, count: int) -> Problem:
        assert run.case
        tree = redrawable(run.case, run.policy.problem)
        assert tree.resample
        return tree.resample(rng, count)

    return _resampled_by(run, resample) if "case.toml" in run.files else run


@cache
def _types() -> frozenset[type]:
    """The records that a checkpoint may hold."""
    modules = problems, measures, balls, integers, method, policy, result, robust, sampling, selection, stopping
    classes = [each for module in modules for each in vars(module).values() if isinstance(each, type)]
    records = [each for each in classes if dataclasses.is_dataclass(each) or issubclass(each, tuple)]
    return frozenset([Run, Settings, *(each for each in records if each.__module__.startswith("jaxsddp."))])
