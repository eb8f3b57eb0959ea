from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsddp.errors import InputError
from jaxsddp.inflows import Additive, diagnose, fit
from jaxsddp.inflows.statistics import covariance
from tests.inflow_models import LEVEL, NAMES, synthetic_history

# North is an AR(2) and South an AR(1), each the same in every month.
MODEL = Additive(NAMES, LEVEL, np.tile([[0.5, 0.6], [0.3, 0.0]], (12, 1, 1)), np.tile(4 * np.eye(2), (12, 1, 1)))
HISTORY = synthetic_history(MODEL, 500)


def test_statistics_match_their_closed_forms():
    found = diagnose(MODEL, HISTORY)
    for statistics in (found.observed, found.simulated):
        assert_allclose(statistics.partial_autocorrelation[:3], [[0.5 / 0.7, 0.6], [0.3, 0], [0, 0]], atol=0.03)
        assert_allclose(statistics.mean, LEVEL, atol=0.5)
        assert_allclose(statistics.spread[:, 1], 2 / np.sqrt(1 - 0.6**2), rtol=0.1)
        assert_allclose((statistics.wet - statistics.dry)[:, 1], 2 * 1.645 * 2.5, rtol=0.12)
        assert_allclose(statistics.correlation, np.eye(2), atol=0.05)
    assert found.warnings == []


@pytest.mark.parametrize(
    ("model", "warning"),
    [
        (fit(HISTORY, "additive"), "memory at North (lag 2)."),
        (replace(MODEL, level=LEVEL * [1, 1.2]), "mean is off the history's at South (+20%)."),
        (replace(MODEL, covariance=4 * MODEL.covariance), "spread is off"),
        (replace(MODEL, level=LEVEL * [1, 0.1]), "negative at South"),
    ],
)
def test_a_poor_model_is_warned_of(model, warning):
    assert warning in " ".join(diagnose(model, HISTORY).warnings)


def test_an_unstable_model_is_refused():
    with pytest.raises(InputError, match="unstable"):
        diagnose(replace(MODEL, coefficients=2 * MODEL.coefficients), HISTORY)


def test_pairs_that_contradict_each_other_still_give_a_covariance():
    x, gap = np.array([1.0, -1.0, 2.0, -2.0]), np.full(4, np.nan)
    samples = np.vstack([np.c_[x, x, gap], np.c_[gap, x, x], np.c_[x, gap, -x]])
    found = covariance(samples)
    assert np.linalg.eigvalsh(found)[0] > -1e-12
    assert_allclose(np.diag(found), np.nanvar(samples, axis=0, ddof=1))
