"""Arguments as a newcomer would write them either work, or are refused by name."""

import numpy as np
import pytest

import jaxsddp as sddp
from jaxsddp import AVaR, InputError, Method
from tests.problems import reservoir

PROBLEM, HIGHS = reservoir(), {"solver": "highs"}


@pytest.fixture(scope="module")
def run():
    return sddp.train(PROBLEM, iterations=10, **HIGHS)


def test_training_takes_numbers_of_any_type_and_one_rule_for_a_list(run):
    method = Method(forward_paths=1.0)
    again = sddp.train(PROBLEM, iterations=1e1, seed=np.int32(0), risk="expectation", method=method, stop=None, **HIGHS)
    np.testing.assert_array_equal(again.bounds, run.bounds)
    assert sddp.train(PROBLEM, stop=sddp.PathLimit(np.float32(2)), **HIGHS).stop_reason == "paths"


def test_a_limit_may_be_infinite_and_a_stage_counted_from_the_end(run):
    assert sddp.train(PROBLEM, iterations=np.inf, stop=sddp.PathLimit(2), **HIGHS).iterations == 2
    assert run.policy.cost_to_go(-1, [70]) == run.policy.cost_to_go(2, [70])


def test_a_simulation_takes_a_training_one_path_and_whole_floats(run):
    plain = sddp.simulate(run.policy, openings=np.array([[0, 1, 2]]), **HIGHS).total
    for openings in ([0, 1, 2], [(0, 1, 2)], np.float32([0, 1, 2]), np.uint8([0, 1, 2])):
        np.testing.assert_array_equal(sddp.simulate(run, openings=openings, **HIGHS).total, plain)
    assert sddp.simulate(run, 1e1, steps=np.int64(2), seed=3.0, **HIGHS).costs.shape == (10, 2)


@pytest.mark.slow
def test_one_name_or_number_stands_for_a_list(run):
    assert run.policy.cost_to_go(0, 200) == run.policy.cost_to_go(np.int8(0), [200]) == pytest.approx(run.bound)
    assert set(sddp.sensitivities(run, upper="volume", scenarios=1e1, **HIGHS)) == {"initial volume", "upper volume"}
    worst = sddp.train(PROBLEM, method=Method(robust=sddp.FiniteSet([0, 10])), iterations=15, **HIGHS)
    assert sddp.upper_bound(worst, "inner", **HIGHS).mean == pytest.approx(worst.bound)
    assert AVaR(np.float32(0.5), 1)([3, 6, 9], [0.333, 0.333, 0.333]) == pytest.approx(6)


REFUSED = [
    (lambda run: sddp.train(sddp.Model()), r"build\(\)"),
    (lambda run: sddp.train("tiny"), r"load\(...\)"),
    (lambda run: sddp.train(PROBLEM, iterations=2.5), "whole number"),
    (lambda run: sddp.train(PROBLEM, seconds="1m"), "time limit"),
    (lambda run: sddp.train(PROBLEM, stop=sddp.Stall), "not the class Stall"),
    (lambda run: sddp.train(PROBLEM, stop="stall"), "stopping rules"),
    (lambda run: sddp.train(PROBLEM, risk=AVaR), "not the class AVaR"),
    (lambda run: sddp.train(PROBLEM, risk=0.5), "risk measure"),
    (lambda run: sddp.train(PROBLEM, method="multi"), "a Method"),
    (lambda run: sddp.train(PROBLEM, seed=None), "seed"),
    (lambda run: sddp.train(PROBLEM, start="runs/first"), "policy"),
    (lambda run: sddp.train(PROBLEM, observe=True), "function"),
    (lambda run: sddp.train(PROBLEM, solver=None), "solver must be a name"),
    (lambda run: sddp.Exact(every="often"), "selection cycle"),
    (lambda run: sddp.simulate(run, 2, record=True, **HIGHS).stage_values(3), "to 2, not 3"),
    (lambda run: sddp.simulate(run, 2, record=True, **HIGHS)[["hydro", "spill"]], "must be text"),
    (lambda run: sddp.simulate(PROBLEM), "what `train` returns"),
    (lambda run: sddp.simulate(run, 0), "at least 1"),
    (lambda run: sddp.simulate(run, [[0, 1, 2]]), "scenarios must be one number"),
    (lambda run: sddp.simulate(run, seed=-1), "seed"),
    (lambda run: sddp.simulate(run, openings=[[0, 1, 2], [0]]), "openings"),
    (lambda run: sddp.simulate(run, openings=[1, 2, 3]), "stage 3 has 3, counted from 0"),
    (lambda run: sddp.simulate(run, openings=[0, 0, 0, 0]), "from 1 to 3"),
    (lambda run: sddp.simulate(run, problem=sddp.Model()), r"build\(\)"),
    (lambda run: sddp.upper_bound(run.policy), "all that `train` returns"),
    (lambda run: sddp.upper_bound(run, 100), "unknown upper bound 100"),
    (lambda run: sddp.sensitivities(run.policy), "all that `train` returns"),
    (lambda run: sddp.sensitivities(run, rows=[0]), "no right-hand side named 0"),
    (lambda run: sddp.change_of_measure(PROBLEM), "all that `train` returns"),
    (lambda run: sddp.cost_thresholds(run), "what `simulate` returns"),
    (lambda run: sddp.threshold_penalty(PROBLEM, {1: 5}, 1), "thresholds"),
    (lambda run: sddp.threshold_penalty(PROBLEM, np.ones((2, 3)), 1), "thresholds"),
    (lambda run: sddp.quantile_state(run, AVaR()), "problem"),
    (lambda run: sddp.stressed(PROBLEM, "5%"), "factor"),
    (lambda run: run.policy.cost_to_go(3, [100]), "to 2, not 3"),
    (lambda run: sddp.simulate(run, state=[np.nan]), "'volume' must be a finite number"),
    (lambda run: AVaR("high"), "weight"),
    (lambda run: AVaR([0, 0.5])([1, 2]), "differs by stage"),
    (lambda run: AVaR()([1, 2], [0.5, 0.1]), "sum to one"),
    (lambda run: AVaR()([]), "one or more"),
    (lambda run: sddp.Custom("avar"), "function"),
    (lambda run: Method(sampling="dynamic"), "sampler"),
    (lambda run: Method(selection=sddp.Exact), "not the class Exact"),
    (lambda run: Method(robust=0.03), "Ellipsoid"),
    (lambda run: sddp.Ellipsoid("3%"), "size"),
    (lambda run: sddp.Ellipsoid(0.1, samples=2.5), "whole number"),
    (lambda run: sddp.FiniteSet([[1, 2], [3]]), "moves"),
    (lambda run: sddp.Biased(run.policy), "counts"),
    (lambda run: sddp.Gap("1%"), "tolerance"),
    (lambda run: sddp.Stall(window=0), "window"),
]


@pytest.mark.parametrize(("call", "cause"), REFUSED)
def test_what_cannot_work_is_refused_with_its_cause(run, call, cause):
    with pytest.raises(InputError, match=cause):
        call(run)
