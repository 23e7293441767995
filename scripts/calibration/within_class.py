"""With labels: a model is not blamed for its mix of classes, and its faults within a class are still found."""

from collections.abc import Iterator

import numpy as np

import relfit
from scripts.calibration.pools import Pools, digits_and_photos
from scripts.datasets import Labelled
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
_COUNT = 600
_EVEN, _UNEVEN = np.full(5, 0.2), np.array([0.4, 0.3, 0.1, 0.1, 0.1])


def drawn(real: Labelled, mix: np.ndarray, rng: Generator, fault: str = "") -> tuple[np.ndarray, np.ndarray]:
    """Features and labels. Each label covers two of the data's ten classes, so that a model can lack one of those."""
    labels, members = rng.choice(5, _COUNT, p=mix), [np.flatnonzero(real.labels == c) for c in np.unique(real.labels)]
    classes = 2 * labels + rng.integers(2, size=_COUNT)
    if fault == "lacks half of a class":
        classes[classes == 1] = 0
    if fault == "ignores its labels":
        classes = rng.permutation(classes)
    return real.features[[members[each][rng.integers(len(members[each]))] for each in classes]], labels


def within_class(study: Study) -> None:
    def trial(real: Labelled, mix: np.ndarray, fault: str, rng: Generator) -> list[bool]:
        sets = {
            "model": drawn(real, mix, rng, fault),
            "rival": drawn(real, _EVEN, rng),
            "reference": drawn(real, _EVEN, rng),
        }
        (model, rival, reference), labels = (each[0] for each in sets.values()), {n: s[1] for n, s in sets.items()}
        own = {name: labels[name] for name in ("model", "reference")}
        diagnosis = relfit.diagnose(model, reference, labels=own, rng=rng, progress=False)
        galleries = relfit.compare(
            {"model": model, "rival": rival}, reference, labels=labels, tests="mmd", rng=rng, progress=False
        ).exhibits.galleries
        confirmed = any(image.confirmed for gallery in galleries.values() for image in gallery.images)
        flagged = bool(diagnosis.classes and diagnosis.classes.flagged)
        return [diagnosis.test.rejected, bool(diagnosis.findings), flagged, confirmed]

    def rows(pools: Pools) -> Iterator[list[object]]:
        for mix, fault, trials in [
            (_UNEVEN, "", 200),
            (_EVEN, "ignores its labels", 20),
            (_UNEVEN, "lacks half of a class", 20),
        ]:
            found = [trial(pools.real, mix, fault, rng) for rng in study.trials(trials, "within", pools.name, fault)]
            yield [
                pools.name,
                fault or "perfect, with another mix",
                len(found),
                *map(Rate.of, zip(*found, strict=True)),
            ]

    headers = ["data", "model", "trials", "overall test", "any finding", "any class flagged", "any image confirmed"]
    print_table(
        "With labels, n = 600, α = 5%", headers, (row for each in digits_and_photos(study) for row in rows(each))
    )
