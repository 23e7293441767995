"""Realism and variety, from how many samples fall near each real image.

Two rows' gap is |x − z|² / (|x| |z|), with both measured from the reference's mean. Blurred samples lie near that mean,
and so near everything, but their gaps are large. Each real row has a ball that reaches its k-th nearest real row. With
m samples and l real rows, k = 5 l / m, so that a ball is due five samples. If ball j holds c_j of them,

    realism = mean of min(c_j, twice what is due)
    variety = mean of min(c_j, 1)

each over its mean for real images, for which c_j is beta-binomial (m, k, l − k). A sample's influence is what the
figure loses without it. A real row's is its own ball's part, less what the balls that it shrinks would gain without it.

The *amount* of a kind of real row is the realism on that kind's balls alone, without the cap.

All this is done on blocks of equal size, and averaged. The time is then linear, and unequal sets get one scale.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and `stats` takes a second
import torch
from torch import Tensor

from relfit.core.class_average import ByModel, estimate_by_class
from relfit.core.estimate import Estimate, Influence
from relfit.core.mean import Mean
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle, dealt, largest_block
from relfit.core.tiles import row_products
from relfit.discrepancies.standings import Measurement

TRAITS = ("realism", "variety")
BLOCK_ROWS = 1250
_DUE = 5
_LEAST_RADIUS = 1e-5  # above rounding, so that a row's exact copies are inside its ball


class Offsets(NamedTuple):
    """Rows x as seen from a centre, in the form (x, |x|², 1) / |x|, so that their gaps are one matrix product."""

    rows: Tensor

    @classmethod
    def of(cls, rows: Tensor, centre: Tensor) -> "Offsets":
        extended = rows.new_ones(len(rows), rows.shape[1] + 2)
        lengths = torch.linalg.vector_norm(torch.sub(rows, centre, out=extended[:, :-2]), dim=1)
        extended[:, -2] = lengths.square()
        return cls(extended.div_(lengths.clamp_min(torch.finfo(rows.dtype).tiny ** 0.5)[:, None]))

    def gaps(self, other: "Offsets", radii: Tensor | None = None) -> Tensor:
        """In units of the `other` rows' radii, if those are given."""
        partners = -2 * other.rows
        partners[:, -2:] = other.rows[:, -2:].flip(1)
        return row_products(self.rows, partners if radii is None else partners.div_(radii[:, None]))


class Remoteness(NamedTuple):
    """Each row's least gap to the other set, in radii of a ball: under 1 is inside. An unused row has NaN."""

    of_samples: np.ndarray
    of_reference: np.ndarray

    @property
    def nearness(self) -> list[np.ndarray]:
        """The inverse, so that higher is better and 1 is a ball's surface."""
        return [1 / np.maximum(radii, _LEAST_RADIUS) for radii in self]


@dataclass(frozen=True, eq=False)
class BallCounts:
    shortfalls: Mapping[str, dict[str, Estimate]]  # by trait and model: 1 less the figure, so that lower is better
    remoteness: Mapping[str, Remoteness]  # by model
    amounts: Mapping[str, np.ndarray]  # by model, (samples, kinds). A column's mean is the amount of its kind.


@dataclass
class KnownBalls:
    """What the checkpoints of a run share. With the same balls, their figures compare whatever their sizes."""

    sizes: dict[str, int] = field(default_factory=dict)  # of the first blocks of samples, by class
    most_balls: int | None = None
    least_size: int = 0  # the balls are as small as if there were so many samples
    found: dict[tuple[bytes, int], tuple[Tensor, Tensor]] = field(default_factory=dict)  # radii and neighbours


def count_in_balls(samples: Samples, shuffle: Shuffle, known: KnownBalls | None = None) -> BallCounts:
    """The reference's column "kinds", if it has one, numbers its kinds from 0."""
    numbers = {name: np.arange(len(sample)) for name, sample in samples.named.items()}
    real = samples.reference_name
    remoteness = {
        name: Remoteness(*(np.full(len(numbers[key]), np.nan) for key in (name, real))) for name in samples.models
    }

    kinds = samples.columns.get("kinds") or {real: np.zeros_like(numbers[real])}
    kind_count, known = int(kinds[real].max()) + 1, known or KnownBalls()
    hits = {name: np.zeros((len(numbers[name]), kind_count)) for name in samples.models}
    due = {name: np.zeros(kind_count) for name in samples.models}

    def estimator(part: Samples) -> list[ByModel]:
        tallies, rows = _tallies(part, shuffle, known, kind_count), part.columns["numbers"]
        for name, tally in tallies.items():
            hits[name][rows[name]] = tally.hits
            due[name] += tally.due
            for whole, of_part, key in zip(remoteness[name], tally.remoteness, (name, real), strict=True):
                whole[rows[key]] = of_part
        return [{name: tally.estimate(trait) for name, tally in tallies.items()} for trait in range(len(TRAITS))]

    estimates = estimate_by_class(samples.with_columns(numbers=numbers, kinds=kinds, classes=samples.labels), estimator)
    shortfalls = dict(zip(TRAITS, estimates, strict=True))
    amounts = {name: len(counts) * counts / np.where(due[name] > 0, due[name], np.inf) for name, counts in hits.items()}
    return BallCounts(shortfalls, remoteness, amounts)


class _SkewedMean(Mean):
    """A poor model's figure rests on a few good samples. If it has fewer by luck, it also seems precise."""

    def null_variance(self) -> float:
        return Mean(**vars(self)).variance_if_skewed()


def no_better_than_real(shortfalls: Mapping[str, Estimate]) -> Measurement:
    """For the tests between models, in which a figure above 1 counts as 1."""
    capped = {name: shortfall.shifted(max(0, -float(shortfall.value))) for name, shortfall in shortfalls.items()}
    return Measurement({name: _SkewedMean(**vars(shortfall)) for name, shortfall in capped.items()})


@dataclass(frozen=True, eq=False)
class _Balls:
    """Those of one block of the reference."""

    rows: np.ndarray
    centres: Offsets
    radii: Tensor
    neighbours: Tensor  # (l, k): the places in the block of the real rows that each holds
    kinds: Tensor

    @classmethod
    def of(cls, samples: Samples, centre: Tensor, rows: np.ndarray, scale: int, known: KnownBalls) -> "_Balls":
        reference, real = samples.reference, samples.reference_name
        centres = Offsets.of(reference[rows], centre)
        count = max(1, min(round(_DUE * len(rows) / scale), len(rows) // 2))
        key = samples.columns["numbers"][real][rows].tobytes(), count
        if key not in known.found:
            nearest = centres.gaps(centres).fill_diagonal_(torch.inf).topk(count, largest=False)
            # A real row has drawn the mean towards itself, which widens its gaps. A sample has not.
            radii = nearest.values[:, -1] * (1 - 1 / len(reference))
            known.found[key] = radii.clamp_min(_LEAST_RADIUS).cpu(), nearest.indices.cpu()
        radii, neighbours = known.found[key]
        kinds = torch.from_numpy(samples.columns["kinds"][real][rows]).long()
        return cls(rows, centres, radii.to(reference.device), neighbours, kinds)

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
    """One model's sums over the pairs of blocks. The last axis of each is the traits.

    They are kept on the CPU, because a GPU adds scattered terms in another order every time.
    """

    def __init__(self, model: Tensor, reference: Tensor, kind_count: int) -> None:
        self.device, sizes = model.device, (len(model), len(reference))
        self.influences = [torch.from_numpy(np.zeros((size, len(TRAITS)))) for size in sizes]
        self.remoteness = [np.full(size, np.nan) for size in sizes]
        self.figures, self.doubts = list[Tensor](), list[Tensor]()
        self.hits, self.due = np.zeros((len(model), kind_count)), np.zeros(kind_count)  # in each kind's balls

    def add(self, rows: np.ndarray, balls: _Balls, radii: Tensor, related: Tensor | None) -> None:
        """Each sample lies so many `radii` from each ball's centre. One that is `related` to it was aimed at it."""
        ball_count, held = balls.neighbours.shape
        everyone = offered = torch.full_like(balls.kinds, len(rows))
        aimed = torch.zeros_like(offered)
        if related is not None:
            aimed, offered = ((radii < 1) & related).sum(0).cpu(), everyone - related.sum(0).cpu()
            radii.masked_fill_(related, torch.inf)
        sample, ball = (radii < 1).nonzero().cpu().T  # each time that a sample is inside a ball
        counts = ball.bincount(minlength=ball_count)
        credit, with_one_less, with_aimed = (
            balls.credit(*case)
            for case in ((counts, offered), ((counts - 1).clamp_min(0), offered), (counts + aimed, everyone))
        )
        last = credit - with_one_less
        shrinking = (counts[:, None] * last / held).repeat_interleave(held, 0)
        parts = (
            last.new_zeros(len(rows), len(TRAITS)).index_add_(0, sample, last[ball]),
            credit.index_add(0, balls.neighbours.flatten(), shrinking, alpha=-1),
        )
        for side, (places, part) in enumerate(zip((rows, balls.rows), parts, strict=True)):
            self.influences[side][places] += (part - part.mean(0)) / ball_count
            self.remoteness[side][places] = np.fmin(
                self.remoteness[side][places], radii.amin(1 - side).numpy(force=True)
            )
        self.figures.append(credit.mean(0))
        # Leaving those out is right if the prompts are a sample of many, and keeping them if they are a fixed list.
        self.doubts.append((with_aimed - credit).mean(0))
        cells = sample * len(self.due) + balls.kinds[ball]
        self.hits[rows] += cells.bincount(minlength=len(rows) * len(self.due)).view(len(rows), -1).numpy()
        self.due += np.bincount(balls.kinds.numpy(), offered.numpy() * held / ball_count, len(self.due))

    def estimate(self, trait: int) -> Estimate:
        figure, doubt = (torch.stack(blocks).mean(0)[trait].to(self.device) for blocks in (self.figures, self.doubts))
        model, reference = (-len(sums) / len(self.figures) * sums[:, trait].to(self.device) for sums in self.influences)
        return Mean.of_distance(
            1 - figure,
            Influence(model),
            Influence(reference),
            bias_doubt=doubt,
            rounding_error=1e-12,
            least_variance=min(len(model), len(reference)) ** -2,  # one more row might have differed
        )


def _tallies(samples: Samples, shuffle: Shuffle, known: KnownBalls, kind_count: int) -> dict[str, _Tally]:
    real, reference, centre = samples.reference_name, samples.reference, samples.reference.mean(0)
    real_blocks = dealt(samples, real, largest_block(samples, real, BLOCK_ROWS), shuffle)
    real_blocks = real_blocks[: known.most_balls and known.most_balls // real_blocks.shape[1]]
    label = str(samples.columns["classes"][real][0]) if samples.columns["classes"] else ""
    most = min(real_blocks.shape[1], 2 * known.sizes.get(label, BLOCK_ROWS))
    size = min(largest_block(samples, name, most) for name in samples.models)
    blocks = {name: dealt(samples, name, size, shuffle) for name in samples.models}
    tallies = {name: _Tally(model, reference, kind_count) for name, model in samples.models.items()}
    for first, real_rows in enumerate(real_blocks):
        balls = _Balls.of(samples, centre, real_rows, max(known.sizes.setdefault(label, size), known.least_size), known)
        for name, of_model in blocks.items():
            for turn in range(
                first, max(len(of_model), len(real_blocks)), len(real_blocks)
            ):  # the shorter list goes round
                rows = of_model[turn % len(of_model)]
                radii = Offsets.of(samples.models[name][rows], centre).gaps(balls.centres, balls.radii)
                tallies[name].add(rows, balls, radii, _related(samples, name, rows, real_rows))
    return tallies


def _related(samples: Samples, name: str, rows: np.ndarray, real_rows: np.ndarray) -> Tensor | None:
    made = samples.unit_ids[name][rows]
    real = samples.unit_ids[samples.reference_name][real_rows]
    return torch.from_numpy(made[:, None] == real).to(samples.reference.device) if np.isin(made, real).any() else None
