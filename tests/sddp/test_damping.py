import json
import subprocess
import sys

import numpy as np
import pytest

import jaxsddp as sddp
from jaxsddp.sddp.stabilisation import DampingAndTrustRegion, damped, next_centre, stabilised


@pytest.mark.slow
def test_many_reservoirs_get_a_better_bound_from_the_same_lps():
    problem = sddp.load("cascade", stages=8, openings=4)
    plain, damped = (sddp.train(problem, iterations=15, method=sddp.Method(damping=most)) for most in (0, None))
    assert damped.lp_solves == plain.lp_solves
    assert damped.bound > plain.bound


def test_a_lattice_is_damped_only_on_request(shared):
    gas = sddp.load(shared / "formats/msplib/(17_0)_100")  # of 24 states
    assert [sddp.Method(damping=most).damping_on(gas) for most in (None, 0.3)] == [0, 0.3]


@pytest.mark.slow
def test_few_states_are_damped_only_on_request_and_still_converge():
    problem = sddp.load("tiny", stages=4, openings=3)
    assert sddp.Method().damping_on(problem) == 0
    damped = sddp.train(problem, iterations=150, method=sddp.Method(damping=0.5), solver="highs")
    assert damped.bound == pytest.approx(sddp.exact(problem), rel=1e-7)


def damping(centre, endogenous, paths):
    unit = np.full(endogenous, 4.0)
    return stabilised(
        DampingAndTrustRegion(0.5, 0.0, unit, np.zeros(centre.shape, int)), centre, unit, paths, may_damp=True
    )


def test_only_endogenous_states_move_and_less_as_the_paths_add_up():
    centre = np.full((2, 3), np.nan)
    assert not damping(centre, endogenous=2, paths=1).share.any()
    centre = next_centre(centre, np.array([1]), np.array([[[2.0, 4.0, 6.0], [4.0, 8.0, 0.0]]]), feasible=True)
    assert centre[1].tolist() == [3.0, 6.0, 3.0]
    moved = [damped(damping(centre, 2, paths), np.zeros((1, 3)), 1)[0].tolist() for paths in (1, 8, 100)]
    assert moved == [[1.5, 3, 0], [0.375, 0.75, 0], [0, 0, 0]]


def test_nothing_moves_after_an_infeasible_path():
    centre = np.ones((2, 1))
    assert damping(centre, 1, 1).share[1].all()
    centre = next_centre(centre, np.array([1]), np.ones((1, 1, 1)), feasible=False)
    assert not damping(centre, 1, 1).share.any()


@pytest.mark.parametrize("damping", [-0.1, 1, float("nan"), "half"])
def test_a_bad_damping_is_refused(damping):
    with pytest.raises(sddp.InputError, match="the damping"):
        sddp.Method(damping=damping)


@pytest.mark.slow
def test_the_command_line_passes_its_damping_on_and_names_it():
    command = "-m jaxsddp train tiny --stages 3 --iterations 3 --solver highs --simulations 0 --damping 0.3 --json"
    done = subprocess.run([sys.executable, *command.split()], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["method"].endswith(", damped")


@pytest.mark.parametrize(("openings", "share"), [([1, 1, 2], 0.0), ([1, 2, 2], 0.5)])
def test_a_mean_value_start_needs_no_damping_if_only_the_last_stage_is_random(openings, share):
    problem = sddp.load("cascade", stages=3, openings=openings)
    assert [stage.openings for stage in problem.stages] == openings
    assert sddp.Method().damping_on(problem, started_from_mean_value=True) == share
    assert sddp.Method().damping_on(problem) == 0.5
