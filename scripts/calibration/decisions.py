"""What is built on the tests: galleries, rankings and the monitor."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

import relfit
from feature_extractors import FeatureSet
from scripts.calibration.faults import exhibits_of, gallery_claims
from scripts.calibration.pools import POOL
from scripts.datasets import draw
from scripts.reporting import Rate, Study, print_table


def galleries(study: Study) -> None:
    digits = study.data.digits
    model = study.data.generated(17, POOL, 0)

    # The data are the even mixture of these two, so they are equally far off at every location, on opposite sides.
    threes, fives = (np.flatnonzero(digits.labels == digit)[:6000] for digit in (3, 5))
    opposite = [digits.features.copy(), digits.features.copy()]
    opposite[0][threes], opposite[1][fives] = digits.features[fives], digits.features[threes]

    def false_alarms() -> Iterator[list[object]]:
        for name, pools, count, real_count, trials in [
            ("real twice", [digits.features] * 2, 50, 50, 1000),
            ("real twice", [digits.features] * 2, 500, 500, 300),
            ("the LSGAN twice", [model] * 2, 500, 500, 300),
            ("the LSGAN twice", [model] * 2, 50, 2000, 500),
            ("the LSGAN twice", [model] * 2, 2000, 2000, 300),
            ("opposite faults", opposite, 50, 2000, 500),
            ("opposite faults", opposite, 2000, 2000, 500),
            ("the LSGAN six times", [model] * 6, 500, 500, 300),
        ]:
            found = []
            for rng in study.trials(trials, "galleries", name, count):
                models = {str(index): FeatureSet(draw(pool, count, rng)) for index, pool in enumerate(pools)}
                real = digits.named(rng.integers(len(digits.labels), size=real_count))
                found.append(exhibits_of(models, real, rng))
            image, whole = map(Rate.of, zip(*map(gallery_claims, found), strict=True))
            by_class = Rate.of(any(test.better for test in each.classes.values()) for each in found)
            yield [name, count, real_count, trials, image, whole, by_class]

    headers = [
        "models",
        "n",
        "real",
        "trials",
        "any image confirmed",
        "either set significant",
        "any class significant",
    ]
    print_table("Galleries between equal models, α = 5%", headers, false_alarms())

    confirmed_counts, shares = [], []
    for lacking in permutations(range(10), 2):
        order = next(study.trials(1, "missing digits", lacking)).permutation(len(digits.labels)).reshape(2, -1)
        rows = [part[digits.labels[part] != digit][:2000] for part, digit in zip(order, lacking, strict=True)]
        p, q, real = map(digits.named, [*rows, order[0][-2000:]])
        found = exhibits_of({"p": p, "q": q}, real, np.random.default_rng(0)).galleries
        for name, digit in zip("qp", lacking, strict=True):
            shown = [image.file.startswith(f"{digit}/") for image in found[name].images if image.confirmed]
            confirmed_counts.append(len(shown))
            shares.append(sum(shown) / max(1, len(shown)))
    headers = ["galleries", "fewest confirmed", "mean confirmed", "lowest share of the digit", "mean share"]
    row = [
        len(shares),
        min(confirmed_counts),
        f"{np.mean(confirmed_counts):.1f}",
        f"{min(shares):.0%}",
        f"{np.mean(shares):.1%}",
    ]
    print_table("P lacks one digit and Q another: all 90 pairs, n = 2,000", headers, [row])


def checkpoints(study: Study) -> None:
    real = study.data.digits.features
    pools = {"real": real, "the LSGAN": study.data.generated(17, POOL, 0)}

    def loses_one(pool: np.ndarray, rng: np.random.Generator) -> bool:
        ranking = relfit.rank({str(index): draw(pool, 200, rng) for index in range(6)}, draw(real, 200, rng))
        return len(ranking.best_set) < 6

    def raises_a_flag(pool: np.ndarray, planned: int | None, rng: np.random.Generator) -> bool:
        monitor = relfit.Monitor(draw(real, 200, rng), planned_updates=planned, progress=False)
        return any(monitor.update(draw(pool, 200, rng)).status in ("improved", "regressed") for _ in range(15))

    rows = (
        [
            name,
            Rate.of(loses_one(pool, rng) for rng in study.trials(1000, "rank", name)),
            *(
                Rate.of(raises_a_flag(pool, n, rng) for rng in study.trials(1000, "monitor", name, n))
                for n in (None, 15)
            ),
        ]
        for name, pool in pools.items()
    )
    headers = ["samples of", "best set of 6 loses one", "15 updates raise a flag", "the same, planned"]
    print_table("Equal checkpoints, n = 200, α = 5%", headers, rows)

    reference = real[-2000:]  # from the test set, which the LSGAN has not seen
    monitor = relfit.Monitor(reference, extractor="mnist", value_range=(-1, 1), latent_shape=62, progress=False)
    updates = {epoch: monitor.update(study.data.generator(epoch), step=epoch) for epoch in range(1, 18)}
    ranking = relfit.rank(
        {str(epoch): study.data.generated(epoch, 2000, 0) for epoch in updates}, reference, paired="models"
    )
    rows = (
        [epoch, f"{update.distance:.4f}", update.status, "yes" if str(epoch) in ranking.best_set else "no"]
        for epoch, update in updates.items()
    )
    print_table("The LSGAN's real checkpoints, n = 2,000", ["epoch", "MMD²", "monitor", "in the best set"], rows)
