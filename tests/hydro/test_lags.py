"""Weeks and then months, under a model that looks back by months, against a plain loop over the calendar."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsddp import exact, simulate_case, train
from jaxsddp.hydro import Calendar, EndCuts, Hydro, Units, with_end_cuts
from jaxsddp.inflows import Additive, History, Multiplicative
from tests.hydro.cases import certain

DAYS = (7.0, 7.0, 7.0, 10.0, 14.0, 14.0, 31.0, 30.0)
MONTHS = (0, 0, 0, 0, 1, 1, 2, 3)
LEVEL = np.column_stack([np.linspace(4, 9, 12), np.linspace(3, 1, 12)])
WEIGHTS = np.tile([[0.5, 0.2], [0.3, -0.1]], (12, 1, 1))  # by month, lag and site
RECENT = ((12.0, 2.0), (3.0, 0.5))


def weeks_then_months(family=Additive, **terms):
    plants = tuple(Hydro(site, "A", 10, max_storage=50, initial_storage=20, inflow=site) for site in ("one", "two"))
    return replace(
        certain(stages=len(DAYS), hydro=plants, demand=14.0),
        inflows=family(("one", "two"), LEVEL, WEIGHTS, np.tile(0.04 * np.eye(2), (12, 1, 1))),
        **{"calendar": Calendar("month", 1, DAYS), "start_year": 2030, "units": Units(physical=True)},
        **{"recent_inflows": RECENT} | terms,
    )


def by_hand(inflow_of):
    """The inflow of each stage and the mean of each month, if `inflow_of(stage, month, lags)` gives a stage's."""
    means, inflows = [np.array(each) for each in RECENT], []
    for month in dict.fromkeys(MONTHS):
        stages = [stage for stage, own in enumerate(MONTHS) if own == month]
        inflows += [inflow_of(stage, month, np.array(means[:-3:-1])) for stage in stages]
        means.append(np.average(inflows[-len(stages) :], axis=0, weights=[DAYS[stage] for stage in stages]))
    return np.array(inflows), np.array(means)


def along_the_first_openings(problem):
    state, inflows = problem.exogenous_initial, []
    for stage in problem.stages:
        step = stage.exogenous
        state = np.atleast_2d(step.scale)[0] * (step.sparse_matrix.dense() @ state) + np.atleast_2d(step.shift)[0]
        inflows.append(state[:2])
    return np.array(inflows)


SCORES = np.random.default_rng(0).normal(size=(len(DAYS), 1, 2))


def additive(stage, month, lags):
    return LEVEL[month] + (WEIGHTS[month] * (lags - LEVEL[[month - 1, month - 2]])).sum(axis=0) + 0.2 * SCORES[stage, 0]


def test_a_month_becomes_a_lag_once_it_is_over():
    problem = weeks_then_months(noise=tuple(SCORES)).problem()
    assert_allclose(along_the_first_openings(problem), by_hand(additive)[0])


def test_noise_that_multiplies():
    problem = weeks_then_months(Multiplicative, openings=(3,)).problem()

    def inflow(stage, month, lags):
        relative = (WEIGHTS[month] * (lags / LEVEL[[month - 1, month - 2]] - 1)).sum(axis=0)
        return problem.stages[stage].exogenous.scale[0, :2] * LEVEL[month] * (1 + relative)

    assert_allclose(along_the_first_openings(problem), by_hand(inflow)[0])


@pytest.mark.parametrize(("stages", "month"), [(3, -1), (4, 0), (5, 0), (6, 1)])
def test_cuts_at_the_end_see_the_last_whole_month(stages, month):
    case = weeks_then_months(noise=tuple(SCORES)).lasting(stages)
    cuts = EndCuts(("inflow[one]", "inflow[two,lag 1]"), np.zeros(1), np.array([[1000.0, 10.0]]))
    means = by_hand(additive)[1]
    worth = 1000 * means[month + 2, 0] + 10 * means[month + 1, 1]
    assert exact(replace(case, end_cuts=cuts).problem()) - exact(case.problem()) == pytest.approx(worth)


@pytest.mark.slow
def test_training_the_history_and_a_shorter_study():
    history = History(("one", "two"), LEVEL * np.array([0.8, 1.3])[:, None, None])
    case = weeks_then_months(openings=(1, 2, 1, 1, 1, 2, 1, 1), history=history)
    training = train(case.problem(), iterations=15, solver="highs")
    assert training.bound == pytest.approx(exact(case.problem()), rel=1e-7)
    results = simulate_case(case, training, inflows="history", solver="highs")
    assert_allclose(results["inflow"].values, history.inflows[:, list(MONTHS)])
    short = with_end_cuts(case.lasting(7), training.policy, case)
    assert exact(short.problem()) == pytest.approx(training.bound, rel=1e-7)
