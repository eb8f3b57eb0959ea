"""Training with integers, against the whole-tree MILP. Problems of one shape share their compiled programs."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import jaxsddp
from jaxsddp import AVaR, InfeasibleError, InputError, Integers, Method, exact, simulate
from jaxsddp.cli.summary import evaluate
from jaxsddp.model.reach import unbinary_states
from tests.formats.problem_files import essence
from tests.nonlinear_problems import switching


class Reached:
    """Stops three iterations after the bound has met a value."""

    name = "reached"

    def __init__(self, value):
        self.value = value

    def fires(self, trainer):
        return trainer.iterations > 3 and abs(trainer.bounds[-4] / self.value - 1) < 1e-7


def train(problem, iterations=60, integers=None, cuts="single", **options):
    method = Method(cuts=cuts, integers=integers or Integers())
    return jaxsddp.train(problem, iterations=iterations, solver="highs", method=method, **options)


def assert_meets(training, value):
    sign = training.policy.problem.sign
    assert training.bound == pytest.approx(value, rel=1e-6)
    assert (sign * training.bounds <= sign * value + 1e-9 * abs(value)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "features"), [(0, ""), (2, "maximise"), (3, "large"), (1, "strict"), (2, "strict")])
def test_binary_states_meet_the_whole_tree_and_never_pass_it(seed, features):
    problem = switching(seed, features)
    value = exact(problem)
    assert abs(exact(problem.relaxed()) / value - 1) > 1e-2
    assert_meets(train(problem, stop=Reached(value)), value)


@pytest.mark.slow
def test_under_risk_on_a_lattice_with_multicut():
    problem, risk = switching(2, "nodes"), AVaR(0.5, 0.3)
    value = exact(problem, risk)
    assert_meets(train(problem, 30, Integers("lagrangian"), "multi", risk=risk, stop=Reached(value)), value)


def test_each_strength_gains_on_the_one_before():
    problem = switching(1)
    bounds = [train(problem, 10, Integers(cuts)).bound for cuts in ("benders", "strengthened", "lagrangian")]
    # Benders cuts are made only at whole states, so they may or may not reach the relaxation's value.
    assert max(exact(problem.relaxed()), bounds[0]) < bounds[1] < bounds[2] <= exact(problem) * (1 + 1e-9)


@pytest.mark.parametrize("early", [{"gap": 0.3}, {"nodes": 1}])
def test_milps_that_stop_early_give_cuts_that_hold_at_every_state(early):
    problem = switching(1)
    policy = train(problem, 4, Integers("lagrangian", **early)).policy
    for state in itertools.product((0.0, 1.0), repeat=3):
        rest = replace(problem, stages=problem.stages[1:], initial=np.array(state))
        assert policy.cost_to_go(1, state) <= exact(rest) * (1 + 1e-9)


def test_decisions_are_whole_and_cost_what_the_bound_says():
    problem = switching(2)
    training = train(problem, 15, Integers("lagrangian"))
    paths = simulate(training, openings=list(itertools.product(range(3), repeat=3)), record=True, solver="highs")
    assert set(paths.states.ravel()) == {0, 1}
    assert paths.probability @ paths.total == pytest.approx(exact(problem), rel=1e-7)
    assert np.isfinite(paths.dual("demand")).all()
    assert evaluate(training, 0)["notes"] == []


def test_a_saved_run_goes_on_bit_for_bit_through_a_change_of_strength(tmp_path):
    problem, integers = switching(0), Integers(nodes=500)
    whole = train(problem, 14, integers)
    assert integers.strength(problem, whole.bounds[:5]) == "benders" != integers.strength(problem, whole.bounds[:13])
    jaxsddp.save_run(train(problem, 9, integers), tmp_path)
    saved = jaxsddp.open_run(tmp_path).training
    assert saved.method.integers == integers
    assert essence(train(saved.policy.problem, 14, start=saved)) == essence(whole)


def test_cuts_are_lent_only_where_they_hold():
    problem = switching(0)
    policy = train(problem, 2).policy
    elsewhere = replace(problem, initial=np.zeros(3))
    assert train(elsewhere, 1, start=policy).bound <= exact(elsewhere)
    continuous_first = replace(problem, stages=(replace(problem.stages[0], integer=[]), *problem.stages[1:]))
    for other in (problem.relaxed(), continuous_first):
        with pytest.raises(InputError, match="other integers"):
            train(other, 1, start=policy)


@pytest.mark.slow
def test_with_other_states_the_bound_holds_and_a_gap_is_announced():
    problem = switching(1, "store lagged")
    training = train(problem, 5, Integers("lagrangian"))
    assert exact(problem.relaxed()) < training.bound <= exact(problem)
    for store, wind in np.random.default_rng(0).uniform([0, 0.6], [2, 2.6], (6, 2)):
        rest = replace(problem, stages=problem.stages[1:], initial=[0, 1, 1, store], exogenous_initial=[wind])
        assert training.policy.cost_to_go(1, [0, 1, 1, store, wind]) <= exact(rest) * (1 + 1e-9)
    assert "a gap may remain" in evaluate(training, 0)["notes"][0]
    assert unbinary_states(problem) == ["store", "wind"]
    first_only = replace(problem, stages=(problem.stages[0], *problem.relaxed().stages[1:]))
    assert unbinary_states(first_only) == []


def test_a_cycle_meets_value_iteration():
    problem = switching(0, "cycle", stages=1)
    states = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
    # One stage's cost from each state to each, by opening, and then value iteration.
    stage, moves = problem.stages[0], np.zeros((8, 8, 3))
    for (before, after, opening), _ in np.ndenumerate(moves):
        lower, upper = stage.lower.copy(), stage.upper.copy()
        lower[stage.outgoing] = upper[stage.outgoing] = states[after]
        fixed = replace(stage, lower=lower, upper=upper, integer=[], probabilities=np.eye(3)[opening])
        try:
            moves[before, after, opening] = exact(replace(problem, stages=[fixed], cycle=None, initial=states[before]))
        except InfeasibleError:
            moves[before, after, opening] = np.inf
    values = np.zeros(8)
    for _ in range(60):
        values = (moves + 0.5 * values[:, None]).min(axis=1) @ stage.probabilities[0]
    assert_meets(train(problem, 40, Integers("lagrangian"), stop=Reached(values[6])), values[6])


def test_a_problem_that_only_its_relaxation_can_solve_is_infeasible():
    problem = switching(0, "strict")
    last = problem.stages[-1]
    row = last.rows.index("worn[0]")
    lower, upper = last.row_lower.copy(), last.row_upper.copy()
    lower[..., row] = upper[..., row] = 1
    problem = replace(problem, stages=(*problem.stages[:-1], replace(last, row_lower=lower, row_upper=upper)))
    assert np.isfinite(exact(problem.relaxed()))
    with pytest.raises(InfeasibleError):
        train(problem)


def test_what_rests_on_convexity_is_refused():
    training = train(switching(0), 1)
    with pytest.raises(InputError, match="needs a linear problem"):
        jaxsddp.upper_bound(training, "inner")
    with pytest.raises(InputError, match="no derivatives"):
        jaxsddp.sensitivities(training)


def test_cheap_cuts_come_back_unless_the_states_are_binary():
    def strengths(problem):
        names = (Integers().strength(problem, [1.0] * count) for count in range(60))
        return [(name, len(list(run))) for name, run in itertools.groupby(names)]

    assert strengths(switching(0)) == [("benders", 6), ("strengthened", 5), ("lagrangian", 49)]
    assert strengths(switching(0, "store"))[2:5] == [("lagrangian", 10), ("benders", 10), ("strengthened", 5)]
    assert Integers().strength(switching(0), np.arange(50.0)) == "benders"


@pytest.mark.parametrize("settings", [{"cuts": "strong"}, {"gap": -1}, {"gap": "small"}, {"nodes": 0}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError):
        Integers(**settings)


@pytest.mark.slow
def test_an_example_of_sddp_jl(shared):
    problem = jaxsddp.load(shared / "formats/sddp.jl/written/generation_expansion.sof.json")
    assert train(problem, 20).bound == pytest.approx(2_078_860, abs=1000)
