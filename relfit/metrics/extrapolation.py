"""FID∞: the Fréchet distances of nested subsets, and the line in 1/n through them.

One pass over the rows makes running sums, in the basis where only the eigenvalues remain to be found. The subsets take
turns between the two ends of one random order, so that their chance errors largely cancel.
"""

from collections.abc import Sequence
from copy import copy
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from feature_extractors import check_count
from relfit.core.tiles import row_blocks, scatter
from relfit.core.validation import MIN_SAMPLES
from relfit.discrepancies import frechet

_POINTS = 15


class Extrapolation(NamedTuple):
    at_infinity: float
    of_all_rows: float


def extrapolated_distance(sample: Tensor, reference: frechet.Moments, rng: np.random.Generator) -> Extrapolation:
    count, width = sample.shape
    check_count("x", count, MIN_SAMPLES, " to extrapolate")
    # From 5,000 as usual; for a small sample from where the covariance has full rank, if it ever does.
    smallest = min(5000, max(count // 5, min(width + 1, count // 2)))
    sizes = np.linspace(smallest, count, _POINTS).astype(int)[::-1]
    ends = [int(size) * (-1) ** index for index, size in enumerate(sizes)]
    values = distances_of_ends(sample, rng.permutation(count), ends, reference)
    return Extrapolation(float(np.polynomial.polynomial.polyfit(1 / sizes, values, 1)[0]), values[0])


def distances_of_ends(
    sample: Tensor, order: np.ndarray, ends: Sequence[int], reference: frechet.Moments
) -> list[float]:
    """Of the first so many rows in that `order`; of the last so many, for a negative number."""
    count, running, before, found = len(sample), _Sums(sample, reference), {}, {}
    for start, stop in pairwise(sorted({end % count for end in ends} | {0, count})):
        if start - count in ends:
            before[start - count] = running.copy()
        for block in row_blocks(stop - start, frechet.BLOCK_ROWS):
            running.add(sample[order[start:stop][block]])
        if stop in ends:
            found[stop] = running.copy().take_distance()
    while before:
        end, sums = before.popitem()
        found[end] = sums.turn_into_rest_of(running).take_distance()
    return [found[end] for end in ends]


class _Sums:
    """Of 1, x, |x|² and Lᵀx xᵀL over some rows x, which are taken from the whole sample's mean."""

    def __init__(self, sample: Tensor, reference: frechet.Moments) -> None:
        self._reference, self._centre = reference, frechet.SampleMoments(sample).mean
        width, rank = reference.factor.matrix.shape
        self._sums = [self._centre.new_zeros(shape) for shape in ([], [width], [], [rank, rank])]

    def add(self, rows: Tensor) -> None:
        offsets, (count, total, squares, products) = rows - self._centre, self._sums
        count += len(rows)
        total += offsets.sum(0)
        squares += offsets.norm().square()
        scatter([self._reference.factor.project(offsets)], onto=products)

    def copy(self) -> "_Sums":
        twin = copy(self)
        twin._sums = [each.clone() for each in self._sums]
        return twin

    def turn_into_rest_of(self, whole: "_Sums") -> "_Sums":
        for own, total in zip(self._sums, whole._sums, strict=True):
            torch.sub(total, own, out=own)
        return self

    def take_distance(self) -> float:
        """It uses the sums up."""
        count, total, squares, products = self._sums
        mean = total / count
        shift, variance = mean @ self._reference.factor.matrix, (squares - total @ mean) / (count - 1)
        eigenvalues = frechet.symmetric_eigenvalues(products.addr_(shift, shift, alpha=-float(count))) / (count - 1)
        roots = frechet.roots(eigenvalues)
        return float(frechet.of_singular_values(self._centre + mean, variance, self._reference, roots))
