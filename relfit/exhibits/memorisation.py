"""Whether a model copies its training set, or only overfits it.

Pool the training set with the held-out reference. A sample's closeness is its distance to its nearest pooled row, over
that row's distance to the nearest other one. That never sees which set a row is from. For a model that has learnt
nothing of its particular training rows, the two kinds are then shuffled at random when put in order of closeness.
Any fitted model may put training rows first, but only a copier has samples that are far closer than the rest.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and `stats` takes a second
import torch
from torch import Tensor

from feature_extractors import Caveat, FeatureSet, InputError, Processes, Progress, row_digests
from relfit.core.arrays import MIN_SAMPLES
from relfit.core.level import Level
from relfit.core.neighbours import Nearest, nearest_rows
from relfit.core.records import Record, listed
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.core.tiles import row_blocks
from relfit.exhibits.pictures import PAIRS_SHOWN, SetImage, set_images
from relfit.stats.two_sample import mmd_test

_STOPS = (1, 2, 4, 8, 16, 32, 64)  # the test counts the training rows before each of these held-out rows
_FALSE_SHARE = 0.1  # of the listed copies, at most
# A sample stands out if it is closer than this, or if it is clearly closer than the first held-out row's.
_STANDS_OUT = 2 / 3
_AHEAD_OF_HELD_OUT = 0.8
_FEWEST_ORIGINALS = 3  # an overfitted model may come near one or two training rows by chance
_ROWS_FOR_SPLIT_CHECK = 1000
_SPLIT_LEVEL = 0.005
_MANY_COPIES = 50
_STREAMED_ROWS = 2**15  # of the pool, on the device at a time

_Search = Callable[..., Nearest]


@dataclass(frozen=True, eq=False)
class Copy(Record):
    sample: SetImage
    original: SetImage
    closeness: float  # their distance, over that from the original to its nearest other real image

    def to_dict(self) -> dict[str, Any]:
        rows = {"row": self.sample.row, "train_row": self.original.row}
        return rows | {"source": self.sample.source, "train_source": self.original.source, "closeness": self.closeness}


@dataclass(frozen=True, kw_only=True)
class Memorisation(Record):
    pvalue: float  # adjusted for the number of models
    alpha: float = field(repr=False)
    copies: Sequence[Copy]  # the closest first; empty unless the test rejects, and some stand out
    expected_false: float  # how many of those are expected to be close by chance
    fewest_detectable: int  # copies of fewer training images than this cannot be told from chance

    @listed
    def rejected(self) -> bool:
        return self.pvalue <= self.alpha

    @listed
    def kind(self) -> Literal["copies", "overfits"] | None:
        """A model that overfits is closer to its training images than to others, but has no copy to show."""
        return None if not self.rejected else "copies" if self.copies else "overfits"


class TrainingSet(NamedTuple):
    name: str
    features: FeatureSet
    sample: Tensor


@dataclass(frozen=True, eq=False)
class RealPool:
    """The distinct real rows, shuffled so that ties favour neither set. The training set stays where it is."""

    train: TrainingSet
    reference: Tensor
    train_rows: np.ndarray  # each one's row in the training set, or −1 if it is held out
    held_out_rows: np.ndarray  # the same for the reference

    def __len__(self) -> int:
        return len(self.train_rows)

    def points(self, places: np.ndarray | slice) -> Tensor:
        """On the reference's device."""
        rows, held_out = self.train_rows[places], self.held_out_rows[places]
        points = self.train.sample[rows].to(self.reference)
        points[np.flatnonzero(rows < 0)] = self.reference[held_out[rows < 0]]
        return points

    def nearest(self, left: Tensor, itself: Tensor | None, search: _Search) -> tuple[Tensor, Tensor]:
        """Each row's least squared distance to the pool, and the place that has it. Its place `itself` has none."""
        best, places = Nearest(left), torch.arange(len(self), device=left.device)
        for block in row_blocks(len(self), _STREAMED_ROWS):
            in_block = search(left, self.points(block), None if itself is None else (itself, places[block]))
            best.merge(slice(None), in_block.squared_distances, in_block.rows + block.start)
        return best.squared_distances[:, 0], best.rows[:, 0]


def find_copies(
    sets: Sets[FeatureSet], samples: Samples, train: TrainingSet, level: Level, shuffle: Shuffle, progress: Progress
) -> tuple[dict[str, Memorisation], list[str]]:
    """Each model's result, and warnings. The chance of accusing any model falsely is within the `level`."""
    processes = Processes.of_command()
    pairs = 2 * (len(train.sample) + len(samples.reference)) * sum(map(len, samples.models.values()))
    with progress.bar("Looking for copies", pairs // processes.size, "pairs") as bar:
        bar.unit_scale = True
        search = partial(nearest_rows, on_pairs=bar.update, processes=processes)
        pool = pooled(sets, samples, train, shuffle)
        results = {name: copies_of(name, sets, samples, pool, level, search) for name in samples.models}
    return results, _warnings(results, pool, train.name, sets.reference_name, shuffle)


def pooled(sets: Sets[FeatureSet], samples: Samples, train: TrainingSet, shuffle: Shuffle) -> RealPool:
    training, held_out = _distinct_rows(sets, train)
    held_out = held_out[np.sort(np.unique(samples.unit_ids[samples.reference_name][held_out], return_index=True)[1])]
    order = shuffle.generator().permutation(len(training) + len(held_out))
    train_rows, held_out_rows = np.full((2, len(order)), -1)
    train_rows[order[: len(training)]], held_out_rows[order[len(training) :]] = training, held_out
    return RealPool(train, samples.reference, train_rows, held_out_rows)


def copying_pvalue(is_training: np.ndarray) -> float:
    """From the pooled rows' kinds, the closest first. It has Bonferroni's correction for the stops."""
    held_out = np.flatnonzero(~is_training)
    stops = _stops(is_training)
    chances = scipy.stats.hypergeom.cdf(stops - 1, len(is_training), len(held_out), held_out[stops - 1])
    return min(1.0, len(stops) * float(chances.min()))


def listed_rows(is_training: np.ndarray, standing_out: int) -> tuple[int, float]:
    """How many of the first `standing_out` rows to list, and how many of their training rows are there by chance.

    Each held-out row among them, and the one that ends the list, stands for training rows that are as close by chance.
    """
    odds = is_training.sum() / ((~is_training).sum() + 1)
    by_chance = (np.cumsum(~is_training) + 1) * odds
    # The run before the first held-out row ends in a geometric number of such rows, so cutting it short drops them.
    run = int(is_training.argmin())
    by_chance[:run] *= (odds / (odds + 1)) ** np.arange(run)[::-1]
    trusted = is_training & (by_chance <= _FALSE_SHARE * np.cumsum(is_training))
    count = int(np.flatnonzero(trusted[:standing_out]).max(initial=-1)) + 1
    return (count, float(by_chance[count - 1])) if is_training[:count].sum() >= _FEWEST_ORIGINALS else (0, 0.0)


def _stops(is_training: np.ndarray) -> np.ndarray:
    return np.array([stop for stop in _STOPS if stop <= (~is_training).sum()])


def _distinct_rows(sets: Sets[FeatureSet], train: TrainingSet) -> tuple[np.ndarray, np.ndarray]:
    """A repeat would count twice, and hide its twin's copies. A row in both sets was trained on."""
    of_train, of_reference = row_digests([train.features, sets.reference])
    training, held_out = (np.sort(np.unique(digests, return_index=True)[1]) for digests in (of_train, of_reference))
    held_out = held_out[~np.isin(of_reference[held_out], of_train)]
    if len(held_out) < MIN_SAMPLES:
        raise InputError(
            f"{sets.reference_name} has only {len(held_out)} distinct images that are not in {train.name}. Copies "
            "are told from chance by real images that the model has not seen: give those as the reference."
        )
    return training, held_out


def copies_of(
    name: str, sets: Sets[FeatureSet], samples: Samples, pool: RealPool, level: Level, search: _Search = nearest_rows
) -> Memorisation:
    # Only the pooled rows that are some sample's nearest need their spacing, which keeps the time linear in the pool.
    squared, nearest = pool.nearest(samples.models[name], None, search)
    near, places = nearest.unique(return_inverse=True)
    spacing, _ = pool.nearest(pool.points(near.numpy(force=True)), near, search)
    of_samples = (squared / spacing.double().clamp_min(1e-300)[places]).sqrt().numpy(force=True)
    partners, closeness = nearest.numpy(force=True), np.full(len(pool), np.inf)
    np.minimum.at(closeness, partners, of_samples)
    order = np.argsort(closeness, kind="stable")
    is_training, level = pool.train_rows[order] >= 0, level.divided(len(sets.models))
    pvalue = level.adjusted(copying_pvalue(is_training))

    limit = max(_STANDS_OUT, _AHEAD_OF_HELD_OUT * min(1, closeness[order[is_training.argmin()]]))
    count, expected_false = listed_rows(is_training, int((closeness <= limit).sum()) if pvalue <= level.alpha else 0)
    # From the samples' side, so that all the copies of one original are listed.
    rows, originals = np.argsort(of_samples, kind="stable"), pool.train_rows[partners]
    rows = rows[(of_samples[rows] <= (closeness[order[count - 1]] if count else -1)) & (originals[rows] >= 0)]
    images = set_images(name, sets.models[name], rows.tolist(), PAIRS_SHOWN)
    sources = set_images(pool.train.name, pool.train.features, originals[rows].tolist(), PAIRS_SHOWN)

    # The p-value that so many training rows in front would have, for each number of them.
    runs = np.arange(1, is_training.sum() + 1)
    chances = np.cumprod((runs[::-1]) / (len(order) + 1 - runs)) * len(_stops(is_training))
    return Memorisation(
        pvalue=pvalue,
        alpha=level.alpha,
        copies=[Copy(*parts) for parts in zip(images, sources, of_samples[rows].tolist(), strict=True)],
        expected_false=min(expected_false, len(rows)),
        fewest_detectable=1 + int((chances > level.per_claim).sum()),
    )


def _warnings(
    results: Mapping[str, Memorisation], pool: RealPool, train: str, reference: str, shuffle: Shuffle
) -> list[str]:
    warnings: list[str] = []
    parts = (np.flatnonzero(side)[:_ROWS_FOR_SPLIT_CHECK] for side in (pool.train_rows >= 0, pool.train_rows < 0))
    if mmd_test(*map(pool.points, parts), n_resamples=399, rng=shuffle.generator()).pvalue <= _SPLIT_LEVEL:
        warnings.append(
            f"{train} and {reference} plainly differ, so they are not a random split of one data set. The test for "
            f"copies assumes that they are: a model that merely resembles {train} more may be accused."
        )
    fewest = next(iter(results.values())).fewest_detectable
    if fewest > _MANY_COPIES:
        text = (
            f"{reference} is so much smaller than {train} that copies of fewer than {fewest:,} training images "
            "cannot be told from chance. A larger reference would find fewer."
        )
        warnings.append(Caveat(text, "small reference"))
    return warnings
