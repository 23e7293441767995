"""Noticing that the rows of two sets belong together, because they have the same latents, prompts or sources."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from posixpath import splitext
from typing import NamedTuple

import numpy as np
from torch import Tensor

from relfit.core.dependence import STANDARD_ERRORS
from relfit.core.sets import group_sizes

_FEWEST_PAIRS = 10


class Link(NamedTuple):
    rows: np.ndarray
    partners: np.ndarray  # their rows in the other set
    by_name: bool = False
    likeness: float = 0.0

    @classmethod
    def row_by_row(cls, count: int) -> "Link":
        return cls(np.arange(count), np.arange(count))

    def is_row_by_row(self, count: int) -> bool:
        return len(self.rows) == count and np.array_equal(self.rows, self.partners)


@dataclass(frozen=True, eq=False)
class Side:
    """One set, as far as it tells which rows of another are its partners."""

    points: Tensor  # its `directions`
    files: Sequence[str]  # empty if it has none
    groups: np.ndarray | None = None  # parts of the names, if those showed them

    @cached_property
    def stems(self) -> np.ndarray:
        return np.array([re.sub(r"(?<!\d)0+(?=\d)", "", splitext(file)[0]) for file in self.files], str)

    @cached_property
    def ids(self) -> np.ndarray:
        """The part of each name that tells its group, or else the name's first number."""
        if self.groups is not None and self.groups.dtype.kind == "U":
            return self.groups
        return np.array([re.sub(r"^\D*(\d+).*", r"\1", stem) for stem in self.stems], str)

    @cached_property
    def group_size(self) -> int:
        return 1 if self.groups is None else int(np.median(group_sizes(self.groups)))


def find_link(first: Side, second: Side) -> Link | None:
    """Rows of one name, id or place are partners if they are more alike than those one group further on.

    Those others are no random ones, so that sets which are merely sorted by class do not pass for pairs.
    """
    shift = max(first.group_size, second.group_size)
    for link in _candidates(first, second):
        own = first.points[link.rows]
        likeness, before, after = (
            (own * second.points[(link.partners + step) % len(second.points)]).sum(1) for step in (0, -shift, shift)
        )
        gains = likeness - (before + after) / 2
        # Rows of one group gain together, and the gains' own spread is uncertain in a small set.
        noise = (shift * max(float(gains.var()), 1.5 * float(after.var())) / len(gains)) ** 0.5
        if gains.mean() > STANDARD_ERRORS * max(noise, 1e-3):
            return link._replace(likeness=float(likeness.mean()))
    return None


def _candidates(first: Side, second: Side) -> Iterator[Link]:
    for ours, theirs in ((first.stems, second.stems), (first.ids, second.ids)):
        _, rows, partners = np.intersect1d(ours, theirs, return_indices=True)
        if len(rows) >= _FEWEST_PAIRS:
            yield Link(np.sort(rows), partners[rows.argsort()], by_name=True)
    if len(first.points) == len(second.points):
        yield Link.row_by_row(len(first.points))
