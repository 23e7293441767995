"""With labels, a model is judged within each class, whatever its mix of them."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import relfit
from relfit.core.entrance import checked_samples, two_models
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.exhibits import single_model
from relfit.exhibits.shares import Counts
from relfit.exhibits.within_class import matched
from relfit.stats.two_sample import permutation_test


def drawn(counts, rng, looks=(0, 1, 2)):
    """Class i looks like the real class `looks[i]`. The real classes differ in their means and their shapes."""
    labels = rng.permutation(np.arange(len(counts)).repeat(counts))
    axes = np.eye(4)[np.array(looks)[labels]]
    return rng.normal(size=axes.shape) * (0.3 + axes) + 4 * axes, labels


def judged(model, rng, labelled=True):
    """The model's diagnosis, and the images around which a perfect rival is confirmed to fit better."""
    (rival, of_rival), (real, of_real) = (drawn([200] * 3, rng) for _ in range(2))
    labels = {"model": model[1], "reference": of_real} if labelled else None
    comparison = relfit.compare(
        {"model": model[0], "rival": rival}, real, tests="mmd", labels=labels and labels | {"rival": of_rival}
    )
    confirmed = [image for image in comparison.exhibits.galleries["rival"].images if image.confirmed]
    return relfit.diagnose(model[0], real, labels=labels), confirmed


@pytest.mark.parametrize("labelled", [False, True])
def test_another_mix_of_classes_is_a_fault_only_without_labels(labelled, rng):
    diagnosis, confirmed = judged(drawn([450, 100, 50], rng), rng, labelled)
    assert [diagnosis.test.rejected, bool(diagnosis.findings), bool(confirmed)] == [not labelled] * 3
    assert not labelled or diagnosis.classes.flagged == {}


@pytest.mark.parametrize("labelled", [False, True])
def test_swapped_classes_are_a_fault_only_with_labels(labelled, rng):
    diagnosis, confirmed = judged(drawn([200] * 3, rng, looks=(1, 0, 2)), rng, labelled)
    regions = [finding for finding in diagnosis.findings if not finding.off_label]
    assert [diagnosis.test.rejected, bool(regions), bool(confirmed)] == [labelled] * 3


def test_a_fault_within_a_class_is_shown_by_its_own_rows(rng):
    features, labels = drawn([400, 100, 100], rng)
    faulty = np.flatnonzero(labels == 2)[:60]
    features[faulty, 3] += 8
    diagnosis, confirmed = judged((features, labels), rng)
    invented = next(finding for finding in diagnosis.findings if finding.kind == "too many")
    assert {image.row for image in invented.images} <= set(faulty)
    assert any(image.set_name == "model" and image.row in faulty for image in confirmed)


@pytest.mark.parametrize("paired", [None, "models"])
def test_each_class_keeps_the_smallest_share_that_it_has_in_any_set(paired, rng):
    (p, of_p), (real, of_real) = drawn([60, 30, 10], rng), drawn([80, 80, 40], rng)
    kept = matched(two_models(p, p + 1, real, paired, labels={"p": of_p, "q": of_p, "reference": of_real}), Shuffle(0))
    counts = [np.unique(each, return_counts=True)[1].tolist() for each in kept.labels.values()]
    assert counts == [[40, 30, 10], [40, 30, 10], [80, 60, 20]]
    np.testing.assert_allclose(kept.models["p"] + 1, kept.models["q"])


def test_mixes_with_little_in_common_get_no_findings_and_say_so(rng):
    (model, asked), (real, labels) = drawn([300, 5], rng), drawn([5, 300], rng)
    diagnosis = relfit.diagnose(model, real, labels={"model": asked, "reference": labels})
    assert (diagnosis.findings, diagnosis.classes, diagnosis.test.count) == ([], None, 610)
    assert "in a common mix of classes" in diagnosis.warnings[-1]


def test_the_overall_test_permutes_within_classes_and_weighs_them(rng):
    """Against all the permutations of two small classes."""
    classes = [checked_samples(Sets({}, rng.normal(shift, 1, (20, 2)))).reference[:6] for shift in (0, 3)]

    def distances(rows):
        matrix = np.exp(-cdist(rows, rows, "sqeuclidean") / 2) - np.eye(6)
        sides = (np.isin(np.arange(6), first) for first in combinations(range(6), 3))
        return [(matrix[x][:, x].sum() + matrix[~x][:, ~x].sum()) / 6 - 2 * matrix[x][:, ~x].mean() for x in sides]

    exact = np.array([0.3 * a + 0.7 * b for a, b in product(*map(distances, classes))])
    parts = [(*rows.split(3), weight) for rows, weight in zip(classes, (0.3, 0.7), strict=True)]
    found = permutation_test(parts, relfit.Gaussian(1), 9999, 0.05, 0)
    assert found.discrepancy == pytest.approx(exact[0])
    assert found.pvalue == pytest.approx((exact >= exact[0] - 1e-12).mean(), abs=0.015)


def test_the_overall_test_weighs_the_classes_as_the_reference_has_them(rng):
    (model, asked), (real, labels) = drawn([80, 20], rng, (3, 1)), drawn([30, 70], rng)
    found = relfit.diagnose(model, real, labels={"model": asked, "reference": labels}, kernel="plain").test
    own = [relfit.mmd_test(model[asked == c], real[labels == c], kernel=found.kernel).discrepancy for c in (0, 1)]
    assert found.discrepancy == pytest.approx(0.3 * own[0] + 0.7 * own[1])


def test_the_test_of_following_the_labels_gets_half_of_alpha(rng, monkeypatch):
    levels, search = [], single_model.search_models
    monkeypatch.setattr(single_model, "search_models", lambda *given: levels.append(given[2]) or search(*given))
    diagnosis, _ = judged(drawn([200] * 3, rng, looks=(1, 0, 2)), rng)
    (astray,) = (finding for finding in diagnosis.findings if finding.off_label)
    expected = 2 * Counts(astray.model_count, astray.reference_count).pvalue("too many")
    assert astray.pvalue == pytest.approx(expected, rel=1e-12, abs=0)
    assert levels[-1] == Level(0.05).divided(4)  # the overall MMD test has the other quarter
