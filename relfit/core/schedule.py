"""Looking at the data several times as they grow, with one error rate for all the looks.

The looks are at 100, 200, 400, … independent rows or groups of each set, and at the end. The early ones share a fifth
of α evenly, and the last has the rest. By Bonferroni's inequality all their tests and intervals then hold at once, so
one may stop at any of them for any reason.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from relfit.core.sets import Sets
from relfit.core.splits import Shuffle

FIRST_LOOK = 100
EARLY_SHARE = 0.2
_NEARLY_ALL = 0.8  # of a set: a look that would take more takes all of it


@dataclass(frozen=True)
class Schedule:
    turns: Mapping[str, np.ndarray]  # by set, for each row, how many rows or groups come before its own

    @classmethod
    def drawn(cls, offered: Sets[Any], seed: int, in_order: Collection[str] = ()) -> "Schedule":
        """In a random order that keeps pairs and groups together. The sets `in_order` are in one already."""
        shuffle, turns = Shuffle(np.random.default_rng([seed, 2])), {}  # not that of the later splits
        for name, rows in offered.named.items():
            linked = offered.groups if name in offered.groups else offered.paired_names
            keeps_order = name in in_order and (name not in linked or all(other in in_order for other in linked))
            if name in offered.groups:
                ids, firsts, members = np.unique(offered.groups[name], return_index=True, return_inverse=True)
                turns[name] = (firsts if keeps_order else shuffle.places(ids)).argsort().argsort()[members]
            else:
                turns[name] = np.arange(len(rows)) if keeps_order else shuffle.order(len(rows))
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
