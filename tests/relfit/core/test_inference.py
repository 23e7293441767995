"""From estimates to p-values, against values worked out by hand."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.stats import norm

import relfit
from relfit.core.estimate import Estimate, Influence, variance_at_null
from relfit.core.estimate import variance as plain_variance
from relfit.core.inference import relative_test, resampled_pvalue
from relfit.core.level import Level
from relfit.core.runs import mean_over_runs
from relfit.discrepancies.standings import Measurement, Standings
from tests.helpers import assert_holds_level, by_hand


def test_a_resampled_pvalue_counts_the_observation_and_its_ties():
    resamples = torch.tensor([0.0, 1, 2, 3])
    assert [resampled_pvalue(observed, resamples) for observed in (9, 3, 1.5, -1)] == [1 / 5, 2 / 5, 3 / 5, 1]
    assert resampled_pvalue(3 + 1e-6, resamples, rounding_error=1e-5) == 2 / 5


@pytest.mark.parametrize(("second_order", "variance"), [(0.0, 2.0), (0.25, 1.5), (0.75, 1.5), (2.0, 4.0)])
def test_the_second_order_term_is_taken_out_once_and_is_the_floor(second_order, variance):
    """Each model's influences give var/n = 1, and the reference's cancel."""
    p, q = (by_hand(value, [-1, 1], [3, 5, 10], second_order=second_order) for value in (5, 2))
    assert (float((p - q).value), float(plain_variance(p - q))) == pytest.approx((3, variance))


@pytest.mark.parametrize(("paired", "variance"), [("models", 4 + 1), ("all", 9)])
def test_paired_influences_are_added_before_they_are_squared(paired, variance):
    p, q = by_hand(1, [-3, 3], [-2, 2], second_order=7.0, units=paired), by_hand(0, [-1, 1], [-1, 1], units=paired)
    assert variance_at_null(p - q) == variance


@pytest.mark.parametrize(("difference", "added"), [(2.0, 0.5), (-2.0, 0.0), (100.0, 6 * 2**0.5 / 4)])
def test_the_variance_follows_its_slope_back_to_the_null(difference, added):
    """Q's value is low, so its variance is too: by slope ½ × its half of the variance × the difference."""
    p, q = by_hand(difference, [-1, 1], [0, 0]), by_hand(0, [-1, 1], [0, 0], slope=0.5)
    assert variance_at_null(p - q) == pytest.approx(2 + added)
    assert variance_at_null(q - p) == pytest.approx(2 + added)


def test_the_variance_follows_the_skew_of_the_influences():
    """P's influences have var/n = 1 and a third moment of −2; so the covariance is −2/9."""
    p, q = by_hand(1, [1, 1, -2], [0, 0]), by_hand(0, [0, 0, 0], [0, 0])
    assert variance_at_null(p - q) == pytest.approx(1 + 2 / 9)


def test_a_small_sample_borrows_the_larger_ones_spread():
    p, q = by_hand(0, [-3, 3] * 5, [0, 0]), by_hand(0, [-1, 1], [0, 0])
    assert variance_at_null(p - q) == pytest.approx(10 / 10 + 2 / 2 + (10 - 2) * (1 / 2 - 1 / 10))


@pytest.mark.parametrize("paired", [None, "models"])
def test_a_small_reference_is_not_trusted_to_show_a_tail_that_one_model_has(paired):
    """The models' standard deviations are 3 and 1, and the reference's is ½. What pairing saves, it still saves."""
    unit = np.array([-1, 1] * 50) * 0.99**0.5
    p, q = by_hand(0, 3 * unit, [-0.5, 0, 0.5], units=paired), by_hand(0, unit, [0, 0, 0], units=paired)
    floor = (0.5 + 1.5 / 2**0.5) ** 2 / 3 - (0.06 if paired else 0)
    assert (variance_at_null(p - q), variance_at_null(q - p)) == pytest.approx((floor, floor))
    assert variance_at_null(3 * q - p) == pytest.approx(float(plain_variance(3 * q - p)))


def test_the_tails_of_a_methods_runs_add_up_and_a_reference_counts_by_its_groups():
    runs = [by_hand(0, [-3, 3] * 50, [0] * 4) for _ in range(2)]
    assert variance_at_null(mean_over_runs("p", runs) - by_hand(0, [0, 0], [0] * 4)) == pytest.approx(9 * 100 / 99 / 8)
    real = Influence(torch.tensor([-1e-3, -1e-3, 1e-3, 1e-3]), torch.tensor([0, 0, 1, 1]), is_reference=True)
    grouped = Estimate(torch.tensor(0.0), {"p": runs[0].models[0], "real": real})
    assert variance_at_null(grouped) == pytest.approx(3 * 9 * 100 / 99 / 8, rel=1e-3)


@pytest.mark.parametrize(
    ("test", "as_far"),
    [(relfit.rel_kid, 0.04), (partial(relfit.rel_ume, locations=np.array([[30.0, 0]])), 0.04), (relfit.rel_fid, 0.08)],
)
def test_none_of_a_rare_kind_is_no_closer_than_too_much(test, as_far, rng):
    """More than a third of these references hold none of it."""

    def draw(count, share):
        return rng.normal(size=(count, 2)) + np.outer(rng.random(count) < share, [30, 0])

    assert_holds_level(test(draw(400, 0), draw(400, as_far), draw(50, 0.02)).pvalue for _ in range(40))


def test_a_difference_of_rounding_errors_is_no_evidence():
    p, q = (by_hand(value, [0, 0], [0, 0], rounding_error=1e-6) for value in (1e-7, 0))
    assert relative_test(p, q, Level(0.05)).statistic == pytest.approx(0.05)


def test_a_model_is_beaten_only_after_the_adjustment():
    values = {"best": 0, "close": 2.1 * 2**0.5, "far": 4.1 * 2**0.5}
    estimates = {name: by_hand(value, [-1, 1], [0, 0]) for name, value in values.items()}
    ranking = Standings(Measurement(estimates), Level(0.05)).ranking("mmd")
    raw = 2 * norm.sf([2.1, 4.1, 2.0])
    np.testing.assert_allclose([r.pvalue for r in ranking.pairs.values()], [2 * raw[0], 3 * raw[1], 2 * raw[0]])
    assert ranking.best_set == ["best", "close"]


def test_estimates_of_any_sets_can_be_added_and_scaled(rng):
    """Three means, of which two are paired. The variance is that of the same sum, worked out on the rows."""
    a, b, c = torch.tensor(rng.normal(size=(3, 50)))
    of_a, of_b, of_c = (
        Estimate(rows.mean(), {name: Influence(rows, units)})
        for name, rows, units in [("a", a, "pairs"), ("b", b, "pairs"), ("c", c[:20], None)]
    )
    total = 0.5 * (of_a + of_b) - 2 * of_c + of_a
    assert float(total.value) == pytest.approx(float((1.5 * a + 0.5 * b).mean() - 2 * c[:20].mean()))
    assert float(plain_variance(total)) == pytest.approx(float((1.5 * a + 0.5 * b).var() / 50 + 4 * c[:20].var() / 20))
    assert float(plain_variance(of_c - of_c)) == 0


def test_a_divided_level_raises_the_pvalue_and_widens_the_interval_in_step():
    level = Level(0.1).at_look(0.2).divided(2).divided(5)
    result = relative_test(by_hand(5), by_hand(0), level, family=3)
    assert result.pvalue == pytest.approx(50 * 2 * norm.sf(5 / 2**0.5))
    assert result.confidence_interval == pytest.approx(norm.interval(1 - 0.1 / 50 / 3, 5, 2**0.5))
    assert (result.alpha, result.alpha_share, level.adjusted(0.5)) == (0.1, 0.2, 1)
