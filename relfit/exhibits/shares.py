"""Whether a model has its share of some kind of image, by counting rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import scipy  # its submodules load on first use, and `stats` takes a second
from scipy.special import betaincinv

from relfit.core.columns import effective_count
from relfit.core.level import Level
from relfit.core.outcomes import Interval
from relfit.core.records import Record, listed

FaultKind = Literal["too few", "too many"]


class Count(NamedTuple):
    """So many hits among so many rows. A group counts as one row, since at worst all its rows are hits together."""

    hits: int
    total: int
    group_size: float = 1.0

    @classmethod
    def of(cls, is_hit: np.ndarray, groups: np.ndarray | None) -> "Count":
        return cls(int(is_hit.sum()), len(is_hit), 1.0 if groups is None else len(groups) / effective_count(groups))

    @property
    def in_groups(self) -> tuple[int, int]:
        """The hits and the misses."""
        return round(self.hits / self.group_size), round((self.total - self.hits) / self.group_size)

    @property
    def share(self) -> float:
        return self.hits / self.total

    def interval(self, alpha: float) -> Interval:
        """Clopper and Pearson's exact interval for the share."""
        hits, misses = self.hits / self.group_size, (self.total - self.hits) / self.group_size
        low = betaincinv(hits, misses + 1, alpha / 2) if hits else 0
        return Interval(float(low), float(betaincinv(hits + 1, misses, 1 - alpha / 2) if misses else 1))


def excess_pvalue(larger: Count, smaller: Count) -> float:
    """Fisher's exact test of equal shares, against the first being larger."""
    (hits, misses), (other_hits, other_misses) = larger.in_groups, smaller.in_groups
    total = hits + misses + other_hits + other_misses
    return float(scipy.stats.hypergeom.sf(hits - 1, total, hits + misses, hits + other_hits)) if hits else 1.0


def share_pvalue(kind: FaultKind, model: Count, reference: Count, explained: tuple[int, int]) -> float:
    """The share must be off among all rows, and also among those that no stronger fault has `explained`.

    The first makes the stated shares differ. The second keeps a missing class from coming back as too many of
    everything else. `explained` counts those rows in the model and in the reference.
    """
    rest = model._replace(total=model.total - explained[0]), reference._replace(total=reference.total - explained[1])
    return max(excess_pvalue(*(pair if kind == "too many" else pair[::-1])) for pair in [(model, reference), rest])


@dataclass(frozen=True, kw_only=True, eq=False)
class Shares(Record):
    """How much of the model's samples, and of the real ones, are of some kind. The intervals have level 1 − alpha."""

    kind: FaultKind
    pvalue: float  # adjusted for all the others that were tested beside it
    model_count: Count = field(repr=False)
    reference_count: Count = field(repr=False)
    alpha: float = field(repr=False)
    alpha_share: float = field(default=1.0, repr=False)  # that of its look, if the data were looked at several times
    picked_among: int = field(
        default=1, repr=False
    )  # if these rows also picked it, the intervals hold for all the candidates at once

    @classmethod
    def tested(cls, kind: FaultKind, pvalue: float, counts: Sequence[Count], level: Level, **more: Any) -> Self:
        """From a p-value that is not yet adjusted, and the counts in the model and in the reference."""
        more |= {"model_count": counts[0], "reference_count": counts[1]}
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
