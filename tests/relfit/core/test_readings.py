"""A fixed list of prompts, or pairs, that the reference shares."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.stats import norm

import relfit
from relfit.core import tiles
from relfit.core.entrance import two_models
from relfit.core.estimate import DistanceReading
from relfit.core.inference import relative_test
from relfit.core.level import Level
from relfit.core.readings import counted_from_zero
from relfit.core.splits import Shuffle
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions
from tests.helpers import by_hand

KERNEL = relfit.Gaussian(2.0)
METRICS = ["mmd", "ume", "kid", "fid"]
ALL = ("p", "q", "reference")


def dense(x, y):
    return np.exp(-cdist(x, y, "sqeuclidean") / 8)


def plain_mmd_less_reference_term(x, z):
    return (dense(x, x).sum() - len(x)) / (len(x) * (len(x) - 1)) - 2 * dense(x, z).mean()


def fixed_list(rng, prompts=20, each=30, width=6):
    """A model that ignores its prompts, one that follows them, the reference, and their groups."""
    asked, centres = np.arange(prompts * each) % prompts, 1.5 * rng.normal(size=(prompts, width))
    drawn = [rng.integers(prompts, size=len(asked)), asked, asked]
    return *(centres[rows] + rng.normal(size=(len(asked), width)) for rows in drawn), dict.fromkeys(ALL, asked)


def measured(samples, metric, kernel=None, seed=0):
    return measure(samples, [metric], MeasureOptions(Shuffle(seed), kernel))[metric]


def under(reading, estimate):
    return float(estimate.value + estimate.readings.get(reading, 0))


@pytest.mark.parametrize("design", ["groups", "pairs", "the models' groups"])
@pytest.mark.parametrize(("metric", "seeds"), [("mmd", 2), ("ume", 40)])
def test_the_fixed_lists_reading_keeps_every_pair(design, metric, seeds, rng, monkeypatch):
    """Whitened Rel-UME does so on average over its blocks."""
    monkeypatch.setattr(tiles, "CPU_TILE", 64)
    p, q, real, groups = fixed_list(rng, prompts=12, each=10, width=12)
    q = real + 0.1 * rng.normal(size=real.shape) if design == "pairs" else q
    groups = {"groups": groups, "pairs": None, "the models' groups": {"p": groups["p"], "q": groups["q"]}}[design]
    samples = two_models(p, q, real, None if groups else "all", groups)
    found = [measured(samples, metric, KERNEL, seed).estimates for seed in range(seeds)]
    kept, left_out = (
        np.array([under(reading, each["p"] - each["q"]) for each in found])
        for reading in (DistanceReading.FIXED_LIST, DistanceReading.SAMPLED)
    )
    expected = plain_mmd_less_reference_term(p, real) - plain_mmd_less_reference_term(q, real)
    noise = 3.5 * kept.std() / seeds**0.5 + 1e-9
    assert abs(kept.mean() - expected) < noise < abs(left_out.mean() - expected) / 3


def test_umes_reading_is_its_estimate_without_groups(rng):
    *sets, groups = fixed_list(rng)
    grouped, plain = (relfit.rel_ume(*sets, locations=np.eye(6), groups=each, kernel=KERNEL) for each in (groups, None))
    reach = grouped.confidence_interval.high - plain.difference
    assert reach == pytest.approx(2.093 * grouped.stderr, rel=1e-3)  # Student's quantile for 19 degrees of freedom


@pytest.mark.parametrize("metric", ["mmd", "ume"])
def test_both_perfect_models_are_at_zero_on_average(metric, rng):
    """With two real images a prompt, the pairs that are merely kept would remove only half of the bias."""
    values = []
    for _ in range(30):
        *sets, groups = fixed_list(rng, prompts=60, each=2)
        estimates = measured(two_models(*sets, None, groups), metric, KERNEL).estimates
        values.append(
            [float(estimates["p"].value), float(estimates["q"].value), under(DistanceReading.SAMPLED, estimates["p"])]
        )
    ignoring, faithful, unmended = np.mean(values, 0)
    assert max(abs(ignoring), abs(faithful)) < -0.25 * unmended


@pytest.mark.parametrize("metric", METRICS)
def test_ignoring_a_fixed_list_earns_no_win(metric, rng):
    def winners():
        *sets, groups = fixed_list(rng, prompts=40, each=20)
        p, q = measured(two_models(*sets, None, groups), metric).estimates.values()
        return relative_test(p, q, Level(0.05)).better, under(DistanceReading.SAMPLED, p - q) < -2 * abs(
            float((p - q).value)
        )

    better, was_mended = zip(*(winners() for _ in range(10)), strict=True)
    assert better.count("p") <= 1
    assert sum(was_mended) >= 7


@pytest.mark.parametrize("test", [relfit.rel_mmd, relfit.rel_kid, relfit.rel_fid])
@pytest.mark.parametrize("shift", [0, 0.3])
def test_the_right_images_under_shuffled_names_do_not_beat_themselves(test, shift, rng):
    real = rng.normal(size=(200, 40))
    restored = real + shift + 0.1 * rng.normal(size=real.shape)
    result = test(restored, rng.permutation(restored), real, paired="all")
    assert result.better is None
    assert result.confidence_interval.low < 0 < result.difference


def test_a_real_gap_is_still_found_on_a_fixed_list(rng):
    ignoring, faithful, real, groups = fixed_list(rng)
    assert relfit.rel_mmd(ignoring + 1, faithful, real, groups=groups).better == "q"
    assert relfit.rel_mmd(ignoring, faithful + 1, real, groups=groups).better == "p"


@pytest.mark.parametrize(
    ("gain", "alternative", "weakest"),
    [(-2, "two-sided", 3), (2, "two-sided", 5), (-9, "two-sided", 0), (-9, "greater", -4), (-9, "less", 5)],
)
def test_a_claim_must_hold_under_every_reading(gain, alternative, weakest):
    p, q = by_hand(5, readings={DistanceReading.FIXED_LIST: torch.tensor(gain)}), by_hand(0, (0, 0))
    result = relative_test(p, q, Level(0.05), alternative)
    tails = {"two-sided": 2 * norm.sf(weakest), "greater": norm.sf(weakest), "less": norm.cdf(weakest)}
    assert (result.difference, result.pvalue) == pytest.approx((5, tails[alternative]))
    assert result.warnings == ((DistanceReading.FIXED_LIST.value,) if weakest <= 0 else ())
    if alternative == "two-sided":
        assert result.confidence_interval == pytest.approx((5 + min(gain, 0) - 1.96, 5 + max(gain, 0) + 1.96), abs=1e-3)


@pytest.mark.parametrize(("value", "other", "better"), [(-2.9, 0, "p"), (-3.1, 0, None), (-3.1, 2, "p")])
def test_only_a_clearly_negative_distance_counts_as_zero(value, other, better):
    assert relative_test(counted_from_zero(by_hand(value)), by_hand(other, (0, 0)), Level(0.05)).better == better


@pytest.mark.usefixtures("without_exhibits")
def test_a_noisy_copy_of_the_reference_does_not_beat_a_perfect_model(rng):
    perfect, real = rng.normal(size=(2, 300, 100))
    result = relfit.rank({"copy": real + 0.01 * rng.normal(size=real.shape), "perfect": perfect}, real, margin=0.1)
    result = result.between("copy", "perfect")
    assert result.better is None
    assert any("clearly below zero" in each for each in result.warnings)


def test_learning_a_fixed_list_is_no_regression_and_a_gain_is_kept(rng):
    ignoring, faithful, real, groups = fixed_list(rng)
    monitor = relfit.Monitor(real, groups={"samples": groups["p"], "reference": groups["p"]}, progress=False)
    monitor.update(ignoring + 0.2)
    update = monitor.update(faithful)
    assert (update.status != "regressed", update.keep) == (True, True)
