import base64
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsddp import InputError, Model, save_run, simulate, train
from jaxsddp.report import plot_cost_to_go, plot_paths, plot_variables
from jaxsddp.report.study import as_results
from tests.cli.test_problem_commands import run
from tests.problems import reservoir

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def shop():
    """A planning stage, and then two days of three hours in which a stock is sold."""
    model = Model("shop", maximise=True)
    model.stage().state("stock", upper=30, cost=-1)
    for _ in range(2):
        stage = model.stage()
        stock = stage.state("stock")
        sold = stage.variable("sold", ["tea"], 3, upper=stage.random([1, 3]) * np.arange(1, 4), cost=[2, 3, 4])
        stage.constraint("balance", stock.outgoing == stock.incoming - sold.sum())
    training = train(model.build(), iterations=15, solver="highs")
    return training, simulate(training, 20, record=True, solver="highs")


def line(panel, label):
    return next(each for each in panel.lines if each.get_label().startswith(label)).get_data()


def test_fans_and_paths_show_the_simulations_own_numbers(shop):
    _, paths = shop
    stock, hours = plot_variables(paths, ["stock", "sold[tea,*]"]).axes
    assert_allclose(line(stock, "Mean")[1], paths["stock"].mean(axis=0), atol=1e-8)
    by_hour = np.dstack([paths[f"sold[tea,{hour}]"] for hour in range(3)])[:, 1:].reshape(20, -1)
    times, medians = line(hours, "Median")
    assert_allclose(times, np.arange(2, 8) / 3)
    assert_allclose(medians, np.median(by_hour, axis=0), atol=1e-8)

    [panel] = plot_paths(paths, "sold[tea,*]", [7]).axes
    assert_allclose(line(panel, "No. 8: profit")[1], by_hour[7], atol=1e-8)
    titles = [panel.get_title("left") for panel in plot_paths(paths, "sold").axes]
    assert titles == ["sold[tea,0]", "sold[tea,1]", "sold[tea,2]"]
    first = plot_paths(paths).axes[0]
    assert first.get_title("left") == "stock" and first.lines[0].get_label().startswith(
        f"No. {paths.total.argmin() + 1}:"
    )
    # On the last day one more unit is left over, or sold at one of the hours' prices.
    assert {0} < set(as_results(paths)["state_value"].of("stock")[:, 2].round(6)) <= {0, 2, 3, 4}


def test_the_cost_to_go_is_that_of_the_closed_form():
    """In the last stage, fuel at 150 makes up what the volume and an inflow of 0, 50 or 100 lack of 150."""
    training = train(reservoir(), iterations=30, solver="highs")
    cost, worth = plot_cost_to_go(training, "volume", [2]).axes
    volume, values = line(cost, "After stage 2")
    expected = 150 * np.maximum(150 - volume[:, None] - [0, 50, 100], 0).mean(axis=1)
    tried = np.isfinite(values)
    assert tried.any() and (cost.lines[0].get_ydata() <= expected + 1e-6).all()
    assert_allclose(values[tried], expected[tried], atol=1e-6)
    slopes = worth.lines[0].get_ydata()
    dry_openings = (volume[:, None] + [0, 50, 100] < 150).sum(axis=1)
    off_the_kinks = np.abs((volume + 25) % 50 - 25) > 0.1
    assert_allclose(slopes[off_the_kinks], 50 * dry_openings[off_the_kinks], atol=1e-6)


def test_the_command_plots_what_is_asked_for(shop, tmp_path):
    save_run(shop[0], tmp_path)
    options = "--scenarios", 20, "--solver", "highs"
    run("report", tmp_path, "--show", "sold[tea,*]", "--along", "stock", *options)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    pictures = {alt: base64.b64decode(data).decode() for data, alt in re.findall(r'base64,(.*?)" alt="(.*?)"', page)}
    assert "sold[tea,*]" in pictures["Fan charts: variables"] and "stock" not in pictures["Fan charts: variables"]
    assert "After stage 2" in pictures["The profit-to-go along stock"]


def test_mistakes_are_named(shop):
    training, paths = shop
    for message, plot in {
        "no variable or state named 'stok'; did you mean 'stock'": lambda: plot_variables(paths, "stok"),
        "a scenario, counted from zero": lambda: plot_paths(paths, scenarios=[20]),
        "no state named 'sold'": lambda: plot_cost_to_go(training, "sold"),
        "from 1 to 2, not 3": lambda: plot_cost_to_go(training, "stock", [3]),
    }.items():
        with pytest.raises(InputError, match=message):
            plot()
