"""Everything that a comparison of two models shows besides its tests."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import compress

import numpy as np

from feature_extractors import FeatureSet
from relfit.core.columns import independent_count
from relfit.core.inference import with_holm
from relfit.core.level import Level
from relfit.core.outcomes import RelativeResult
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle, hold_out, one_of_each_group
from relfit.core.validation import MIN_SAMPLES
from relfit.discrepancies.ume import RANDOM_LOCATIONS
from relfit.exhibits.galleries import (
    MIN_GALLERY_SAMPLES,
    MOST_CANDIDATES,
    POOL_SHARE,
    Gallery,
    Pool,
    find_galleries,
)
from relfit.exhibits.pictures import STRIP_SIZE, random_strip
from relfit.exhibits.within_class import comparable_units, in_one_mix, matched, matched_split, viewed
from relfit.kernels import Gaussian
from relfit.locations.geometry import Geometry
from relfit.locations.selection import MOST_TRAINING_ROWS, rel_ume_of_columns

_ONE_SPLIT_FROM = 2 * MOST_TRAINING_ROWS  # such a set holds out enough rows, and a second split takes long
_CLASS_BANDWIDTH = 0.35  # of the median distance: the median itself spans several classes
_MOST_CLASS_LOCATIONS = 4000
_MOST_TESTED_ROWS = 10_000


@dataclass(frozen=True)
class Exhibits:
    galleries: dict[str, Gallery]
    strips: dict[str, list[np.ndarray]]
    classes: dict[str, RelativeResult] = field(default_factory=dict)


def shown_rows(count: int, groups: np.ndarray | None, shuffle: Shuffle) -> list[int]:
    """Every row of a model whose picture a gallery or a strip might show."""
    order = shuffle.order(count)
    candidates = order if groups is None else shuffle.of_groups(groups)
    most = MOST_CANDIDATES if groups is not None else min(MOST_CANDIDATES, round(POOL_SHARE * count))
    return list(dict.fromkeys([*order[:STRIP_SIZE].tolist(), *candidates[:most].tolist()]))


def find_exhibits(sets: Sets[FeatureSet], samples: Samples, level: Level, shuffle: Shuffle) -> Exhibits:
    """The exhibits of two models. If the data picked that pair, divide the `level` among all the possible pairs."""
    strips = {name: random_strip(feature_set, shuffle) for name, feature_set in sets.named.items()}
    if comparable_units(samples, shuffle) < MIN_GALLERY_SAMPLES:
        return Exhibits({name: Gallery() for name in sets.models}, strips)
    # Each half picks for the other. A small subject needs every row, and so each is tested once.
    is_large = min(map(len, samples.all)) >= _ONE_SPLIT_FROM
    splits, tried = [shuffle] if is_large else [shuffle, shuffle.backwards()], []
    for split in splits:
        training, test = matched_split(samples, 1 / 2, split, MOST_TRAINING_ROWS)
        points = viewed(samples, training)
        if split is shuffle:
            pool = Pool.drawn(points, shuffle)
        tried.append(find_galleries(sets, points, (training, test), pool, level.divided(len(splits))))
    galleries = {
        name: max((by_model[name] for by_model in tried), key=lambda gallery: gallery.merit) for name in tried[0]
    }
    if not sets.reference.labels:  # matching would copy every set's features for nothing
        return Exhibits(galleries, strips)
    labels = list(compress(sets.reference.labels, in_one_mix(samples, shuffle)[samples.reference_name]))
    classes = compare_classes(matched(samples, shuffle).with_columns(labels={}), labels, level, shuffle)
    return Exhibits(galleries, strips, classes)


def compare_classes(
    samples: Samples, labels: Sequence[str], level: Level, shuffle: Shuffle
) -> dict[str, RelativeResult]:
    """Rel-UME with held-out reference images of one class as the locations, for each class."""
    if not labels:
        return {}
    # Held out at random, not by class, or the remaining reference would have other class proportions.
    units = round(independent_count(samples, samples.reference_name))
    count = min(units // 5, RANDOM_LOCATIONS * len(set(labels)), _MOST_CLASS_LOCATIONS, units - MIN_SAMPLES)
    held_out = one_of_each_group(samples, samples.reference_name, shuffle)[:count]
    points = samples.map(Geometry.fitted(samples.reference[held_out]))
    kernel = Gaussian().fitted(*points.all).scaled(_CLASS_BANDWIDTH)
    tested = hold_out(points, {samples.reference_name: count}, shuffle)
    tested = tested.take(
        {name: shuffle.order(len(sample))[:_MOST_TESTED_ROWS] for name, sample in tested.named.items()}
    )
    columns = tested.map(partial(kernel.columns, locations=points.reference[held_out]))
    members: dict[str, list[int]] = {}
    for position, row in enumerate(held_out):
        members.setdefault(labels[row], []).append(position)
    results = [
        rel_ume_of_columns(columns, positions[:RANDOM_LOCATIONS], level, family=len(members))
        for positions in members.values()
    ]
    return dict(zip(members, with_holm(results), strict=True))
