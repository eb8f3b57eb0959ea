"""The dual simplex against HiGHS on random LPs of every awkward kind.

python experiments/random_lps.py --count 100000 [--lanes 50]
"""

import argparse
from collections import Counter

import highspy
import numpy as np

from batchlp import LP, Simplex, Solver, Status, solve
from batchlp.highs_model import build_model

KINDS = ("boxed", "mixed", "degenerate", "duplicate", "scaled", "wild", "shared")
SHAPES = ((6, 9), (14, 10), (20, 32))
BATCH = 50


def random_batch(kind: str, rng: np.random.Generator, rows: int, columns: int) -> tuple[LP, LP]:
    """LPs, and the same ones well scaled: HiGHS is asked about those, as its tolerances are absolute.

    All but `wild` are built around a feasible point, and mostly around feasible duals too.
    """
    whole = kind in ("degenerate", "wild")

    def numbers(*shape: int) -> np.ndarray:
        return rng.integers(-3, 4, (BATCH, *shape)).astype(float) if whole else rng.normal(size=(BATCH, *shape))

    def limits(centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Free, one-sided, ranged or fixed."""
        below, above = (np.abs(numbers(centre.shape[1])) * (rng.random(centre.shape) < 0.7) for _ in range(2))
        open_ends = rng.random((2, *centre.shape)) < (0 if kind == "boxed" else 0.3)
        return np.where(open_ends[0], -np.inf, centre - below), np.where(open_ends[1], np.inf, centre + above)

    def duals(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        values = numbers(lower.shape[1]) * (rng.random(lower.shape) < 0.6)
        return np.where(np.isinf(np.where(values > 0, lower, upper)), 0.0, values)

    matrix = numbers(rows, columns) * (rng.random((BATCH, rows, columns)) < rng.uniform(0.15, 0.8))
    if kind == "duplicate":
        matrix[:, 0], matrix[:, 1], matrix[:, 2] = 0, matrix[:, 3], -2 * matrix[:, 3]
        matrix[:, :, 0], matrix[:, :, 1] = 0, matrix[:, :, 2]
    if kind == "shared":
        matrix[:] = matrix[0]
    point = numbers(columns)
    row_limits = limits(np.einsum("brc,bc->br", matrix, point) + (kind == "wild") * numbers(rows))
    bounds = limits(point)
    cost = np.einsum("br,brc->bc", duals(*row_limits), matrix) + duals(*bounds)
    cost = np.where(rng.random((BATCH, 1)) < 0.25, numbers(columns), cost)
    tame = LP(cost, matrix[0] if kind == "shared" else matrix, *row_limits, *bounds)
    if kind != "scaled":
        return tame, tame
    row, column = (10 ** rng.uniform(-5, 5, (BATCH, size)) for size in (rows, columns))
    by_entry = row[:, :, None] * column[:, None, :]
    return LP(
        cost * column, matrix * by_entry, *(row * each for each in row_limits), *(each / column for each in bounds)
    ), tame


def highs_answer(lp: LP) -> tuple[Status, float]:
    """Feasibility is asked first, since HiGHS may not tell an infeasible LP from an unbounded one."""
    options = {"presolve": "off", "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    for cost, failure in ((0 * lp.cost, (Status.INFEASIBLE, np.inf)), (lp.cost, (Status.UNBOUNDED, -np.inf))):
        model = build_model(lp._replace(cost=cost), options=options)
        model.run()
        if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return failure
    return Status.OPTIMAL, model.getObjectiveValue()


def compare(kind: str, seed: int, shape: tuple[int, int], solver: Solver) -> Counter[str]:
    """How many LPs of one batch had each status, were left to the fallback, or were answered wrongly."""
    lps, tame = random_batch(kind, np.random.default_rng([seed, KINDS.index(kind)]), *shape)
    solution, tally = solve(lps, solver, fallback=False), Counter[str]()
    for index, (status, value) in enumerate(zip(solution.status.tolist(), solution.value.tolist(), strict=True)):
        expected, optimum = highs_answer(tame.at(index))
        right = status == expected and (value == optimum or abs(value - optimum) <= 1e-7 * max(1, abs(optimum)))
        tally["fallback" if status == Status.FAILED else expected.name.lower() if right else "wrong"] += 1
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--lanes", type=int, default=1, help="more than one tests the kernel of a GPU")
    options = parser.parse_args()
    solver = Simplex(options.lanes)
    batches = -(-options.count // (BATCH * len(KINDS)))
    outcomes = "optimal", "infeasible", "unbounded", "fallback", "wrong"
    print("| Kind | " + " | ".join(outcomes) + " |\n" + "| --- " * (len(outcomes) + 1) + "|")
    for kind in KINDS:
        tally = sum((compare(kind, seed, SHAPES[seed % len(SHAPES)], solver) for seed in range(batches)), Counter())
        print(f"| {kind} | " + " | ".join(str(tally[outcome]) for outcome in outcomes) + " |", flush=True)


if __name__ == "__main__":
    main()
