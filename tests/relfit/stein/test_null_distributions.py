"""The resampling schemes and the thinning, against their known moments."""

import numpy as np
import pytest
import torch
from scipy.stats import chi2, norm

import relfit
from relfit.stein import bootstrap
from relfit.stein.chains import plan_for_chain
from relfit.stein.models import Scored
from relfit.stein.operator import stein_features
from scripts.problems import autoregressive_chain


def by_tiles(dense):
    return lambda rows, columns: dense[rows, columns].clone()


@pytest.mark.parametrize("count", [40, 250])
def test_resamples_have_the_variance_of_a_degenerate_u_statistic(count, rng):
    noise = torch.tensor(rng.normal(size=(count, count)))
    dense, pairs = (noise + noise.T).fill_diagonal_(0), count * (count - 1)
    statistic, null = bootstrap.multinomial(by_tiles(dense + 5 * torch.eye(count)), dense, 4000, rng)
    assert statistic == pytest.approx(float(dense.sum()) / pairs)
    assert float(null.square().mean()) == pytest.approx(2 * float(dense.square().sum()) / pairs**2, rel=0.1)


@pytest.mark.parametrize(("count", "sum_to_zero"), [(199, False), (200, True)])
def test_signs_stand_in_for_multinomial_weights_in_small_samples(count, sum_to_zero, rng):
    """On a matrix of ones, a resample is (Σw)² − Σw²."""
    ones = torch.ones(count, count)
    assert bool((bootstrap.multinomial(by_tiles(ones), ones, 50, rng)[1] < 0).all()) == sum_to_zero


def test_wild_signs_flip_as_often_as_asked(rng):
    """Neighbouring signs agree on average by 1 − 2p."""
    neighbours = torch.ones(299).diag(1) + torch.ones(299).diag(-1)
    _, null = bootstrap.wild(by_tiles(neighbours), neighbours, 500, 0.1, rng)
    assert float(null.mean()) * 300**2 / (2 * 299) == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(("correlation", "thinning", "flip"), [(0, 1, 0.1 / 9), (0.4, 2, 0.1 / 9), (0.9, 14, 0.1 / 8)])
def test_a_chain_is_thinned_by_twice_the_lag_that_halves_its_correlation(correlation, thinning, flip, rng):
    """0.9⁷ is the first power under ½."""
    chain = torch.tensor(autoregressive_chain(30_000, correlation, rng)).reshape(-1, 1)
    assert plan_for_chain(Scored(chain, -chain))[:2] == (thinning, flip)


def test_the_wild_test_uses_the_thinned_chain(rng):
    chain, model = autoregressive_chain(1000, 0.4, rng), relfit.Score(torch.neg)
    by_hand = relfit.ksd_test(model, chain[::2], bootstrap="wild", flip_probability=0.05)
    assert relfit.ksd_test(model, chain, bootstrap="wild") == by_hand


def test_fssd_at_one_location_in_one_dimension_is_a_chi_square_test(rng):
    x, location, kernel = torch.tensor(rng.normal(size=(200, 1))), torch.ones(1, 1), relfit.Gaussian(1)
    features = stein_features(Scored(x, 0.15 - x), kernel, location)
    result = relfit.fssd_test(relfit.Score(0.15 - x), x, locations=location, kernel=kernel, n_resamples=99_999)
    assert result.pvalue == pytest.approx(chi2.sf(1 + result.statistic / float(features.var()), 1), rel=0.05)


def test_the_linear_test_is_one_sided_on_half_as_many_pairs(rng):
    result = relfit.ksd_test(relfit.Score(torch.neg), rng.normal(0.3, 1, 201), linear=True)
    assert (result.count, result.pvalue) == (200, pytest.approx(norm.sf(result.statistic)))


@pytest.mark.parametrize("location_count", [2, 30])
def test_rel_fssd_is_the_u_statistic_of_the_features_products(location_count, rng):
    x, locations, n = torch.tensor(rng.normal(size=(50, 2))), torch.tensor(rng.normal(size=(location_count, 2))), 50
    scores, kernel = [0.3 - x, -x / 1.2], relfit.Gaussian(1)
    of_p, of_q = (stein_features(Scored(x, s), kernel, locations).numpy() for s in scores)
    matrix = of_p @ of_p.T - of_q @ of_q.T
    means = (matrix.sum(1) - matrix.diagonal()) / (n - 1)
    centred = matrix - matrix.mean(0) - matrix.mean(1, keepdims=True) + matrix.mean()
    second_order = 2 * np.mean(centred**2) / (n * (n - 1))
    result = relfit.rel_fssd(*map(relfit.Score, scores), x, locations=locations, kernel=kernel)
    assert result.stderr**2 == pytest.approx(max(4 * means.var(ddof=1) / n - second_order, second_order))


def test_the_linear_test_divides_by_the_root_mean_square():
    """Equal rows give equal pair values, whose centred spread would be zero."""
    assert relfit.ksd_test(relfit.Score(torch.neg), np.ones(50), linear=True).statistic == pytest.approx(5)


def test_a_chain_that_is_slow_only_in_its_spread_is_thinned(rng):
    chain = torch.tensor(autoregressive_chain(5000, 0.95, rng)).reshape(-1, 1) * torch.tensor(
        rng.choice([-1, 1], (5000, 1))
    )
    assert plan_for_chain(Scored(chain, -chain)).thinning >= 8
