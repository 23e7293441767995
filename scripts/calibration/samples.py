"""The tests on samples."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.special import ndtr

import relfit
from relfit.core.inference import relative_test
from relfit.core.level import Level
from relfit.core.outcomes import RelativeResult
from relfit.core.sets import Paired, Sets
from relfit.core.splits import Shuffle
from relfit.core.validation import MIN_SAMPLES
from relfit.core.variance import standard_error
from relfit.demo import lsgan
from relfit.discrepancies import ume
from relfit.discrepancies.measurement import Measurement, MeasureOptions, measure
from relfit.kernels import default_kernel
from scripts.calibration.levels import LEVEL_HEADERS, at_each_level
from scripts.datasets import Labelled, digit_features, draw
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
Triple = tuple[np.ndarray, np.ndarray, np.ndarray]
POOL = 30_000
_PHOTOS = "CIFAR-10 through EfficientNet-Lite0, d = 1,280"


@dataclass(frozen=True)
class Null:
    """A way to draw P, Q and the reference such that P and Q are exactly as good as each other."""

    name: str
    sample: Callable[[int, Generator], Triple]
    paired: Paired = None
    mirrored: bool = False  # then Rel-UME's null holds only at locations that are mirrored too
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
        *(Null(name, sample, mirrored=name == "equally wrong") for name, sample in unpaired.items()),
        *(Null(f"{name}, unequal", s, mirrored=name == "equally wrong", unequal=True) for name, s in unpaired.items()),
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


def on_digits(study: Study) -> None:
    trials = {20: 1000, 50: 1000, 200: 1000, 2000: 150}
    _level_table("MNIST and an LSGAN, d = 10", study, digit_nulls(study), trials)


def photo_nulls(study: Study) -> list[Null]:
    photos = study.data.photos
    model = photos.without("automobile")
    partner = np.where(np.random.default_rng(0).random((len(model), 1)) < 0.5, model, model[::-1])
    return nulls(photos, model, partner, model)


def on_photos(study: Study) -> None:
    _level_table(_PHOTOS, study, photo_nulls(study), {20: 1000, 50: 1000, 200: 300})


def on_many_photos(study: Study) -> None:
    """A trial takes seconds here, so the default effort can show only a gross excess."""
    _level_table(_PHOTOS, study, photo_nulls(study)[:3], {2000: 20})


def run_all(null: Null, count: int, rng: Generator) -> tuple[dict[str, float], bool]:
    """The four tests' p-values, with Rel-UME unwhitened and FID's bias left in, and whether the FIDs differ."""
    p, q, reference = (torch.from_numpy(np.ascontiguousarray(sample)) for sample in null.draw(count, rng))
    samples = Sets({"p": p, "q": q}, reference, null.paired)
    measured = measure(samples, ["mmd", "kid", "fid"], options := MeasureOptions(Shuffle(rng), debias=False))
    measured["ume"] = ume.measure_at_random(samples, min(40, count // 5), None, options.shuffle)
    if null.mirrored:
        half = null.sample(20, rng)[2]
        locations = torch.from_numpy(np.concatenate([half, mirror(half)]))
        measured["ume, given"] = ume.measure_at(samples, locations, None)
    results = {name: each.annotate(each.compare("p", "q", Level(0.05)), "p", "q") for name, each in measured.items()}
    pvalues = {name: result.pvalue for name, result in results.items()}
    if null.mirrored:
        # At one draw of locations such models do differ. What must be rare is saying so without a caveat.
        at_level = (_unwarned(measured["ume"], level) for level in (0.01, 0.05))
        pvalues["ume, at its locations (null false)"] = pvalues.pop("ume")
        pvalues["ume, without its warning"] = next((level for level in at_level if level), 1.0)
    return pvalues, results["fid"].difference != 0


def _unwarned(measurement: Measurement, level: float) -> float | None:
    result = measurement.annotate(measurement.compare("p", "q", Level(level)), "p", "q")
    return level if result.better and not result.warnings else None


def _level_table(title: str, study: Study, cases: list[Null], trials: dict[int, int]) -> None:
    def rows() -> Iterator[list[object]]:
        for count, trial_count in trials.items():
            for null in cases:
                if null.unequal and count == MIN_SAMPLES:
                    continue
                rngs = list(study.trials(trial_count, title, null.name, count))
                if (null.name, count) == ("one model twice", 2000) and title != _PHOTOS:
                    # The cell that is closest to real use gets enough trials to resolve α = 1%.
                    rngs += study.trials(1000, "Two samples of the LSGAN, d = 10", null.name, count)
                outcomes = [run_all(null, count, rng) for rng in rngs]
                start = [null.name, count, len(outcomes)]
                for test in outcomes[0][0]:
                    yield [*start, test, *at_each_level(pvalues[test] for pvalues, _ in outcomes)]
                yield [*start, "the lower FID wins", *[Rate.of(differ for _, differ in outcomes)] * 2]

    print_table(title, ["null", "n", "trials", "test", *LEVEL_HEADERS], rows())


def other_sample_tests(study: Study) -> None:
    """Rel-UME with optimised locations, and the two-sample test."""
    cases = [null for null in digit_nulls(study) if not null.mirrored]

    def rows() -> Iterator[list[object]]:
        for count, null in [(50, cases[0]), (50, cases[1]), (250, cases[3]), (250, cases[4])]:
            rngs = list(study.trials(300, "optimised", null.name, count))
            pvalues = (relfit.rel_ume(*null.draw(count, rng), paired=null.paired, rng=rng).pvalue for rng in rngs)
            yield [null.name, count, len(rngs), "ume, optimised", *at_each_level(pvalues)]
        for count, null in [(20, cases[0]), (200, cases[2])]:
            rngs = list(study.trials(1000, "two-sample", null.name, count))
            pvalues = (relfit.mmd_test(*null.draw(count, rng)[:2], n_resamples=199, rng=rng).pvalue for rng in rngs)
            yield [null.name, count, len(rngs), "mmd_test", *at_each_level(pvalues)]

    print_table("Other tests on MNIST, d = 10", ["null", "n", "trials", "test", *LEVEL_HEADERS], rows())


def coverage(study: Study) -> None:
    """The truth is the mean over all trials: three estimators are unbiased, and FID's target is that mean."""
    photos = study.data.photos
    problems = {
        "LSGAN epochs 3 and 17, d = 10": (
            study.data.generated(3, POOL, 1),
            study.data.generated(17, POOL, 2),
            study.data.digits.features,
        ),
        "CIFAR-10 without cats or without cars, d = 1,280": (
            photos.without("cat"),
            photos.without("automobile"),
            photos.features,
        ),
    }

    def rows() -> Iterator[list[object]]:
        for name, pools in problems.items():
            fixed = [torch.from_numpy(sample) for sample in from_pools(*pools, 200, np.random.default_rng(0))]
            tests: dict[str, Callable[..., RelativeResult]] = {
                "mmd": partial(relfit.rel_mmd, kernel=default_kernel(*fixed)),
                "ume": partial(relfit.rel_ume, locations=fixed[2][:40], kernel=relfit.Gaussian().fitted(*fixed)),
                "kid": relfit.rel_kid,
                "fid": partial(relfit.rel_fid, debias=False),
            }
            for sizes in ((50, 50, 50), (200, 200, 200), (200, 40, 200)):
                shares = []
                for test in tests.values():
                    rngs = study.trials(1000 if fixed[0].shape[1] < 100 else 300, name, sizes)
                    results = [test(*(draw(*each, rng) for each in zip(pools, sizes, strict=True))) for rng in rngs]
                    truth = np.mean([result.difference for result in results])
                    intervals = (result.confidence_interval for result in results)
                    shares.append(Rate.of(low <= truth <= high for low, high in intervals))
                yield [name, ", ".join(map(str, sizes)), *shares]

    print_table("Coverage of the 95% intervals", ["models", "sizes", "mmd", "ume", "kid", "fid"], rows())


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
