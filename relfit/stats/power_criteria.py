"""Power criteria as functions of one location: maps of where a model fails."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from relfit.core.estimate import power_criterion
from relfit.core.tiles import row_blocks, tile_grid, tile_side
from relfit.core.validation import Features, Paired, as_locations, as_samples, check_pairing, isolated
from relfit.discrepancies import ume
from relfit.kernels import Gaussian, Kernel, RadialKernel, as_radial, choose_kernel
from relfit.stein import finite_set
from relfit.stein.models import DensityModel, as_conditional_data, as_data, score
from relfit.stein.operator import stein_features, stein_matrix

_BLOCK_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class PowerCriterion:
    """Call it with locations (J, d) for the criterion at each, taken alone.

    It is a picture, not a test: its peak was picked by looking, so confirm it on fresh data.
    """

    name: str
    relative: bool  # positive where Q fits better and negative where P does; otherwise high where the model fails
    samples: dict[str, Tensor] = field(repr=False)  # the data, in the space of the locations
    evaluate: Callable[[Tensor], Tensor] = field(repr=False)

    @isolated()
    def __call__(self, locations: Features) -> np.ndarray:
        like = next(iter(self.samples.values()))
        at = as_locations(locations[:, None] if getattr(locations, "ndim", None) == 1 else locations, like)
        blocks = row_blocks(len(at), max(1, _BLOCK_VALUES // len(like)))
        return torch.cat([self.evaluate(at[rows]) for rows in blocks]).numpy(force=True)


@isolated()
def rel_ume_criterion(
    p: Features,
    q: Features,
    reference: Features,
    *,
    kernel: Kernel | None = None,
    paired: Paired = None,
    regularizer: float = 1e-3,
) -> PowerCriterion:
    """Where each of two samples has the more nearly right probability mass.

    `regularizer` is added to the standard deviation, so that the criterion fades far from the data.
    """
    samples = as_samples({"p": p, "q": q, "reference": reference})
    check_pairing(paired, {"p": len(samples[0]), "q": len(samples[1])}, len(samples[2]))
    fitted = choose_kernel(kernel, samples, Gaussian().fitted)

    def evaluate(locations: Tensor) -> Tensor:
        responses = [ume.Responses.one_by_one(fitted.columns(sample, locations)) for sample in samples]
        of_p, of_q = ume.estimates(responses, paired_rows=paired == "all")
        return power_criterion(of_p, of_q, paired, regularizer)

    return PowerCriterion("Rel-UME", True, dict(zip(("P", "Q", "data"), samples, strict=True)), evaluate)


@isolated()
def rel_fssd_criterion(
    p: DensityModel,
    q: DensityModel,
    reference: Features,
    *,
    kernel: RadialKernel | None = None,
    regularizer: float = 1e-3,
) -> PowerCriterion:
    """Where each of two densities has the more nearly right shape."""
    data = as_data(reference, "reference")
    models = score(p, data, "p"), score(q, data, "q")
    fitted = as_radial(kernel, "A Stein test").fitted(models[0].points)

    def at(location: Tensor) -> Tensor:
        of_p, of_q = (finite_set.row_means(stein_features(model, fitted, location[None])) for model in models)
        return finite_set.criterion_of(of_p - of_q, regularizer)

    return PowerCriterion(
        "Rel-FSSD", True, {"data": models[0].points}, lambda locations: torch.stack([at(v) for v in locations])
    )


@isolated()
def fscd_criterion(
    model: DensityModel,
    x: Features,
    y: Features,
    *,
    kernel_x: Kernel | None = None,
    kernel_y: RadialKernel | None = None,
    regularizer: float = 1e-3,
) -> PowerCriterion:
    """For which x a conditional density fits badly."""
    x, y = as_conditional_data(x, y)
    data, x = score(model, y, "model", x), x.double()
    on_x = choose_kernel(kernel_x, [x], Gaussian().fitted)
    matrix = stein_matrix(data, as_radial(kernel_y, "kernel_y").fitted(data.points))

    def evaluate(locations: Tensor) -> Tensor:
        responses = on_x.columns(x, locations)
        weighted = torch.zeros_like(responses)
        for rows, columns in tile_grid(len(x), len(x), tile_side(x) // 2):
            tile = matrix(rows, columns)
            weighted[rows] += (tile.fill_diagonal_(0) if rows == columns else tile) @ responses[columns]
        return finite_set.criterion_of(responses * weighted / ((len(x) - 1) * y.shape[1]), regularizer)

    return PowerCriterion("FSCD", False, {"x": x}, evaluate)
