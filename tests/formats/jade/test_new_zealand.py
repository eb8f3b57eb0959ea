"""JADE's own test inputs, against the bounds that its tests assert."""

from dataclasses import replace

import pytest

import jaxsddp
from jaxsddp.evaluation.whole_tree import exact
from jaxsddp.formats.cases.lookup import review_case


@pytest.fixture
def problem(shared):
    return lambda run: review_case(shared / "data" / "jade" / run)[0].problem()


@pytest.mark.parametrize(
    ("run", "bound"), [("test2", 254_678_146.81), ("test1", 128_312_101.50), ("test1/run3.csv", 47_193_083.00)]
)
def test_the_whole_tree_has_the_published_value(run, bound, problem):
    assert exact(problem(run)) == pytest.approx(bound, abs=0.1)


@pytest.mark.slow
def test_training_on_eleven_inflow_years_reaches_the_published_bound(problem):
    training = jaxsddp.train(problem("test1/run2.csv"), iterations=25, solver="highs")
    assert training.bound == pytest.approx(72_224_064, abs=5e5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("yearly", "bound", "optimum"), [(True, 1.26e9, 1.26577e9), (False, 9.79e8 / 0.5 ** (1 / 52), 1.00337e9)]
)
def test_the_steady_state_lies_a_little_above_the_published_lower_bound(yearly, bound, optimum, shared):
    """JADE's weekly discount falls on its first week too."""
    case, _ = review_case(shared / "data" / "jade" / "test1" / "run4.csv")
    problem = replace(case, discount_yearly=yearly).problem()
    two, three = (exact(replace(problem, stages=problem.stages * years, cycle=None)) for years in (2, 3))
    # From the third on, each year is the same and adds half of what the one before did.
    value = three + (three - two)
    assert bound < value < 1.012 * bound
    assert value == pytest.approx(optimum, rel=1e-5)
