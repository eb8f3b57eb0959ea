"""Every setting of the solvers, checked and timed on the same batches, to find what suits a machine."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import jax
import numpy as np

from batchlp import Batch, Solver
from batchlp.lp import traits_of
from jaxsddp.backend.devices import devices_in_use
from jaxsddp.backend.solvers import choose_solver
from jaxsddp.bench.accuracy import Reference, Tally, Verdict, references
from jaxsddp.bench.stage_lps import short_run
from jaxsddp.bench.timing import TRAINING_OPENINGS, Timing, batches_under, check_seconds, time_solver
from jaxsddp.errors import InputError, JaxsddpError
from jaxsddp.model.problem import Problem

SOLVERS = ("highs", "simplex", "pdhg", "pdhg:precision=32")
ON_CPU = {"openings": (20, 200), "lanes": (1, 8)}
ON_GPU = {"openings": (100, 1000, 10_000), "lanes": (64, 512, 4096)}
SLOWEST_BATCH = 120  # seconds; a setting that promises to be slower is not tried at the next size
MOST_FALLBACKS = 0.01  # of the LPs, for a setting to be the best: their time is not counted
CANNOT_RUN = (JaxsddpError, MemoryError, jax.errors.JaxRuntimeError)


@dataclass(frozen=True)
class Trial:
    """One setting on one case and size. It has a timing and a verdict, or else an obstacle."""

    case: str
    openings: int
    solver: str
    lanes: int | None  # None for a solver on the host
    timing: Timing | None = None
    verdict: Verdict | None = None
    obstacle: str = ""

    @property
    def setting(self) -> str:
        """As `--solver` takes it."""
        return self.solver if self.lanes is None else _with_lanes(self.solver, self.lanes)

    @property
    def inaccurate(self) -> bool:
        return self.verdict is not None and not self.verdict.passed

    def as_json(self) -> dict[str, Any]:
        timing = self.timing and asdict(self.timing)
        verdict = self.verdict and self.verdict.as_json()
        return vars(self) | {"setting": self.setting, "timing": timing, "verdict": verdict}


@dataclass(frozen=True)
class Plan:
    """What to try. Openings and lanes that are left out suit the device in use."""

    solvers: Sequence[str] = SOLVERS
    openings: Sequence[int] = ()
    lanes: Sequence[int] = ()
    iterations: int = 50
    samples: int = 40
    seconds: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_seconds(self.seconds)
        usual = ON_CPU if devices_in_use()[0].platform == "cpu" else ON_GPU
        for name in usual:
            object.__setattr__(self, name, tuple(sorted(set(getattr(self, name) or usual[name]))))
        for name in ("openings", "lanes", "iterations", "samples"):
            if (least := np.min(getattr(self, name))) < 1:
                raise InputError(f"{name} must be at least 1, not {least}")

    def settings(self, problem: Problem, openings: int) -> list[tuple[str, int | None]]:
        """Each solver with each number of lanes, unless it names its own. Lanes beyond the openings would be idle."""
        lanes = [count for count in self.lanes if count < openings] + [n for n in self.lanes if n >= openings][:1]
        return [
            (solver, count)
            for solver in dict.fromkeys(self.solvers)
            for count in (lanes if _takes_lanes(solver, problem) else [None])
        ]


def _takes_lanes(solver: str, problem: Problem) -> bool:
    is_kernel = traits_of(choose_solver(solver, problem)).traceable
    return is_kernel and not any(word in solver.lower() for word in ("auto", "lanes"))


def _with_lanes(solver: str, lanes: int) -> str:
    return f"{solver}{',' if ':' in solver else ':'}lanes={lanes}"


def trials(cases: dict[str, Callable[[int], Problem]], plan: Plan) -> Iterator[Trial]:
    """A case is a function of the openings. A mistake in any case or solver is refused before the first trial."""
    smalls = {name: case(TRAINING_OPENINGS) for name, case in cases.items()}
    settings = {(name, count): plan.settings(smalls[name], count) for name in cases for count in plan.openings}
    rng = np.random.default_rng(plan.seed)
    for name, case in cases.items():
        policy = short_run(smalls[name], plan.iterations, plan.seed).policy
        earlier: dict[str, Timing] = {}
        for count in plan.openings:
            planned = [Trial(name, count, *setting) for setting in settings[name, count]]
            try:
                batches = batches_under(policy, problem := case(count))
            except CANNOT_RUN as error:
                yield from (replace(trial, obstacle=_reason(error)) for trial in planned)
                continue
            sample = rng.permutation(int(batches[0].used))[: plan.samples].tolist()
            with jax.enable_x64(True):
                known = references(batches[len(batches) // 2], sample, rng)
            for trial in planned:
                if (expected := _seconds_a_batch(trial, earlier.get(trial.setting))) > SLOWEST_BATCH:
                    yield replace(trial, obstacle=f"not tried: a batch would take about {expected:,.0f} s")
                    continue
                yield (trial := _tried(trial, problem, batches, known, plan.seconds))
                if trial.timing:
                    earlier[trial.setting] = trial.timing


def _seconds_a_batch(trial: Trial, earlier: Timing | None) -> float:
    """From a smaller batch, whose idle lanes take more LPs for nothing."""
    if earlier is None:
        return 0
    return 1e-6 * earlier.microseconds * earlier.openings * trial.openings / max(earlier.openings, trial.lanes or 1)


def _tried(trial: Trial, problem: Problem, batches: list[Batch], known: dict[int, Reference], seconds: float) -> Trial:
    """The program that is timed is the one that is checked. Running out of memory ends this trial alone."""
    try:
        solver: Solver = choose_solver(trial.setting, problem)
        timing = time_solver(solver, batches, seconds)
        tally = Tally(trial.setting, solver)
        with jax.enable_x64(True):
            tally.add(batches[len(batches) // 2], known)
    except CANNOT_RUN as error:
        return replace(trial, obstacle=_reason(error))
    return replace(trial, timing=timing, verdict=tally.verdict())


def _reason(error: BaseException) -> str:
    return "could not run: " + (str(error).strip().partition("\n")[0][:300] or "out of memory")


def best(trials: Sequence[Trial]) -> list[Trial]:
    """For each case and size, the fastest setting that was accurate and seldom fell back."""
    fastest: dict[tuple[str, int], tuple[float, Trial]] = {}
    for trial in trials:
        key = (trial.case, trial.openings)
        timing = trial.timing
        sound = timing and not trial.inaccurate and timing.fallbacks <= MOST_FALLBACKS * timing.lps
        if timing and sound and timing.microseconds < fastest.get(key, (np.inf,))[0]:
            fastest[key] = timing.microseconds, trial
    return [trial for _, trial in fastest.values()]
