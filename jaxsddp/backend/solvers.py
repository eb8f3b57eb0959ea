"""Choosing the LP solver for a problem and the devices in use."""

import math
import warnings
from collections.abc import Callable

import jax
import numpy as np

from batchlp import PDHG, Highs, Simplex, Solver
from batchlp.lp import traits_of
from batchlp.sharded import Sharded
from jaxsddp.backend.devices import devices_in_use, is_left_to_us
from jaxsddp.backend.memory import device_bytes, gpu_lanes
from jaxsddp.backend.placement import OnCpu, why_not_gpu
from jaxsddp.backend.threads import threads_in_use
from jaxsddp.errors import InputError
from jaxsddp.inputs import shown
from jaxsddp.model.problem import Problem, Stage
from jaxsddp.spec import build

BREAK_EVEN = 5000  # rows and cuts that bind. On a CPU, HiGHS draws level at 4,000 rows with 800 states
MOST_LOOP_ENTRIES = 600  # the kernel's factors fill in, and overflow on a square grid that has 780
IN_DOUBT = 0.5, 4  # between these multiples of either limit, only a timing tells which solver is faster
MOST_TIMED_STATES = 800
MOST_PDHG_LANES = 4096  # each takes its next LP from its last one's point, so fewer lanes start warmer
BINDING = 1 / 8  # the share of inequalities that is taken to bind


def choose_solver(solver: str | Solver, problem: Problem, lps: float = math.inf) -> Solver:
    """`auto`, `simplex`, `pdhg` or `highs`, with options as in `pdhg:tolerance=1e-4`. A solver object is used as it is.

    The lanes suit the kind of device, and a JAX kernel is split over all the devices in use, unless threads share its
    work. Unless a GPU was asked for, `auto` takes one only if it suits the stages, of which each solves at most so many
    `lps` together.
    """
    if not isinstance(solver, str):
        if isinstance(solver, type) or not (hasattr(solver, "solve") and hasattr(solver, "cold")):
            raise InputError(f'the solver must be a name, such as "auto" or "highs", or a solver, not {shown(solver)}')
        return solver
    devices = devices_in_use()
    on_cpu = devices[0].platform == "cpu"
    suited = 1 if on_cpu else gpu_lanes(problem, device_bytes(devices[0]))

    def simplex(lanes: int = suited, basis: str = "auto") -> Solver:
        if basis not in ("auto", "dense", "sparse"):
            raise InputError(f"the simplex's basis must be auto, dense or sparse, not {basis!r}")
        return Simplex(_at_least_one(lanes), basis)  # type: ignore[arg-type]

    def pdhg(
        tolerance: float = PDHG.tolerance,
        lanes: int = min(suited, MOST_PDHG_LANES),
        precision: int = PDHG.precision,
        max_iterations: int = PDHG.max_iterations,
        loosest: float = PDHG.loosest,
    ) -> Solver:
        if not 0 < tolerance < 1:
            raise InputError(f"PDHG's tolerance must lie between 0 and 1, not {tolerance:g}")
        try:
            return PDHG(tolerance, None, _at_least_one(lanes), max_iterations, precision, loosest=loosest)
        except ValueError as error:
            raise InputError(str(error)) from None

    def auto() -> Solver:
        for_cpu: Solver = Highs() if _difficulty(problem) > 1 else Simplex(1)
        if on_cpu:
            return for_cpu
        if is_left_to_us() and (reason := why_not_gpu(problem, lps, threads_in_use())):
            return OnCpu(for_cpu, jax.local_devices(backend="cpu")[0], reason)
        return simplex()

    kinds: dict[str, Callable[..., Solver]] = {"auto": auto, "simplex": simplex, "pdhg": pdhg, "highs": Highs}
    chosen = build(solver, kinds, "solver")
    if len(devices) == 1 or (on_cpu and traits_of(chosen).lanes == 1):
        return chosen
    if traits_of(chosen).traceable:
        return Sharded(chosen, devices)  # type: ignore[return-value]
    warnings.warn(f"HiGHS solves on the CPU, whatever the {len(devices)} devices", stacklevel=1)
    return chosen


def rival_of(solver: Solver, problem: Problem) -> Solver | None:
    """The other exact solver for a CPU, if the problem's size leaves it open whether that is faster than `auto`'s pick.

    A short timing has few cuts, so it cannot tell what the long ones of very many states will cost.
    """
    is_open = IN_DOUBT[0] < _difficulty(problem) <= IN_DOUBT[1] and len(problem.states) <= MOST_TIMED_STATES
    can_be_timed = problem.is_linear and any(stage.openings > 1 for stage in problem.stages)
    if not (is_open and can_be_timed):
        return None
    return Highs() if solver == Simplex(1) else Simplex(1) if solver == Highs() else None


def exact_solver(solver: str | Solver, problem: Problem) -> Solver:
    """Choose a solver whose values are optimal up to rounding, for a bound that rests on them."""
    chosen = choose_solver(solver, problem)
    if traits_of(chosen).exact:
        return chosen
    warnings.warn(f"this bound needs exact LPs, so the simplex replaces {traits_of(chosen).name} in it", stacklevel=4)
    return choose_solver("simplex", problem)


def _difficulty(problem: Problem) -> float:
    """How hard the kernel's factors are, as a multiple of where HiGHS draws level."""
    rows = max(map(_binding_rows, problem.stages)) + len(problem.states)
    return max(rows / BREAK_EVEN, max(map(_loop_entries, problem.stages)) / MOST_LOOP_ENTRIES)


def _binding_rows(stage: Stage) -> float:
    """About how many rows the factors hold. Slack inequalities stay outside them."""
    return float(np.where(_is_equality(stage), 1, BINDING).sum())


def _loop_entries(stage: Stage) -> int:
    """The entries of the equalities beyond two a column, if they outnumber those rows, as under Kirchhoff's laws.

    With two a column the rows are a network, whose bases are triangular. Rivers have a third in some, but few loops.
    """
    is_equality = _is_equality(stage)
    matrix = stage.sparse_matrix
    beyond_two = int(np.maximum(np.bincount(matrix.column[is_equality[matrix.row]]) - 2, 0).sum())
    return beyond_two if beyond_two > is_equality.sum() else 0


def _is_equality(stage: Stage) -> np.ndarray:
    return np.atleast_2d(stage.row_lower)[0] == np.atleast_2d(stage.row_upper)[0]


def _at_least_one(lanes: int) -> int:
    if lanes < 1:
        raise InputError(f"a solver needs at least one lane, not {lanes}")
    return lanes
