"""Groups that a set's order or its names show, as those of several images for one prompt do.

Two rows' likeness is their cosine about the set's mean, which is zero on average for independent ones. Groups show as
likeness between neighbours, between rows a fixed distance apart, or between files whose names share a part. Large
groups are taken for classes, whose order does no harm.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from feature_extractors import Caveat
from relfit.core.arrays import MIN_SAMPLES
from relfit.core.group_patterns import guesses, ids_in
from relfit.core.sets import Samples, effective_count
from relfit.core.tiles import row_products

LARGEST_GROUP = 24
FEW_CLASSES = 15
STANDARD_ERRORS = 4.5
_MOST_ROWS = 65_536
_DIRECTIONS = 64
_ALIKE = 0.25  # a list of related prompts, with one image each, reaches 0.18
_ALIKE_BY_NAME = 0.1
_STANDARD_ERRORS_AT_ANY_LAG = 5.5
_FADED = 0.25  # of the neighbours' likeness, some twenty rows on


class _Order(NamedTuple):
    lag: int  # at which rows are alike
    groups: float  # about how many there are

    def __str__(self) -> str:
        return "neighbouring rows" if self.lag == 1 else f"rows that are {self.lag:,} apart"


def dependence_warnings(samples: Samples) -> tuple[str, ...]:
    """For the single tests, which take the rows as they are declared."""
    suspects = dict[str, list[str]]()
    reference_has_classes = False
    for name in (name for name in samples.reference_first if name not in samples.groups):
        order = _order_of(directions(samples.named[name][:_MOST_ROWS], samples.labels.get(name, ())))
        # A few runs in real data are its classes, and so are the models' then.
        if order and order.groups <= FEW_CLASSES and (name == samples.reference_name or reference_has_classes):
            reference_has_classes = True
        elif order:
            suspects.setdefault(str(order), []).append(str(name))
    where = ", and in ".join(f"{' and '.join(names)}, {rows}" for rows, names in suspects.items())
    text = (
        f"In {where} are far more alike than chance, as several images for one prompt, video or patient are. Counted "
        "as independent, they often give equal models a winner. Say which belong together, with groups, or use "
        "compare, which finds them. If they are classes, give them as labels."
    )
    return (Caveat(text, "dependent rows", where),) if suspects else ()


def alike_ratings(ratings: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """The same search among each model's ratings, in their order. Their likeness is the correlation of their ranks."""
    for name, values in ratings.items():
        ranks = scipy.stats.rankdata(values[:_MOST_ROWS])
        if len(ranks) >= MIN_SAMPLES and ranks.std() > 0:
            order = _order_of(torch.from_numpy((ranks - ranks.mean()) / ranks.std())[:, None])
            if order:  # one number a row is too noisy to tell how many groups there are
                return (
                    f"In the ratings of {name}, {order} are far more alike than chance, as several images for "
                    "one prompt are. Counted as independent, they often give equal models a winner. Add a column that "
                    "tells the prompt and name it with --key, or in Python pass groups.",
                )
    return ()


def directions(sample: Tensor, classes: Any) -> Tensor:
    """Each row's from the mean of its set or its class, in few enough dimensions to be quick."""
    if sample.shape[1] > _DIRECTIONS:
        axes = np.random.default_rng(0).standard_normal((sample.shape[1], _DIRECTIONS), np.float32)
        sample = row_products(sample, torch.from_numpy(axes).T.to(sample))
    points = sample.cpu()
    rounding, points = 64 * torch.finfo(points.dtype).eps * points.norm(dim=1, keepdim=True), points - points.mean(0)
    if len(classes):
        _, members, sizes = np.unique(classes[: len(points)], return_inverse=True, return_counts=True)
        points -= (_sums(points, members) / torch.from_numpy(sizes)[:, None])[members]
    lengths = points.norm(dim=1, keepdim=True)
    points /= lengths.masked_fill(lengths <= rounding, torch.inf)  # the rows of a collapsed set have no direction
    return points.sub_(points.mean(0)).float()


def _sums(points: Tensor, members: np.ndarray) -> Tensor:
    return points.new_zeros(members.max() + 1, points.shape[1]).index_add_(0, torch.from_numpy(members), points)


def chance_of(points: Tensor) -> float:
    """The standard deviation of two independent rows' likeness."""
    return float((points.T @ points).norm()) / len(points)


def _order_of(points: Tensor) -> _Order | None:
    chance = chance_of(points)
    count, length = len(points), scipy.fft.next_fast_len(2 * len(points), real=True)
    spectrum = torch.view_as_real(torch.fft.rfft(points.T, length)).square_().sum(0).sum(1).numpy()
    pairs = count - np.arange(count)
    likeness, noise = scipy.fft.irfft(spectrum, length)[:count] / pairs, chance / np.sqrt(pairs)  # by lag

    # Within runs of one length it falls in a straight line, from the groups' own likeness to zero at that length.
    if likeness[1] > STANDARD_ERRORS * noise[1]:
        in_a_group = likeness[1] + max(0, likeness[1] - likeness[2])
        has_faded = likeness[min(16, count // 3) : min(LARGEST_GROUP, count // 2)].mean() < _FADED * likeness[1]
        bend = likeness[[1, 12, 23]] @ [1, -2, 1] if count > 48 else 0  # classes around the groups add only a line
        if (in_a_group >= _ALIKE and has_faded) or bend >= max(0.8 * _ALIKE, STANDARD_ERRORS * 6**0.5 * noise[1]):
            run = 1 + 2 * likeness[1:LARGEST_GROUP].clip(0).sum() / in_a_group
            return _Order(1, count / run if has_faded else count)

    lags = np.arange(2, count // 2 + 1)
    peaks = likeness[lags] - np.maximum(likeness[lags - 1], likeness[lags + 1]).clip(0)
    if not (peaks >= np.maximum(_ALIKE, _STANDARD_ERRORS_AT_ANY_LAG * noise[lags])).any():
        return None
    period = lags[np.argmax(peaks >= peaks.max() / 2)]
    group_size = 1 + 2 * (likeness * pairs)[period::period].sum() / count / likeness[period]
    return _Order(int(period), count / group_size) if group_size <= LARGEST_GROUP else None


def groups_in_order(points: Tensor, *, may_be_few: bool) -> np.ndarray | None:
    """From a set's `directions`. A few groups are taken for classes, unless something else shows that they are none."""
    order = _order_of(points[:_MOST_ROWS])
    if order is None:
        return None
    groups = _runs(points) if order.lag == 1 else np.arange(len(points)) % order.lag
    return groups if may_be_few or min(order.groups, effective_count(groups)) > FEW_CLASSES else None


def _runs(points: Tensor) -> np.ndarray:
    """Runs of one length if those fit. Otherwise the cuts that keep the like rows together, and the others apart."""
    count = len(points)
    longest = min(2 * LARGEST_GROUP, count // 2)
    alike = np.zeros((count, longest + 1))  # of each row with the one that is so many before it
    for lag in range(1, longest + 1):
        alike[lag:, lag] = (points[lag:] * points[:-lag]).sum(1)
    background = max(0, alike[longest:, longest].mean())  # of the classes around the groups
    neighbours = alike[1:, 1] - background
    in_a_group = 2 * neighbours.mean() - (alike[2:, 2].mean() - background)
    at_cuts = {length: neighbours[length - 1 :: length] for length in range(2, longest + 1)}
    drops = {length: (neighbours.mean() - cuts.mean()) * len(cuts) ** 0.5 for length, cuts in at_cuts.items()}
    length = max(drops, key=drops.__getitem__)
    if drops[length] > 3 * neighbours.std() and at_cuts[length].mean() < in_a_group / 3:
        return np.arange(count) // length
    gains = (alike[:, 1:] - background - in_a_group / 2).cumsum(1)  # from a row's joining a run of so many
    best, starts = np.zeros(count + 1), np.zeros(count + 1, int)
    totals = np.zeros(0)  # for each length of the last run, from 1 on
    for row in range(count):
        totals = np.append(best[row], totals[:longest] + gains[row, : len(totals)])
        best[row + 1], starts[row + 1] = totals.max(), row - totals.argmax()
    is_first = np.zeros(count, bool)
    while count:
        count = starts[count]
        is_first[count] = True
    return is_first.cumsum()


def groups_by_name(points: Tensor, files: Sequence[str]) -> np.ndarray | None:
    """Each row's part of its name. Of the guesses that the features confirm, the one that would mislead the most."""
    best, most, chance = None, 0.0, chance_of(points)
    for pattern in guesses(files) if files else ():
        ids = ids_in(files, re.compile(pattern))
        if not all(ids):
            continue
        _, members, sizes = np.unique(np.array(ids), return_inverse=True, return_counts=True)
        pairs = int(sizes @ (sizes - 1))
        if not len(points) / 4 <= pairs < LARGEST_GROUP * len(points):
            continue
        total = float(_sums(points, members).square().sum() - points.square().sum())
        if total > max(most, _ALIKE_BY_NAME * pairs, _STANDARD_ERRORS_AT_ANY_LAG * chance * (2 * pairs) ** 0.5):
            best, most = np.array(ids), total
    return best
