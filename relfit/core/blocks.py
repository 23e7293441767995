"""Sets dealt into blocks of independent rows, for figures that depend on the size of a sample."""

import math

import numpy as np

from relfit.core.columns import group_sizes
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle

_USUAL_GROUP = 0.9  # the quantile of a row's group's size, so that one huge group does not make all blocks tiny


def largest_block(samples: Samples, name: str, most: int) -> int:
    """The size, up to `most`, of equal blocks that use nearly all the set's rows, and keep each group's rows apart."""
    count, blocks = len(samples.named[name]), 1
    if name in samples.groups:
        blocks = int(np.quantile(group_sizes(samples.groups[name]), _USUAL_GROUP, method="higher"))
    return count // max(blocks, math.ceil(count / most))


def dealt(samples: Samples, name: str, size: int, shuffle: Shuffle) -> np.ndarray:
    """(blocks, size) row numbers, dealt like cards, so that a group's rows go to different blocks."""
    order = shuffle.order(len(samples.named[name]))
    order = order[: len(order) // size * size]
    if name in samples.groups:
        order = order[np.argsort(shuffle.places(samples.groups[name][order]), kind="stable")]
    return order.reshape(size, -1).T.copy()
