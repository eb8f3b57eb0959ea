from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsddp
from batchlp import Simplex
from jaxsddp import AVaR, Gap, InfeasibleError, InputError, Method, Model, Stall, UnboundedError, exact, simulate, train
from jaxsddp.backend import passes
from tests.problems import KINDS, cyclic, newsvendor, random_problem, reservoir

NEUTRAL, AVERSE = AVaR(0.0, 0.5), AVaR(0.5, 0.3)  # one type of measure, so that both share compiled code


def assert_meets(training, value):
    gaps = training.policy.problem.sign * (value - training.bounds) / abs(value)
    assert gaps.min() > -1e-9, "the bound passed the optimum"
    assert gaps[-1] < 1e-6
    assert (np.diff(gaps[np.isfinite(gaps)]) <= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["simplex", "highs"])
@pytest.mark.parametrize("risk", [NEUTRAL, AVERSE])
def test_the_bound_meets_the_whole_tree_and_never_passes_it(solver, risk):
    kinds = ["plain", "unequal", "ragged", "first", "maximise", "unbounded", "incomplete", "everything"]
    assert set(kinds) <= set(KINDS)
    for seed, kind in zip([0, 1, 2, 3, 4, 5, 6, 0], kinds, strict=True):
        problem = random_problem(kind, seed)
        training = train(problem, risk=risk, solver=solver, iterations=150 if kind in ("everything", "first") else 70)
        assert_meets(training, exact(problem, risk))
        assert training.fallbacks == 0


@pytest.mark.slow
def test_the_real_case_meets_its_whole_tree(shared):
    problem = jaxsddp.load(shared / "data" / "brazil", stages=5, openings=4)
    for risk in (NEUTRAL, AVaR(0.15, 0.05), AVaR([0, 0.9, 0.2], [1, 0.3])):
        assert_meets(train(problem, risk=risk, solver="simplex", iterations=600), exact(problem, risk))


@pytest.mark.slow
def test_many_forward_paths_meet_the_optimum_in_fewer_iterations():
    problem = random_problem("ragged", 1)
    training = train(problem, risk=AVERSE, method=Method(forward_paths=8), solver="highs", iterations=20)
    assert_meets(training, exact(problem, AVERSE))
    assert training.lp_solves == 20 * (8 * (3 + 4 + 3) + 2)  # all paths enter the first stage in one state


def test_a_seed_fixes_the_run_and_a_run_goes_on_bit_for_bit():
    problem, options = random_problem("unequal", 2), {"risk": AVERSE, "solver": "simplex"}
    whole = train(problem, iterations=9, seed=3, **options)
    resumed = train(problem, iterations=9, start=train(problem, iterations=4, seed=3, **options), solver="simplex")
    assert resumed.bounds.tolist() == whole.bounds.tolist()
    assert resumed.policy.cuts[1][0].slope.tolist() == whole.policy.cuts[1][0].slope.tolist()
    assert train(problem, iterations=9, seed=4, **options).forward_costs.tolist() != whole.forward_costs.tolist()


def test_a_run_does_not_go_on_with_another_problem():
    training = train(reservoir(), iterations=1, solver="highs")
    assert train(reservoir(), iterations=2, start=training, solver="highs").iterations == 2
    with pytest.raises(InputError, match="its own problem"):
        train(reservoir(demand=100), iterations=2, start=training)


def test_a_cycle_that_a_simulation_cannot_finish_has_no_statistical_bound():
    with pytest.raises(InputError, match="discounted too little"):
        train(cyclic(discount=0.9999)[0], stop=[Gap(0.1)], solver="highs")


@pytest.mark.slow
def test_a_long_run_compiles_its_passes_once(monkeypatch):
    traces, run_steps = [], passes.run_steps
    monkeypatch.setattr(passes, "run_steps", lambda *arguments: traces.append(1) or run_steps(*arguments))
    training = train(random_problem("plain", 3), risk=AVERSE, solver="simplex", iterations=300)
    assert (training.iterations, training.stop_reason) == (300, "iterations")
    assert len(traces) == 1


@dataclass(frozen=True)
class Unreliable(Simplex):
    """Fails, with nonsense, whenever the second LP's value has an odd first decimal."""

    def solve(self, batch, start):
        solution, start = super().solve(batch, start)
        fails = (jnp.arange(batch.size) == 1) & (jnp.floor(solution.value * 10) % 2 == 1)
        return solution._replace(
            status=jnp.where(fails, 0, solution.status), bound=jnp.where(fails, 1e6, solution.bound)
        ), start


@pytest.mark.slow
def test_failed_openings_go_to_highs_and_are_counted():
    problem = random_problem("plain", 4)
    training = train(problem, risk=AVERSE, solver=Unreliable(), iterations=70)
    assert 0 < training.fallbacks < training.lp_solves / 4
    assert_meets(training, exact(problem, AVERSE))


def test_states_without_bounds_need_no_bound_from_the_user():
    training = train(newsvendor(), solver="highs", iterations=10)
    assert training.bound == pytest.approx(5)


def speculator(most):
    model = Model(maximise=True)
    model.stage().state("stock", cost=-1.0)
    selling = model.stage()
    sold = selling.variable("sold", upper=selling.random([most, most]), cost=1.5)
    selling.constraint("in stock", sold <= selling.state("stock").incoming)
    selling.variable("fee", lower=1e-3, upper=2e-3, cost=-1.0)
    return model.build()


def test_the_trial_box_never_shapes_the_answer():
    assert train(speculator(1e4), solver="highs", iterations=40).bound == pytest.approx(5e3 - 1e-3, rel=1e-9)
    with pytest.raises(UnboundedError, match="unbounded"):
        train(speculator(1e20), solver="highs", iterations=40)


@pytest.mark.slow
def test_a_cycle_meets_its_closed_form():
    problem, value = cyclic()
    training = train(problem, solver="highs", iterations=50)
    assert_meets(training, value)
    estimate = simulate(training.policy, 200, solver="highs").estimate
    assert estimate.low < value < estimate.high


def test_a_problem_without_a_solution_names_the_place_and_keeps_the_cuts(tmp_path):
    with pytest.raises(InfeasibleError, match=r"stage 3, opening 1 .*`water` is over by 140.*volume = 10") as caught:
        train(reservoir(initial=10, final=150), solver="highs")
    assert caught.value.training.policy.cuts[1][0].feasibility.any()
    caught.value.write_lp(tmp_path / "failed.lp")
    assert "water:" in (tmp_path / "failed.lp").read_text()


@pytest.mark.slow
def test_a_state_a_rounding_error_short_is_not_infeasible():
    for solver in ("simplex", "highs"):
        problem = reservoir(initial=150 - 1e-10, final=150)
        training = train(problem, risk=NEUTRAL, solver=solver, iterations=20)
        assert training.bound == pytest.approx(exact(reservoir(initial=150, final=150)))


def test_the_result_names_the_rule_that_stopped_it():
    problem, options = reservoir(), {"solver": "highs", "iterations": 200}
    stalled = train(problem, stop=[Stall(1e-9, window=5)], **options)
    assert (stalled.stop_reason, stalled.bounds[-1]) == ("stalled", pytest.approx(stalled.bounds[-6]))
    assert train(problem, seconds=1e-9, **options).iterations == 1
    assert train(problem, seconds=1e-9, **options).stop_reason == "time"
    closed = train(problem, stop=[Gap(0.2, every=5, scenarios=200)], **options)
    assert closed.stop_reason == "gap"
    assert closed.iterations < 200
    with pytest.raises(InputError, match="risk-neutral"):
        train(problem, risk=AVERSE, stop=[Gap(0.1)], **options)


def test_a_policy_warm_starts_another_initial_state():
    policy = train(reservoir(), solver="highs", iterations=20).policy
    lower = replace(reservoir(), initial=np.array([180.0]))
    warm, cold = (train(lower, solver="highs", iterations=1, start=start) for start in (policy, None))
    assert cold.bound < warm.bound <= exact(lower) + 1e-6
