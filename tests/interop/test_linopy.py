import numpy as np
import pandas as pd
import pytest

from jaxsddp import InputError, exact, simulate, train
from jaxsddp.interop import from_linopy
from tests.interop import depot

linopy = pytest.importorskip("linopy")

GOODS = pd.Index(depot.GOODS, name="good")
STATES = {"before": "stock"}


def week(stage, data):
    model = linopy.Model()
    before = model.add_variables(coords=[GOODS], name="before")
    stock = model.add_variables(0, 8, coords=[GOODS], name="stock")
    bought = model.add_variables(0, coords=[GOODS], name="bought")
    sold = model.add_variables(0, data.demand, coords=[GOODS], name="sold")
    trucks = model.add_variables(0, 3, name="trucks", integer=True)
    model.add_constraints(stock - data.kept * before - bought + sold <= data.gift, name="balance")
    model.add_constraints(bought.sum() <= depot.TRUCK * trucks, name="load")
    profit = (pd.Series(depot.PRICES, GOODS) * sold).sum() - data.cost * bought.sum() - 4 * trucks
    model.add_objective(profit, sense="max")
    return model


@pytest.fixture(scope="module")
def problem():
    initial = {"stock": pd.Series(depot.INITIAL)[::-1]}
    return from_linopy(week, depot.WEEKS, STATES, initial=initial, probabilities=depot.CHANCES, discount=0.9)


def test_the_value_is_that_of_the_same_problem_in_model(problem):
    assert problem.maximise and problem.states == ("stock[rice]", "stock[salt]")
    assert exact(problem) == pytest.approx(exact(depot.with_model(0.9)), rel=1e-9)
    assert exact(problem.relaxed()) == pytest.approx(exact(depot.with_model(0.9).relaxed()), rel=1e-9)
    assert exact(problem.relaxed()) > exact(problem) + 0.5


def test_only_what_differs_between_openings_has_an_axis_of_them(problem):
    stage = problem.stages[1]
    assert [stage.cost.ndim, stage.upper.ndim, stage.row_upper.ndim, stage.sparse_matrix.values.ndim] == [2] * 4
    assert [stage.lower.ndim, stage.row_lower.ndim, stage.sparse_incoming.values.ndim] == [1] * 3


@pytest.mark.slow
def test_results_come_back_under_the_users_names(problem):
    training = train(problem.relaxed(), iterations=15, solver="highs")
    assert training.bound == pytest.approx(exact(problem.relaxed()), rel=1e-7)
    found = simulate(training, 5, record=True, solver="highs")
    np.testing.assert_allclose(found["before[salt]"][:, 1:], found["stock[salt]"][:, :-1], atol=1e-9)
    np.testing.assert_allclose(found.dual("load")[:, 0], 4 / depot.TRUCK)


def hours(stage, price, scaling=1.0):
    """Two stores over three hours. The level of the last hour is the state, and one element is masked."""
    model = linopy.Model()
    stores, hour = pd.Index(["a", "b"], name="store"), pd.RangeIndex(3, name="hour")
    first = model.add_variables(7, 7, coords=[stores], name="first")
    level = model.add_variables(0, 10, coords=[stores, hour], name="level", scaling=scaling)
    sold = model.add_variables(0, 1, coords=[stores, hour], name="sold")
    model.add_variables(0, 1, coords=[hour], name="idle", mask=pd.Series([True, False, True], hour))
    for step in hour:
        earlier = level.isel(hour=step - 1, drop=True) if step else first
        change = level.isel(hour=step, drop=True) + sold.isel(hour=step, drop=True) - earlier
        model.add_constraints(change == 0, name=f"balance{step}", scaling=1 / scaling)
    model.add_objective(-price * sold.sum(), scaling=scaling)
    return model


def test_a_slice_can_be_the_state_and_scaling_for_the_solver_is_undone():
    def scaled(stage, price):
        return hours(stage, price, scaling=8.0)

    plain, other = (
        from_linopy(build, [[1], [5]], {"first": "level[*,2]"}, initial={"first": [4, 2]}) for build in (hours, scaled)
    )
    assert plain.states == ("level[a,2]", "level[b,2]")
    assert "idle[1]" not in plain.stages[0].columns and "idle[2]" in plain.stages[0].columns
    assert exact(plain) == pytest.approx(-(1 + 3 * 5) - 2 * 5)
    for field in ("cost", "upper", "matrix", "row_lower"):
        np.testing.assert_allclose(getattr(other.stages[0], field), getattr(plain.stages[0], field))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m, x: m.add_objective((x * x).sum(), overwrite=True), "the objective has x times x"),
        (lambda m, x: m.add_variables(1, 2, name="y", semi_continuous=True), "y is semi-continuous"),
        (lambda m, x: m.add_sos_constraints(x, 1, "step"), "x is in a special ordered set"),
        (
            lambda m, x: m.add_indicator_constraints(m.add_variables(name="on", binary=True), 1, x <= 0, name="off"),
            "off is an indicator",
        ),
    ],
)
def test_what_is_not_linear_is_refused_by_name(change, message):
    def build(stage, data):
        model = linopy.Model()
        change(model, model.add_variables(0, 1, coords=[pd.RangeIndex(2, name="step")], name="x"))
        return model

    with pytest.raises(InputError, match=f"stage 1, opening 1: .*{message}"):
        from_linopy(build, [[0]], {})
