"""The first stage by iteration, the rule on its stability, and the gap of a saved run."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxsddp
from jaxsddp.cli import app
from jaxsddp.training.stopping import Stable
from tests.problems import random_problem

RISK = "avar:weight=0.5,tail=0.5"


def run(command):
    return CliRunner().invoke(app, f"{command} --solver highs".split(), catch_exceptions=False).stdout


@pytest.mark.slow
def test_a_stable_first_stage_is_the_optimal_one_and_its_run_has_no_gap(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = f"--stages 3 --risk {RISK} --iterations 200 --scenarios 0"
    printed = run(f"train tiny {options} --stop stable:tolerance=1e-6,window=10 --first-stage first.csv --out run")
    assert "were stable" in printed and "water_value East (k$/hm3)" in printed
    with (tmp_path / "first.csv").open(encoding="utf-8") as file:
        rows = [{title: float(cell) for title, cell in row.items()} for row in csv.DictReader(file)]
    saved, water = jaxsddp.open_run("run"), "water_value East (k$/hm3)"
    assert saved.settings.stop == (Stable(1e-6, 10),)
    assert rows[-1]["iteration"] == saved.training.iterations < 200
    assert rows[0][water] != pytest.approx(rows[-1][water])
    assert all(row[water] == pytest.approx(rows[-1][water]) for row in rows if 2 * row["paths"] >= rows[-1]["paths"])

    problem, risk = saved.policy.problem, saved.policy.risk
    optimum = jaxsddp.exact(problem, risk)
    fuller = jaxsddp.exact(replace(problem, initial=problem.initial + 1e-3 * np.eye(2)[0]), risk)
    assert rows[-1][water] == pytest.approx((optimum - fuller) / 1e-3, rel=1e-3)

    found = json.loads(run("gap run --scenarios 10 --json"))["upper_bound"]
    assert (found["kind"], found["is_bound"]) == ("residual", False)
    assert found["mean"] == pytest.approx(optimum, rel=1e-6)
    assert "Least gap     0.00%" in run("gap run --scenarios 10")


@pytest.mark.slow
def test_the_report_has_the_first_stage_of_its_own_run_even_after_it_was_resumed(tmp_path, monkeypatch):
    def section():
        run("report run --scenarios 2 --force")
        page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
        return page.partition('<section id="first-stage-by-iteration">')[2]

    monkeypatch.chdir(tmp_path)
    run("train tiny --stages 3 --iterations 2 --scenarios 0 --first-stage first.csv --out run")
    CliRunner().invoke(app, ["resume", "run", "--iterations", "4"], catch_exceptions=False)
    shown = section()
    assert re.findall(r'<th scope="row">(\d+)<', shown) == ["1", "2", "3", "4"]
    assert "Water value East (k$/hm3)" in shown
    run("train tiny --stages 2 --iterations 2 --scenarios 0 --out run --force")
    assert not section()


def test_the_rule_needs_rows_to_watch():
    with pytest.raises(jaxsddp.InputError, match="rows 'energy', and there are none"):
        jaxsddp.train(random_problem(), stop=Stable(), solver="highs")
    rule = Stable(1e-6, 5, rows="balance", variables="plant")
    assert jaxsddp.train(random_problem(), iterations=99, stop=rule, solver="highs").stop_reason == "stable"
