import json

import jax
import pytest
from typer.testing import CliRunner

from batchlp import PDHG
from jaxsddp.bench.timing import time_solver
from jaxsddp.cli import app
from tests.batchlp.batches import stage_batch


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.setattr("jaxsddp.backend.solvers.BREAK_EVEN", 0)
    caching = jax.config.jax_enable_compilation_cache
    command = ["bench", "tiny", "--stages", "3", "--iterations", "4", "--seconds", "0.01", "--solver", "highs"]
    yield lambda *options: CliRunner().invoke(app, [*command, *options])
    jax.config.update("jax_enable_compilation_cache", caching)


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


@pytest.mark.usefixtures("x64")
def test_a_kernel_reports_its_compilation_memory_and_fallbacks():
    batch = stage_batch(0)
    timing = time_solver(PDHG(1e-12, max_iterations=25, crossover=False), [batch], seconds=1e-9)
    assert (timing.lps, timing.steps) == (12, 25) and timing.fallbacks >= 10
    assert timing.compile_seconds > 0 and timing.megabytes * 2**20 > batch.cuts.blocks.nbytes
