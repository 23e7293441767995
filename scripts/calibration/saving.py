"""Whether the way in which a model's files were saved picks the winner, with the sets as they are and made alike."""

import io
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image

from feature_extractors import EmbedOptions, extract, to_pillow
from feature_extractors.sources.archives import Zip
from scripts.calibration.model_outputs import LAYERS, Outputs
from scripts.calibration.scoreboard import default_test
from scripts.datasets import required
from scripts.reporting import Rate, Study, print_table

_NETWORKS = (LAYERS, "Inception-768")
_TRIALS = 400
_SIDE = 128  # halving the paintings' 256 px removes nearly all traces of the JPEG that they came as
_SAMPLES = 120  # of each set, in a trial


class Way(NamedTuple):
    suffix: str
    quality: int = 100
    scale: float = 1  # by Lanczos' filter, which is not the one that relfit uses


WAYS = {
    "PNG": Way("png"),
    "JPEG 95": Way("jpg", 95),
    "JPEG 85": Way("jpg", 85),
    "JPEG 75": Way("jpg", 75),
    "WebP 80": Way("webp", 80),
    "PNG, 3/4 size": Way("png", scale=0.75),
}
_PAIRS = [
    ("PNG", "JPEG 75"),
    ("JPEG 95", "JPEG 75"),
    ("JPEG 85", "JPEG 75"),
    ("PNG", "WebP 80"),
    ("PNG", "PNG, 3/4 size"),
    ("JPEG 75", "PNG, 3/4 size"),
]

Saved = tuple[Sequence[Image.Image], str]  # a set's images, and the way in which they are saved


def _paintings(study: Study, folder: str, count: int) -> list[Image.Image]:
    pictures = Zip(required(study.data.monet, "--monet"), folder).first_pictures(count)
    return [to_pillow(picture).resize((_SIDE, _SIDE), Image.Resampling.LANCZOS) for picture in pictures]


def _features(outputs: Outputs, sets: Mapping[str, Saved]) -> Iterator[dict[str, np.ndarray]]:
    """As they are, and then made alike. The first set is the reference."""

    def network(images: torch.Tensor) -> np.ndarray:
        """Through the cache by their pixels, since many ways lead to the same ones."""
        return outputs.embed((255 * images).round().byte())

    with tempfile.TemporaryDirectory() as scratch:
        folders = {name: Path(scratch, str(number)) for number, name in enumerate(sets)}
        for name, (images, way) in sets.items():
            suffix, quality, scale = WAYS[way]
            folders[name].mkdir()
            for row, image in enumerate(images):
                scaled = image.resize([round(scale * side) for side in image.size], Image.Resampling.LANCZOS)
                scaled.save(folders[name] / f"{row:03}.{suffix}", quality=quality)
        options = EmbedOptions(extractor=network, batch_size=1000, progress=False)
        for as_is in (True, False):
            extraction = extract(folders, options, reference=next(iter(sets)), as_is=as_is)
            yield {name: np.asarray(feature_set.features) for name, feature_set in extraction.sets.items()}


def _winners(study: Study, features: Mapping[str, np.ndarray], *cell: object) -> list[str | None]:
    """The two models get other rows, since they may be the same images."""
    real, p, q = features.values()
    winners: list[str | None] = []
    for rng in study.trials(_TRIALS, "saving", *cell):
        rows = rng.permutation(len(p))
        count = min(_SAMPLES, len(p) // 2)
        reference = real[rng.permutation(len(real))[:_SAMPLES]]
        winners.append(default_test(p[rows[:count]], q[rows[count : 2 * count]], reference, rng).better)
    return winners


def one_model(study: Study) -> None:
    real, model = _paintings(study, "real", 160), _paintings(study, "cyclegan-b", 240)

    def rows(network: str) -> Iterator[list[object]]:
        for reference in ("PNG", "JPEG 75"):
            for first, second in _PAIRS:
                sets = {"real": (real, reference), "p": (model, first), "q": (model, second)}
                forms = _features(Outputs(study.data, network, "bfloat16"), sets)
                yield [reference, first, second, *(Rate.of(_winners(study, form, first, second)) for form in forms)]

    for network in _NETWORKS:
        headers = ["reference", "one half", "the other", "a winner, as they are", "made alike"]
        print_table(f"One CycleGAN, saved in two ways: {network}", headers, rows(network))


def true_order(study: Study) -> None:
    archive = zipfile.ZipFile(required(study.data.ddim, "--ddim"))
    steps = [np.load(io.BytesIO(archive.read(f"sweep/steps{count}.npy"))) for count in (20, 10)]
    cifar = Zip(required(study.data.cifake, "--cifake"), "real")
    real_rows = np.random.default_rng(0).permutation(len(cifar))[:160].tolist()
    # The real images with their way, the better model and the worse.
    problems: dict[str, Any] = {
        "CycleGANs": (
            (_paintings(study, "real", 160), "PNG"),
            *(_paintings(study, f"cyclegan-{x}", 240) for x in "ab"),
        ),
        "DDIM, 20 and 10 steps": (
            (list(map(to_pillow, cifar.pictures(real_rows).values())), "JPEG 75"),  # as they came
            *([Image.fromarray(sample) for sample in samples] for samples in steps),
        ),
    }
    odd = ["JPEG 75", "WebP 80", "PNG, 3/4 size"]
    cases = [("PNG", "PNG"), *((way, "PNG") for way in odd), *(("PNG", way) for way in odd)]

    def rows(network: str) -> Iterator[list[object]]:
        for problem, (real, better, worse) in problems.items():
            for first, second in cases:
                forms = _features(
                    Outputs(study.data, network, "bfloat16"), {"real": real, "p": (better, first), "q": (worse, second)}
                )
                winners = [_winners(study, form, problem, first, second) for form in forms]
                shares = (f"{trials.count(side) / len(trials):.0%}" for trials in winners for side in "pq")
                yield [problem, first, second, *shares]

    for network in _NETWORKS:
        headers = ["models", "the better", "the worse", "right, as they are", "wrong", "right, made alike", "wrong"]
        print_table(f"The true order: {network}", headers, rows(network))
