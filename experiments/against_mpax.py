"""Our PDHG beside MPAX's r2HPDHG, on the same stage LPs of a training run.

    pip install mpax
    python experiments/against_mpax.py [CASE] [--tolerance 1e-6]

Each solves a batch in one compiled call, in float64, an LP at a time and each from the answer before it. MPAX takes
every cut as a row. Times are of the processor, without compilation. Errors are against HiGHS, over the LPs closed.
"""

import argparse
import time

import jax
import numpy as np
from jax import lax
from mpax import create_lp, r2HPDHG
from mpax.utils import TerminationStatus

import jaxsddp
from batchlp import PDHG, Highs, Status
from batchlp.sparse_matrix import SparseMatrix
from jaxsddp.backend.executor import Backend
from jaxsddp.bench.machine import describe, hardware
from jaxsddp.bench.stage_lps import collect
from jaxsddp.bench.timing import typical_batches
from jaxsddp.cli.terminal import print_table

MOST_ITERATIONS = 20_000


def standard_form(batch, index):
    """The arguments of `create_lp`: equalities, rows with a lower limit, and bounds."""
    lp, cuts = batch.lp.at(index), batch.cuts.rows(batch.pool[index])
    matrix = np.asarray(lp.matrix.dense()) if isinstance(lp.matrix, SparseMatrix) else lp.matrix
    equal = lp.row_lower == lp.row_upper
    slopes = np.pad(cuts[:, : batch.coupled], ((0, 0), (0, len(lp.cost) - batch.coupled)))
    rows = np.r_[matrix[~equal], -matrix[~equal], -slopes]
    limits = np.r_[lp.row_lower[~equal], -lp.row_upper[~equal], cuts[:, batch.coupled :] @ batch.parameters[index]]
    finite = np.isfinite(limits)
    return lp.cost, matrix[equal], lp.row_lower[equal], rows[finite], limits[finite], lp.lower, lp.upper


def theirs(tolerance):
    solver = r2HPDHG(eps_abs=tolerance, eps_rel=tolerance, warm_start=True, iteration_limit=MOST_ITERATIONS)

    def one(start, arrays):
        found = solver.optimize(create_lp(*arrays, use_sparse_matrix=False), *start)
        closed = found.termination_status == TerminationStatus.OPTIMAL
        point = found.primal_solution, found.dual_solution
        return point, (closed, arrays[0] @ found.primal_solution, found.iteration_count)

    scan = jax.jit(lambda start, lps: lax.scan(one, start, lps)[1])

    def prepared(batch):
        lps = [np.stack(each) for each in zip(*(standard_form(batch, n) for n in range(batch.used)), strict=True)]
        start = np.zeros(lps[0].shape[1]), np.zeros(lps[2].shape[1] + lps[4].shape[1])
        compiled = scan.lower(start, lps).compile()
        return lambda: compiled(start, lps)

    return prepared


def ours(solver):
    def prepared(batch):
        start = solver.cold(batch)
        kernel = Backend.of(solver).kernel(batch, start)

        def solve():
            found = jax.device_get(kernel(batch, start)[0]).at(slice(batch.used))
            return found.status == Status.OPTIMAL, found.value, found.steps

        return solve

    return prepared


def measure(prepared, batches, optima):
    solves = [prepared(batch) for batch in batches]
    began = time.process_time()
    found = [jax.device_get(solve()) for solve in solves]
    seconds = time.process_time() - began
    closed, values, steps = map(np.concatenate, zip(*found, strict=True))
    error = (np.abs(values - optima) / np.maximum(1, np.abs(optima)))[closed].max(initial=0)
    return [f"{1e6 * seconds / len(steps):,.0f}", f"{steps.mean():,.0f}", f"{1 - closed.mean():.1%}", f"{error:.0e}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", default="brazil")
    parser.add_argument("--tolerance", type=float, default=1e-6)
    options = parser.parse_args()
    jaxsddp.prepare_jax()
    jax.config.update("jax_enable_x64", True)
    batches = typical_batches(collect(jaxsddp.load(options.case, stages=12, openings=32), after=60)[1])
    optima = np.concatenate([Backend.of(Highs()).solve(batch).value[: batch.used] for batch in batches])
    solvers = {
        "PDHG": ours(PDHG(options.tolerance)),
        "PDHG without crossover": ours(PDHG(options.tolerance, max_iterations=MOST_ITERATIONS, crossover=False)),
        "MPAX": theirs(options.tolerance),
    }
    print(describe(hardware()))
    header = [f"{len(optima)} LPs", "us an LP", "Steps an LP", "Left open", "Largest error"]
    print_table(header, [[name, *measure(prepared, batches, optima)] for name, prepared in solvers.items()])


if __name__ == "__main__":
    main()
