"""Each study at its quick size, run as a user would but in this process, so that they share what is compiled."""

import runpy
from pathlib import Path

import pandas
import pytest
from pytest import approx

import jaxsddp

EXPERIMENTS = Path(__file__).resolve().parents[2] / "experiments"


@pytest.fixture
def study(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(EXPERIMENTS)

    def run(name, *options):
        monkeypatch.setattr("sys.argv", [name, "--size", "quick", "--out", str(tmp_path), *options])
        runpy.run_path(str(EXPERIMENTS / f"{name}.py"), run_name="__main__")
        tables = list((tmp_path / name).glob("*-quick.csv"))
        assert all(table.with_suffix(".png").read_bytes().startswith(b"\x89PNG") for table in tables)
        return {table.stem.removesuffix("-quick"): pandas.read_csv(table) for table in tables}

    return run


def optimum(risk, seed=0):
    return jaxsddp.exact(jaxsddp.load("tiny", seed=seed), risk)


def nearly_up_to(bound, value):
    return 0.9 * value < bound <= value * (1 + 1e-7)


@pytest.mark.slow
def test_convergence(study):
    tables = study("convergence")
    ends = tables["bounds"].dropna(subset="mean cost")
    assert nearly_up_to(ends["bound"].iloc[0], optimum(jaxsddp.Expectation()))
    assert nearly_up_to(ends["bound"].iloc[1], optimum(jaxsddp.AVaR(0.15, 0.05)))
    assert ends["gap, %"].isna().tolist() == [False, True]
    two_trees = (optimum(jaxsddp.Expectation()) + optimum(jaxsddp.Expectation(), seed=1)) / 2
    assert nearly_up_to(tables["trees"]["mean"][0], two_trees)
    bounds = tables["storage"].pivot(index="risk", columns="storage", values="bound")
    assert (bounds[0.25] > 1.5 * bounds[0.75]).all()


def test_saved_runs_stand_in_for_training_and_results_are_kept(study, tmp_path):
    training = jaxsddp.train(jaxsddp.load("tiny"), iterations=3, solver="highs")
    jaxsddp.save_run(training, tmp_path / "run", source="tiny")
    table = study("convergence", "--only", "bounds", "--run", str(tmp_path / "run"))["bounds"]
    assert table["bound"].tolist() == approx(training.bounds.tolist())
    with pytest.raises(SystemExit, match="already exists"):
        study("convergence")


@pytest.mark.slow
def test_price_of_risk(study):
    tables = study("price_of_risk")
    assert nearly_up_to(tables["avar"]["bound"][1], optimum(jaxsddp.AVaR(0.5, 0.05)))
    by_order = tables["semideviation"].query("weight > 0")["bound"]
    assert by_order.is_monotonic_increasing
    assert nearly_up_to(by_order.iloc[0], optimum(jaxsddp.Semideviation(0.9, 1)))
    assert (tables["avar"].query("weight > 0")["mean, %"] > 0).all()


@pytest.mark.slow
def test_threshold(study):
    tables = study("threshold")
    high, growing = (tables[name].set_index("method") for name in ("high", "growing"))
    assert (growing["mean"] < high["mean"]).all()
    assert high.loc["AV@R", "mean, %"] > 0 > high.loc["AV@R", "maximum, %"]


@pytest.mark.slow
def test_sampling(study):
    tables = study("sampling")
    for name, weight in (("moderate", 0.2), ("extreme", 0.5)):
        assert tables[name]["run"].tolist() == ["uniform", "biased", "dynamic", "change of measure"]
        exact = optimum(jaxsddp.AVaR(weight, 0.05))
        assert all(nearly_up_to(bound, exact) for bound in tables[name]["bound"])


@pytest.mark.slow
def test_worst_case(study):
    tables = study("worst_case")
    means = tables["demand"].pivot(index="policy", columns="more demand, %", values="mean")
    assert (means[5] > 1.2 * means[0]).all()
    assert (tables["samples"]["bound"] > optimum(jaxsddp.Expectation())).all()
    assert tables["samples"]["LPs"][1] > 2 * tables["samples"]["LPs"][0]
    never, often = tables["removal"].to_dict("records")
    assert often["cuts a stage"] < never["cuts a stage"] and often["bound"] == approx(never["bound"])


@pytest.mark.slow
def test_upper_bounds(study):
    tables = study("upper_bounds")
    whole = tables["tiny"].iloc[0]
    assert [whole["bound"], whole["risk-adjusted"]] == approx([whole["exact"]] * 2, rel=1e-6)
    assert whole["naive"] < 0.9 * whole["exact"]
    naive, *adjusted = tables["brazil"]["mean"]
    assert naive < min(adjusted)


def test_solvers(study):
    tables = study("solvers")
    assert tables["accuracy"]["passed"].all() and tables["accuracy"]["LPs"].tolist() == [20]
    assert tables["scaling"]["openings"].tolist() == [3, 20] and not tables["scaling"]["fallbacks"].any()
