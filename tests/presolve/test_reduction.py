"""The answer to a reduced stage must be optimal, duals and all, for the stage as it was written."""

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxsddp
from jaxsddp.presolve.reduction import reduce
from jaxsddp.presolve.stage_lp import StageLP

SIZE = 4


def reducible(seed):
    """With fixed and defined columns, and rows that hold one column or cannot bind, each of either sign."""
    rng, model = np.random.default_rng(seed), jaxsddp.Model(maximise=bool(seed % 2))
    sense = -1 if seed % 2 else 1

    def signed():
        return rng.choice([-1, 1], SIZE) * rng.uniform(0.5, 2, SIZE)

    for _ in range(2):
        stage = model.stage()
        stock = stage.state("stock", SIZE, initial=rng.uniform(2, 4, SIZE), upper=5)
        use = stage.variable("use", SIZE, upper=6, cost=sense * rng.uniform(-3, 1, SIZE))
        waste = stage.variable("waste", SIZE, cost=sense * 0.1)
        fixed = stage.variable("fixed", SIZE, lower=0.5, upper=0.5, cost=signed())
        loss = stage.variable("loss", SIZE, lower=-np.inf)
        output = stage.variable("output", SIZE, lower=-rng.uniform(1, 6, SIZE), upper=rng.uniform(1, 6, SIZE))
        inflow = stage.random(rng.uniform(1, 3, (3, SIZE)))
        stage.constraint("balance", stock.outgoing + use + waste + loss + fixed == stock.incoming + inflow)
        stage.constraint("loss", loss == 0.05 * (stock.outgoing + stock.incoming))
        stage.constraint("output", output == signed() * use)
        stage.constraint("single", (signed() * use).between(-rng.uniform(1, 5, SIZE), rng.uniform(1, 5, SIZE)))
        stage.constraint("loose", use.sum() + stock.outgoing.sum() <= 1000)
        stage.constraint("shared", (signed() @ output).between(-3, 3))
    return model.build()


def test_every_kind_of_reduction_happens():
    problem = reducible(0)
    reduced, _ = reduce(StageLP.of(problem, problem.stages[1], ()))
    assert reduced.matrix.shape == (SIZE + 1, 3 * SIZE + 1)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["highs", "simplex:basis=sparse"])
def test_values_and_duals_come_back_optimal_for_the_stage_as_written(solver):
    for seed in range(12):
        problem = reducible(seed)
        training = jaxsddp.train(problem, iterations=40, solver=solver)
        assert training.bound == pytest.approx(jaxsddp.exact(problem), rel=1e-7)

        simulation = jaxsddp.simulate(training, openings=[[0, 1]], record=True, solver=solver)
        last, sign, record = problem.stages[1], problem.sign, simulation._record
        x, duals, reduced_cost = (array[0, 1] for array in (record.x, record.row_dual, record.reduced_cost))
        lower, upper = (
            limit[1] - last.incoming @ simulation.states[0, 0] for limit in (last.row_lower, last.row_upper)
        )
        finite = np.isfinite(lower)
        rows, limits = np.r_[last.matrix, -last.matrix[finite]], np.r_[upper, -lower[finite]]
        best = linprog(sign * last.cost, rows, limits, bounds=np.c_[last.lower, last.upper]).fun

        assert (rows @ x <= limits + 1e-7).all()
        assert sign * last.cost @ x == pytest.approx(best, abs=1e-6)
        np.testing.assert_allclose(reduced_cost, last.cost - duals @ last.matrix, atol=1e-6)
        dual_value = least(sign * duals, lower, upper) + least(sign * reduced_cost, last.lower, last.upper)
        assert dual_value == pytest.approx(best, abs=1e-5)


def least(slope, lower, upper):
    counted = np.abs(slope) > 1e-6
    return slope[counted] @ np.where(slope > 0, lower, upper)[counted]
