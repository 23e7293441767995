from functools import partial

import numpy as np
import pytest
from scipy.stats import norm

import relfit
from relfit.core.entrance import two_models
from relfit.core.inference import relative_test, sensitivity
from relfit.core.level import Level
from relfit.core.splits import Shuffle
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import Measurement, MeasureOptions, Standings
from relfit.workflows.verdict import judge_gate
from tests.helpers import by_hand, linear_test

KERNEL = relfit.Gaussian(1.5)
TESTS = [relfit.rel_mmd, relfit.rel_kid, relfit.rel_fid, linear_test]


def estimate(value, spread=1.0, **more):
    """Its model's influences give it the standard error `spread`."""
    return by_hand(value, [-spread, spread], **more)


def test_by_class_is_the_mean_of_the_classes_own_tests(rng):
    """With pairs the variance has no second-order term, so the classes' own add up, with that of their weights."""
    labels = rng.permutation(np.repeat(["cat", "dog"], [30, 70]))
    real = rng.normal(size=(100, 2))
    p, q = real + rng.normal(0, 0.3, (2, 100, 2)) + np.where(labels == "cat", 1.5, 0.2)[:, None] * [[[1]], [[0]]]
    test = partial(relfit.rel_mmd, kernel=KERNEL, paired="models")
    cat, dog = (test(*(each[labels == label] for each in (p, q, real))) for label in ("cat", "dog"))
    both = test(p, q, real, labels=dict.fromkeys(["p", "q", "reference"], labels))
    of_weights = 0.3 * 0.7 * (cat.difference - dog.difference) ** 2 / 99
    assert both.difference == pytest.approx(0.3 * cat.difference + 0.7 * dog.difference)
    assert both.stderr**2 == pytest.approx((0.3 * cat.stderr) ** 2 + (0.7 * dog.stderr) ** 2 + of_weights)


def test_by_class_with_groups_adds_the_classes_variances_too(rng):
    labels, prompts = np.arange(80) // 40, np.arange(80) // 4
    real = rng.normal(size=(80, 2))
    p, q = real + rng.normal(0, 0.3, (2, 80, 2))
    names, test = ["p", "q", "reference"], partial(relfit.rel_mmd, kernel=KERNEL)
    alone = [
        test(p[rows], q[rows], real[rows], groups=dict.fromkeys("pq", prompts[rows]))
        for rows in np.split(np.arange(80), 2)
    ]
    both = test(p, q, real, groups=dict.fromkeys("pq", prompts), labels=dict.fromkeys(names, labels))
    assert both.stderr**2 == pytest.approx(sum(each.stderr**2 for each in alone) / 4, rel=0.06)


@pytest.mark.parametrize("test", TESTS)
def test_a_model_that_ignores_its_labels_loses_only_by_class(test, rng):
    classes = np.arange(200) % 2
    p, q, real = rng.normal(size=(3, 200, 2)) + 3 * np.stack([rng.permutation(classes), classes, classes])[..., None]
    assert test(p, q, real).better is None
    assert test(p, q, real, labels=dict.fromkeys(["p", "q", "reference"], classes)).better == "q"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"q": None}, {}, "q has none"),
        ({"q": np.arange(60) // 58}, {}, "q has 2 rows of the class '1'"),
        ({"q": np.arange(60) // 30}, {"paired": "models"}, "some pairs differ in their class"),
        ({"p": np.arange(60) // 48}, {"groups": {"p": np.arange(60) // 4}}, "p has 3 groups of the class '1'"),
        ({}, {"optimize": True}, "labels cannot be combined with optimised locations"),
    ],
)
def test_bad_labels(change, options, message, rng):
    labels = dict.fromkeys(["p", "q", "reference"], np.arange(60) % 2) | change
    with pytest.raises(relfit.InputError, match=message):
        relfit.rel_ume(
            *rng.normal(size=(3, 60, 2)), labels={k: v for k, v in labels.items() if v is not None}, **options
        )


def test_a_margin_scales_the_whole_distance(rng):
    p, q, real = rng.normal(size=(3, 150, 2)) + np.array([[[1]], [[0.8]], [[0]]])
    assert relfit.rel_kid(p, q, real, margin=0.2).difference == pytest.approx(
        1.2 * relfit.kid(p, real) - relfit.kid(q, real)
    )
    huge = relfit.rel_kid(p, q, real, margin=1e6, paired="models")
    assert huge.stderr / 1e6 == pytest.approx(relfit.kid_with_stderr(p, real).stderr, rel=0.02)


def test_the_variance_under_a_margin():
    p, q = (estimate(100, 3, second_order=0.5, shared=100) for _ in "pq")
    result = relative_test(p, q, Level(0.05), "greater", margin=0.1)
    assert (result.difference, result.stderr**2) == pytest.approx((10, 9 * 2.21 - 0.5 * 2.21 - 1))


@pytest.mark.parametrize("test", TESTS)
def test_a_margin_is_shown_only_with_enough_samples_and_a_real_distance(test, rng):
    p, q, real = rng.normal(size=(3, 1000, 2)) + np.array([[[2]], [[2]], [[0]]])
    passes = partial(test, margin=0.4, alternative="greater")
    assert passes(p, q, real).better == "q"
    assert passes(p, q + 2, real).better is None
    assert test(p[:40], q[:40], real[:40], margin=0.01, alternative="greater").better is None
    perfect = passes(p - 2, q - 2, real)
    assert (perfect.withheld, perfect.pvalue, "No margin can be shown" in perfect.warnings[0]) == (True, 1, True)


def test_a_ranking_adjusts_the_models_within_a_margin():
    """Against each other the two have z = 1.8, which one test would accept and two do not."""
    for value, within in [(18 * 2.21**0.5, []), (20 * 2.21**0.5, ["a", "b"])]:
        measurement = Standings(Measurement({"a": estimate(value), "b": estimate(value)}), Level(0.05))
        assert measurement.ranking("mmd", margin=0.1).within_margin == within
    with pytest.raises(relfit.InputError, match="margin must be a share"):
        relfit.rel_mmd(*np.ones((3, 30, 1)), margin=-0.1)


@pytest.mark.parametrize("margin", [None, 0.1])
def test_a_model_must_pass_against_every_other(margin):
    measurement = Standings(
        Measurement({"best": estimate(100), "middle": estimate(130), "worst": estimate(200)}), Level(0.05)
    )
    ranking = measurement.ranking("mmd", margin)
    gate = judge_gate("middle", margin, measurement, ranking)
    assert (gate.passed, gate.rival, gate.is_worse) == (False, "best", True)
    assert judge_gate("best", margin, measurement, ranking).passed
    assert margin is None or ranking.within_margin == ["best"]


def test_a_tie_says_what_it_could_have_found():
    """The variance is 1.5 + 0.25, and the second part falls with the square of the size."""
    p, q = (estimate(20, second_order=0.125) for _ in "pq")
    ahead, reach = sensitivity(p, q, 0.025), norm.isf(0.025) + norm.ppf(0.8)
    assert ahead.detectable_share == pytest.approx(reach * 1.75**0.5 / 20)
    assert reach * (1.5 / ahead.factor + 0.25 / ahead.factor**2) ** 0.5 == pytest.approx(2)
    assert ahead.count == np.ceil(2 * ahead.factor)
    assert sensitivity(estimate(2), q, 0.025).count is None


def test_a_doubt_about_the_bias_widens_the_interval_and_says_so():
    sure, doubtful = (
        relative_test(
            estimate(5, bias_doubt=doubt, doubt_warning="It names no winner."), estimate(0, bias_doubt=1.0), Level(0.05)
        )
        for doubt in (1.0, 4.29)
    )
    assert (sure.better, sure.stderr, doubtful.stderr) == ("q", pytest.approx(2**0.5), pytest.approx(2**0.5 + 2))
    assert (doubtful.better, "names no winner" in doubtful.warnings[0]) == (None, True)


def test_the_classes_are_weighted_as_in_the_reference_and_not_as_in_the_models(rng):
    made, real = np.repeat([0, 1], [75, 25]), np.repeat([0, 1], [20, 80])
    p, q, reference = rng.normal(size=(3, 100, 2))
    p[made == 0] += 2
    own = [relfit.rel_kid(p[made == c], q[made == c], reference[real == c]).difference for c in (0, 1)]
    both = relfit.rel_kid(p, q, reference, labels={"p": made, "q": made, "reference": real})
    assert both.difference == pytest.approx(0.2 * own[0] + 0.8 * own[1])


@pytest.mark.parametrize("test", TESTS)
def test_a_two_sided_test_with_a_margin_never_names_the_further_model(test, rng):
    p, q, real = rng.normal(size=(3, 1500, 2)) + np.array([[[1.5]], [[1.5]], [[0]]])
    within = test(p, q + 0.2, real, margin=2)
    assert (within.pvalue < 0.05, within.difference > 0, within.better, within.to_dict()["better"]) == (
        True,
        True,
        None,
        None,
    )
    assert "within the margin, but not to be closer" in within.warnings[0]
    assert [test(*pair, real, margin=0.1).better for pair in [(p, q - 1), (p - 1, q)]] == ["q", "p"]


@pytest.mark.parametrize("metric", ["fid", "mmd"])
def test_the_advice_rests_on_the_tests_own_standard_error(metric, rng):
    p, q, real = rng.normal(size=(3, 300, 100)) * np.array([[[0.7]], [[1.3]], [[1]]])
    found = measure(
        two_models(p, q[: 300 if metric == "fid" else 40], real, None),
        [metric],
        MeasureOptions(Shuffle(0), whole_distances=True),
    )[metric]
    for margin in (None, 0.5):
        stderr = relative_test(*found.estimates.values(), Level(0.05), margin=margin).stderr
        detectable = sensitivity(*found.estimates.values(), 0.025, margin).detectable
        assert detectable == pytest.approx((norm.isf(0.025) + norm.ppf(0.8)) * stderr)


def test_a_doubt_about_the_bias_falls_in_proportion_to_the_samples():
    ahead = sensitivity(estimate(50, bias_doubt=3.29), estimate(50), 0.025)
    assert (norm.isf(0.025) + norm.ppf(0.8)) * ((2 / ahead.factor) ** 0.5 + 2 / ahead.factor) == pytest.approx(5)
