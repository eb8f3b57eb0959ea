"""`exact`, `export` and `resume`."""

import json
import os
import random
import subprocess
import sys
import time

import pytest
from typer.testing import CliRunner

import jaxsddp
from jaxsddp.cli import app
from jaxsddp.errors import InputError
from jaxsddp.runs.run import is_run, open_run
from tests.formats.problem_files import essence, save, warehouse
from tests.problems import random_problem


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_exact_and_export_use_the_same_tree(tmp_path):
    size, risk = ("--stages", 3, "--openings", 4, "--seed", 5), ("--risk", "avar:weight=0.5,tail=0.25", "--json")
    value = jaxsddp.exact(jaxsddp.load("tiny", stages=3, openings=4, seed=5), jaxsddp.AVaR(0.5, 0.25))
    run("export", "tiny", *size, "--problem", tmp_path / "a.sof.json.gz")
    assert json.loads(run("exact", "tiny", *size, *risk)) == {"value": value}
    assert json.loads(run("exact", tmp_path / "a.sof.json.gz", *risk))["value"] == pytest.approx(value, rel=1e-9)
    with pytest.raises(InputError, match="already exists"):
        run("export", "tiny", "--problem", tmp_path / "a.sof.json.gz")


@pytest.mark.slow
def test_a_run_outlives_its_problem_file(tmp_path):
    source, folder, cuts = save(tmp_path, "a.sof.json", warehouse()), tmp_path / "run", tmp_path / "cuts.json"
    quick = "--solver", "highs", "--simulations", 0, "--json"
    run("train", source, "--iterations", 1, "--out", folder, *quick)
    source.unlink()
    resumed = json.loads(run("resume", folder, "--iterations", 10, "--json"))
    assert (resumed["iterations"], resumed["bound"], resumed["policy_value"]) == (10, pytest.approx(16), None)
    for goal in ("--iterations", 5), ("--time-limit", 1e-6):
        with pytest.warns(UserWarning, match=f"already, and {goal[0]} counts them"):
            assert json.loads(run("resume", folder, *goal, "--json"))["iterations"] == 10

    run("export", folder, "--problem", source, "--cuts", cuts, "--results", tmp_path / "results.json")
    assert json.loads((tmp_path / "results.json").read_text())["scenarios"][0][1]["objective"] == pytest.approx(21)
    for start in (folder, cuts):
        assert json.loads(run("train", source, "--iterations", 1, "--warm-start", start, *quick))[
            "bound"
        ] == pytest.approx(16)
    with pytest.raises(InputError, match="do not hold"):
        run("train", source, "--warm-start", cuts, "--risk", "worst-case", *quick)


@pytest.mark.slow
def test_a_run_killed_at_random_moments_ends_as_if_left_alone(tmp_path):
    source, folder, rng = tmp_path / "a.sof.json", tmp_path / "run", random.Random(0)
    jaxsddp.write_stochoptformat(random_problem("incomplete"), source)
    environment = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")} | os.environ
    command = ["train", source, "--out", folder, "--iterations", "100000", "--solver", "highs", "--simulations", "0"]
    done = 0
    for _ in range(3):
        arguments = [sys.executable, "-m", "jaxsddp", *command, "--checkpoint-seconds", "0"]
        with subprocess.Popen(arguments, env=environment, stderr=subprocess.DEVNULL) as process:
            try:
                while not is_run(folder) or open_run(folder).training.iterations <= done:
                    assert process.poll() is None
                    time.sleep(0.05)
                time.sleep(rng.uniform(0, 0.1))
            finally:
                process.kill()
        command, done = ["resume", folder], open_run(folder).training.iterations

    run("resume", folder, "--iterations", done + 5)
    alone = jaxsddp.train(jaxsddp.load(source), iterations=done + 5, solver="highs")
    assert essence(open_run(folder).training) == essence(alone)
