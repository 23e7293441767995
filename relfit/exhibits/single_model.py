"""All that is found wrong with each model on its own."""

from typing import NamedTuple

import numpy as np
import torch

from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.appearance import Looks
from relfit.exhibits.class_shares import ClassShares, find_class_shares
from relfit.exhibits.findings import MIN_FINDING_SAMPLES, MOST_FITTING_ROWS, Finding, find_findings, scanned_rows
from relfit.exhibits.pictures import IMAGES_SHOWN, likest, set_images
from relfit.exhibits.shares import Shares
from relfit.exhibits.whole_set import WholeSet, whole_set_fault
from relfit.exhibits.within_class import comparable_units, in_one_mix, viewed


class Faults(NamedTuple):
    """By model. One with too few samples to search is left out."""

    findings: dict[str, list[Finding]]
    whole_set: dict[str, WholeSet]  # of those that have such a fault
    class_shares: dict[str, ClassShares]


def scan_level(samples: Samples, level: Level, sharing: int) -> Level:
    return level.divided(sharing * (2 if samples.labels else 1))


def collect_faults(
    sets: Sets[FeatureSet], samples: Samples, level: Level, shuffle: Shuffle, sharing: int = 1
) -> Faults:
    """With labels, the test of following them has half the level. So many tests are `sharing` the rest."""
    if samples.moments:
        return Faults({}, {}, {})
    labels = samples.labels[samples.reference_name].tolist() if samples.labels else sets.reference.labels
    faults = search_models(sets, samples, scan_level(samples, level, sharing), shuffle)
    faults.class_shares.update(find_class_shares(samples, labels, level, shuffle))
    for name, each in faults.class_shares.items():
        if each.off_label and each.off_label.confirmed:
            rows = shuffle.generator().permutation(each.off_label_rows)[:IMAGES_SHOWN].tolist()
            finding = _off_label(sets, samples.of_models([name]), each.off_label, rows)
            faults.findings[name] = sorted([finding, *faults.findings[name]], key=lambda found: found.pvalue)
    return faults


def search_models(sets: Sets[FeatureSet], samples: Samples, level: Level, shuffle: Shuffle) -> Faults:
    """All but the classes. The chance of any false finding, of any model, is at most alpha."""
    faults, looks, level = Faults({}, {}, {}), Looks(sets.named), level.divided(len(samples.models))
    for model in samples.models:
        pair = samples.of_models([model])
        if comparable_units(pair, shuffle) < MIN_FINDING_SAMPLES:
            continue
        rows = {name: np.flatnonzero(kept) for name, kept in in_one_mix(pair, shuffle).items()}
        # A view that had seen the rest of a group would show its scanned row more sharply than the other set's rows.
        fitting = {name: own[:MOST_FITTING_ROWS] for name, own in scanned_rows(pair, rows, shuffle).items()}
        points = viewed(pair, fitting, blind=True).with_columns(labels=pair.labels).take(rows)
        faults.findings[model] = find_findings(sets, points, rows, looks, level, shuffle)
        if fault := whole_set_fault(sets, points, rows, looks, level, shuffle):
            faults.whole_set[model] = fault
    return faults


def _off_label(sets: Sets[FeatureSet], pair: Samples, shares: Shares, rows: list[int]) -> Finding:
    """The contrast of each image is the nearest real one of the class that it was meant to be."""
    (name, real), (made, reference) = pair.named, pair.all
    asked = pair.labels[name][rows]
    is_other = torch.from_numpy(asked[:, None] != pair.labels[real]).to(made.device)
    nearest = likest(-torch.cdist(made[rows], reference).masked_fill(is_other, torch.inf))
    images, contrast = set_images(name, sets.models[name], rows), set_images(real, sets.reference, nearest)
    return Finding(**vars(shares), labels=asked.tolist(), mostly=None, images=images, contrast=contrast)
