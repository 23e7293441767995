"""Prompts that the reference shares, and groups whose size goes with their content."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from scipy.cluster.vq import kmeans2

import relfit
from relfit.core.entrance import two_models
from relfit.core.estimate import DistanceReading, Estimate
from relfit.core.inference import relative_test
from relfit.core.level import Level
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions
from scripts.calibration.designs import TEST_HEADERS, Prompted
from scripts.calibration.pools import digits_and_photos, narrowed
from scripts.datasets import draw
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
ROWS = 800
FID_WIDTH = 8


@dataclass(frozen=True)
class FixedList:
    """Each prompt is a k-means cell of the pool, and the list has every cell once."""

    pool: np.ndarray
    count: int

    @cached_property
    def _members(self) -> list[np.ndarray]:
        cells = kmeans2(self.pool, self.pool[np.linspace(0, len(self.pool) - 1, self.count, dtype=int)], 3)[1]
        return [np.flatnonzero(cells == cell) for cell in np.unique(cells)]

    def images(self, asked: np.ndarray, ignored: float, rng: Generator) -> np.ndarray:
        drawn = np.where(rng.random(len(asked)) < ignored, rng.integers(self.count, size=len(asked)), asked)
        return self.pool[[rng.choice(self._members[cell % len(self._members)]) for cell in drawn]]

    def draw(self, ignored: float, style: np.ndarray, rng: Generator) -> Samples:
        """P ignores that share of its prompts, and Q none. Both have the same style."""
        asked = np.arange(ROWS) % self.count
        p, q, real = (self.images(asked, share, rng) for share in (ignored, 0, 0))
        return two_models(p + style, q + style, real, None, dict.fromkeys(["p", "q", "reference"], asked))


def _estimates(samples: Samples, rng: Generator) -> list[list[Estimate]]:
    options = MeasureOptions(Shuffle(rng))
    measured = measure(samples, ["mmd", "ume", "kid"], options)
    narrow = samples.map(lambda each: torch.from_numpy(narrowed(each.numpy(), FID_WIDTH)))
    return [list(each.estimates.values()) for each in (measured | measure(narrow, ["fid"], options)).values()]


def _as_sampled(estimate: Estimate) -> Estimate:
    """As if the prompts were known to be a sample of many."""
    value = estimate.value + estimate.readings.get(DistanceReading.SAMPLED, 0)
    return Estimate(value, estimate.influences, estimate.rounding_error, estimate.bias_doubt)


def _wins(trials: list[list[list[Estimate]]], sides: str) -> list[str]:
    """By test, how often each of those sides wins; and how often Rel-MMD names the first on one reading alone."""

    def rate(test: int, side: str, read: Callable[[Estimate], Estimate] = lambda each: each) -> str:
        winners = (relative_test(read(p), read(q), Level(0.05)).better for p, q in (each[test] for each in trials))
        return f"{Rate.of(each == side for each in winners).share:.1%}"

    return [*(" / ".join(rate(test, side) for side in sides) for test in range(4)), rate(0, sides[0], _as_sampled)]


def fixed_list(study: Study) -> None:
    def rows(real: np.ndarray, style: np.ndarray) -> Iterator[list[object]]:
        for count in (10, 20, 100, 400):
            prompts = FixedList(real, count)
            for ignored, name, shift in [
                (0.3, "perfect", 0 * style),
                (1.0, "perfect", 0 * style),
                (1.0, "shifted", style),
            ]:
                trials = [
                    _estimates(prompts.draw(ignored, shift, rng), rng)
                    for rng in study.trials(200, count, ignored, name)
                ]
                yield [count, f"{ignored:.0%}", name, *_wins(trials, "pq")]

        def shuffled_names(rng: Generator) -> Samples:
            clean = draw(real, 200, rng)
            restored = 0.9 * clean + 0.1 * draw(real, 200, rng)
            return two_models(rng.permutation(restored), restored, clean, "all")

        yield [
            "pairs",
            "100%",
            "restored",
            *_wins([_estimates(shuffled_names(rng), rng) for rng in study.trials(200)], "pq"),
        ]

    headers = ["prompts", "ignored", "images", *TEST_HEADERS, "Rel-MMD if taken as sampled"]
    for pools in digits_and_photos(study):
        style = (pools.faulty.mean(0) - pools.real.features.mean(0)) / 2
        title = f"A fixed list, {pools.name}: wins of the ignoring / the faithful model, in 200 trials"
        print_table(title, headers, rows(pools.real.features, style))


def cost_in_power(study: Study) -> None:
    """The prompts are sampled, and for some of them P draws images of one class."""

    def sets(faulty: Prompted, real: Prompted, count: int, images: int, shared: bool, rng: Generator) -> Samples:
        prompts, ids = rng.integers(len(real.pool), size=count), np.arange(count).repeat(images)
        p, q = real.images(prompts, images, rng), real.images(prompts, images, rng)
        spoiled = rng.random(count)[ids] < 2.5 / count**0.5
        p[spoiled] = faulty.images(rng.integers(len(faulty.pool), size=count), images, rng)[spoiled]
        if shared:
            return two_models(
                p, q, real.images(prompts, images, rng), None, dict.fromkeys(["p", "q", "reference"], ids)
            )
        return two_models(p, q, draw(real.pool, 400, rng), None, dict.fromkeys("pq", ids))

    def rows() -> Iterator[list[object]]:
        for pools in digits_and_photos(study):
            one_class = pools.real.features[pools.real.labels == pools.real.labels[0]]
            drawn = partial(sets, Prompted(one_class), Prompted(pools.real.features))
            for layout in [(30, 8, False), (30, 8, True), (200, 2, False), (200, 1, True)]:
                trials = [_estimates(drawn(*layout, rng), rng) for rng in study.trials(200, layout)]
                yield [pools.name, *layout, *_wins(trials, "q")]

    headers = ["data", "prompts", "images", "the reference shares them", *TEST_HEADERS, "Rel-MMD if taken as sampled"]
    print_table("Power with sampled prompts, in 200 trials", headers, rows())


def uneven_groups(study: Study) -> None:
    """A patient is a row of the pool, and the scans are its neighbours. Those of two classes have more scans."""

    def trial(real: Prompted, is_ill: np.ndarray, sizes: tuple[int, int], weighs: str, rng: Generator) -> list[bool]:
        scans, patients = np.where(is_ill, *sizes), rng.integers(len(is_ill), size=300)
        chances = scans / scans.sum() if weighs == "rows" else None
        model = real.images(rng.choice(len(is_ill), 600, p=chances), 1, rng)
        groups = {"reference": np.arange(300).repeat(scans[patients])}
        found = relfit.diagnose(model, real.images(patients, scans[patients], rng), groups=groups, progress=False)
        return [found.test.rejected, bool(found.findings)]

    def rows() -> Iterator[list[object]]:
        for pools in digits_and_photos(study):
            real, is_ill = Prompted(pools.real.features), np.isin(pools.real.labels, np.unique(pools.real.labels)[:2])
            for sizes, weighs, count in [((8, 2), "rows", 200), ((3, 1), "rows", 200), ((8, 2), "groups", 30)]:
                found = [trial(real, is_ill, sizes, weighs, rng) for rng in study.trials(count, sizes, weighs)]
                yield [pools.name, sizes, weighs, *map(Rate.of, zip(*found, strict=True))]

    headers = ["data", "scans of the ill and the others", "the model has the shares of", "rejected", "any finding"]
    print_table("Groups whose size goes with their content", headers, rows())
