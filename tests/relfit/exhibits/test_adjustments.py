"""Every p-value that a report shows comes from held-out rows, and is adjusted for the others beside it."""

import numpy as np
import pytest

import relfit
from feature_extractors import FeatureSet
from relfit.core.inference import holm
from relfit.core.sets import two_models
from relfit.core.splits import Shuffle
from relfit.exhibits.classes import compare_classes
from relfit.exhibits.galleries import Pool, find_galleries


@pytest.fixture
def samples(rng):
    return rng.normal((0.6, 0), 1, (300, 2)), rng.normal((0, 0.5), 1, (300, 2)), rng.normal(size=(300, 2))


def test_galleries(samples):
    checked = two_models(*samples, None)
    pool = Pool.drawn(checked, Shuffle(0))
    assert {row for _, row in pool.origins} == set(Shuffle(0).order(300)[:90])
    galleries, _ = find_galleries(checked.map(FeatureSet), checked, pool, 0.05, Shuffle(0))
    alone = [relfit.select_locations(*samples, pool.features, favor=side) for side in "pq"]
    adjusted = np.reshape(holm([pvalue for each in alone for pvalue in each.raw_pvalues]), (2, 10))
    for gallery, selection, pvalues in zip(galleries.values(), alone, adjusted, strict=True):
        assert gallery.pvalue == pytest.approx(2 * selection.pvalue)
        assert [image.pvalue for image in gallery.images] == pytest.approx(sorted(pvalues))
        assert [image.confirmed for image in gallery.images] == [pvalue <= 0.05 for pvalue in sorted(pvalues)]


@pytest.mark.parametrize("paired", [None, "all"])
def test_classes(samples, paired):
    checked, labels = two_models(*samples, paired), np.where(samples[2][:, 0] > 0, "right", "left")
    found = compare_classes(checked, labels.tolist(), 0.05, Shuffle(0))
    held_out, rest = np.split(Shuffle(0).order(300), [60])
    p, q = (sample[rest] if paired else sample for sample in samples[:2])
    options = {"kernel": relfit.Gaussian().fitted(*checked.all).scaled(0.35), "paired": paired}
    alone = [
        relfit.rel_ume(p, q, samples[2][rest], locations=samples[2][held_out[labels[held_out] == label]], **options)
        for label in found
    ]
    assert [test.statistic for test in found.values()] == pytest.approx([test.statistic for test in alone])
    assert [test.pvalue for test in found.values()] == pytest.approx(holm([test.pvalue for test in alone]))
