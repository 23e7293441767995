"""`diff`: where its tolerances lie among harmless and spoiled images, real models' outputs, and its gate's level."""

import io
import zipfile
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
from PIL import Image, ImageFilter

import relfit
from feature_extractors.sources.archives import Zip
from scripts.calibration.model_outputs import NETWORKS, Outputs
from scripts.datasets import required
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
Change = Callable[[np.ndarray, Generator], np.ndarray]
_COUNT = 100


def _noise(deviation: float) -> Change:
    return lambda picture, rng: (picture + rng.normal(0, deviation, picture.shape)).round().clip(0, 255).astype("u1")


def _blur(picture: np.ndarray, rng: Generator) -> np.ndarray:
    return np.asarray(Image.fromarray(picture).filter(ImageFilter.GaussianBlur(picture.shape[0] / 64)))


_CHANGES: dict[str, Change] = {
    "rounded to 7 bits": lambda picture, rng: picture & 254,
    "noise of 2 levels": _noise(2),
    "noise of 40 levels": _noise(40),
    "blurred by 1/64 of its side": _blur,
}


def _first(source: Zip) -> list[np.ndarray]:
    return [np.broadcast_to(each, (*each.shape[:2], 3)).copy() for each in source.first_pictures(_COUNT)]


def _diff(study: Study, network: str, models: dict[str, object], targets: object, **options: Any) -> relfit.Diff:
    if network == "PSNR":
        return relfit.diff(models, targets, by="psnr", progress=False, **options)
    embed = Outputs(study.data, network).embed
    return relfit.diff({name: embed(each) for name, each in models.items()}, embed(targets), progress=False, **options)


def _networks(study: Study) -> list[str]:
    return [*NETWORKS[: 3 if study.data.inception else 2], "PSNR"]


def tolerance(study: Study) -> None:
    sets = {
        "paintings": _first(Zip(required(study.data.monet, "--monet"), "real")),
        "photographs": _first(Zip(required(study.data.flickr, "--flickr"))),
    }

    def rows() -> Iterator[list[object]]:
        for (title, targets), network in product(sets.items(), _networks(study)):
            rng = np.random.default_rng(0)
            models = {name: [change(each, rng) for each in targets] for name, change in _CHANGES.items()}
            found = _diff(study, network, dict(models), targets)
            cells = (
                f"{found.changed[name].count} ({own.min():.2f} to {own.max():.2f})"
                for name, own in found.by_image.items()
            )
            yield [title, network, *cells]

    print_table(f"Changed images among {_COUNT}, and the range of all", ["images", "by", *_CHANGES], rows())


def real_models(study: Study) -> None:
    paintings, rng = _first(Zip(required(study.data.monet, "--monet"), "real")), np.random.default_rng(0)
    faint, wrecked = [_noise(2)(each, rng) for each in paintings], rng.choice(_COUNT, 8, replace=False)
    eight = [_blur(paintings[row], rng) if row in wrecked else each for row, each in enumerate(faint)]
    archive = zipfile.ZipFile(required(study.data.ddim, "--ddim"))
    base, *rounded = (np.load(io.BytesIO(archive.read(f"{name}.npy"))) for name in ("sweep/steps10", "bits8", "bits5"))

    def gate(found: relfit.Diff, name: str) -> str:
        return f"{found.changed[name].count}, {'passes' if found.under_limit[name] else 'fails'}"

    def rows() -> Iterator[list[object]]:
        for network in _networks(study):
            found = _diff(study, network, {"faint": faint, "eight": eight}, paintings, max_changed=0.05)
            first = np.argsort(found.values["eight"] * (1 if network == "PSNR" else -1))[:8]
            bits = _diff(study, network, dict(zip("85", rounded, strict=True)), base, max_changed=0.1)
            on_top = len(np.intersect1d(first, wrecked))
            yield [network, gate(found, "faint"), gate(found, "eight"), on_top, gate(bits, "8"), gate(bits, "5")]

    headers = ["by", "faint noise", "eight blurred", "of those, among the first 8", "8-bit weights", "5-bit weights"]
    print_table("Changed images, and the gate: 5% for the paintings, and 10% for the diffusion model", headers, rows())
    clean, *restored = (
        _first(Zip(required(study.data.denoising, "--denoising"), name)) for name in ("clean", "dncnn-s", "dncnn-b")
    )
    print("", _diff(study, "PSNR", {"DnCNN-S": restored[0], "DnCNN-B": restored[1]}, clean), sep="\n")
    models: dict[str, object] = {"DnCNN-B": restored[1], "the next target": [*clean[1:], clean[0]]}
    print("", _diff(study, NETWORKS[0], models, clean), sep="\n")


def level(study: Study) -> None:
    """Real features. A changed output is another image, and the others lie a fifth of the way to one."""
    pool = Outputs(study.data, NETWORKS[0]).cifar(1000)

    def draw(count: int, size: int, rng: Generator) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray] | None]:
        targets, others = np.split(pool[rng.permutation(len(pool))[: 2 * count * size]], 2)
        return targets, others - targets, {"targets": np.arange(count).repeat(size)} if size > 1 else None

    def passes(count: int, size: int, share: float, limit: float, rng: Generator) -> bool:
        targets, away, groups = draw(count, size, rng)
        outputs = targets + away * np.where(rng.random(count) < share, 1, 0.2).repeat(size)[:, None]
        gate = relfit.diff({"model": outputs}, targets, max_changed=limit, groups=groups, progress=False).gate
        return bool(gate and gate.passed)

    def names_a_winner(count: int, size: int, rng: Generator) -> tuple[bool, bool]:
        targets, away, groups = draw(count, size, rng)
        rarely_far = targets + away * (rng.random(count) < 0.1).repeat(size)[:, None]
        found = relfit.diff({"p": rarely_far, "q": targets + 0.1 * away}, targets, groups=groups, progress=False)
        is_warned = any("p-value" in each for each in found.warnings)
        return bool(found.better), bool(found.better) and not is_warned

    designs = [(60, 1), (200, 1), (500, 1), (60, 8)]
    gates = (
        [*design, f"{limit:.0%}"]
        + [
            Rate.of(passes(*design, share, limit, rng) for rng in study.trials(count, design, share, limit))
            for share, count in ((limit, 1000), (limit / 5, 200))
        ]
        for design, limit in product(designs, (0.05, 0.1))
    )
    print_table("How often the gate passes", ["groups", "images in each", "limit", "at the limit", "at a fifth"], gates)
    ties = (
        [
            *design,
            *map(Rate.of, zip(*(names_a_winner(*design, rng) for rng in study.trials(1000, design)), strict=True)),
        ]
        for design in designs
    )
    headers = ["groups", "images in each", "a winner", "without a warning"]
    print_table("One model is always a little off, and one far off in a tenth of the groups", headers, ties)
