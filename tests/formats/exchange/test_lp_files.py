"""A written file is read back by HiGHS, and its optimum is held against `exact` and against the policy's decisions."""

import highspy
import numpy as np
import pytest

from jaxsddp import AVaR, InputError, Model, decide, exact, load, save_run, train
from jaxsddp.formats import write_lp
from tests.cli.test_problem_commands import run
from tests.interop import depot
from tests.problems import cyclic, random_problem, reservoir

ENDINGS = ["lp", "mps"]


def solved(path):
    """The optimal value, and the value of each column by its name."""
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue(), dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("risk", [None, AVaR(0.4, 0.3)])
@pytest.mark.parametrize("make", [random_problem, lambda: random_problem("everything"), depot.with_model])
def test_the_whole_tree_has_the_exact_value(tmp_path, make, risk, ending):
    write_lp(make(), tmp_path / f"tree.{ending}", risk=risk)
    assert solved(tmp_path / f"tree.{ending}")[0] == pytest.approx(exact(make(), risk), rel=1e-7)


def test_a_name_in_the_tree_ends_in_its_path(tmp_path):
    write_lp(depot.with_model(), tmp_path / "tree.lp")
    values = solved(tmp_path / "tree.lp")[1]
    assert values["initial(stock(rice))"] == 4
    assert values["sold(rice)@1.2.2"] == pytest.approx(depot.WEEKS[2][1].demand)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [("exogenous", "lattice", "costs", "incomplete"), "everything"])
def test_a_stage_with_its_cuts_has_the_value_of_the_policys_decision(tmp_path, kind):
    problem = random_problem(kind)
    policy, state = train(problem, iterations=8, solver="highs").policy, None
    node = 0
    for number, stage in enumerate(problem.stages):
        opening = int(np.flatnonzero(stage.probabilities[node])[-1])
        decision = decide(policy, number, state, opening=opening, node=node, solver="highs")
        path, node = tmp_path / f"{number}.{ENDINGS[number % 2]}", int(stage.node[opening])
        write_lp(policy, path, stage=number, opening=opening, state=state)
        state = decision.outgoing
        future = policy.cost_to_go(number + 1, state, node) if number < 2 else 0
        assert solved(path)[0] == pytest.approx(decision.cost + stage.discount * future, rel=1e-6)


@pytest.mark.parametrize("ending", ENDINGS)
def test_awkward_names_stay_distinct_and_readable(tmp_path, ending):
    names = ["inflow", "nanny", "free", "end", "2nd", "e1", "a b", "a_b", "a-b", "São[x]", "水", "火", "RHS", "x" * 300]
    model = Model()
    stage = model.stage()
    for number, name in enumerate(names):
        stage.constraint(name, stage.variable(name, cost=1).between(number, number + 1))
    write_lp(model.build(), tmp_path / f"a.{ending}", stage=0)
    value, columns = solved(tmp_path / f"a.{ending}")
    assert value == sum(range(len(names))) and columns["_inflow"] == 0 and columns["Sao(x)"] == 9


def test_the_command_writes_a_tree_or_a_stage_with_its_cuts(tmp_path):
    size, path = ("--stages", 3, "--openings", 2), tmp_path / "a.lp"
    run("export", "tiny", *size, "--lp", path, "--risk", "worst-case")
    problem = load("tiny", stages=3, openings=2)
    assert solved(path)[0] == pytest.approx(exact(problem, AVaR(1, 0.5)))
    run("export", "tiny", *size, "--lp", path, "--force", "--stage", 3, "--opening", 2, "--state", "storage[East]=7")
    values = solved(path)[1]
    assert values["incoming(storage(East))"] == 7 and "cost_to_go" not in values
    assert values["_inflow(East)"] == pytest.approx(problem.stages[2].exogenous.shift[1, 0])
    save_run(train(reservoir(), iterations=10, solver="highs"), tmp_path / "run")
    run("export", tmp_path / "run", "--lp", path, "--force", "--stage", 3, "--opening", 1, "--state", "volume=100")
    assert solved(path)[0] == pytest.approx(150 * 50)
    run("export", tmp_path / "run", "--lp", path, "--force", "--stage", 1)
    assert "cost_to_go" in solved(path)[1]
    for message, options in {"from 1 to 3, not 4": ("--stage", 4), "go with --stage": ("--opening", 2)}.items():
        with pytest.raises(InputError, match=message):
            run("export", tmp_path / "run", "--lp", tmp_path / "b.lp", *options)


def test_mistakes_are_named(tmp_path):
    model = Model()
    stage = model.stage()
    stage.objective(stage.variable("x") ** 2)
    path = tmp_path / "a.lp"
    for message, problem, options in [
        ("only linear rows", model.build(), {}),
        ("has a cycle", cyclic()[0], {}),
        ("from 0 to 2, not 3", reservoir(), {"stage": 3}),
        ("the opening", reservoir(), {"stage": 1, "opening": 9}),
        ("say which stage", reservoir(), {"opening": 1}),
        ("no state named 'level'", reservoir(), {"stage": 1, "state": {"level": 1}}),
    ]:
        with pytest.raises(InputError, match=message):
            write_lp(problem, path, **options)
    assert not path.exists()
    path.write_text("mine")
    for message, target in ("already exists", path), (r"end in \.lp or \.mps", tmp_path / "a.txt"):
        with pytest.raises(InputError, match=message):
            write_lp(reservoir(), target)
    assert path.read_text() == "mine"
