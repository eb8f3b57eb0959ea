import numpy as np
import pytest

import jaxsddp
from jaxsddp.presolve import tabulate
from jaxsddp.sddp import state
from jaxsddp.sddp.opening_starts import own_starts_pay
from tests.sddp.test_training import assert_meets


def weather(hours=130):
    """A synthetic store of fuel meets a load that differs in every hour of every opening, under a limit on ramps."""
    rng = np.random.default_rng(0)
    model = jaxsddp.Model("weather")
    for openings in (1, 3, 2):
        stage = model.stage()
        fuel = stage.state("fuel", initial=hours)
        burn = stage.variable("burn", hours)
        bought = stage.variable("bought", hours, cost=rng.uniform(1, 9, hours))
        stage.constraint("load", burn + bought >= stage.random(rng.uniform(0, 2, (openings, hours))))
        stage.constraint("ramp", burn[1:] - burn[:-1] <= 0.3)
        stage.constraint("store", fuel.outgoing == fuel.incoming - burn.sum())
    return model.build()


def test_they_are_for_openings_that_differ_in_many_numbers():
    assert [own_starts_pay(tabulate(weather(hours))[0]) for hours in (130, 50)] == [True, False]


@pytest.mark.slow
def test_they_save_pivots_and_a_run_meets_the_whole_tree_and_resumes(monkeypatch):
    problem = weather()
    options = {"method": jaxsddp.Method(forward_paths=2), "solver": "highs"}
    whole = jaxsddp.train(problem, iterations=20, **options)
    assert_meets(whole, jaxsddp.exact(problem))

    resumed = jaxsddp.train(problem, iterations=20, start=jaxsddp.train(problem, iterations=4, **options), **options)
    assert (resumed.bounds.tolist(), resumed.pivots) == (whole.bounds.tolist(), whole.pivots)

    monkeypatch.setattr(state, "own_starts_pay", lambda tables: False)
    assert whole.pivots < 0.6 * jaxsddp.train(problem, iterations=20, **options).pivots
