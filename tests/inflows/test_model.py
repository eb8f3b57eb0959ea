import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsddp.errors import InputError
from jaxsddp.inflows import History
from tests.inflow_models import LEVEL, MODELS, NAMES, SHAPE, next_inflow

RECENT = np.array([[1.0, 2.0], [90.0, 30.0], [120.0, 55.0]])


@pytest.mark.parametrize("name", [name for name in MODELS if name != "historical"])
@pytest.mark.parametrize("month", [0, 1, 7, 23])
def test_a_transition_is_the_formula_on_numpys_draws(name, month):
    model = MODELS[name]
    after = model.transition(month, 6, np.random.default_rng(3)).advance(model.state(month, RECENT))
    noise = np.random.default_rng(3).multivariate_normal([0, 0], model.covariance[month % 12], 6)
    assert_allclose(after[:, :2], [next_inflow(model, month % 12, RECENT, draw) for draw in noise])
    assert_array_equal(after[:, 2:], np.tile(RECENT[-1], (6, model.order - 1)))


def test_an_unknown_past_is_typical():
    model = MODELS["multiplicative"]
    assert_array_equal(model.state(1), [*LEVEL[0], *LEVEL[11]])
    assert_array_equal(model.state(1, [7.0, np.nan]), [7, LEVEL[0, 1], *LEVEL[11]])
    assert model.states == ("inflow[North]", "inflow[South]", "inflow_lag1[North]", "inflow_lag1[South]")


def test_a_replay_sets_the_inflows_and_ages_the_lags():
    model = MODELS["additive vector"]
    after = model.replay([[5, 6], [7, 8]]).advance(model.state(0, RECENT))
    assert_array_equal(after, [[5, 6, 120, 55], [7, 8, 120, 55]])


@pytest.mark.parametrize(("openings", "counts"), [(5, [1] * 5), (3, [1] * 3), (12, [2, 2, 2, 3, 3])])
def test_historical_years_appear_evenly_and_whole(openings, counts):
    model = MODELS["historical"]
    drawn = model.transition(4, openings, np.random.default_rng(0)).advance(model.state(4))
    rows, found = np.unique(drawn, axis=0, return_counts=True)
    assert sorted(found) == counts
    assert all(row in model.inflows[:, 4].tolist() for row in rows.tolist())


def test_a_simulation_without_noise_decays_to_the_level():
    model = replace(MODELS["multiplicative vector"], covariance=0 * SHAPE)
    inflows = model.simulate(240, 2, start=3, recent=RECENT)
    assert_allclose(inflows[0, 0], next_inflow(model, 3, RECENT, 0))
    assert_allclose(inflows[1, -12:], np.roll(LEVEL, -3, axis=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"names": ("A", "A")}, "distinct"),
        ({"level": LEVEL[:11]}, r"level must have shape \(12, 2\)"),
        ({"level": LEVEL * [1, 0]}, "positive levels.*South"),
        ({"coefficients": np.zeros((12, 2))}, "coefficients must have shape"),
        ({"coefficients": np.full((12, 1, 2), np.nan)}, "not a finite number"),
        ({"covariance": np.tile([[1.0, 2.0], [2.0, 1.0]], (12, 1, 1))}, "covariance of Jan"),
    ],
)
def test_a_malformed_model_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        replace(MODELS["multiplicative"], **change)


def test_inflows_for_the_wrong_number_of_sites_are_refused():
    with pytest.raises(InputError, match="each of 2 sites"):
        MODELS["additive"].replay([1, 2, 3, 4])


def test_windows_fill_gaps_and_stay_within_the_record():
    series = np.repeat(np.arange(48.0)[:, None], 2, axis=1)
    series[:3] = series[-2:] = series[16, 0] = np.nan
    history = History(NAMES, series.reshape(4, 12, 2), 2000)
    years, inflows = history.windows(2, 20)
    assert years == [2001, 2002]
    assert_array_equal(inflows[1, :, 1], np.arange(26, 46))
    assert inflows[0, 2, 0] == np.mean([4, 28, 40])
    assert history.gaps.tolist() == [1, 0]
    with pytest.raises(InputError, match="no run of 44 months"):
        history.windows(3, 44)


def test_drawing_openings_needs_only_numpy():
    script = (
        "import sys; from tests.inflow_models import MODELS; MODELS['additive'].simulate(2); "
        "assert not {'jax', 'optax', 'scipy', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=__file__.rpartition("tests")[0])
