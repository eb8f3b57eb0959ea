"""PyPSA takes over a second to build even a tiny model, so these tests build few."""

import itertools
import json
import runpy
from pathlib import Path

import highspy
import numpy as np
import pandas as pd
import pytest

from jaxsddp import InputError, exact, load, open_run, train
from jaxsddp.inflows import Additive
from jaxsddp.interop import from_pypsa, pypsa_end_value, pypsa_water_values
from jaxsddp.interop.networks import years as weather_years
from tests.cli.test_problem_commands import run
from tests.interop.networks import grid, optimum, valley

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]

INFLOWS = [[9, 7, 0, 1, 2, 12], [1, 0, 3, 0, 0, 2], [4, 4, 14, 9, 0, 0]]
WINDS = [[0.1, 0.5, 0.9, 0, 0.3, 0.2], [0.8, 0.7, 0.2, 0.4, 0, 0.1], [0.3, 0.3, 0.6, 0.6, 0.9, 0.5]]
CHANCES = [0.5, 0.3, 0.2]


@pytest.fixture
def built_once(monkeypatch):
    """Each network's model is built once, however often it is read."""
    build, built = weather_years._model, {}

    def once(network, *arguments):
        if id(network) not in built:
            built[id(network)] = network, build(network, *arguments)
        return built[id(network)][1]

    monkeypatch.setattr(weather_years, "_model", once)


def test_one_year_has_the_objective_of_pypsa_however_it_is_cut(tmp_path, monkeypatch):
    network, path = grid(), tmp_path / "network.nc"
    network.export_to_netcdf(path)
    expected = optimum(network)
    # Everything that couples the stages is in use.
    assert network.global_constraints.mu["co2"] < 0 and (network.storage_units.p_nom_opt > 0).all()
    assert network.stores.e_nom_opt["tank"] > 0 and network.lines.s_nom_opt["ca"] > 0
    assert json.loads(run("exact", path, "--stages", 4, "--json"))["value"] == pytest.approx(expected, rel=1e-8)

    monkeypatch.setattr(weather_years, "_model", lambda *_: network.model)
    for stages in (1, 2, 12, [1, 7, 4]):
        problem = from_pypsa(network, stages)
        assert exact(problem) == pytest.approx(expected, rel=1e-8)
    assert [stage.nodes[0] for stage in problem.stages[:3]] == ["planning", "snapshots 1 to 1", "snapshots 2 to 8"]
    assert {"Store-e[cave]", "start(Store-e[tank])", "Line-s_nom[ca]", "used(GlobalConstraint-co2)"} < {*problem.states}


def test_delays_modules_and_the_users_own_constraints_are_kept(built_once):
    def own(network, snapshots):
        model = network.model
        use = model["Generator-p"].sel(name="gas").sum() - 2 * model["Generator-p_nom"].sel(name="wind", drop=True)
        model.add_constraints(use <= -5, name="own")

    network = valley(INFLOWS[1], WINDS[1])
    network.add("Bus", "field", carrier="AC")
    network.add("Link", "pipe", bus0="field", bus1="town", p_nom=4, delay=2, carrier="AC")
    network.generators.loc["gas", "bus"] = "field"
    network.generators.loc["wind", "p_nom_mod"] = 3
    expected, model = optimum(network, extra_functionality=own, mip_rel_gap=0), network.model
    problem = from_pypsa(network, 3, extra_functionality=own)
    assert problem.has_integers and {"Link-p[pipe](t-1)", "used(own)"} < {*problem.states}
    assert exact(problem) == pytest.approx(expected, rel=1e-8)
    assert network.model is model and network.objective == expected
    with pytest.raises(InputError, match=r"reads Link-p\[pipe\] from more than one stage before"):
        from_pypsa(network, 6)


def valley_tree(openings, cyclic=False):
    """The whole tree of `valley`, written out by hand. `openings(past)` lists a stage's (chance, inflows, winds)."""
    lp = highspy.Highs()
    lp.silent()
    capacity = lp.addVariable(obj=90)
    first = lp.addVariable(ub=16) if cyclic else 6

    def grow(past, weight, level, burnt):
        if len(past) == 3:
            lp.addConstr(burnt <= 12)
            if cyclic:
                lp.addConstr(level == first)
            return
        for opening in openings(past):
            chance, after, total = weight * opening[0], level, burnt
            for inflow, wind in zip(*opening[1:], strict=True):
                shed, gas = lp.addVariable(obj=100 * chance), lp.addVariable(ub=5, obj=10 * chance)
                blown, hydro, spill, stored = (lp.addVariable(ub=limit) for limit in (np.inf, 8, np.inf, 16))
                lp.addConstr(shed + gas + blown + hydro == 10)
                lp.addConstr(blown <= wind * capacity)
                lp.addConstr(stored + hydro + spill == after + inflow)
                after, total = stored, total + gas
            grow([*past, opening], chance, after, total)

    grow([], 1.0, first, 0)
    lp.run()
    return lp.getObjectiveValue()


def weather(past):
    hours = slice(2 * len(past), 2 * len(past) + 2)
    return [(chance, inflow[hours], wind[hours]) for chance, inflow, wind in zip(CHANCES, INFLOWS, WINDS, strict=True)]


def with_scenarios(cyclic=False):
    network = valley(INFLOWS[0], WINDS[0], cyclic=cyclic)
    network.set_scenarios(dict(zip("xyz", CHANCES, strict=True)))
    for name, inflow, wind in zip("xyz", INFLOWS, WINDS, strict=True):
        network.storage_units_t.inflow[name, "dam"] = np.array(inflow, float)
        network.generators_t.p_max_pu[name, "wind"] = np.array(wind, float)
    return network


def test_a_folder_of_years_trains_to_a_tree_that_is_written_by_hand_and_ends_a_window(tmp_path):
    for year in range(2):
        valley(INFLOWS[year], WINDS[year], start=f"{2001 + year}-01-01").export_to_netcdf(tmp_path / f"{year}.nc")
    expected = valley_tree(lambda past: [(0.5, *opening[1:]) for opening in weather(past)[:2]])
    folder, quick = tmp_path / "run", ("--solver", "highs", "--scenarios", 20)
    trained = json.loads(run("train", tmp_path, "--stages", 3, "--iterations", 40, "--out", folder, "--json", *quick))
    assert trained["bound"] == pytest.approx(expected, rel=1e-6)
    assert json.loads(run("simulate", folder, "--json", *quick))["infeasible"] == 0

    policy, network = open_run(folder).policy, valley(INFLOWS[2], WINDS[2])
    state = {"StorageUnit-state_of_charge[dam]": 0, "Generator-p_nom[wind]": 0, "used(GlobalConstraint-co2)": 12}
    table = pypsa_water_values(policy, network, state=state, scenarios=2, solver="highs")["StorageUnit"]
    assert table.index.equals(network.snapshots) and (table["dam"].iloc[4:] == 0).all()
    assert table["dam"].iloc[2] == policy.water_values(3, state)[0] > 0

    used = {"used(GlobalConstraint-co2)": 4}
    end_value = pypsa_end_value(policy, state=used, solver="highs")
    with pytest.raises(InputError, match="every window would build the Generator 'wind' anew"):
        end_value(network, network.snapshots[:2])
    network.generators.loc["wind", ["p_nom", "p_nom_extendable"]] = 3, False
    total = optimum(network, snapshots=network.snapshots[:2], extra_functionality=end_value)
    left = used | {
        "Generator-p_nom[wind]": 3,
        policy.problem.states[0]: network.storage_units_t.state_of_charge.iat[1, 0],
    }
    spent = network.generators_t.p.sum() @ network.generators.marginal_cost
    assert total == pytest.approx(spent + policy.cost_to_go(2, left))


def test_scenarios_meet_a_tree_that_is_written_by_hand_and_the_stochastic_problem_of_pypsa(monkeypatch):
    network = with_scenarios(cyclic=True)
    in_one_stage = optimum(network)
    monkeypatch.setattr(weather_years, "_model", lambda *_: network.model)
    assert exact(from_pypsa(network, 1)) == pytest.approx(in_one_stage, rel=1e-8)
    problem = from_pypsa(network, 3)
    assert exact(problem) == pytest.approx(valley_tree(weather, cyclic=True), rel=1e-8)
    assert train(problem, iterations=60, solver="highs").bound == pytest.approx(exact(problem), rel=1e-6)
    assert problem.stages[2].cost.ndim == 1 and problem.stages[2].sparse_incoming.values.ndim == 2


def test_an_inflow_model_gives_the_stages_memory():
    model = Additive(("dam",), np.full((12, 1), 4.0), np.full((12, 1, 1), 0.6), np.full((12, 1, 1), 1.0))
    years = [valley(inflow, wind, step="SMS") for inflow, wind in zip(INFLOWS[:2], WINDS[:2], strict=True)]
    before = years[0].storage_units_t.inflow.copy()
    problem = from_pypsa(years, "month", inflows=model, openings=3, seed=1)
    pd.testing.assert_frame_equal(years[0].storage_units_t.inflow, before)
    profile = np.mean(INFLOWS[:2], axis=0).reshape(3, 2)

    def draws(past):
        month, last = len(past), np.mean(past[-1][1]) if past else 4.0
        means = 0.6 * last + problem.stages[month + 1].exogenous.shift[:, 0]
        shape = profile[month] / profile[month].mean()
        winds = itertools.cycle(wind[2 * month : 2 * month + 2] for wind in WINDS[:2])
        return list(zip([0.25, 0.5, 0.25], (mean * shape for mean in means), winds, strict=False))

    assert problem.exogenous_states == ("inflow[dam]",)
    assert exact(problem) == pytest.approx(valley_tree(draws), rel=1e-8)
    with pytest.raises(InputError, match="each stage must be one month"):
        from_pypsa(years, 6, inflows=model)


def test_ramps_and_commitment_are_refused_or_dropped_aloud(built_once):
    network = valley(INFLOWS[1], WINDS[1], demand=np.array([10.0, 10, 40, 40, 10, 10]))
    network.generators.loc["gas", ["committable", "min_up_time", "start_up_cost"]] = True, 2, 30
    network.generators.loc["shed", "ramp_limit_up"] = 0.01
    names = r"Generator-com-.*\[gas\].*ramp_limit_up\[shed\]"
    with pytest.raises(InputError, match=f"{names}.*--drop-coupling"):
        from_pypsa(network, 3)
    with pytest.warns(UserWarning, match=f"dropped.*{names}"):
        dropped = exact(from_pypsa(network, 3, drop_coupling=True))
    assert 0 < dropped < exact(from_pypsa(network, 1))


def test_mistakes_are_named(built_once, tmp_path):
    plain, smaller, lost = (valley(INFLOWS[0], WINDS[0]) for _ in range(3))
    smaller.generators.loc["wind", "p_nom_max"] = 3
    lost.generators.loc["wind", "bus"] = "nowhere"
    mistakes = {
        r"the years 'wet' and 'dry' differ in Generator-p_nom\[wind\]": ({"wet": plain, "dry": smaller}, 2),
        "the year '2' has 4 snapshots": ([plain, valley([1] * 4, [1] * 4)], 2),
        "PyPSA cannot build the network": (lost, 2),
        "from 1 to 6, not 7": (plain, 7),
        "5 snapshots in all": (plain, [2, 3]),
        "must be a pypsa.Network": ("network.nc", 2),
    }
    for message, arguments in mistakes.items():
        with pytest.raises(InputError, match=message):
            from_pypsa(*arguments)
    (tmp_path / "text.nc").write_text("bus,v_nom")
    for name, stages, message in ("text", 2, "is not a network"), ("text", None, "--stages"), ("gone", 2, "no such"):
        with pytest.raises(InputError, match=f"{name}.nc: .*{message}"):
            load(tmp_path / f"{name}.nc", stages=stages)


def test_the_worked_example_costs_less_with_the_cuts_than_with_any_fixed_value():
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "pypsa_water_values.py"))
    assert found["with_cuts"].mean() < 0.95 * found["with_fixed"].mean().min()
