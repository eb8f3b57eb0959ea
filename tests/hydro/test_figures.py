"""Stored energy, inflow energy, generation by source, costs by kind and held prices, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsddp import InputError, simulate_case, train
from jaxsddp.formats import load_case, write_case
from jaxsddp.hydro import Block, Change, Channel, Hydro, Junction, Link, Region, Thermal, Units
from jaxsddp.hydro.results.digest import digest, digest_lines
from jaxsddp.inflows import History
from tests.hydro.cases import certain

MW_MONTHS = 1e6 / 3600 / 730.5  # in a hm³, at 1 MW for each m³/s
TOP = Hydro("top", "A", 0, 2.0, 150, 50, 100, "river", downstream="low")
LOW = Hydro("low", "B", 0, 0.5, 40, 0, 10, "river", 0.0)


def simulated(case):
    policy = train(case.problem(), iterations=3, solver="highs").policy
    return simulate_case(case, policy, 1, solver="highs")


def valley(**parts):
    """Two lakes in two regions. Their turbines stand still and spill is dear, so they keep January's 10 m³/s."""
    regions = (Region("A", (10.0,) * 12), Region("B"))
    hydro = tuple(replace(plant, spill_cost=1.0) for plant in parts.pop("hydro", (TOP, LOW)))
    history = History(("river",), np.array([[[10.0]] * 12, [[30.0]] * 12, [[np.nan]] * 12]))
    return certain(
        10.0, regions=regions, hydro=hydro, study={"units": Units(physical=True), "history": history}, **parts
    )


def by_name(results, name):
    return dict(zip(results[name].names, results[name].values[0, 0], strict=True))


@pytest.mark.slow
def test_water_counts_for_every_plant_below_it():
    results, useful = simulated(valley()), 50 + 10 * 0.0036 * 744
    top, low = 2.5 * useful * MW_MONTHS, 0.5 * 10 * MW_MONTHS
    assert results["stored_energy"].unit == "MW-month"
    assert by_name(results, "stored_energy") == pytest.approx(
        {"system": top + low, "A": top, "B": low, "A, top": top, "B, low": low}
    )
    shares = by_name(results, "stored_energy_share")
    assert [shares[area] for area in ("system", "A", "B")] == pytest.approx(
        [100 * (2.5 * useful + 5) / 270, useful, 25]
    )
    assert by_name(results, "inflow_energy") == pytest.approx(
        {"system": 25, "A": 25, "B": 0, "A, top": 25, "B, low": 0}
    )
    assert by_name(results, "inflow_energy_share")["system"] == pytest.approx(50)


def test_a_case_may_state_its_own_factors_and_keeps_them_in_a_folder(tmp_path):
    top = replace(TOP, stored_production=1.0, inflow_production=3.0, dead_storage=0.0)
    case = valley(hydro=(top, LOW), thermal=(Thermal("gas", "A", 10, 5, category="gas"),))
    write_case(case, tmp_path)
    assert "version = 3" in (tmp_path / "case.toml").read_text()
    results = simulated(load_case(tmp_path))
    assert by_name(results, "stored_energy")["A"] == pytest.approx(1.5 * (100 + 10 * 0.0036 * 744) * MW_MONTHS)
    assert by_name(results, "inflow_energy")["system"] == pytest.approx(35)
    assert by_name(results, "generation")["A, gas"] == pytest.approx(10)


def test_a_junction_feeds_the_region_of_the_plant_below():
    case = valley(junctions=(Junction("fork", "river", 0.2),), channels=(Channel("race", "fork", "low"),))
    energy = by_name(simulated(case), "inflow_energy")
    assert (energy["B, fork"], energy["system"]) == pytest.approx((1, 26))


@pytest.fixture(scope="module")
def short():
    """A quarter of the time, a peak of 30 meets 4 of hydro, 10 of gas and 6 of imports. A river lacks 1 throughout."""
    case = certain(
        4.0,
        regions=(Region("A", (10.0,) * 12), Region("B")),
        blocks=(Block("peak", 1), Block("base, or night", 3)),
        changes=(Change("regions", "A", "factor", 3.0, block="peak"),),
        hydro=(Hydro("dam", "A", 4, inflow="river", min_outflow=5, outflow_penalty=7),),
        thermal=(Thermal("gas", "A", 10, 5), Thermal("import", "B", 6, 20, category="contracts")),
        links=(Link("B", "A", cost=1),),
    )
    return simulated(case)


@pytest.mark.slow
def test_generation_by_source_and_costs_by_kind(short):
    assert by_name(short, "generation") == pytest.approx(
        {"system, hydro": 4, "system, thermal": 7, "system, contracts": 1.5}
        | {"A, hydro": 4, "A, thermal": 7, "B, contracts": 1.5}
    )
    costs = {"thermal": 35, "contracts": 30, "deficit": 250, "transmission": 1.5, "minimum outflow penalty": 7}
    assert by_name(short, "costs") == pytest.approx(costs | {"made-up water penalty": 0})
    assert_allclose(short["costs"].values.sum(axis=2), short.costs)
    lines = "\n".join(digest_lines(digest(short, risk_averse=False, independent=True)))
    assert lines.index("deficit ") < lines.index("contracts ") < lines.index("minimum outflow penalty ")
    assert not short.prices_are_zero


def test_the_price_is_held_in_each_block(short):
    assert short["marginal_cost"].of("A").item() == pytest.approx(100 / 4 + 5 * 3 / 4)
    held = short.with_price(floor=8, cap=60)
    assert held["price"].of("A").item() == pytest.approx(60 / 4 + 8 * 3 / 4)
    assert held.by_block["peak"]["price"].of("A").item() == 60
    assert short.with_price(cap=60)["price"].of("A").item() == pytest.approx(60 / 4 + 5 * 3 / 4)
    with pytest.raises(InputError, match="floor, 9, is above the price cap, 8"):
        short.with_price(9, 8)


def test_a_surplus_of_water_is_told():
    results = simulated(certain(40.0, demand=5.0))
    printed = "\n".join(digest_lines(digest(results, risk_averse=False, independent=True)))
    assert "practically zero" in printed and "Marginal cost (" not in printed
