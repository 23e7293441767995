"""The Fréchet distance between Gaussians fitted to two samples. On Inception's features it is FID.

With L Lᵀ = Σ_R, the trace of (Σ_P Σ_R)^½ is the sum of the roots of the eigenvalues of Lᵀ Σ_P L. That
matrix is symmetric, so the result is real whatever the ranks, and no matrix square root is needed.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce

import scipy.linalg
import torch
from torch import Tensor

from relfit.core.estimate import Estimate
from relfit.core.tiles import row_blocks, row_products

_EPSILON = torch.finfo(torch.float64).eps
_BLOCK_ROWS = 2048
_PANEL = 128
_LARGE_MATRIX = 256


@dataclass(frozen=True, eq=False)
class Factor:
    """L (d, rank), with L Lᵀ a covariance. It is lower triangular, or else its columns are orthogonal."""

    matrix: Tensor
    triangular: bool

    @classmethod
    def of(cls, covariance: Tensor) -> "Factor":
        lower, failed = torch.linalg.cholesky_ex(covariance)
        if not failed and lower.diagonal().min() > 1e-5 * lower.diagonal().max():
            return cls(lower, triangular=True)
        variances, axes = _principal_axes(covariance)
        return cls(axes * variances.sqrt(), triangular=False)

    def whitened(self, directions: Tensor) -> Tensor:
        """(L⁺)ᵀ directions."""
        if self.triangular:
            return torch.linalg.solve_triangular(self.matrix.T, directions, upper=True)
        return self.matrix / self.matrix.square().sum(0) @ directions

    def around(self, covariance: Tensor) -> Tensor:
        """Lᵀ covariance L. Only its lower triangle is filled in, which is all that `eigh` reads."""
        if not self.triangular:
            return _symmetric_product(self.matrix, covariance @ self.matrix)
        half = torch.zeros_like(covariance)
        panels = [(panel, slice(panel.start, None)) for panel in row_blocks(len(half), _PANEL)]
        for panel, below in panels:  # skipping L's zeros saves two thirds of the work
            half[below, panel] = covariance[below, below] @ self.matrix[below, panel]
        for panel, below in panels:  # in place: no later panel reads these rows
            half[panel, : panel.stop] = self.matrix[below, panel].T @ half[below, : panel.stop]
        return half


class Moments:
    """A mean and a covariance, in float64."""

    is_wide = False  # from no more rows than features

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        self.mean, self.covariance = mean.double(), covariance.double()

    @property
    def total_variance(self) -> Tensor:
        return self.covariance.trace()

    @cached_property
    def factor(self) -> Factor:
        return Factor.of(self.covariance)

    def projected(self, factor: Factor) -> Tensor:
        return factor.around(self.covariance)


class SampleMoments(Moments):
    """A sample's moments. With fewer rows than features, no d × d matrix is ever formed."""

    def __init__(self, sample: Tensor) -> None:
        self.sample = sample
        self.is_wide = len(sample) <= sample.shape[1]
        blocks = row_blocks(len(sample), _BLOCK_ROWS)
        self.mean = torch.stack([sample[rows].double().sum(0) for rows in blocks]).sum(0) / len(sample)

    def centred_blocks(self) -> Iterator[Tensor]:
        for rows in row_blocks(len(self.sample), _BLOCK_ROWS):
            yield self.sample[rows].to(torch.float64, copy=True).sub_(self.mean)

    @cached_property
    def covariance(self) -> Tensor:  # type: ignore[override]
        return self._scatter(self.centred_blocks())

    @property
    def total_variance(self) -> Tensor:
        if not self.is_wide:
            return super().total_variance
        return (self.sample - self.mean).square().sum() / (len(self.sample) - 1)

    @cached_property
    def factor(self) -> Factor:
        if not self.is_wide:
            return Factor.of(self.covariance)
        root = (self.sample - self.mean).T / (len(self.sample) - 1) ** 0.5
        return Factor(root @ _principal_axes(_symmetric_product(root, root))[1], triangular=False)

    def projected(self, factor: Factor) -> Tensor:
        if not self.is_wide:
            return super().projected(factor)
        return self._scatter(block @ factor.matrix for block in self.centred_blocks())

    def _scatter(self, blocks: Iterable[Tensor]) -> Tensor:
        products = (_symmetric_product(block, block) for block in blocks)
        return reduce(Tensor.add_, products) / (len(self.sample) - 1)


def distance(model: Moments, reference: Moments) -> Tensor:
    eigenvalues = _product_eigenvalues(model, reference)
    return _distance(model, reference, eigenvalues[_above_rounding(eigenvalues)].sqrt())


def estimate(model: SampleMoments, reference: Moments, *, unfitted: bool = False) -> Estimate:
    """The distance, with its influences by the delta method. A reference that is only moments has none.

    With `unfitted`, each influence is what the row would have if the covariance had been fitted without it.
    """
    eigenvalues, axes = _principal_axes(model.projected(reference.factor))
    singular_values = eigenvalues.sqrt()
    shift = model.mean - reference.mean
    scale = shift.square().sum() + model.total_variance + reference.total_variance
    means_rounding = torch.finfo(model.sample.dtype).eps * model.mean.norm()
    value = _distance(model, reference, singular_values)
    variances = singular_values if unfitted else None
    influence = _influence(model, shift, reference.factor.matrix @ (axes / singular_values.sqrt()), variances)
    rounding_error = _EPSILON**0.5 * scale + means_rounding**2
    of_reference = influence.new_zeros(2)
    if isinstance(reference, SampleMoments):
        of_reference = _influence(
            reference, -shift, reference.factor.whitened(axes * singular_values.sqrt()), variances
        )
    return Estimate(
        value=value,
        model_influence=influence,
        reference_influence=of_reference,
        variance_slope=influence.var() / len(influence) / (value + rounding_error).clamp_min(1e-300),
        rounding_error=rounding_error,
    )


def _product_eigenvalues(model: Moments, reference: Moments) -> Tensor:
    """Of Σ_P Σ_R. On a CPU, one LAPACK routine that torch does not offer takes all the steps, and is faster."""
    if model.mean.device.type == "cpu" and not (model.is_wide or reference.is_wide):
        matrices = (moments.covariance.numpy().T for moments in (model, reference))
        with suppress(scipy.linalg.LinAlgError):  # Σ_R is singular
            return torch.from_numpy(scipy.linalg.eigvalsh(*matrices, type=2, driver="gv", check_finite=False))
    return torch.linalg.eigvalsh(model.projected(reference.factor))


def _distance(model: Moments, reference: Moments, singular_values: Tensor) -> Tensor:
    spread = model.total_variance + reference.total_variance - 2 * singular_values.sum()
    return (model.mean - reference.mean).square().sum() + spread.clamp_min(0)


def _influence(moments: SampleMoments, shift: Tensor, transport_root: Tensor, variances: Tensor | None) -> Tensor:
    """2 shift·x + |x|² − |x T|² for each centred row x.

    A row pulls the covariance towards itself, which shrinks its |x T|² by about half its leverage h. Heavy-tailed
    features have a few rows with much of both. Given the `variances` of x T's columns, 1 + h/2 undoes that.
    """
    # Only the variance depends on this, the largest product, so the sample's own precision will do.
    root = transport_root.T.to(moments.sample.dtype).contiguous()
    parts = []
    for block in moments.centred_blocks():
        squares = row_products(block.to(root.dtype), root).double().square_()
        leverage = 0 if variances is None else squares @ (1 / variances) / (len(moments.sample) - 1)
        parts.append(2 * (block @ shift) + block.norm(dim=1).square() - squares.sum(1) * (1 + leverage / 2))
    return torch.cat(parts)


def _principal_axes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.device.type == "cpu" and len(matrix) >= _LARGE_MATRIX:  # SciPy's LAPACK is a third faster there
        eigenvalues, axes = map(torch.from_numpy, scipy.linalg.eigh(matrix.numpy(), driver="evd", check_finite=False))
    else:
        eigenvalues, axes = torch.linalg.eigh(matrix)
    kept = _above_rounding(eigenvalues)
    return eigenvalues[kept], axes[:, kept]


def _above_rounding(ascending: Tensor) -> Tensor:
    """A zero eigenvalue comes out near 1e-16 of the largest, and its root would be a visible 1e-8."""
    return ascending > 8 * _EPSILON * ascending[-1:].clamp_min(0)


def _symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ right, known to be symmetric, for little more than half the work."""
    product = left.new_zeros(left.shape[1], left.shape[1])
    for panel in row_blocks(left.shape[1], _PANEL):
        product[panel, : panel.stop] = left[:, panel].T @ right[:, : panel.stop]
        product[: panel.start, panel] = product[panel, : panel.start].T
    return product
