"""Whether a model repeats itself. A distance hardly sees that: a model with K images is only about 1/K away.

Two samples are twins if they are closer than all but 2% of real images are to their nearest neighbour, among as many.
That must hold twice: for their plain distance, and for that distance over theirs from their own set's mean. Blurred
samples all lie close together without repeating one another, and the second measure does not take them for twins.

Whether a model gives nearly the same image every time that it gets one prompt.

Its images for a prompt must be shown to differ less than half as much as real ones do, and to be close enough for
twins. A model whose images all lie close together, as blurred ones do, is held to that much less.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and `stats` takes a second
import torch
from torch import Tensor

from feature_extractors import FeatureSet, counted
from relfit.core.inference import relative_test
from relfit.core.level import Level
from relfit.core.mean import Mean
from relfit.core.records import Record, listed
from relfit.core.sets import MIN_GROUPS, Samples, Sets, group_sizes, independent_count
from relfit.core.splits import Shuffle
from relfit.core.tiles import row_blocks, tiles_between
from relfit.discrepancies.ratings import Rated
from relfit.exhibits.pictures import PAIRS_SHOWN, SetImage, set_images

_PROBES = 1000  # so many rows of a set look for a twin among all the others, which keeps the time linear
_REAL_SHARE = 0.02
_TOO_MANY = 1 / 3  # of the samples that would have no twin if they were real
_FURTHEST_TWINS = 2 / 3  # of unrelated samples' distance, which in many dimensions is hardly more than neighbours'
_LEAST_LENGTH = 1 / 3  # of a real row's. Without it, the jitter of a single image would pass for variety.
_REAL_DUPLICATE = 0.1  # of the median: a real row that is closer to another says nothing of how different images lie
_ROUNDING = 1e-5

Pair = tuple[SetImage, SetImage]
_NEARLY_THE_SAME = 0.5  # text-to-image models have about 0.75, and an image that is moved by a pixel 0.3
_PARTNERS = 7  # of each row, at most, which keeps the time linear
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, kw_only=True)
class Repeats(Record):
    share: float  # of the samples that have a near twin
    expected: float  # that share among as many real images
    distinct: int | None  # a model with so many equally likely images would have as many twins. None without twins.
    twin_distance: float = field(repr=False)  # between features. Twins are closer than this.
    pvalue: float  # against a share of about a third; adjusted for the number of models
    alpha: float = field(repr=False)
    units: int = field(repr=False)  # the independent trials behind the share
    pairs: Sequence[Pair]  # some twins, at random; empty unless the test rejects
    twins: Mapping[int, int] = field(default_factory=dict, repr=False)  # by row, of those that looked for one

    @listed
    def rejected(self) -> bool:
        return self.pvalue <= self.alpha

    @property
    def in_words(self) -> str:
        shares = f"{self.share:.0%} of its samples have a near twin, against {self.expected:.0%} of real images"
        if not self.rejected:
            return shares
        return f"{shares}, as if it had about {counted(round(float(f'{self.distinct:.2g}')), 'different image')}"


class TwinLimits(NamedTuple):
    """On the squared distance in each measure, where a real row is 1 from the real mean."""

    plain: float
    relative: float
    real_share: float  # of the real rows, that have a twin within both


class _Search:
    """The first few of these `rows` of a set, each against all of them that are not of its own unit."""

    def __init__(self, samples: Samples, name: str, rows: np.ndarray, real_length: float) -> None:
        self.points = samples.named[name][rows] / real_length
        self.units = samples.unit_ids[name][rows]
        self.probes = min(_PROBES, len(rows))

    def distances(self) -> Iterator[tuple[slice, slice, Tensor, Tensor, Tensor]]:
        """By tile, the squared distances, and the lengths of its two sides that make them relative."""
        units = torch.from_numpy(self.units).to(self.points.device)
        for rows, columns, tile in tiles_between(self.points[: self.probes], self.points, units=(units, units)):
            left, right = (side.squared_norms.sqrt().clamp_min(_LEAST_LENGTH) for side in (tile.left, tile.right))
            yield rows, columns, tile.squared_distances, left, right

    def nearest(self) -> Tensor:
        """(probes, 2): each one's least distance in each measure."""
        least = self.points.new_full((self.probes, 2), torch.inf)
        for rows, _, plain, left, right in self.distances():
            least[rows] = least[rows].minimum(torch.stack([plain.amin(1), (plain / right).amin(1) / left], 1))
        return least

    def twins(self, limits: TwinLimits) -> tuple[np.ndarray, float]:
        """For each probe the place of a twin, or −1, and the share of all the pairs that are twins."""
        partners, twins = np.full(self.probes, -1), 0
        for rows, columns, plain, left, right in self.distances():
            (close,) = (plain.amin(1) < limits.plain).nonzero().T  # few rows are, unless the model has collapsed
            are_twins = plain[close] < (limits.relative * left[close, None] * right).clamp_max_(limits.plain)
            has_one, place = are_twins.max(1)
            partners[rows.start + close[has_one].numpy(force=True)] = columns.start + place[has_one].numpy(force=True)
            twins += int(are_twins.count_nonzero())
        pairs = len(self.units) - group_sizes(self.units)[: self.probes]
        return partners, twins / max(1, int(pairs.sum()))


def find_repeats(
    sets: Sets[FeatureSet], samples: Samples, level: Level, shuffle: Shuffle, known: dict[int, TwinLimits] | None = None
) -> dict[str, Repeats]:
    """The chance of accusing any model falsely is within the `level`.

    The limits for each number of rows are kept in `known`, for later calls with the same reference.
    """
    real_order, level = shuffle.order(len(samples.reference)), level.divided(len(samples.models))
    real_length = float(samples.reference[real_order[:_PROBES]].var(0).sum().sqrt()) or 1.0
    known = {} if known is None else known

    def among_real(count: int) -> TwinLimits:
        parts = real_order[: len(real_order) // count * count].reshape(-1, count)[: math.ceil(_PROBES / count)]
        nearest = torch.cat([_Search(samples, samples.reference_name, rows, real_length).nearest() for rows in parts])
        plain, relative = (float(_limit(measure)) for measure in nearest.T)
        relative = min(relative, 2 * _FURTHEST_TWINS**2)  # two unrelated rows have 2
        return TwinLimits(
            plain, relative, float(((nearest[:, 0] < plain) & (nearest[:, 1] < relative)).double().mean())
        )

    by_model = {}
    for name, model in samples.models.items():
        rows = shuffle.order(len(model))[: len(real_order)]
        limits = known[len(rows)] = known.get(len(rows)) or among_real(len(rows))
        expected = limits.real_share
        partners, twin_share = _Search(samples, name, rows, real_length).twins(limits)
        share = float((partners >= 0).mean())
        units = math.ceil(independent_count(samples, name, rows[:_PROBES]) / 2)  # twins come in twos
        # Where real rows have many twins too, as with one feature, a model that is a little denser has more.
        allowed = min(1, max(expected + _TOO_MANY * (1 - expected), 2 * expected))
        tail = scipy.stats.binom.sf(math.floor(share * units) - 1, units, allowed)
        pvalue = level.adjusted(tail)
        twins = [(rows[probe], rows[other]) for probe, other in enumerate(partners) if other >= 0]
        by_model[name] = Repeats(
            share=share,
            expected=expected,
            distinct=round(1 / twin_share) if twin_share else None,
            twin_distance=real_length * limits.plain**0.5,
            pvalue=pvalue,
            alpha=level.alpha,
            units=units,
            pairs=pairs_of(name, sets.models[name], twins) if pvalue <= level.alpha else [],
            twins={int(row): int(twin) for row, twin in twins},
        )
    return by_model


def _limit(nearest: Tensor) -> Tensor:
    different = nearest[nearest.isfinite() & (nearest > max(_ROUNDING, _REAL_DUPLICATE * float(nearest.median())))]
    limit = different.quantile(_REAL_SHARE) if len(different) else nearest.new_zeros(())
    return (limit - _ROUNDING).clamp_min(_ROUNDING)  # so that rounding decides no tie


def pairs_of(name: str, images: FeatureSet, candidates: Sequence[Sequence[int]]) -> list[Pair]:
    """The first few of these pairs of rows that share no row."""
    rows = list[int]()
    for pair in candidates:
        if len(rows) == 2 * PAIRS_SHOWN:
            break
        if not set(pair) & set(rows):
            rows += map(int, pair)
    shown = set_images(name, images, rows)
    return list(zip(shown[::2], shown[1::2], strict=True))


@dataclass(frozen=True, eq=False)
class PromptRepeats(Record):
    spreads: Rated = field(repr=False)  # by group
    real_spread: float | None  # within the reference's groups, if it has them. Unrelated real images have 1.
    rejected: bool  # its images are shown to be nearly the same
    pairs: Sequence[Pair]  # some of one group each, at random; empty unless the test rejects

    @listed
    def spread(self) -> float:
        return float(self.spreads.values.mean())


def find_prompt_repeats(
    sets: Sets[FeatureSet], samples: Samples, repeats: Mapping[str, Repeats], level: Level, shuffle: Shuffle
) -> dict[str, PromptRepeats]:
    """Of the models that have several images in enough groups."""
    if not samples.groups:
        return {}
    rated, by_model = spread_in_groups(samples, shuffle), {}
    unrelated, real = typical_distance(samples.reference, shuffle), rated.pop(samples.reference_name, None)
    real_spread = float(real.values.mean()) if real else None
    for name, spreads in rated.items():
        narrowness = min(1, typical_distance(samples.models[name], shuffle) / unrelated)
        half = _NEARLY_THE_SAME * narrowness * (1 if real_spread is None else real_spread)
        bar = Mean(torch.tensor(min(half, repeats[name].twin_distance / unrelated), device="cpu"), {})
        test = relative_test(bar, Mean.of(name, torch.from_numpy(spreads.values)), level.divided(len(rated)), "greater")
        pairs = []
        if test.better:
            candidates = shuffle.generator().permutation(pairs_in_groups(samples.groups[name], shuffle).T)
            pairs = pairs_of(name, sets.models[name], candidates.tolist())
        by_model[name] = PromptRepeats(spreads, real_spread, test.better == "q", pairs)
    return by_model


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
