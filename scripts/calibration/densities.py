"""The Stein tests."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

import relfit
from scripts.calibration.levels import LEVEL_HEADERS, at_each_level
from scripts.problems import LinearGaussian, ShiftedGaussian, autoregressive_chain, student_t_chain
from scripts.reporting import Study, print_table

Generator = np.random.Generator
RESAMPLES = 299

_TRUTH, _LEFT, _RIGHT = (ShiftedGaussian(shift, 3) for shift in (0, -0.5, 0.5))
_LINEAR = LinearGaussian()
_MIRRORED = np.array([[1.0, 0, 0], [-1, 0, 0], [0.5, 1, 0], [-0.5, 1, 0]])


def _too_high(x: Tensor, y: Tensor) -> Tensor:
    return _LINEAR(x, y - 0.5)


def _too_low(x: Tensor, y: Tensor) -> Tensor:
    return _LINEAR(x, y + 0.5)


def _absolute(test: Callable[..., Any], **options: Any) -> Callable[[int, Generator], Any]:
    return lambda n, rng: test(_TRUTH, _TRUTH.sample(n, rng), n_resamples=RESAMPLES, rng=rng, **options)


def _conditional(test: Callable[..., Any], **options: Any) -> Callable[[int, Generator], Any]:
    return lambda n, rng: test(_LINEAR, *_LINEAR.sample(n, rng), n_resamples=RESAMPLES, rng=rng, **options)


# Each test with the sizes at which it is tried, from the smallest that it accepts.
TESTS: dict[str, tuple[Callable[[int, Generator], Any], tuple[int, ...]]] = {
    "ksd": (_absolute(relfit.ksd_test), (20, 50, 200)),
    "ksd, linear": (_absolute(relfit.ksd_test, linear=True), (40, 200, 2000)),
    "fssd, random": (_absolute(relfit.fssd_test, optimize=False), (20, 50, 200, 2000)),
    "fssd, optimised": (_absolute(relfit.fssd_test), (50, 200)),
    "kcsd": (_conditional(relfit.kcsd_test), (20, 50, 200)),
    "fscd, random": (_conditional(relfit.fscd_test, optimize=False), (20, 50, 200)),
    "fscd, optimised": (_conditional(relfit.fscd_test), (34, 200)),
    "rel-ksd": (lambda n, rng: relfit.rel_ksd(_LEFT, _RIGHT, _TRUTH.sample(n, rng)), (20, 50, 200)),
    "rel-fssd": (
        lambda n, rng: relfit.rel_fssd(_LEFT, _RIGHT, _TRUTH.sample(n, rng), locations=_MIRRORED),
        (20, 50, 200, 2000),
    ),
    "rel-kcsd": (lambda n, rng: relfit.rel_kcsd(_too_high, _too_low, *_LINEAR.sample(n, rng)), (20, 50, 200)),
}


def independent_rows(study: Study) -> None:
    def rows() -> Iterator[list[object]]:
        for name, (test, sizes) in TESTS.items():
            for count in sizes:
                rngs = list(study.trials(300 if "optimised" in name else 1000, name, count))
                if name == "fscd, random" and count > 20:  # enough to tell an excess from chance
                    rngs += study.trials(3000, "fresh", count)
                pvalues = [test(count, rng).pvalue for rng in rngs]
                yield [name, count, len(pvalues), *at_each_level(pvalues)]

    title = "Stein tests: a right Gaussian, the linear Gaussian model, and two equally wrong models"
    print_table(title, ["test", "n", "trials", *LEVEL_HEADERS], rows())


def chains(study: Study) -> None:
    samplers: dict[str, Callable[[Generator], np.ndarray]] = {
        "AR(1), correlation 0.45, 600 draws": lambda rng: autoregressive_chain(600, 0.45, rng),
        "AR(1), correlation 0.9, 1,000 draws": lambda rng: autoregressive_chain(1000, 0.9, rng),
        "AR(1), correlation 0.9, 5,000 draws": lambda rng: autoregressive_chain(5000, 0.9, rng),
        "Metropolis–Hastings, 5,000 draws": lambda rng: student_t_chain(5000, math.inf, rng),
    }
    normal = ShiftedGaussian(0, 1)

    def rows() -> Iterator[list[object]]:
        for name, sampler in samplers.items():
            results = [
                relfit.ksd_test(normal, sampler(rng), bootstrap="wild", n_resamples=RESAMPLES, rng=rng)
                for rng in study.trials(1000, name)
            ]
            kept = int(np.median([result.count for result in results]))
            yield [name, kept, len(results), *at_each_level(result.pvalue for result in results)]

    print_table("KSD with the wild bootstrap, on right chains", ["chain", "kept", "trials", *LEVEL_HEADERS], rows())
