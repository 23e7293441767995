"""Findings: what a model makes too few or too many of, found on some rows and confirmed on the others."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.pictures import SetImage, set_images
from relfit.exhibits.shares import Count, Kind, Shares, share_pvalue
from relfit.exhibits.within_class import comparable_units, matched_split, viewed
from relfit.exhibits.words import distinctive_words
from relfit.locations.regions import assign, find_regions

MIN_FINDING_SAMPLES = 50
SEARCH_FRACTION = 0.4
MOST_SEARCH_ROWS = 2500  # of each set
IMAGES_SHOWN = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class Finding(Shares):
    """One fault of one model. Its images are the reference's for "too few", and the model's for "too many"."""

    images: Sequence[SetImage]
    labels: Sequence[str] = ()  # if the fault is that each image looks like another class than this one, its label
    mostly: str | None  # the class of most of the images in the region, if they have classes and one stands out
    words: Sequence[str] = ()  # that set the prompts of those images apart

    @property
    def off_label(self) -> bool:
        return len(self.labels) > 0

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "mostly": self.mostly,
            "words": list(self.words),
            "off_label": self.off_label,
            "images": [image.to_dict() for image in self.images],
        }


def confirmed_findings(
    sets: Sets[FeatureSet], samples: Samples, level: Level, shuffle: Shuffle
) -> dict[str, list[Finding]]:
    """Each model's confirmed findings, strongest first. The chance of any false one, of any model, is at most alpha.

    A model with too few samples to search is left out.
    """
    units = {name: comparable_units(samples.of_models([name]), shuffle) for name in samples.models}
    searched = [name for name in units if units[name] >= MIN_FINDING_SAMPLES]
    return {name: _findings_of(name, sets, samples, level.divided(len(samples.models)), shuffle) for name in searched}


def rank_weights(count: int) -> np.ndarray:
    """Shares of alpha in proportion to 1, ½, ⅓ and so on: what a search finds first is the likeliest to be real."""
    weights = 1 / np.arange(1, count + 1)
    return weights / weights.sum()


def _findings_of(model: str, sets: Sets[FeatureSet], samples: Samples, level: Level, shuffle: Shuffle) -> list[Finding]:
    pair = samples.of_models([model])
    search_rows, test_rows = matched_split(pair, SEARCH_FRACTION, shuffle, MOST_SEARCH_ROWS)
    points = viewed(pair, search_rows)
    searched, held_out = points.take(search_rows).all, points.take(test_rows)
    tested, groups = held_out.all, [held_out.groups.get(name) for name in held_out.named]
    regions = find_regions(searched[0], searched[1], shuffle.generator())
    owners = [assign(each, regions) for each in tested]

    findings = []
    for index, (region, weight) in enumerate(zip(regions, rank_weights(len(regions)), strict=True)):
        kind: Kind = "too many" if region.too_many else "too few"
        counts = [Count.of(each == index, own) for each, own in zip(owners, groups, strict=True)]
        explained = int((owners[0] < index).sum()), int((owners[1] < index).sum())
        pvalue = share_pvalue(kind, counts[0], counts[1], explained) / weight
        if level.adjusted(pvalue) > level.alpha:
            continue
        side, name = (0, model) if region.too_many else (1, sets.reference_name)
        inside = owners[side] == index
        nearest = (tested[side][inside] @ region.centres[0]).argsort(descending=True, stable=True).numpy(force=True)
        members = test_rows[name][inside][nearest].tolist()
        images = set_images(name, sets.named[name], members[:IMAGES_SHOWN])
        mostly = _majority(sets.named[name].labels, members)
        words = distinctive_words(pair.prompts[name].tolist(), members, pair.groups.get(name)) if pair.prompts else []
        findings.append(Finding.tested(kind, pvalue, counts, level, images=images, mostly=mostly, words=words))
    return sorted(findings, key=lambda finding: finding.pvalue)


def _majority(labels: Sequence[str], rows: Sequence[int]) -> str | None:
    """The class of over half of the rows, unless it has nearly that share of its whole set."""
    if not labels:
        return None
    ((label, count),) = Counter(labels[row] for row in rows).most_common(1)
    return label if count / len(rows) > max(0.5, 0.25 + labels.count(label) / len(labels)) else None
