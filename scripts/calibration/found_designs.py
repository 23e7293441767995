"""The design that is found without a flag, and the search for copies: what they mend, miss and cost."""

import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageEnhance, ImageOps
from scipy.spatial.distance import cdist

import relfit
from feature_extractors import EmbedOptions, FeatureSet, extract
from feature_extractors.sources.archives import Zip
from relfit.core.design import Design
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.standings import MeasureOptions
from relfit.workflows.loading import Loader
from relfit.workflows.reference import Look, Reference
from scripts.datasets import ZipPart, required
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
Problem = Callable[[Generator], Sequence[Any]]  # two models and a reference
POOL, CLIPS, FRAMES = 1200, 150, 4
ALTERATIONS = ("crop", "flip", "colour", "crop, flip and colour")


def altered(picture: np.ndarray, how: str, rng: Generator) -> np.ndarray:
    """A crop takes up to 8% from each side. Colour, brightness and contrast change by up to 20% each."""
    image = Image.fromarray(np.broadcast_to(picture, (*picture.shape[:2], 3)).copy())
    if "crop" in how:
        left, top, right, bottom = rng.uniform(0, 0.08, 4) * np.tile(image.size, 2)
        image = image.resize(image.size, box=(left, top, image.width - right, image.height - bottom))
    image = ImageOps.mirror(image) if "flip" in how else image
    for change in (ImageEnhance.Color, ImageEnhance.Brightness, ImageEnhance.Contrast) if "colour" in how else ():
        image = change(image).enhance(rng.uniform(0.8, 1.2))
    return np.asarray(image)


@dataclass(frozen=True)
class Network:
    study: Study
    name: str
    options: dict[str, Any]

    def embed(self, source: Any) -> FeatureSet:
        return extract({"set": source}, EmbedOptions(**self.options, progress=False)).sets["set"]

    def rows(self, source: Any) -> np.ndarray:
        return np.asarray(self.embed(source).features)

    def cifake(self, start: int) -> ZipPart:
        rows = np.sort(np.random.default_rng(0).permutation(10_000)[:POOL])
        return ZipPart(required(self.study.data.cifake, "--cifake"), start + rows)

    @cached_property
    def real(self) -> FeatureSet:
        return self.embed(self.cifake(0))

    @cached_property
    def made(self) -> FeatureSet:
        return self.embed(self.cifake(10_000))

    @cached_property
    def frames(self) -> np.ndarray:
        """(clips, frames, d): crops of Stable Diffusion's samples, the first of them the whole image."""
        pictures, rng = self.cifake(10_000).pictures(range(0, POOL, POOL // CLIPS)).values(), np.random.default_rng(1)
        images = [altered(picture, "crop" if frame else "", rng) for picture in pictures for frame in range(FRAMES)]
        return self.rows(images).reshape(CLIPS, FRAMES, -1)

    @cached_property
    def flickr(self) -> FeatureSet:
        return self.embed(ZipPart(required(self.study.data.flickr, "--flickr"), range(300)))


def network_of(study: Study) -> Network:
    """Inception if its weights are given, and otherwise DINOv2."""
    if study.data.inception:
        return Network(study, "Inception-768", {"extractor": "inception:768", "weights": study.data.inception})
    return Network(study, "dinov2-layers", {"extractor": "dinov2-layers"})


def look_at(*sets: Any, independent: bool = False) -> Look:
    """`compare` without its exhibits. The last set is the reference."""
    sources = Sets(dict(zip("pq", sets[:-1], strict=False)), sets[-1])
    loaded = Loader(sources, EmbedOptions(progress=False), Design(independent=independent)).load()
    return Look(
        loaded,
        Level(0.05),
        Reference(MeasureOptions(Shuffle(0), relfit.Whitened(), deciding="mmd", whole_distances=True)),
    )


def winner(*sets: Any, independent: bool = False) -> str | None:
    look = look_at(*sets, independent=independent)
    look.measure(["rel-mmd"])
    return look.standings["rel-mmd"].ranking("mmd").winner


def prompted(pool: np.ndarray, prompts: int, each: int, rng: Generator) -> np.ndarray:
    """A prompt is a row, and its images are some of that row's 15 nearest."""
    nearest = cdist(pool[rng.permutation(len(pool))[:prompts]], pool).argsort(1)[:, :15]
    return pool[rng.permuted(nearest, axis=1)[:, :each].ravel()]


def in_clusters(pool: np.ndarray, size: int) -> np.ndarray:
    """(clusters, size): each row once. Nearest neighbours alone would favour typical rows, which is a real fault."""
    distances, clusters = cdist(pool, pool), list[np.ndarray]()
    is_free = np.ones(len(pool), bool)
    while is_free.sum() >= size:
        clusters.append(np.where(is_free, distances[is_free.argmax()], np.inf).argsort()[:size])
        is_free[clusters[-1]] = False
    return np.array(clusters)


def equal_models(network: Network) -> dict[str, Problem]:
    real, made, frames = np.asarray(network.real.features), np.asarray(network.made.features), network.frames
    labels = np.array(network.real.labels)

    def some(pool: np.ndarray, counts: Sequence[int], rng: Generator) -> list[np.ndarray]:
        return np.split(rng.permutation(pool), np.cumsum(counts))[:-1]

    def with_prompts(layout: Callable[[np.ndarray, int, Generator], Any]) -> Problem:
        return lambda rng: [
            *(layout(prompted(made, 25, 8, rng), side, rng) for side in (0, 1)),
            *some(real, [200], rng),
        ]

    def named(rows: np.ndarray, side: int, rng: Generator) -> FeatureSet:
        order = rng.permutation(len(rows))
        return FeatureSet(rows[order], [f"seed{row % 8}_prompt{row // 8 + 25 * side}.png" for row in order])

    def uneven(rows: np.ndarray, side: int, rng: Generator) -> np.ndarray:
        return rows[np.arange(len(rows)) % 8 < rng.integers(4, 9, 25).repeat(8)]

    def clips(rng: Generator) -> list[np.ndarray]:
        return [
            *(rng.permutation(np.concatenate(part)) for part in some(frames, [25, 25], rng)),
            *some(real, [200], rng),
        ]

    def clips_of_one(rng: Generator) -> list[np.ndarray]:
        videos, stills = some(frames, [25, 100], rng)
        return [np.concatenate(videos), stills[np.arange(100), np.arange(100) % FRAMES], *some(real, [200], rng)]

    def dalle(model: str) -> Problem:
        archive = required(network.study.data.text_to_image, "--text-to-image")
        images = network.rows(Zip(archive, f"parti/{model}")).reshape(20, 8, -1)
        photos = np.asarray(network.flickr.features)
        return lambda rng: [
            *(rng.permutation(np.concatenate(part)) for part in some(images, [10, 10], rng)),
            *some(photos, [200], rng),
        ]

    def one_seed(rng: Generator) -> list[np.ndarray]:
        few, many = some(made, [25, 200], rng)
        return [np.tile(few, (8, 1)), many, *some(real, [200], rng)]

    def shared_sources(rng: Generator) -> list[FeatureSet]:
        sources, others = some(frames, [70, 70], rng)
        return [
            FeatureSet(rows, [f"{row}.png" for row in range(70)])
            for rows in (sources[:, 1], others[:, 1], sources[:, 0])
        ]

    def class_mixes(most: int, fall: float, rng: Generator) -> list[FeatureSet]:
        tail = np.maximum(6, most * fall ** np.arange(10)).astype(int)
        members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        parts = zip(
            *(some(rows, [15, count, count], rng) for rows, count in zip(members, tail, strict=True)), strict=True
        )
        return [network.real.take(np.concatenate(rows)) for rows in parts]

    return {
        "8 images a prompt, in a row": with_prompts(lambda rows, side, rng: rows),
        "4 to 8, in a row": with_prompts(uneven),
        "8, named and shuffled": with_prompts(named),
        "8, shuffled: too loose to see": with_prompts(lambda rows, side, rng: rng.permutation(rows)),
        "DALL·E mini's prompts, shuffled": dalle("mini"),
        "DALL·E mega's prompts, shuffled": dalle("mega"),
        "frames of clips, shuffled": clips,
        "frames in one model only": clips_of_one,
        "eight ranks with one seed, in one model": one_seed,
        "one model is made from the reference": shared_sources,
        "even classes against a long tail": partial(class_mixes, 40, 0.7),
        "even classes against a mild tail": partial(class_mixes, 24, 0.89),
        "independent rows": lambda rng: [*some(made, [200, 200], rng), *some(real, [200], rng)],
        "independent rows, n = 20": lambda rng: [*some(made, [20, 20], rng), *some(real, [20], rng)],
    }


def level(study: Study) -> None:
    network = network_of(study)

    def row(name: str, problem: Problem) -> list[object]:
        trials = [problem(rng) for rng in study.trials(200, name)]
        return [name, *(Rate.of(winner(*sets, independent=off) for sets in trials) for off in (True, False))]

    rows = (row(*item) for item in equal_models(network).items())
    print_table(f"False winners, {network.name}", ["design", "`--independent`", "no flag"], rows)


def power(study: Study) -> None:
    """A tenth of Q's rows are Stable Diffusion's, and over half of P's. Every set has the same mix of classes."""
    network = network_of(study)
    pools = [np.asarray(images.features) for images in (network.real, network.made)]
    labels = np.array(network.real.labels)  # the samples have the same

    def problem(each: int, layout: str, rng: Generator) -> list[Any]:
        by_class = [rng.permutation(np.flatnonzero(labels == label))[: 3 * each] for label in np.unique(labels)]
        sets = []
        for rows, share in zip(np.array(by_class).reshape(10, 3, each).swapaxes(0, 1), (0.55, 0.1, 0), strict=True):
            rows = rng.permutation(rows.ravel()) if layout == "shuffled" else rows.ravel()
            features = np.where(rng.random((len(rows), 1)) < share, pools[1][rows], pools[0][rows])
            names = [f"{labels[row]}/{row}.png" for row in rows] if layout == "in class folders" else None
            sets.append(FeatureSet(features, names))
        return sets

    def row(each: int, layout: str) -> list[object]:
        trials = [problem(each, layout, rng) for rng in study.trials(200, each, layout)]
        return [
            layout,
            10 * each,
            *(Rate.of(winner(*sets, independent=off) == "q" for sets in trials) for off in (True, False)),
        ]

    rows = (row(each, layout) for layout in ("shuffled", "sorted by class", "in class folders") for each in (8, 20))
    print_table(f"Right winners, {network.name}", ["rows", "n", "`--independent`", "no flag"], rows)


def findings(study: Study) -> None:
    network = network_of(study)
    real, frames = np.asarray(network.real.features), network.frames

    fives = real[in_clusters(real, 5)]

    def prompts(rng: Generator) -> list[np.ndarray]:
        drawn, others = np.split(rng.permutation(fives), [60])
        return [np.concatenate(drawn), rng.permutation(np.concatenate(others))[:300]]

    def clips(rng: Generator) -> list[np.ndarray]:
        videos, stills = np.split(rng.permutation(frames), [60])
        return [rng.permutation(np.concatenate(videos)), stills[np.arange(90), np.arange(90) % FRAMES]]

    def one_seed(rng: Generator) -> list[np.ndarray]:
        few, others, _ = np.split(rng.permutation(real), [60, 360])
        return [np.tile(few, (8, 1)), others]

    def row(name: str, problem: Problem) -> list[object]:
        trials = [problem(rng) for rng in study.trials(60, name)]
        results = (
            [relfit.diagnose(*sets, independent=off, progress=False) for sets in trials] for off in (True, False)
        )
        return [name, *(Rate.of(result.findings for result in of_flag) for of_flag in results)]

    problems = {"5 images a prompt": prompts, "frames, shuffled": clips, "eight ranks with one seed": one_seed}
    rows = (row(*item) for item in problems.items())
    print_table(f"A perfect model gets a finding, {network.name}", ["design", "`--independent`", "no flag"], rows)


def copies(study: Study) -> None:
    data = study.data
    network = network_of(study)
    monet = required(data.monet, "--monet")

    def is_accused(model: Any, reference: Any) -> bool:
        return look_at(model, reference).screened.reports["p"].copies

    def caught(name: str, source: Zip) -> Iterator[list[object]]:
        pictures, rng = (
            list(source.pictures(range(0, len(source), len(source) // 100)).values())[:100],
            np.random.default_rng(2),
        )
        originals = network.rows([altered(picture, "", rng) for picture in pictures])
        for how in ALTERATIONS:
            copied = network.rows([altered(picture, how, rng) for picture in pictures])
            subsets = {n: [rng.permutation(100)[:n] for rng in study.trials(100, name, how, n)] for n in (30, 80)}
            rates = (
                Rate.of(is_accused(copied[np.roll(rows, 7)], originals[rows]) for rows in of_size)
                for of_size in subsets.values()
            )
            yield [name, how, *rates]

    rows = (
        row
        for item in {"paintings": Zip(monet, "real"), "CIFAR-10": network.cifake(0)}.items()
        for row in caught(*item)
    )
    print_table(f"Copiers that are caught, {network.name}", ["reference", "change", "n = 30", "n = 80"], rows)

    def honest(name: str, model: FeatureSet, reference: FeatureSet, are_partners: bool = False) -> list[object]:
        def small(rng: Generator) -> bool:
            rows = [np.sort(rng.permutation(len(images))[:30]) for images in (reference, model)]
            return is_accused(model.take(rows[not are_partners]), reference.take(rows[0]))

        return [name, is_accused(model, reference), Rate.of(map(small, study.trials(50, name)))]

    def honest_rows() -> Iterator[list[object]]:
        for model in ("cyclegan-a", "cyclegan-b", "undertrained"):
            yield honest(model, network.embed(Zip(monet, model)), network.embed(Zip(monet, "real")))
        denoising = required(data.denoising, "--denoising")
        for model in ("dncnn-s", "dncnn-b"):
            yield honest(model, network.embed(Zip(denoising, model)), network.embed(Zip(denoising, "clean")), True)
        yield honest("Stable Diffusion 1.4", network.made, network.real)
        for name, images in _arrays_in(required(data.ddim, "--ddim")):
            yield honest(name, network.embed(images), network.real)
        for model in ("drawbench/sd15", "drawbench/sd21", "parti/mini", "parti/mega"):
            yield honest(
                model, network.embed(Zip(required(data.text_to_image, "--text-to-image"), model)), network.flickr
            )

    print_table(f"Honest models that are accused, {network.name}", ["model", "whole", "n = 30"], honest_rows())


def _arrays_in(archive: Path) -> Iterator[tuple[str, np.ndarray]]:
    with zipfile.ZipFile(archive) as files:
        yield from ((name, np.load(files.open(name))) for name in files.namelist() if name.endswith(".npy"))
