import numpy as np
import pytest

import jaxsddp


def tolled():
    """Each stage must release one unit or more, at a toll that is slight beside the price of fuel."""
    model = jaxsddp.Model("tolled")
    for price in (50, 100, 150):
        stage = model.stage()
        storage = stage.state("storage", initial=100, upper=200)
        release, fuel = stage.variable("release", lower=1, upper=90, cost=1e-3), stage.variable("fuel", cost=price)
        spill = stage.variable("spill")
        stage.constraint("water", storage.outgoing + release + spill == storage.incoming + stage.random([5.0, 60.0]))
        stage.constraint("demand", release + fuel == 80)
    return model.build()


def test_a_small_lp_keeps_its_costs_by_default():
    problem = tolled()
    training = jaxsddp.train(problem, iterations=20, solver="highs")
    assert not training.memory["dropped_slight_costs"]
    assert training.bound == pytest.approx(jaxsddp.exact(problem), rel=1e-10)


def test_the_bound_stays_below_the_optimum_and_ends_at_it():
    problem = tolled()
    training = jaxsddp.train(problem, iterations=60, method=jaxsddp.Method(drop_slight_costs=True), solver="highs")
    best, bounds = jaxsddp.exact(problem), training.bounds
    assert training.memory["dropped_slight_costs"]
    assert np.all(bounds <= best * (1 + 1e-12))
    assert 0.01 < best - bounds[20] <= 3 * 79e-3
    assert bounds[-1] == pytest.approx(best, rel=1e-10)
