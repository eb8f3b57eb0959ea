"""What a GPU would run, run or compiled here with the same lanes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.extend
import numpy as np
import pytest

import jaxsddp
from batchlp import Highs, Traits
from jaxsddp.backend import programs
from jaxsddp.backend.executor import Backend
from jaxsddp.backend.memory import GB, MOST_LANES, gpu_lanes
from tests.problems import random_problem
from tests.sddp.test_training import AVERSE, assert_meets

CARD = 24 * GB
ROOT = Path(__file__).resolve().parents[2]
COMPILER = ROOT / ".gpu-compiler"


class WideHighs(Highs):
    """It gets a GPU's passes, with no kernel to compile."""

    traits = Traits("highs", lanes=512)


@pytest.mark.slow
def test_the_wide_kernel_trains_and_simulates_to_the_optimum():
    problem = random_problem("everything", 0)
    training = jaxsddp.train(problem, solver="simplex:lanes=32", stop=jaxsddp.PathLimit(1000))
    assert_meets(training, jaxsddp.exact(problem))
    found = jaxsddp.upper_bound(training, "enumerated", solver="simplex:lanes=32")
    assert found.mean == pytest.approx(training.bound, rel=1e-6)
    assert training.fallbacks == 0


@pytest.mark.slow
@pytest.mark.parametrize("cuts", ["single", "multi"])
def test_cuts_that_are_added_at_once_reach_the_optimum_and_hold_no_repeats(cuts):
    problem = random_problem("everything", 1)
    method = jaxsddp.Method(8, cuts, jaxsddp.RiskAdjusted(uniform_every=2))
    training = jaxsddp.train(problem, risk=AVERSE, method=method, solver=WideHighs(), iterations=20)
    assert_meets(training, jaxsddp.exact(problem, AVERSE))
    for by_node in training.policy.cuts:
        for pool in by_node:
            rows = np.column_stack([pool.slope, pool.intercept])
            assert len(np.unique(rows, axis=0)) == len(rows)


@pytest.mark.slow
def test_duals_that_are_reused_at_once_gain_what_they_do_in_a_loop():
    """There are so few lanes that the library is joined from pieces."""
    problem = jaxsddp.load("brazil", stages=5, openings=30)

    def bound(solver, reuse):
        method = jaxsddp.Method(64, reuse_duals=reuse)
        return jaxsddp.train(problem, method=method, solver=solver, iterations=1).bound

    few_lanes = type("FewLanes", (Highs,), {"traits": Traits("highs", lanes=1024)})()
    plain, in_a_loop, at_once = bound(Highs(), False), bound(Highs(), True), bound(few_lanes, True)
    assert abs(at_once - in_a_loop) < 0.2 * (in_a_loop - plain)


def test_the_planes_that_are_highest_are_the_same_on_any_back_end(x64):
    planes, points = np.random.default_rng(0).normal(size=(2, 300, 5))
    highest = Backend.of(WideHighs()).highest(planes[:40], points)
    np.testing.assert_array_equal(highest, (points @ planes[:40].T).argmax(axis=1))


@pytest.mark.slow
@pytest.mark.skipif(not COMPILER.is_dir(), reason="run .ci/gpu-compiler for XLA's GPU compiler")
def test_on_an_h100_a_step_takes_few_launches_and_adding_cuts_takes_no_loop():
    folders = os.pathsep.join(map(str, (ROOT, ROOT / "kernels", COMPILER)))
    environment = os.environ | {"PYTHONPATH": folders, "JAX_PLATFORMS": "cpu"}
    script = Path(__file__).with_name("h100_passes.py")
    run = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    programs = json.loads(run.stdout)

    for name in "forward", "solve":
        *_, step = programs[name]
        assert step["trips"] == 1
        assert 10 < step["launches"] <= 30  # with two tests of the loop
        assert sum(block["launches"] for block in programs[name]) <= 350
    assert step["bytes"] / 1600 < 50_000
    (update,) = programs["update"]
    assert update["launches"] <= 50


def loops(jaxpr):
    """How many loops have a length that only their data decide."""
    inner = sum(loops(each) for each in jax.extend.core.subjaxprs(jaxpr))
    return inner + sum(equation.primitive.name == "while" for equation in jaxpr.eqns)


def test_lanes_follow_the_memory_and_what_cannot_fit_is_refused(monkeypatch):
    cascade = jaxsddp.load("cascade", stages=2)
    assert gpu_lanes(cascade, CARD) < gpu_lanes(cascade, 4 * CARD) < gpu_lanes(random_problem(), 4 * CARD) == MOST_LANES
    monkeypatch.setattr(programs, "device_bytes", lambda device: 1e6)
    with pytest.raises(jaxsddp.InputError, match=r"needs [\d.]+ GB, and the device has 0.001 GB.*lanes=8"):
        jaxsddp.train(random_problem("everything", 0), solver="simplex:lanes=32")
