"""Findings and galleries on photographs with many small subjects, of which a model never draws one."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.model_selection import cross_val_predict
from torch.nn.functional import normalize

from feature_extractors import FeatureSet
from relfit import Gaussian
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.galleries import NARROWEST_BANDWIDTH, location_pvalue
from relfit.exhibits.single_model import search_models
from relfit.locations.geometry import Geometry
from scripts.calibration.faults import confirmed_images, exhibits_of, findings_of, gallery_claims, shows
from scripts.calibration.rare_kinds import chances
from scripts.datasets import Captioned, Labelled
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
TUNED_ON = {
    "snow": "snow snowy",
    "bikes": "bike bicycle bikes biker bicyclist cyclist",
    "beach": "beach",
    "football": "football soccer",
    "pools": "pool",
}
OTHERS = {
    "rocks": "rock rocks rocky cliff boulder",
    "mountains": "mountain mountains mountainside mountaintop",
    "playgrounds": "playground swing slide swinging",
    "surf and boats": "surfer surfing surfboard wave waves boat kayak canoe",
    "streets": "street city",
    "woods": "woods forest wooded trees",
    "babies": "baby toddler",
    "lakes and rivers": "lake river pond stream",
    "crowds": "crowd audience parade",
    "cars and motorcycles": "car cars motorcycle truck motorcyclist",
    # Of all the captions' other words, these two have a share of 3% to 8% and an area of 0.95.
    "players": "player",
    "the ocean": "ocean",
}
# Two rules for when a classifier sees a subject. The area under the ROC curve is lenient with rare ones, since most of
# what it points at can be something else.
_SEEN = {"area": (roc_auc_score, 0.95), "average precision": (average_precision_score, 0.7)}
_COUNT = 2000


def in_a_finding(photos: Labelled, rng: Generator) -> bool:
    reference, rest = np.split(rng.permutation(len(photos.labels)), [_COUNT])
    found = findings_of(photos.named(rest[photos.labels[rest] == "other"]), photos.named(reference), rng)
    return any(each.kind == "too few" and shows(each.images, "subject") for each in found)


def in_the_gallery(photos: Labelled, rng: Generator) -> tuple[bool, bool]:
    """There are too few photographs for three disjoint sets, so these are drawn with replacement."""
    everything, others = np.arange(len(photos.labels)), np.flatnonzero(photos.labels == "other")
    drawn = [rng.choice(pool, _COUNT) for pool in (others, everything, everything)]
    lacking, whole, real = (replace(photos.named(rows), classes=[]) for rows in drawn)
    gallery = confirmed_images({"lacking": lacking, "whole": whole}, real, rng)["whole"]
    return shows(gallery, "subject"), confirmed_when_told(photos, drawn)


def confirmed_when_told(photos: Labelled, drawn: Sequence[np.ndarray]) -> bool:
    """Whether a gallery's test on either half would confirm the subject's own centre, with no search to pay for."""
    features = torch.as_tensor(photos.features)
    points = Geometry.fitted(features)(features)
    centre = normalize(points[photos.labels == "subject"].mean(0, keepdim=True))
    kernel = Gaussian().fitted(points).scaled(NARROWEST_BANDWIDTH)
    halves = zip(*(kernel.columns(points[rows], centre).chunk(2) for rows in drawn), strict=True)
    return any(location_pvalue(Sets({"p": p, "q": q}, r), 0, -1, Level(0.05).divided(2)) <= 0.05 for p, q, r in halves)


def labelled(data: Captioned, words: str) -> Labelled:
    return Labelled(data.features, np.where(data.about(words.split(), least=1), "subject", "other"))


def thinned(real: Labelled, label: str, share: float = 0.05) -> Labelled:
    """With so few of one class that it is a small subject. Unlike captions, classes miss none of their images."""
    is_subject = real.labels == label
    kept = ~is_subject | (is_subject.cumsum() <= (~is_subject).sum() * share / (1 - share))
    return Labelled(real.features[kept], np.where(is_subject[kept], "subject", "other"))


def _subject_table(study: Study, title: str, subjects: Mapping[str, Labelled], trials_if_seen: int) -> None:
    def rows() -> Iterator[list[object]]:
        pooled: dict[str, list[tuple[bool, bool, bool]]] = {rule: [] for rule in _SEEN}
        for name, photos in subjects.items():
            is_subject = photos.labels == "subject"
            guesses = cross_val_predict(RidgeClassifier(3000), photos.features, is_subject, method="decision_function")
            scores = {rule: score(is_subject, guesses) for rule, (score, _) in _SEEN.items()}
            seen = [rule for rule in _SEEN if scores[rule] >= _SEEN[rule][1] and 0.03 <= is_subject.mean() <= 0.08]
            count = trials_if_seen if seen else 20
            findings = [in_a_finding(photos, rng) for rng in study.trials(count, name)]
            galleries = [in_the_gallery(photos, rng) for rng in study.trials(count, name)]
            found = [(finding, *gallery) for finding, gallery in zip(findings, galleries, strict=True)]
            for rule in seen:
                pooled[rule] += found
            rounded = (f"{each:.3f}" for each in scores.values())
            yield [name, f"{is_subject.mean():.1%}", *rounded, *map(Rate.of, zip(*found, strict=True))]
        for rule, found in pooled.items():
            if found:
                yield [f"{rule} from {_SEEN[rule][1]}", "", "", "", *map(Rate.of, zip(*found, strict=True))]

    headers = ["subject", "share", *_SEEN, "in a finding", "in the gallery", "confirmed, if told where"]
    print_table(f"A missing subject, n = {_COUNT:,}: {title}", headers, rows())


def missing_subjects(study: Study) -> None:
    for title, subjects, trials in [("not tuned on", OTHERS, 100), ("tuned on", TUNED_ON, 20)]:
        photos = {name: labelled(study.data.captioned, words) for name, words in subjects.items()}
        _subject_table(study, f"Flickr8k, {title}", photos, trials)


def missing_small_classes(study: Study) -> None:
    for data in [study.data.cifake_dinov2, *study.data.cifakes]:
        photos = {label: thinned(data.real, label) for label in np.unique(data.real.labels).tolist()}
        _subject_table(study, f"CIFAR-10, {data.network}", photos, 20)


def none_or_twice(study: Study) -> None:
    """One model never draws a subject and the other draws it twice as often, so they are equally far off everywhere."""

    def trial(photos: Labelled, sizes: tuple[int, int], rng: Generator) -> tuple[bool, bool]:
        is_subject = photos.labels == "subject"
        shares = [times * is_subject.mean() for times in (0, 2, 1)]
        p, q, real = (
            FeatureSet(photos.features[rng.choice(len(is_subject), size, p=chances(is_subject, share))])
            for share, size in zip(shares, (sizes[0], *sizes), strict=True)
        )
        return gallery_claims(exhibits_of({"p": p, "q": q}, real, rng))

    snow = labelled(study.data.captioned, TUNED_ON["snow"])
    rows = (
        [*sizes, *map(Rate.of, zip(*map(partial(trial, snow, sizes), study.trials(500, "twice", sizes)), strict=True))]
        for sizes in [(500, 500), (1000, 60), (2000, 200), (2000, 2000)]
    )
    headers = ["each model", "reference", "any image confirmed", "either gallery significant"]
    print_table("No snow, or twice too much, 500 trials", headers, rows)


def false_alarms(study: Study) -> None:
    data = study.data.captioned
    features, spread = data.features, data.features.std(0)

    def equal(count: int, sizes: tuple[int, int], rng: Generator) -> tuple[bool, bool]:
        """A group's images are one photograph with noise, so each set's rows come from the same distribution."""
        parts = np.split(rng.permutation(len(features))[: 3 * count], 3)
        rows = {
            name: own[: count // size].repeat(size)
            for name, own, size in zip(("p", "q", "reference"), parts, (sizes[0], *sizes), strict=True)
        }
        noise = 0.5 * (max(sizes) > 1) * spread
        named = {
            name: FeatureSet((features[own] + noise * rng.normal(size=(len(own), len(spread)))).astype("f4"))
            for name, own in rows.items()
        }
        groups = {name: own for name, own in rows.items() if len(set(own)) < len(own)}
        sets = Sets({"p": named["p"]}, named["reference"])
        samples = sets.map(lambda each: torch.as_tensor(each.features)).with_columns(groups=groups)
        images = confirmed_images({name: named[name] for name in "pq"}, sets.reference, rng, groups)
        return bool(search_models(sets, samples, Level(0.05), Shuffle(rng))["p"].findings), any(images.values())

    designs = {
        "none": (400, (1, 1)),
        "of four, in the models": (400, (4, 1)),
        "of four, in all sets": (400, (4, 4)),
        "of ten, in the models": (1000, (10, 1)),
    }
    rows = (
        [name, count, *map(Rate.of, zip(*map(partial(equal, count, sizes), study.trials(500, name)), strict=True))]
        for name, (count, sizes) in designs.items()
    )
    print_table("Real samples, 500 trials", ["groups", "n", "a finding", "a confirmed image"], rows)

    def one_fault(photos: Labelled, rng: Generator) -> bool:
        reference, rest = np.split(rng.permutation(len(photos.labels))[:2200], [1000])
        found = findings_of(photos.named(rest[photos.labels[rest] == "other"]), photos.named(reference), rng)
        return any(each.kind == "too many" or not shows(each.images, "subject") for each in found)

    dogs = labelled(data, "dog dogs puppy puppies")
    row = [
        "no dogs",
        f"{np.mean(dogs.labels == 'subject'):.0%}",
        Rate.of(one_fault(dogs, rng) for rng in study.trials(200, "dogs")),
    ]
    print_table(
        "One large fault, n = 1,000, 200 trials", ["model", "of the photographs", "a finding of anything else"], [row]
    )
