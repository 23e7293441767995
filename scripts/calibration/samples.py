"""The tests on samples."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr

import relfit
from relfit.core.arrays import MIN_SAMPLES
from relfit.core.entrance import two_models
from relfit.core.estimate import standard_error
from relfit.core.inference import relative_test
from relfit.core.level import Level
from relfit.core.outcomes import RelativeResult
from relfit.core.sets import Paired, Sets
from relfit.core.splits import Shuffle
from relfit.demo import lsgan
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions
from relfit.kernels import default_kernel
from scripts.calibration.designs import TEST_HEADERS
from scripts.calibration.levels import LEVEL_HEADERS, LEVELS, at_each_level
from scripts.calibration.pools import NARROW, POOL, narrowed, pvalues, rates
from scripts.calibration.unlike_faults import true_distance
from scripts.datasets import Labelled, digit_features, draw
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
Triple = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Null:
    """A way to draw P, Q and the reference such that P and Q are exactly as good as each other."""

    name: str
    sample: Callable[[int, Generator], Triple]
    paired: Paired = None
    unequal: bool = False  # P keeps a fifth of its rows

    def draw(self, count: int, rng: Generator) -> Triple:
        p, q, reference = self.sample(count, rng)
        return p[: max(MIN_SAMPLES, count // 5)] if self.unequal else p, q, reference


def from_pools(p: np.ndarray, q: np.ndarray, reference: np.ndarray, count: int, rng: Generator) -> Triple:
    return draw(p, count, rng), draw(q, count, rng), draw(reference, count, rng)


def mirror(features: np.ndarray) -> np.ndarray:
    """Reversing the coordinates keeps all distances and dot products."""
    return features[:, ::-1]


def equally_wrong(real: np.ndarray, faulty: np.ndarray, count: int, rng: Generator) -> Triple:
    """The data are half real and half mirrored. P is faulty in one half, and Q is P's mirror image."""

    def halves(plain: np.ndarray, reversed_: np.ndarray) -> np.ndarray:
        return np.where(rng.random((count, 1)) < 0.5, draw(plain, count, rng), mirror(draw(reversed_, count, rng)))

    return halves(faulty, real), halves(real, faulty), halves(real, real)


def from_pairs(p: np.ndarray, q: np.ndarray, reference: np.ndarray, count: int, rng: Generator) -> Triple:
    rows, swap = rng.integers(len(p), size=count), rng.random((count, 1)) < 0.5
    return np.where(swap, p[rows], q[rows]), np.where(swap, q[rows], p[rows]), draw(reference, count, rng)


def sharing_a_class(classes: list[np.ndarray], count: int, rng: Generator) -> Triple:
    """Row i of all three comes from one class, as if from one prompt."""
    sizes = rng.multinomial(count, np.full(len(classes), 1 / len(classes)))
    p, q, reference = (np.concatenate([draw(c, n, rng) for c, n in zip(classes, sizes, strict=True)]) for _ in range(3))
    return p, q, reference


def nulls(data: Labelled, model: np.ndarray, partner: np.ndarray, faulty: np.ndarray) -> list[Null]:
    real = data.features
    unpaired = {
        "real twice": partial(from_pools, real, real, real),
        "one model twice": partial(from_pools, model, model, real),
        "equally wrong": partial(equally_wrong, real, faulty),
    }
    classes = [data.of(label) for label in np.unique(data.labels)]
    return [
        *(Null(name, sample) for name, sample in unpaired.items()),
        *(Null(f"{name}, unequal", s, unequal=True) for name, s in unpaired.items()),
        Null("paired models", partial(from_pairs, model, partner, real), paired="models"),
        Null("all paired", partial(sharing_a_class, classes), paired="all"),
    ]


def digit_nulls(study: Study) -> list[Null]:
    generator, rng = study.data.generator(17), torch.Generator().manual_seed(0)
    latents, noise = torch.randn(2, POOL, lsgan.LATENT_SIZE, generator=rng)
    model, partner = (
        digit_features(torch.cat([generator(batch) for batch in z.split(500)]))
        for z in (latents, 0.95 * latents + (1 - 0.95**2) ** 0.5 * noise)
    )
    return nulls(study.data.digits, model, partner, model)


def photo_nulls(study: Study) -> list[Null]:
    data = study.data.cifakes[-1]
    model = data.stable_diffusion.features
    partner = np.where(np.random.default_rng(0).random((len(model), 1)) < 0.5, model, model[::-1])
    return nulls(data.real, model, partner, model)


def on_digits(study: Study) -> None:
    trials = {20: 1000, 50: 1000, 200: 1000, 2000: 150}
    _level_table("MNIST and an LSGAN", study, digit_nulls(study), trials, more={2000: 1000})


def on_photos(study: Study) -> None:
    title = f"CIFAR-10 and Stable Diffusion, {study.data.cifakes[-1].network}"
    _level_table(title, study, photo_nulls(study), {20: 1000, 50: 1000, 200: 300, 2000: 20}, more={50: 5000})


def _level_table(title: str, study: Study, cases: list[Null], trials: dict[int, int], more: dict[int, int]) -> None:
    """Of the tests as `compare` runs them. Rel-FID needs more rows than features, so it may see only some."""

    def trial(null: Null, count: int, rng: Generator) -> dict[str, float]:
        p, q, reference = map(np.ascontiguousarray, null.draw(count, rng))
        return pvalues(two_models(p, q, reference, null.paired), rng, min(NARROW, len(p) // 2))

    def row(null: Null, count: int) -> list[object]:
        extra = more.get(count, 0) * (null.name == "one model twice")  # the null that comes closest to its level
        outcomes = [trial(null, count, rng) for rng in study.trials(trials[count] + extra, title, null.name, count)]
        return [null.name, count, len(outcomes), *rates(outcomes)]

    rows = (row(null, count) for count in trials for null in cases if not (null.unequal and count == MIN_SAMPLES))
    print_table(f"False winners in percent, at α = 5% / 1%: {title}", ["null", "n", "trials", *TEST_HEADERS], rows)


def other_sample_tests(study: Study) -> None:
    """Those that `compare` does not run."""
    named = {null.name: null for null in digit_nulls(study)}

    def pvalue(test: Callable[..., RelativeResult], **options: Any) -> Callable[[Null, int, Generator], float]:
        return lambda null, count, rng: test(*null.draw(count, rng), paired=null.paired, rng=rng, **options).pvalue

    def unwarned(null: Null, count: int, rng: Generator) -> float:
        drawn = null.draw(count, rng)
        results = (relfit.rel_ume(*drawn, locations=40, optimize=False, alpha=alpha) for alpha in sorted(LEVELS))
        return next((each.alpha for each in results if each.better and not each.warnings), 1.0)

    def two_sample(null: Null, count: int, rng: Generator) -> float:
        return relfit.mmd_test(*null.draw(count, rng)[:2], n_resamples=199, rng=rng).pvalue

    optimised, at_random = pvalue(relfit.rel_ume), pvalue(relfit.rel_ume, locations=40, optimize=False)
    cells = [
        ("Rel-UME, optimised", optimised, "real twice", 50, 300),
        ("Rel-UME, optimised", optimised, "one model twice", 50, 300),
        ("Rel-UME, optimised", optimised, "one model twice, unequal", 250, 300),
        ("Rel-UME, optimised", optimised, "paired models", 250, 300),
        ("Rel-UME, random locations", at_random, "one model twice", 200, 1000),
        ("Rel-UME, random locations", at_random, "equally wrong", 2000, 1000),
        ("the same, without its warning", unwarned, "equally wrong", 2000, 1000),
        ("Rel-FID with its bias", pvalue(relfit.rel_fid, debias=False), "one model twice", 200, 1000),
        ("mmd_test", two_sample, "real twice", 20, 1000),
        ("mmd_test", two_sample, "real twice, unequal", 200, 1000),
    ]
    rows = (
        [
            name,
            null,
            n,
            trials,
            *at_each_level(test(named[null], n, rng) for rng in study.trials(trials, name, null, n)),
        ]
        for name, test, null, n, trials in cells
    )
    print_table("Other tests on MNIST", ["test", "null", "n", "trials", *LEVEL_HEADERS], rows)


def coverage(study: Study) -> None:
    """Of the tests as `compare` runs them, on one kernel. Each pool is its population, whose distances are known."""
    photos, count = study.data.cifakes[-1].real, 4000
    problems = {
        "LSGAN epochs 2 and 17": (
            study.data.generated(2, count, 1),
            study.data.generated(17, count, 2),
            study.data.digits.features[:count],
        ),
        "CIFAR-10 without cats or without cars": tuple(
            each[:count] for each in (photos.without("cat"), photos.without("automobile"), photos.features)
        ),
    }

    def cell(metric: str, pools: Sequence[np.ndarray], sizes: tuple[int, ...], trials: int) -> Rate:
        pools = [narrowed(each, 10) for each in pools] if metric == "fid" else pools
        gaussians = default_kernel(*map(torch.from_numpy, pools))
        kernel = {"kid": relfit.Polynomial(), "fid": None}.get(metric, gaussians)
        truth = true_distance(pools[0], pools[2], kernel) - true_distance(pools[1], pools[2], kernel)

        def covers(rng: Generator) -> bool:
            p, q, real = (draw(*each, rng) for each in zip(pools, sizes, strict=True))
            found = measure(two_models(p, q, real, None), [metric], MeasureOptions(Shuffle(rng), gaussians))[metric]
            low, high = found.compare("p", "q", Level(0.05)).confidence_interval
            return low <= truth <= high

        return Rate.of(map(covers, study.trials(trials, "coverage", sizes)))

    rows = (
        [name, ", ".join(map(str, sizes)), *(cell(each, pools, sizes, trials) for each in ("mmd", "ume", "kid", "fid"))]
        for (name, pools), trials in zip(problems.items(), (1000, 300), strict=True)
        for sizes in ((50, 50, 50), (200, 200, 200), (200, 40, 200))
    )
    print_table("Coverage of the 95% intervals", ["models", "sizes", *TEST_HEADERS], rows)


def very_unequal_sizes(study: Study) -> None:
    """The hardest case: one dimension, and a one-sided test of whether the smaller sample is better."""

    def trial(metric: str, rng: Generator) -> tuple[float, float]:
        p, q, reference = (torch.tensor(rng.normal(mean, 1, (n, 1))) for mean, n in ((0.5, 300), (-0.5, 30), (0, 300)))
        of_p, of_q = measure(Sets({"p": p, "q": q}, reference), [metric], MeasureOptions(Shuffle(rng)))[
            metric
        ].estimates.values()
        difference = of_p - of_q
        return ndtr(-float(difference.value) / standard_error(difference)), relative_test(
            of_p, of_q, Level(0.05), "greater"
        ).pvalue

    def rows() -> Iterator[list[object]]:
        for metric in ("mmd", "kid"):
            plain, ours = zip(*(trial(metric, rng) for rng in study.trials(1000, "unequal", metric)), strict=True)
            yield [metric, Rate.of(pvalue <= 0.05 for pvalue in plain), *at_each_level(ours)]

    headers = ["test", "with the plain variance, α = 5%", *LEVEL_HEADERS]
    print_table("N(0.5, 1) with 300 rows and N(−0.5, 1) with 30, against N(0, 1)", headers, rows())
