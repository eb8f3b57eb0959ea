from dataclasses import replace

import numpy as np
import pytest

from jaxsddp.errors import InputError
from jaxsddp.evaluation.whole_tree import exact
from jaxsddp.formats.exchange.stochoptformat_writer import write_stochoptformat
from jaxsddp.formats.load import load
from jaxsddp.model import Model
from jaxsddp.risk import AVaR
from tests.formats.problem_files import affine, bound, fees, product, save, validate, warehouse
from tests.nonlinear_problems import smoothing, switching
from tests.problems import KINDS, cyclic, random_problem, reservoir


def read(folder, document, **options):
    return load(save(folder, "a.sof.json", document), **options)


def round_trip(problem, folder, name="copy.sof.json"):
    write_stochoptformat(problem, folder / name)
    return load(folder / name)


@pytest.mark.parametrize(
    ("name", "value"), [("stochoptformat/news_vendor.sof.json", 5.0), ("sddp.jl/electric.sof.json", 381.853333)]
)
def test_published_files(shared, name, value):
    assert exact(load(shared / "formats" / name)) == pytest.approx(value, abs=1e-6)


def test_an_old_version_is_named(shared):
    with pytest.raises(InputError, match=r"version 0\.1"):
        load(shared / "formats/sddp.jl/user_0001.sof.json.gz")


def test_bilinear_terms_are_random_coefficients(tmp_path):
    assert exact(read(tmp_path, warehouse())) == pytest.approx(16)


def test_a_square_of_a_random_variable_is_halved(tmp_path):
    document = warehouse()
    document["subproblems"]["use"]["subproblem"]["objective"]["function"] = product("price", "price", 2, had=-3)
    assert exact(read(tmp_path, document)) == pytest.approx((1 + 25) / 2 + (2 - 3) * 10)


def test_vector_constraints(tmp_path):
    document = warehouse()
    terms = [{"output_index": 2, "scalar_term": {"variable": "kept", "coefficient": 2}}]
    function = {"type": "VectorAffineFunction", "terms": terms, "constants": [-1, -12]}
    constraint = {"function": function, "set": {"type": "Nonpositives", "dimension": 2}}
    document["subproblems"]["buy"]["subproblem"]["constraints"].append(constraint)
    assert exact(read(tmp_path, document)) == pytest.approx(2 * 6 + 0.5 * 5 * 2)


def test_paths_of_different_lengths_and_missing_probability(tmp_path):
    graph = {"a": (1, {"b": 0.5, "c": 0.25}), "b": (10, {"c": 0.8}), "c": (100, {})}
    assert exact(read(tmp_path, fees(graph, {"a": 1}))) == pytest.approx(1 + 0.5 * (10 + 80) + 25)


def test_nodes_with_one_future_share_a_cost_to_go(tmp_path):
    graph = {"a": (1, {"c": 1}), "b": (3, {"c": 1}), "c": (10, {})}
    problem = read(tmp_path, fees(graph, {"a": 0.5, "b": 0.5}))
    assert [stage.nodes for stage in problem.stages] == [("a | b",), ("c",)]
    assert exact(problem) == pytest.approx(12)


def test_rounded_probabilities_at_the_root(tmp_path):
    graph = {"a": (1, {}), "b": (2, {}), "c": (6, {})}
    for third in (0.333333, 0.3333334):
        assert exact(read(tmp_path, fees(graph, dict.fromkeys(graph, third)))) == pytest.approx(3, rel=1e-12)
    with pytest.warns(UserWarning, match="lack 0.001 of one"):
        assert exact(read(tmp_path, fees(graph, dict.fromkeys(graph, 0.333)))) == pytest.approx(2.997)


def test_an_outgoing_state_may_be_a_random_variable(tmp_path):
    document = warehouse()
    document["subproblems"]["buy"]["random_variables"] = ["kept"]
    document["nodes"]["buy"]["realizations"] = [{"probability": 0.5, "support": {"kept": kept}} for kept in (4, 8)]
    assert exact(read(tmp_path, document)) == pytest.approx(2 * 6 + 0.25 * 5 * 4)


@pytest.mark.slow
def test_a_large_stage_is_never_dense(tmp_path):
    names = [f"x{number}" for number in range(20_000)]  # the dense matrix would pass the limit on numbers
    document = fees({"a": (1, {})}, {"a": 1})
    model = document["subproblems"]["a"]["subproblem"]
    model["variables"] += [{"name": name} for name in names]
    model["constraints"] += [
        {"function": affine(**{name: 2}), "set": {"type": "EqualTo", "value": 1}} for name in names
    ]
    matrix = round_trip(read(tmp_path, document), tmp_path).stages[0].sparse_matrix
    assert (matrix.shape, matrix.entries) == ((20_000, 20_002), 20_000)


def test_a_markov_cycle(tmp_path):
    problem = read(tmp_path, fees({"a": (1, {"a": 0.6, "b": 0.2}), "b": (2, {"a": 0.1, "b": 0.4})}, {"a": 1}))
    assert [stage.nodes for stage in problem.stages] == [("a",), ("a", "b")]
    assert problem.cycle.stage == 1
    np.testing.assert_allclose(
        problem.stages[1].discount[:, None] * problem.cycle.probabilities, [[0.6, 0.2], [0.1, 0.4]]
    )


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(tmp_path, kind):
    problem, risk = random_problem(kind, seed=2), AVaR(0.4, 0.3)
    assert exact(round_trip(problem, tmp_path), risk) == pytest.approx(exact(problem, risk), rel=1e-9)


def test_round_trip_keeps_shapes_and_cycles(tmp_path):
    copy = round_trip(random_problem(("bounds", "costs", "coefficients")), tmp_path, "copy.sof.json.gz")
    assert {stage.matrix.shape[-2:] for stage in copy.stages} == {(4, 9)}
    copy = round_trip(cyclic(0.7)[0], tmp_path)
    assert (copy.cycle.stage, [float(stage.discount) for stage in copy.stages]) == (0, [0.7, 0.7])


def test_round_trip_of_limits_that_only_some_openings_have(tmp_path):
    model = Model(maximise=True)
    stage = model.stage()
    x = stage.variable("x", upper=stage.random([1, np.inf]), cost=1)
    stage.constraint("range", (2 * x).between(stage.random([-np.inf, 1]), stage.random([np.inf, 14])))
    assert exact(round_trip(model.build(), tmp_path)) == pytest.approx((1 + 7) / 2)


def test_round_trip_of_a_node_whose_openings_depend_on_the_node_before(tmp_path):
    problem = random_problem("lattice")
    rng = np.random.default_rng(0)
    last = replace(problem.stages[2], probabilities=rng.dirichlet(np.ones(8), 2))
    middle = replace(problem.stages[1], discount=rng.uniform(0.5, 1, 8))
    problem = replace(problem, stages=(problem.stages[0], middle, last))
    assert exact(round_trip(problem, tmp_path)) == pytest.approx(exact(problem), rel=1e-9)


@pytest.mark.parametrize("problem", [random_problem("everything"), cyclic()[0]], ids=["everything", "cyclic"])
def test_what_we_write_meets_the_schema(shared, tmp_path, problem):
    write_stochoptformat(problem, tmp_path / "a.sof.json")
    validate(tmp_path / "a.sof.json", shared / "formats/stochoptformat/sof-1.schema.json")


def test_a_file_is_not_overwritten_unasked(tmp_path):
    path = save(tmp_path, "a.sof.json", warehouse())
    with pytest.raises(InputError, match="already exists"):
        write_stochoptformat(reservoir(), path)
    assert exact(load(path)) == pytest.approx(16)


def with_constraints(subproblem, *constraints):
    document = warehouse()
    document["subproblems"][subproblem]["subproblem"]["constraints"] += constraints
    return document


def test_integers_are_kept_or_relaxed_aloud(tmp_path):
    document = with_constraints("buy", bound("kept", type="Integer"), bound("kept", type="LessThan", upper=7.5))
    assert exact(read(tmp_path, document)) == pytest.approx(14 + 5 / 2)
    with pytest.warns(UserWarning, match="relaxation, with 'kept' continuous"):
        assert exact(read(tmp_path, document, relax_integers=True)) == pytest.approx(15 + 2.5 / 2)


@pytest.mark.parametrize(
    ("subproblem", "constraint", "value"),
    [
        ("buy", bound("kept", type="ZeroOne"), 2 + (3 + 35) / 2),
        ("use", bound("had", type="ZeroOne"), 2 + (3 + 35) / 2),
        ("buy", {"function": affine(0.5, kept=1), "set": {"type": "Integer"}}, 15 + 2.5 / 2),
        ("buy", {"function": product("kept", "kept", 2), "set": {"type": "LessThan", "upper": 36}}, 12 + 10 / 2),
        ("use", {"function": product("had", "had", -2), "set": {"type": "GreaterThan", "lower": -36}}, 12 + 10 / 2),
    ],
)
def test_integers_and_squares_wherever_the_format_allows_them(tmp_path, subproblem, constraint, value):
    assert exact(read(tmp_path, with_constraints(subproblem, constraint))) == pytest.approx(value)


def test_a_variable_may_be_an_integer_in_only_one_node_of_a_stage(tmp_path):
    document = fees({"a": (0, {}), "b": (0, {})}, {"a": 0.5, "b": 0.5})
    for name, kind in (("a", "Integer"), ("b", "Reals")):
        model = document["subproblems"][name]["subproblem"]
        model["objective"]["function"] = affine(kept=1)
        model["constraints"] += [bound("kept", type=kind), bound("kept", type="GreaterThan", lower=0.5)]
    assert exact(read(tmp_path, document)) == pytest.approx((1 + 0.5) / 2)


@pytest.mark.parametrize("region", [{"type": "GreaterThan", "lower": 1}, {"type": "EqualTo", "value": 1}])
def test_a_square_that_is_not_convex_is_refused_by_name(tmp_path, region):
    with pytest.raises(InputError, match=r"constraints.*the square of 'kept' is not convex"):
        read(tmp_path, with_constraints("buy", {"function": product("kept", "kept", 2), "set": region}))
    document = warehouse()
    document["subproblems"]["buy"]["subproblem"]["objective"]["function"] = product("kept", "kept", -1)
    with pytest.raises(InputError, match=r"objective.*the square of 'kept' is not convex"):
        read(tmp_path, document)


@pytest.mark.parametrize("problem", [switching(0, "maximise lagged store", 2), smoothing(0, stages=2)[0]])
def test_round_trip_of_integers_and_squares(tmp_path, problem):
    assert exact(round_trip(problem, tmp_path)) == pytest.approx(exact(problem), rel=1e-8)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("air_conditioning", 62_500),
        ("all_blacks", 9),
        ("stochastic_all_blacks", 8),
        ("booking_management", 7.25),
        ("booking_management_2", 6.12963),
        ("sldp_example_two", -57),
        ("quadratic_row", 7.353863),
    ],
)
def test_the_integers_and_squares_that_sddp_jl_wrote(shared, name, value):
    assert exact(load(shared / f"formats/sddp.jl/written/{name}.sof.json")) == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("version/minor", 1, r"version 1\.1"),
        (
            "subproblems/use/subproblem/objective/function",
            product("late", "had", 1),
            "'late' times 'had' is a quadratic that is not separable",
        ),
        ("subproblems/use/subproblem/objective/function/type", "ScalarNonlinearFunction", "is not linear"),
        ("subproblems/use/subproblem/objective/sense", "max", "others maximise"),
        ("subproblems/use/subproblem/constraints", [bound("late", type="Semicontinuous")], "Semicontinuous"),
        (
            "subproblems/buy/subproblem/objective/function",
            affine(typo=1),
            r"terms\[0\]/variable: .* no variable 'typo'",
        ),
        ("nodes/use/successors", {"buy": 1}, "cycle has no discount"),
        ("nodes/buy/successors", {"use": 0.7, "buy": 0.7}, "more than one"),
        ("nodes/use/realizations", [], "'demand' is missing"),
        ("root/successors/buy", 0, "leads to no node"),
        ("root/state_variables/stock", float("nan"), "stock: expected a finite number"),
    ],
)
def test_faults_are_named(tmp_path, place, value, message):
    document = parent = warehouse()
    *steps, key = place.split("/")
    for step in steps:
        parent = parent[step]
    parent[key] = value
    with pytest.raises(InputError, match=message):
        read(tmp_path, document)
