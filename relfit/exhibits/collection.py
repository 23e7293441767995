"""Everything that a comparison of two models shows besides its tests."""

from dataclasses import dataclass, field

import numpy as np

from feature_extractors import FeatureSet
from relfit.core.results import RelativeResult
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.exhibits.classes import compare_classes
from relfit.exhibits.galleries import MIN_GALLERY_SAMPLES, Gallery, Pool, candidate_rows, find_galleries
from relfit.exhibits.pictures import STRIP_SIZE, random_strip
from relfit.exhibits.sample_map import SampleMap, map_samples
from relfit.locations.geometry import Geometry
from relfit.locations.selection import MOST_TRAINING_ROWS, TRAIN_FRACTION


@dataclass(frozen=True)
class Exhibits:
    galleries: dict[str, Gallery]
    strips: dict[str, list[np.ndarray]]
    sample_map: SampleMap | None = None
    classes: dict[str, RelativeResult] = field(default_factory=dict)


def shown_rows(count: int, shuffle: Shuffle) -> list[int]:
    """Every row of a set whose picture a report might show."""
    return shuffle.order(count)[: max(STRIP_SIZE, len(candidate_rows(count, shuffle)))].tolist()


def find_exhibits(
    sets: Sets[FeatureSet], samples: Samples, alpha: float, shuffle: Shuffle, possible_pairs: int = 1
) -> Exhibits:
    """Of two models. If the data picked them among `possible_pairs`, all p-values are adjusted for that too."""
    strips = {name: random_strip(each, shuffle) for name, each in sets.named.items()}
    if min(map(len, samples.all)) < MIN_GALLERY_SAMPLES:
        return Exhibits({name: Gallery() for name in sets.models}, strips)
    training = (sample[shuffle.split(len(sample), TRAIN_FRACTION, MOST_TRAINING_ROWS)[0]] for sample in samples.all)
    points = samples.map(Geometry.fitted(*training))
    pool = Pool.drawn(points, shuffle)
    galleries, kernel = find_galleries(sets, points, pool, alpha, shuffle, possible_pairs)
    held_out = points.map(
        lambda sample: sample[shuffle.split(len(sample), TRAIN_FRACTION, MOST_TRAINING_ROWS)[1][:MOST_TRAINING_ROWS]]
    )
    sample_map = map_samples(pool.features, [name for name, _ in pool.origins], held_out, kernel)
    classes = compare_classes(samples, sets.reference.labels, alpha, shuffle, possible_pairs)
    return Exhibits(galleries, strips, sample_map, classes)
