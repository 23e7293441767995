"""Distances between two samples: FID, FID∞, KID and CMMD. Each takes features (n, d)."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from feature_extractors import check_count
from relfit.core.arrays import Features, as_samples
from relfit.core.caller import isolated
from relfit.core.estimate import combine_orders
from relfit.core.splits import Rng, as_generator
from relfit.core.tile_sums import BlockSums
from relfit.core.validation import MIN_SAMPLES, check_positive_integer
from relfit.discrepancies import frechet, mmd
from relfit.kernels import Gaussian, Kernel, Polynomial

KID_KERNEL = Polynomial()
CMMD_KERNEL = Gaussian(10.0)
_CMMD_SCALE = 1000
_EXTRAPOLATION_POINTS = 15


class WithError(NamedTuple):
    value: float
    stderr: float


class WithSpread(NamedTuple):
    """A mean and a standard deviation over subsets. The latter is not a standard error."""

    mean: float
    std: float


@isolated()
def fid(x: Features, y: Features) -> float:
    """The Fréchet distance between Gaussians fitted to the samples: real and non-negative at any n."""
    smaller, larger = sorted(_pair(x, y), key=len)  # the one that is factored sets the eigenproblem's size
    return float(frechet.distance(frechet.SampleMoments(larger), frechet.SampleMoments(smaller)))


@isolated()
def fid_infinity(x: Features, reference: Features, *, rng: Rng = 0) -> float:
    """FID extrapolated in 1/n to an infinite sample `x`. The reference's own share of the bias stays."""
    x, reference = _pair(x, reference)
    return extrapolated_distance(x, frechet.SampleMoments(reference), as_generator(rng))


@isolated()
def kid(x: Features, y: Features) -> float:
    """The unbiased MMD² with the kernel (x·y/d + 1)³, on the whole samples."""
    return kid_of(*_sums(KID_KERNEL, *_pair(x, y))).value


@isolated()
def kid_with_stderr(x: Features, y: Features) -> WithError:
    """KID, and how much it would vary if both samples were drawn again."""
    return kid_of(*_sums(KID_KERNEL, *_pair(x, y)))


@isolated()
def kid_subsets(x: Features, y: Features, *, subsets: int = 100, subset_size: int = 1000, rng: Rng = 0) -> WithSpread:
    """KID over random subsets, as other tools print it. A subset is at most the smaller sample."""
    check_positive_integer("subsets", subsets)
    check_positive_integer("subset_size", subset_size)
    check_count("subset_size", subset_size, 2)
    samples, generator = _pair(x, y), as_generator(rng)
    size = min(subset_size, *map(len, samples))
    values = [kid(*(s[generator.choice(len(s), size, replace=False)] for s in samples)) for _ in range(subsets)]
    return WithSpread(float(np.mean(values)), float(np.std(values)))


@isolated()
def cmmd(x: Features, y: Features) -> float:
    """1000 × the biased MMD² at bandwidth 10. It is CMMD on the `clip` extractor's unit-length features."""
    return cmmd_of(*_sums(CMMD_KERNEL, *_pair(x, y)))


def kid_of(own: BlockSums, cross: BlockSums, reference: BlockSums) -> WithError:
    whole = mmd.with_reference_term(mmd.estimate(own, cross), reference)
    assert whole.model_influence is not None
    first_order = whole.model_influence.var() / len(own.rows) + whole.reference_influence.var() / len(reference.rows)
    return WithError(float(whole.value), float(combine_orders(first_order, whole.second_order).sqrt()))


def cmmd_of(own: BlockSums, cross: BlockSums, reference: BlockSums) -> float:
    # The sums leave out the diagonal, which is all ones.
    within = sum(float(sums.rows.sum() + len(sums.rows)) / len(sums.rows) ** 2 for sums in (own, reference))
    return _CMMD_SCALE * max(0.0, within - 2 * float(cross.row_means().mean()))


def extrapolated_distance(sample: Tensor, reference: frechet.Moments, rng: np.random.Generator) -> float:
    count, width = sample.shape
    check_count("x", count, MIN_SAMPLES, " to extrapolate")
    # From 5,000 as usual; for a small sample from where the covariance has full rank, if it ever does.
    smallest = min(5000, max(count // 5, min(width + 1, count // 2)))
    sizes = np.linspace(smallest, count, _EXTRAPOLATION_POINTS).astype(int)
    subsets = (sample[rng.choice(count, size, replace=False)] for size in sizes)
    values = [float(frechet.distance(frechet.SampleMoments(subset), reference)) for subset in subsets]
    return float(np.polynomial.polynomial.polyfit(1 / sizes, values, 1)[0])


def _pair(x: Features, y: Features) -> list[Tensor]:
    return as_samples({"x": x, "y": y}, min_count=2)


def _sums(kernel: Kernel, x: Tensor, y: Tensor) -> tuple[BlockSums, BlockSums, BlockSums]:
    sums = mmd.Mmd([kernel])
    return sums.own_sums(x)[0], sums.cross_sums(x, y)[0], sums.own_sums(y)[0]
