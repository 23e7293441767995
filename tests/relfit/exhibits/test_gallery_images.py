"""Which images a gallery shows, and which of them it may call confirmed."""

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

import relfit
from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.galleries import Pool, _nearest_images, find_exhibits, shown_rows


def galleries_of(models, real, seed=0):
    sets = Sets(models, real)
    return find_exhibits(sets.map(FeatureSet), sets.map(torch.as_tensor), Level(0.05), Shuffle(seed)).galleries


def on_a_circle(**angles):
    points = {name: torch.tensor(np.stack([np.cos(each), np.sin(each)], 1)) for name, each in angles.items()}
    real = points.pop("reference")
    return Sets(points, real)


def test_real_images_show_too_few_and_the_models_own_too_many(digits, rng):
    """The better model has as many sixes as the reference, and they are as near to the place."""
    real, good, rest = np.split(rng.permutation(5000), [600, 1200])
    bad = digits.features[rest[digits.labels[rest] != 6][:600]]
    bad[:100] = 8 + rng.normal(size=(100, bad.shape[1]))
    galleries = galleries_of({"bad": bad, "good": digits.features[good]}, digits.features[real])
    shown = {(image.other_model_makes, image.set_name) for image in galleries["good"].images if image.confirmed}
    assert shown == {("too few", "reference"), ("too many", "bad")}
    assert all(image.set_name != "bad" for image in galleries["bad"].images)


def test_a_model_with_no_image_of_a_kind_does_not_fit_better_for_being_less_far_from_it(rng):
    real, near, far = np.array([[[10, 0, 0]], [[7, 0, 3]], [[0, 10, 0]]]) + 0.3 * rng.normal(size=(3, 300, 3))
    images = galleries_of({"near": near, "far": far}, real)["near"].images
    assert {(image.other_model_makes, image.confirmed) for image in images} == {("too few", False), ("too many", True)}


def test_pure_noise_does_not_fit_better_around_a_digit_that_the_other_model_lacks(digits, rng):
    real, rest = np.split(rng.permutation(5000), [2000])
    noise = rng.integers(256, size=(2000, 28, 28, 1), dtype=np.uint8)
    models = {"noise": relfit.embed(noise, extractor="mnist", cache=False, progress=False)}
    models["no sixes"] = digits.features[rest[digits.labels[rest] != 6][:2000]]
    for seed in range(4):
        gallery = galleries_of(models, digits.features[real], seed)["noise"]
        assert not any(image.confirmed and image.other_model_makes == "too few" for image in gallery.images)


def test_an_image_bears_a_claim_out_by_its_neighbours_shares_and_is_no_evidence_of_itself(rng):
    points = Sets({"p": rng.normal(0.3, 1, (90, 3)), "q": rng.normal(size=(60, 3))}, rng.normal(size=(150, 3)))
    points = points.map(lambda rows: normalize(torch.tensor(rows)))
    pool, everything = Pool.drawn(points, Shuffle(0)), torch.cat(points.all)

    def by_hand(image, sign):
        nearest = (everything - image).norm(dim=1).argsort()[1:51]  # of which the 60 rows are due ten
        p, q, real = np.histogram(nearest, [0, 90, 150, 300])[0] / [90, 60, 150]
        return 0.8 * sign * (p - real) > abs(q - real)

    for name, sign in [("p", 1), ("reference", -1)]:
        expected = [by_hand(image, sign) for image in points.named[name]]
        assert pool.bears_out(name, np.arange(len(expected)), "p").tolist() == expected
        assert 0 < sum(expected) < len(expected)
    assert not (
        pool.bears_out("reference", np.arange(150), "p") & pool.bears_out("reference", np.arange(150), "q")
    ).any()


@pytest.mark.parametrize(("borne_out", "shown"), [(5, [(5, True), (0, False)]), (25, [(0, False), (1, False)])])
def test_only_a_near_image_stands_for_a_place_and_none_twice(borne_out, shown, monkeypatch):
    monkeypatch.setattr(Pool, "bears_out", lambda self, name, rows, worse: rows == borne_out)
    points = on_a_circle(**dict.fromkeys(["p", "q", "reference"], np.arange(60) / 60))
    images = _nearest_images(points.reference[[0, 0]], [False] * 2, points, Pool.drawn(points, Shuffle(0)), "p")
    assert [(image.row, image.is_borne_out) for image in images["reference"]] == shown


def test_a_gallery_that_no_image_bears_out_is_no_evidence_as_a_whole(rng, monkeypatch):
    p, q, real = rng.normal(size=(3, 300, 3))
    assert galleries_of({"p": p + 2, "q": q}, real)["q"].pvalue < 1e-6
    monkeypatch.setattr(Pool, "bears_out", lambda self, name, rows, worse: np.zeros(len(rows), bool))
    assert galleries_of({"p": p + 2, "q": q}, real)["q"].pvalue == 1


@pytest.mark.parametrize("groups", [None, np.arange(2000) // 4])
def test_a_monitor_keeps_the_picture_of_every_sample_that_a_gallery_can_show(groups):
    columns = {"groups": {} if groups is None else {"p": groups}}
    points = Sets({"p": torch.zeros(2000, 1)}, torch.zeros(500, 1), columns=columns)
    assert set(Pool.drawn(points, Shuffle(0)).rows["p"]) <= set(shown_rows(2000, groups, Shuffle(0)))
