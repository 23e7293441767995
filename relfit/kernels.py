"""Kernels: their values, and the derivatives that Stein tests need."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from feature_extractors import InputError, check_positive_integer, to_numpy
from relfit.core.arrays import Features, as_samples
from relfit.core.tiles import Points, Tile, row_blocks
from relfit.core.whitening import Whitening

ROUNDING_STEPS = 32  # a generous count of the roundings in one kernel value
_MEDIAN_SUBSAMPLE = 450
_SORTED_AT_MOST = 50_000
_BLOCK_VALUES = 2**20
_COSINE_SCALE = 0.15


class Kernel(ABC):
    """A new kernel needs one method, `evaluate`."""

    @abstractmethod
    def evaluate(self, tile: Tile) -> Tensor:
        """A new tensor of the kernel's values, from `tile.squared_distances` or `tile.dot_products`."""

    def fitted(self, *samples: Tensor) -> Self:
        """This kernel, with whatever was left open chosen from the pooled samples."""
        return self

    def rounding_error(self, sample: Tensor) -> float:
        """How far rounding may move one value."""
        return ROUNDING_STEPS * torch.finfo(sample.dtype).eps

    def columns(self, sample: Tensor, locations: Tensor) -> Tensor:
        """k(row, location) as an (n, J) matrix, in blocks that stay in the processor's cache."""
        right = Points(locations, locations.detach().mean(0))
        side = max(256, len(locations), _BLOCK_VALUES // max(sample.shape[1], len(locations)))
        blocks = (Tile(Points(sample[rows], right.centre), right) for rows in row_blocks(len(sample), side))
        return torch.cat([self.evaluate(tile) for tile in blocks])

    def __call__(self, x: Features, y: Features) -> Tensor:
        """The whole kernel matrix of two small samples."""
        x, y = as_samples({"x": x, "y": y}, min_count=1)
        return self.fitted(x, y).columns(x, y)


@dataclass(frozen=True)
class RadialKernel(Kernel):
    """A function of |x − y|² / bandwidth². A list of bandwidths means their average kernel; None, the median."""

    bandwidth: Any = None

    def __post_init__(self) -> None:
        if self.bandwidth is None or getattr(self.bandwidth, "requires_grad", False):
            return
        try:
            given = self.bandwidth
            listed = isinstance(given, list | tuple)
            widths = np.array([to_numpy(width) for width in given] if listed else to_numpy(given), dtype=float)
        except (TypeError, ValueError):
            widths = np.array(math.nan)
        if widths.ndim > 1 or widths.size == 0 or not np.all((widths > 0) & np.isfinite(widths)):
            raise InputError(f"bandwidth must be a positive number or a list of them; got {self.bandwidth!r}.")
        object.__setattr__(self, "bandwidth", tuple(widths.tolist()) if widths.ndim else float(widths))

    @abstractmethod
    def profile(self, scaled: Tensor) -> Tensor:
        """The kernel at bandwidth 1, as a function of the squared distance."""

    @abstractmethod
    def profile_derivatives(self, scaled: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The profile, and its first and second derivatives."""

    def fitted(self, *samples: Tensor) -> Self:
        return self if self.bandwidth is not None else replace(self, bandwidth=median_distance(*samples))

    def scaled(self, factor: float | Tensor) -> Self:
        """The same kernel with its single bandwidth times `factor`, which may carry a gradient."""
        return replace(self, bandwidth=self.bandwidth * factor)

    def evaluate(self, tile: Tile) -> Tensor:
        return self.of_squared_distances(tile.squared_distances)

    def of_squared_distances(self, squared: Tensor) -> Tensor:
        return self._average(lambda width: [self.profile(squared / width**2)])[0]

    def derivatives(self, squared: Tensor) -> list[Tensor]:
        """The kernel, and its first and second derivatives with respect to the squared distance."""

        def at(width: Any) -> list[Tensor]:
            value, slope, curvature = self.profile_derivatives(squared / width**2)
            return [value, slope / width**2, curvature / width**4]

        return self._average(at)

    def _average(self, at: Callable[[Any], list[Tensor]]) -> list[Tensor]:
        if not isinstance(self.bandwidth, tuple):
            return at(self.bandwidth)
        terms = zip(*map(at, self.bandwidth), strict=True)
        return [sum(rest, first) / len(self.bandwidth) for first, *rest in terms]


@dataclass(frozen=True)
class Gaussian(RadialKernel):
    """exp(−|x − y|² / (2 bandwidth²))."""

    def profile(self, scaled: Tensor) -> Tensor:
        return _exponential(scaled * -0.5)

    def of_squared_distances(self, squared: Tensor) -> Tensor:
        if not isinstance(self.bandwidth, tuple) or squared.requires_grad:
            return super().of_squared_distances(squared)
        total = term = _exponential(squared * (-0.5 / self.bandwidth[0] ** 2))
        for wider, width in pairwise(self.bandwidth):
            if width == wider / 2:  # as by default; two squarings cost less than an exponential
                term = term.clamp_min(torch.finfo(term.dtype).tiny ** 0.125).square_().square_()
            else:
                term = _exponential(squared * (-0.5 / width**2))
            total.add_(term)
        return total.div_(len(self.bandwidth))

    def profile_derivatives(self, scaled: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value = self.profile(scaled)
        return value, value * -0.5, value * 0.25


def _exponential(powers: Tensor) -> Tensor:
    """In place. Values that underflow would take the processor's slow path, here and in every later product."""
    return powers.clamp_min_(math.log(torch.finfo(powers.dtype).tiny) / 2).exp_()


@dataclass(frozen=True)
class IMQ(RadialKernel):
    """The inverse multiquadric, (1 + |x − y|² / bandwidth²)^(−exponent). Its slow decay sees far tails."""

    exponent: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.exponent < math.inf:
            raise InputError(f"exponent must be positive, since the kernel negates it; got {self.exponent!r}.")

    def profile(self, scaled: Tensor) -> Tensor:
        return (1 + scaled) ** -self.exponent

    def profile_derivatives(self, scaled: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value = self.profile(scaled)
        slope = -self.exponent * value / (1 + scaled)
        return value, slope, -(self.exponent + 1) * slope / (1 + scaled)


@dataclass(frozen=True)
class Polynomial(Kernel):
    """(gamma x·y + coef)^degree, with gamma = 1/d unless given. The defaults are KID's kernel."""

    degree: int = 3
    gamma: float | None = None
    coef: float = 1.0

    def __post_init__(self) -> None:
        check_positive_integer("degree", self.degree)
        if not (0 <= self.coef < math.inf and (self.gamma is None or 0 < self.gamma < math.inf)):
            raise InputError(f"gamma must be positive and coef non-negative; got {self.gamma!r} and {self.coef!r}.")

    def evaluate(self, tile: Tile) -> Tensor:
        return tile.affine_dot_products(self.gamma or 1 / tile.dimension, self.coef).pow_(self.degree)

    def rounding_error(self, sample: Tensor) -> float:
        rows, gamma = sample[:: -(-len(sample) // 256)].double(), self.gamma or 1 / sample.shape[1]
        base = gamma * rows.square().sum(1).mean() + self.coef
        # Only products with a centred row are rounded in the sample's own precision.
        spread = gamma * rows.var(0, correction=0).sum()
        base_error = (
            torch.finfo(sample.dtype).eps * (spread * (base - self.coef)).sqrt() + torch.finfo(torch.float64).eps * base
        )
        return float(ROUNDING_STEPS * base_error * self.degree * base ** (self.degree - 1))


@dataclass(frozen=True)
class Whitened(Kernel):
    """The kernel of `compare`: a Gaussian one, on features that are whitened on the real rows.

    It sees faults in the directions in which real rows vary little, and no column's unit matters to it. Pass it to
    `rel_mmd`, `rank` or `mmd_test`, which fit it on rows that they do not test.
    """

    def evaluate(self, tile: Tile) -> Tensor:
        raise InputError("relfit.Whitened() does not suit this test. Use it with rel_mmd, rank or mmd_test.")

    def __call__(self, x: Features, y: Features) -> Tensor:
        """The whole kernel matrix of two small samples, whitened on `y`."""
        x, y = as_samples({"x": x, "y": y}, min_count=2, keep_layers=True)
        whitening = Whitening.fitted(y)
        return kernel_in_view(whitening, x, y).columns(whitening(x), whitening(y))


def kernel_in_view(whitening: Whitening, *samples: Tensor) -> Gaussian:
    """Between directions with the cosine c, it is exp((c − 1) / 0.15). A wider one lets a collapsed model win."""
    if whitening.keeps_directions:
        return Gaussian(_COSINE_SCALE**0.5)
    return default_kernel(*map(whitening, samples))


def default_kernel(*samples: Tensor) -> Gaussian:
    """Three Gaussians, at 1, ½ and ¼ of the median distance: the narrow ones see local faults."""
    median = median_distance(*samples)
    return Gaussian((median, median / 2, median / 4))


def check_kernel(kernel: object) -> Kernel | None:
    """None stands for the three Gaussians on the plain features."""
    if isinstance(kernel, str) and kernel in ("whitened", "plain"):
        return Whitened() if kernel == "whitened" else None
    if kernel is not None and not isinstance(kernel, Kernel):
        raise InputError(
            f"kernel must be a kernel object, such as relfit.Gaussian(), or 'whitened' or 'plain'; got {kernel!r}."
        )
    return kernel


def is_whitened(kernel: object) -> bool:
    """Of the option of a job that gives a verdict, which is whitened unless another is asked for."""
    return kernel is None or isinstance(check_kernel(kernel), Whitened)


def choose_kernel(kernel: object, samples: Sequence[Tensor], default: Callable[..., Kernel]) -> Kernel:
    given = check_kernel(kernel)
    return default(*samples) if given is None else given.fitted(*samples)


def as_radial(kernel: object, purpose: str) -> RadialKernel:
    if kernel is not None and not isinstance(kernel, RadialKernel):
        raise InputError(f"{purpose} needs a radial kernel, relfit.Gaussian() or relfit.IMQ(); got {kernel!r}.")
    return kernel or Gaussian()


def median_distance(*samples: Tensor) -> float:
    """The median non-zero distance in a pooled subsample, or 1 if all its rows are equal."""
    pooled = torch.cat([spread_rows(sample, max(16, _MEDIAN_SUBSAMPLE // len(samples))) for sample in samples])
    points = Points(pooled, pooled.mean(0))
    squared = Tile(points, points).squared_distances
    rounding = ROUNDING_STEPS * torch.finfo(pooled.dtype).eps * (points.squared_norms[:, None] + points.squared_norms)
    distinct = squared.numpy(force=True)[(squared > rounding).triu_(1).numpy(force=True)]  # torch is slow at masks
    return math.sqrt(np.median(distinct)) if len(distinct) else 1.0


def spread_rows(sample: Tensor, count: int) -> Tensor:
    """Evenly spaced rows along a fixed random direction: unlike a random draw, the same in any row order."""
    if len(sample) <= count:
        return sample
    rng = np.random.default_rng(0)
    if len(sample) > _SORTED_AT_MOST:
        sample = sample[rng.choice(len(sample), _SORTED_AT_MOST, replace=False)]
    ranks = ((np.arange(count) + 0.5) * len(sample) / count).astype(int)
    middle = sample[:, max(0, sample.shape[1] // 2 - 32) :][:, :64]  # enough to order the rows by
    direction = torch.from_numpy(rng.standard_normal(middle.shape[1])).to(sample)
    return sample[(middle @ direction).argsort()[ranks]]
