"""With no GPU here, the first of two CPU devices stands for one."""

import operator
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

import jaxsddp
from batchlp import Highs, Simplex
from jaxsddp.backend import solvers
from jaxsddp.backend.placement import OnCpu
from tests.backend.test_solvers import wide


@pytest.fixture
def beside_a_gpu(monkeypatch):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 60e9})
    monkeypatch.setattr(solvers, "devices_in_use", lambda: (card,))
    jaxsddp.use_devices()
    jaxsddp.use_threads(4)
    yield
    jaxsddp.use_threads()


def test_auto_gives_the_gpu_only_many_lps_of_a_modest_size(beside_a_gpu):
    small, large, vast = (wide(rows, operator.eq) for rows in (10, 2000, 6000))
    assert solvers.choose_solver("auto", small, 100_000).lanes > 1
    for problem, lps, solver, reason in [
        (small, 100, Simplex(1), "too few LPs"),
        (large, 100_000, Simplex(1), "too large"),
        (vast, 100_000, Highs(), "too large"),
    ]:
        chosen = solvers.choose_solver("auto", problem, lps)
        assert isinstance(chosen, OnCpu) and chosen.solver == solver and reason in chosen.traits.name
    assert solvers.choose_solver("simplex", small, 100).lanes > 1


@pytest.mark.slow
def test_a_small_tree_trains_on_the_cpu_and_says_so(beside_a_gpu):
    problem = jaxsddp.load("tiny", stages=3, openings=3)
    training = jaxsddp.train(problem, stop=jaxsddp.PathLimit(40))
    assert training.solver == "simplex on the CPU, as a stage has too few LPs for the GPU"
    assert training.bound == pytest.approx(jaxsddp.exact(problem), rel=1e-9)


ELSEWHERE = """
import jax, jaxsddp
from batchlp import Highs
from jaxsddp.backend.placement import OnCpu

problem = jaxsddp.load("tiny", stages=3, openings=3)
solver, places = OnCpu(Highs(), jax.devices()[1], "asked"), set()
note = lambda run: places.update(run.state.cost_to_go.pools.sizes.devices())
training = jaxsddp.train(problem, iterations=30, solver=solver, observe=note)
assert places == {jax.devices()[1]}, places
assert abs(training.bound / jaxsddp.exact(problem) - 1) < 1e-9
assert jaxsddp.simulate(training, 10, solver=solver).feasible.all()
"""


@pytest.mark.slow
def test_the_cuts_stay_off_the_default_device():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", ELSEWHERE], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
