"""Timing a solver: on the stage LPs of a real run, and on the way to a gap."""

from __future__ import annotations

import time
import tracemalloc
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Any

import jax
import numpy as np

from batchlp import Batch, Solver, Status
from batchlp.fallback import crossovers
from jaxsddp.backend.executor import Backend
from jaxsddp.bench.stage_lps import collect, cuts_an_lp, neighbours
from jaxsddp.errors import InputError
from jaxsddp.evaluation.bounds import scenarios_to_afford, upper_bound
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.sddp.result import Training
from jaxsddp.training.stopping import PathLimit
from jaxsddp.training.train import train

TRAINING_OPENINGS = 20
BATCHES = 6
FEWEST_PATHS = 8


@dataclass(frozen=True)
class Timing:
    solver: str
    openings: int
    cuts: float  # in an LP's pool, on average
    microseconds: float  # an LP: the median of the repeats
    steps: float  # pivots or iterations an LP
    compile_seconds: float
    megabytes: float  # a batch's inputs, answers and work space
    lps: int
    fallbacks: int  # not included in the time
    crossovers: int = 0  # LPs that the simplex finished for PDHG, included in the time
    repeats: tuple[float, ...] = ()  # the microseconds of each


def time_solver(solver: Solver, batches: Sequence[Batch], seconds: float = 2.0, repeats: int = 1) -> Timing:
    """Solve batches of one shape in turn, each hot-started as a backward pass would be, for about this long in all.

    Every repeat solves the same batches, so the repeats differ only by the machine's noise.
    """
    backend = Backend.of(solver)
    with jax.enable_x64(True):
        megabytes = _memory(backend, batches[0]) / 2**20
        started = _started(backend, batches)
        first: list[Counter[str]] = []
        spent = 0
        while not first or spent < 1e9 * seconds / repeats:
            first.append(_timed(backend, *started[len(first) % len(started)]))
            spent += first[-1]["nanoseconds"]
        again = [
            [_timed(backend, *started[turn % len(started)]) for turn in range(len(first))] for _ in range(repeats - 1)
        ]
    totals = [sum(each, Counter()) for each in (first, *again)]
    paces = tuple(1e-3 * total["nanoseconds"] / total["lps"] for total in totals)
    work = totals[0]
    return Timing(
        backend.traits.name,
        openings=int(batches[0].used),
        cuts=float(np.mean([cuts_an_lp(batch).mean() for batch in batches])),
        microseconds=median(paces),
        steps=work["steps"] / work["lps"],
        compile_seconds=backend.programs.seconds,
        megabytes=megabytes,
        lps=work["lps"],
        fallbacks=work["fallbacks"],
        crossovers=work["crossovers"],
        repeats=paces,
    )


def _timed(backend: Backend, batch: Batch, start: Any) -> Counter[str]:
    began = time.perf_counter_ns()
    solution, _ = jax.block_until_ready(backend.solve_from(batch, start))
    nanoseconds = time.perf_counter_ns() - began
    status, steps = np.asarray(solution.status), np.asarray(solution.steps)
    return Counter(
        nanoseconds=nanoseconds,
        lps=int(batch.used),
        steps=int(steps.sum()),
        fallbacks=int((status[: int(batch.used)] == Status.FAILED).sum()),
        crossovers=int(crossovers(backend.solver, status, steps)),
    )


def _started(backend: Backend, batches: Sequence[Batch]) -> list[tuple[Batch, Any]]:
    """Each batch, with the start that its middle LP leaves, standing in for the forward pass."""
    ready = []
    for batch in batches:
        middle = neighbours(batch, int(batch.used) // 2, 1)
        start = backend.solve_from(middle, backend.solver.cold(batch))[1]
        ready.append((jax.device_put(batch) if backend.traits.traceable else batch, start))
    return ready


def _memory(backend: Backend, batch: Batch) -> int:
    """XLA's own account of a kernel. For a host solver, NumPy's peak, which leaves out HiGHS's one small model."""
    solver = backend.solver
    start = backend.solver.cold(batch)
    if backend.traits.traceable:
        use = backend.kernel(batch, start).memory_analysis()
        return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
    first = neighbours(batch, 0, 1)
    solver.solve(first, start)
    tracemalloc.start()
    solver.solve(first, start)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak + sum(array.nbytes for array in jax.tree.leaves(batch))


def typical_batches(batches: Sequence[Batch]) -> list[Batch]:
    """A few of the largest batches of a pass, spread over the stages that have cuts."""

    def size(batch: Batch) -> tuple[Any, ...]:
        return int(batch.used), cuts_an_lp(batch).any(), [np.shape(array) for array in jax.tree.leaves(batch)]

    largest = max(map(size, batches))
    alike = [batch for batch in batches if size(batch) == largest]
    return alike[:: -(-len(alike) // BATCHES)]


def batches_under(policy: Policy, problem: Problem) -> list[Batch]:
    """Typical batches of a problem, with the cuts of a policy for another tree of the same case."""
    return typical_batches(collect(problem, after=0, start=replace(policy, problem=problem))[1])


def check_seconds(seconds: float) -> None:
    if not 0 < seconds < np.inf:
        raise InputError(f"the seconds for each timing must be positive and finite, not {seconds:g}")


@dataclass(frozen=True)
class GapTiming:
    """The shortest run that reached a gap or, if none did, the longest that was tried."""

    solver: str
    openings: int
    paths: int
    gap: float  # to the far end of a 95% interval
    reached: bool
    seconds: float  # of training, without compilation: the median of the repeats
    repeats: tuple[float, ...]


def time_to_gap(
    problem: Problem, solver: Solver, gap: float, most_seconds: float, repeats: int = 1, seed: int = 0
) -> GapTiming:
    """Train afresh with twice the paths each time, so that every run has the schedule that suits its length."""

    def run(paths: int) -> tuple[Training, float]:
        training = train(problem, stop=PathLimit(paths), seconds=most_seconds, solver=solver, seed=seed)
        return training, training.train_seconds - training.compile_seconds

    paths = FEWEST_PATHS
    while True:
        training, seconds = run(paths)
        found = upper_bound(training, "controlled", scenarios_to_afford(problem), seed=seed + paths)
        reached = found.is_bound and found.gap <= gap
        if reached or training.stop_reason != PathLimit.name:
            break
        paths *= 2
    times = (seconds, *(run(paths)[1] for _ in range(repeats - 1 if reached else 0)))
    openings = max(stage.openings for stage in problem.stages)
    return GapTiming(training.solver, openings, int(training.paths[-1]), found.gap, reached, median(times), times)
