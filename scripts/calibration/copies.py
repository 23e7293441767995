"""The test for copies of the training set: whom it catches, and whom it accuses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageFilter

import relfit
from feature_extractors.options import EmbedOptions
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.memorisation import Memorisation, copies_of, pooled
from relfit.workflows.loading import Loader
from scripts.datasets import required
from scripts.mnist_files import load_mnist
from scripts.reporting import Rate, Study, print_table
from scripts.vae import vae_samples

Generator = np.random.Generator
COUNT = 1000
COPIES = 30


@dataclass(frozen=True)
class Originals:
    name: str
    features: np.ndarray
    blurred: np.ndarray  # the first of the same images


Model = Callable[[Originals, np.ndarray, np.ndarray, Generator], np.ndarray]  # from rows that it saw, and others


def copier(data: Originals, seen: np.ndarray, unseen: np.ndarray, rng: Generator) -> np.ndarray:
    """Its first rows are the copies."""
    return np.concatenate([data.blurred[seen[seen < len(data.blurred)][:COPIES]], data.features[unseen[COPIES:]]])


def perfect(data: Originals, seen: np.ndarray, unseen: np.ndarray, rng: Generator) -> np.ndarray:
    return data.features[unseen]


def blurry(data: Originals, seen: np.ndarray, unseen: np.ndarray, rng: Generator) -> np.ndarray:
    return data.blurred[unseen]


def shrunken(data: Originals, seen: np.ndarray, unseen: np.ndarray, rng: Generator) -> np.ndarray:
    """Fresh images, drawn a fifth of the way towards the training set's mean, which this model has learnt."""
    return 0.8 * data.features[unseen] + 0.2 * data.features[seen].mean(0)


def gaussian(data: Originals, seen: np.ndarray, unseen: np.ndarray, rng: Generator) -> np.ndarray:
    """With the training rows' mean and covariance."""
    rows = data.features[seen]
    return rows.mean(0) + rng.standard_normal((COUNT, len(rows)), np.float32) @ (rows - rows.mean(0)) / len(rows) ** 0.5


def vae(data: Originals, seen: np.ndarray, unseen: np.ndarray, rng: Generator) -> np.ndarray:
    return vae_samples(data.features[seen], COUNT, rng)


def trial(data: Originals, model: Model, train_count: int, rng: Generator) -> Memorisation:
    unseen = rng.permutation(len(data.blurred))[:COUNT]
    rest = rng.permutation(np.delete(np.arange(len(data.features)), unseen))
    held_out, seen = rest[:COUNT], rest[COUNT : COUNT + train_count]
    sources = Sets({"model": model(data, seen, unseen, rng)}, data.features[held_out])
    loaded = Loader(sources, EmbedOptions(progress=False), train=data.features[seen]).load()
    assert loaded.train is not None
    pool = pooled(loaded.sets, loaded.samples, loaded.train, Shuffle(rng))
    return copies_of("model", loaded.sets, loaded.samples, pool, Level(0.05))


def digit_pixels(study: Study, blur: float) -> Originals:
    images = load_mnist(required(study.data.mnist, "--mnist"), "t10k")[0][:, 0].numpy()
    images = np.random.default_rng(0).permutation(images)
    blurred = np.stack(
        [np.asarray(Image.fromarray(each).filter(ImageFilter.GaussianBlur(blur))) for each in images[:2000]]
    )
    # The extractor gives each grey value three times.
    pixels = [
        relfit.embed(each, extractor="pixels:28", cache=False, progress=False)[:, :784] for each in (images, blurred)
    ]
    return Originals(f"digits' pixels, blur {blur:g}", *pixels)


def copies(study: Study) -> None:
    def row(data: Originals, model: Model, train_count: int, trials: int) -> list[object]:
        cell = study.trials(trials, "copies", data.name, model.__name__, train_count)
        results = [trial(data, model, train_count, rng) for rng in cell]
        listed = [copy.sample.row < COPIES for result in results for copy in result.copies]
        lists = [Rate.of(listed), f"{sum(listed) / len(results):.1f}"] if model is copier and listed else ["", ""]
        kinds = (Rate.of(result.kind == kind for result in results) for kind in ("copies", "overfits"))
        return [data.name, model.__name__, train_count, len(results), *kinds, *lists]

    def rows() -> Iterator[list[object]]:
        copiers = [(copier, 1000, 100), (copier, 4000, 40)]
        fitted = [(gaussian, 1000, 100), (gaussian, 200, 100), (vae, 1000, 40)]
        innocent = [(perfect, 1000, 200), (blurry, 1000, 500), (shrunken, 1000, 500), (blurry, 4000, 100)]
        for data, cells in [(digit_pixels(study, 0.5), copiers + fitted), (digit_pixels(study, 1), copiers)]:
            yield from (row(data, *cell) for cell in cells)
        for photos in study.data.cifakes:
            data = Originals(photos.network, photos.real.features, photos.blurred)
            yield from (row(data, *cell) for cell in copiers + fitted + innocent)

    headers = [
        "features",
        "model",
        "training rows",
        "trials",
        "copies",
        "overfits",
        "listed that are copies",
        "of 30, listed",
    ]
    print_table("1,000 samples and 1,000 held-out images, α = 5%. The copier has 3% blurred copies", headers, rows())
