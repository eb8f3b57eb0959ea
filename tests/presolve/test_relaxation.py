import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

import jaxsddp
from jaxsddp.presolve.load_blocks import with_blocks_merged
from jaxsddp.presolve.stage_lp import StageLP

RELAXING = jaxsddp.Method(relax_stages=True)
BLOCKS = ["peak", "day", "night"]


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


def shaped(lengths=(0.2, 0.3, 0.5), load=(150.0, 100.0, 50.0)):
    """Six turbines cannot meet the peak, so the merged blocks spare some dear fuel."""
    model, lengths = jaxsddp.Model("shaped"), np.array(lengths)
    blocks, units = BLOCKS[: len(lengths)], [str(unit) for unit in range(6)]
    for price in (50, 100, 150):
        stage = model.stage()
        storage = stage.state("storage", initial=100, upper=200)
        flow = stage.variable("flow", units, blocks, upper=15)
        power = stage.variable("power", units, blocks)
        fuel = stage.variable("fuel", units, blocks, upper=20, cost=np.outer(price + 9 * np.arange(6), lengths))
        released = flow.sum(axis=0) @ lengths + stage.variable("spill")
        stage.constraint("water", storage.outgoing + released == storage.incoming + stage.random([5.0, 60.0]))
        stage.constraint("low", power <= flow, units, blocks)
        stage.constraint("high", power <= 2 + 0.7 * flow, units, blocks)
        stage.constraint("demand", (power + fuel).sum(axis=0)[None] == np.array([load]), ["all"], blocks)
    return model.build()


def test_a_small_lp_is_not_relaxed_by_default():
    problem = tolled()
    training = jaxsddp.train(problem, iterations=20, solver="highs")
    assert not training.memory["relaxed_stages"]
    assert training.bound == pytest.approx(jaxsddp.exact(problem), rel=1e-10)


def test_without_slight_costs_the_bound_stays_below_the_optimum_and_ends_at_it():
    problem = tolled()
    training = jaxsddp.train(problem, iterations=30, method=RELAXING, solver="highs")
    best, bounds = jaxsddp.exact(problem), training.bounds
    assert training.memory["relaxed_stages"]
    assert np.all(bounds <= best * (1 + 1e-12))
    assert ((best - bounds > 0.01) & (best - bounds <= 3 * 79e-3)).any()
    assert bounds[-1] == pytest.approx(best, rel=1e-10)


@pytest.mark.slow
def test_merged_blocks_bound_a_problem_by_that_of_its_mean_load_and_then_end_at_its_optimum():
    problem = shaped()
    best, flat = jaxsddp.exact(problem), jaxsddp.exact(shaped([1.0], [85.0]))
    assert flat < 0.99 * best
    first = jaxsddp.train(problem, iterations=2, method=RELAXING, solver="highs")
    assert first.memory["fidelity"][0]
    assert 0.9 * flat < first.bound <= flat * (1 + 1e-12)
    resumed = jaxsddp.train(problem, iterations=40, start=first, solver="highs")
    assert np.all(resumed.bounds <= best * (1 + 1e-12))
    assert resumed.bound == pytest.approx(best, rel=1e-9)
    assert np.array_equal(resumed.bounds, jaxsddp.train(problem, iterations=40, method=RELAXING, solver="highs").bounds)


def value(lp):
    matrix = lp.matrix.dense()
    upper = np.where(np.arange(len(lp.upper)) == lp.coupled - 1, 0.0, lp.upper)  # θ
    rows = LinearConstraint(matrix, lp.row_lower, lp.row_upper)
    return milp(lp.cost, constraints=rows, bounds=(np.maximum(lp.lower, 0.0), upper)).fun


def test_the_blocks_of_a_stage_merge_into_those_of_the_model_with_one():
    problem, flat = shaped(), shaped([1.0], [85.0])
    merged = with_blocks_merged(problem.stages[0], StageLP.of(problem, problem.stages[0], ()))
    expected = StageLP.of(flat, flat.stages[0], ())
    np.testing.assert_allclose(merged.matrix.dense(), expected.matrix.dense())
    for field in ("cost", "lower", "upper", "row_lower", "row_upper"):
        np.testing.assert_allclose(getattr(merged, field), getattr(expected, field))


@pytest.mark.parametrize("seed", range(20))
def test_merging_never_raises_the_value_however_unlike_the_blocks_are(seed):
    rng = np.random.default_rng(seed)
    units, rules, lengths = list("abcdef"), list("pqr"), rng.dirichlet(np.full(3, 5.0))

    def partly_alike(*shape):
        """By block: the same in all three, but for some families."""
        return rng.uniform(1, 2, (*shape, 1)) * np.where(rng.random((*shape, 1)) < 0.1, rng.random((*shape, 3)), 1.0)

    model = jaxsddp.Model("unlike")
    stage = model.stage()
    stage.state("idle", initial=0, upper=1)
    x = stage.variable("x", units, BLOCKS, upper=rng.uniform(2, 9, (6, 3)), cost=partly_alike(6) * lengths)
    stage.constraint("need", (partly_alike(3, 6) * x[None]).sum(axis=1) >= rng.uniform(1, 6, (3, 3)), rules, BLOCKS)
    stage.constraint("total", (partly_alike(6) * lengths * x).sum() >= 3)
    problem = model.build()
    lp = StageLP.of(problem, problem.stages[0], ())
    merged = with_blocks_merged(problem.stages[0], lp)
    assert merged.matrix.shape[0] == 4
    assert value(merged) <= value(lp) * (1 + 1e-9)
