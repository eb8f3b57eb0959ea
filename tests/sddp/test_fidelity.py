"""The choice between exact and relaxed stages, on runs whose bounds follow a formula."""

import itertools
import math

from jaxsddp.sddp.fidelity import Fidelity
from jaxsddp.sddp.history import History


def run(relaxed_cost, ceiling, iterations=600):
    """Each iteration closes 2% of the way to its own limit: 100 if it is exact, and else the ceiling."""
    history = History(1.0, -math.inf, [], [0], [], [], [], None, None)
    fidelity, bound, steps = Fidelity(is_relaxed=True), 0.0, []
    for _ in range(iterations):
        relaxed = fidelity.is_relaxed
        gain = 0.02 * max(0.0, (ceiling if relaxed else 100.0) - bound)
        bound += gain
        history = history.after(bound, paths=1, forward_cost=0.0)
        fidelity = fidelity.after(history, relaxed_cost if relaxed else 1.0, added_cuts=gain > 0)
        steps.append((relaxed, bound, fidelity.work))
    return steps


def exact_iterations_to_reach(bound):
    return next(count for count in itertools.count() if 100 * (1 - 0.98**count) >= bound)


def work_to_reach(bound, steps):
    return next(work for _, reached, work in steps if reached >= bound)


def test_a_cheap_and_close_relaxation_does_most_of_the_climb_and_the_exact_stages_end_it():
    steps = run(relaxed_cost=0.1, ceiling=99.0)
    assert work_to_reach(98.0, steps) < exact_iterations_to_reach(98.0) / 5
    assert steps[-1][1] > 99.99
    assert not any(relaxed for relaxed, _, _ in steps[-100:])


def test_a_crude_relaxation_is_left_for_good():
    steps = run(relaxed_cost=0.1, ceiling=50.0)
    first_exact = [relaxed for relaxed, _, _ in steps].index(False)
    assert sum(relaxed for relaxed, _, _ in steps[first_exact:]) <= 1
    assert steps[first_exact][2] < exact_iterations_to_reach(50.0)


def test_a_flat_bound_keeps_the_relaxation_for_a_time_if_the_paths_cost_far_more():
    def relaxed_paths(forward_cost):
        history, fidelity = History(1.0, -math.inf, [], [0], [], [], [], None, None), Fidelity(is_relaxed=True)
        while fidelity.is_relaxed:
            history = history.after(10.0, paths=1, forward_cost=forward_cost)
            fidelity = fidelity.after(history, 1.0, added_cuts=True)
        return fidelity.relaxed_paths

    assert (relaxed_paths(10.5), relaxed_paths(50.0)) == (25, 200)


def test_passes_are_as_wide_as_the_paths_of_their_own_fidelity_allow():
    fidelity = Fidelity(is_relaxed=True, relaxed_paths=90)
    assert (fidelity.own_paths(100), fidelity._replace(is_relaxed=False).own_paths(100)) == (90, 10)
