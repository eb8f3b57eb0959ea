import pytest

import jaxsddp as sddp
from batchlp import Highs
from jaxsddp.backend.executor import Backend
from jaxsddp.sddp.budget import Budget
from jaxsddp.sddp.schedule import Schedule
from tests.problems import random_problem
from tests.sddp.test_training import AVERSE, assert_meets


@pytest.mark.slow
def test_growing_paths_beat_the_plain_method_for_the_same_number_of_lps():
    problem = sddp.load("brazil", stages=60, openings=8)
    plain = sddp.train(problem, iterations=300)
    growing = sddp.train(problem, stop=[sddp.PathLimit(300)])
    assert (growing.stop_reason, growing.paths[-1]) == ("paths", 300)
    assert growing.lp_solves <= plain.lp_solves
    assert growing.iterations < 70
    assert growing.bound > 1.02 * plain.bound

    resumed = sddp.train(
        problem, stop=[sddp.PathLimit(300)], start=sddp.train(problem, stop=[sddp.PathLimit(300), Pause()])
    )
    assert resumed.bounds.tolist() == growing.bounds.tolist()


class Pause:
    name = "paused"

    def fires(self, trainer):
        return trainer.iterations == 25


@pytest.mark.slow
def test_the_default_meets_the_optimum_of_a_small_tree():
    problem = random_problem("first", 3)
    assert_meets(sddp.train(problem, risk=AVERSE, solver="highs"), sddp.exact(problem, AVERSE))


@pytest.mark.parametrize(
    ("reuses_duals", "limit", "ends"),
    [
        (False, 1000, [1000]),
        (False, 2000, [512, 2000]),
        (True, 300, [300]),
        (True, 2000, [128, 256, 2000]),
        (True, 4000, [128, 256, 512, 4000]),
    ],
)
def test_wide_passes_end_at_the_milestones_that_leave_room_for_the_last(reuses_duals, limit, ends):
    done, wide = 0, []
    schedule = Schedule.of(None, 100, float("inf"), reuses_duals)
    while done < limit:
        paths = schedule.paths(done, limit - done, cuts_a_step=1000)
        wide += [done + paths] * (paths > max(1, done // 8))
        done += paths
    assert wide == ends


@pytest.mark.parametrize("limit", [5, 300, 2000, 2048, 10_000])
def test_where_narrow_passes_save_no_time_few_passes_lead_to_the_same_last_one(limit):
    def passes(narrowest):
        schedule, widths = Schedule.of(None, 100, float("inf"), True, narrowest), []
        while (done := sum(widths)) < limit:
            widths.append(schedule.paths(done, limit - done, cuts_a_step=1000))
        return widths

    usual, few = passes(1), passes(8)
    assert sum(few) == limit
    assert len(few) <= len(usual) / 3
    assert few[-1] >= 0.9 * usual[-1]


@pytest.mark.parametrize(("paths", "sizes"), [(1, [1]), (5, [5]), (6, [3, 3]), (41, [10, 10, 10, 11])])
def test_pieces_come_in_pairs_unless_the_paths_are_few(paths, sizes):
    assert [*map(len, Backend.of(Highs()).split(paths, most=20))] == sizes


def test_a_pass_is_cut_to_the_time_left():
    now = [0.0]
    budget = Budget(most_seconds=50, clock=lambda: now[0], began=0.0)
    taken = []
    for _, paths in budget.backwards(11, 10, done=0, fixed=None):
        taken.append(paths)
        now[0] += paths
    assert taken[0] == 10
    assert 45 <= now[0] <= 51
