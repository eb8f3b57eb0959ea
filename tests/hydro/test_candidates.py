"""Plants to build or not, against costs worked out by hand. Demand is 10 a stage, and gas at 5 can serve it."""

import numpy as np
import pytest

import jaxsddp
from jaxsddp import Expectation, InputError, Integers, Method, exact
from jaxsddp.formats import load_case, write_case
from jaxsddp.hydro import Block, Change, Thermal
from jaxsddp.training.start import untrained
from tests.hydro.cases import certain


def offered(build_cost, *changes, parts=None, **fields):
    plants = Thermal("gas", "A", 10, 5), Thermal("new", "A", 20, 1, build_cost=build_cost, **fields)
    return certain(0, 4, thermal=plants, changes=changes, **(parts or {}))


CLOSED = Change("thermal", "new", "build_cost", np.inf, first=2)


@pytest.mark.parametrize(
    ("case", "cost"),
    [
        (offered(100), 50 + 100 + 30),
        (offered(130), 200),
        (offered(0), 50 + 30),
        (offered(60, Change("thermal", "new", "cost", 6, first=4), must_run=8), 50 + 60 + 20 + 58),
        (offered(130, must_run=8), 200),
        (offered(np.inf, Change("thermal", "*", "build_cost", 60, first=2)), 100 + 60 + 20),
        (offered(100, CLOSED), 50 + 100 + 30),
        (offered(100, parts={"blocks": (Block("day", 2), Block("night", 1))}), 50 + 100 + 30),
    ],
)
def test_cost_by_hand_and_through_a_folder(case, cost, tmp_path):
    assert exact(case.problem()) == pytest.approx(cost)
    write_case(case, tmp_path / "case")
    assert load_case(tmp_path / "case").system == case.system


def test_the_relaxation_builds_half_a_plant_and_a_saved_run_keeps_to_it(tmp_path):
    write_case(offered(130), tmp_path / "case")
    with pytest.warns(UserWarning, match=r"relaxation, with 'built\[new\]' continuous"):
        problem = jaxsddp.load(tmp_path / "case", relax_integers=True)
    assert exact(problem) == pytest.approx(50 + 65 + 30)
    jaxsddp.save_run(untrained(problem, Expectation(), Method()), tmp_path / "run", source=tmp_path / "case")
    assert not jaxsddp.open_run(tmp_path / "run").policy.problem.resample(np.random.default_rng(0), 1).has_integers


@pytest.mark.slow
def test_a_choice_in_the_first_stage_alone_leaves_no_gap_and_shows_in_the_results():
    case = offered(100, CLOSED)
    problem = case.problem()
    assert [stage.is_linear for stage in problem.stages] == [False, True, True, True]
    assert not Integers().caveat(problem)
    training = jaxsddp.train(problem, iterations=6, solver="highs")
    assert training.bound == pytest.approx(180)
    results = jaxsddp.simulate_case(case, training, scenarios=2, solver="highs")
    assert results["built"].of("new").tolist() == [[1] * 4] * 2
    assert results["thermal"].of("new")[0] == pytest.approx([0, 10, 10, 10])


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (offered(-1), "build_cost.*negative"),
        (offered(1, lead=1), "lead.*candidate"),
        (offered(1, Change("thermal", "gas", "build_cost", 5)), "'gas' is no candidate"),
    ],
)
def test_faults(case, message):
    with pytest.raises(InputError, match=message):
        case.problem()
