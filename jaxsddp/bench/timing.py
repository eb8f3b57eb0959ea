"""Timing solvers on the stage LPs of a real run, as the number of openings grows."""

from __future__ import annotations

import os
import platform
import time
import tracemalloc
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from batchlp import Batch, Solver, Status
from batchlp.fallback import crossovers
from jaxsddp.backend.devices import devices_in_use
from jaxsddp.backend.executor import Backend
from jaxsddp.bench.stage_lps import SOLVERS, collect, cuts_an_lp, labelled, neighbours
from jaxsddp.errors import InputError
from jaxsddp.model.policy import Policy
from jaxsddp.model.problem import Problem
from jaxsddp.training.train import train

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRAINING_OPENINGS = 20
BATCHES = 6


@dataclass(frozen=True)
class Timing:
    solver: str
    openings: int
    cuts: float  # in an LP's pool, on average
    microseconds: float  # an LP
    steps: float  # pivots or iterations an LP
    compile_seconds: float
    megabytes: float  # a batch's inputs, answers and work space
    lps: int
    fallbacks: int  # not included in the time
    crossovers: int = 0  # LPs that the simplex finished for PDHG, included in the time


def time_solver(solver: Solver, batches: Sequence[Batch], seconds: float = 2.0) -> Timing:
    """Solve batches of one shape in turn for about this long, each hot-started as a backward pass would be."""
    backend, spent, lps, steps, fallbacks, crossed = Backend.of(solver), 0.0, 0, 0, 0, 0
    with jax.enable_x64(True):
        megabytes = _memory(backend, batches[0]) / 2**20
        for batch, start in _started(backend, batches):
            began = time.perf_counter()
            solution, _ = jax.block_until_ready(backend.solve_from(batch, start))
            spent += time.perf_counter() - began
            lps, steps = lps + int(batch.used), steps + int(np.sum(solution.steps))
            fallbacks += int(np.sum(np.asarray(solution.status)[: int(batch.used)] == Status.FAILED))
            crossed += int(crossovers(solver, np.asarray(solution.status), np.asarray(solution.steps)))
            if spent >= seconds:
                break
    cuts = float(np.mean([cuts_an_lp(batch).mean() for batch in batches]))
    openings, compiling = int(batches[0].used), backend.programs.seconds
    pace = 1e6 * spent / lps
    return Timing(backend.traits.name, openings, cuts, pace, steps / lps, compiling, megabytes, lps, fallbacks, crossed)


def _started(backend: Backend, batches: Sequence[Batch]) -> Iterator[tuple[Batch, Any]]:
    """Each batch, for ever, with the start that its middle LP leaves, standing in for the forward pass."""
    ready = []
    for batch in batches:
        middle = neighbours(batch, int(batch.used) // 2, 1)
        start = backend.solve_from(middle, backend.solver.cold(batch))[1]
        ready.append((jax.device_put(batch) if backend.traits.traceable else batch, start))
    while True:
        yield from ready


def _memory(backend: Backend, batch: Batch) -> int:
    """XLA's own account of a kernel. For a host solver, NumPy's peak, which leaves out HiGHS's one small model."""
    solver, start = backend.solver, backend.solver.cold(batch)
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


def time_scaling(
    small: Problem,
    problems: Sequence[Problem],
    solvers: Sequence[str | Solver] = SOLVERS,
    *,
    iterations: int = 100,
    seconds: float = 2.0,
) -> Iterator[Timing]:
    """Each problem gets the cuts of a short run on `small`, so that the LPs differ in nothing but their number."""
    check_seconds(seconds)
    chosen = labelled(solvers, small)
    policy = train(small, iterations=iterations).policy
    for problem in problems:
        batches = batches_under(policy, problem)
        for label, solver in chosen:
            yield replace(time_solver(solver, batches, seconds), solver=label)


def hardware() -> dict[str, Any]:
    devices = devices_in_use()
    memory = (devices[0].memory_stats() or {}).get("bytes_limit")
    return {
        "processor": _processor(),
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
        "device": devices[0].device_kind,
        "devices": len(devices),
        "device_gigabytes": memory and round(memory / 2**30, 1),  # what JAX may use; a CPU does not tell
        "runtime": " ".join(devices[0].client.platform_version.split()),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "jax": jax.__version__,
        "highs": version("highspy"),
    }


def describe(hardware: dict[str, Any]) -> str:
    layout = "{devices} x {device} on {processor}, cores: {cores}; Python {python}, JAX {jax}, HiGHS {highs}"
    return layout.format(**hardware)


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


@dataclass(frozen=True)
class Scaling:
    hardware: dict[str, Any]
    timings: tuple[Timing, ...]

    def as_json(self) -> dict[str, Any]:
        return {"version": 1, **asdict(self)}

    def headline(self) -> str:
        return describe(self.hardware)

    def table(self) -> tuple[list[str], list[list[str]]]:
        header = ["Solver", "Openings", "Cuts", "us an LP", "Steps an LP", "Compile, s", "Memory, MB"]
        layout = (
            "{solver}|{openings:,}|{cuts:,.0f}|{microseconds:,.1f}|{steps:,.1f}|{compile_seconds:.1f}|{megabytes:,.2f}"
        )
        return [*header, "Crossovers", "Fallbacks"], [
            [*layout.format(**vars(row)).split("|"), *(f"{n / row.lps:.2%}" for n in (row.crossovers, row.fallbacks))]
            for row in self.timings
        ]

    def figure(self) -> Figure:
        from jaxsddp.report.figures import COLOURS, MUTED, panels

        shown = {
            "microseconds": "Microseconds an LP",
            "steps": "Pivots or iterations an LP",
            "compile_seconds": "Seconds to compile",
            "megabytes": "Megabytes a batch",
        }
        figure, axes = panels(list(shown.values()))
        for panel, quantity in zip(axes, shown, strict=True):
            for solver, colour in zip(dict.fromkeys(row.solver for row in self.timings), COLOURS, strict=False):
                points = sorted((row.openings, getattr(row, quantity)) for row in self.timings if row.solver == solver)
                panel.plot(*zip(*points, strict=True), "o-", color=colour, label=solver, markersize=4)
            positive = all(getattr(row, quantity) > 0 for row in self.timings)
            panel.set(xscale="log", yscale="log" if positive and quantity != "compile_seconds" else "linear")
            panel.set_xlabel("Openings", color=MUTED, fontsize=9)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
        figure.suptitle(self.headline(), color=MUTED, fontsize=9)
        return figure
