"""Choosing the LP solver for a problem and a device."""

import jax

from batchlp import PDHG, Highs, Simplex, Solver
from jaxsddp.errors import InputError
from jaxsddp.model.problem import Problem

# The kernel keeps a dense inverse of this many rows and slots. Past it, HiGHS's sparse factors win on a CPU.
BREAK_EVEN = 110
GPU_LANES = 4096


def choose_solver(solver: str | Solver, problem: Problem) -> Solver:
    """`auto`, `simplex`, `pdhg` or `highs`, with lanes to suit the device. A solver object is used as it is."""
    if not isinstance(solver, str):
        return solver
    device = jax.config.jax_default_device or jax.devices()[0]
    on_cpu = getattr(device, "platform", device) == "cpu"
    simplex = Simplex(lanes=1 if on_cpu else GPU_LANES)
    basis = max(len(stage.rows) for stage in problem.stages) + len(problem.states) + 2
    auto = Highs() if on_cpu and basis > BREAK_EVEN else simplex
    solvers: dict[str, Solver] = {"auto": auto, "simplex": simplex, "pdhg": PDHG(), "highs": Highs()}
    if solver not in solvers:
        raise InputError(f"unknown solver {solver!r}: choose from {', '.join(solvers)}")
    return solvers[solver]
