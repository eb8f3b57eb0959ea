import json
from dataclasses import dataclass

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxsddp
from batchlp import Highs, Status
from jaxsddp.bench.accuracy import check_accuracy
from jaxsddp.cli import app
from tests.problems import reservoir

TINY = ["tiny", "--stages", "3", "--openings", "3"]


@dataclass(frozen=True)
class Spoiled(Highs):
    field: str
    factor: float

    def solve(self, batch, start):
        solution, start = super().solve(batch, start)
        return solution._replace(**{self.field: getattr(solution, self.field) * self.factor}), start


class Hopeful(Highs):
    """Calls every LP optimal, so it is wrong on the infeasible ones alone."""

    def solve(self, batch, start):
        solution, start = super().solve(batch, start)
        return solution._replace(status=np.full_like(solution.status, Status.OPTIMAL)), start


@pytest.mark.slow
def test_each_kind_of_error_is_caught():
    spoiled = [
        Spoiled("x", 1.001),
        Spoiled("bound", 0.999),
        Spoiled("row_dual", 2),
        *(Spoiled("status", n) for n in (2, 0)),
    ]
    problem = jaxsddp.load("tiny", stages=3, openings=3)
    accuracy = check_accuracy(problem, [Highs(), *spoiled], iterations=5, samples=40)
    sound, point, bound, slope, status, failing = accuracy.verdicts
    assert [verdict.passed for verdict in accuracy.verdicts] == [True] + [False] * 5
    assert sound.lps == 40 and max(sound.worst) < 1e-9 and accuracy.mean_cuts > 1
    assert min(point.worst.objective, point.worst.residual) > 1e-4
    assert 1e-4 < bound.worst.bound < 1.1e-3 and bound.worst.cut_excess < 1e-9
    assert slope.worst.cut_excess > 1e-4 and slope.worst.objective < 1e-9
    assert (status.wrong_statuses, failing.fallbacks) == (40, 40)


def test_infeasible_lps_are_checked_too():
    sound, hopeful = check_accuracy(reservoir(final=200), [Highs(), Hopeful()], iterations=0, samples=30).verdicts
    assert sound.passed and sound.lps == 30
    assert not hopeful.passed and 0 < hopeful.wrong_statuses < 30


@pytest.mark.slow
def test_the_command_passes_pdhg_at_its_tolerance_and_fails_it_past_that():
    command = ["check", *TINY, "--iterations", "5", "--samples", "30", "--solver", "pdhg:tolerance=1e-2"]
    passed = CliRunner().invoke(app, [*command, "--json"])
    assert passed.exit_code == 0, passed.exception
    (verdict,) = json.loads(passed.stdout)["verdicts"]
    assert verdict["worst"]["bound"] > 1e-7 > verdict["worst"]["cut_excess"]
    failed = CliRunner().invoke(app, [*command, "--tolerance", "1e-7"])
    assert "FAILED" in failed.stdout and "failed for pdhg" in str(failed.exception)


@pytest.mark.parametrize(
    ("name", "value"), [("samples", 0), ("iterations", -1), ("tolerance", np.nan), ("solvers", ["cplex"])]
)
def test_bad_options_are_refused_by_name(name, value):
    with pytest.raises(jaxsddp.InputError, match=name.removesuffix("s")):
        check_accuracy(reservoir(), **{name: value})
