"""Jitkrittum et al. (2018), experiments 1 and 2. As there, the tests are one-sided at α = 5%."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch.distributions import Normal

import relfit
from scripts.papers.figures import save
from scripts.problems import Blobs, Rbm, ShiftedGaussian
from scripts.reporting import Rate, Study, print_table

TRIALS = 50


def criteria(study: Study) -> None:
    """Figure 1, and its counterpart in the conditional paper."""
    rng, kernel = np.random.default_rng(0), relfit.Gaussian(1.0)
    p, q = rng.normal(-2, 1, (5000, 1)), rng.normal(2, 1, (5000, 1))
    even, uneven = (rng.normal(np.where(rng.random((5000, 1)) < left, -2, 2)) for left in (0.5, 0.3))
    x = rng.uniform(-3, 3, (1500, 2))
    y = rng.normal(np.exp(-np.square(x - [1.5, -1]).sum(1)) * 2)
    panels = {
        "Rel-UME, data 50% P and 50% Q": relfit.rel_ume_criterion(p, q, even, kernel=kernel, regularizer=0.02),
        "Rel-UME, data 30% P and 70% Q": relfit.rel_ume_criterion(p, q, uneven, kernel=kernel, regularizer=0.02),
        "Rel-FSSD, data 50% P and 50% Q": relfit.rel_fssd_criterion(
            Normal(-2, 1), Normal(2, 1), even, kernel=kernel, regularizer=0.02
        ),
        "FSCD, a model that misses a bump at (1.5, −1)": relfit.fscd_criterion(
            lambda x, y: -y[:, 0].square() / 2, x, y, kernel_x=kernel
        ),
    }
    figure = Figure(figsize=(10, 6), layout="constrained")
    axes = figure.subplots(2, 2).flatten()
    for ax, (title, criterion) in zip(axes, panels.items(), strict=True):
        relfit.plot_criterion(criterion, ax=ax).set_title(title)
    for ax in axes[:2]:
        ax.set_ylim(-0.4, 0.4)
    save(figure, "criteria.png")


def mean_shift(study: Study) -> None:
    models = [ShiftedGaussian(shift, 50) for shift in (0.5, 1, 0)]
    _rejection_table(
        "Mean shift, d = 50: P is closer, so the null holds", study, {f"n = {n}": (models, n) for n in (500,)}
    )


def blobs(study: Study) -> None:
    models = [Blobs(angle) for angle in (math.pi / 2, math.pi / 5, 0)]
    title = "Blobs: Q is closer. The authors' code gave Rel-UME with J = 5 a power of 0.7 and 0.8"
    _rejection_table(title, study, {f"n = {n}": (models, n) for n in (603, 2188)})


def rbm(study: Study) -> None:
    cells = {f"ε = {e}": ([Rbm(e), Rbm(0.3), Rbm(0)], 2000) for e in (0.2, 0.3, 0.35, 0.6)}
    _rejection_table("RBM, n = 2,000: the null holds up to ε = 0.3", study, cells)


def _rejection_table(title: str, study: Study, cells: Mapping[str, tuple[Sequence[Any], int]]) -> None:
    def trial(models: Sequence[Any], count: int, rng: np.random.Generator) -> list[object]:
        samples = [model.sample(count, rng).astype(np.float32) for model in models]
        options: dict[str, Any] = {"alternative": "greater", "rng": rng}
        results = [
            relfit.rel_mmd(*samples, **options),
            *(relfit.rel_ume(*samples, locations=j, **options) for j in (1, 5)),
            *(relfit.rel_fssd(models[0], models[1], samples[2].astype(float), locations=j, **options) for j in (1, 5)),
        ]
        return [result.better for result in results]

    rows = (
        [name, *map(Rate.of, zip(*(trial(*cell, rng) for rng in study.trials(TRIALS, title, name)), strict=True))]
        for name, cell in cells.items()
    )
    print_table(title, ["", "Rel-MMD", "Rel-UME, J = 1", "Rel-UME, J = 5", "Rel-FSSD, J = 1", "Rel-FSSD, J = 5"], rows)
