"""The kernel of a GPU, run on whatever device is at hand."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from batchlp import LP, Batch, CutPools, Simplex, Status, solve
from batchlp.products import highest_of
from batchlp.simplex.wide.narrowing import narrowing_loop
from experiments.random_lps import KINDS, compare
from tests.batchlp.batches import Opaque, bound_elsewhere, reference, stage_batch, wild_batch
from tests.batchlp.test_simplex import solved

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
def test_every_kind_of_lp_agrees_with_highs_without_fallback():
    for kind in KINDS:
        for seed in range(3):
            tally = compare(kind, seed, (14, 10), Simplex(50))
            assert tally["wrong"] == tally["fallback"] == 0 < tally["optimal"]


@pytest.mark.slow
def test_infeasible_and_unbounded_lps_with_cuts_are_proved_in_parts_of_a_batch():
    seen = set()
    for seed in range(12):
        batch = wild_batch(seed)
        solution, _ = solved(batch, Simplex(5))
        statuses, values = reference(batch)
        np.testing.assert_array_equal(solution.status, statuses)
        np.testing.assert_allclose(solution.value, values, atol=1e-8)
        assert (solution.bound[statuses == Status.INFEASIBLE] > 0).all()
        seen |= set(statuses)
    assert seen == {Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED}


@pytest.mark.slow
def test_cuts_of_any_class_give_certified_bounds_and_a_start_that_saves_pivots():
    batch = stage_batch(1, cuts=128)._replace(used=np.asarray(10))
    opaque = batch._replace(cuts=Opaque(batch.cuts))
    cold, start = solved(opaque, Simplex(12))
    np.testing.assert_allclose(cold.bound[:10], reference(batch)[1][:10], rtol=1e-9)
    assert not any(array[10:].any() for array in cold)

    other = stage_batch(2)
    moved = batch.lp._replace(row_lower=other.lp.row_lower, row_upper=other.lp.row_upper)
    moved = batch._replace(lp=moved, parameters=other.parameters)
    assert (bound_elsewhere(batch, cold, moved) <= reference(moved)[1] + 1e-9)[:10].all()
    assert solved(opaque, Simplex(12), start)[0].steps[0] == 0 < cold.steps[0]

    ruined = start._replace(basic=np.arange(len(start.basic)) % 2 == 0, x=np.full(len(start.x), np.nan))
    np.testing.assert_allclose(solved(opaque, Simplex(12), ruined)[0].value, cold.value, rtol=1e-9)


@pytest.mark.slow
def test_a_large_batch_starts_from_a_library_and_narrows():
    """Idle rows make the lanes large, so that a thousand are enough."""
    batch = stage_batch(0, size=1000, cuts=128)._replace(used=np.asarray(990))
    idle = (0, 0), (0, 64)
    tall = batch.lp._replace(
        matrix=np.pad(batch.lp.matrix, idle[::-1]),
        row_lower=np.pad(batch.lp.row_lower, idle, constant_values=-1),
        row_upper=np.pad(batch.lp.row_upper, idle, constant_values=1),
    )
    solution, _ = solved(batch._replace(lp=tall), Simplex(1000))
    np.testing.assert_array_equal(solution.status, [Status.OPTIMAL] * 990 + [0] * 10)
    np.testing.assert_allclose(solution.bound, solution.value, rtol=1e-8, atol=1e-8)
    checked = np.r_[np.argsort(solution.steps)[-20:], :990:33]
    np.testing.assert_allclose(solution.value[checked], reference(batch.at(checked))[1], rtol=1e-8)
    assert solution.steps.mean() < 4  # from cold it takes ten


@pytest.mark.slow
def test_degenerate_lps_with_more_breakpoints_than_candidates_need_no_fallback():
    """Assigning 20 jobs at a cost of 0 or 1 each: almost every pivot gains nothing."""
    rng = np.random.default_rng(0)
    jobs = 20
    matrix = np.vstack([np.kron(np.ones(jobs), np.eye(jobs)), np.kron(np.eye(jobs), np.ones(jobs))])
    cost = 1.0 * (rng.random(jobs**2) > 0.08)
    loads = np.tile(rng.integers(1, 4, (6, jobs)), 2).astype(float)
    lps = LP(cost, matrix, loads, loads, np.zeros(jobs**2), np.ones(jobs**2))
    solution = solve(lps, Simplex(6), fallback=False)
    best = [linprog(cost, A_eq=matrix, b_eq=load, bounds=(0, 1)).fun for load in loads]
    np.testing.assert_allclose([solution.value, solution.bound], [best] * 2, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("pools", [1, 2])
def test_cuts_too_wide_to_write_out(pools):
    """The least θ above 200 random planes in 40 coordinates, of which 36 are parameters."""
    rng = np.random.default_rng(0)
    cuts = [np.insert(rng.normal(size=(200, 40)), 4, -1, axis=1) for _ in range(pools)]
    bounds = np.r_[np.ones(4), np.inf]
    lp = LP(np.eye(5)[4], np.ones((1, 5)), np.full(1, -np.inf), np.full(1, np.inf), -bounds, bounds)
    batch = Batch(lp, CutPools.of(cuts), rng.normal(size=(8, 36)), np.arange(8) % pools, np.asarray(8))
    np.testing.assert_allclose(solved(batch, Simplex(8))[0].bound, reference(batch)[1], rtol=1e-9)


def test_many_points_find_their_highest_row_however_many_are_in_use():
    rows, points = np.random.default_rng(0).normal(size=(2, 8192, 3))
    search = jax.jit(lambda rows, in_use: highest_of(rows, in_use)(points))
    for in_use in 5, 257, 4097:
        found = search(np.where(np.arange(8192)[:, None] < in_use, rows, 0.0), in_use)[::16]
        heights = points[::16] @ rows[:in_use].T
        violated = heights.max(axis=1) > 0
        np.testing.assert_array_equal(found[violated], heights.argmax(axis=1)[violated])


class Targets(NamedTuple):
    counts: jax.Array

    def at(self, lanes):
        return Targets(self.counts[lanes])


def test_a_narrowing_loop_finishes_every_lane_and_spends_little_on_those_that_have():
    def advance(targets, state):
        count, _, widths = state
        return jnp.minimum(count + 1, targets.counts), count + 1 < targets.counts, widths + len(count)

    targets = np.random.default_rng(0).geometric(0.3, 256)
    first = jnp.zeros(256, int), jnp.ones(256, bool), jnp.zeros(256, int)
    counts, _, widths = narrowing_loop(advance, lambda state: state[1], Targets(jnp.asarray(targets)), first, [64, 16])
    np.testing.assert_array_equal(counts, targets)
    assert widths[targets.argmax()] < 2 * targets.sum() < 256 * targets.max() / 2
