import dataclasses
import json
import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import relfit
from scripts.problems import Blobs
from tests.helpers import assert_holds_level

AT_RANDOM = partial(relfit.rel_ume, locations=10, optimize=False)
WITHOUT_SPLIT = [relfit.rel_mmd, relfit.rel_kid, relfit.rel_fid]
TESTS = [*WITHOUT_SPLIT, AT_RANDOM, relfit.rel_ume]


@pytest.fixture
def samples(rng):
    return rng.normal(1, 1, (300, 3)), rng.normal(0.2, 1, (300, 3)), rng.normal(size=(250, 3))


@pytest.mark.parametrize("test", TESTS)
def test_finds_the_closer_model_and_repeats_itself(test, samples):
    p, q, reference = samples
    torch_state, result = torch.get_rng_state(), test(p, q, reference)
    assert (result.better, test(q, p, reference).better) == ("q", "p")
    assert result == test(torch.tensor(p), torch.tensor(q), torch.tensor(reference))
    assert torch.equal(torch_state, torch.get_rng_state())
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["pvalue"] == result.pvalue
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pvalue = 0


def test_alternatives_and_intervals(rng):
    p, q, reference = rng.normal(0.3, 1, (80, 3)), rng.normal(0.1, 1, (80, 3)), rng.normal(size=(80, 3))
    both, greater, less = (
        relfit.rel_mmd(p, q, reference, alternative=a, alpha=0.1) for a in ("two-sided", "greater", "less")
    )
    assert (greater.pvalue, less.pvalue) == pytest.approx((norm.sf(both.statistic), norm.cdf(both.statistic)))
    assert both.pvalue == pytest.approx(2 * min(greater.pvalue, less.pvalue))
    assert both.confidence_interval == pytest.approx(norm.interval(0.9, both.difference, both.stderr))
    assert greater.confidence_interval == pytest.approx((norm.ppf(0.1, both.difference, both.stderr), math.inf))
    assert less.to_dict()["confidence_interval"][0] is None


def test_a_one_sided_test_never_names_the_other_model(samples):
    assert relfit.rel_mmd(*samples, alternative="less").better is None


@given(
    st.sampled_from([relfit.rel_mmd, relfit.rel_kid, partial(relfit.rel_fid, debias=False)]),
    st.integers(20, 260),
    st.integers(20, 260),
    st.integers(1, 30),
    st.integers(0, 99),
)
def test_swapping_negates_and_row_order_changes_nothing(test, model_count, reference_count, width, seed):
    rng = np.random.default_rng(seed)
    p, q, reference = (rng.normal(size=(n, width)) for n in (model_count, model_count, reference_count))
    result, other = test(p, q, reference), test(*map(rng.permutation, (q, p, reference)))
    assert (other.difference, other.stderr) == pytest.approx((-result.difference, result.stderr), rel=1e-6)


@pytest.mark.parametrize("sizes", [(100, 100, 100), (40, 250, 150)])
@pytest.mark.parametrize("model", ["real", "without threes"])
@pytest.mark.parametrize("test", [*WITHOUT_SPLIT, AT_RANDOM])
def test_level_on_real_digits(test, model, sizes, digits, rng):
    pool = digits.features if model == "real" else digits.features[digits.labels != 3]
    pools = (pool, pool, digits.features)
    assert_holds_level(test(*map(rng.choice, pools, sizes), rng=rng).pvalue for _ in range(200))


@pytest.mark.parametrize(
    "test", [relfit.rel_mmd, relfit.rel_kid, partial(relfit.rel_ume, locations=np.array([[-1.0], [1]]))]
)
def test_a_small_sample_does_not_win_by_luck(test, rng):
    """With the plain variance, each of these rejects well over a tenth of the time."""
    draws = ([rng.normal(mean, 1, (n, 1)) for mean, n in ((0.5, 300), (-0.5, 30), (0, 300))] for _ in range(250))
    assert_holds_level(test(*samples, alternative="greater").pvalue for samples in draws)


@pytest.mark.usefixtures("short_climbs")
def test_level_with_optimised_locations_on_sorted_rows(digits, rng):
    def trial():
        return relfit.rel_ume(*(digits.features[np.sort(rng.choice(5000, 100))] for _ in range(3)), locations=2).pvalue

    assert_holds_level(trial() for _ in range(60))


def test_optimised_locations_see_blobs(rng):
    blobs = [Blobs(angle) for angle in (math.pi / 2, math.pi / 5, 0)]
    results = [relfit.rel_ume(*(blob.sample(603, rng) for blob in blobs), alternative="greater") for _ in range(15)]
    assert sum(result.better == "q" for result in results) >= 13
    assert results[0].locations.shape == (5, 2)


def test_a_given_bandwidth_is_not_optimised(samples):
    assert relfit.rel_ume(*samples, kernel=relfit.IMQ(1.7)).kernel == relfit.IMQ(1.7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("test", TESTS)
def test_degenerate_samples_give_finite_results_and_no_false_winner(test, dtype, rng):
    real, point = rng.normal(3, 1, (200, 64)).astype(dtype), rng.normal(3, 1, (1, 64)).astype(dtype)
    collapsed, other = np.repeat(point, 1100, 0), np.repeat(real[:1], 90, 0)
    no_difference = [
        test(collapsed, collapsed[:77], real),
        test(collapsed, collapsed[:77], collapsed[:90]),
        test(collapsed, collapsed[:77], other),
        test(real, real, real + 1, paired="models"),
        test(real, real, real, paired="all"),
        test(*np.zeros((3, 60, 4), dtype)),
    ]
    assert [result.better for result in no_difference] == [None] * 6
    clear = [test(collapsed, other, other), test(collapsed, real[:100], real[100:])]
    assert [result.better for result in clear] == ["q", "q"]
    json.dumps([result.to_dict() for result in no_difference + clear], allow_nan=False)


def test_rel_fid_cuts_to_equal_sizes_and_says_so(rng):
    with pytest.warns(relfit.InputWarning, match="60 random samples of each"):
        result = relfit.rel_fid(*(rng.normal(size=(n, 40)) for n in (60, 600, 600)))
    assert result.better is None


def test_random_locations_warn_when_the_result_is_only_theirs(rng):
    left, right = rng.normal(-3, 1, (4000, 1)), rng.normal(3, 1, (4000, 1))
    p, q = np.concatenate([left[:1400], right[:600]]), np.concatenate([left[:600], right[:1400]])
    reference = np.concatenate([left[2000:], right[2000:]])
    at_random = partial(relfit.rel_ume, locations=40, optimize=False)
    p[1400:], q[:600] = p[1400:] + 30, q[:600] - 30
    named = [r for seed in range(20) if (r := at_random(p, q, reference, kernel=relfit.Gaussian(1), rng=seed)).better]
    assert len(named) >= 5
    assert sum(not result.warnings for result in named) <= 2


@pytest.mark.parametrize("test", TESTS)
def test_the_callers_torch_modes_change_nothing(test, samples):
    samples = [torch.tensor(sample).float() for sample in samples]
    expected = test(*samples)
    with torch.inference_mode(), torch.autocast("cpu"):
        assert test(*(sample.clone() for sample in samples)) == expected


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(np.float16),
        lambda x: torch.tensor(x).bfloat16(),
        lambda x: x[::-1],
        lambda x: x.astype(">f8"),
        lambda x: torch.tensor(x, requires_grad=True),
    ],
)
def test_any_float_type(convert, samples):
    assert relfit.rel_mmd(*map(convert, samples)).statistic == pytest.approx(
        relfit.rel_mmd(*samples).statistic, rel=0.02
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": np.full((30, 3), np.nan)}, "q: 30 of 30 rows hold NaN"),
        ({"q": np.ones((30, 4))}, "p has 3, q has 4"),
        ({"reference": np.ones((5, 3))}, "reference: too few samples. It has 5"),
        ({"p": np.ones(30)}, r"p: features must have the shape \(n, d\)"),
        ({"p": np.ones((30, 3), complex)}, "real numbers"),
        ({"p": "folder"}, "p: features must"),
        ({"paired": "all"}, "the reference has 250"),
        ({"paired": "yes"}, "paired must be one of"),
        ({"alternative": "bigger"}, "alternative must be one of"),
        ({"alpha": 5}, "alpha must lie between"),
        ({"kernel": "rbf"}, "kernel"),
        ({"rng": -1}, "seed"),
        ({"locations": 0}, "locations must be"),
        ({"locations": np.ones((2, 5))}, "locations has 5"),
        ({"p": np.ones((30, 3))}, "p: too few samples. It has 30, and at least 50"),
        ({"kernel": relfit.Polynomial()}, "radial"),
    ],
)
def test_bad_input_is_named(samples, change, message):
    with pytest.raises(ValueError, match=message):
        relfit.rel_ume(**dict(zip(("p", "q", "reference"), samples, strict=True)) | change)


@pytest.mark.parametrize("bandwidth", [0, -1, [], [1, math.nan], "median"])
def test_bad_bandwidths(bandwidth):
    with pytest.raises(relfit.InputError, match="bandwidth"):
        relfit.Gaussian(bandwidth)
