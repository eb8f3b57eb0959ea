import itertools

import highspy
import numpy as np
import pandas as pd
import pytest

from jaxsddp import InputError, exact, train
from jaxsddp.inflows import Additive
from jaxsddp.interop import from_pypsa
from tests.interop.networks import grid, optimum, valley

pytestmark = pytest.mark.slow

INFLOWS = [[9, 7, 0, 1, 2, 12], [1, 0, 3, 0, 0, 2], [4, 4, 14, 9, 0, 0]]
WINDS = [[0.1, 0.5, 0.9, 0, 0.3, 0.2], [0.8, 0.7, 0.2, 0.4, 0, 0.1], [0.3, 0.3, 0.6, 0.6, 0.9, 0.5]]
CHANCES = [0.5, 0.3, 0.2]


def test_one_year_has_the_objective_of_pypsa_however_it_is_cut():
    network = grid()
    expected = optimum(network)
    # Everything that couples the stages is in use.
    assert network.global_constraints.mu["co2"] < 0 and (network.storage_units.p_nom_opt > 0).all()
    assert network.stores.e_nom_opt["tank"] > 0 and network.lines.s_nom_opt["ca"] > 0
    model = network.model
    for stages in (1, 2, 5, [1, 7, 4]):
        problem = from_pypsa(network, stages)
        assert exact(problem) == pytest.approx(expected, rel=1e-8)
    assert network.model is model and network.objective == expected
    assert [stage.nodes[0] for stage in problem.stages[:3]] == ["planning", "snapshots 1 to 1", "snapshots 2 to 8"]
    assert {"Store-e[cave]", "start(Store-e[tank])", "Line-s_nom[ca]", "used(GlobalConstraint-co2)"} < {*problem.states}


def test_losses_delays_modules_and_the_users_own_constraints_are_kept():
    def own(network, snapshots):
        model = network.model
        use = model["Generator-p"].sel(name="gas").sum() - 2 * model["Generator-p_nom"].sel(name="wind", drop=True)
        model.add_constraints(use <= -150, name="own")

    network = grid(1)
    network.links.loc["fuel cell", "delay"] = 5
    network.generators.loc["wind", "p_nom_mod"] = 35
    network.add("Carrier", "fuel", co2_emissions=0.1)
    network.stores.loc["cave", "carrier"] = "fuel"
    options = {"extra_functionality": own, "transmission_losses": {"mode": "tangents", "segments": 2}}
    problem = from_pypsa(network, 3, **options)
    assert problem.has_integers and "Link-p[fuel cell](t-1)" in problem.states
    assert exact(problem) == pytest.approx(optimum(network, **options, mip_rel_gap=0), rel=1e-8)
    with pytest.raises(InputError, match=r"reads Link-p\[fuel cell\] from more than one stage before"):
        from_pypsa(network, 12)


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


@pytest.mark.parametrize("cyclic", [False, True])
def test_several_years_meet_a_tree_that_is_written_by_hand(cyclic):
    starts = ["2001-01-01", "2002-01-01", "2003-01-01"]
    years = [valley(*year[:2], cyclic=cyclic, start=year[2]) for year in zip(INFLOWS, WINDS, starts, strict=True)]
    expected = valley_tree(weather, cyclic)
    problem = from_pypsa(years, 3, probabilities=CHANCES)
    assert exact(problem) == pytest.approx(expected, rel=1e-8)
    assert exact(from_pypsa(with_scenarios(cyclic), 3)) == pytest.approx(expected, rel=1e-8)
    assert problem.stages[1].cost.ndim == 1 and not problem.stages[2].sparse_incoming.values.ndim == 1
    if cyclic:
        assert train(problem, iterations=60, solver="highs").bound == pytest.approx(expected, rel=1e-6)


def test_scenarios_in_one_stage_are_the_stochastic_problem_of_pypsa():
    network = with_scenarios(cyclic=True)
    network.generators.loc[("y", "wind"), ["capital_cost", "p_nom"]] = 50, 2
    network.generators.loc[("z", "wind"), "p_nom_max"] = 7
    assert exact(from_pypsa(network, 1)) == pytest.approx(optimum(network), rel=1e-8)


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


@pytest.mark.parametrize(
    ("attributes", "name"),
    [({"ramp_limit_up": 0.1}, r"ramp_limit_up\[gas\]"), ({"committable": True, "min_up_time": 2}, "Generator-com-")],
)
def test_ramps_and_commitment_are_refused_or_dropped_aloud(attributes, name):
    network = valley(INFLOWS[1], WINDS[1])
    free = exact(from_pypsa(network, 3))
    for attribute, value in attributes.items():
        network.generators.loc["gas", attribute] = value
    network.generators.loc["gas", "start_up_cost"] = 30
    with pytest.raises(InputError, match=f"{name}.*--drop-coupling"):
        from_pypsa(network, 3)
    with pytest.warns(UserWarning, match=f"dropped.*{name}"):
        dropped = exact(from_pypsa(network, 3, drop_coupling=True))
    assert free - 1e-6 <= dropped <= exact(from_pypsa(network, 1)) + 1e-6


def test_mistakes_are_named():
    def year(**changes):
        network = valley(INFLOWS[0], WINDS[0], cyclic=changes.pop("cyclic", False))
        for attribute, value in changes.items():
            network.generators.loc["wind", attribute] = value
        return network

    plain, averse, unlimited = year(), with_scenarios(), year()
    averse.set_risk_preference(0.9, 0.5)
    unlimited.remove("GlobalConstraint", "co2")
    mistakes = {
        r"the years 'wet' and 'dry' differ in Generator-p_nom\[wind\]": ({"wet": plain, "dry": year(p_nom_max=3)}, 2),
        "differ in whether .*dam.* is cyclic": ([plain, year(cyclic=True)], 2),
        "GlobalConstraint-co2 carries over between stages, but the year '2'": ([plain, unlimited], 2),
        "the year '2' has 4 snapshots": ([plain, valley([1] * 4, [1] * 4)], 2),
        "Generator-p times Generator-p": (year(marginal_cost_quadratic=1.0), 2),
        "PyPSA cannot build the network": (year(bus="nowhere"), 2),
        "risk preference": (averse, 2),
        "from 1 to 6, not 7": (plain, 7),
        "5 snapshots in all": (plain, [2, 3]),
        "must be a pypsa.Network": ("network.nc", 2),
    }
    for message, arguments in mistakes.items():
        with pytest.raises(InputError, match=message):
            from_pypsa(*arguments)
