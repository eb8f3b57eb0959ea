import operator

import numpy as np
import pytest

import jaxsddp
from batchlp import PDHG, Highs, Simplex
from jaxsddp.backend.solvers import choose_solver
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
