import csv
from dataclasses import replace

import numpy as np
import pandas
import pytest

from jaxsddp.analysis.transforms import quantile_state, threshold_penalty
from jaxsddp.errors import InputError
from jaxsddp.evaluation.simulation import simulate
from jaxsddp.evaluation.whole_tree import exact
from jaxsddp.formats.results.result_files import write_results
from jaxsddp.hydro import Change, Hydro, Link, Region, Thermal
from jaxsddp.hydro.builtin.catalogue import starter, tiny
from jaxsddp.hydro.results.case_simulation import made_up_water, simulate_case
from jaxsddp.hydro.results.digest import digest, digest_lines
from jaxsddp.hydro.results.scenarios import redrawable
from jaxsddp.inflows import Additive, History, Truncated
from jaxsddp.risk import AVaR
from jaxsddp.training.train import train
from tests.hydro.cases import assert_same, certain


def trained(case, iterations):
    return train(case.problem(), iterations=iterations, solver="highs").policy


def run(case, policy, scenarios=20, **options):
    return simulate_case(case, policy, scenarios, solver="highs", **options)


@pytest.fixture(scope="module")
def rivers():
    """The starter case from November, with an end value and a production coefficient that changes."""
    case = starter()
    system = replace(
        case.system,
        hydro=(replace(case.system.hydro[0], end_value=20), *case.system.hydro[1:]),
        changes=(Change("hydro", "Gorge", "production", 0.2, first=3),),
    )
    case = replace(case, system=system, stages=5, study_stages=4, openings=(4,), start_month=10)
    return case, trained(case, 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inflows": "fresh"},
        {"inflows": "history"},
        {"inflows": "fresh", "demand": 1.8, "storage": {"Upper Lake": 300}},
    ],
)
def test_water_energy_and_money_balance_in_every_scenario(rivers, options):
    case, policy = rivers
    results, system = run(case, policy, **options), case.system
    assert results.feasible.all()
    outflow = results["turbine"]._replace(values=results["turbine"].values + results["spill"].values)
    for plant in system.hydro:
        gained = results["inflow"].of(plant.name) + results["water_shortfall"].of(plant.name) - outflow.of(plant.name)
        gained += sum(outflow.of(above.name) for above in system.hydro if above.downstream == plant.name)
        start = options.get("storage", {}).get(plant.name, plant.initial_storage)
        level = results["storage"].of(plant.name) if plant.max_storage else 0
        np.testing.assert_allclose(start + gained.cumsum(axis=1), level, atol=1e-5)
    plants = {"hydro": system.hydro, "thermal": system.thermal, "renewable": system.renewables}
    for region in results["demand"].names:
        supply = sum(results[kind].of(p.name) for kind in plants for p in plants[kind] if p.region == region)
        supply += sum(results["flow"].of(link.name) * (1 if link.target == region else -1) for link in system.links)
        np.testing.assert_allclose(supply + results["deficit"].of(region), results["demand"].of(region), atol=1e-5)
    assert (results["curtailment"].values > -1e-6).all()
    credit = 20 * results["storage"].of("Upper Lake")[:, -1] * case.discount**5
    np.testing.assert_allclose(results.costs @ case.discount ** np.arange(5) - credit, results.total)
    np.testing.assert_allclose(results.costs[:, :4] @ case.discount ** np.arange(4), results.study_total)


def test_marginal_cost_and_water_values_match_finite_differences():
    case, step = replace(tiny(), stages=3), 1e-3
    results, value = run(case, trained(case, 30), 2), exact(case.problem())

    def slope(**parts):
        return (exact(replace(case, system=replace(case.system, **parts)).problem()) - value) / step

    price = slope(regions=(Region("Grid", (100 + step,) + (100,) * 11),))
    assert price > 1
    assert results["marginal_cost"].of("Grid")[:, 0] == pytest.approx(price, rel=1e-4)
    for plant in case.system.hydro:
        fuller = [replace(p, initial_storage=p.initial_storage + step * (p is plant)) for p in case.system.hydro]
        assert results["water_value"].of(plant.name)[:, 0] == pytest.approx(-slope(hydro=tuple(fuller)), rel=1e-4)


def test_history_is_replayed_after_the_known_first_month(rivers):
    case, policy = rivers
    results = run(case, policy, inflows="history")
    assert results.scenarios == tuple(range(1986, 2025))
    assert results.dates[1:3] == ("2027-12", "2028-01")
    np.testing.assert_allclose(results["inflow"].of("Green Valley")[2], [190, *case.history.series[35:39, 1]])


@pytest.mark.slow
def test_history_runs_on_through_a_cycle_and_past_a_stage_that_is_no_month():
    history = History(("river",), np.arange(48.0).reshape(4, 12, 1), 2000)
    case = certain(5, 12, study={"cyclic": True, "discount_rate": 1.0, "study_stages": 30, "history": history})
    policy = train(quantile_state(case.problem(), AVaR(0.5, 0.5)), iterations=1, solver="highs").policy
    results = run(case, policy, inflows="history", demand=1.1)
    np.testing.assert_allclose(results["inflow"].of("dam"), [np.arange(30), np.arange(12, 42)], atol=1e-9)
    np.testing.assert_allclose(results["demand"].values, 11)


@pytest.mark.parametrize(
    "transform", [lambda each: threshold_penalty(each, 1e4, 2), lambda each: quantile_state(each, AVaR(0.5, 0.2))]
)
def test_a_saved_transformed_problem_is_redrawn_with_its_transform(transform):
    case = replace(starter(), stages=3, openings=(2,), first_inflows=None)
    problem = transform(case.problem())
    reopened = replace(problem, resample=case.problem(len(problem.stages)).resample)
    assert_same(*(each.resample(np.random.default_rng(0), 5) for each in (problem, redrawable(case, reopened))))


def test_openings_are_equally_likely_however_training_weighted_them(rivers):
    case, policy = rivers
    first, *rest = policy.problem.stages
    skewed = (first, *(replace(stage, probabilities=np.eye(4)[:1]) for stage in rest))
    changed = replace(policy, problem=replace(policy.problem, stages=skewed))
    np.testing.assert_allclose(run(case, changed).total, run(case, policy).total)


def test_more_demand_equals_a_case_with_more_demand(rivers):
    case, policy = rivers
    regions = tuple(replace(each, demand=tuple(1.8 * np.array(each.demand))) for each in case.system.regions)
    larger = replace(case, system=replace(case.system, regions=regions))
    stressed = run(case, policy, demand=1.8, storage=0.0)
    rebuilt = run(larger, replace(policy, problem=larger.problem()), storage=0.0)
    assert stressed["deficit"].values.max() > 0.15 * stressed["demand"].values.max()
    np.testing.assert_allclose(stressed.total, rebuilt.total)


def test_deficit_risk_by_year_and_depth(rivers):
    results = run(*rivers, scenarios=4)
    deficit = np.zeros((4, 5, 2))
    deficit[0, 0, 0], deficit[0, 1, 0], deficit[1, 2, 1], deficit[2, 3, 0], deficit[3, 4, 0] = 5, 3, 12, 40, 99
    known = {"deficit": deficit, "demand": np.full((4, 5, 2), 100.0)}
    risk = replace(
        results, quantities={**results.quantities, **{k: results[k]._replace(values=v) for k, v in known.items()}}
    ).deficit_risk()
    assert (risk.years, risk.regions, risk.depths) == (
        ("2027", "2028"),
        ("Coast", "Highlands", "system"),
        (0, 0.05, 0.15),
    )
    assert (4 * risk.frequency).tolist() == [[[1, 0, 0], [0, 0, 0], [1, 0, 0]], [[1, 1, 1], [1, 1, 0], [2, 2, 1]]]


def test_made_up_water_is_reported():
    case = certain(-2, 2, study={"discount_rate": 0.1})
    policy = trained(case, 1)
    (warning,) = run(case, policy, 3).warnings
    assert "Water was made up" in warning
    assert "in 3 of 3 scenarios: up to 2" in warning
    assert made_up_water(policy, simulate(policy, 3, solver="highs"), "highs") == 3


def test_infeasible_scenarios_are_never_averaged_away(tmp_path):
    case = certain(0, 2, regions=(Region("A", (10,) * 12, spread=0.1),), thermal=(Thermal("coal", "A", 20, 1, 5),))
    policy = trained(case, 1)
    results = run(case, policy, 30, inflows="fresh", demand=0.55)
    figures = digest(results, risk_averse=False, independent=True)
    assert 0 < figures["infeasible"] < 30
    assert figures["total"] is None
    assert np.isnan(results.summary("total").mean)
    assert f"{figures['infeasible']} of 30 scenarios are infeasible" in "\n".join(digest_lines(figures))
    write_results(results, tmp_path)
    assert pandas.read_csv(tmp_path / "totals.csv")["feasible"].tolist() == results.feasible.tolist()


def test_a_risk_averse_mean_is_not_called_a_bound(rivers):
    text = "\n".join(digest_lines(digest(run(*rivers), risk_averse=True, independent=True)))
    assert "risk-averse" in text
    assert "bound" not in text
    assert "gap" not in text


def test_frame_csv_and_parquet_agree(rivers, tmp_path):
    results = run(*rivers, scenarios=3)
    storage = results["storage"].of("Upper Lake")
    assert results.frame().loc[(2, 3, "2028-01"), ("storage", "Upper Lake", "hm3")] == storage[1, 2]
    for format, read in (("csv", pandas.read_csv), ("parquet", pandas.read_parquet)):
        write_results(results, tmp_path, format, overwrite=True)
        assert {path.suffix for path in tmp_path.iterdir()} == {f".{format}"}
        np.testing.assert_allclose(read(tmp_path / f"storage.{format}")["Upper Lake (hm3)"], storage.ravel())
        summary = read(tmp_path / f"summary.{format}").query("quantity == 'storage' and name == 'Upper Lake'")
        np.testing.assert_allclose(summary[["mean", "q50"]].T, [storage.mean(0)[:4], np.median(storage, 0)[:4]])
    with pytest.raises(InputError, match="holds results already"):
        write_results(results, tmp_path)


def test_results_never_replace_other_files(rivers, tmp_path):
    (tmp_path / "hydro.csv").write_text("mine")
    with pytest.raises(InputError, match="other files"):
        write_results(run(*rivers, scenarios=1), tmp_path, overwrite=True)
    assert (tmp_path / "hydro.csv").read_text() == "mine"


def test_names_stay_text_in_csv(tmp_path):
    case = certain(
        regions=(Region("=SUM(A1)", (10,) * 12), Region("@B")),
        hydro=(Hydro("+dam", "@B", 10, max_storage=5, inflow="river"),),
        thermal=(),
        links=(Link("@B", "=SUM(A1)"),),
    )
    cells = set()
    for path in write_results(run(case, trained(case, 1), 1), tmp_path):
        cells.update(cell for row in csv.reader(path.read_text().splitlines()) for cell in row)
    assert "'=SUM(A1)" in cells
    assert not any(cell.startswith(("=", "+", "@")) for cell in cells)


def test_without_a_case_the_plain_variables_are_given(rivers):
    case, policy = rivers
    plain, named = run(None, policy), run(case, policy)
    np.testing.assert_array_equal(plain["variables"].of("thermal[Gas]"), named["thermal"].of("Gas"))
    with pytest.raises(InputError, match="hydrothermal case"):
        run(None, policy, demand=1.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inflows": "histroy"}, "did you mean 'history'"),
        ({"demand": 5}, "5% more demand is 1.05"),
        ({"storage": 40}, "share from 0 to 1"),
        ({"storage": {"Uper Lake": 1}}, "did you mean 'Upper Lake'"),
        ({"storage": {"upper lake": 1e6}}, "from 0 to 3000"),
    ],
)
def test_bad_conditions(rivers, options, message):
    with pytest.raises(InputError, match=message):
        run(*rivers, **options)


@pytest.mark.parametrize(("family", "inflow"), [(Truncated, 0), (Additive, -3)])
def test_a_negative_inflow_on_record_is_treated_as_in_training(family, inflow):
    model = family(("river",), np.full((12, 1), 4.0), np.zeros((12, 1, 1)), np.zeros((12, 1, 1)))
    history = History(("river",), np.r_[4, -3, [4] * 10].reshape(1, 12, 1), 2000)
    case = replace(certain(4, 3), inflows=model, history=history)
    results = run(case, trained(case, 1), inflows="history")
    np.testing.assert_allclose(results["inflow"].of("dam"), [[4, inflow, 4]], atol=1e-9)
    assert any("raises 1 of those on record" in warning for warning in results.warnings) == (inflow == 0)
