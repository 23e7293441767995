"""Distances between two samples: FID, FID∞, KID and CMMD. Each takes features (n, d)."""

from collections.abc import Sequence
from copy import copy
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from feature_extractors import check_count, check_positive_integer
from relfit.core.arrays import MIN_SAMPLES, Features, as_samples
from relfit.core.caller import isolated
from relfit.core.estimate import standard_error
from relfit.core.splits import Rng, as_generator
from relfit.core.tiles import BlockSums, row_blocks, scatter
from relfit.discrepancies import frechet, mmd
from relfit.kernels import Gaussian, Kernel, Polynomial

KID_KERNEL = Polynomial()
CMMD_KERNEL = Gaussian(10.0)
_CMMD_SCALE = 1000
_POINTS = 15


class WithError(NamedTuple):
    value: float
    stderr: float


class WithSpread(NamedTuple):
    """A mean and a standard deviation over subsets. The latter is not a standard error."""

    mean: float
    std: float


@isolated()
def fid(x: Features, y: Features) -> float:
    """The Fréchet distance between Gaussians fitted to two samples. On Inception's features it is FID.

    It sees only means and covariances, and is biased upwards, the more so the smaller the samples are. To choose
    between two models, use `rel_fid`.

    Args:
        x, y: Features of shape (n, d). The sizes may differ.

    Returns:
        |μ_x − μ_y|² + tr(Σ_x + Σ_y − 2 (Σ_x Σ_y)^½), which is real and non-negative at any n.

    Source:
        Heusel et al., "GANs Trained by a Two Time-Scale Update Rule Converge to a Local Nash Equilibrium", 2017.

    Example:
        >>> import numpy, relfit
        >>> x, y = numpy.random.default_rng(0).normal(size=(2, 1000, 4))
        >>> round(relfit.fid(x, x + 1), 6)
        4.0
    """
    smaller, larger = sorted(_pair(x, y), key=len)  # the one that is factored sets the eigenproblem's size
    return float(frechet.distance(frechet.SampleMoments(larger), frechet.SampleMoments(smaller)))


@isolated()
def fid_infinity(x: Features, reference: Features, *, rng: Rng = 0) -> float:
    """FID extrapolated to an infinite sample `x`, by a line in 1/n through 15 nested random subsets.

    The reference is taken as fixed, so its own share of the bias stays.

    Args:
        x, reference: Features of shape (n, d). `x` needs at least 20 rows.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        The line's value at 1/n = 0, which can be negative.

    Source:
        Chong and Forsyth, "Effectively Unbiased FID and Inception Score and Where to Find Them", 2020.

    Example:
        >>> import numpy, relfit
        >>> x, y = numpy.random.default_rng(0).normal(size=(2, 1000, 4))
        >>> round(relfit.fid_infinity(x + 1, y))
        4
    """
    x, reference = _pair(x, reference)
    return extrapolated_distance(x, frechet.SampleMoments(reference), as_generator(rng)).at_infinity


@isolated()
def kid(x: Features, y: Features) -> float:
    """The kernel Inception distance: the unbiased MMD² with the kernel (x·y/d + 1)³, on the whole samples.

    It is unbiased if the rows are independent. To choose between two models, use `rel_kid`.

    Args:
        x, y: Features of shape (n, d). The sizes may differ.

    Returns:
        The estimate, which can be slightly negative for samples that are alike.

    Source:
        Bińkowski et al., "Demystifying MMD GANs", 2018.

    Example:
        >>> import numpy, relfit
        >>> x, y = numpy.random.default_rng(0).normal(size=(2, 1000, 4))
        >>> abs(relfit.kid(x, y)) < 0.05 < relfit.kid(x + 1, y)
        True
    """
    return kid_of(*_sums(KID_KERNEL, *_pair(x, y))).value


@isolated()
def kid_with_stderr(x: Features, y: Features) -> WithError:
    """The kernel Inception distance, and how much it would vary if both samples were drawn again.

    The rows must be independent draws.

    Args:
        x, y: Features of shape (n, d). The sizes may differ.

    Returns:
        The `value`, as `kid` gives it, and its `stderr`.

    Source:
        Bińkowski et al., "Demystifying MMD GANs", 2018.

    Example:
        >>> import numpy, relfit
        >>> x, y = numpy.random.default_rng(0).normal(size=(2, 1000, 4))
        >>> value, stderr = relfit.kid_with_stderr(x + 1, y)
        >>> value > 10 * stderr
        True
    """
    return kid_of(*_sums(KID_KERNEL, *_pair(x, y)))


@isolated()
def kid_subsets(x: Features, y: Features, *, subsets: int = 100, subset_size: int = 1000, rng: Rng = 0) -> WithSpread:
    """The kernel Inception distance over random subsets, as other tools print it.

    The spread over subsets is not a standard error: it is 0 when a subset is the whole sample. `kid_with_stderr`
    gives one.

    Args:
        x, y: Features of shape (n, d). The sizes may differ.
        subsets: How many to draw.
        subset_size: The rows of each, or those of the smaller sample if it has fewer.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        The `mean` and the `std` over the subsets.

    Source:
        Bińkowski et al., "Demystifying MMD GANs", 2018.

    Example:
        >>> import numpy, relfit
        >>> x, y = numpy.random.default_rng(0).normal(size=(2, 1000, 4))
        >>> mean, std = relfit.kid_subsets(x + 1, y, subsets=10, subset_size=200)
        >>> abs(mean - relfit.kid(x + 1, y)) < std
        True
    """
    check_positive_integer("subsets", subsets)
    check_positive_integer("subset_size", subset_size)
    check_count("subset_size", subset_size, 2)
    samples, generator = _pair(x, y), as_generator(rng)
    size = min(subset_size, *map(len, samples))
    values = [kid(*(s[generator.choice(len(s), size, replace=False)] for s in samples)) for _ in range(subsets)]
    return WithSpread(float(np.mean(values)), float(np.std(values)))


@isolated()
def cmmd(x: Features, y: Features) -> float:
    """The MMD between CLIP embeddings (CMMD): 1000 × the biased MMD² under a Gaussian of bandwidth 10.

    That bandwidth assumes the `clip` extractor's features, which have unit length.

    Args:
        x, y: Features of shape (n, d). The sizes may differ.

    Returns:
        The scaled distance, which is never negative.

    Source:
        Jayasumana et al., "Rethinking FID: Towards a Better Evaluation Metric for Image Generation", 2024.

    Example:
        >>> import numpy, relfit
        >>> x, y = numpy.random.default_rng(0).normal(size=(2, 1000, 4))
        >>> relfit.cmmd(x, y) < relfit.cmmd(x + 1, y)
        True
    """
    return cmmd_of(*_sums(CMMD_KERNEL, *_pair(x, y)))


def kid_of(within: BlockSums, cross: BlockSums, reference: BlockSums) -> WithError:
    partial = mmd.estimate(within.means(symmetric=True), cross.means())
    whole = mmd.with_reference_term(partial, reference.means(symmetric=True))
    return WithError(float(whole.value), standard_error(whole))


def cmmd_of(of_model: BlockSums, cross: BlockSums, reference: BlockSums) -> float:
    # The sums leave out the diagonal, which is all ones.
    within = sum(float(sums.rows.sum() + len(sums.rows)) / len(sums.rows) ** 2 for sums in (of_model, reference))
    return _CMMD_SCALE * max(0.0, within - 2 * float(cross.row_means().mean()))


def _pair(x: Features, y: Features) -> list[Tensor]:
    return as_samples({"x": x, "y": y}, min_count=2)


def _sums(kernel: Kernel, x: Tensor, y: Tensor) -> tuple[BlockSums, BlockSums, BlockSums]:
    sums = mmd.Mmd([kernel])
    return sums.own_sums(x)[0], sums.cross_sums(x, y)[0], sums.own_sums(y)[0]


class Extrapolation(NamedTuple):
    at_infinity: float
    of_all_rows: float
    moments: frechet.SampleMoments  # with which FID's standard error needs no second covariance


def extrapolated_distance(sample: Tensor, reference: frechet.Moments, rng: np.random.Generator) -> Extrapolation:
    """FID∞: the Fréchet distances of nested subsets, and the line in 1/n through them.

    One pass over the rows makes running sums, in the basis where only the eigenvalues remain to be found. The subsets
    take turns between the two ends of one random order, so that their chance errors largely cancel.
    """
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
    count, running, before, distances = len(sample), _Sums(sample, reference), {}, {}
    for start, stop in pairwise(sorted({end % count for end in ends} | {0, count})):
        if start - count in ends:
            before[start - count] = running.copy()
        for block in row_blocks(stop - start, frechet.BLOCK_ROWS):
            running.add(sample[order[start:stop][block]])
        if stop in ends:
            distances[stop] = running.copy().take_distance()
    while before:
        end, sums = before.popitem()
        distances[end] = sums.turn_into_rest_of(running).take_distance()
    return [distances[end] for end in ends], _SummedMoments(sample, reference.factor, *running.take_moments()[1:])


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
        twin._sums = [total.clone() for total in self._sums]
        return twin

    def turn_into_rest_of(self, whole: "_Sums") -> "_Sums":
        for part, total in zip(self._sums, whole._sums, strict=True):
            torch.sub(total, part, out=part)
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
