"""Pairs of models of which the better is known. Half are for tuning, and the other half only for reporting."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageEnhance, ImageFilter, ImageOps

from feature_extractors.sources.archives import Zip
from scripts.calibration.model_outputs import CIFAR_ORDER, Outputs, as_jpeg, demo_images, slow_collapse
from scripts.datasets import digit_features, required

Generator = np.random.Generator
Draw = Callable[[int, Generator], Sequence[np.ndarray]]  # so many rows of the better, of the worse, and of real ones
Fault = Callable[[Image.Image], Image.Image]
_CIFAR, _PHOTOGRAPHS, _SPOILED, _DIGITS = 7000, 3600, 400, 20_000


class Problem(NamedTuple):
    family: str
    name: str
    is_for_tuning: bool
    most: int  # rows of each set
    draw: Draw
    paired: bool = False


def _noisy(image: Image.Image) -> Image.Image:
    pixels = np.asarray(image)
    noise = np.random.default_rng(pixels[0].ravel()).normal(0, 6, pixels.shape)
    return Image.fromarray((pixels + noise).round().clip(0, 255).astype("u1"))


def _flat(image: Image.Image) -> Image.Image:
    return image.resize((3, 3), Image.Resampling.BOX).resize(image.size, Image.Resampling.BICUBIC)


def _tinted(image: Image.Image) -> Image.Image:
    return Image.blend(image, Image.new("RGB", image.size, (0, 255, 0)), 0.08)


def _halved(image: Image.Image) -> Image.Image:
    return image.reduce(2).resize(image.size, Image.Resampling.NEAREST)


# The fault, the share of the images that have it, and whether it is for tuning.
_OF_PHOTOGRAPHS: dict[str, tuple[Fault, float, bool]] = {
    "posterised": (lambda image: ImageOps.posterize(image, 4), 0.3, True),
    "oversaturated": (lambda image: ImageEnhance.Color(image).enhance(1.8), 0.3, True),
    "noisy": (_noisy, 0.2, True),
    "sharpened": (lambda image: ImageEnhance.Sharpness(image).enhance(2.5), 0.3, False),
    "softened": (lambda image: image.filter(ImageFilter.GaussianBlur(0.6)), 0.3, False),
    "tinted": (_tinted, 0.3, False),
    "pixelated": (_halved, 0.1, False),
}
_OF_CIFAR: dict[str, tuple[Fault, float, bool]] = {
    "blurred": (lambda image: image.filter(ImageFilter.GaussianBlur(0.5)), 0.2, True),
    "flat blobs": (_flat, 0.05, True),
    "upside down": (ImageOps.flip, 0.2, False),
}


def _some(pool: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    return pool[rng.choice(len(pool), count, replace=False)]


def _of_pools(pools: Sequence[np.ndarray], count: int, rng: Generator) -> list[np.ndarray]:
    return [_some(pool, count, rng) for pool in pools]


def _on_shared_latents(pools: Sequence[np.ndarray], count: int, rng: Generator) -> list[np.ndarray]:
    rows = rng.choice(len(pools[0]), count, replace=False)
    return [pools[0][rows], pools[1][rows], _some(pools[2], count, rng)]


def _partly(real: np.ndarray, other: np.ndarray, share: float, count: int, rng: Generator) -> list[np.ndarray]:
    better, worse, reference = np.split(_some(real, 3 * count, rng), 3)
    changed = min(len(other), rng.binomial(count, share))
    return [better, rng.permutation(np.concatenate([worse[changed:], _some(other, changed, rng)])), reference]


def _weighted(real: np.ndarray, weights: np.ndarray, count: int, rng: Generator) -> list[np.ndarray]:
    """The worse model keeps each real image with that probability."""
    order = rng.permutation(len(real))
    better, reference, rest = np.split(order, [count, 2 * count])
    kept = rest[rng.random(len(rest)) < weights[rest]]
    return [real[better], real[kept[:count]], real[reference]]


def _pictures(archive: Zip, rows: Sequence[int]) -> list[Image.Image]:
    pictures = archive.pictures(rows)
    return [Image.fromarray(np.broadcast_to(pictures[row], (*pictures[row].shape[:2], 3)).copy()) for row in rows]


def blurred_cifar(outputs: Outputs, count: int) -> np.ndarray:
    """Of images that no pool of real ones has."""
    images = _pictures(Zip(required(outputs.data.cifake, "--cifake")), CIFAR_ORDER[_CIFAR:][:count].tolist())
    return outputs.embed(np.stack([np.asarray(_OF_CIFAR["blurred"][0](image)) for image in images]))


@dataclass(frozen=True)
class Problems:
    outputs: Outputs

    def __iter__(self) -> Iterator[Problem]:
        for family in (self._real_models, self._people, self._rendering, self._missing, self._collapse, self._digits):
            yield from family()

    @cache  # noqa: B019
    def _cifar(self) -> np.ndarray:
        return self.outputs.cifar(_CIFAR)

    def _real_models(self) -> Iterator[Problem]:
        problem, samplers, monet = partial(Problem, "real models"), self.outputs.samplers, self.outputs.monet
        for better, worse, is_for_tuning in [
            ("sweep/steps20", "sweep/steps10", True),
            ("sweep/steps5", "bits5", True),
            ("sweep/steps10", "sweep/steps5", False),
            ("sweep/steps10", "stochastic10", False),
            ("bits8", "bits5", False),
        ]:
            draw = partial(_on_shared_latents, [samplers[better], samplers[worse], self._cifar()])
            yield problem(f"DDIM's {better} over {worse}".replace("sweep/", ""), is_for_tuning, 200, draw, True)
        for better, worse, is_for_tuning in [("cyclegan-a", "cyclegan-b", True), ("cyclegan-b", "undertrained", False)]:
            draw = partial(_of_pools, [monet[better], monet[worse], monet["real"]])
            yield problem(f"{better} over {worse}", is_for_tuning, 300, draw)
        for share, is_for_tuning in [(0.15, True), (0.3, False)]:
            draw = partial(_partly, self._cifar(), self.outputs.stable_diffusion(1200), share)
            yield problem(f"{share:.0%} Stable Diffusion", is_for_tuning, 1280, draw)

    def _people(self) -> Iterator[Problem]:
        names = [f"raise/{name}" for name in ("real", "q1", "q2", "q3", "q4")]
        real, *quarters = self.outputs.folders(required(self.outputs.data.people, "--people"), *names).values()
        for better, worse, is_for_tuning in [(3, 1, True), (4, 2, False), (4, 1, False)]:
            draw = partial(_of_pools, [quarters[better - 1], quarters[worse - 1], real])
            yield Problem("people", f"quarter {better} in rated realness over {worse}", is_for_tuning, 120, draw)

    def _rendering(self) -> Iterator[Problem]:
        data = self.outputs.data
        photographs = _pictures(Zip(required(data.flickr, "--flickr")), range(_PHOTOGRAPHS, _PHOTOGRAPHS + _SPOILED))
        small = _pictures(Zip(required(data.cifake, "--cifake")), CIFAR_ORDER[_CIFAR:][:_SPOILED].tolist())
        for title, real, images, faults in [
            ("photographs", self.outputs.flickr(_PHOTOGRAPHS), photographs, _OF_PHOTOGRAPHS),
            ("CIFAR-10", self._cifar(), small, _OF_CIFAR),
        ]:
            for name, (fault, share, is_for_tuning) in faults.items():
                spoiled = np.stack([np.asarray(fault(image)) for image in images])
                spoiled = np.stack(list(map(as_jpeg, spoiled))) if name == "flat blobs" else spoiled
                draw = partial(_partly, real, self.outputs.embed(spoiled), share)
                yield Problem("rendering", f"{share:.0%} of {title} {name}", is_for_tuning, 1200, draw)

    def classes(self) -> np.ndarray:
        names = Zip(required(self.outputs.data.cifake, "--cifake")).names
        return np.array([names[row].split("/")[1] for row in CIFAR_ORDER[:_CIFAR]])

    def _missing(self) -> Iterator[Problem]:
        classes = self.classes()
        for number, label in enumerate(np.unique(classes)):
            draw = partial(_weighted, self._cifar(), classes != label)
            yield Problem("missing subjects", f"CIFAR-10 without {label}", number % 2 == 0, 2000, draw)

    def _collapse(self) -> Iterator[Problem]:
        problem, jittered = partial(Problem, "collapse"), self.outputs.jittered
        made = self.outputs.stable_diffusion(1200)
        for originals, is_for_tuning in [(200, True), (60, False)]:
            pools = [made, np.concatenate(list(jittered[:originals])), self._cifar()]
            name = f"Stable Diffusion over {originals} jittered photographs"
            yield problem(name, is_for_tuning, min(1200, len(pools[1])), partial(_of_pools, pools))
        classes = self.classes()
        for first, is_for_tuning in [(0, True), (5, False)]:
            is_favoured = np.isin(classes, np.unique(classes)[first : first + 3])
            draw = partial(_weighted, self._cifar(), np.where(is_favoured, 1, 0.25))
            yield problem(f"three classes from number {first + 1} on, four times as often", is_for_tuning, 1200, draw)

    def _digits(self) -> Iterator[Problem]:
        """Through the digit classifier, whatever the network."""
        problem, digits = partial(Problem, "digits"), self.outputs.data.digits
        real, labels = digits.features[:_DIGITS], digits.labels[:_DIGITS]
        for label in (0, 3, 4, 9):
            yield problem(f"without the {label}", label % 2 == 0, 2560, partial(_weighted, real, labels != label))
        gans = {name: digit_features(demo_images(name, 4000)) for name in ("early", "late")}
        gans["truncated"] = digit_features(demo_images("late", 4000, 0.7))
        gans |= {name: digit_features(images) for name, images in slow_collapse(self.outputs.data, 4000).items()}
        epochs = list(gans)[3:]
        for better, worse, is_for_tuning in [
            ("late", "early", True),
            ("late", "truncated", False),
            (epochs[12], epochs[2], False),
            (epochs[20], epochs[4], True),
        ]:
            draw = partial(_on_shared_latents, [gans[better], gans[worse], real])
            yield problem(f"a GAN's {better} over {worse}", is_for_tuning, 2560, draw, True)
