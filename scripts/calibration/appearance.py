"""The words on how images look: whether real samples get any, and whether spoiled ones get the right ones."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from PIL import Image, ImageEnhance, ImageFilter

from feature_extractors import pillow_values, to_pillow
from feature_extractors.sources.archives import Zip
from relfit.core.level import Level
from relfit.exhibits.appearance import attribute_tests, attributes, visible_differences
from scripts.datasets import required
from scripts.mnist_files import load_mnist
from scripts.reporting import Rate, Study, print_table

Spoiler = Callable[[Image.Image], Image.Image]


def _added(image: Image.Image, colour: tuple[int, int, int] = (0, 0, 0), noise: float = 0) -> Image.Image:
    pixels = np.asarray(image.convert("RGB")) + np.array(colour)
    pixels = pixels + np.random.default_rng(abs(pixels.sum())).normal(0, noise, (*pixels.shape[:2], 1))
    return Image.fromarray(pixels.round().clip(0, 255).astype("u1"))


SPOILERS: dict[str, Spoiler] = {
    "3% darker": lambda image: ImageEnhance.Brightness(image).enhance(0.97),
    "40 levels darker": partial(_added, colour=(-40, -40, -40)),
    "60% of the contrast": lambda image: ImageEnhance.Contrast(image).enhance(0.6),
    "half the colour": lambda image: ImageEnhance.Color(image).enhance(0.5),
    "30 levels more blue": partial(_added, colour=(0, 0, 30)),
    "blurred by a pixel": lambda image: image.filter(ImageFilter.GaussianBlur(1)),
    "noise of 12 levels": partial(_added, noise=12),
}


def _pictures(study: Study) -> dict[str, list[np.ndarray]]:
    archives = {
        "Flickr8k": Zip(required(study.data.flickr, "--flickr"), "images"),
        "CIFAR-10": Zip(required(study.data.cifake, "--cifake"), "real"),
        "Monet": Zip(required(study.data.monet, "--monet"), "real"),
    }
    digits = load_mnist(required(study.data.mnist, "--mnist"), "t10k")[0][:1000, 0, ..., None].numpy()
    rows = {name: np.random.default_rng(0).permutation(len(each))[:1000].tolist() for name, each in archives.items()}
    return {name: list(each.pictures(rows[name]).values()) for name, each in archives.items()} | {"MNIST": list(digits)}


def appearance(study: Study) -> None:
    pictures, level = _pictures(study), Level(0.05)

    def measured(name: str, spoil: Spoiler = lambda image: image) -> np.ndarray:
        side = int(np.median([min(each.shape[:2]) for each in pictures[name]]))
        return np.concatenate([attributes([pillow_values(spoil(to_pillow(each)))], side) for each in pictures[name]])

    def draws(model: np.ndarray, real: np.ndarray, count: int, trials: int) -> Iterator[list[np.ndarray]]:
        for rng in study.trials(trials, "appearance", count):
            yield [rng.choice(model, count), rng.choice(real, count)]

    def words(model: np.ndarray, real: np.ndarray) -> list[str]:
        return [each.word for each in visible_differences(list(model), list(real), level)]

    pools = {name: measured(name) for name in pictures}
    rows = (
        [
            name,
            count,
            Rate.of(min(attribute_tests(*pair)[1]) <= level.alpha for pair in draws(pool, pool, count, 1000)),
            Rate.of(words(*pair) for pair in draws(pool, pool, count, 1000)),
        ]
        for name, pool in pools.items()
        for count in (20, 50, 300)
    )
    print_table("Two real samples, 1,000 trials, α = 5%", ["images", "n", "any test rejects", "any word"], rows)

    def said(name: str, spoil: Spoiler) -> str:
        counts = Counter(word for pair in draws(measured(name, spoil), pools[name], 300, 100) for word in words(*pair))
        return ", ".join(f"{word} {count}" for word, count in counts.most_common()) or "none"

    names = [name for name in pools if name != "MNIST"]
    rows = ([fault, *(said(name, spoil) for name in names)] for fault, spoil in SPOILERS.items())
    print_table("The words for spoiled images, n = 300: in how many of 100 trials", ["fault", *names], rows)
