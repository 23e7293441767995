from functools import partial

import numpy as np
import pytest
from scipy.optimize import brentq

import relfit
from relfit.core.entrance import two_models
from relfit.core.estimate import second_order_variance
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies import linear_ume
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions
from tests.helpers import assert_holds_level, linear_test

KERNEL = relfit.Gaussian(1.5)
WHITENED = partial(linear_test, count=6, kernel=KERNEL)
PROMPTS = np.arange(300) // 3
DESIGNS = [
    {},
    {"paired": "models"},
    {"paired": "all"},
    {"groups": {"p": PROMPTS, "reference": PROMPTS}},
    {"labels": dict.fromkeys(["p", "q", "reference"], np.arange(300) // 150)},
    {"margin": 0.5, "alternative": "greater"},
]


@pytest.fixture
def sets(rng):
    """Rows at one place are alike, in all three, and so are those of one prompt."""
    shared = 0.6 * rng.normal(size=(100, 4))[PROMPTS] + 0.7 * rng.normal(size=(300, 4))
    p, q, real = shared + 0.3 * rng.normal(size=(3, 300, 4))
    return p + 0.5, 0.7 * q, real


@pytest.mark.parametrize("design", DESIGNS)
def test_in_one_block_it_is_rel_mmd(design, sets, monkeypatch):
    monkeypatch.setattr(linear_ume, "_BLOCK_ROWS", (300, 300))
    found, exact = WHITENED(*sets, **design), relfit.rel_mmd(*sets, kernel=KERNEL, **design)
    assert (found.difference, found.stderr) == pytest.approx((exact.difference, exact.stderr))


@pytest.mark.parametrize("design", DESIGNS)
def test_over_its_blocks_it_averages_to_rel_mmd(design, sets):
    differences = np.array([WHITENED(*sets, rng=seed, **design).difference for seed in range(40)])
    exact = relfit.rel_mmd(*sets, kernel=KERNEL, **design).difference
    assert abs(differences.mean() - exact) < 3.5 * differences.std() / 40**0.5 < abs(exact) / 5


def test_the_blocks_noise_is_counted(rng):
    p, q, real = (rng.normal(size=(count, 4)) for count in (400, 250, 600))
    samples, locations = two_models(p, q, real, None), two_models(p, q, real, None).reference[:3]

    def difference(measurement):
        return measurement.estimates["p"] - measurement.estimates["q"]

    exact = difference(measure(samples, ["mmd"], MeasureOptions(Shuffle(0), KERNEL))["mmd"])
    found = [
        difference(linear_ume.measure_at(samples, locations, MeasureOptions(Shuffle(seed), KERNEL)))
        for seed in range(150)
    ]
    added = np.mean([float(second_order_variance(each)) for each in found]) - float(second_order_variance(exact))
    assert added == pytest.approx(np.var([float(each.value) for each in found]), rel=0.3)


def test_a_shifted_and_a_shrunken_model_at_one_distance_get_no_winner(rng):
    """Between Gaussians with variances a and b, the kernel's mean has a closed form."""
    width, bandwidth = 32, 4.0

    def kernel_mean(variances, shift):
        spread = bandwidth**2 + variances
        return (bandwidth**2 / spread) ** (width / 2) * np.exp(-width * shift**2 / 2 / spread)

    def distance(scale, shift):
        return kernel_mean(2 * scale**2, 0) - 2 * kernel_mean(scale**2 + 1, shift) + kernel_mean(2, 0)

    shift = brentq(lambda shift: distance(1, shift) - distance(0.85, 0), 0, 1)
    draws = rng.normal(size=(60, 3, 300, width)).astype(np.float32)
    options = {"metric": "ume", "kernel": relfit.Gaussian(bandwidth)}
    rankings = (relfit.rank({"p": p + shift, "q": 0.85 * q}, real, **options) for p, q, real in draws)
    assert_holds_level(ranking.between("p", "q").pvalue for ranking in rankings)


def test_the_work_grows_in_proportion_to_the_rows(rng, monkeypatch):
    def entries(model_count, reference_count):
        seen = []
        monkeypatch.setattr(relfit.IMQ, "profile", lambda self, scaled: seen.append(scaled.numel()) or 1 / (1 + scaled))
        p, q, real = (rng.normal(size=(count, 2)) for count in (model_count, model_count, reference_count))
        WHITENED(p, q, real, kernel=relfit.IMQ(1.0))
        return sum(seen)

    assert entries(3000, 3000) <= 10 * entries(300, 300)
    assert entries(300, 30_000) <= 10 * entries(300, 3000)


def test_the_locations_come_from_every_set(sets):
    locations = WHITENED(*sets).locations
    assert [np.isin(each[:, 0], locations[:, 0]).sum() for each in sets] == [2] * 3


@pytest.mark.parametrize(("count", "locations"), [(20, 6), (1000, 300), (10**5, 600)])
def test_the_locations_grow_with_n_up_to_a_limit(count, locations):
    assert linear_ume.location_count(Sets(dict.fromkeys("pq", range(count)), range(count))) == locations
