import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxsddp.errors import InputError
from jaxsddp.inflows import Sampling

COVARIANCE = np.array([[0.04, 0.03, -0.01], [0.03, 0.16, 0.0], [-0.01, 0.0, 0.09]])
SPREAD = np.sqrt(np.diag(COVARIANCE))
SCHEMES = ["monte-carlo", "latin-hypercube", "sobol"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_draws_the_distribution_and_follows_its_seed(scheme):
    draws, again = (Sampling(scheme).normal(np.random.default_rng(0), COVARIANCE, 20_000) for _ in range(2))
    assert_array_equal(draws, again)
    assert_allclose(np.cov(draws.T), COVARIANCE, atol=0.003)
    assert stats.kstest(draws[:, 1] / SPREAD[1], "norm").pvalue > 0.01


def test_a_latin_hypercube_has_one_draw_in_each_slice_of_each_site():
    draws = Sampling("latin-hypercube").normal(np.random.default_rng(0), COVARIANCE, 20)
    slices = np.floor(20 * stats.norm.cdf(draws / SPREAD))
    assert_array_equal(np.sort(slices, axis=0).T, [np.arange(20)] * 3)


def test_even_schemes_estimate_a_mean_better_than_monte_carlo():
    rng, exact = np.random.default_rng(0), np.exp(SPREAD**2 / 2)
    error = {
        scheme: np.mean([abs(Sampling(scheme).lognormal(rng, COVARIANCE, 50).mean(0) - exact) for _ in range(30)])
        for scheme in SCHEMES
    }
    assert max(error["sobol"], error["latin-hypercube"]) < error["monte-carlo"] / 3


def test_sobol_openings_of_two_months_are_unrelated():
    rng = np.random.default_rng(0)
    first, second = (Sampling("sobol").normal(rng, COVARIANCE, 2000)[:, 1] for _ in range(2))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_matched_lognormal_noise_has_the_exact_moments(scheme):
    noise = Sampling(scheme, match_moments=True).lognormal(np.random.default_rng(1), COVARIANCE, 20)
    mean, _, skewness = stats.lognorm(SPREAD).stats("mvs")
    assert_allclose(noise.mean(axis=0), mean, rtol=1e-12)
    assert_allclose(np.cov(noise.T, ddof=0), np.outer(mean, mean) * np.expm1(COVARIANCE), atol=1e-6)
    assert_allclose(stats.skew(noise), skewness, atol=1e-3)


def test_matched_normal_noise_has_the_exact_moments_and_leaves_a_steady_site_alone():
    covariance = 1e6 * np.pad(COVARIANCE, (0, 1))
    noise = Sampling(match_moments=True).normal(np.random.default_rng(1), covariance, 20)
    assert_allclose(noise.mean(axis=0), 0, atol=1e-9)
    assert_allclose(np.cov(noise.T, ddof=0), covariance, atol=1)
    assert_allclose(stats.skew(noise[:, :3]), 0, atol=1e-3)
    assert not noise[:, 3].any()


def test_too_few_openings_keep_the_mean_and_then_the_variance():
    one, two = (Sampling(match_moments=True).lognormal(np.random.default_rng(1), COVARIANCE, n) for n in (1, 2))
    mean, variance = stats.lognorm(SPREAD).stats("mv")
    assert_allclose([one[0], two.mean(axis=0)], [mean, mean])
    assert_allclose(two.var(axis=0), variance, rtol=0.1)


def test_bad_choices_are_refused():
    with pytest.raises(InputError, match="latin-hypercube"):
        Sampling("lhs")
    with pytest.raises(InputError, match="at least one opening"):
        Sampling().normal(np.random.default_rng(0), COVARIANCE, 0)
