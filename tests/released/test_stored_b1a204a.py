"""What the release at commit b1a204a stored. It stands for the files that users keep, so it is never made again.

The run `borrowed` has borrowed cuts and damping. It came from

    jaxsddp train tiny --stages 3 --openings 16 --seed 2 --damping 0.5 --stop paths:most=130 --solver simplex

The other runs are two iterations on the case `equipment` or on a problem of `models`, with the choices in `CHOICES`.
The results are two scenarios of `borrowed`. All data are synthetic. `facts.json` has what the release computed.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxsddp
from jaxsddp.cli import app
from jaxsddp.formats import read_model
from jaxsddp.runs import resume_run
from tests.released.models import commitment, lattice, stock
from tests.released.test_stored import assert_same_cuts

STORED = Path(__file__).with_name("b1a204a")
FACTS = json.loads((STORED / "facts.json").read_text())
CHOICES = {
    "borrowed": {"damping": 0.5, "stop": (jaxsddp.PathLimit(130),)},
    "integer": {"integers": jaxsddp.Integers("lagrangian", gap=1e-8, nodes=500)},
    "balls": {
        "sampling": jaxsddp.Dynamic("geometric"),
        "selection": jaxsddp.Exact(10),
        "stop": (jaxsddp.Stall(1e-3, 20),),
    },
    "weights": {"forward_paths": 2, "sampling": jaxsddp.RiskAdjusted(2), "selection": None},
    "robust": {"stop": (jaxsddp.PathLimit(1000),)},
    "penalty": {"stop": (jaxsddp.Gap(0.01, "inner", 400, 200),)},
}
REBUILT = {"integer": commitment, "balls": stock, "weights": lattice, "robust": lattice}
RUNS = [pytest.param(name, marks=[] if name == "integer" else [pytest.mark.slow]) for name in FACTS["runs"]]


@pytest.mark.parametrize(("name", "facts"), FACTS["runs"].items(), ids=FACTS["runs"])
def test_a_run_opens_with_its_record_its_cuts_and_its_choices(name, facts):
    run = jaxsddp.open_run(STORED / "runs" / name)
    training, problem = run.training, run.policy.problem
    assert training.bounds.tolist() == facts["bounds"]
    assert (training.paths[-1], training.lp_solves) == (facts["paths"], facts["lp_solves"])
    assert sum(len(cuts.intercept) for stage in run.policy.cuts for cuts in stage) == facts["cuts"]
    initial = np.r_[problem.initial, problem.exogenous_initial]
    assert_allclose(np.ravel(run.policy.cost_to_go(1, initial)), facts["cost_to_go"], rtol=1e-12)
    for field, value in CHOICES.get(name, {}).items():
        assert getattr(run.settings if field == "stop" else training.method, field) == value


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_run_goes_on_from_its_bound_and_never_passes_the_optimum(name, tmp_path):
    facts = FACTS["runs"][name]
    done = len(facts["bounds"])
    training = resume_run(shutil.copytree(STORED / "runs" / name, tmp_path / "run"), iterations=done + 25)
    assert training.bounds[:done].tolist() == facts["bounds"]
    assert (training.solver, training.fallbacks) == (facts["solver"], 0)
    assert jaxsddp.open_run(tmp_path / "run").training.iterations == done + 25

    sign = training.policy.problem.sign
    assert (sign * np.diff(training.bounds[done - 1 :]) >= 0).all()
    if optimum := facts.get("optimum"):  # the whole-tree LP takes no ellipsoid
        assert -1e-7 <= sign * (optimum - training.bound) / abs(optimum) <= 1e-3
    else:
        assert training.bound > facts["bounds"][-1]


@pytest.mark.parametrize("name", ["borrowed", *REBUILT])
def test_a_cut_file_fits_the_problem_as_stored_and_as_built_today(name):
    policy = jaxsddp.open_run(STORED / "runs" / name).policy
    for problem in [policy.problem, *([REBUILT[name]()] if name in REBUILT else [])]:
        read = jaxsddp.read_cuts(STORED / "runs" / name / "cuts.json", problem, policy.risk, policy.robust)
        assert_same_cuts(policy, read)


@pytest.mark.slow
def test_the_case_in_a_run_gives_the_runs_problem_and_takes_its_cuts():
    run = jaxsddp.open_run(STORED / "runs" / "equipment")
    problem = run.case.problem()
    assert jaxsddp.exact(problem) == pytest.approx(FACTS["runs"]["equipment"]["optimum"], rel=1e-8)
    warm = jaxsddp.train(problem, iterations=1, solver="highs", start=run.policy)
    assert warm.bound >= run.training.bound * (1 - 1e-9)


@pytest.mark.parametrize(("name", "optimum"), FACTS["cases"].items())
def test_a_case_gives_the_same_problem(name, optimum):
    problem = jaxsddp.load(STORED / "cases" / name, stages=3, openings=2, seed=1)
    assert jaxsddp.exact(problem) == pytest.approx(optimum, rel=1e-8)


@pytest.mark.parametrize(("name", "optimum"), FACTS["problems"].items())
def test_an_exported_problem_has_its_value(name, optimum):
    assert jaxsddp.exact(jaxsddp.load(STORED / "problems" / name)) == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize(("kind", "totals"), FACTS["inflows"].items())
def test_an_inflow_model_gives_the_same_inflows(kind, totals):
    inflows = read_model(STORED / "inflows" / f"{kind}.toml").simulate(months=14, scenarios=3, seed=5)
    assert_allclose(inflows.sum(axis=(0, 1)), totals, rtol=1e-12)


def columns(results):
    """Each column of a folder or a workbook of results, with the name of its table."""
    if results.is_file():
        sheets = openpyxl.load_workbook(results)
        return {(sheet.title, cell.value) for sheet in sheets for cell in sheet[1]}
    found = set()
    for path in results.iterdir():
        if path.suffix == ".parquet":
            header = pyarrow.parquet.read_schema(path).names
        else:
            header = next(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
        found |= {(path.stem, title) for title in header}
    return found


@pytest.mark.parametrize(("name", "format"), [("csv", "csv"), ("parquet", "parquet"), ("book.xlsx", "xlsx")])
def test_results_are_known_as_such_and_replaced_by_ones_with_all_their_columns(name, format, tmp_path):
    out = shutil.copytree(STORED / "results", tmp_path / "results") / name
    options = ["--scenarios", "2", "--solver", "highs", "--format", format, "--out", str(out)]
    command = ["simulate", str(STORED / "runs" / "borrowed"), *options]
    assert "holds results already" in str(CliRunner().invoke(app, command).exception)
    assert CliRunner().invoke(app, [*command, "--force"], catch_exceptions=False).exit_code == 0
    assert columns(STORED / "results" / name) - columns(out) == set()


def test_a_stopping_rule_and_an_observer_read_what_the_release_documented():
    seen = []

    class Third:
        name = "third"

        def fires(self, run):
            return run.iterations == 3

    def observe(run):
        assert run.seconds >= 0 and run.paths[-1] == run.iterations == len(run.bounds)
        seen.append((run.bound, run.training().bound, run.policy().problem.name))

    method = jaxsddp.Method(forward_paths=1)
    training = jaxsddp.train(stock(), stop=[Third()], method=method, solver="highs", observe=observe)
    assert (training.stop_reason, training.iterations) == ("third", 3)
    assert seen[-1] == (training.bound, training.bound, "stock")
