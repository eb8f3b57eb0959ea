import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from rich.console import Console
from typer.testing import CliRunner

from jaxsddp import InputError, open_run
from jaxsddp.cli import app
from jaxsddp.cli.specs import uncertainty_set
from jaxsddp.cli.summary import _interval, _lines
from jaxsddp.sddp.budget import Budget
from jaxsddp.training.display import Bar

TREE = ["tiny", "--stages", "3", "--openings", "3", "--seed", "2"]
QUICK = [*TREE, "--solver", "highs", "--iterations", "25", "--scenarios", "100"]


def run(*arguments):
    return CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)


def figures(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


def test_train_and_exact_share_a_tree_and_print_one_object():
    trained = figures("train", *QUICK)
    assert trained["bound"] == pytest.approx(figures("exact", *TREE)["value"])
    assert (trained["iterations"], trained["stop_reason"], trained["fallbacks"]) == (25, "iterations", 0)
    assert trained["lp_solves"] > 0
    assert trained["train_seconds"] > trained["compile_seconds"] >= 0
    assert trained["policy_value"]["low"] < trained["policy_value"]["mean"] < trained["policy_value"]["high"]
    assert trained["upper_bound"]["kind"] == "controlled"
    assert figures("train", *QUICK, "--scenarios", 0)["policy_value"] is None
    closed = trained | {"upper_bound": trained["upper_bound"] | {"gap": -1e-16}}
    assert ("Gap", "0.00%") in _lines(closed)


@pytest.mark.slow
def test_a_risk_averse_run_shows_no_gap_but_can_ask_for_a_true_bound():
    risk = ["--risk", "avar:weight=0.5,tail=0.3"]
    plain = run("train", *QUICK, *risk)
    text = " ".join(plain.stdout.split())
    assert "on the risk-adjusted cost over all" in text
    assert "the bound lies above the mean cost" in text
    assert "Gap" not in plain.stdout
    assert plain.stderr.splitlines()[-1].startswith("iteration 25  bound ")
    inner = figures("train", *QUICK, *risk, "--upper-bound", "inner")["upper_bound"]
    assert inner["is_bound"]
    assert inner["mean"] >= figures("exact", *TREE, *risk)["value"] * (1 - 1e-9)


@pytest.mark.slow
def test_methods_that_build_on_a_saved_run(tmp_path):
    risk, saved = ["--risk", "avar:weight=0.5,tail=0.3"], tmp_path / "run"
    value = figures("train", *QUICK, *risk, "--sampling", "dynamic:decay=none", "--out", saved)["bound"]
    biased = figures("train", *QUICK, *risk, "--sampling", f"biased:run={saved}", "--out", tmp_path / "biased")
    assert biased["bound"] == pytest.approx(value)
    counts = open_run(tmp_path / "biased").training.method.sampling.counts
    assert counts[1].any() and counts[1].tolist() == open_run(saved).training.bad_counts[1].tolist()
    changed = figures("train", *QUICK, "--risk", f"change-of-measure:run={saved}", "--out", tmp_path / "changed")
    assert figures("simulate", tmp_path / "changed", "--scenarios", 5, "--solver", "highs")["risk_averse"]
    assert figures("exact", *TREE)["value"] < changed["bound"] <= value * (1 + 1e-9)
    assert "change of measure" in changed["notes"][0]
    penalised = figures(
        "train", *QUICK, "--risk", f"threshold:penalty=9,run={saved},quantile=0.5,scenarios=50", "--scenarios", 0
    )
    assert penalised["bound"] > figures("exact", *TREE)["value"]
    assert any(name.startswith("initial storage") for name in figures("sensitivity", saved))


@pytest.mark.slow
def test_a_robust_run_reads_its_correlation_from_a_table(tmp_path):
    (tmp_path / "correlation.csv").write_text("region;only\nonly;1,0\n")
    robust = f"ellipsoid:size=0.1,samples=2,keep=worst,correlation={tmp_path / 'correlation.csv'}"
    assert figures("train", *QUICK, "--robust", robust, "--scenarios", 0)["bound"] > figures("exact", *TREE)["value"]
    (tmp_path / "correlation.csv").write_text("region;north;south\nnorth;1;0,25\nsouth;0,25;1\n")
    assert np.asarray(uncertainty_set(robust).correlation).tolist() == [[1, 0.25], [0.25, 1]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--risk", "avar:tail=2"], r"tail must be in \(0, 1\]"),
        (["--openings", "many"], "whole numbers"),
        (["--forward-paths", "0"], "forward paths"),
        (["--sampling", "biased"], "needs run="),
        (["--risk", "threshold:penalty=1"], "thresholds= or run="),
        (["--risk", "worst-case", "--upper-bound", "statistical"], "risk-neutral"),
        (["--scenarios", "-1"], "zero or more"),
        (["--time-limit", "nan"], "time limit"),
    ],
)
def test_bad_options_are_refused_before_training(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        run("train", *QUICK, *options, "--out", tmp_path)
    assert not list(tmp_path.iterdir())  # training saves a checkpoint as it starts


def test_the_bar_shows_the_bound_and_the_time_left():
    bar, console = Bar(Budget(), iterations=101), Console(width=100, record=True)
    for done in (1, 11):  # a second an iteration, after ten of compiling
        bar.observe(SimpleNamespace(iterations=done, paths=list(range(done + 1)), seconds=10.0 + done, bound=1234.5))
    console.print(bar)
    assert re.search(r"iteration 11 .* bound 1,234.50 +0:01:[23]\d left", console.export_text())


def test_the_mean_is_written_like_the_bound_and_rounding_is_no_interval():
    assert (
        _interval({"mean": 1.5e8, "low": 1.4e8, "high": 1.6e8}, "k$")
        == "150,000,000 k$ (95% interval 140,000,000 to 160,000,000)"
    )
    assert _interval({"mean": 5.0, "low": 5 - 1e-15, "high": 5 + 1e-15}, "") == "5.00000"


def process(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False, **options)


@pytest.mark.slow
def test_an_error_is_one_line_and_a_failing_exit():
    result = process("-m", "jaxsddp", "train", "missing.sof.json", "--json")
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.startswith("error: missing.sof.json")
    assert result.stderr.count("\n") == 1


def test_help_does_not_import_jax_and_importing_sets_nothing():
    result = process("-X", "importtime", "-m", "jaxsddp", "--help")
    assert "train" in result.stdout
    assert "..." not in result.stdout.partition("Commands:")[2]
    assert "jaxlib" not in result.stderr
    code = (
        "import os, jax, jaxsddp; jaxsddp.train; assert not jax.config.jax_enable_x64 and 'XLA_FLAGS' not in os.environ"
    )
    assert process("-c", code, env={k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}).returncode == 0
