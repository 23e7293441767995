"""The unnormalised mean embedding statistic: the witness function's mean square at a few locations."""

import math
from functools import cached_property

import torch
from torch import Tensor

from relfit.core.estimate import Estimate
from relfit.kernels import ROUNDING_STEPS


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


def estimate(model: Responses, reference: Responses, *, paired_rows: bool = False) -> Estimate:
    witness = model.mean - reference.mean
    bias = _trace(model.covariance) / model.count + _trace(reference.covariance) / reference.count
    if paired_rows:
        bias = bias - 2 * _trace(_covariance(model.centred, reference.centred)) / model.count
    own = model.covariance.square().sum((-2, -1)) / model.count**2
    cross = (model.covariance * reference.covariance).sum((-2, -1)) / (model.count * reference.count)
    spread = (model.covariance * witness[..., None, :]).sum(-1)
    witness_error = model.precision * (model.mean.abs() + reference.mean.abs()).detach()
    return Estimate(
        value=witness.square().sum(-1) - bias,
        model_influence=model.along(2 * witness),
        reference_influence=reference.along(-2 * witness),
        second_order=2 * own + 4 * cross,
        variance_slope=4 * spread.square().sum(-1) / (spread * witness).sum(-1).clamp_min(1e-300) / model.count,
        rounding_error=(witness_error * (2 * witness.detach().abs() + witness_error)).sum(-1),
    )


def estimates(responses: list[Responses], *, paired_rows: bool = False) -> list[Estimate]:
    """One for each model. The reference's responses come last."""
    return [estimate(model, responses[-1], paired_rows=paired_rows) for model in responses[:-1]]


def _covariance(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[-1] == 1:  # a batch of 1 × 1 matrix products is far slower
        return (left * right).sum(0)[..., None] / (len(left) - 1)
    return torch.einsum("n...j,n...k->...jk", left, right) / (len(left) - 1)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)
