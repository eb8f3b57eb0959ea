import gzip
import json

import numpy as np
import pytest

from jaxsddp import InputError, exact, load, simulate, train
from jaxsddp.formats import read_smps
from tests.cli.test_problem_commands import run
from tests.formats.smps.triples import CORE, STOCH, TIME, VALUE, RandomTriple, depot_files, save
from tests.interop import depot

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def stoch(*lines):
    return "\n".join(["STOCH", *lines, "ENDATA"])


@pytest.mark.parametrize("as_scenarios", [False, True])
def test_the_depot_has_the_value_that_model_gives_it(tmp_path, as_scenarios):
    problem = load(save(tmp_path, *depot_files(as_scenarios)))
    assert exact(problem) == pytest.approx(exact(depot.with_model()), rel=1e-9)
    assert exact(problem.relaxed()) == pytest.approx(exact(depot.with_model().relaxed()), rel=1e-9)
    assert problem.states == ("stockrice0..stockrice1", "stocksalt0..stocksalt1")
    # The scenarios are stagewise independent, so they too come to one node a stage.
    assert [(len(stage.nodes), stage.openings) for stage in problem.stages] == [(1, 1), (1, 2), (1, 3)]


@pytest.mark.parametrize("seed", range(12))
def test_random_files_meet_their_deterministic_equivalent(tmp_path, seed):
    triple = RandomTriple(seed)
    problem = load(save(tmp_path, *triple.files()))
    assert exact(problem) == pytest.approx(triple.optimum(), rel=1e-8)


@pytest.mark.slow
def test_a_tree_with_memory_trains_to_its_optimum(tmp_path):
    triple = RandomTriple(3)
    path = save(tmp_path, *triple.files())
    assert max(len(stage.nodes) for stage in load(path).stages) > 1 and load(path).resample is None
    trained = json.loads(run("train", path, "--iterations", 60, "--solver", "highs", "--scenarios", 0, "--json"))
    assert trained["bound"] == pytest.approx(triple.optimum(), rel=1e-7)
    sampled = load(path, openings=2)
    assert all(((stage.probabilities > 0).sum(axis=1) <= 2).all() for stage in sampled.stages)


WAYS = {
    "windows": lambda text: "\ufeff" + text.replace("\n", "\r\n") + "\x1a",
    "tabs": lambda text: text.replace("    ", "\t"),
    "no indentation": lambda text: "\n".join(map(str.strip, text.splitlines())),
    "indented headers": lambda text: " " + text.replace("\n", "\n "),
    "comments": lambda text: "* Größe\n" + text.replace("\n", "\n*\n\n"),
    "fortran": lambda text: text.replace("20.0", ".2D2").replace("9.0", "9d0"),
    "names with spaces": lambda text: text.replace("SELL", "S LL").replace("DEMAND", "DE AND"),
    "other titles": lambda text: text.replace("STOCH ", "NAME  ").replace("TIME ", "NAME ").replace("IMPLICIT", "LP"),
    "another name for the sides": lambda text: text.replace("RHS       BUDGET", "b         BUDGET"),
    "no periods": lambda text: text.replace("DAY       0.", "0."),
    "the objective as first row": lambda text: text.replace("BUY       BUDGET    ", "BUY       COST      "),
    "a free row": lambda text: text.replace(" L  STOCK", " N  NOTE\n L  STOCK").replace("-1.0", "-1.0 NOTE 3"),
}


@pytest.mark.parametrize("way", WAYS)
def test_files_as_people_write_them_give_the_same_value(tmp_path, way):
    texts = [WAYS[way](text) for text in (STOCH, CORE, TIME)]
    assert texts != [STOCH, CORE, TIME]
    assert exact(load(save(tmp_path, *texts))) == pytest.approx(VALUE)


def test_the_three_files_are_found_under_all_their_names(tmp_path):
    path = save(tmp_path, endings=(".STOCH", ".Core", ".time"), encoding="utf-16")
    assert json.loads(run("exact", path, "--json"))["value"] == pytest.approx(VALUE)
    other = tmp_path / "papers-3.sto.gz"
    other.write_bytes(gzip.compress(STOCH.encode()))
    with pytest.warns(UserWarning, match=r"so papers\.(Core|time) is read"):
        assert exact(load(other)) == pytest.approx(VALUE)
    lone = other.rename(tmp_path / "lone.sto")
    assert exact(read_smps(lone, core=tmp_path / "papers.Core", time=tmp_path / "papers.time")) == pytest.approx(VALUE)
    for name, message in ("lone.sto", "ends in .cor"), ("papers.Core", "its stoch file"), ("gone.sto", "no such file"):
        with pytest.raises(InputError, match=message):
            load(tmp_path / name)


def test_scenarios_that_name_the_first_period_still_share_its_decision(tmp_path):
    outcomes = [(2, 0.3), (4, 0.5), (9, 0.2)]
    lines = [f" SC s{demand} ROOT {chance} DAWN\n RHS DEMAND {demand}" for demand, chance in outcomes]
    assert exact(load(save(tmp_path, stoch("SCENARIOS", *lines)))) == pytest.approx(VALUE)
    with pytest.warns(UserWarning, match="the first period is random"):
        assert exact(load(save(tmp_path, STOCH.replace("DAY ", "DAWN")))) == pytest.approx(-2 * 4.4)


def test_rounded_probabilities_are_scaled_aloud(tmp_path):
    path = save(tmp_path, stoch("INDEP DISCRETE", *(f" RHS DEMAND {demand} 0.333" for demand in (2, 4, 9))))
    with pytest.warns(UserWarning, match="RHS DEMAND sum to 0.999, and are scaled"):
        assert exact(load(path)) == pytest.approx(4 - 10)


def test_a_large_tree_is_refused_with_its_size_or_sampled(tmp_path):
    names = "RHS DEMAND", "SELL COST", "SELL STOCK", "SELL DEMAND"
    path = save(tmp_path, stoch("INDEP DISCRETE", *(f" {name} {n + 1} 0.01" for name in names for n in range(100))))
    with pytest.raises(InputError, match=r"100,000,000 scenarios.*--openings"):
        load(path)
    with pytest.raises(InputError, match="limit of 100,000 openings"):
        load(path, openings=10**9)
    one, same, other = (load(path, openings=500, seed=seed).stages[1] for seed in (1, 1, 2))
    assert one.openings == 500 and np.array_equal(one.cost, same.cost) and not np.array_equal(one.cost, other.cost)
    assert one.cost[:, 0].mean() == pytest.approx(50.5, abs=4)
    assert abs(np.corrcoef(one.cost[:, 0], one.row_upper[:, 1])[0, 1]) < 0.15
    assert load(save(tmp_path), openings=500).stages[1].probabilities.tolist() == [[0.3, 0.5, 0.2]]


@pytest.mark.slow
def test_continuous_variables_are_drawn_for_training_and_afresh(tmp_path):
    path = save(tmp_path, stoch("INDEP UNIFORM", " RHS DEMAND 0 12", "INDEP NORMAL ADD", " SELL COST 0 DAY 0.04"))
    with pytest.raises(InputError, match="RHS DEMAND has a continuous distribution"):
        load(path)
    stage = load(path, openings=2000).stages[1]
    assert stage.openings == 2000 and stage.cost[:, 0].std() == pytest.approx(0.2, rel=0.05)
    training = train(load(path, openings=60), iterations=10, solver="highs")
    fresh = simulate(training, 400, fresh=True, record=True, solver="highs")
    bought = fresh["BUY"][0, 0]
    assert len(np.unique(fresh.total)) == 400
    assert fresh.estimate.low < bought - 3 * (bought - bought**2 / 24) < fresh.estimate.high


MISTAKES = [
    ("sto", "DEMAND    4.0", "DEMND     4.0", "line 4: there is no row 'DEMND'; did you mean 'DEMAND'"),
    ("sto", "RHS       DEMAND    9", "SEL       DEMAND    9", "line 5: there is no column .*'SELL'"),
    ("sto", "4.0", "4,0", "line 4: expected a number"),
    ("sto", "0.5", "0.4", "line 3: the probabilities of RHS DEMAND sum to 0.9"),
    ("sto", "0.5", "-0.5", "line 4: a probability must be"),
    ("sto", "DAY       0.2", "DUSK      0.2", "line 5: there is no period 'DUSK'"),
    ("sto", "RHS       DEMAND", "SELL      BUDGET", "line 3: the row 'BUDGET' reads the column 'SELL'"),
    ("sto", "DEMAND", "BUDGET", "line 3: this outcome changes a number of a period before its own"),
    ("sto", "DISCRETE", "GAMMA", "line 2: INDEP is read with .* not with GAMMA"),
    ("sto", "INDEP ", "CHANCE", "line 2: CHANCE sections are not read"),
    ("sto", "INDEP ", "BLOCKS", "line 3: expected a line that begins with BL"),
    ("sto", "ENDATA", "BLOCKS\n BL B DAY 1\n RHS DEMAND 1\nENDATA", "line 8: this number is already random"),
    ("sto", "ENDATA", "SCENARIOS\n SC A B 1 DAY\nENDATA", "line 7: there is no earlier scenario 'B'"),
    ("sto", "ENDATA", "", "does not end with ENDATA"),
    ("cor", "-3.0", "-3,5", "line 10: expected a number"),
    ("cor", "SELL      DEMAND", "SELL      DEMND ", "line 11: there is no row 'DEMND'"),
    ("cor", "ENDATA", "BOUNDS\n UP B SEL 3\nENDATA", "line 15: there is no column 'SEL'"),
    ("cor", "ENDATA", "BOUNDS\n SC B SELL 3\nENDATA", "line 15: a bound of type 'SC' is not read"),
    ("cor", "ENDATA", "QUADOBJ\n SELL SELL 3\nENDATA", "line 14: QUADOBJ is not read"),
    ("cor", "\nRHS\n", "\n BUY DEMAND 1\nRHS\n", "line 12: the entries of 'BUY' are not all together"),
    ("cor", "\nRHS\n", "\n SELL DEMAND 2\nRHS\n", "line 12: 'SELL' already has a number in the row 'DEMAND'"),
    ("tim", "SELL      STOCK", "SELL      STOCKS", "line 4: there is no row 'STOCKS'"),
    ("tim", "DAY", "DAWN", "line 4: the period 'DAWN' is there twice"),
    ("tim", "BUY       BUDGET", "SELL      BUDGET", "puts the column 'BUY' in no period"),
]


@pytest.mark.parametrize(("ending", "old", "new", "message"), MISTAKES)
def test_mistakes_are_named_with_their_file_and_line(tmp_path, ending, old, new, message):
    texts = {"sto": STOCH, "cor": CORE, "tim": TIME}
    texts[ending] = texts[ending].replace(old, new)
    with pytest.raises(InputError, match=rf"papers\.{ending}(, |: ){message}"):
        load(save(tmp_path, *texts.values()))
