import jax
import jax.numpy as jnp
import numpy as np
import pytest

from batchlp import LP, Highs, Simplex, Status, solve
from batchlp.fallback import settle
from experiments.random_lps import KINDS, compare, random_batch
from tests.batchlp.batches import bound_elsewhere, reference, stage_batch, wild_batch

run = jax.jit(lambda solver, batch, start: solver.solve(batch, start), static_argnums=0)


def solved(batch, solver=Simplex(), start=None):  # noqa: B008
    solution, start = run(solver, batch, solver.cold(batch) if start is None else start)
    return jax.tree.map(np.asarray, solution), start


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "shared"])
def test_every_kind_of_lp_agrees_with_highs_without_fallback(kind):
    for seed in range(3):
        tally = compare(kind, seed, (14, 10), Simplex())
        assert tally["wrong"] == tally["fallback"] == 0
        assert tally["optimal"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [1, 5])
def test_cuts_outside_the_basis_give_the_optimum_over_all_cuts(x64, lanes):
    for seed in range(5):
        batch = stage_batch(seed, cuts=128)
        solution, _ = solved(batch, Simplex(lanes))
        assert (solution.status == Status.OPTIMAL).all()
        np.testing.assert_allclose(solution.value, reference(batch)[1], rtol=1e-9)
        np.testing.assert_allclose(solution.bound, solution.value, rtol=1e-9)


def test_a_bound_stays_below_the_optimum_when_limits_and_parameters_move(x64):
    batch, other = stage_batch(1), stage_batch(2)
    moved = batch._replace(
        lp=batch.lp._replace(**{side: getattr(other.lp, side) for side in ("row_lower", "row_upper")})
    )
    moved = moved._replace(parameters=other.parameters)
    assert (bound_elsewhere(batch, solved(batch)[0], moved) <= reference(moved)[1] + 1e-9).all()


def test_a_hot_start_saves_pivots_and_padding_is_not_solved(x64):
    batch = stage_batch(3)._replace(used=np.asarray(1))
    cold, start = solved(batch)
    hot, _ = solved(batch, start=start)
    assert cold.steps[0] > 3
    assert hot.steps[0] == 0
    assert hot.value[0] == pytest.approx(cold.value[0])
    assert not cold.x[1:].any()


@pytest.mark.slow
def test_a_change_of_costs_with_cuts_in_the_slots_takes_few_pivots(x64):
    batch = stage_batch(6, varying=True)
    batch.lp.cost[:, :2] = np.random.default_rng(0).uniform(-5, 5, (12, 2))
    solution, _ = solved(batch)
    np.testing.assert_allclose(solution.value, reference(batch)[1], rtol=1e-9)
    assert solution.steps.max() < 40


def test_a_ruined_start_is_repaired(x64):
    batch = stage_batch(4)
    _, start = solved(batch._replace(used=np.asarray(1)))
    ruined = start._replace(basic=np.arange(len(start.basic)) % 2 == 0, x=np.full(len(start.x), np.nan))
    np.testing.assert_allclose(solved(batch, start=ruined)[0].value, reference(batch)[1], rtol=1e-9)


@pytest.mark.slow
def test_infeasible_and_unbounded_lps_with_cuts_are_proved_in_the_kernel(x64):
    seen = set()
    for seed in range(12):
        batch = wild_batch(seed)
        (solution, _), (statuses, values) = solved(batch), reference(batch)
        np.testing.assert_array_equal(solution.status, statuses)
        np.testing.assert_allclose(solution.value, values, atol=1e-8)
        assert (solution.bound[statuses == Status.INFEASIBLE] > 0).all()
        seen |= set(statuses)
    assert seen == {Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED}


def test_a_failed_lp_goes_to_highs_alone(x64):
    batch = stage_batch(5)
    solution, _ = solved(batch)
    broken = solution._replace(status=np.where(np.arange(12) == 7, 0, solution.status), value=np.zeros(12))
    settled, count = settle(batch, broken)
    assert count == 1
    np.testing.assert_allclose(settled.value, np.where(np.arange(12) == 7, solution.value, 0), rtol=1e-8)


BEALE = LP(
    cost=np.array([-0.75, 150, -0.02, 6]),
    matrix=np.array([[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]]),
    row_lower=np.full(3, -np.inf),
    row_upper=np.array([0.0, 0, 1]),
    lower=np.zeros(4),
    upper=np.full(4, np.inf),
)


@pytest.mark.slow
def test_beales_cycling_example_and_crossed_bounds():
    assert float(solve(BEALE, fallback=False).value) == pytest.approx(-0.05)
    assert int(solve(BEALE._replace(upper=np.array([1, -1.0, 1, 1]))).status) == Status.INFEASIBLE


@pytest.mark.slow
def test_the_gradient_under_jit_and_vmap_matches_finite_differences(x64):
    rng = np.random.default_rng(0)
    lps = random_batch("boxed", rng, 4, 6)[0].at(np.arange(6))
    lps = lps._replace(cost=rng.normal(size=(6, 6)), row_upper=lps.row_upper + 1, upper=lps.upper + 1)
    lps = lps._replace(row_lower=lps.row_lower - 0.5, lower=lps.lower - 0.5)
    gradient = jax.jit(jax.vmap(jax.grad(lambda lp: solve(lp).value)))(jax.tree.map(jnp.asarray, lps))
    direction = jax.tree.map(lambda array: rng.normal(size=array.shape), lps)
    up, down = (solve(jax.tree.map(lambda a, d, h=h: a + h * d, lps, direction), Highs()).value for h in (1e-6, -1e-6))
    slope = sum((np.asarray(g) * d).reshape(6, -1).sum(axis=1) for g, d in zip(gradient, direction, strict=True))
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


def test_bad_arrays_are_named():
    with pytest.raises(ValueError, match="cost holds a NaN"):
        solve(BEALE._replace(cost=np.full(4, np.nan)))
    with pytest.raises(ValueError, match="row_upper has shape"):
        solve(BEALE._replace(row_upper=np.zeros(2)))
    with pytest.raises(ValueError, match="float64"):
        jax.jit(lambda cost: solve(BEALE._replace(cost=cost)).value)(BEALE.cost)
