"""All that is found wrong with each model on its own."""

from typing import NamedTuple

from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.class_shares import ClassShares, find_class_shares
from relfit.exhibits.findings import IMAGES_SHOWN, Finding, confirmed_findings
from relfit.exhibits.pictures import set_images


class Faults(NamedTuple):
    findings: dict[str, list[Finding]]
    class_shares: dict[str, ClassShares]


def scan_level(samples: Samples, level: Level, sharing: int) -> Level:
    return level.divided(sharing * (2 if samples.labels else 1))


def collect_faults(
    sets: Sets[FeatureSet], samples: Samples, level: Level, shuffle: Shuffle, sharing: int = 1
) -> Faults:
    """With labels, the test of following them has half the level. So many tests are `sharing` the rest."""
    if samples.moments:
        return Faults({}, {})
    labels = samples.labels[samples.reference_name].tolist() if samples.labels else sets.reference.labels
    class_shares = find_class_shares(samples, labels, level, shuffle)
    findings = confirmed_findings(sets, samples, scan_level(samples, level, sharing), shuffle)
    for name, each in class_shares.items():
        if each.off_label and each.off_label.confirmed:
            rows = shuffle.generator().permutation(each.off_label_rows)[:IMAGES_SHOWN].tolist()
            images, asked = set_images(name, sets.models[name], rows), samples.labels[name][rows].tolist()
            finding = Finding(**vars(each.off_label), labels=asked, mostly=None, images=images)
            findings[name] = sorted([finding, *findings[name]], key=lambda found: found.pvalue)
    return Faults(findings, class_shares)
