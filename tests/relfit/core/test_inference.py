"""From estimates to p-values, against values worked out by hand."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from relfit.core.estimate import Estimate, contrast, variance_at_null
from relfit.core.inference import relative_test, resampled_pvalue
from relfit.discrepancies.measurement import Measurement


def estimate(value, model, reference, **more):
    return Estimate(*(torch.tensor(each, dtype=torch.float64) for each in (value, model, reference)), **more)


def test_a_resampled_pvalue_counts_the_observation_and_its_ties():
    resamples = torch.tensor([0.0, 1, 2, 3])
    assert [resampled_pvalue(observed, resamples) for observed in (9, 3, 1.5, -1)] == [1 / 5, 2 / 5, 3 / 5, 1]
    assert resampled_pvalue(3 + 1e-6, resamples, rounding_error=1e-5) == 2 / 5


@pytest.mark.parametrize(("second_order", "variance"), [(0.0, 2.0), (0.25, 1.5), (0.75, 1.5), (2.0, 4.0)])
def test_the_second_order_term_is_taken_out_once_and_is_the_floor(second_order, variance):
    """Each model's influences give var/n = 1, and the reference's cancel."""
    p, q = (estimate(value, [-1, 1], [3, 5, 10], second_order=second_order) for value in (5, 2))
    assert tuple(map(float, contrast(p, q))) == (3, variance)


@pytest.mark.parametrize(("paired", "variance"), [("models", 4 + 1), ("all", 9)])
def test_paired_influences_are_added_before_they_are_squared(paired, variance):
    p, q = estimate(1, [-3, 3], [-2, 2], second_order=7.0), estimate(0, [-1, 1], [-1, 1])
    assert variance_at_null(p, q, paired) == (1, variance)


@pytest.mark.parametrize(("difference", "added"), [(2.0, 0.5), (-2.0, 0.0), (100.0, 6 * 2**0.5 / 4)])
def test_the_variance_follows_its_slope_back_to_the_null(difference, added):
    """Q's value is low, so its variance is too: by slope ½ × its half of the variance × the difference."""
    p, q = estimate(difference, [-1, 1], [0, 0]), estimate(0, [-1, 1], [0, 0], variance_slope=0.5)
    assert variance_at_null(p, q, None) == pytest.approx((difference, 2 + added))
    assert variance_at_null(q, p, None) == pytest.approx((-difference, 2 + added))


def test_the_variance_follows_the_skew_of_the_influences():
    """P's influences have var/n = 1 and a third moment of −2; so the covariance is −2/9."""
    p, q = estimate(1, [1, 1, -2], [0, 0]), estimate(0, [0, 0, 0], [0, 0])
    assert variance_at_null(p, q, None) == pytest.approx((1, 1 + 2 / 9))


def test_a_small_sample_borrows_the_larger_ones_spread():
    p, q = estimate(0, [-3, 3] * 5, [0, 0]), estimate(0, [-1, 1], [0, 0])
    assert variance_at_null(p, q, None)[1] == pytest.approx(10 / 10 + 2 / 2 + (10 - 2) * (1 / 2 - 1 / 10))


def test_a_difference_of_rounding_errors_is_no_evidence():
    p, q = (estimate(value, [0, 0], [0, 0], rounding_error=1e-6) for value in (1e-7, 0))
    assert relative_test(p, q).statistic == pytest.approx(0.05)


def test_a_model_is_beaten_only_after_the_adjustment():
    values = {"best": 0, "close": 2.1 * 2**0.5, "far": 4.1 * 2**0.5}
    estimates = {name: estimate(value, [-1, 1], [0, 0]) for name, value in values.items()}
    ranking = Measurement(estimates).ranking("mmd", 0.05)
    raw = 2 * norm.sf([2.1, 4.1, 2.0])
    np.testing.assert_allclose([r.pvalue for r in ranking.pairs.values()], [2 * raw[0], 3 * raw[1], 2 * raw[0]])
    assert ranking.best_set == ["best", "close"]
