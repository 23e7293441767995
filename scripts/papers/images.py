"""Jitkrittum et al. (2018), experiments 3 to 5.

EfficientNet-Lite0 stands in for Inception on CIFAR-10. For table 1, the digits 0–4 and 5–9 stand in for
smiling and non-smiling faces, with the MNIST network's features. The LSGAN is narrower than the paper's.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import relfit
from scripts.datasets import Labelled, draw, required
from scripts.papers.figures import save
from scripts.reporting import Rate, Study, print_table

TRAINING_IMAGES = 40_000  # the two groups' GANs see these alone
# Rel-UME at J = 10, 20 and 40; Rel-MMD; KID; the lower FID. S and N are the low and the high digits, and R is real.
PAPER_TABLE = {
    ("S", "S", "RS"): (0, 0, 0, 0, 0, 53),
    ("RS", "RS", "RS"): (0, 0, 0, 3, 2, 70),
    ("S", "N", "RS"): (0, 0, 0, 0, 0, 0),
    ("S", "N", "RN"): (57, 97, 100, 100, 100, 100),
    ("S", "N", "RM"): (0, 0, 0, 0, 0, 0),
}


def informative_photos(study: Study) -> None:
    """Experiment 3: P has airplanes and cats; Q and the data have automobiles and cats."""
    photos, rng = study.data.photos, np.random.default_rng(0)
    planes, cars, cats = (
        rng.permutation(np.flatnonzero(photos.labels == name)) for name in ("airplane", "automobile", "cat")
    )
    rows = [
        np.r_[planes[:2000], cats[:1500]],
        np.r_[cars[:2000], cats[1500:3000]],
        np.r_[cars[2000:4000], cats[3000:4500]],
    ]
    pool = np.r_[planes[-1000:], cars[-1000:], cats[-1000:]]
    values = relfit.rel_ume_criterion(*(photos.features[each] for each in rows), regularizer=1e-5)(
        photos.features[pool]
    )
    order, labels = np.argsort(values), photos.labels[pool]

    figure = Figure(figsize=(7, 3), layout="constrained")
    histogram = figure.subplots()
    for name in np.unique(labels):
        histogram.hist(values[labels == name], 59, range=(values.min(), values.max()), alpha=0.6, label=name)
    histogram.set_xlabel("power criterion at one held-out image")
    histogram.legend()
    save(figure, "cifar.png")

    table = [
        [
            name,
            f"{np.median(values[labels == name]):.3f}",
            *(int((labels[part] == name).sum()) for part in (order[:15], order[-15:])),
        ]
        for name in np.unique(labels)
    ]
    print_table(
        f"CIFAR-10: the lowest criterion is {values.min():.4f}",
        ["class", "median", "of the lowest 15", "of the highest 15"],
        table,
    )

    models = {"airplanes": photos.features[rows[0]], "automobiles": photos.features[rows[1]]}
    print(f"\n{relfit.compare(models, photos.features[rows[2]], progress=False)}\n")


def five_problems(study: Study) -> None:
    """Table 1: one-sided tests at α = 1%, n = 2,000."""
    digits = study.data.digits
    held_out = Labelled(digits.features[TRAINING_IMAGES:], digits.labels[TRAINING_IMAGES:])
    pools = {
        name: study.data.generated(17, 30_000, 0, run) for name, run in (("S", "lsgan-01234"), ("N", "lsgan-56789"))
    }
    pools |= {"RS": held_out.of(0, 1, 2, 3, 4), "RN": held_out.of(5, 6, 7, 8, 9)}
    pools["RM"] = np.concatenate([pools[name][:14_000] for name in ("RS", "RN")])

    def trial(problem: tuple[str, ...], rng: np.random.Generator) -> list[object]:
        samples = [draw(pools[name], 2000, rng) for name in problem]
        options: dict[str, Any] = {"alternative": "greater", "alpha": 0.01}
        location_sets = (
            np.concatenate([draw(pools[name], j // 2, rng) for name in ("RS", "RN")]) for j in (10, 20, 40)
        )
        results = [relfit.rel_ume(*samples, locations=locations, **options) for locations in location_sets]
        results += [test(*samples, **options) for test in (relfit.rel_mmd, relfit.rel_kid)]
        results.append(relfit.rel_fid(*samples, debias=False, **options))
        return [*(result.better for result in results), results[-1].difference > 0]

    def rows() -> Iterator[list[object]]:
        for problem, in_paper in PAPER_TABLE.items():
            outcomes = zip(*(trial(problem, rng) for rng in study.trials(50, problem)), strict=True)
            ours = [f"{100 * Rate.of(each).share:.0f}" for each in outcomes]
            rel_fid = ours.pop(-2)
            yield [", ".join(problem), *map("{} ({})".format, ours, in_paper), rel_fid]

    headers = ["P, Q, R", "UME 10", "UME 20", "UME 40", "MMD", "KID", "lower FID", "Rel-FID"]
    print_table("Table 1: percentage of trials that prefer Q, with the paper's in brackets", headers, rows())


def two_epochs(study: Study) -> None:
    """Experiment 5: the LSGAN after 15 and 17 epochs, around 40 real images of each digit."""
    digits = study.data.digits
    pools = [study.data.generated(15, 30_000, 1), study.data.generated(17, 30_000, 2), digits.features]
    statistics = np.array(
        [
            [relfit.rel_ume(*samples, locations=draw(digits.of(digit), 40, rng)).statistic for digit in range(10)]
            for rng in study.trials(200, "epochs")
            for samples in [[draw(pool, 2000, rng) for pool in pools]]
        ]
    )
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.boxplot(statistics, positions=range(10))
    ax.axhline(0, color="grey", lw=0.8)
    ax.set(xlabel="digit", ylabel="Rel-UME statistic", title="Positive where epoch 17 fits better than epoch 15")
    save(figure, "epochs.png")
    print_table("Median statistic by digit", range(10), [[f"{value:.1f}" for value in np.median(statistics, 0)]])


def published_fid(study: Study) -> None:
    """The example in the documentation of torchmetrics' `FrechetInceptionDistance`, which prints 12.6388."""
    from torchmetrics.image.fid import FrechetInceptionDistance

    weights = required(study.data.inception, "--inception")
    torch.manual_seed(42)
    FrechetInceptionDistance(feature=64, feature_extractor_weights_path=str(weights))  # it draws random numbers
    real, made = (
        torch.randint(low, high, (100, 3, 299, 299), dtype=torch.uint8) for low, high in [(0, 200), (100, 255)]
    )
    scores = relfit.score(
        {"made": made}, real, metrics="fid", extractor="inception:64", weights=weights, recipe="torchmetrics"
    )
    print_table("torchmetrics' example", ["published", "relfit"], [[12.6388, f"{scores['made']['fid'].value:.4f}"]])
