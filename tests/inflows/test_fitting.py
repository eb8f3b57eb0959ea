from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from jaxsddp.errors import InputError
from jaxsddp.formats.cases.histories import read_history
from jaxsddp.inflows import History, diagnose, fit
from tests.inflow_models import MODELS, SHAPE, synthetic_history

SHORT = synthetic_history(MODELS["multiplicative"], 30)


@cache
def long_history(name):
    return synthetic_history(MODELS[name], 8000)


def assert_recovered(fitted, model, tolerance=0.08):
    assert_allclose(fitted.level, model.level, rtol=tolerance / 2)
    assert_allclose(fitted.coefficients, model.coefficients, atol=tolerance)
    assert_allclose(fitted.covariance, model.covariance, atol=tolerance * model.covariance.max())


def with_value(history, value, where=(3, 4, 1)):
    inflows = history.inflows.copy()
    inflows[where] = value
    return replace(history, inflows=inflows)


def test_the_fit_reproduces_the_published_brazilian_model(shared):
    folder = shared / "data" / "brazil"

    def published(name):
        return np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1, encoding="utf-8")[:, 1:]

    model = fit(read_history(folder))
    assert_allclose(model.level, published("exp_mu"), rtol=1e-9)
    assert_allclose(model.coefficients[:, 0], published("gamma"), rtol=1e-9)
    assert_allclose(model.covariance, [published(f"sigma_{month}") for month in range(12)], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["multiplicative", "multiplicative vector", "additive", "additive vector"])
def test_periodic_models_recover_known_parameters(name):
    family = name.split()[0]
    fitted = fit(long_history(name), family, order=2, vector="vector" in name, likelihood=family == "multiplicative")
    assert_recovered(fitted, MODELS[name])


@pytest.mark.slow
def test_the_papers_fit_recovers_known_parameters_when_the_noise_is_modest():
    model = replace(MODELS["multiplicative vector"], covariance=0.004 * SHAPE)
    assert_recovered(fit(synthetic_history(model, 8000), order=2, vector=True), model)


def test_the_papers_fit_runs_wet_when_the_noise_is_large_and_likelihood_does_not():
    history, level = long_history("multiplicative vector"), MODELS["multiplicative vector"].level
    paper, likeliest = (fit(history, order=2, vector=True, likelihood=choice).level for choice in (False, True))
    assert (paper / level).mean() > 1.04
    assert (likeliest / level).mean() == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_lognormals_recover_known_parameters_at_the_peak_of_the_likelihood():
    history, model = long_history("lognormal"), MODELS["lognormal"]
    fitted = fit(history, "lognormal")
    assert_allclose(fitted.floor, model.floor, rtol=0.15)
    assert_allclose(fitted.log_mean, model.log_mean, atol=0.12)
    assert_allclose(fitted.covariance, model.covariance, atol=0.05)
    _, floor, median = stats.lognorm.fit(history.inflows[:, 5, 1])
    assert (fitted.floor[5, 1], np.exp(fitted.log_mean[5, 1])) == pytest.approx((floor, median), rel=1e-4)


def test_lognormals_fit_a_short_record_that_leans_the_wrong_way_or_never_varies():
    inflows = np.stack([500 - SHORT.inflows[:6, :, 0], np.full((6, 12), 7.0)], axis=-1)
    fitted = fit(replace(SHORT, inflows=inflows), "lognormal")
    variance = np.einsum("mss->ms", fitted.covariance)
    assert_allclose(fitted.floor + np.exp(fitted.log_mean + variance / 2), inflows.mean(axis=0), rtol=0.02)


def test_historical_openings_are_the_whole_years():
    gappy = with_value(SHORT, np.nan)
    assert_array_equal(fit(gappy, "historical", gaps="skip").inflows, np.delete(SHORT.inflows, 3, axis=0))
    assert fit(gappy, "historical").inflows[3, 4, 1] == pytest.approx(np.nanmean(gappy.inflows[:, 4, 1]))


def test_skipping_many_gaps_keeps_the_parameters_that_filling_them_loses():
    history, model = long_history("additive"), MODELS["additive"]
    gappy = with_value(history, np.nan, np.random.default_rng(0).random(history.inflows.shape) < 0.2)
    skipped, filled = (fit(gappy, "additive", order=2, gaps=gaps) for gaps in ("skip", "mean"))
    assert_recovered(skipped, model, tolerance=0.12)
    assert (filled.coefficients[:, 0] - model.coefficients[:, 0]).mean() < -0.05


def test_a_dry_site_has_no_memory_and_no_noise():
    fitted = fit(with_value(SHORT, 0.0, (..., 1)), "additive", order=2, vector=True)
    assert_allclose(fitted.simulate(24, 3)[..., 1], 0, atol=1e-9)


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        (with_value(SHORT, 0.0), {}, "'South' in May 1984 is 0.*additive"),
        (with_value(SHORT, np.nan, (..., 4, 1)), {}, "0 values for May at 'South'"),
        (SHORT, {"order": 15, "vector": True}, "Jan at 'North' has 28 usable years.*at least 32"),
        (SHORT, {"order": 0}, "from 1 to 24"),
        (SHORT, {"model": "arima"}, "unknown inflow model"),
        (SHORT, {"gaps": "zero"}, "'mean' or 'skip'"),
        (SHORT, {"model": "lognormal", "order": 2}, "no memory"),
        (SHORT, {"model": "additive", "likelihood": True}, "only the multiplicative"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(history, options, message):
    with pytest.raises(InputError, match=message):
        fit(history, **options)


def test_the_annual_correlation_gives_many_sites_their_dry_years_together():
    """Ten sites share a slow departure, and each has quick noise of its own on top."""
    rng = np.random.default_rng(0)
    shared = signal.lfilter([1], [1, -0.9], rng.normal(size=200 * 12)).reshape(200, 12, 1)
    history = History(tuple("abcdefghij"), 100 + shared + 3 * rng.normal(size=(200, 12, 10)), 1800)
    plain, annual = (fit(history, "additive", order=3, annual_correlation=flag) for flag in (False, True))
    assert_array_equal(annual.coefficients, plain.coefficients)
    assert_allclose(np.einsum("mss->ms", annual.covariance), np.einsum("mss->ms", plain.covariance))
    plain, annual = diagnose(plain, history), diagnose(annual, history)
    assert plain.simulated.annual_variation < 0.6 * plain.observed.annual_variation
    assert annual.simulated.annual_variation == pytest.approx(annual.observed.annual_variation, rel=0.15)
    assert ["hides droughts" in " ".join(each.warnings) for each in (plain, annual)] == [True, False]
