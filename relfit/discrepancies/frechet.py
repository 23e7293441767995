"""The Fréchet distance between Gaussians fitted to two samples. On Inception's features it is FID.

With L Lᵀ = Σ_R, the trace of (Σ_P Σ_R)^½ is the sum of the roots of the eigenvalues of Lᵀ Σ_P L. That
matrix is symmetric, so the result is real whatever the ranks, and no matrix square root is needed.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import scipy.linalg
import torch
from torch import Tensor

from relfit.core.estimate import Estimate, Influence
from relfit.core.tiles import PANEL, mirror_panels, row_blocks, row_products, scatter

_EPSILON = torch.finfo(torch.float64).eps
BLOCK_ROWS = 1536  # larger float64 blocks are mapped afresh by the allocator each time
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

    def times(self, directions: Tensor) -> Tensor:
        """The product L @ directions."""
        if not self.triangular:
            return self.matrix @ directions
        panels = row_blocks(len(self.matrix), 2 * PANEL)
        return torch.cat([self.matrix[panel, : panel.stop] @ directions[: panel.stop] for panel in panels])

    def whitened(self, directions: Tensor) -> Tensor:
        """The product (L⁺)ᵀ @ directions, where L⁺ is the pseudo-inverse."""
        if self.triangular:
            return torch.linalg.solve_triangular(self.matrix.T, directions, upper=True)
        return self.matrix / self.matrix.square().sum(0) @ directions

    def project(self, rows: Tensor) -> Tensor:
        """The product rows @ L."""
        if not self.triangular:
            return rows @ self.matrix
        panels = row_blocks(len(self.matrix), 2 * PANEL)
        return torch.cat([rows[:, panel.start :] @ self.matrix[panel.start :, panel] for panel in panels], 1)

    def around(self, covariance: Tensor) -> Tensor:
        """The product Lᵀ @ covariance @ L."""
        if not self.triangular:
            return self.matrix.T @ (covariance @ self.matrix)
        half = torch.zeros_like(covariance)
        panels = [(panel, slice(panel.start, None)) for panel in row_blocks(len(half), PANEL)]
        for panel, below in panels:  # skipping L's zeros saves two thirds of the work
            half[below, panel] = covariance[below, below] @ self.matrix[below, panel]
        for panel, below in panels:  # in place: no later panel reads these rows
            half[panel, : panel.stop] = self.matrix[below, panel].T @ half[below, : panel.stop]
        return mirror_panels(half)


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

    def __init__(self, sample: Tensor, parts: Sequence["SampleMoments"] = ()) -> None:
        """If the sample's rows are divided among some `parts`, its covariance comes from theirs."""
        self.sample, self._parts = sample, parts
        self.is_wide = len(sample) <= sample.shape[1]
        blocks = row_blocks(len(sample), BLOCK_ROWS)
        self.mean = torch.stack([sample[rows].double().sum(0) for rows in blocks]).sum(0) / len(sample)

    def centred_blocks(self) -> Iterator[Tensor]:
        for rows in row_blocks(len(self.sample), BLOCK_ROWS):
            yield self.sample[rows].to(torch.float64, copy=True).sub_(self.mean)

    @cached_property
    def covariance(self) -> Tensor:  # type: ignore[override]
        if not self._parts:
            return self._covariance_of(self.centred_blocks())
        shifts = torch.stack([(part.mean - self.mean) * len(part.sample) ** 0.5 for part in self._parts])
        total = shifts.T @ shifts
        for part in self._parts:
            total.add_(part.covariance, alpha=len(part.sample) - 1)
        return total.div_(len(self.sample) - 1)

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
        return Factor(root @ _principal_axes(scatter([root]))[1], triangular=False)

    def projected(self, factor: Factor) -> Tensor:
        if not self.is_wide:
            return super().projected(factor)
        return self._covariance_of(block @ factor.matrix for block in self.centred_blocks())

    def _covariance_of(self, blocks: Iterable[Tensor]) -> Tensor:
        return scatter(blocks).div_(len(self.sample) - 1)


def distance(model: Moments, reference: Moments) -> Tensor:
    return of_singular_values(
        model.mean, model.total_variance, reference, roots(_product_eigenvalues(model, reference))
    )


def estimate(model: SampleMoments, reference: Moments, *, unfitted: bool = False) -> Estimate:
    """The distance, with its influences by the delta method. A reference that is only moments has none.

    With `unfitted`, each influence is what the row would have if the covariance had been fitted without it.
    """
    eigenvalues, axes = _principal_axes(model.projected(reference.factor))
    singular_values = eigenvalues.sqrt()
    shift = model.mean - reference.mean
    scale = shift.square().sum() + model.total_variance + reference.total_variance
    means_rounding = torch.finfo(model.sample.dtype).eps * model.mean.norm()
    value = of_singular_values(model.mean, model.total_variance, reference, singular_values)
    variances = singular_values if unfitted else None
    influence = _influence(model, shift, reference.factor.times(axes / singular_values.sqrt()), variances)
    rounding_error = _EPSILON**0.5 * scale + means_rounding**2
    slope, of_reference = influence.var() / len(influence) / (value + rounding_error).clamp_min(1e-300), None
    if isinstance(reference, SampleMoments):
        transport_root = reference.factor.whitened(axes * singular_values.sqrt())
        # A rare kind adds (√share − √real share)², so none is as far off as four times too much, not twice.
        of_reference = Influence(_influence(reference, -shift, transport_root, variances), tail_factor=2.0)
    of_model = Influence(influence, variance_slope=slope)
    return Estimate.of_distance(value, of_model, of_reference, rounding_error=rounding_error)


def _product_eigenvalues(model: Moments, reference: Moments) -> Tensor:
    """Solves the eigenproblem of Σ_P Σ_R. On a CPU, a LAPACK routine that torch does not offer is faster."""
    if model.mean.device.type == "cpu" and not (model.is_wide or reference.is_wide):
        matrices = (moments.covariance.numpy().T for moments in (model, reference))
        with suppress(scipy.linalg.LinAlgError):  # Σ_R is singular
            return torch.from_numpy(scipy.linalg.eigvalsh(*matrices, type=2, driver="gv", check_finite=False))
    return symmetric_eigenvalues(model.projected(reference.factor))


def symmetric_eigenvalues(matrix: Tensor) -> Tensor:
    if _suits_scipy(matrix):
        return torch.from_numpy(_lapack_eigh(matrix, eigvals_only=True))
    return torch.linalg.eigvalsh(matrix)


def of_singular_values(mean: Tensor, total_variance: Tensor, reference: Moments, singular_values: Tensor) -> Tensor:
    spread = total_variance + reference.total_variance - 2 * singular_values.sum()
    return (mean - reference.mean).square().sum() + spread.clamp_min(0)


def _influence(moments: SampleMoments, shift: Tensor, transport_root: Tensor, variances: Tensor | None) -> Tensor:
    """2 shift·x + |x|² − |x T|² for each centred row x.

    A row pulls the covariance towards itself, which shrinks its |x T|² by about half its leverage h. Heavy-tailed
    features have a few rows with much of both. Given the `variances` of x T's columns, 1 + h/2 undoes that.
    """
    # Only the variance depends on these, the largest products, so the sample's own precision will do.
    sample = moments.sample
    root, mean, shift = transport_root.T.to(sample.dtype).contiguous(), moments.mean.to(sample), shift.to(sample)
    parts = []
    for rows in row_blocks(len(sample), 2 * BLOCK_ROWS):
        block = sample[rows] - mean
        squares = row_products(block, root).square_()
        leverage = 0 if variances is None else squares @ (1 / variances).to(sample) / (len(sample) - 1)
        parts.append(2 * (block @ shift) + block.square_().sum(1) - squares.sum(1) * (1 + leverage / 2))
    return torch.cat(parts).double()


def _principal_axes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if _suits_scipy(matrix):
        eigenvalues, axes = map(torch.from_numpy, _lapack_eigh(matrix, eigvals_only=False))
    else:
        eigenvalues, axes = torch.linalg.eigh(matrix)
    kept = _above_rounding(eigenvalues)
    return eigenvalues[kept], axes[:, len(kept) - int(kept.sum()) :]


def roots(eigenvalues: Tensor) -> Tensor:
    return eigenvalues[_above_rounding(eigenvalues)].sqrt()


def _above_rounding(ascending: Tensor) -> Tensor:
    """A zero eigenvalue comes out near 1e-16 of the largest, and its root would be a visible 1e-8."""
    return ascending > 8 * _EPSILON * ascending[-1:].clamp_min(0)


def _suits_scipy(matrix: Tensor) -> bool:
    """For large matrices on a CPU, its routines are up to a third faster than torch's."""
    return matrix.device.type == "cpu" and len(matrix) >= _LARGE_MATRIX


def _lapack_eigh(matrix: Tensor, *, eigvals_only: bool) -> Any:
    """LAPACK takes the transpose without reordering it, and works faster from a lower triangle than an upper one."""
    return scipy.linalg.eigh(matrix.numpy().T, lower=True, eigvals_only=eigvals_only, driver="evd", check_finite=False)
