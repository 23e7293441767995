"""Realism and variety, from how many samples fall near each real image.

Two rows' gap is |x − z|² / (|x| |z|), with both measured from the reference's mean. Blurred samples lie near that mean,
and so near everything, but their gaps are large. Each real row has a ball that reaches its k-th nearest real row. With
m samples and l real rows, k = 5 l / m, so that a ball is due five samples. If ball j holds c_j of them,

    realism = mean of min(c_j, twice what is due)
    variety = mean of min(c_j, 1)

each over its mean for real images, for which c_j is beta-binomial (m, k, l − k). A sample's influence is what the
figure loses without it. A real row's is its own ball's part, less what the balls that it shrinks would gain without it.

All this is done on blocks of equal size, and averaged. The time is then linear, and unequal sets get one scale.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and `stats` takes a second
import torch
from torch import Tensor

from relfit.core.blocks import dealt, largest_block
from relfit.core.class_average import estimate_by_class
from relfit.core.estimate import Estimate, Influence
from relfit.core.mean import Mean
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle
from relfit.core.tiles import row_products
from relfit.discrepancies.measurement import Measurement

TRAITS = ("realism", "variety")
BLOCK_ROWS = 1250
_DUE = 5
_LEAST_RADIUS = 1e-5  # above rounding, so that a row's exact copies are inside its ball


class Offsets(NamedTuple):
    """Rows as seen from a centre."""

    offsets: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, rows: Tensor, centre: Tensor) -> "Offsets":
        offsets = rows - centre
        return cls(offsets, torch.linalg.vector_norm(offsets, dim=1))

    def gaps(self, other: "Offsets") -> Tensor:
        squares = torch.add(self.lengths[:, None].square(), row_products(self.offsets, other.offsets), alpha=-2)
        scales = (self.lengths[:, None] * other.lengths).clamp_min_(torch.finfo(squares.dtype).tiny)
        return squares.add_(other.lengths.square()).div_(scales)


class Remoteness(NamedTuple):
    """Each row's least gap to the other set, in radii of a ball: under 1 is inside. An unused row has NaN."""

    of_samples: np.ndarray
    of_reference: np.ndarray


@dataclass(frozen=True, eq=False)
class BallCounts:
    shortfalls: Mapping[str, dict[str, Estimate]]  # by trait and model: 1 less the figure, so that lower is better
    remoteness: Mapping[str, Remoteness]  # by model


def count_in_balls(samples: Samples, shuffle: Shuffle) -> BallCounts:
    numbers = {name: np.arange(len(each)) for name, each in samples.named.items()}
    real = samples.reference_name
    remoteness = {
        name: Remoteness(*(np.full(len(numbers[each]), np.nan) for each in (name, real))) for name in samples.models
    }

    def estimator(part: Samples) -> dict[str, list[Estimate]]:
        tallies, rows = _tallies(part, shuffle), part.columns["numbers"]
        for name, tally in tallies.items():
            for whole, own, key in zip(remoteness[name], tally.remoteness, (name, real), strict=True):
                whole[rows[key]] = own.numpy(force=True)
        return {name: tally.estimates() for name, tally in tallies.items()}

    estimates = estimate_by_class(samples.with_columns(numbers=numbers), estimator)
    shortfalls = {trait: {name: own[index] for name, own in estimates.items()} for index, trait in enumerate(TRAITS)}
    return BallCounts(shortfalls, remoteness)


class _SkewedMean(Mean):
    """A poor model's figure rests on a few good samples. If it has fewer by luck, it also seems precise."""

    def null_variance(self) -> float:
        return Mean(**vars(self)).variance_if_skewed()


def no_better_than_real(shortfalls: Mapping[str, Estimate]) -> Measurement:
    """For the tests between models, in which a figure above 1 counts as 1."""
    capped = {name: each.shifted(max(0, -float(each.value))) for name, each in shortfalls.items()}
    return Measurement({name: _SkewedMean(**vars(each)) for name, each in capped.items()})


@dataclass(frozen=True, eq=False)
class _Balls:
    """Those of one block of the reference."""

    rows: np.ndarray
    centres: Offsets
    radii: Tensor
    neighbours: Tensor  # (l, k): the places in the block of the real rows that each holds

    @classmethod
    def of(cls, reference: Tensor, centre: Tensor, rows: np.ndarray, sample_count: int) -> "_Balls":
        centres = Offsets.of(reference[rows], centre)
        count = max(1, min(round(_DUE * len(rows) / sample_count), len(rows) // 2))
        nearest = centres.gaps(centres).fill_diagonal_(torch.inf).topk(count, largest=False)
        # A real row has drawn the mean towards itself, which widens its gaps. A sample has not.
        radii = nearest.values[:, -1] * (1 - 1 / len(reference))
        return cls(rows, centres, radii.clamp_min(_LEAST_RADIUS), nearest.indices)

    def credit(self, counts: Tensor, offered: Tensor) -> Tensor:
        """(l, traits): each ball's part of the figures, if it holds `counts` of the samples `offered` to it."""
        sizes, places = offered.unique(return_inverse=True)
        table = [_caps_and_means(size, *self.neighbours.shape) for size in sizes.tolist()]
        caps, means = torch.tensor(table, dtype=torch.float64, device=counts.device)[places].unbind(1)
        return torch.minimum(counts[:, None], caps) / means


@lru_cache
def _caps_and_means(sample_count: int, ball_count: int, neighbours: int) -> tuple[list[float], list[float]]:
    """For each trait, the most samples that count in one ball, and how many real images would count on average."""
    sample_count = max(1, sample_count)
    counts, caps = np.arange(sample_count + 1), [2 * sample_count * neighbours / ball_count, 1.0]
    chances = scipy.stats.betabinom.pmf(counts, sample_count, neighbours, max(1, ball_count - neighbours))
    return caps, [float(chances @ np.minimum(counts, cap)) for cap in caps]


class _Tally:
    """One model's sums over the pairs of blocks. The last axis of each is the traits."""

    def __init__(self, model: Tensor, reference: Tensor) -> None:
        self.influences = [each.new_zeros(len(each), len(TRAITS), dtype=torch.float64) for each in (model, reference)]
        self.remoteness = [each.new_full([len(each)], torch.nan) for each in (model, reference)]
        self.figures, self.doubts = list[Tensor](), list[Tensor]()

    def add(self, rows: np.ndarray, balls: _Balls, gaps: Tensor, related: Tensor) -> None:
        """`related` marks the samples that share a ball's prompt or pair, and so were aimed at it."""
        radii = gaps.div_(balls.radii)
        everyone = (radii < 1).sum(0)
        inside = radii.masked_fill_(related, torch.inf) < 1
        counts, offered = inside.sum(0), len(rows) - related.sum(0)
        credit = balls.credit(counts, offered)
        last = credit - balls.credit((counts - 1).clamp_min(0), offered)
        shrinking = (counts[:, None] * last / balls.neighbours.shape[1]).repeat_interleave(balls.neighbours.shape[1], 0)
        parts = inside.double() @ last, credit.index_add(0, balls.neighbours.flatten(), shrinking, alpha=-1)
        for side, (own, part) in enumerate(zip((rows, balls.rows), parts, strict=True)):
            self.influences[side][own] += (part - part.mean(0)) / len(balls.rows)
            self.remoteness[side][own] = self.remoteness[side][own].fmin(radii.amin(1 - side))
        self.figures.append(credit.mean(0))
        # Leaving those out is right if the prompts are a sample of many, and keeping them if they are a fixed list.
        self.doubts.append((balls.credit(everyone, torch.full_like(offered, len(rows))) - credit).mean(0))

    def estimates(self) -> list[Estimate]:
        figures, doubts = torch.stack(self.figures).mean(0), torch.stack(self.doubts).mean(0)
        model, reference = (-len(each) / len(self.figures) * each for each in self.influences)
        return [
            Mean.of_distance(
                1 - figures[trait],
                Influence(model[:, trait]),
                Influence(reference[:, trait]),
                bias_doubt=doubts[trait],
                rounding_error=1e-12,
                least_variance=min(len(model), len(reference)) ** -2,  # one more row might have differed
            )
            for trait in range(len(TRAITS))
        ]


def _tallies(samples: Samples, shuffle: Shuffle) -> dict[str, _Tally]:
    real, reference, centre = samples.reference_name, samples.reference, samples.reference.mean(0)
    real_blocks = dealt(samples, real, largest_block(samples, real, BLOCK_ROWS), shuffle)
    size = min(largest_block(samples, name, real_blocks.shape[1]) for name in samples.models)
    blocks = {name: dealt(samples, name, size, shuffle) for name in samples.models}
    tallies = {name: _Tally(model, reference) for name, model in samples.models.items()}
    for first, real_rows in enumerate(real_blocks):
        balls = _Balls.of(reference, centre, real_rows, size)
        for name, own in blocks.items():
            for turn in range(first, max(len(own), len(real_blocks)), len(real_blocks)):  # the shorter list goes round
                rows = own[turn % len(own)]
                gaps = Offsets.of(samples.models[name][rows], centre).gaps(balls.centres)
                tallies[name].add(rows, balls, gaps, _related(samples, name, rows, real_rows).to(gaps.device))
    return tallies


def _related(samples: Samples, name: str, rows: np.ndarray, real_rows: np.ndarray) -> Tensor:
    groups, real = samples.groups, samples.reference_name
    if name in groups and real in groups:
        return torch.from_numpy(groups[name][rows, None] == groups[real][real_rows])
    if samples.paired == "all":
        return torch.from_numpy(rows[:, None] == real_rows)
    return torch.zeros(len(rows), len(real_rows), dtype=torch.bool)
