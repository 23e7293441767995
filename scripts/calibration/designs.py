"""Samples as people draw them: several images for a prompt, and class by class."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from feature_extractors.feature_set import FeatureSet
from relfit.core.dependence import dependence_warnings
from relfit.core.entrance import checked_samples, two_models
from relfit.core.level import Level
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions
from relfit.exhibits.single_model import search_models
from scripts.calibration.pools import Pools, digits_and_photos, pvalues, rates
from scripts.datasets import Labelled, draw
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
TEST_HEADERS = ["Rel-MMD", "Rel-UME", "Rel-KID", "Rel-FID"]
_NEIGHBOURS = 30


class Prompted:
    """A prompt is a row of the pool, and its images are drawn from that row's nearest neighbours."""

    def __init__(self, pool: np.ndarray) -> None:
        points, self.pool = torch.from_numpy(pool), pool
        self.near = torch.cat(
            [torch.cdist(part, points).topk(_NEIGHBOURS, largest=False).indices for part in points.split(500)]
        ).numpy()

    def images(self, prompts: np.ndarray, sizes: np.ndarray | int, rng: Generator) -> np.ndarray:
        repeated = prompts.repeat(sizes)
        return self.pool[self.near[repeated, rng.integers(_NEIGHBOURS, size=len(repeated))]]


class Layout(NamedTuple):
    prompts: int
    images: tuple[int, int] | None  # for a prompt, in P and in Q; None for 2 to 10 at random
    shared_by: Literal["none", "the models", "all three"]
    model: Literal["faulty", "perfect"] = "faulty"

    def draw(self, model: Prompted, real: np.ndarray, rng: Generator) -> Samples:
        ids = [np.arange(self.prompts) + (0 if self.shared_by != "none" else index * self.prompts) for index in (0, 1)]
        prompts = rng.integers(len(model.pool), size=2 * self.prompts)
        sizes = self.images or rng.integers(2, 11, (2, self.prompts))
        p, q = (model.images(prompts[own], size, rng) for own, size in zip(ids, sizes, strict=True))
        groups, reference = (
            {name: own.repeat(size) for name, own, size in zip("pq", ids, sizes, strict=True)},
            draw(real, 100, rng),
        )
        if self.shared_by == "all three":
            groups["reference"], reference = ids[0], model.images(prompts[ids[0]], 1, rng)
        return two_models(p, q, reference, None, groups)


LAYOUTS = [
    *(Layout(30, images, shared) for shared in ("none", "the models") for images in [(2, 2), (10, 10), None, (10, 2)]),
    Layout(30, (4, 4), "none", "perfect"),
    Layout(30, None, "all three", "perfect"),
    Layout(10, (4, 4), "none"),
    Layout(10, (4, 4), "the models"),
]


def groups(study: Study) -> None:
    def trial(layout: Layout, model: Prompted, real: np.ndarray, rng: Generator) -> dict[str, float]:
        samples = layout.draw(model, real, rng)
        ignoring = samples.with_columns(groups={})
        plain = measure(ignoring, ["mmd"], MeasureOptions(Shuffle(rng)))["mmd"].compare("p", "q", Level(0.05))
        return pvalues(samples, rng, 8) | {"ignored": plain.pvalue, "warned": bool(dependence_warnings(ignoring))}

    def rows(pools: Pools) -> Iterator[list[object]]:
        models = {"faulty": Prompted(pools.faulty), "perfect": Prompted(pools.real.features)}
        for layout in LAYOUTS:
            found = [
                trial(layout, models[layout.model], pools.real.features, rng)
                for rng in study.trials(1000, pools.name, layout)
            ]
            images = "2 to 10" if layout.images is None else " and ".join(map(str, dict.fromkeys(layout.images)))
            ignored = [
                f"{np.mean([each['ignored'] <= 0.05 for each in found]):.1%}",
                f"{np.mean([each['warned'] for each in found]):.0%}",
            ]
            yield [layout.model, layout.prompts, images, layout.shared_by, *rates(found), *ignored]

    headers = ["model", "prompts", "images each", "shared by", *TEST_HEADERS, "Rel-MMD without groups", "warned"]
    for pools in digits_and_photos(study):
        print_table(f"Equal models in groups: {pools.name}, 1,000 trials, Rel-FID on 8 features", headers, rows(pools))


def grouped_findings(study: Study) -> None:
    """Model and reference are alike, and the model has ten images for each of 100 prompts."""

    def trial(model: Prompted, rng: Generator) -> list[bool]:
        prompts = rng.integers(len(model.pool), size=600)
        sets = Sets({"model": model.images(prompts[:100], 10, rng)}, model.images(prompts[100:], 1, rng))
        designs = ({"model": np.arange(100).repeat(10)}, None)
        return [
            bool(
                search_models(sets.map(FeatureSet), checked_samples(sets, each), Level(0.05), Shuffle(rng))[
                    "model"
                ].findings
            )
            for each in designs
        ]

    def rows() -> Iterator[list[object]]:
        for pools in digits_and_photos(study):
            model = Prompted(pools.real.features)
            yield [
                pools.name,
                *map(
                    Rate.of, zip(*(trial(model, rng) for rng in study.trials(100, "findings", pools.name)), strict=True)
                ),
            ]

    print_table("Any finding for a perfect model, 100 trials", ["data", "with groups", "without"], rows())


def classes(study: Study) -> None:
    def labelled(real: Labelled, labels: np.ndarray, ignored: float, rng: Generator) -> np.ndarray:
        """A model that ignores this share of its labels. Every class has at least 800 rows in the pool."""
        starts = np.searchsorted(real.labels, labels)
        rows = starts + (rng.random(len(labels)) * (np.searchsorted(real.labels, labels, "right") - starts)).astype(int)
        return real.features[
            np.where(rng.random(len(labels)) < ignored, rng.integers(len(real.labels), size=len(labels)), rows)
        ]

    def trial(
        real: Labelled, counts: tuple[Any, ...], ignored: tuple[float, float], rng: Generator
    ) -> dict[str, float]:
        labels = {
            name: np.unique(real.labels).repeat(n) for name, n in zip(("p", "q", "reference"), counts, strict=True)
        }
        p, q, reference = (
            labelled(real, each, share, rng) for each, share in zip(labels.values(), (*ignored, 0), strict=True)
        )
        return pvalues(two_models(p, q, reference, None, labels=labels), rng, 8)

    uneven = np.arange(10, 40, 3)
    cells = [
        ("both perfect", "20", (20, 20, 20), (0.0, 0.0), 1000),
        ("both ignore 30% of their labels", "20", (20, 20, 20), (0.3, 0.3), 1000),
        ("both ignore 30% of their labels", "5", (5, 5, 5), (0.3, 0.3), 1000),
        (
            "both ignore 30% of their labels",
            "10 to 37, in opposite orders",
            (uneven, uneven[::-1], uneven),
            (0.3, 0.3),
            1000,
        ),
        ("one ignores all its labels (power)", "20", (20, 20, 20), (1.0, 0.0), 50),
    ]

    def rows() -> Iterator[list[object]]:
        for pools in digits_and_photos(study):
            order = np.argsort(pools.real.labels, kind="stable")
            real = Labelled(pools.real.features[order], pools.real.labels[order])
            for name, size, counts, ignored, trials in cells:
                found = [trial(real, counts, ignored, rng) for rng in study.trials(trials, pools.name, name, size)]
                yield [
                    pools.name,
                    name,
                    size,
                    len(found),
                    *(cell.replace(" EXCESS", "") if "power" in name else cell for cell in rates(found)),
                ]

    print_table(
        "Class by class, with Rel-FID on 8 features",
        ["data", "models", "rows in a class", "trials", *TEST_HEADERS],
        rows(),
    )
