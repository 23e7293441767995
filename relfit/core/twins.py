"""Groups that only the features show: exact duplicates, and chains of near twins such as a clip's shuffled frames.

Two rows' gap is their distance over the geometric mean of their reaches. A row's reach holds a fifth of its set, so a
set that is merely narrow has no small gaps. Twins are closer than four in five real rows are to their nearest.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from relfit.core.dependence import LARGEST_GROUP
from relfit.core.sets import MIN_GROUPS, components_of, effective_count
from relfit.core.splits import Shuffle
from relfit.core.tiles import tiles_between

_PROBES = 200  # so many rows look for a twin, which keeps the time linear unless they find one
_ANCHORS = 100  # from which the reaches are taken
_REACH = 0.2
_REAL_SHARE = 0.2
_MOST_ROWS = 0.75  # have a twin, in a set of groups. Stable Diffusion on related prompts reaches 0.55.
_NEARLY_ALL = 0.9
_LARGEST_CHAIN = 1 / 3  # of the rows. A larger one has run through a dense part of the set.
_LEAP = 1.4  # a third of MNIST's rows have one, and hardly any photograph
_FEWEST_FEATURES = 8  # with fewer, independent rows have such leaps too
_ROUNDING = 0.01
_SMALLEST_REACH = 0.03  # of the set's spread, which keeps rounding out of the gaps
_SERIOUS_INFLATION = 1.1  # of the variance, which would turn a level of 5% into 6%
_FEWEST_DUPLICATES = 5  # different images that occur more than once
_DISCRETE = 0.1  # of those, that another set has too
_UNUSUAL_COUNT = 4  # times the usual number of duplicates


class Gaps:
    """Between the rows of one set. Those of one of its `units` are not each other's neighbours."""

    def __init__(self, sample: Tensor, units: np.ndarray | None = None) -> None:
        self.sample = sample
        self._order = Shuffle(0).order(len(sample))
        self._units = torch.from_numpy(np.arange(len(sample)) if units is None else units).to(sample.device)
        anchors = sample[self._order[:_ANCHORS]]
        rank = 1 + round(_REACH * len(anchors))
        squared = [
            tile.squared_distances.topk(rank, largest=False).values for *_, tile in tiles_between(sample, anchors)
        ]
        least = max(1e-15, _SMALLEST_REACH * float(anchors.var(0).sum().sqrt()))
        self._reaches = torch.cat(squared)[:, -1].sqrt().clamp_min(least)

    def _tiles(self, rows: np.ndarray | None) -> Iterator[tuple[slice, slice, Tensor]]:
        """Of these rows against all, or of each pair once."""
        chosen = slice(None) if rows is None else rows
        sides = [self.sample] if rows is None else [self.sample[rows], self.sample]
        reaches = self._reaches[chosen]
        for down, across, tile in tiles_between(*sides, units=(self._units[chosen], self._units)):
            yield down, across, tile.squared_distances.div_(reaches[down, None]).div_(self._reaches[across]).sqrt_()

    def nearest(self, count: int = 1) -> np.ndarray:
        """(probes, count): the least gaps of some rows."""
        probes = self._order[:_PROBES]
        least = self.sample.new_full((len(probes), count), torch.inf)
        for rows, _, gaps in self._tiles(probes):
            least[rows] = torch.cat([least[rows], gaps], 1).topk(count, largest=False).values
        return least.numpy(force=True)

    def chains(self, limit: float) -> np.ndarray:
        """For each row, the number of its chain. Each tile's links are merged at once, so memory stays linear."""
        count = len(self.sample)
        leaders = np.arange(count)
        for rows, columns, gaps in self._tiles(None):
            first, second = (gaps < limit).nonzero().numpy(force=True).T
            ends = leaders[rows][first], leaders[columns][second]
            if (ends[0] != ends[1]).any():
                leaders = components_of(ends, count)[leaders]
        return leaders


def limit_among_real(reference: Tensor, units: np.ndarray, count: int) -> float:
    """For a set of so many rows. Beyond the reference's own size, it shrinks as the reference's nearer gaps do."""
    order = Shuffle(0).order(len(reference))
    size = min(count, len(order))
    parts = order[: len(order) // size * size].reshape(-1, size)[: math.ceil(_PROBES / size)]
    nearest = np.concatenate([Gaps(reference[rows], units[rows]).nearest(4) for rows in parts])
    first, *_, fourth = np.quantile(nearest.clip(max=10), _REAL_SHARE, axis=0)
    return float(first * (first / fourth) ** math.log(count / size, 4)) if first > _ROUNDING else 0.0


def limit_of_its_own(sample: Tensor) -> float:
    """For a set that has no other to go by: the middle of a leap that most of its rows' nearest gaps make, or zero."""
    if sample.shape[1] < _FEWEST_FEATURES:
        return 0.0
    nearest = Gaps(sample).nearest(min(LARGEST_GROUP, len(sample) // MIN_GROUPS) + 1).clip(_ROUNDING)
    leaps = nearest[:, 1:] / nearest[:, :-1]
    if np.mean(leaps.max(1) > _LEAP) < _MOST_ROWS:
        return 0.0
    middles = np.sqrt(nearest[:, 1:] * nearest[:, :-1])
    return float(np.quantile(middles[np.arange(len(leaps)), leaps.argmax(1)], _NEARLY_ALL))


def twin_chains(sample: Tensor, limit: float) -> np.ndarray | None:
    """For each row the number of its chain, if most rows have a twin."""
    gaps = Gaps(sample)
    nearest = gaps.nearest()[:, 0]
    share = np.mean(nearest < limit)
    if share < _MOST_ROWS:
        return None
    chains = gaps.chains((2 * limit + np.median(nearest)) / 3)  # at the limit itself, chance would join many groups
    are_few = effective_count(chains) < MIN_GROUPS
    if np.bincount(chains).max() > _LARGEST_CHAIN * len(chains) or (are_few and share < _NEARLY_ALL):
        return None
    return chains


def duplicates(digests: np.ndarray, elsewhere: np.ndarray) -> np.ndarray | None:
    """For each row the number of its group of equal rows, if there are enough of those to matter.

    If many of those values also occur `elsewhere`, the data are discrete, and equal rows are independent draws. So are
    those of a value that is far more common than the others, as a black image is.
    """
    values, members, counts = np.unique(digests, return_inverse=True, return_counts=True)
    is_group = counts > 1
    if is_group.sum() < _FEWEST_DUPLICATES or np.isin(values[is_group], elsewhere).mean() >= _DISCRETE:
        return None
    is_group &= counts <= _UNUSUAL_COUNT * np.median(counts[is_group])
    groups = np.where(is_group[members], members, len(values) + np.arange(len(members)))
    return groups if len(groups) / effective_count(groups) >= _SERIOUS_INFLATION else None


def follow_the_order(groups: np.ndarray) -> bool:
    """Whether the rows of a group mostly come at one distance from each other, as in runs or in rounds."""
    rows = groups.argsort(kind="stable")
    steps = np.diff(rows)[np.diff(groups[rows]) == 0]
    by_chance = 1 / effective_count(groups)
    return bool(np.bincount(steps).max() > (1 + by_chance) / 2 * len(steps))
