"""The unnormalised mean embedding statistic (UME): how much two samples differ around a few locations.

A row's responses at the locations v₁…v_J are ψ(t) = (k(t, v₁), …, k(t, v_J)) / √J. With their means μ and
covariances C in the model's m rows and the reference's l, the witness δ = μ_P − μ_R gives

    UME² = |δ|² − tr C_P / m − tr C_R / l            the traces remove the bias of |δ|²
    a_i  = 2 δ·ψ(x_i),   b_k = −2 δ·ψ(z_k)           the influences
    w    = 2 |C_P|² / m² + 4 tr(C_P C_R) / (m l)     the second-order variance

Rows that are paired with the reference's put 2 tr C_PR / m back into the value.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from relfit.core.class_average import ByModel, estimate_by_class
from relfit.core.estimate import DistanceReading, Estimate, Influence, as_root, unit_totals
from relfit.core.readings import mended
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle, hold_out, one_of_each_group
from relfit.core.tiles import scatter
from relfit.discrepancies.standings import Measurement
from relfit.kernels import ROUNDING_STEPS, Gaussian, choose_kernel

RANDOM_LOCATIONS = 40


class Responses:
    """A sample's kernel values at J locations, (n, J). With (n, sets, J), those of many sets of locations."""

    def __init__(self, columns: Tensor) -> None:
        self.count, self.location_count = len(columns), columns.shape[-1]
        self.precision = ROUNDING_STEPS * torch.finfo(columns.dtype).eps
        scaled = columns.to(torch.float64, copy=True).div_(math.sqrt(self.location_count))
        self.mean = scaled.mean(0)
        self.centred = scaled.sub_(self.mean)

    @classmethod
    def one_by_one(cls, columns: Tensor) -> "Responses":
        """Each location as a set of its own."""
        return cls(columns[:, :, None])

    @cached_property
    def covariance(self) -> Tensor:
        return _covariance(self.centred, self.centred)

    def along(self, direction: Tensor) -> Tensor:
        if self.location_count == 1:
            return self.centred[..., 0] * direction[..., 0]
        return torch.einsum("n...j,...j->n...", self.centred, direction)


def estimate(
    model: Responses, reference: Responses, *, paired_rows: bool = False, groups: Sequence[Tensor | None] = (None, None)
) -> Estimate:
    witness = model.mean - reference.mean
    bias = if_kept = _trace(model.covariance) / model.count + _trace(reference.covariance) / reference.count
    if paired_rows:
        bias = bias - 2 * _trace(_covariance(model.centred, reference.centred)) / model.count
    if any(of_rows is not None for of_rows in groups):
        bias = unit_totals([model.centred, -reference.centred], groups).square().sum((0, -1))
    within = model.covariance.square().sum((-2, -1)) / model.count**2
    cross = (model.covariance * reference.covariance).sum((-2, -1)) / (model.count * reference.count)
    spread = (model.covariance * witness[..., None, :]).sum(-1)
    witness_error = model.precision * (model.mean.abs() + reference.mean.abs()).detach()
    slope = 4 * spread.square().sum(-1) / (spread * witness).sum(-1).clamp_min(1e-300) / model.count
    of_reference = 2 * reference.covariance.square().sum((-2, -1)) / reference.count**2
    return Estimate.of_distance(
        witness.square().sum(-1) - bias,
        Influence(model.along(2 * witness), second_order=as_root(2 * within + 4 * cross), variance_slope=slope),
        Influence(reference.along(-2 * witness), second_order=as_root(of_reference)),
        rounding_error=(witness_error * (2 * witness.detach().abs() + witness_error)).sum(-1),
        readings={} if bias is if_kept else {DistanceReading.FIXED_LIST: bias - if_kept},
    )


def estimates(columns: Samples, responses: Callable[[Tensor], Responses] = Responses) -> dict[str, Estimate]:
    """Each model's UME, from every set's kernel values at the locations."""

    def estimator(part: Samples) -> list[ByModel]:
        reference, by_model = responses(part.reference), {}
        for name, model in part.models.items():
            groups = part.groups_of(name), part.groups_of(part.reference_name)
            by_model[name] = estimate(responses(model), reference, paired_rows=part.paired == "all", groups=groups)
        return [by_model]

    return estimate_by_class(columns, estimator)[0]


def measure_at(samples: Samples, locations: Tensor, kernel: object) -> Measurement:
    fitted = choose_kernel(kernel, samples.all, Gaussian().fitted)
    columns = samples.map(partial(fitted.columns, locations=locations))
    return Measurement(mended(estimates(columns), columns), fitted, locations)


def measure_at_random(samples: Samples, count: int, kernel: object, shuffle: Shuffle) -> Measurement:
    """At `count` reference rows, which are then held out."""
    counts = {samples.reference_name: count}
    locations = samples.reference[one_of_each_group(samples, samples.reference_name, shuffle)[:count]]
    fitted = choose_kernel(kernel, samples.all, Gaussian().fitted)
    columns = hold_out(samples.map(partial(fitted.columns, locations=locations)), counts, shuffle)
    centre = columns.reference.double().mean(0)
    by_location = {name: (model.double().mean(0) - centre).square() for name, model in columns.models.items()}
    return Measurement(mended(estimates(columns), columns), fitted, locations, values_by_location=by_location)


def _covariance(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[-1] == 1:  # a batch of 1 × 1 matrix products is far slower
        return (left * right).sum(0)[..., None] / (len(left) - 1)
    if left is right and left.ndim == 2 and not left.requires_grad:
        return scatter([left]) / (len(left) - 1)
    return torch.einsum("n...j,n...k->...jk", left, right) / (len(left) - 1)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)
