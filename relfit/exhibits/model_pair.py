"""Everything that a comparison of two models shows besides its tests."""

from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from feature_extractors import FeatureSet
from relfit.core.level import Level
from relfit.core.outcomes import RelativeResult
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.class_winners import compare_classes
from relfit.exhibits.galleries import (
    MIN_GALLERY_SAMPLES,
    MOST_CANDIDATES,
    POOL_SHARE,
    Gallery,
    Pool,
    find_galleries,
    gallery_kernel,
)
from relfit.exhibits.pictures import STRIP_SIZE, random_strip
from relfit.exhibits.within_class import comparable_units, in_one_mix, matched, matched_split, viewed
from relfit.locations.selection import MOST_TRAINING_ROWS

_ONE_SPLIT_FROM = 2 * MOST_TRAINING_ROWS  # such a set holds out enough rows, and a second split takes long


@dataclass(frozen=True)
class Exhibits:
    galleries: dict[str, Gallery]
    strips: dict[str, list[np.ndarray]]
    classes: dict[str, RelativeResult] = field(default_factory=dict)


def shown_rows(count: int, groups: np.ndarray | None, shuffle: Shuffle) -> list[int]:
    """Every row of a set whose picture a gallery or a strip might show."""
    order = shuffle.order(count)
    candidates = order if groups is None else shuffle.of_groups(groups)
    most = MOST_CANDIDATES if groups is not None else min(MOST_CANDIDATES, round(POOL_SHARE * count))
    return list(dict.fromkeys([*order[:STRIP_SIZE].tolist(), *candidates[:most].tolist()]))


def find_exhibits(sets: Sets[FeatureSet], samples: Samples, level: Level, shuffle: Shuffle) -> Exhibits:
    """The exhibits of two models. If the data picked that pair, divide the `level` among all the possible pairs."""
    strips = {name: random_strip(each, shuffle) for name, each in sets.named.items()}
    if comparable_units(samples, shuffle) < MIN_GALLERY_SAMPLES:
        return Exhibits({name: Gallery() for name in sets.models}, strips)
    # Each half picks for the other. A small subject needs every row, and so each is tested once.
    is_large = min(map(len, samples.all)) >= _ONE_SPLIT_FROM
    splits, tried = [shuffle] if is_large else [shuffle, shuffle.backwards()], []
    for split in splits:
        training, test = matched_split(samples, 1 / 2, split, MOST_TRAINING_ROWS)
        points = viewed(samples, training)
        if split is shuffle:
            pool = Pool.drawn(points, shuffle, gallery_kernel(points.take(training)))
        pool = pool.seen_in(points)
        found = find_galleries(sets, points.take(training), points.take(test), pool, level.divided(len(splits)))
        tried.append(found)
    galleries = {name: max((each[name] for each in tried), key=lambda gallery: gallery.merit) for name in found}
    if not sets.reference.labels:  # matching would copy every set's features for nothing
        return Exhibits(galleries, strips)
    labels = list(compress(sets.reference.labels, in_one_mix(samples, shuffle)[samples.reference_name]))
    classes = compare_classes(matched(samples, shuffle).with_columns(labels={}), labels, level, shuffle)
    return Exhibits(galleries, strips, classes)
