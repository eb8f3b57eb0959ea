import operator
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxsddp
from batchlp import PDHG, Highs, Simplex
from jaxsddp.backend.solvers import choose_solver, rival_of
from jaxsddp.sddp.budget import Budget
from jaxsddp.training.race import init_with_faster
from jaxsddp.training.start import untrained
from tests.problems import random_problem, reservoir


def wide(rows, relation):
    model = jaxsddp.Model("wide")
    stage = model.stage()
    stage.constraint("floor", relation(stage.variable("x", rows, cost=1), np.ones(rows)))
    return model.build()


def test_the_choice_follows_the_size_and_the_options():
    small = reservoir()
    assert choose_solver("auto", small) == Simplex(lanes=1)
    assert choose_solver("auto", wide(6000, operator.ge)) == Simplex(lanes=1)
    assert choose_solver("auto", wide(6000, operator.eq)) == choose_solver("auto", wide(41000, operator.ge)) == Highs()
    assert choose_solver("pdhg:tolerance=1e-3,lanes=2", small) == PDHG(1e-3, lanes=2)


def meshed_grid(side):
    """A synthetic grid of buses on a torus, whose flows follow the buses' angles."""
    rng = np.random.default_rng(0)
    buses = np.arange(side**2).reshape(side, side)
    model = jaxsddp.Model("grid")
    for _ in range(2):
        stage = model.stage()
        angle = stage.variable("angle", buses.size, lower=-1e3, upper=1e3)
        supply = stage.variable("thermal", buses.size, cost=rng.uniform(10, 200, buses.size))
        for axis in range(2):
            flow = stage.variable(f"flow {axis}", buses.size, lower=-12, upper=12)
            stage.constraint(f"law {axis}", flow == angle - angle[np.roll(buses, 1, axis).ravel()])
            supply = supply - flow + flow[np.roll(buses, -1, axis).ravel()]
        stage.constraint("load", supply == stage.random(rng.uniform(9, 11, (3, 1)) * np.ones(buses.size)))
    return model.build()


@pytest.mark.parametrize(
    ("side", "favourite", "rival"),
    [(6, Simplex(1), None), (10, Simplex(1), Highs()), (14, Highs(), Simplex(1)), (30, Highs(), None)],
)
def test_a_meshed_grid_goes_to_highs_far_sooner_and_is_timed_near_the_limit(side, favourite, rival):
    problem = meshed_grid(side)
    assert choose_solver("auto", problem) == favourite
    assert rival_of(favourite, problem) == rival


class Clocked:
    """HiGHS under another name, which moves a clock on for each LP."""

    traceable = False
    cold = Highs().cold

    def __init__(self, name, seconds, clock):
        self.name, self.seconds, self.clock = name, seconds, clock

    def solve(self, batch, start):
        self.clock[0] += self.seconds * int(batch.used)
        return Highs().solve(batch, start)


@pytest.mark.parametrize(("seconds", "winner"), [(50, "rival"), (90, "favourite"), (200, "favourite")])
def test_the_rival_takes_over_only_if_it_is_clearly_faster_and_a_run_keeps_its_solver(seconds, winner):
    clock = [0.0]
    solvers = Clocked("favourite", 100, clock), Clocked("rival", seconds, clock)
    start = untrained(reservoir(), jaxsddp.Expectation(), jaxsddp.Method())
    resumed = replace(jaxsddp.train(reservoir(), iterations=1, solver="highs"), solver="rival")
    with jax.enable_x64(True):
        contexts = [init_with_faster(run, *solvers, 1, Budget(clock=lambda: clock[0]))[0] for run in (start, resumed)]
    assert [context.backend.traits.name for context in contexts] == [winner, "rival"]


@pytest.mark.slow
def test_auto_times_a_meshed_grid_and_solves_it_whichever_solver_wins():
    problem = meshed_grid(10)
    timed, named = (jaxsddp.train(problem, iterations=2, solver=solver) for solver in ("auto", "highs"))
    assert timed.bound == pytest.approx(jaxsddp.exact(problem), rel=1e-8)
    assert timed.lp_solves > named.lp_solves


@pytest.mark.parametrize(
    "text", ["cplex", "pdhg:tolerance=0", "pdhg:tolerance=nan", "simplex:lanes=0", "highs:lanes=2", "pdhg:precision=16"]
)
def test_a_bad_solver_is_refused(text):
    with pytest.raises(jaxsddp.InputError):
        choose_solver(text, reservoir())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_pdhg_trains_to_the_whole_tree_value_from_below(seed):
    problem = random_problem("plain", seed)
    training, value = jaxsddp.train(problem, iterations=40, solver="pdhg"), jaxsddp.exact(problem)
    assert value - 1e-3 * abs(value) <= training.bound <= value + 1e-9 * abs(value)
    assert training.fallbacks == 0 and training.crossovers <= 0.05 * training.lp_solves


@pytest.mark.slow
def test_pdhg_on_the_brazilian_data_loosens_then_tightens_and_finishes_on_the_device(shared):
    problem, tolerances = jaxsddp.load(shared / "data" / "brazil", stages=3, openings=10), []

    class Watch:
        name = "never"

        def fires(self, trainer):
            if trainer.iterations:
                tolerances.append(trainer.state.warm_starts.stacked().looseness.max())
            return False

    training = jaxsddp.train(problem, iterations=100, solver="pdhg:precision=32", stop=[Watch()])
    value = jaxsddp.exact(problem)
    assert value * (1 - 1e-4) <= training.bound <= value * (1 + 1e-12)
    assert training.fallbacks == 0 < training.crossovers < training.lp_solves / 4
    assert max(tolerances[:10]) > 1e-3 and tolerances[-1] < 1e-5
