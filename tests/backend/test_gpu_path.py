"""What a GPU would run, run or compiled here with the same lanes."""

import jax
import jax.extend
import numpy as np
import pytest

import jaxsddp
from batchlp import Simplex
from jaxsddp.backend import passes, programs
from jaxsddp.backend.memory import GB, gpu_lanes, program_bytes
from tests.problems import random_problem
from tests.sddp.test_training import assert_meets

CARD = 24 * GB


class SeenEnoughError(Exception):
    pass


def on_each_pass(monkeypatch, look, problem, solver, **options):
    """Show `look` the calls that an iteration would make of the kernel, and solve nothing."""
    seen = []
    plain_call = programs.Programs.call

    def call(self, function, *arguments, static=0, donate=()):
        if not static:
            return plain_call(self, function, *arguments, donate=donate)
        seen.append(look(self, function, arguments, static, donate))
        if function is passes.solve_lps:
            raise SeenEnoughError
        _, _, carry, starts, steps = arguments
        return passes.Loop(steps[1], carry, starts, None, np.zeros(3), False)

    with monkeypatch.context() as patch, pytest.raises(SeenEnoughError):
        patch.setattr(programs.Programs, "call", call)
        jaxsddp.train(problem, solver=solver, **options)
    return seen


def test_the_wide_kernel_trains_and_simulates_to_the_optimum():
    problem = random_problem("everything", 0)
    training = jaxsddp.train(problem, solver="simplex:lanes=32", stop=jaxsddp.PathLimit(300))
    assert_meets(training, jaxsddp.exact(problem))
    found = jaxsddp.upper_bound(training, "enumerated", solver="simplex:lanes=32")
    assert found.mean == pytest.approx(training.bound, rel=1e-6)
    assert training.fallbacks == 0


@pytest.mark.parametrize(("case", "openings"), [("brazil", 100), ("brazil", 10_000), ("cascade", None)])
def test_the_passes_of_a_full_size_case_take_under_4_gb(monkeypatch, case, openings):
    def size(self, function, arguments, static, donate):
        return program_bytes(self.compile(function, *arguments, static=static, donate=donate))

    problem = jaxsddp.load(case, openings=openings)
    sizes = on_each_pass(monkeypatch, size, problem, Simplex(gpu_lanes(problem, CARD)))
    assert len(sizes) == 2
    assert max(sizes) < 4 * GB


def loops(jaxpr):
    """How many loops have a length that only their data decide."""
    inner = sum(loops(each) for each in jax.extend.core.subjaxprs(jaxpr))
    return inner + sum(equation.primitive.name == "while" for equation in jaxpr.eqns)


def test_the_passes_lower_for_cuda_with_no_call_to_the_host_and_few_open_loops(monkeypatch):
    def export(self, function, arguments, static, donate):
        flat, tree = jax.tree.flatten(arguments[static:])
        program = jax.jit(lambda *flat: jax.tree.leaves(function(*arguments[:static], *tree.unflatten(flat))))
        module = jax.export.export(program, platforms=["cuda"])(*flat).mlir_module()
        return module, loops(program.trace(*flat).jaxpr.jaxpr)

    problem, risk = jaxsddp.load("tiny", stages=3, openings=3), jaxsddp.AVaR(0.5, 0.25)
    modules, open_loops = zip(*on_each_pass(monkeypatch, export, problem, Simplex(8), risk=risk), strict=True)
    assert not any(word in module for module in modules for word in ("callback", "lapack", "stablehlo.send"))
    assert open_loops[1] == 3  # over rounds, over pivots, and whether to factorise


def test_lanes_follow_the_memory_and_what_cannot_fit_is_refused(monkeypatch):
    cascade = jaxsddp.load("cascade", stages=2)
    assert gpu_lanes(cascade, 1 * GB) < gpu_lanes(cascade, CARD) < gpu_lanes(random_problem(), CARD) == 4096
    monkeypatch.setattr(programs, "device_bytes", lambda device: 1e6)
    with pytest.raises(jaxsddp.InputError, match=r"needs [\d.]+ GB, and the device has 0.001 GB.*lanes=8"):
        jaxsddp.train(random_problem("everything", 0), solver="simplex:lanes=32")
