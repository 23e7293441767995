from unittest import mock

import numpy as np
import torch
from PIL import Image
from scipy.stats import binom

import relfit
from feature_extractors.errors import is_serious
from feature_extractors.extraction.opened_sets import extract
from feature_extractors.options import EmbedOptions
from relfit.core.entrance import two_models
from relfit.core.estimate import Estimate, Influence
from relfit.core.splits import Shuffle
from relfit.discrepancies import linear_ume
from relfit.discrepancies.standings import MeasureOptions

SIDE = 8


def noise_images(count, seed=0, side=SIDE, channels=3):
    return np.random.default_rng(seed).integers(256, size=(count, side, side, channels), dtype=np.uint8)


def write_images(folder, images, suffix=".png", first=0):
    folder.mkdir(parents=True, exist_ok=True)
    for index, image in enumerate(images, first):
        Image.fromarray(image[..., 0] if image.shape[-1] == 1 else image).save(folder / f"{index:04}{suffix}")
    return folder


def embedding_of(source, **options):
    options = {"extractor": f"pixels:{SIDE}", "progress": False} | options
    return extract({"source": source}, EmbedOptions(**options)).sets["source"]


def pixels_of(source, **options):
    """The 8 × 8 RGB images that the product saw."""
    features = relfit.embed(source, **{"extractor": f"pixels:{SIDE}", "progress": False} | options)
    return (features * 255).round().astype(np.uint8).reshape(-1, 3, SIDE, SIDE).transpose(0, 2, 3, 1)


class Counting:
    """An extractor that counts the images that it is given."""

    def __init__(self):
        self.seen = 0

    def __call__(self, images):
        self.seen += len(images)
        return images.mean((2, 3))


def assert_holds_level(pvalues, alpha=0.05):
    """Fails for a test with the right level once in a thousand seeds."""
    with mock.patch("relfit.core.entrance.dependence_warnings", return_value=()):  # a tenth of a small test's time
        pvalues = np.array(list(pvalues))
    assert ((pvalues >= 0) & (pvalues <= 1)).all()
    assert (pvalues <= alpha).sum() <= binom.ppf(0.999, len(pvalues), alpha)


def smooth_images(count, seed=0, side=16, channels=3):
    """Blocks of 4 × 4 pixels: like photographs, and unlike features, they have neighbours that are alike."""
    return noise_images(count, seed, side // 4, channels).repeat(4, 1).repeat(4, 2)


def write_named(folder, images, pattern, **options):
    for index, image in enumerate(images):
        path = folder / pattern.format(index)
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image[..., 0] if image.shape[-1] == 1 else image).save(path, **options)
    return folder


def serious_warnings(sources, **keywords):
    """Of these sets, as one text. The first is the reference, and `keywords` are those of `extract` or options."""
    paired = keywords.pop("paired", ())
    options = EmbedOptions(**{"extractor": f"pixels:{SIDE}", "progress": False} | keywords)
    warnings = extract(sources, options, reference=next(iter(sources)), paired=paired).warnings
    return " ".join(warning for warning in warnings if is_serious(warning))


def by_hand(value, model=(-1, 1), reference=(0, 0), *, units=None, second_order=0.0, slope=0.0, shared=0.0, **more):
    """A new model's distance, from its influences. By default they give it a standard error of 1."""
    value, model, reference = (torch.as_tensor(each, dtype=torch.float64) for each in (value, model, reference))
    own, of_reference = (torch.tensor([each], dtype=torch.float64).sqrt() for each in (second_order, shared))
    sets = {
        object(): Influence(model, units, own, slope),
        "reference": Influence(
            reference, units if isinstance(units, str) and units == "all" else None, of_reference, 0, True
        ),
    }
    return Estimate(value, sets, **more)


def linear_test(p, q, real, *, count=30, kernel=None, rng=0, margin=None, alternative="two-sided", **design):
    """Rel-UME as `compare` runs it, but with so many locations."""
    samples, shuffle = two_models(p, q, real, **{"paired": None} | design), Shuffle(rng)
    locations = linear_ume.random_locations(samples, count, shuffle)
    measurement = linear_ume.measure_at(samples, locations, MeasureOptions(shuffle, kernel, bool(margin)))
    return measurement.test(alternative, 0.05, margin)


def layered(count, rng, subject=0.0, texture=0.0):
    """Rows with the layout of `dinov2-layers`, whose subject and texture are shifted by so much."""
    blocks = rng.normal(size=(count, 7, 384)).astype(np.float32)
    blocks[:, 0] += subject
    blocks[:, 1:] += texture
    blocks[:, 2::2] += 10  # standard deviations are positive
    return blocks.reshape(count, -1)
