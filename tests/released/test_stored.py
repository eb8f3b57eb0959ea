"""What version 0.1.0 stored. It stands for the files that users keep, so it is never made again.

`tiny` came from `jaxsddp train tiny --stages 3 --openings 3 --seed 2 --solver simplex --iterations 3`, the other runs
from three iterations on the problems of `models`, and `case` from `jaxsddp init`. The inflow models were fitted to
that case's synthetic history. `facts.json` has what that version computed from them all.
"""

import json
import shutil
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsddp
from jaxsddp.formats import read_model
from jaxsddp.runs import resume_run
from tests.released.models import lattice, stock, wide

STORED = Path(__file__).with_name("0.1.0")
FACTS = json.loads((STORED / "facts.json").read_text())
FACTS["tiny"] = {"bounds": [81.16807940139391, 220.91934758103798, 241.0269943707666]}
REBUILT = {
    # The last bits of its draws depend on the processor, so a test of its own compares the one built today.
    "tiny": lambda: jaxsddp.open_run(STORED / "tiny").policy.problem,
    "lattice": lattice,
    "multicut": stock,
    "cycle": lambda: stock(cyclic=True),
}
ARRAYS = """
    cost constant discount matrix incoming row_lower row_upper lower upper outgoing probabilities node exogenous.matrix
    exogenous.scale exogenous.shift exogenous.effect levers.nominal levers.rows levers.upper
"""


def assert_same_cuts(policy, other):
    for ours, theirs in zip(policy.cuts[1:], other.cuts[1:], strict=True):
        for one, another in zip(ours, theirs, strict=True):
            planes = [
                np.unique(np.c_[each.feasibility, each.intercept, each.slope].round(9), axis=0)
                for each in (one, another)
            ]
            assert len(planes[0])
            assert_allclose(*planes, atol=2e-9)


@pytest.mark.parametrize("name", REBUILT)
def test_a_run_opens_and_its_cut_file_fits_the_problem_as_stored_and_as_built_today(name):
    run = jaxsddp.open_run(STORED / name)
    assert run.training.bounds.tolist() == FACTS[name]["bounds"]
    for problem in (run.policy.problem, REBUILT[name]()):
        assert_same_cuts(run.policy, jaxsddp.read_cuts(STORED / name / "cuts.json", problem, run.policy.risk))


@pytest.mark.slow
@pytest.mark.parametrize("name", REBUILT)
def test_a_run_resumes_to_the_optimum(name, tmp_path):
    training = resume_run(shutil.copytree(STORED / name, tmp_path / "run"), iterations=30)
    assert (training.fallbacks, training.bounds[:3].tolist()) == (0, FACTS[name]["bounds"])
    assert training.solver == ("simplex" if name == "tiny" else "highs")
    optimum = FACTS[name].get("optimum") or jaxsddp.exact(training.policy.problem)
    assert training.bound == pytest.approx(optimum, rel=1e-4 if name == "cycle" else 1e-8)
    assert jaxsddp.open_run(tmp_path / "run").training.iterations == 30


@pytest.mark.parametrize("name", ["tiny", "lattice", "multicut"])
def test_a_run_warm_starts_the_problem_as_built_today(name):
    run, problem = jaxsddp.open_run(STORED / name), REBUILT[name]()
    options = {"risk": run.policy.risk, "method": run.training.method, "solver": "highs", "start": run.policy}
    first = jaxsddp.train(problem, iterations=1, **options)
    assert problem.sign * (first.bound - run.training.bound) >= -1e-8
    drier = replace(problem, initial=0.5 * problem.initial)
    assert jaxsddp.train(drier, iterations=30, **options).bound == pytest.approx(jaxsddp.exact(drier, run.policy.risk))


def test_a_built_in_case_and_its_copy_in_a_run_give_the_arrays_of_the_run():
    run = jaxsddp.open_run(STORED / "tiny")
    for problem in (run.case.problem(3, 3, seed=2), jaxsddp.load("tiny", stages=3, openings=3, seed=2)):
        for built, stored in zip(problem.stages, run.policy.problem.stages, strict=True):
            assert (built.columns, built.rows, built.nodes) == (stored.columns, stored.rows, stored.nodes)
            for numbers in map(attrgetter, ARRAYS.split()):
                assert_allclose(numbers(built), numbers(stored), rtol=1e-14, strict=True)


def test_an_exported_problem_has_its_value_and_takes_its_cuts():
    policy, problem = jaxsddp.open_run(STORED / "lattice").policy, jaxsddp.load(STORED / "lattice.sof.json.gz")
    assert jaxsddp.exact(problem, policy.risk) == pytest.approx(FACTS["lattice"]["optimum"], rel=1e-9)
    assert_same_cuts(policy, jaxsddp.read_cuts(STORED / "lattice" / "cuts.json", problem, policy.risk))


def test_the_cut_file_of_a_large_problem_fits_it():
    policy = jaxsddp.read_cuts(STORED / "wide.cuts.json", wide())
    assert policy.cost_to_go(1, np.array([0.25])) == pytest.approx(600 * 0.75)


def test_a_case_folder_gives_the_same_problem():
    problem = jaxsddp.load(STORED / "case", stages=4, openings=2, seed=1)
    assert jaxsddp.exact(problem) == pytest.approx(FACTS["case"]["optimum"], rel=1e-9)


@pytest.mark.parametrize(("kind", "totals"), FACTS["inflows"].items())
def test_an_inflow_model_gives_the_same_inflows(kind, totals):
    inflows = read_model(STORED / "inflows" / f"{kind}.toml").simulate(months=14, scenarios=3, seed=5)
    assert_allclose(inflows.sum(axis=(0, 1)), totals, rtol=1e-12)
