"""What labels change in the exhibits: the sets get one mix of classes, and rows are seen from their class's mean.

A model is not at fault for the labels that it was asked to draw. Without labels, nothing here changes anything.
"""

import numpy as np
import torch
from torch.nn.functional import normalize

from relfit.core.sets import Samples, fewest_units
from relfit.core.splits import Shuffle, split_rows
from relfit.locations.geometry import Geometry

_PRIOR_ROWS = 5  # a class's mean from fewer rows than this stays nearer to the overall mean than to theirs
_MARK_WIDTH, _MARK_LENGTH = 16, 0.5

RowsBySet = dict[str, np.ndarray]


def in_one_mix(samples: Samples, shuffle: Shuffle) -> RowsBySet:
    """By set, whether each row is kept. A class keeps the smallest share that it has in any set."""
    if not samples.labels:
        return {name: np.ones(len(sample), bool) for name, sample in samples.named.items()}
    members, class_count = _class_numbers(samples)
    counts = {name: np.bincount(numbers, minlength=class_count) for name, numbers in members.items()}
    shares, kept = np.min([sizes / sizes.sum() for sizes in counts.values()], 0), {}
    rounding = shuffle.generator().uniform(1e-6, 1 - 1e-6, len(shares))  # at random, so that no class gains by it
    for name, numbers in members.items():
        order = np.lexsort([Shuffle(shuffle.generator()).order(len(numbers)), numbers])  # not the order of the splits
        place_in_class = order.argsort() - (counts[name].cumsum() - counts[name])[numbers]
        kept[name] = place_in_class < np.floor(shares * len(numbers) + rounding)[numbers]
    return kept


def matched(samples: Samples, shuffle: Shuffle) -> Samples:
    """The sets cut down to the rows that `in_one_mix` keeps."""
    return samples.take(in_one_mix(samples, shuffle)) if samples.labels else samples


def comparable_units(samples: Samples, shuffle: Shuffle) -> int:
    """The rows, or the groups, of the smallest set that an exhibit can use."""
    kept = matched(samples.map(lambda sample: sample[:, :0]), shuffle)
    return fewest_units(kept) if all(map(len, kept.all)) else 0


def matched_split(samples: Samples, fraction: float, shuffle: Shuffle, most: int) -> tuple[RowsBySet, ...]:
    """Like `split_rows`, but with only the rows that `in_one_mix` keeps."""
    kept, sides = in_one_mix(samples, shuffle), split_rows(samples, fraction, shuffle, most)
    return tuple({name: rows[kept[name][rows]] for name, rows in side.items()} for side in sides)


def viewed(samples: Samples, fitting_rows: RowsBySet, *, blind: bool = False) -> Samples:
    """In the `Geometry` of those rows. An image of the wrong class is then far from the right ones, however good.

    A `blind` view treats all the sets alike, so the rows that it is fitted on may be permuted and tested.
    """
    if samples.labels:
        members, class_count = _class_numbers(samples)
        names = list(samples.named) if blind else [samples.reference_name]
        real = torch.cat([samples.named[name][fitting_rows[name]] for name in names])
        classes = torch.from_numpy(np.concatenate([members[name][fitting_rows[name]] for name in names])).to(
            real.device
        )
        sums = real.new_zeros(class_count, real.shape[1]).index_add_(0, classes, real - real.mean(0))
        means = sums / (classes.bincount(minlength=class_count) + _PRIOR_ROWS)[:, None]
        samples = samples.holding({name: sample - means[members[name]] for name, sample in samples.named.items()})
    points = samples.map(Geometry.fitted(*samples.take(fitting_rows).all))
    if samples.labels and blind:
        # About their common means, two classes that a model has swapped would look just like the real ones.
        marks = torch.from_numpy(np.random.default_rng(0).normal(size=(class_count, _MARK_WIDTH)))
        marks = _MARK_LENGTH * normalize(marks).to(points.reference)
        points = points.holding(
            {name: normalize(torch.cat([sample, marks[members[name]]], 1)) for name, sample in points.named.items()}
        )
    return points.with_columns(labels={})


def _class_numbers(samples: Samples) -> tuple[RowsBySet, int]:
    """By set, the number of each row's class; and how many classes there are."""
    classes = np.unique(np.concatenate(list(samples.labels.values())))
    return {name: np.searchsorted(classes, labels) for name, labels in samples.labels.items()}, len(classes)
