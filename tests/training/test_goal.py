"""A run with no limit, and one that is stopped at any moment."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import jaxsddp
from jaxsddp.training import goal

CASE = {"stages": 12, "openings": 8}


@pytest.fixture(scope="module")
def problem():
    return jaxsddp.load("brazil", **CASE)


@pytest.mark.slow
def test_with_no_limit_it_trains_until_the_gap_is_closed(problem):
    training = jaxsddp.train(problem)
    assert training.stop_reason == "gap"
    assert training.paths[-1] in (512, 2048)
    assert jaxsddp.upper_bound(training, "controlled", seed=99).gap < 1.2 * goal.GAP


def test_with_no_limit_the_clock_ends_it_at_the_latest():
    small = jaxsddp.load("tiny", stages=3, openings=3)
    begun = jaxsddp.train(small, iterations=1, solver="highs")
    late = jaxsddp.train(small, start=replace(begun, seconds=np.array([goal.SECONDS])), solver="highs")
    assert (late.stop_reason, late.iterations) == ("time", 1)


@pytest.mark.parametrize(("seconds", "is_measured"), [(50, True), (119, False)])
def test_the_gap_is_not_measured_when_time_is_nearly_up(seconds, is_measured):
    closed = SimpleNamespace(fires=lambda run: True)
    state = SimpleNamespace(history=None, started_from_mean_value=False, held_by_trust_region=False)
    run = SimpleNamespace(iterations=2, paths=[200, 512], bounds=[1.0, 1.0], bound=1.0, seconds=seconds, state=state)
    assert goal._AtMilestones(closed).fires(run) == is_measured


def cuts(policy):
    return sum(len(each.intercept) for nodes in policy.cuts for each in nodes)


class InTheWidePass:
    """Fires once the wide pass has made some cuts, and from then on. It may then let the grace run out."""

    name, watches = "asked", True
    before = fired = None

    def __init__(self, seconds_pass):
        self.seconds_pass = seconds_pass

    def fires(self, run):
        if run.paths[-1] >= 120 and not self.fired:
            self.before = self.before or (run.iterations, cuts(run.policy()))
            self.fired = cuts(run.policy()) > self.before[1] + 300
            if self.fired:  # the clock stands at the request, and then once more so much later
                now = run.context.budget.clock()
                run.context.budget.clock = partial(next, iter([now]), now + self.seconds_pass)
        return bool(self.fired)


@pytest.mark.slow
@pytest.mark.parametrize(("seconds_pass", "counted"), [(1.2, 1), (1.6, 0)])
def test_a_wide_pass_that_is_stopped_hurries_or_is_cancelled_and_keeps_its_cuts(problem, seconds_pass, counted):
    rule, whole = InTheWidePass(seconds_pass), jaxsddp.train(problem, stop=jaxsddp.PathLimit(300))
    stopped = jaxsddp.train(problem, stop=[rule, jaxsddp.PathLimit(300)])
    assert (stopped.stop_reason, stopped.iterations) == ("asked", rule.before[0] + counted)
    assert rule.before[1] + 300 < cuts(stopped.policy) < 0.8 * cuts(whole.policy)
    assert stopped.bound <= jaxsddp.upper_bound(whole, "controlled").high
