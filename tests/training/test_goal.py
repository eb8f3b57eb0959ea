"""A run with no limit, on any number of cores, and stopped at any moment."""

import numpy as np
import pytest

import jaxsddp
from jaxsddp.backend import threads
from jaxsddp.sddp import budget as grace
from jaxsddp.training import goal

CASE = {"stages": 12, "openings": 8}


@pytest.fixture(scope="module")
def problem():
    return jaxsddp.load("brazil", **CASE)


def test_with_no_limit_it_trains_until_the_gap_is_closed(problem):
    training = jaxsddp.train(problem)
    assert training.stop_reason == "gap"
    assert training.paths[-1] in (512, 2048)
    assert jaxsddp.upper_bound(training, "controlled", seed=99).gap < 1.2 * goal.GAP


def test_with_no_limit_the_clock_ends_it_at_the_latest(problem, monkeypatch):
    monkeypatch.setattr(goal, "SECONDS", 1e-3)
    assert jaxsddp.train(problem).stop_reason == "time"


def test_the_number_of_threads_changes_no_result(problem, monkeypatch):
    def run(count):
        monkeypatch.setattr(threads, "threads_in_use", lambda: count)
        training = jaxsddp.train(problem, stop=jaxsddp.PathLimit(200))
        return training.bounds.tolist(), training.pivots, jaxsddp.simulate(training, 200).total.tolist()

    assert run(1) == run(2) == run(5)


def test_a_limit_on_threads_holds_and_an_error_in_a_helper_comes_back():
    try:
        jaxsddp.use_threads(1)
        assert threads.threads_in_use() == 1
    finally:
        jaxsddp.use_threads()
    with pytest.raises(ZeroDivisionError):
        threads.side_by_side(lambda item: 1 / item, [3, 2, 1, 0, 4], lambda: None)
    with pytest.raises(jaxsddp.InputError, match="threads"):
        jaxsddp.use_threads(0)


class InTheWidePass:
    """Fires once the wide pass has made some cuts, and from then on."""

    name, watches = "asked", True
    before = fired = None

    def fires(self, trainer):
        if trainer.paths[-1] >= 120 and not self.fired:
            self.before = self.before or (trainer.iterations, cuts(trainer.policy()))
            self.fired = cuts(trainer.policy()) > self.before[1] + 300
        return bool(self.fired)


def cuts(policy):
    return sum(len(each.intercept) for nodes in policy.cuts for each in nodes)


@pytest.mark.parametrize(("call_off", "counted"), [(np.inf, 1), (0, 0)])
def test_a_wide_pass_that_is_stopped_keeps_its_cuts(problem, monkeypatch, call_off, counted):
    monkeypatch.setattr(grace, "HURRY", 0)
    monkeypatch.setattr(grace, "CALL_OFF", call_off)
    rule, whole = InTheWidePass(), jaxsddp.train(problem, stop=jaxsddp.PathLimit(300))
    stopped = jaxsddp.train(problem, stop=[rule, jaxsddp.PathLimit(300)])
    assert (stopped.stop_reason, stopped.iterations) == ("asked", rule.before[0] + counted)
    assert rule.before[1] + 300 < cuts(stopped.policy) < 0.8 * cuts(whole.policy)
    assert stopped.bound <= jaxsddp.upper_bound(whole, "controlled").high
