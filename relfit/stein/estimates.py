"""Any number of density models against one reference sample."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from relfit.core.arrays import Features
from relfit.core.estimate import Estimate
from relfit.core.splits import Rng, as_generator
from relfit.core.tile_sums import Block, Matrix, sum_symmetric
from relfit.discrepancies.standings import Measurement
from relfit.discrepancies.ume import RANDOM_LOCATIONS
from relfit.kernels import Kernel, as_radial
from relfit.stein import finite_set
from relfit.stein.chains import dependence_warnings
from relfit.stein.models import DensityModel, Scored, as_data, score
from relfit.stein.operator import stein_matrix

DENSITY_METRICS = ("ksd", "fssd")
_TRUSTED_ROWS = 50


def measure_densities(
    models: Mapping[str, DensityModel], reference: Features, metric: str, kernel: object, rng: Rng
) -> Measurement:
    radial = as_radial(kernel, "A Stein test")
    scored, warnings = score_all(models, reference)
    points = scored[0].points
    fitted, locations = radial.fitted(points), None
    if metric == "ksd":
        estimates = u_statistics([stein_matrix(model, fitted) for model in scored], points)
    else:
        locations = finite_set.random_locations(points, RANDOM_LOCATIONS, as_generator(rng))
        estimates = finite_set.estimates(scored, fitted, locations)
    return density_measurement(dict(zip(models, estimates, strict=True)), fitted, locations, warnings)


def density_measurement(
    estimates: dict[str, Estimate], kernel: Kernel, locations: Tensor | None, warnings: tuple[str, ...]
) -> Measurement:
    count = next(iter(estimates.values())).count
    if count < _TRUSTED_ROWS:
        warnings += (
            f"Only {count} rows were tested. Under {_TRUSTED_ROWS}, relative Stein tests reject a little too often: "
            "about 7% of the time at α = 5%.",
        )
    return Measurement(estimates, kernel, locations, warnings=warnings)


def score_all(models: Mapping[str, DensityModel], reference: Features) -> tuple[list[Scored], tuple[str, ...]]:
    data = as_data(reference, "reference")
    scored = [score(model, data, name) for name, model in models.items()]
    return scored, sum((model.warnings for model in scored), dependence_warnings(scored[0]))


def u_statistics(matrices: Sequence[Matrix], like: Tensor) -> list[Estimate]:
    count, products = len(like), like.new_zeros(len(matrices), len(matrices))

    def add_products(block: Block) -> None:
        # Relative to the first model: only differences matter, and close models' would be lost to rounding.
        differences = (torch.stack(list(block.values)) - block.values[0]).flatten(1)
        products.add_(differences @ differences.T, alpha=block.copies)

    means = torch.stack([sums.row_means() for sums in sum_symmetric(matrices, like, add_products)])
    relative = means - means[0]
    gram = products / (count * (count - 1)) - relative.mean(1).outer(relative.mean(1)) - 2 * relative.cov()
    return finite_set.stein_estimates(list(means), gram)
