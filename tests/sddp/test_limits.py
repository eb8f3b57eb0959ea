"""The limit on the memory of the cuts."""

import numpy as np
import pytest

import jaxsddp as sddp
from jaxsddp.errors import InputError
from jaxsddp.runs.run import open_run, save_run
from jaxsddp.sddp.selection import Limits
from jaxsddp.training.start import untrained

pytestmark = pytest.mark.filterwarnings("ignore:the cuts have reached their limit")

PROBLEM = sddp.load("brazil", stages=4, openings=4)
BYTES_A_CUT = 4 * 8 * (len(PROBLEM.states) + len(PROBLEM.exogenous_states) + 1)  # in all the stages


def trained(cuts, iterations, **options):
    method = sddp.Method(forward_paths=3, selection=sddp.LevelOne(gigabytes=(cuts + 0.5) * BYTES_A_CUT / 1e9))
    return sddp.train(PROBLEM, iterations=iterations, method=method, solver="highs", **options)


def sizes(policy):
    return [len(cuts.intercept) for (cuts,) in policy.cuts]


@pytest.mark.slow
def test_a_run_stays_within_its_limit_and_below_the_optimum_and_resumes_bit_for_bit(tmp_path):
    seen = []
    with pytest.warns(UserWarning, match="only its 4 most used"):
        run = trained(4, 12, observe=lambda run: seen.append(max(sizes(run.policy()))))
    assert max(seen) <= 4 < max(sizes(trained(1000, 12).policy))
    assert {len(states) for states in run.trial_states} == {8}
    optimum = sddp.exact(PROBLEM)
    assert 0.9 * optimum < run.bound <= optimum * (1 + 1e-9)

    save_run(trained(4, 6), tmp_path)
    saved = open_run(tmp_path).training
    resumed = sddp.train(saved.policy.problem, iterations=12, start=saved, solver="highs")
    assert resumed.bounds.tolist() == run.bounds.tolist()
    assert all(map(np.array_equal, resumed.trial_states, run.trial_states))


def test_only_level_one_has_a_limit_and_it_must_be_positive():
    policy = untrained(PROBLEM, sddp.Expectation(), sddp.Method()).policy
    for selection in (None, sddp.Exact(), sddp.LevelOne(gigabytes=np.inf)):
        assert Limits.of(selection, policy) == (np.inf, np.inf)
    with pytest.raises(InputError, match="must be positive"):
        sddp.LevelOne(gigabytes=0)
