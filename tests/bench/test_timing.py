import json

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxsddp
from batchlp import PDHG
from jaxsddp.bench.timing import time_solver
from jaxsddp.cli import app
from tests.batchlp.batches import stage_batch


@pytest.fixture
def bench():
    caching = jax.config.jax_enable_compilation_cache
    command = ["bench", "tiny", "--stages", "3", "--iterations", "4", "--seconds", "0.01", "--solver", "highs"]
    yield lambda *options: CliRunner().invoke(app, [*command, *options])
    jax.config.update("jax_enable_compilation_cache", caching)


@pytest.mark.slow
def test_bench_writes_figures_and_a_plot_and_keeps_them(bench, tmp_path):
    result = bench("--openings", "3,20", "--out", str(tmp_path))
    assert result.exit_code == 0, result.exception
    saved = json.loads((tmp_path / "bench.json").read_text())
    few, many = saved["timings"]
    assert (few["openings"], many["openings"]) == (3, 20)
    assert few["microseconds"] > 0 and few["cuts"] >= 1 and few["megabytes"] < many["megabytes"]
    assert saved["hardware"]["processor"] in result.stdout
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in str(bench("--out", str(tmp_path)).exception)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_kernel_reports_its_compilation_memory_and_fallbacks():
    batch = stage_batch(0)
    timing = time_solver(PDHG(1e-12, max_iterations=25, crossover=False), [batch], seconds=1e-9)
    assert (timing.lps, timing.steps) == (12, 25) and timing.fallbacks >= 10
    assert timing.compile_seconds > 0 and timing.megabytes * 2**20 > batch.cuts.blocks.nbytes


def newsvendor(openings):
    """One unit costs 1 in advance or 3 on the day, and demand is even over 0 to 1."""
    model = jaxsddp.Model("newsvendor")
    before = model.stage()
    stock = before.state("stock", initial=0, upper=1)
    before.constraint("order", stock.outgoing == before.variable("ordered", cost=1))
    day = model.stage()
    stock = day.state("stock", upper=1)
    rush = day.variable("rush", cost=3)
    day.constraint("demand", stock.incoming + rush >= day.random((np.arange(openings) + 0.5) / openings))
    return model.build()


@pytest.mark.slow
def test_a_function_of_the_openings_is_checked_timed_and_tuned():
    assert jaxsddp.bench.check(newsvendor, 6, "highs", iterations=3, samples=12).passed
    found = jaxsddp.bench.bench(newsvendor, [6, 30], "highs", iterations=3, seconds=0.01, repeats=4)
    assert [(row.openings, len(row.repeats)) for row in found.timings] == [(6, 4), (30, 4)]
    assert all(row.microseconds == np.median(row.repeats) for row in found.timings)
    tuned = jaxsddp.bench.tune(newsvendor, 6, "highs", iterations=3, seconds=0.01)
    assert tuned.as_json()["best"] == [{"case": "newsvendor", "openings": 6, "setting": "highs"}]
    for case, cause in [("tiny", "must be a function"), (lambda openings: None, "at 20 openings must be a Problem")]:
        with pytest.raises(jaxsddp.InputError, match=cause):
            jaxsddp.bench.bench(case)


@pytest.mark.slow
def test_the_time_to_a_gap_is_that_of_the_first_run_to_reach_it():
    options = {"iterations": 3, "seconds": 0.01, "repeats": 2}
    (reached,) = jaxsddp.bench.bench(newsvendor, 6, "highs", gap=0.05, **options).to_gap
    assert reached.reached and reached.gap <= 0.05 and (reached.paths, len(reached.repeats)) == (8, 2)
    found = jaxsddp.bench.bench(newsvendor, 6, "highs", gap=1e-6, gap_seconds=1e-9, **options)
    assert not found.to_gap[0].reached and found.gap_table()[1][0][4].startswith("over")


def test_a_benchmark_that_is_stopped_keeps_what_it_found(tmp_path):
    def case(openings):
        if openings == 30:
            raise KeyboardInterrupt
        return newsvendor(openings)

    with pytest.raises(KeyboardInterrupt):
        jaxsddp.bench.bench(case, [6, 30], "highs", iterations=3, seconds=0.01, out=tmp_path)
    saved = json.loads((tmp_path / "bench.json").read_text())
    assert not saved["complete"] and [row["openings"] for row in saved["timings"]] == [6]
    assert (tmp_path / "bench.pdf").read_bytes().startswith(b"%PDF")
