"""Seeds, and the splits, blocks and looks that are drawn from them. `Shuffle.deal` keeps each unit whole in all."""

import math
from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import torch

from feature_extractors import InputError, check_count
from relfit.core.arrays import MIN_SAMPLES
from relfit.core.sets import Samples, Sets, group_sizes, independent_count

Rng = int | np.random.Generator | np.random.RandomState | torch.Generator | None

_MIN_TRAINING_ROWS = 10
MIN_SPLIT_GROUPS = 50
_TRAINING_GROUPS = MIN_SPLIT_GROUPS // 2
_UNNOTICED = 0.1  # s² n, for a share s that n rows lack. The MMD grows as s², and its noise falls as 1/n.
_USUAL_GROUP = 0.9  # the quantile of a row's group's size, so that one huge group does not make all blocks tiny
FIRST_LOOK = 100
EARLY_SHARE = 0.2
_NEARLY_ALL = 0.8  # of a set: a look that would take more takes all of it


def as_generator(rng: Rng) -> np.random.Generator:
    if isinstance(rng, torch.Generator):
        rng = int(torch.randint(2**62, (), generator=rng, device=rng.device))
    elif isinstance(rng, np.random.RandomState):
        rng = int(rng.randint(2**31))
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(f"The seed must be a non-negative integer or a generator; got {rng!r}.") from error


def as_seed(rng: Rng) -> int:
    """A number that can be recorded, and that gives the same results when it is passed as `rng`."""
    generator = as_generator(rng)
    return int(rng) if isinstance(rng, Integral) else int(generator.integers(2**31))


class Shuffle:
    """A random order for each sample size. Sets of one size get one order, so paired rows stay paired."""

    def __init__(self, rng: Rng) -> None:
        self._seed = int(as_generator(rng).integers(2**62))
        self._is_backwards = False

    def backwards(self) -> "Shuffle":
        """Its splits train on rows that this one's do not, up to a half."""
        other = copy(self)
        other._is_backwards = not self._is_backwards
        return other

    def order(self, count: int) -> np.ndarray:
        order = np.random.default_rng([self._seed, count]).permutation(count)
        return order[::-1].copy() if self._is_backwards else order

    def generator(self) -> np.random.Generator:
        """For draws that are not the order of one set. Each call starts the same stream again."""
        return np.random.default_rng([self._seed, 0, 1])

    def places(self, groups: np.ndarray) -> np.ndarray:
        """A random number in [0, 1) for each id, the same in every set. This is SplitMix64's finaliser."""
        bits = groups.view(np.uint64) + np.uint64(self._seed)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
        return ((~bits if self._is_backwards else bits) >> np.uint64(11)) / 2.0**53

    def deal(self, count: int, groups: np.ndarray | None) -> np.ndarray:
        """Each row's place in [0, 1). The rows of one group or pair have one place, in every set."""
        return (self.order(count).argsort() + 0.5) / count if groups is None else self.places(groups)

    def of_groups(self, groups: np.ndarray) -> np.ndarray:
        """An order of the rows that keeps each group together, and has the groups in one order in every set."""
        return self.places(groups).argsort(kind="stable")

    def one_of_each(self, units: np.ndarray) -> np.ndarray:
        """A random row of each unit."""
        order = self.order(len(units))
        return order[np.unique(units[order], return_index=True)[1]]


def places_of(samples: Sets[Any], name: str, shuffle: Shuffle) -> np.ndarray:
    return shuffle.deal(len(samples.named[name]), samples.groups.get(name))


def in_turn(samples: Sets[Any], name: str, rows: np.ndarray, shuffle: Shuffle) -> np.ndarray:
    """These rows of a set, in the order in which their units are dealt."""
    return rows[places_of(samples, name, shuffle)[rows].argsort(kind="stable")]


def training_split(
    name: str, count: int, fraction: float, shuffle: Shuffle, *, most: int = 5000
) -> tuple[np.ndarray, np.ndarray]:
    if not 0 < fraction < 1:
        raise InputError(f"train_fraction must lie between 0 and 1; got {fraction!r}.")
    least = int(np.ceil(max(_MIN_TRAINING_ROWS / fraction, MIN_SAMPLES / (1 - fraction))))
    check_count(name, count, least, " to choose locations on one part and test on the other")
    training, test = np.split(shuffle.order(count), [min(round(fraction * count), most)])  # more would gain little
    return training, test


def split_rows(samples: Samples, fraction: float, shuffle: Shuffle, most: int) -> tuple[dict[str, np.ndarray], ...]:
    """By set, shuffled rows to choose on and the others to test on. No group is on both sides, in any set."""
    chosen = []
    for name, units in samples.unit_ids.items():
        enough = max(most / len(units), _TRAINING_GROUPS / len(np.unique(units)))  # `most` rows may be one group
        chosen.append(units[places_of(samples, name, shuffle) < min(fraction, enough)])
    training, test = {}, {}
    for name, units in samples.unit_ids.items():
        order = in_turn(samples, name, np.arange(len(units)), shuffle)
        is_training = np.isin(units[order], np.concatenate(chosen))
        offered = order[is_training]
        evenly = np.linspace(0, len(offered), min(most, len(offered)), endpoint=False).astype(int)
        training[name] = offered[evenly]
        test[name] = order[~is_training]
    return training, test


def split_samples(samples: Samples, fraction: float, shuffle: Shuffle, *, most: int = 5000) -> tuple[Samples, Samples]:
    for name, sample in samples.named.items():
        training_split(name, len(sample), fraction, shuffle)
        if name in samples.groups:
            units = round(independent_count(samples, name))
            check_count(f"{name}, counted in groups", units, MIN_SPLIT_GROUPS, " to split them")
    training, test = split_rows(samples, fraction, shuffle, most)
    return samples.take(training), samples.take(test)


def hold_out(samples: Samples, counts: Mapping[str, int], shuffle: Shuffle) -> Samples:
    """Without the first `counts` of `one_of_each_group`, or any row that depends on them."""
    units = samples.unit_ids
    drawn = [units[name][one_of_each_group(samples, name, shuffle)[:count]] for name, count in counts.items()]
    is_gone = {name: np.isin(ids, np.concatenate(drawn)) for name, ids in units.items()}
    return samples.take({name: np.flatnonzero(~gone) for name, gone in is_gone.items() if gone.any()})


def one_of_each_group(samples: Samples, name: str, shuffle: Shuffle) -> np.ndarray:
    return in_turn(samples, name, shuffle.one_of_each(samples.unit_ids[name]), shuffle)


def independent_rows(samples: Samples, name: str, shuffle: Shuffle) -> np.ndarray:
    """At most one of each group, in a random order. They have the distribution of all the set's rows."""
    rows = one_of_each_group(samples, name, shuffle)
    return rows[thinned(samples.groups[name], 1, shuffle)[rows]] if name in samples.groups else rows


def thinned(groups: np.ndarray, size: int, shuffle: Shuffle) -> np.ndarray:
    """Whether each row's group is kept, if those that are kept are then cut down to `size` rows.

    A group's size may go with its content, as when ill patients have more scans. So a smaller group is kept less often,
    which gives every row the same chance. The largest groups are always kept, and so count for too little. They are as
    many as a test of the rows that are left could not notice.
    """
    ids, members, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    for largest in range(size, max(size, sizes.max()) + 1):
        lost_share = (sizes - largest).clip(0).sum() / len(groups)
        if lost_share**2 * len(groups) / largest <= _UNNOTICED:
            break
    draws = Shuffle(shuffle.generator()).places(ids.astype(np.int64))  # not the order of the splits
    return (draws < np.maximum(sizes, size) / largest)[members]


def halves(samples: Samples, shuffle: Shuffle) -> list[dict[str, np.ndarray]]:
    """The rows of two halves of every set, which share no group."""
    rows = {name: np.array_split(shuffle.order(len(sample)), 2) for name, sample in samples.named.items()}
    if samples.groups:
        # Groups take turns, within each kind that the same sets share, and from the largest down.
        ids = np.unique(np.concatenate(list(samples.groups.values())))
        sizes = [np.bincount(np.searchsorted(ids, groups), minlength=len(ids)) for groups in samples.groups.values()]
        first = ids[np.lexsort([shuffle.places(ids), np.sum(sizes, 0), *(size > 0 for size in sizes)])[::2]]
        for name, groups in samples.groups.items():
            rows[name] = [np.flatnonzero(side) for side in (np.isin(groups, first), ~np.isin(groups, first))]
    return [{name: sides[side] for name, sides in rows.items()} for side in (0, 1)]


def largest_block(samples: Samples, name: str, most: int) -> int:
    """The size, up to `most`, of equal blocks that use nearly all the set's rows, and keep each group's rows apart."""
    sizes = group_sizes(samples.unit_ids[name])
    blocks = int(np.quantile(sizes, _USUAL_GROUP, method="higher"))
    return len(sizes) // max(blocks, math.ceil(len(sizes) / most))


def dealt(samples: Samples, name: str, size: int, shuffle: Shuffle) -> np.ndarray:
    """(blocks, size) row numbers, dealt like cards, so that a group's rows go to different blocks."""
    order = shuffle.order(len(samples.named[name]))
    return in_turn(samples, name, order[: len(order) // size * size], shuffle).reshape(size, -1).T.copy()


@dataclass(frozen=True)
class Schedule:
    """Looking at the data several times as they grow, with one error rate for all the looks.

    The looks are at 100, 200, 400, … independent rows or groups of each set, and at the end. The early ones share a
    fifth of α evenly, and the last has the rest. By Bonferroni's inequality all their tests and intervals then hold at
    once, so one may stop at any of them for any reason.
    """

    turns: Mapping[str, np.ndarray]  # by set, for each row, how many rows or groups come before its own

    @classmethod
    def drawn(cls, offered: Sets[Any], seed: int, in_order: Collection[str] = ()) -> "Schedule":
        """In a random order that keeps pairs and groups together. The sets `in_order` are in one already."""
        shuffle, turns = Shuffle(np.random.default_rng([seed, 2])), {}  # not that of the later splits
        for name, units in offered.unit_ids.items():
            linked = offered.groups if name in offered.groups else offered.paired_names
            keeps_order = name in in_order and (name not in linked or all(other in in_order for other in linked))
            _, firsts, members = np.unique(units, return_index=True, return_inverse=True)
            places = firsts if keeps_order else places_of(offered, name, shuffle)[firsts]
            turns[name] = places.argsort().argsort()[members]
        return cls(turns)

    @cached_property
    def looks(self) -> list[tuple[int, float]]:
        """Each one's size, and its share of α."""
        largest = max(int(turns.max()) + 1 for turns in self.turns.values())
        sizes = (FIRST_LOOK * 2**power for power in range(40))
        early = [size for size in sizes if size <= _NEARLY_ALL * largest]
        return [*((size, EARLY_SHARE / len(early)) for size in early), (largest, 1 - EARLY_SHARE if early else 1.0)]

    def rows(self, name: str, size: int) -> np.ndarray | None:
        """The rows that a set has in the look of that size, or None if it has all."""
        turns = self.turns[name]
        return None if size > _NEARLY_ALL * (turns.max() + 1) else np.flatnonzero(turns < size)
