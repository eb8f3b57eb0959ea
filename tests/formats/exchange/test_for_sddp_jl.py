"""Our files, as SDDP.jl would read them, and its files as we do."""

import json
from dataclasses import replace

import numpy as np
import pytest

import jaxsddp
from jaxsddp.formats.exchange import cut_writer, written_graph
from jaxsddp.model.policy import Cuts
from tests.formats.exchange import sddp_jl
from tests.formats.problem_files import fees, msp_warehouse, save, save_msp
from tests.problems import random_problem

pytestmark = pytest.mark.filterwarnings("error:.*SDDP.jl cannot")

# Each node's fee and successors, the root's successors, and the value.
GRAPHS = {
    "Markov cycle": ({"a": (1, {"a": 0.6, "b": 0.3}), "b": (2, {"a": 0.2, "b": 0.7})}, {"a": 1}, 15),
    "uneven tree": ({"a": (1, {"b": 0.5, "c": 0.5}), "b": (2, {}), "c": (4, {"b": 1})}, {"a": 1}, 5),
    "loop with an exit": ({"a": (1, {"a": 0.75, "b": 0.25}), "b": (10, {})}, {"a": 1}, 14),
    "one discounted node": ({"a": (1, {"a": 0.5, "b": 0.5}), "b": (2, {"a": 0.5})}, {"a": 1}, 8),
    "root below one": ({"a": (1, {"b": 1}), "b": (2, {})}, {"a": 0.9}, 2.7),
    "root below one, one stage": ({"a": (1, {}), "b": (2, {})}, {"a": 0.5, "b": 0.25}, 1),
    "shared future": ({"a": (1, {"b": 0.4, "c": 0.4}), "b": (2, {"a": 1}), "c": (3, {"a": 1})}, {"a": 1}, 15),
}


def shared_cost():
    model = jaxsddp.Model()
    stage = model.stage()
    price = stage.random([10.0, 30.0])
    north, south = stage.variable("north", lower=1, cost=price), stage.variable("south", lower=2, cost=price)
    stage.constraint("both", north + south >= price / 5)
    stage.objective(0 * north - price)
    return model.build()


def some_limits():
    model = jaxsddp.Model(maximise=True)
    stage = model.stage()
    x = stage.variable("x", upper=stage.random([1, np.inf]), cost=1)
    stage.constraint("range", (2 * x).between(stage.random([-np.inf, 1]), stage.random([np.inf, 14])))
    return model.build()


def uneven_openings():
    problem, rng = random_problem("lattice"), np.random.default_rng(0)
    middle = replace(problem.stages[1], discount=rng.choice([0.5, 0.75], 8))
    last = replace(problem.stages[2], probabilities=rng.dirichlet(np.ones(8), 2))
    return replace(problem, stages=(problem.stages[0], middle, last))


def brazil():
    return jaxsddp.load("brazil", stages=3, openings=2)


def nodes_of(path):
    document = json.loads(path.read_text())
    return set(document["nodes"]) if isinstance(document, dict) else {entry["node"] for entry in document}


def flat_policy(problem, risk=None, multi=False):
    """One cut everywhere, θ ≥ 1, for tests that look only at where cuts go."""
    cut = Cuts(np.ones(1), np.zeros((1, len(problem.states) + len(problem.exogenous_states))), np.zeros(1, bool))
    cuts = ((cut,), *((cut,) * len(stage.nodes) for stage in problem.stages[: None if problem.cycle else -1]))
    by_opening = tuple((cut,) * stage.openings for stage in problem.stages) if multi else None
    return jaxsddp.Policy(problem, risk or jaxsddp.Expectation(), cuts, by_opening)


@pytest.mark.parametrize(
    "make", [shared_cost, some_limits, uneven_openings, brazil, lambda: random_problem(("costs", "coefficients"))]
)
def test_it_reads_the_same_problem(tmp_path, make):
    problem = make()
    jaxsddp.write_stochoptformat(problem, tmp_path / "a.json")
    assert sddp_jl.bound(tmp_path / "a.json") == pytest.approx(jaxsddp.exact(problem), rel=1e-8)
    jaxsddp.write_cuts(flat_policy(problem), tmp_path / "cuts.json")
    assert nodes_of(tmp_path / "cuts.json") == nodes_of(tmp_path / "a.json")
    for reader in (problem, jaxsddp.load(tmp_path / "a.json")):
        for stage in jaxsddp.read_cuts(tmp_path / "cuts.json", reader).cuts[1:]:
            assert all(len(cuts.intercept) and np.allclose(cuts.intercept, 1) for cuts in stage)


def test_our_cuts_give_it_our_bound_on_brazil(tmp_path):
    training = jaxsddp.train(brazil(), iterations=10, solver="highs")
    jaxsddp.write_stochoptformat(training.policy.problem, tmp_path / "a.json")
    jaxsddp.write_cuts(training.policy, tmp_path / "cuts.json")
    for levels in (1, 2):
        assert sddp_jl.bound(tmp_path / "a.json", tmp_path / "cuts.json", levels) == pytest.approx(training.bound)


def test_files_too_large_to_split_say_so(tmp_path, monkeypatch):
    problem = brazil()
    monkeypatch.setattr(cut_writer, "_MOST_NUMBERS", 10)
    with pytest.warns(UserWarning, match="only the first has the cuts"):
        jaxsddp.write_cuts(flat_policy(problem), tmp_path / "cuts.json")
    assert nodes_of(tmp_path / "cuts.json") == {"1", "2", "3"}
    monkeypatch.setattr(written_graph, "MOST_SPLIT_TERMS", 10)
    with pytest.warns(UserWarning, match="SDDP.jl cannot train this file: stage 2 .* --split"):
        jaxsddp.write_stochoptformat(problem, tmp_path / "whole.json")
    assert jaxsddp.exact(jaxsddp.load(tmp_path / "whole.json")) == pytest.approx(jaxsddp.exact(problem))
    jaxsddp.write_stochoptformat(problem, tmp_path / "split.json", split=True)
    assert nodes_of(tmp_path / "split.json") == {"1", "2", "2/2", "3", "3/2"}


@pytest.mark.parametrize(("nodes", "root", "value"), GRAPHS.values(), ids=GRAPHS)
def test_a_graph_keeps_its_nodes_and_edges_when_written_again(tmp_path, nodes, root, value):
    problem = jaxsddp.load(save(tmp_path, "source.json", fees(nodes, root)))
    jaxsddp.write_stochoptformat(problem, tmp_path / "a.json")
    jaxsddp.write_cuts(flat_policy(problem), tmp_path / "cuts.json")
    assert nodes_of(tmp_path / "cuts.json") == nodes_of(tmp_path / "a.json") == set(nodes)
    document = json.loads((tmp_path / "a.json").read_text())
    assert document["root"]["successors"] == pytest.approx(root)
    for name, (_, edges) in nodes.items():
        assert document["nodes"][name]["successors"] == pytest.approx(edges)
    if not problem.cycle:
        assert jaxsddp.exact(problem) == pytest.approx(value) == sddp_jl.bound(tmp_path / "a.json")


def test_a_node_that_differs_between_stages_is_not_written_as_one(tmp_path):
    problem = jaxsddp.load(save(tmp_path, "source.json", fees(*GRAPHS["uneven tree"][:2])))
    dearer = replace(problem, stages=(*problem.stages[:2], replace(problem.stages[2], cost=3 * problem.stages[2].cost)))
    jaxsddp.write_stochoptformat(dearer, tmp_path / "a.json")
    assert sddp_jl.bound(tmp_path / "a.json") == pytest.approx(1 + 0.5 * 2 + 0.5 * (4 + 6))


def test_joined_nodes_with_unequal_realizations_come_apart_as_they_were(tmp_path):
    document = fees({"a": (1, {"a": 0.4, "b": 0.4}), "b": (2, {"a": 0.4, "b": 0.4})}, {"a": 1})
    document["nodes"]["a"]["realizations"] = [{"probability": 0.25, "support": {}}] * 4
    jaxsddp.write_stochoptformat(jaxsddp.load(save(tmp_path, "source.json", document)), tmp_path / "a.json")
    nodes = json.loads((tmp_path / "a.json").read_text())["nodes"]
    assert {name: len(node["realizations"]) for name, node in nodes.items()} == {"a": 4, "b": 1}


def test_the_cuts_of_an_mspformat_problem_have_its_nodes_and_no_order_of_openings(tmp_path):
    problem, lattice = msp_warehouse()
    problem["constraints"][0]["lhs"][1]["coefficient"] = ["price"]
    jaxsddp.write_cuts(flat_policy(jaxsddp.load(save_msp(tmp_path, problem, lattice)), multi=True), tmp_path / "c.json")
    entries = json.loads((tmp_path / "c.json").read_text())
    assert [(entry["node"], entry["multi_cuts"]) for entry in entries] == [("0", []), ("1", []), ("2", [])]


def test_risk_with_a_discount_is_another_problem_there(tmp_path):
    problem = jaxsddp.load(save(tmp_path, "source.json", fees({"a": (1, {"b": 0.5}), "b": (2, {})}, {"a": 1})))
    risk = jaxsddp.AVaR(0.5, 0.25)
    foreign = save(tmp_path, "foreign.json", [{"node": "a", "single_cuts": [{"intercept": 1.5, "coefficients": {}}]}])
    with pytest.raises(jaxsddp.InputError, match="does not discount the tail"):
        jaxsddp.read_cuts(foreign, problem, risk)
    with pytest.warns(UserWarning, match="does not discount the tail"):
        jaxsddp.write_cuts(flat_policy(problem, risk), tmp_path / "ours.json")
    assert jaxsddp.read_cuts(tmp_path / "ours.json", problem, risk).cost_to_go(1, np.zeros(1)) == 1


@pytest.mark.parametrize(("name", "value"), [("graph_root_below_one", 2.79), ("fixed_outgoing_state", 5.325)])
def test_trees_that_it_wrote(shared, name, value):
    assert jaxsddp.exact(jaxsddp.load(shared / f"formats/sddp.jl/written/{name}.sof.json")) == pytest.approx(value)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), [("graph_loop_with_exit", 8), ("no_strong_duality", 2)])
def test_cycles_that_it_wrote(shared, name, value):
    problem = jaxsddp.load(shared / f"formats/sddp.jl/written/{name}.sof.json")
    assert jaxsddp.train(problem, iterations=40, solver="highs").bound == pytest.approx(value, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["loop with an exit", "one discounted node"])
def test_a_cycle_trains_to_its_value_and_its_cuts_carry_that_over(tmp_path, name):
    nodes, root, value = GRAPHS[name]
    problem = jaxsddp.load(save(tmp_path, "source.json", fees(nodes, root)))
    policy = jaxsddp.train(problem, iterations=40, solver="highs").policy
    jaxsddp.write_stochoptformat(problem, tmp_path / "a.json")
    jaxsddp.write_cuts(policy, tmp_path / "cuts.json")
    assert sddp_jl.bound(tmp_path / "a.json", tmp_path / "cuts.json", levels=1) == pytest.approx(value, rel=1e-4)
