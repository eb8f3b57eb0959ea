"""Each feature of real systems against a cost worked out by hand, in Python and through a case folder."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import jaxsddp
from jaxsddp.errors import InputError
from jaxsddp.evaluation.whole_tree import exact
from jaxsddp.formats import load_case, write_case
from jaxsddp.hydro import (
    Block,
    Calendar,
    Change,
    Channel,
    Constraint,
    CurvePoint,
    EndCuts,
    EndValue,
    Hydro,
    Junction,
    Link,
    Plane,
    Renewable,
    Thermal,
    with_end_cuts,
)
from jaxsddp.hydro.builtin.catalogue import tiny
from jaxsddp.hydro.equipment.production import fit_planes
from jaxsddp.hydro.overview import overview
from jaxsddp.hydro.results.case_simulation import simulate_case
from jaxsddp.inflows import Additive, Historical
from tests.hydro.cases import assert_same, certain
from tests.hydro.features import APRIL, DAM, FEATURES, PEAKY, TRIANGLE, WEEKS, dam, noisy


@pytest.mark.parametrize("feature", FEATURES)
def test_cost_by_hand_and_through_a_folder(feature, tmp_path):
    case, cost = FEATURES[feature]
    assert exact(case.problem()) == pytest.approx(cost)
    write_case(case, tmp_path / "case")
    assert "version = 2" in (tmp_path / "case" / "case.toml").read_text()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        again = load_case(tmp_path / "case")
    assert again.system == case.system
    assert_same(again.problem(), case.problem())
    assert overview(again)


@pytest.mark.parametrize(
    "feature", ["a group of links in one block", "stages of any length", "end cuts", "given noise"]
)
def test_a_workbook_holds_them_too(feature, tmp_path):
    case, cost = FEATURES[feature]
    write_case(case, tmp_path / "case.xlsx")
    assert exact(load_case(tmp_path / "case.xlsx").problem()) == pytest.approx(cost)


def test_dispatch_that_is_decided_ahead_cannot_wait_for_the_inflow():
    wet_or_dry = Historical(("river",), np.array([0.0, 10.0]).repeat(12).reshape(2, 12, 1))

    def cost(lead):
        case = certain(0, 2, hydro=(replace(DAM, max_storage=0),), thermal=(Thermal("lng", "A", 10, 5, lead=lead),))
        return exact(replace(case, inflows=wet_or_dry, openings=(2,), first_inflows=(10.0,)).problem())

    assert (cost(0), cost(1)) == pytest.approx((25, 50))


def results(case):
    policy = jaxsddp.train(case.problem(), iterations=3, solver="highs").policy
    return simulate_case(case, policy, 2, solver="highs")


@pytest.mark.slow
def test_prices_and_dispatch_by_block_in_physical_units():
    found = results(
        dam(2, study=APRIL, parts=PEAKY, withdrawal=1, evaporation=0.5, min_turbine=1, turbine_penalty=1e-3)
    )
    peak, night = found.by_block["peak"], found.by_block["night"]

    def one(quantity):
        return quantity.values[0, 0, 0], quantity.unit

    assert [one(each["marginal_cost"]) for each in (peak, night, found)] == [
        (pytest.approx(price), "$/MWh") for price in (100, 5, 28.75)
    ]
    assert [one(peak[name])[0] for name in ("demand", "hydro", "thermal", "deficit")] == pytest.approx([20, 2, 10, 8])
    assert one(found["water_value"]) == (pytest.approx(100 / 0.0036), "$/hm3")
    assert [one(found[name]) for name in ("withdrawal", "evaporation")] == [(1, "m3/s"), (0.5, "m3/s")]
    assert found["violation"].of("min_turbine[dam]")[0, 0] == pytest.approx(1)
    assert "min_turbine[dam]" in found.warnings[0]
    with pytest.raises(InputError, match="the name of a result must be text"):
        found[["storage", "spill"]]
    assert one(found.unserved_energy()) == (pytest.approx(8 * 180), "MWh")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feature", "expected"),
    [
        ("pumping at night", {"pumping": 3.75, "channel": 1.875}),
        ("a battery", {"charge": 3, "discharge": 1.5, "battery": 0}),
        ("losses by tranche", {"losses": 1}),
        ("must-take and excess", {"excess": 4, "curtailment": 0}),
        ("planes", {"hydro": 7}),
        ("a junction cannot hold water for the peak", {"water_value": 28.75}),
        ("end cuts", {"cost": 5 * (1 + 31 / 8)}),
    ],
)
def test_results_of_the_equipment(feature, expected):
    found = results(FEATURES[feature][0])
    assert {name: found[name].values[0, 0, 0] for name in expected} == pytest.approx(expected)


def test_fitted_planes_follow_the_head_within_their_stated_error():
    plant = Hydro("dam", "A", 400, max_storage=900)
    curves = {"forebay": [(0, 150), (300, 165), (900, 175)], "tailrace": [(0, 100), (1200, 106)]}
    points = [CurvePoint("dam", curve, *point) for curve in curves for point in curves[curve]]
    fit = fit_planes(plant, points, (100, 900), 400)
    assert 0 < fit.mean_error < fit.worst_error < 0.06
    stored = np.linspace(100, 900, 21)
    at_full_flow = np.min([p.constant + p.storage * stored + p.turbine * 400 for p in fit.planes], axis=0)
    by_curves = 9.81e-3 * 0.9 * 400 * (np.interp(stored, *np.transpose(curves["forebay"])) - 102)
    assert fit.full_flow_bias == pytest.approx(at_full_flow.sum() / by_curves.sum() - 1)
    on_grid = fit_planes(plant, points, (100, 900), 400, on_grid=True)
    stored, flow = np.meshgrid(np.linspace(100, 900, 5), np.linspace(0, 400, 5))
    planes = np.min([p.constant + p.storage * stored + p.turbine * flow for p in on_grid.planes], axis=0)
    by_curves = 9.81e-3 * 0.9 * flow * (np.interp(stored, *np.transpose(curves["forebay"])) - 100 - flow / 200)
    assert (planes * by_curves).sum() == pytest.approx((planes**2).sum())  # the normal equation of the scale
    largest = 9.81e-3 * 0.9 * 400 * 73
    for stored, flow, spill, head in ((300, 400, 0, 63), (900, 200, 0, 74), (900, 400, 800, 69), (600, 0, 800, 66)):
        planes = min(p.constant + p.storage * stored + p.turbine * flow + p.spill * spill for p in fit.planes)
        assert planes == pytest.approx(9.81e-3 * 0.9 * flow * head, abs=fit.worst_error * largest)
    case = certain(hydro=(plant,), curves=tuple(points), study=APRIL)
    assert re.search(r"those of 1 are fitted, and err by \d\.\d% .* at dam", "\n".join(overview(case)))


def test_the_cuts_of_a_long_study_end_a_short_one():
    long = replace(tiny(), stages=4, openings=(2,))
    policy = jaxsddp.train(long.problem(), iterations=30, solver="highs").policy
    short = with_end_cuts(replace(long, stages=2), policy, long)
    assert exact(short.problem()) == pytest.approx(exact(long.problem()), rel=1e-6)
    with pytest.raises(InputError, match="has no stage for Jul"):
        with_end_cuts(replace(long, stages=6), policy, long)


@pytest.mark.slow
@pytest.mark.parametrize("stages", [2, 3])
def test_what_is_committed_for_after_the_end_is_valued_by_the_cuts(stages):
    lng, outage = Thermal("lng", "A", 10, 5, lead=2, committed=6), Change("thermal", "lng", "capacity", 7, 4)
    long = certain(0, 4, thermal=(lng,), changes=(outage,))
    policy = jaxsddp.train(long.problem(), iterations=6, solver="highs").policy
    short = with_end_cuts(long.lasting(stages), policy, long)
    assert exact(short.problem()) == pytest.approx(2 * (6 * 5 + 4 * 100) + 50 + (7 * 5 + 3 * 100))


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (
            certain(constraints=(Constraint("c", "storage[Dan]", 1),)),
            "constraint 'c', expression: .* did you mean 'dam'",
        ),
        (certain(constraints=(Constraint("c", "storage[dam] + 4", 1),)), "cannot read '\\+ 4'"),
        (certain(constraints=(Constraint("c", "1,000 * spill[dam]", 1),)), "thousands or decimals"),
        (certain(constraints=(Constraint("c", "spill[dam]"),)), "a lower or an upper limit is needed"),
        (certain(changes=(Change("thermal", "gas", "cost", 1, block="peak"),)), "there is no block 'peak'"),
        (
            certain(blocks=PEAKY["blocks"], changes=(Change("hydro", "dam", "withdrawal", 1, block="peak"),)),
            "whole stage",
        ),
        (certain(blocks=(Block("none", 0),)), "block 'none', hours: must be above zero"),
        (certain(junctions=(Junction("weir"),)), "water cannot leave it"),
        (certain(hydro=(DAM, Hydro("b", "A", 1, max_storage=1, intake="dam"))), "max_storage: belongs to the plant"),
        (
            certain(hydro=(replace(DAM, downstream="b"), Hydro("b", "A", 1)), channels=(Channel("up", "b", "dam"),)),
            "the cascade loops",
        ),
        (certain(channels=(Channel("pump", "dam", consumption=1),)), "region: is needed"),
        (certain(**TRIANGLE, links=(Link("A", "B", reactance=1), Link("B", "A", reactance=2))), "other direction is 2"),
        (certain(thermal=(Thermal("lng", "A", 10, 5, lead=1, committed=11),)), "to capacity 10, not 11"),
        (certain(renewables=(Renewable("wind", "A", 6, must_take=True),), **PEAKY), "adds up to 6 in night"),
        (certain(end_values=(EndValue(1, 1), EndValue(1, 2))), "is above the tier before"),
        (certain(curves=(CurvePoint("dam", "forebay", 0, 1),), study=APRIL), "has no tailrace level"),
        (
            certain(study={"end_cuts": EndCuts(("storage[x]",), np.ones(1), np.ones((1, 1)))}),
            "no state 'storage\\[x\\]'",
        ),
        (certain(study={"calendar": Calendar("week")}), "the inflows are amounts a month"),
        (replace(noisy(Additive, 0, 0, 0), **WEEKS | {"calendar": Calendar("month", 1, (90.0,))}), "must fall in the"),
        (certain(study={"block_hours": True}), "block_hours: needs physical units and blocks"),
        (certain(0, 3, study={"most_stages": 2}), "stages: the data of this case cover 2 stages, not 3"),
        (certain(study={"risk": "avar:tail=2"}), "risk: "),
    ],
)
def test_faults_name_the_part_and_the_cause(case, message):
    with pytest.raises(InputError, match=message):
        case.problem()


def test_given_openings_keep_their_probabilities_in_a_folder_and_in_a_simulation(tmp_path):
    """The inflow is 7 or 1, so gas makes 3 or 9 at a price of 5."""
    case = replace(noisy(Additive, 0), openings=(2,), noise=(np.array([[1.0], [-1.0]]),), probabilities=([0.9, 0.1],))
    write_case(case, tmp_path)
    assert "version = 4" in (tmp_path / "case.toml").read_text()
    case = load_case(tmp_path)
    training = jaxsddp.train(case.problem(), iterations=1, solver="highs")
    assert training.bound == pytest.approx(5 * (0.9 * 3 + 0.1 * 9))
    for what_if in (None, case):
        assert simulate_case(case, training, 400, what_if=what_if, solver="highs").total.mean() == pytest.approx(
            18, abs=2
        )

    table = tmp_path / "noise.csv"
    table.write_text(table.read_text().replace("0.9", "0.8"))
    with pytest.raises(InputError, match=r"noise\.csv.* those of stage 1 add up to 0\.9"):
        load_case(tmp_path)


def test_another_plant_raises_the_tailrace(tmp_path):
    """Each river brings 8. The weir passes it all, which takes 0.5 * 0.25 * 8 from what the dam can make."""
    weir = Hydro("weir", "A", 0, inflow="river")
    plants = (replace(DAM, max_storage=0, tailrace_flow="spill[dam] + 0.25 * outflow[weir]"), weir)
    write_case(certain(8, hydro=plants, planes=(Plane("dam", 0, 0, 1, -0.5),)), tmp_path)
    assert exact(load_case(tmp_path).problem()) == pytest.approx(5 * (10 - 7))

    table = tmp_path / "hydro.csv"
    table.write_text(table.read_text().replace("outflow[weir]", "outflow[wier]"))
    with pytest.raises(InputError, match=r"hydro\.csv.*tailrace_flow.*no 'wier' in hydro"):
        load_case(tmp_path)
