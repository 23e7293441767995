"""Whether a model has its share of some kind of image, by counting rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import scipy  # its submodules load on first use, and `stats` takes a second

from relfit.core.level import Level
from relfit.core.outcomes import Interval
from relfit.core.records import Record, listed
from relfit.core.sets import Column, effective_count
from relfit.discrepancies.fidelity import Share

FaultKind = Literal["too few", "too many"]


class Count(NamedTuple):
    """So many hits among so many rows. A group counts as one row, since at worst all its rows are hits together."""

    hits: int
    total: int
    group_size: float = 1.0

    @property
    def in_groups(self) -> tuple[int, int]:
        """The hits and the misses."""
        return round(self.hits / self.group_size), round((self.total - self.hits) / self.group_size)

    @property
    def share(self) -> float:
        return self.hits / self.total

    def interval(self, alpha: float) -> Interval:
        return Share(self.share, self.total / self.group_size).interval(alpha)


class Counts(NamedTuple):
    """The rows of one kind, in the model and in the reference."""

    model: Count
    reference: Count

    @property
    def kind(self) -> FaultKind:
        return "too many" if self.model.share > self.reference.share else "too few"

    def pvalue(self, kind: FaultKind) -> float:
        """Fisher's exact test of equal shares, against that fault."""
        larger, smaller = self if kind == "too many" else self[::-1]
        (hits, misses), (other_hits, other_misses) = larger.in_groups, smaller.in_groups
        total = hits + misses + other_hits + other_misses
        return float(scipy.stats.hypergeom.sf(hits - 1, total, hits + misses, hits + other_hits)) if hits else 1.0

    def pvalue_beyond(self, explained: Sequence[int]) -> float:
        """The share must be off among all rows, and also among those that no stronger fault has `explained`.

        The first makes the stated shares differ. The second keeps a missing class from coming back as too many of
        everything else. `explained` counts those rows in the model and in the reference.
        """
        rest = Counts(*(count._replace(total=count.total - gone) for count, gone in zip(self, explained, strict=True)))
        return max(self.pvalue(self.kind), rest.pvalue(self.kind))


def count_parts(parts: Column, groups: Column, part_count: int = 2) -> list[Counts]:
    """The counts of each part of a partition. `parts` numbers each row's, for the model and then the reference."""
    by_set = []
    for name, numbers in parts.items():
        group_size = len(numbers) / effective_count(groups[name]) if name in groups else 1.0
        by_set.append(
            [Count(int(hits), len(numbers), group_size) for hits in np.bincount(numbers, minlength=part_count)]
        )
    return list(map(Counts, *by_set))


@dataclass(frozen=True, kw_only=True, eq=False)
class Shares(Record):
    """How much of the model's samples, and of the real ones, are of some kind. The intervals have level 1 − alpha."""

    kind: FaultKind
    pvalue: float  # adjusted for all the others that were tested beside it
    model_count: Count = field(repr=False)
    reference_count: Count = field(repr=False)
    alpha: float = field(repr=False)
    alpha_share: float = field(default=1.0, repr=False)  # that of its look, if the data were looked at several times
    # If these rows also picked it, the intervals hold for all the candidates at once.
    picked_among: int = field(default=1, repr=False)

    @classmethod
    def tested(cls, kind: FaultKind, pvalue: float, counts: Counts, level: Level, **more: Any) -> Self:
        """From a p-value that is not yet adjusted."""
        more |= {"model_count": counts.model, "reference_count": counts.reference}
        return cls(kind=kind, pvalue=level.adjusted(pvalue), alpha=level.alpha, alpha_share=level.look_share, **more)

    @property
    def confirmed(self) -> bool:
        return self.pvalue <= self.alpha

    @listed
    def model_share(self) -> float:
        return self.model_count.share

    @listed
    def reference_share(self) -> float:
        return self.reference_count.share

    @listed
    def model_interval(self) -> Interval:
        return self.model_count.interval(self.alpha * self.alpha_share / self.picked_among)

    @listed
    def reference_interval(self) -> Interval:
        return self.reference_count.interval(self.alpha * self.alpha_share / self.picked_among)
