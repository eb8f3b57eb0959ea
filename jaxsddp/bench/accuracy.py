"""Checking solvers on the stage LPs of a real run, against HiGHS with every cut as a row.

Duals need not be unique, so none are compared. What is compared is what they certify: the bound at the LP, and the
cut that they give, at a state nearby. Errors are relative to the larger of one and the value, in scaled units.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import jax
import numpy as np
from numpy import ndarray

from batchlp import LP, Batch, Solution, Solver, Status
from batchlp.fallback import crossovers
from batchlp.highs import HOT
from batchlp.highs_model import build_model
from batchlp.sparse_matrix import stacked_rows
from jaxsddp.backend.executor import Backend
from jaxsddp.bench.stage_lps import SOLVERS, collect, cuts_an_lp, labelled, neighbours
from jaxsddp.errors import InputError
from jaxsddp.model.problem import Problem
from jaxsddp.risk import Expectation, RiskMeasure

TOLERANCE = 1e-7
INEXACT = 100  # a small gap and small residuals bound a first-order solver's error only up to the size of the duals
LEAST_BATCHES = 20
MOST_SAMPLES = 1_000_000
STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}


class Errors(NamedTuple):
    """Of one LP, or the worst of many."""

    objective: float = 0.0
    bound: float = 0.0  # how far the certified bound is below the optimum
    residual: float = 0.0  # of rows, column bounds and cuts
    cut_excess: float = 0.0  # how far the cut passes the optimum, at the LP or nearby


@dataclass(frozen=True)
class Verdict:
    solver: str
    lps: int
    fallbacks: int
    wrong_statuses: int
    worst: Errors
    tolerance: float
    crossovers: int = 0  # LPs that the simplex finished for PDHG

    @property
    def passed(self) -> bool:
        """A cut must be valid whatever the solver's tolerance, and fallbacks alone prove nothing of a solver."""
        accurate = np.max(self.worst) <= self.tolerance and self.worst.cut_excess <= TOLERANCE
        return bool(accurate and not self.wrong_statuses and self.fallbacks < self.lps)

    def as_json(self) -> dict[str, Any]:
        worst = {name: error if np.isfinite(error) else None for name, error in self.worst._asdict().items()}
        return vars(self) | {"worst": worst, "passed": self.passed}


@dataclass(frozen=True)
class Accuracy:
    """What `check` found.

    Attributes:
        run_solver: The solver of the run that gave the LPs.
        run_lp_solves: The LPs of that run.
        run_fallbacks: Those of them that went to HiGHS.
        mean_cuts: The cuts of a sampled LP, on average.
        verdicts: Each solver's worst errors.
    """

    run_solver: str
    run_lp_solves: int
    run_fallbacks: int
    mean_cuts: float
    verdicts: tuple[Verdict, ...]

    @property
    def passed(self) -> bool:
        """Whether every solver passed."""
        return all(verdict.passed for verdict in self.verdicts)

    def as_json(self) -> dict[str, Any]:
        """Return all the figures as plain data."""
        return vars(self) | {"verdicts": list(map(Verdict.as_json, self.verdicts)), "passed": self.passed}

    def headline(self) -> str:
        """Return the sentences that go above the table."""
        return (
            f"Trained on {self.run_solver}: {self.run_lp_solves:,} LPs, {self.run_fallbacks:,} fallbacks. "
            f"The sampled LPs have {self.mean_cuts:,.0f} cuts on average. Largest relative errors:"
        )

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Return the header, and a row for each solver."""
        header = [
            "Solver",
            "LPs",
            "Objective",
            "Bound",
            "Residual",
            "Cut excess",
            "Wrong",
            "Crossovers",
            "Fallbacks",
            "Tolerance",
            "",
        ]
        return header, [
            [
                verdict.solver,
                f"{verdict.lps:,}",
                *(f"{error:.1e}" for error in verdict.worst),
                f"{verdict.wrong_statuses:,}",
                f"{verdict.crossovers:,}",
                f"{verdict.fallbacks:,}",
                f"{verdict.tolerance:.0e}",
                "ok" if verdict.passed else "FAILED",
            ]
            for verdict in self.verdicts
        ]


class Reference(NamedTuple):
    """What HiGHS finds for one LP, and for the same LP with its right-hand sides moved."""

    lp: Any  # with the cuts as its last rows
    status: Status
    value: float
    row_shift: ndarray
    parameter_shift: ndarray
    status_nearby: Status
    value_nearby: float


def check_accuracy(
    problem: Problem,
    solvers: Sequence[str | Solver] = SOLVERS,
    *,
    iterations: int = 20,
    samples: int = 500,
    risk: RiskMeasure = Expectation(),  # noqa: B008
    seed: int = 0,
    tolerance: float | None = None,
) -> Accuracy:
    """Train for `iterations`, then give each solver the same sample of the LPs that follow."""
    if iterations < 0 or not 1 <= samples <= MOST_SAMPLES:
        raise InputError(f"a check needs zero or more iterations, and from 1 to {MOST_SAMPLES:,} samples")
    if tolerance is not None and not tolerance > 0:
        raise InputError(f"the tolerance must be positive, not {tolerance:g}")
    chosen = labelled(solvers, problem)
    rng = np.random.default_rng(seed)
    run, collected = collect(problem, iterations, samples, risk=risk, seed=seed)
    with jax.enable_x64(True):
        batches = list(_sample(collected, samples, rng))
        tallies = [Tally(label, solver) for label, solver in chosen]
        for batch in batches:
            known = references(batch, range(batch.used), rng)
            for tally in tallies:
                tally.add(batch, known)
    mean_cuts = float(np.concatenate(list(map(cuts_an_lp, batches))).mean())
    verdicts = tuple(tally.verdict(tolerance) for tally in tallies)
    return Accuracy(run.solver, run.lp_solves, run.fallbacks, mean_cuts, verdicts)


def _sample(batches: list[Batch], samples: int, rng: np.random.Generator) -> Iterator[Batch]:
    """Runs of neighbours in the tour, so that solvers hot-start as they do in training, from many stages."""
    spare = sum(int(batch.used) for batch in batches) - samples
    longest = max(1, samples // min(len(batches), LEAST_BATCHES))
    for index in rng.permutation(len(batches)):
        batch = batches[index]
        used = int(batches[index].used)
        count = min(samples, used, max(longest, used - spare))
        yield neighbours(batch, int(rng.integers(used - count + 1)), count)
        samples, spare = samples - count, spare - (used - count)
        if not samples:
            return


def references(batch: Batch, lps: Iterable[int], rng: np.random.Generator) -> dict[int, Reference]:
    return {index: _reference(batch, index, rng) for index in lps}


def _reference(batch: Any, index: int, rng: np.random.Generator) -> Reference:
    own = batch.lp.at(index)
    parameters = batch.parameters[index]
    cuts = batch.cuts.rows(batch.pool[index])
    on_parameters = cuts[:, batch.coupled :]
    lp = own._replace(
        matrix=stacked_rows(own.matrix, cuts[:, : batch.coupled]),
        row_lower=np.r_[own.row_lower, np.full(len(cuts), -np.inf)],
        row_upper=np.r_[own.row_upper, -on_parameters @ parameters],
    )
    model = build_model(lp, options=HOT)  # unscaled: with its own scaling, HiGHS errs by up to 2e-7 on such LPs
    status, value = _run(model)

    distance = 10 ** rng.uniform(-3, -0.5)
    size = np.nan_to_num(np.minimum(np.abs(own.row_lower), np.abs(own.row_upper)), posinf=0)
    row_shift = distance * size * rng.normal(size=len(size))
    parameter_shift = distance * np.r_[parameters[:-1], 0] * rng.normal(size=len(parameters))
    shift = np.r_[row_shift, -on_parameters @ parameter_shift]
    model.changeRowsBounds(len(shift), np.arange(len(shift)), lp.row_lower + shift, lp.row_upper + shift)
    return Reference(lp, status, value, row_shift, parameter_shift, *_run(model))


def _run(model: highspy.Highs) -> tuple[Status, float]:
    model.run()
    if model.getModelStatus() not in STATUSES:
        model.clearSolver()
        model.setOptionValue("presolve", "on")
        model.run()
    return STATUSES.get(model.getModelStatus(), Status.FAILED), model.getObjectiveValue()


class Tally:
    """A solver's errors so far."""

    def __init__(self, label: str, solver: Solver) -> None:
        self.label = label
        self.backend = Backend.of(solver)
        self.errors = [Errors()]
        self.lps = self.crossovers = self.fallbacks = self.wrong = 0

    def add(self, batch: Batch, known: Mapping[int, Reference]) -> None:
        """Solve the whole batch, and judge the LPs whose answers are known."""
        solution = jax.device_get(self.backend.solve_from(batch, self.backend.solver.cold(batch))[0])
        for index, reference in known.items():
            answer = solution.at(index)
            if reference.status == Status.FAILED:
                continue
            self.lps += 1
            self.crossovers += int(crossovers(self.backend.solver, answer.status, answer.steps))
            if answer.status == Status.FAILED:
                self.fallbacks += 1
            elif answer.status != reference.status:
                self.wrong += 1
            else:
                self.errors.append(_errors(answer, reference, batch.coupled))

    def verdict(self, tolerance: float | None = None) -> Verdict:
        solver = self.backend.solver
        own = max(TOLERANCE, INEXACT * getattr(solver, "tolerance", 0))
        worst = Errors(*np.max(self.errors, axis=0).tolist())
        return Verdict(self.label, self.lps, self.fallbacks, self.wrong, worst, tolerance or own, self.crossovers)


def _errors(answer: Solution, reference: Reference, coupled: int) -> Errors:
    def above(height: Any, value: float) -> float:
        return float(height - value) / max(1, abs(value))

    height = answer.bound + answer.row_dual @ reference.row_shift + answer.cut[coupled:] @ reference.parameter_shift
    solvable_nearby = reference.status_nearby == Status.OPTIMAL
    if reference.status == Status.INFEASIBLE:
        return Errors(cut_excess=above(height, 0) if solvable_nearby else 0)
    residual = _residual(reference.lp, np.asarray(answer.x))
    if reference.status == Status.UNBOUNDED:
        return Errors(residual=residual)
    excess = above(answer.bound, reference.value)
    nearby = above(height, reference.value_nearby)
    objective = abs(above(reference.lp.cost @ answer.x, reference.value))
    return Errors(objective, -excess, residual, max(excess, nearby) if solvable_nearby else excess)


def _residual(lp: LP, x: ndarray) -> float:
    """The largest miss of a row or a bound, relative to the size of its terms."""
    values = np.r_[lp.matrix @ x, x]
    sizes = np.r_[abs(lp.matrix) @ np.abs(x), np.abs(x)]
    lower, upper = np.append(lp.row_lower, lp.lower), np.append(lp.row_upper, lp.upper)
    miss = np.maximum(lower - values, values - upper)
    return float((miss / (1 + sizes)).max())
