"""Findings: what a model makes too few or too many of, by a scan of all the rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.pictures import SetImage, set_images
from relfit.exhibits.shares import Count, Kind, Shares, excess_pvalue
from relfit.exhibits.within_class import comparable_units, in_one_mix, viewed
from relfit.exhibits.words import distinctive_words
from relfit.locations.regions import assign, find_regions
from relfit.locations.scan import Pooled

MIN_FINDING_SAMPLES = 50
MOST_FITTING_ROWS = 2500  # of each set, for the view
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


def _findings_of(model: str, sets: Sets[FeatureSet], samples: Samples, level: Level, shuffle: Shuffle) -> list[Finding]:
    pair = samples.of_models([model])
    rows = {name: np.flatnonzero(kept) for name, kept in in_one_mix(pair, shuffle).items()}
    points = viewed(
        pair, {name: own[shuffle.order(len(own))[:MOST_FITTING_ROWS]] for name, own in rows.items()}, blind=True
    )
    regions = find_regions(
        _exchangeable(points.with_columns(labels=pair.labels).take(rows), shuffle), level.per_claim, shuffle.generator()
    )
    counted = points.take(rows)
    owners = {name: assign(each, regions) for name, each in counted.named.items()}

    findings = []
    for index, region in enumerate(regions):
        kind: Kind = "too many" if region.too_many else "too few"
        counts = [Count.of(each == index, counted.groups.get(name)) for name, each in owners.items()]
        # A later scan sees only what is left, in which a kind with its right share may look too common or too rare.
        pvalue = max(region.pvalue, excess_pvalue(*counts[:: 1 if region.too_many else -1]) if index else 0)
        if pvalue > level.per_claim:
            continue
        name = model if region.too_many else sets.reference_name
        inside = owners[name] == index
        nearest = (counted.named[name][inside] @ region.caps[0].centre).argsort(descending=True, stable=True)
        members = rows[name][inside][nearest.numpy(force=True)].tolist()
        finding = Finding.tested(
            kind,
            pvalue,
            counts,
            level,
            picked_among=region.searched,
            images=set_images(name, sets.named[name], members[:IMAGES_SHOWN]),
            mostly=_majority(sets.named[name].labels, members),
            words=distinctive_words(pair.prompts[name].tolist(), members, pair.groups.get(name))
            if pair.prompts
            else [],
        )
        findings.append(finding)
    return sorted(findings, key=lambda finding: finding.pvalue)


def _exchangeable(pair: Samples, shuffle: Shuffle) -> Pooled:
    """Groups can change sample only with groups of their own size and class, so the larger ones are cut down.

    A prompt or a pair that both samples share makes them more alike than chance, which only makes the scan cautious.
    """
    groups = [pair.groups.get(name, np.arange(len(each))) for name, each in pair.named.items()]
    size = min(int(np.median(np.unique(each, return_counts=True)[1])) for each in groups)
    labels = np.concatenate([pair.labels.get(name, np.zeros(len(each))) for name, each in pair.named.items()])
    units = np.concatenate([2 * np.unique(each, return_inverse=True)[1] + side for side, each in enumerate(groups)])
    classes, order = np.unique(labels, return_inverse=True)[1], shuffle.order(len(units))
    order = order[units[order].argsort(kind="stable")]
    firsts = np.searchsorted(units[order], units[order])
    kept = order[(np.arange(len(order)) - firsts < size) & (classes[order] == classes[order][firsts])]
    kept = kept[shuffle.order(len(kept))]
    strata = classes[kept] * (size + 1) + np.bincount(units[kept])[units[kept]]
    return Pooled(torch.cat(pair.all)[kept], kept < len(groups[0]), units[kept], strata)


def _majority(labels: Sequence[str], rows: Sequence[int]) -> str | None:
    """The class of over half of the rows, unless it has nearly that share of its whole set."""
    if not labels:
        return None
    ((label, count),) = Counter(labels[row] for row in rows).most_common(1)
    return label if count / len(rows) > max(0.5, 0.25 + labels.count(label) / len(labels)) else None
