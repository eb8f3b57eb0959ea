import json
from dataclasses import dataclass, replace

import jax
import pytest
from typer.testing import CliRunner

import jaxsddp
from batchlp import Highs
from jaxsddp.bench import tuning
from jaxsddp.cli import app
from tests.bench.test_accuracy import Spoiled


@dataclass(frozen=True)
class Greedy(Highs):
    error: type

    def solve(self, batch, start):
        raise self.error("RESOURCE_EXHAUSTED: 172 GB\nand a long trace")


@pytest.fixture
def tune(monkeypatch, tmp_path):
    odd = {"wrong": Spoiled("bound", 1.01), "greedy": Greedy(jax.errors.JaxRuntimeError)}
    odd["stopped"] = Greedy(KeyboardInterrupt)
    choose = tuning.choose_solver
    monkeypatch.setattr(tuning, "choose_solver", lambda text, problem: odd.get(text) or choose(text, problem))
    monkeypatch.chdir(tmp_path)
    caching = jax.config.jax_enable_compilation_cache
    command = "tune tune.html --case tiny --stages 3 --iterations 4 --seconds 0.01 --openings 20"
    yield lambda *options: CliRunner().invoke(app, [*command.split(), *options])
    jax.config.update("jax_enable_compilation_cache", caching)


@pytest.mark.slow
def test_the_page_has_the_hardware_a_plot_and_the_fastest_accurate_setting(tune, tmp_path):
    result = tune("--solver", "highs", "--solver", "simplex", "--solver", "greedy", "--lanes", "1", "--json")
    assert result.exit_code == 0, result.exception
    found, page = json.loads(result.stdout), (tmp_path / "tune.html").read_text(encoding="utf-8")
    highs, simplex, greedy = found["trials"]
    assert simplex["verdict"]["lps"] == 20 and simplex["verdict"]["worst"]["objective"] < 1e-9
    fastest = min(highs, simplex, key=lambda trial: trial["timing"]["microseconds"])
    assert found["best"] == [{"case": "tiny", "openings": 20, "setting": fastest["setting"]}]
    assert greedy["obstacle"] == "could not run: RESOURCE_EXHAUSTED: 172 GB"
    assert all(text in page for text in ("simplex:lanes=1", "172 GB", "image/svg+xml", jax.__version__))
    assert "missing" not in page and "already exists" in str(tune().exception)


def test_an_inaccurate_setting_fails_the_command_and_is_never_the_best(tune, tmp_path):
    result = tune("--solver", "wrong", "--json")
    assert "failed for wrong" in str(result.exception) and json.loads(result.stdout)["best"] == []
    assert "FAILED" in (tmp_path / "tune.html").read_text(encoding="utf-8")


def test_a_stopped_run_leaves_what_it_found(tune, tmp_path):
    assert tune("--solver", "highs", "--solver", "stopped").exit_code != 0
    page = (tmp_path / "tune.html").read_text(encoding="utf-8")
    assert "some settings are missing" in page and "<td>highs</td>" in page


@pytest.mark.parametrize("options", ["--lanes 0", "--lanes 8x", "--solver cplex", "--stages 1", "--case nil"])
def test_a_mistake_is_refused_before_any_work(tune, tmp_path, monkeypatch, options):
    monkeypatch.setattr(tuning, "short_run", None)
    assert isinstance(tune(*options.split()).exception, jaxsddp.InputError)
    assert not list(tmp_path.iterdir())


def test_the_plan_crosses_solvers_with_the_lanes_that_a_batch_can_fill():
    plan, problem = tuning.Plan(**tuning.ON_GPU), jaxsddp.load("tiny")
    settings = [tuning.Trial("", 100, *each).setting for each in plan.settings(problem, 100)]
    kernels = "simplex:", "pdhg:", "pdhg:precision=32,"
    assert settings == ["highs", *(f"{kernel}lanes={lanes}" for kernel in kernels for lanes in (64, 512))]
    assert replace(plan, solvers=["pdhg:lanes=3"]).settings(problem, 100) == [("pdhg:lanes=3", None)]
