"""Penalties that are never paid, and vast volumes, must change nothing."""

import itertools

import numpy as np
import pytest

import jaxsddp

STAGES, OPENINGS = 3, 3
EVERY_PATH = np.array(list(itertools.product(range(OPENINGS), repeat=STAGES)))


def two_lakes(seed, penalty=None, volume=1.0):
    """A greedy policy runs dry and a careful one does not. With no `penalty`, a deficit is forbidden."""
    rng, model = np.random.default_rng(seed), jaxsddp.Model(discount=0.95)
    for _ in range(STAGES):
        stage = model.stage()
        lake = stage.state("lake", 2, initial=volume * rng.uniform(38, 45, 2), upper=volume * rng.uniform(45, 60, 2))
        turbine = stage.variable("turbine", 2, upper=volume * rng.uniform(30, 45, 2))
        spill = stage.variable("spill", 2, cost=1e-4 / volume)
        thermal = stage.variable("thermal", 3, upper=rng.uniform(16, 18, 3), cost=rng.uniform(5, 80, 3))
        deficit = stage.variable("deficit", cost=penalty or 0, upper=np.inf if penalty else 0)
        borrowed = stage.variable("borrowed", 2, cost=(penalty or 0) / volume, upper=np.inf if penalty else 0)
        inflow = stage.random(volume * rng.uniform(0, 12, (OPENINGS, 2)))
        stage.constraint("water", lake.outgoing + turbine + spill == lake.incoming + inflow + borrowed)
        stage.constraint("demand", rng.uniform(0.9, 1.1, 2) / volume @ turbine + thermal.sum() + deficit == 70)
    return model.build()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["simplex", "simplex:basis=sparse", "highs"])
@pytest.mark.parametrize(
    ("seed", "penalty", "volume"),
    [*((power, 10.0**power, 1) for power in range(3, 11)), (0, 1e4, 1e8), (1, 1e9, 1e8), (2, 1e10, 1e-4)],
)
def test_an_unpaid_penalty_changes_neither_the_bound_nor_the_policy(solver, seed, penalty, volume):
    optimum, problem = jaxsddp.exact(two_lakes(seed)), two_lakes(seed, penalty, volume)
    training = jaxsddp.train(problem, iterations=60, solver=solver)
    cost = jaxsddp.simulate(training.policy, openings=EVERY_PATH, solver=solver).total.mean()
    assert (training.bound, cost, jaxsddp.exact(problem)) == pytest.approx([optimum] * 3, rel=1e-6)


def test_past_that_range_the_coefficients_are_named():
    costs = r"costs run from 0.0001 \(`spill\[0\]` in stage 1\) to 1e\+17 \(`"
    with (
        pytest.warns(UserWarning, match=f"precision may run out.*{costs}"),
        pytest.raises(jaxsddp.JaxsddpError, match=costs),
    ):
        jaxsddp.train(two_lakes(0, 1e17), iterations=60, solver="highs")
