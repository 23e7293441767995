"""Faults of the whole set, each finding's contrast, and the words for how images look."""

import base64
import io
import re
import weakref

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.stats import mannwhitneyu

import relfit
from feature_extractors import FeatureSet
from feature_extractors.images.decode import FACTS_DTYPE
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.appearance import ATTRIBUTES, Appearances, attributes, visible_differences
from relfit.exhibits.findings import _held_out_around
from relfit.exhibits.pictures import likest, pictures_of
from tests.helpers import assert_holds_level, smooth_images


def scenes(count, rng, side=32):
    """Flat patches with sharp edges, each image in a light of its own."""
    patches = rng.normal(0, 30, (count, 2, 2, 1)) + rng.normal(0, 15, (count, 2, 2, 3))
    return (patches + rng.normal(128, 8, (count, 1, 1, 1))).repeat(side // 2, 1).repeat(side // 2, 2)


def as_bytes(images):
    return images.round().clip(0, 255).astype(np.uint8)


def with_pictures(features, images, **more):
    facts = np.array([(row, *each.shape[1::-1], False) for row, each in enumerate(images)], FACTS_DTYPE)
    return FeatureSet(features, facts=facts, pictures=lambda rows: {row: as_bytes(images[row]) for row in rows}, **more)


def words(differences):
    return [each.word for each in differences]


def grey_of(images):
    return images @ np.array([[0.299], [0.587], [0.114]])


SPOILERS = {
    "darker": lambda x, rng: x - 30,
    "brighter": lambda x, rng: x + 30,
    "lower in contrast": lambda x, rng: x - 0.6 * (grey_of(x) - grey_of(x).mean((1, 2), keepdims=True)),
    "less colourful": lambda x, rng: grey_of(x).repeat(3, -1),
    "bluer": lambda x, rng: x + np.array([-2, -2, 14]),
    "redder": lambda x, rng: x + np.array([12, -6, 3]),
    "blurrier": lambda x, rng: gaussian_filter(x, (0, 1.2, 1.2, 0)),
    "noisier": lambda x, rng: x + rng.normal(0, 8, (*x.shape[:3], 1)),
}


@pytest.mark.parametrize("word", SPOILERS)
def test_each_fault_gets_its_word_and_no_other(word, rng):
    sets = SPOILERS[word](scenes(150, rng), rng), scenes(150, rng)
    model, real = (attributes(as_bytes(images), 32) for images in sets)
    assert words(visible_differences(model, real, Level(0.05))) == [word]


def test_the_attributes_of_a_flat_colour_and_of_noise(rng):
    flat = dict(zip(ATTRIBUTES, attributes([np.full((16, 24, 3), [200, 100, 0], np.uint8)], 16)[0], strict=True))
    expected = {"brightness": 118.5, "contrast": 0, "colourfulness": 0.3 * np.hypot(100, 150), "noise": 0}
    assert flat == pytest.approx(expected | {"blueness": -150, "redness": 100, "sharpness": 0.25}, abs=1e-3)
    *_, sharpness, noise = attributes(as_bytes(rng.normal(128, 10, (1, 128, 128, 1))), 128)[0]
    assert (sharpness, noise) == (
        pytest.approx(1, abs=0.02),
        pytest.approx(7, abs=1),
    )  # the quietest patches of a noise of 10


def test_the_pvalue_is_adjusted_for_the_attributes_and_the_level(rng):
    model, real = rng.normal(100, 20, (2, 40, 7))
    model[:, 0] -= 30
    (found,) = visible_differences(list(model), list(real), Level(0.05).divided(3))
    assert found.pvalue == pytest.approx(3 * 7 * mannwhitneyu(model[:, 0], real[:, 0], method="asymptotic").pvalue)
    assert (found.model_median, found.reference_median) == (np.median(model[:, 0]), np.median(real[:, 0]))


@pytest.mark.parametrize(("gap", "spread"), [(5, 1), (15, 60)], ids=["too faint", "lost in the variety"])
def test_a_sure_difference_that_nobody_would_see_gets_no_word(gap, spread, rng):
    model, real = rng.normal(128, spread, (2, 5000, 7))
    model[:, 0] += gap
    assert visible_differences(list(model), list(real), Level(0.05)) == []


def test_two_real_samples_get_no_word(rng):
    pairs = rng.normal(128, 60, (200, 2, 12, 7))
    assert_holds_level(float(not visible_differences(list(a), list(b), Level(0.05))) for a, b in pairs)


def test_grey_images_are_not_called_bluer_than_warm_ones(rng):
    real = scenes(100, rng) + np.array([20, 0, -20])
    model, real = (attributes(as_bytes(images), 32) for images in (grey_of(real), real))
    assert words(visible_differences(model, real, Level(0.05))) == ["less colourful"]


def test_sets_of_two_sizes_are_measured_at_the_smaller(rng):
    large = as_bytes(scenes(40, rng, 128))
    small = [np.array(Image.fromarray(each).resize((32, 32), Image.Resampling.LANCZOS)) for each in large]
    looks = Appearances(
        {"large": with_pictures(np.zeros((40, 1)), large), "small": with_pictures(np.zeros((40, 1)), small)}
    )
    np.testing.assert_allclose(*(list(looks.of(name, range(40)).values()) for name in ("large", "small")))


def test_a_fault_of_the_whole_set_comes_first_with_typical_images(rng):
    model, real = rng.normal(size=(2, 200, 8))
    diagnosis = relfit.diagnose(with_pictures(model + 3, scenes(200, rng) - 40), with_pictures(real, scenes(200, rng)))
    whole = diagnosis.to_dict()["whole_set"]
    assert (whole["shares"], [each["word"] for each in whole["differences"]]) == ([1, 0], ["darker"])
    assert [[image["set"] for image in whole[key]] for key in ("images", "contrast")] == [
        ["model"] * 10,
        ["reference"] * 10,
    ]
    for text in (str(diagnosis), diagnosis.to_html()):
        assert text.index("As a whole, its samples are darker than the real images.") < text.index(
            "This also accounts for"
        )


def test_blank_images_are_not_typical_wherever_the_network_puts_them(rng):
    (model, real), images = rng.normal(size=(2, 200, 8)), scenes(200, rng)
    model[:10], images[:10] = 0, 0
    whole = relfit.diagnose(with_pictures(model + 3, images), with_pictures(real, scenes(200, rng))).whole_set
    assert min(image.row for image in whole.images) >= 10


def test_a_fault_of_under_half_is_not_one_of_the_whole_set(rng):
    model, real = rng.normal(size=(2, 1000, 8))
    model[:450] += 6
    assert relfit.diagnose(model, real).whole_set is None
    model[450:800] += 6
    assert relfit.diagnose(model, real).whole_set.shares == pytest.approx((0.8, 0), abs=0.04)


@pytest.mark.parametrize(("count", "is_shown"), [(60, False), (1000, True)])
def test_a_fault_of_the_whole_set_needs_enough_rows_to_show_that_it_is_over_half(count, is_shown, rng):
    """Seven samples in ten lie far from every real row. Of the 30 rows that are tested, 15 would be no surprise."""
    model, real = rng.normal(size=(2, count, 3))
    model[: 7 * count // 10] += 50
    assert (relfit.diagnose(model, real).whole_set is not None) == is_shown


def test_the_verdict_does_not_deny_what_only_the_pixels_show(rng):
    model, real = rng.normal(size=(2, 100, 8))
    diagnosis = relfit.diagnose(with_pictures(model, scenes(100, rng) + 40), with_pictures(real, scenes(100, rng)))
    assert (diagnosis.test.rejected, diagnosis.whole_set.shares) == (False, None)
    assert str(diagnosis).startswith("model differs from reference in how its images look")


def test_a_model_is_not_blamed_for_the_look_of_the_classes_that_it_was_asked_for(rng):
    labels = {"model": np.arange(600) % 10 == 0, "reference": np.arange(600) % 10 > 0}
    sets = [
        with_pictures(rng.normal(size=(600, 8)), scenes(600, rng, 8) + 60 * each[:, None, None, None])
        for each in labels.values()
    ]
    assert words(relfit.diagnose(*sets).whole_set.differences) == ["darker"]
    assert relfit.diagnose(*sets, labels=labels).whole_set is None


@pytest.mark.parametrize("kind", ["too many", "too few"])
def test_a_finding_has_its_contrast_and_says_how_the_models_images_differ(kind, rng):
    (odd, plain), pictures = rng.normal(size=(2, 500, 8)), [scenes(500, rng), scenes(500, rng)]
    odd[:60, 0] += 12
    plain[:10, 0] += 12
    pictures[0][:60] -= 50
    sets = [with_pictures(odd, pictures[0]), with_pictures(plain, pictures[1])]
    diagnosis = relfit.diagnose(*sets[:: 1 if kind == "too many" else -1])
    found, other = diagnosis.findings[0], "reference" if kind == "too many" else "model"
    assert (found.kind, diagnosis.whole_set) == (kind, None)
    assert sorted((image.set_name, image.row) for image in found.contrast) == [(other, row) for row in range(10)]
    sentence = "They are darker than the nearest real" if kind == "too many" else "Its nearest samples are brighter."
    assert all(sentence in text for text in (str(diagnosis), diagnosis.to_html()))
    assert diagnosis.to_dict()["findings"][0]["differences"][0]["attribute"] == "brightness"


def test_a_findings_look_is_tested_on_one_row_of_each_group_that_did_not_place_it(rng, monkeypatch):
    points = Sets({"m": torch.tensor(rng.normal(size=(80, 3)))}, torch.tensor(rng.normal(size=(80, 3))))
    sides = [dict.fromkeys(points.named, rows) for rows in np.split(np.arange(80), 2)]
    monkeypatch.setattr("relfit.exhibits.findings.halves", lambda *_: sides)
    around = _held_out_around(points.with_columns(groups={"m": np.arange(80) // 2}), "m", np.arange(20, 60), Shuffle(0))
    assert [(len(rows), rows.min() >= 40) for rows in around.values()] == [(10, True)] * 2
    assert len(set(around["m"] // 2)) == 10


def test_an_image_of_the_wrong_class_is_set_beside_real_ones_of_its_label(rng):
    labels = np.arange(400) % 2
    model, real = rng.normal(size=(2, 400, 8)) + 6 * labels[:, None]
    found = relfit.diagnose(rng.permutation(model), real, labels={"model": labels, "reference": labels}).findings
    (finding,) = (each for each in found if each.off_label)
    assert [str(labels[image.row]) for image in finding.contrast] == finding.labels


@pytest.mark.parametrize(("side", "requests"), [(256, [300]), (4096, [4] * 75)])
def test_pictures_are_asked_for_in_few_requests_that_fit_in_memory(side, requests):
    facts, asked = np.array([(0, side, side, False)] * 300, FACTS_DTYPE), []
    feature_set = FeatureSet(np.zeros((300, 1)), facts=facts, pictures=lambda rows: asked.append(len(rows)) or {})
    assert (list(pictures_of(feature_set, range(300))), asked) == ([], requests)


def test_no_image_is_the_contrast_of_two():
    assert likest(torch.tensor([[9.0, 1, 2], [9, 3, 1], [9, 8, 0], [1, 1, 1]])) == [0, 1, 2]


@pytest.mark.parametrize(("side", "format"), [(64, "png"), (128, "webp")])
def test_only_small_pictures_are_lossless(side, format, rng):
    images = smooth_images(1, side=side).repeat(20, 0)
    page = relfit.diagnose(*(with_pictures(each, images) for each in rng.normal(size=(2, 20, 4)))).to_html()
    ((found, data),) = set(re.findall(r'data:image/(png|webp);base64,([^"]*)', page))
    shown = np.array(Image.open(io.BytesIO(base64.b64decode(data))))
    assert (found, shown.shape, np.array_equal(shown, images[0])) == (format, images[0].shape, format == "png")


def test_large_pictures_are_let_go_one_by_one(rng, monkeypatch):
    small, read = with_pictures(np.zeros((20, 1)), scenes(20, rng)), []

    def large_pictures(feature_set, rows):
        for row in rows:
            assert sum(each() is not None for each in read) <= 1
            picture = np.zeros((200, 200, 3), np.uint8)
            read.append(weakref.ref(picture))
            yield row, picture

    monkeypatch.setattr("relfit.exhibits.appearance.pictures_of", large_pictures)
    assert len(Appearances({"model": small}).of("model", range(20))) == len(read) == 20
