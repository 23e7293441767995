"""Two models that are equally far from the data under a test, but for different reasons.

A bias that depends on the kind of fault cancels between mirror images, and shows only here. Each pool of rows is its
population, so the true distances are sums over all its pairs, and one model's fault is tuned until the two are equal.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import torch
from scipy.optimize import brentq

import relfit
from relfit.discrepancies import frechet
from relfit.discrepancies.mmd import Mmd
from scripts.calibration.designs import TEST_HEADERS
from scripts.calibration.pools import NARROW, Pools, digits_and_photos, narrowed, rates
from scripts.datasets import draw
from scripts.reporting import Study, print_table

Tunable = Callable[[float], np.ndarray]  # from the size of a fault to a model's pool
_POPULATION = 4000


def problems(pools: Pools, width: int) -> dict[str, tuple[Tunable, np.ndarray, np.ndarray]]:
    """P, whose fault can be tuned, Q and the data."""
    real, labels = narrowed(pools.real.features[:_POPULATION], width), pools.real.labels[:_POPULATION]
    mean, towards = real.mean(0), narrowed(pools.faulty, width).mean(0) - real.mean(0)
    step = towards * np.linalg.norm(real.std(0)) / np.linalg.norm(towards)
    noise = real.std(0) * np.random.default_rng(0).standard_normal(real.shape, np.float32)
    return {
        "a shift against a shrinking": (lambda size: real + np.float32(size) * step, mean + 0.85 * (real - mean), real),
        "noise against a dropped class": (
            lambda size: real + np.float32(size) * noise,
            real[labels != min(labels)],
            real,
        ),
    }


def true_distance(model: np.ndarray, real: np.ndarray, kernel: relfit.Kernel | None) -> float:
    """Up to a term that all models share. Without a kernel it is the Fréchet distance."""
    x, z = torch.from_numpy(model), torch.from_numpy(real)
    if kernel is None:
        return float(frechet.distance(*(frechet.Moments(s.mean(0), s.T.double().cov(correction=0)) for s in (x, z))))
    own, cross = (float(Mmd([kernel]).cross_sums(x, other)[0].row_means().mean()) for other in (x, z))
    return own - 2 * cross


def tuned(p: Tunable, q: np.ndarray, real: np.ndarray, metric: str) -> np.ndarray:
    """Each trial takes its bandwidths from its own rows, as `compare` does. The truth is at the populations' own."""
    size, kernel = 0.0, relfit.Polynomial() if metric == "kid" else None
    for _ in range(2 if metric == "mmd" else 1):
        pooled = torch.from_numpy(np.concatenate([each[:1500] for each in (p(size), q, real)]))
        median = float(torch.cdist(pooled, pooled).median())
        chosen = relfit.Gaussian([median, median / 2, median / 4]) if metric == "mmd" else kernel
        goal = true_distance(q, real, chosen)
        size = brentq(lambda size, k=chosen, goal=goal: true_distance(p(size), real, k) - goal, 0, 4, rtol=1e-3)
    return p(size)


def unlike_faults(study: Study) -> None:
    def rows(pools: Pools) -> Iterator[list[object]]:
        width = pools.faulty.shape[1]

        @cache
        def populations(name: str, metric: str, width: int) -> list[np.ndarray]:
            p, q, real = problems(pools, width)[name]
            return [tuned(p, q, real, metric), q, real]

        def cell(name: str, metric: str, width: int, count: int, trials: int) -> str:
            found = []
            for rng in study.trials(trials, "unlike", pools.name, name, count):
                p, q, real = (draw(each, count, rng) for each in populations(name, metric.replace("ume", "mmd"), width))
                found.append(
                    {metric: relfit.rank({"p": p, "q": q}, real, metric=metric, rng=rng).between("p", "q").pvalue}
                )
            return rates(found, [metric])[0]

        for name in problems(pools, width):
            for count, trials in {60: 1000, 200: 1000, 1000: 200 if width > NARROW else 1000}.items():
                of_kernels = (cell(name, metric, width, count, trials) for metric in ("mmd", "ume", "kid"))
                yield [name, count, trials, *of_kernels, cell(name, "fid", NARROW, count, trials)]
            if width > NARROW:
                yield [
                    f"{name}, with all the features",
                    2 * width,
                    40,
                    "",
                    "",
                    "",
                    cell(name, "fid", width, 2 * width, 40),
                ]

    for pools in digits_and_photos(study):
        title = f"False winners between unlike faults, in percent at α = 5% / 1%: {pools.name}"
        print_table(title, ["models", "n", "trials", *TEST_HEADERS], rows(pools))
