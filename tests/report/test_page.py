import re
from dataclasses import replace

import numpy as np
import pytest

from jaxsddp.analysis.transforms import change_of_measure
from jaxsddp.errors import InputError
from jaxsddp.evaluation.estimate import Estimate
from jaxsddp.hydro.results.case_simulation import simulate_case
from jaxsddp.hydro.results.quantities import Quantity, Results
from jaxsddp.numerals import number
from jaxsddp.report import Study, plot_system, write_report
from jaxsddp.report.comparison import verdict
from jaxsddp.report.page import report_page
from jaxsddp.report.summaries import violation_table
from jaxsddp.training.train import train
from tests.problems import newsvendor
from tests.report.runs import FORMULA, MARKUP, case, equipped, in_blocks, study

SECTIONS = ["Prices and energy", "Operation", "Water values", "Deficit risk", "Cost distribution", "Convergence"]


def words(*studies):
    return " ".join(re.sub("<[^>]+>", " ", report_page(studies).partition("</head>")[2]).split())


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report([replace(study("averse"), name="<img src=x>"), study()], path)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("width", [1200, 380])
def test_the_page_stands_alone_in_a_browser(comparison, browse, width):
    seen = browse(comparison, width)
    assert seen["headings"] == ["Summary", "Price of risk aversion", *SECTIONS]
    assert len(seen["pictures"]) == 23
    assert all(natural > 500 and height > 100 and alt for natural, height, alt in seen["pictures"])
    assert (seen["deadLinks"], seen["overflow"], seen["fetched"]) == (0, 0, 0)
    assert seen["background"] == "rgb(255, 255, 255)"
    assert seen["title"] == case().name
    assert all(name in seen["text"] for name in (MARKUP, FORMULA, "<img src=x>", "k$/hm3"))
    assert "script" not in seen["tags"]


def test_the_price_of_risk_is_against_the_neutral_run(comparison):
    averse, neutral = (study(name).results.costs[:, :4].sum(axis=1) for name in ("averse", "neutral"))
    page = comparison.read_text(encoding="utf-8")
    assert "Changes are against neutral." in page
    assert f"<td>{number(averse.mean())}</td><td>{averse.mean() / neutral.mean() - 1:+.1%}</td>" in page
    assert f"<td>{np.sort(averse)[-5:].mean() / np.sort(neutral)[-5:].mean() - 1:+z.1%}</td>" in page
    total, bound = study().results.total, study().training.bound
    assert f"<td>{Estimate.of(total).high / bound - 1:.1%}</td>" in page
    assert 'class="warning"' not in page


@pytest.mark.slow
def test_a_comparison_leads_with_what_is_gained():
    def scaled(name, by):
        results = study().results
        costs = results["cost"]._replace(values=results["cost"].values * by[:, None, None])
        return replace(study(), name=name, results=replace(results, quantities={**results.quantities, "cost": costs}))

    totals = study().results.study_total
    plain, careful = scaled("plain", np.arange(1, 101) / totals), scaled("careful", 60 / totals)
    assert verdict(careful, plain) == (
        "Over the first 4 of 5 months, and against plain, careful lowers the cost of the worst 5% of scenarios by "
        "38.00 k$ (38.8%). In return it raises the mean cost by 9.500 k$ (18.8%)."
    )
    assert "buys nothing: it raises" in verdict(scaled("dear", 200 / totals), plain)
    storage = careful.results["stored_energy"]
    fuller = {**careful.results.quantities, "stored_energy": storage._replace(values=1.5 * storage.values)}
    saving = replace(careful, results=replace(careful.results, quantities=fuller, total=1.01 * plain.results.total))
    gains_then_losses = r"raises the stored energy at the end by .*\(50.0%\). In return .* Over all 5 months .*\(1.0%\)"
    assert re.search(gains_then_losses, verdict(saving, plain))
    text = words(study(), study("averse"))
    assert text.index("against neutral, averse") < text.index("Mean cost")


@pytest.mark.slow
def test_a_risk_averse_run_has_no_gap():
    text = words(study("averse"))
    assert "Gap" not in text
    assert "the bound lies above the mean cost" in text
    assert "Price of risk" not in text
    assert f"{number(study('averse').training.bound)} risk-adjusted cost (k$)" in text


@pytest.mark.slow
def test_prices_and_energy_lead_and_no_volume_is_summed():
    results = study().results
    text = words(study())
    price, full = (
        results["marginal_cost"].of("Grid")[:, 0].mean(),
        results["stored_energy_share"].values[:, 3, 0].mean(),
    )
    assert f"Marginal cost in 2030-11 {number(price)} k$/GWh in Grid" in text
    assert f"Stored energy {full:.1f}% full at the end of 2031-02" in text
    assert text.index("Cost by kind") < text.index("Storage by reservoir")
    assert not any("hm3" in panel.get_ylabel() for panel in plot_system(results).axes)
    held = replace(study(), results=results.with_price(floor=1e4))
    assert "Price in 2030-11 10,000 k$/GWh" in words(held)


@pytest.mark.slow
def test_prices_that_are_only_noise_are_not_plotted():
    results = in_blocks().results
    noise = {
        name: results[name]._replace(values=1e-7 * results[name].values) for name in ("marginal_cost", "water_value")
    }
    flooded = replace(in_blocks(), results=replace(results, quantities=results.quantities | noise))
    page = report_page([flooded])
    assert "The marginal cost is practically zero in every region" in page
    assert "prices by region" not in page
    assert "Fan charts: water values" not in page
    assert "Marginal cost by region and load block" not in page


def test_a_missed_minimum_outflow_is_among_the_missed_limits():
    shortfall = Quantity(np.array([[[0.0], [3.0]], [[0.0], [0.0]]]), ("Weir",))
    results = Results({"cost": shortfall, "outflow_shortfall": shortfall}, np.zeros(2), (1, 2), "")
    assert violation_table(results)[1] == [["min_outflow[Weir]", "50.0%", "25.0%", "3.000"]]


@pytest.mark.slow
def test_load_blocks_get_a_section():
    peak = in_blocks().results.by_block["peak"]["marginal_cost"].of("Grid").mean()
    assert f"Mean marginal cost (k$/GWh) peak night Grid {number(peak)} " in words(in_blocks())


@pytest.mark.slow
def test_equipment_and_missed_limits_get_sections_and_long_tables_fold():
    results = equipped().results
    text = words(equipped())
    assert all(part in text for part in ("Other equipment", "Flow by channel"))
    assert "By at most, in its own unit constraint[curve] 100.0% 50.0% 949.0" in text
    assert "Missed limits" not in words(in_blocks())

    many = results["violation"]._replace(values=np.ones((1, 2, 40)), names=tuple(f"limit{n}" for n in range(40)))
    crowded = replace(equipped(), results=replace(results, quantities={**results.quantities, "violation": many}))
    assert "limit9 100.0% 100.0% 1.000 30 more limits" in words(crowded)


def test_a_change_of_measure_is_not_taken_for_a_risk_neutral_run():
    training = study("averse").training
    policy = replace(study().training.policy, problem=change_of_measure(training))
    changed = replace(study(), training=replace(study().training, policy=policy))
    assert (changed.attitude, changed.estimate) == ("a change of measure", None)
    assert study("averse").attitude == "AV@R, weight 0.9, tail 0.3"


@pytest.mark.slow
def test_infeasible_scenarios_are_not_averaged_away_and_unlike_runs_are_flagged():
    results = study().results
    quantities = {name: each._replace(values=each.values.copy()) for name, each in results.quantities.items()}
    for each in quantities.values():
        each.values[3, 2:] = np.nan
    total = np.where(np.arange(100) == 3, np.inf, results.total)
    failed = replace(results, quantities=quantities, total=total, case=replace(case(), discount_rate=0.1))
    text = words(replace(study(), results=failed), study("averse"))
    assert "1 of 100 scenarios are infeasible" in text
    assert "Mean cost n/a" in text
    assert "differ in their system or horizon" in text
    assert "Gap" not in text


def test_a_problem_that_is_not_a_hydro_case_gets_what_applies():
    training = train(newsvendor(), iterations=10, solver="highs")
    vendor = Study("vendor", training, simulate_case(None, training.policy, 20, solver="highs"), "tree")
    text = words(vendor)
    assert all(part in text for part in ("Mean profit 5.000", "Profit distribution", "Upper bound", "Variables"))
    assert not re.search("(?i)water|deficit|cost", text)
    with pytest.raises(InputError, match="others maximise"):
        report_page([vendor, study()])
