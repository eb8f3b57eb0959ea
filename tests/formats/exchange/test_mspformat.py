import pytest

from jaxsddp.errors import InputError
from jaxsddp.evaluation.whole_tree import exact
from jaxsddp.formats.exchange.mspformat import read_mspformat
from jaxsddp.formats.exchange.mspformat_writer import write_mspformat
from jaxsddp.formats.load import load
from jaxsddp.risk import AVaR
from jaxsddp.training.train import train
from tests.formats.problem_files import msp_warehouse, save, save_msp
from tests.nonlinear_problems import smoothing, switching
from tests.problems import KINDS, cyclic, random_problem, reservoir


@pytest.mark.parametrize(
    ("name", "risk", "value"),
    [
        ("sddp.jl/electric.problem.json", None, 381.853333),
        ("sddp.jl/hydro_thermal.problem.json", None, 8333.333333),
        ("msplib/(06_1)_100.problem.json", None, 113438.271874),
        ("msplib/(06_1)_100", AVaR(0.5, 0.25), 93894.452198),
        ("msplib/(07_0)_D", None, 1.514085),
    ],
)
def test_published_files(shared, name, risk, value):
    problem = load(shared / "formats" / name)
    assert exact(problem, risk) == pytest.approx(value, abs=1e-6)
    assert {len(stage.nodes) for stage in problem.stages} == {1}


@pytest.mark.slow
def test_limits_of_1e10_do_not_end_a_long_run_as_infeasible(shared):
    training = train(load(shared / "formats/msplib/(15_0)_100"), iterations=400, solver="simplex")
    assert training.bound == pytest.approx(4_160_000.78, abs=1e-3)  # what a simulation of the policy earns


def test_a_true_lattice_keeps_its_nodes(shared):
    folder = shared / "formats/sddp.jl"
    problem = read_mspformat(folder / "electric.problem.json", folder / "electric-tree.lattice.json")
    assert problem.stages[1].probabilities.tolist() == [[0.3, 0.7, 0.0], [0.0, 0.4, 0.6]]
    gas = load(shared / "formats/msplib/(17_0)_100")
    assert (len(gas.stages), len(gas.states), len(gas.stages[1].nodes)) == (24, 24, 100)


def test_steps_apply_in_order_and_a_variable_may_skip_a_stage(tmp_path):
    problem = load(save_msp(tmp_path, *msp_warehouse()))
    assert exact(problem) == pytest.approx(16)
    assert [stage.openings for stage in problem.stages] == [1, 1, 2]


def test_integers_are_kept_or_relaxed_aloud(tmp_path):
    problem, lattice = msp_warehouse()
    problem["variables"][0] |= {"type": "integer", "ub": 7.5}
    whole = load(save_msp(tmp_path, problem, lattice))
    assert exact(whole) == pytest.approx(14 + 5 / 2)
    assert [stage.outgoing[number] in stage.integer for number, stage in enumerate(whole.stages[:2])] == [True] * 2
    with pytest.warns(UserWarning, match="relaxation, with 'stock' continuous"):
        assert exact(load(tmp_path / "a", relax_integers=True)) == pytest.approx(15 + 2.5 / 2)
    problem["variables"][0]["type"] = "BINARY"
    assert exact(load(save_msp(tmp_path, problem, lattice))) == pytest.approx(2 + (3 + 35) / 2)


def test_a_value_that_no_node_has_is_zero_with_a_warning(tmp_path):
    problem, lattice = msp_warehouse()
    problem["constraints"][0] |= {"rhs": ["demmand"], "type": "geq"}
    with pytest.warns(UserWarning, match="demmand"):
        assert exact(load(save_msp(tmp_path, problem, lattice))) == 0


def test_faults_are_named(tmp_path):
    problem, lattice = msp_warehouse()
    with pytest.raises(InputError, match=r"no a\.lattice\.json"):
        load(save(tmp_path, "a.problem.json", problem))
    with pytest.raises(InputError, match=r"unknown version 'MSMLP 2\.0'"):
        load(save_msp(tmp_path, problem | {"version": "MSMLP 2.0"}, lattice))
    with pytest.raises(InputError, match="fixes its own tree"):
        load(save_msp(tmp_path, problem, lattice), stages=2)
    lattice["a"]["successors"]["low"] = 0.4
    with pytest.raises(InputError, match=r"a/successors: the probabilities sum to 0\.9"):
        load(save_msp(tmp_path, problem, lattice))


@pytest.mark.parametrize("kind", [*KINDS, "integers"])
def test_round_trip(tmp_path, kind):
    problem = switching(0, "maximise nodes store lagged", 2) if kind == "integers" else random_problem(kind)
    write_mspformat(problem, tmp_path / "a.problem.json.gz")
    assert exact(load(tmp_path / "a"), AVaR(0.5, 0.3)) == pytest.approx(exact(problem, AVaR(0.5, 0.3)), rel=1e-8)


def test_what_cannot_be_written_leaves_no_file(tmp_path):
    for problem, message in ((cyclic()[0], "has a cycle"), (smoothing(0)[0], "stage 1 has squares")):
        with pytest.raises(InputError, match=message):
            write_mspformat(problem, tmp_path / "a.problem.json")
    save(tmp_path, "a.problem.json", {})
    with pytest.raises(InputError, match="already exists"):
        write_mspformat(reservoir(), tmp_path / "a.problem.json")
    assert [path.name for path in tmp_path.iterdir()] == ["a.problem.json"]
