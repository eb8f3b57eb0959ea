"""The programs of `examples/` run, and show what they say they show."""

import runpy
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_some_test_names_every_example():
    tests = " ".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert [path.name for path in (ROOT / "examples").glob("*.py") if path.stem not in tests] == []


@pytest.mark.slow
def test_the_reservoir_has_its_known_optimum_and_water_value(run):
    found = run("reservoir.py")
    assert found["training"].bound == pytest.approx(25_000 / 3)
    assert found["water_value"] == pytest.approx(150 / 3)  # only the driest opening burns fuel


@pytest.mark.slow
def test_risk_aversion_costs_more_on_average_and_less_in_the_tail(run):
    neutral, averse = run("risk_aversion.py")["totals"].values()
    assert averse.mean() > neutral.mean()
    assert np.quantile(averse, 0.99) < np.quantile(neutral, 0.99)


@pytest.mark.slow
def test_a_new_plant_lowers_the_cost_and_the_report_names_both_systems(run, tmp_path):
    today, expanded = run("new_plant.py")["studies"]
    assert expanded.results.total.mean() < today.results.total.mean()
    assert "With the new plant" in (tmp_path / "new_plant.html").read_text(encoding="utf-8")
