"""Which models are said to repeat themselves: collapsed ones, and real models' samples that are not."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch

import relfit
from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.repeats import Repeats, find_repeats
from scripts.calibration.model_outputs import NETWORKS, ORIGINALS, VERSIONS, Outputs, demo_images, digit_grids
from scripts.datasets import digit_features, required
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator


def repeats_of(model: np.ndarray, real: np.ndarray, rng: Generator | int = 0) -> Repeats:
    sets = Sets({"model": model}, real)
    return find_repeats(sets.map(FeatureSet), sets.map(torch.from_numpy), Level(0.05), Shuffle(rng))["model"]


def collapsed(photos: Outputs, distinct: int, count: int, rng: Generator) -> np.ndarray:
    """Each sample is a jittered version of one of so many photographs. No version is used twice."""
    versions = photos.jittered[rng.permutation(ORIGINALS)[:distinct]]
    originals = rng.integers(distinct, size=2 * count)
    turns = np.array([np.count_nonzero(originals[:place] == each) for place, each in enumerate(originals)])
    return versions[originals[turns < VERSIONS], turns[turns < VERSIONS]][:count]


def some(pool: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    return pool[rng.permutation(len(pool))[:count]]


def caught(study: Study) -> None:
    def rows() -> Iterator[list[object]]:
        for network in NETWORKS[:2]:
            photos = Outputs(study.data, network)
            real = photos.cifar(1600)
            for distinct, count in ((200, 600), (50, 150), (20, 60), (240, 240), (240, 120)):
                found = [
                    repeats_of(collapsed(photos, distinct, count, rng), some(real, count, rng), rng)
                    for rng in study.trials(200, network, distinct, count)
                ]
                counts = [each.distinct or np.inf for each in found]
                share, is_near = np.mean([each.share for each in found]), [0.5 <= n / distinct <= 2 for n in counts]
                accused = Rate.of(each.rejected for each in found)
                yield [network, distinct, count, f"{share:.0%}", accused, f"{np.median(counts):.0f}", Rate.of(is_near)]

    headers = ["network", "images", "n", "have a twin", "caught", "median count", "within a factor of 2"]
    print_table("A model that jitters a few photographs", headers, rows())


def real_images(study: Study) -> None:
    def pools() -> Iterator[tuple[str, np.ndarray]]:
        yield "MNIST", study.data.digits.features
        for network in NETWORKS[:2]:
            photos = Outputs(study.data, network)
            yield f"CIFAR-10, {network}", photos.cifar(1600)
            yield f"Flickr8k, {network}", photos.flickr(1000)
            yield f"Monet, {network}", photos.monet["real"]

    def rows() -> Iterator[list[object]]:
        for name, pool in pools():
            for count in (20, 100, min(2000, len(pool) // 2)):
                halves = ((np.split(some(pool, 2 * count, rng), 2), rng) for rng in study.trials(200, name, count))
                found = [repeats_of(model, real, rng) for (model, real), rng in halves]
                shares = [each.share for each in found]
                yield [name, count, f"{np.mean(shares):.1%}", f"{max(shares):.0%}", Rate.of(f.rejected for f in found)]

    print_table("Real images as a model", ["data", "n", "have a twin", "at most", "accused"], rows())


def real_models(study: Study) -> None:
    """Through `diagnose`, with the files' own names."""

    def row(name: str, network: str, model: object, real: np.ndarray) -> list[object]:
        found = relfit.diagnose(model, real, progress=False)
        assert found.repeats is not None
        return [name, network, found.model.used, f"{found.repeats.share:.0%}", "yes" if found.repeats_itself else "no"]

    def against(real: np.ndarray, network: str, models: Mapping[str, object]) -> Iterator[list[object]]:
        return (row(name, network, model, real) for name, model in models.items())

    def rows() -> Iterator[list[object]]:
        for network in NETWORKS[:2]:
            photos = Outputs(study.data, network)
            diffusion = {"Stable Diffusion": photos.stable_diffusion(600), **photos.samplers}
            yield from against(photos.cifar(1600), network, diffusion)
            yield from against(photos.monet["real"], network, {n: f for n, f in photos.monet.items() if n != "real"})
            yield from against(photos.flickr(1000), network, photos.text_to_image)
            restored = photos.folders(required(study.data.denoising, "--denoising"), "clean", "dncnn-s", "dncnn-b")
            yield from against(restored.pop("clean"), network, restored)
        demo = {f"LSGAN, {name}": digit_features(demo_images(name, 2000)) for name in ("early", "late")}
        yield from against(study.data.digits.features[-2000:], "mnist", demo)

    print_table("Real models", ["samples", "network", "n", "have a twin", "accused"], rows())

    def accused(run: str) -> list[object]:
        grids = digit_grids(study.data, run).values()
        found = [repeats_of(each, study.data.digits.features[-2000:]) for each in grids]
        return [run, len(found), " ".join(str(epoch) for epoch, each in enumerate(found, 1) if each.rejected) or "none"]

    runs = ("collapse", "steady", "lsgan", "wgan-gp", "began")
    print_table("GAN runs, 64 digits an epoch", ["run", "epochs", "accused"], map(accused, runs))
