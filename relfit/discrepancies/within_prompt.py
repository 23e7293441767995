"""How much the images for one prompt, or of any one group, differ from each other."""

import numpy as np
import torch
from torch import Tensor

from relfit.core.columns import MIN_GROUPS
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle
from relfit.core.tiles import row_blocks
from relfit.discrepancies.ratings import Rated

_PARTNERS = 7  # of each row, at most, which keeps the time linear
_ROWS_AT_ONCE = 4096


def spread_in_groups(samples: Samples, shuffle: Shuffle) -> dict[str, Rated]:
    """By set, each group's mean distance between two of its rows, over that between two unrelated real rows.

    The rating does not depend on a group's size. A set with too few groups of several rows is left out.
    """
    rated, unrelated = {}, typical_distance(samples.reference, shuffle)
    for name, groups in samples.groups.items():
        first, second = pairs_in_groups(groups, shuffle)
        ids, places = np.unique(groups[first], return_inverse=True)
        if len(ids) >= MIN_GROUPS:
            totals = np.bincount(places, _distances(samples.named[name], first, second))
            rated[name] = Rated(totals / np.bincount(places) / unrelated, ids)
    return rated


def typical_distance(sample: Tensor, shuffle: Shuffle) -> float:
    """The mean distance between two random rows."""
    order = shuffle.order(len(sample))[:_ROWS_AT_ONCE]
    return float(_distances(sample, order, np.roll(order, 1)).mean()) or 1.0


def pairs_in_groups(groups: np.ndarray, shuffle: Shuffle) -> np.ndarray:
    """(2, pairs) row numbers: all the pairs of a small group, and a random part of a large one's."""
    order = shuffle.order(len(groups))
    order = order[np.argsort(groups[order], kind="stable")]
    pairs = np.concatenate([[order[:-lag], order[lag:]] for lag in range(1, _PARTNERS + 1)], axis=1)
    return pairs[:, groups[pairs[0]] == groups[pairs[1]]]


def _distances(sample: Tensor, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    blocks = row_blocks(len(first), _ROWS_AT_ONCE)
    distances = torch.cat([(sample[first[block]] - sample[second[block]]).norm(dim=1) for block in blocks])
    return distances.double().numpy(force=True)
