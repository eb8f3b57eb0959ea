from dataclasses import replace

import numpy as np
import pytest

from jaxsddp import AVaR, InputError, Method, Model, exact, sensitivities, train
from tests.problems import random_problem

STEP = 1e-4


def slope(problem, risk, move):
    return (exact(move(problem, STEP), risk) - exact(move(problem, -STEP), risk)) / (2 * STEP)


def raising(fields, name):
    def move(problem, step):
        def moved(stage):
            change = step * (np.array(stage.rows if "row" in fields[0] else stage.columns) == name)
            return replace(stage, **{field: getattr(stage, field) + change for field in fields})

        return replace(problem, stages=tuple(map(moved, problem.stages)))

    return move


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "weight"), [(("exogenous",), 0.0), (("exogenous", "maximise", "incomplete"), 0.5)]
)
def test_derivatives_match_finite_differences_of_the_whole_tree(features, weight):
    problem, risk = random_problem(features, 7), AVaR(weight, 0.3)
    training = train(problem, risk=risk, iterations=80, solver="highs")
    found = sensitivities(training, rows=["demand", "water[0]"], upper=["plant[0]"], lower=["plant[1]"], solver="highs")
    moves = {
        "initial store[1]": lambda problem, step: replace(problem, initial=problem.initial + np.array([0, step])),
        "initial inflow[0]": lambda problem, step: replace(problem, exogenous_initial=np.array([2 + step, 1])),
        "row demand": raising(("row_lower", "row_upper"), "balance"),
        "row water[0]": raising(("row_lower", "row_upper"), "water[0]"),
        "upper plant[0]": raising(("upper",), "plant[0]"),
        "lower plant[1]": raising(("lower",), "plant[1]"),
    }
    for name, move in moves.items():
        assert found[name].value == pytest.approx(slope(problem, risk, move), rel=1e-4, abs=1e-5), name
    with pytest.raises(InputError, match=r"no variable named 'plant'; name one, such as 'plant\[0\]'"):
        sensitivities(training, upper=["plant"])


@pytest.mark.slow
def test_a_run_of_growing_paths_is_replayed_with_as_many(monkeypatch):
    replays = []
    monkeypatch.setattr(
        "jaxsddp.analysis.sensitivities.train",
        lambda *given, **more: replays.append(train(*given, **more)) or replays[0],
    )
    wide = train(random_problem(("exogenous",), 7), iterations=2, method=Method(forward_paths=20), solver="highs")
    sensitivities(replace(wide, method=Method()), rows=["demand"], solver="highs")
    assert replays[0].paths[-1] == 40


@pytest.mark.slow
def test_sampled_derivatives_come_with_a_standard_error():
    model = Model(discount=0.9)
    for _ in range(3):
        stage = model.stage()
        cheap, dear = stage.variable("cheap", upper=3, cost=1.0), stage.variable("dear", cost=5.0)
        stage.constraint("load", cheap + dear == stage.random([2.0, 4.0], [0.75, 0.25]))
    training = train(model.build(), iterations=2, solver="highs")
    found = sensitivities(training, rows=["load"], upper=["cheap"], scenarios=500, solver="highs")
    for name, value in {"row load": 2 * 2.71, "upper cheap": -2.71}.items():
        assert 0 < found[name].error < 0.2
        assert abs(found[name].value - value) < 3.5 * found[name].error
