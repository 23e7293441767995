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
    moments: frechet.SampleMoments  # with which FID's standard error needs no second covariance


def extrapolated_distance(sample: Tensor, reference: frechet.Moments, rng: np.random.Generator) -> Extrapolation:
    count, width = sample.shape
    check_count("x", count, MIN_SAMPLES, " to extrapolate")
    # From 5,000 as usual; for a small sample from where the covariance has full rank, if it ever does.
    smallest = min(5000, max(count // 5, min(width + 1, count // 2)))
    sizes = np.linspace(smallest, count, _POINTS).astype(int)[::-1]
    ends = [int(size) * (-1) ** index for index, size in enumerate(sizes)]
    values, moments = distances_of_ends(sample, rng.permutation(count), ends, reference)
    return Extrapolation(float(np.polynomial.polynomial.polyfit(1 / sizes, values, 1)[0]), values[0], moments)


def distances_of_ends(
    sample: Tensor, order: np.ndarray, ends: Sequence[int], reference: frechet.Moments
) -> tuple[list[float], frechet.SampleMoments]:
    """The distances of the first so many rows in `order`, or the last if negative; and the moments of all rows."""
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
    return [found[end] for end in ends], _SummedMoments(sample, reference.factor, *running.take_moments()[1:])


class _SummedMoments(frechet.SampleMoments):
    """A sample's moments, of which the total variance and the projection by one factor are known already."""

    def __init__(self, sample: Tensor, factor: frechet.Factor, total_variance: Tensor, projected: Tensor) -> None:
        super().__init__(sample)
        self._factor, self._total_variance, self._projected = factor, total_variance, projected

    @property
    def total_variance(self) -> Tensor:
        return self._total_variance

    def projected(self, factor: frechet.Factor) -> Tensor:
        return self._projected if factor is self._factor else super().projected(factor)


class _Sums:
    """The sums of 1, x, |x|² and Lᵀx xᵀL over some rows x, which are taken from the whole sample's mean."""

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

    def take_moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the total variance and Lᵀ Σ L. It uses the sums up."""
        count, total, squares, products = self._sums
        mean = total / count
        shift, variance = mean @ self._reference.factor.matrix, (squares - total @ mean) / (count - 1)
        return self._centre + mean, variance, products.addr_(shift, shift, alpha=-float(count)).div_(count - 1)

    def take_distance(self) -> float:
        mean, variance, projected = self.take_moments()
        roots = frechet.roots(frechet.symmetric_eigenvalues(projected))
        return float(frechet.of_singular_values(mean, variance, self._reference, roots))
