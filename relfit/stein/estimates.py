"""Any number of density models against one reference sample, over all pairs of rows or at a finite set of locations."""

from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from feature_extractors import check_positive_integer
from relfit.core.arrays import Features, as_locations
from relfit.core.estimate import Estimate, Influence, regularized_ratio
from relfit.core.outcomes import Alternative
from relfit.core.splits import Rng, Shuffle, as_generator, training_split
from relfit.core.tiles import Block, Matrix, sum_symmetric
from relfit.discrepancies.standings import Measurement
from relfit.discrepancies.ume import RANDOM_LOCATIONS
from relfit.kernels import Kernel, RadialKernel, as_radial
from relfit.locations.gradient import Setting, bandwidth_grid, climb, screened_starts, towards
from relfit.stein.chains import dependence_warnings
from relfit.stein.models import DensityModel, Scored, as_data, score
from relfit.stein.operator import stein_features, stein_matrix

DENSITY_METRICS = ("ksd", "fssd")
_TRUSTED_ROWS = 50
REGULARIZER = 1e-3
_BANDWIDTH_FACTORS = (2, 1, 1 / 2, 1 / 4)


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
        locations = random_locations(points, RANDOM_LOCATIONS, as_generator(rng))
        estimates = fssd_estimates(scored, fitted, locations)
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
    return stein_estimates(list(means), gram)


def row_means(features: Tensor) -> Tensor:
    """For each row i, the mean of τ_i·τ_j over the other rows. Their mean is the U-statistic."""
    return (features @ features.sum(0) - features.square().sum(1)) / (len(features) - 1)


def criterion_of(means: Tensor, regularizer: float) -> Tensor:
    """A U-statistic over the standard deviation of its influences, from its kernel's row means (n, ...)."""
    return regularized_ratio(means.mean(0), 4 * means.var(0), regularizer)


def fssd_estimates(models: Sequence[Scored], kernel: RadialKernel, locations: Tensor) -> list[Estimate]:
    features = [stein_features(model, kernel, locations) for model in models]
    centred = [of_model - of_model.mean(0) for of_model in features]
    gram = torch.stack([torch.stack([_centred_product(a, b) for b in centred]) for a in centred])
    return stein_estimates([row_means(of_model) for of_model in features], gram)


def _centred_product(left: Tensor, right: Tensor) -> Tensor:
    """The mean product of two doubly centred kernel matrices, which is a squared cross-covariance."""
    if left.shape[1] > len(left):
        return ((left @ left.T) * (right @ right.T)).mean()
    return (left.T @ right / len(left)).square().sum()


def stein_estimates(means: Sequence[Tensor], gram: Tensor) -> list[Estimate]:
    """From each model's row means, and the mean products of the models' doubly centred kernel matrices."""
    count = len(means[0])
    eigenvalues, axes = torch.linalg.eigh(2 * gram / (count * (count - 1)))
    coordinates = axes * eigenvalues.clamp_min(0).sqrt()
    return [
        # Scores computed in float32 by two routes differ by this much even for one model.
        Estimate.of_distance(
            of_model.mean(), None, Influence(2 * of_model, None, root), rounding_error=1e-6 * of_model.abs().mean()
        )
        for of_model, root in zip(means, coordinates, strict=True)
    ]


def random_locations(data: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Draws from a Gaussian with the data's mean and covariance."""
    mixture = torch.from_numpy(rng.standard_normal((count, len(data)))).to(data)
    return data.mean(0) + mixture @ (data - data.mean(0)) / len(data) ** 0.5


def fixed_locations(locations: int | Features, optimize: bool, data: Tensor, rng: np.random.Generator) -> Tensor | None:
    """The given or random locations, or None if they are to be optimised."""
    if not isinstance(locations, Integral):
        one_dimensional = getattr(locations, "ndim", None) == 1 and data.shape[1] == 1
        return as_locations(locations[:, None] if one_dimensional else locations, data)  # type: ignore[index]
    check_positive_integer("locations", locations)
    return None if optimize else random_locations(data, int(locations), rng)


def settle_locations(
    models: Sequence[Scored],
    locations: int | Features,
    kernel: RadialKernel,
    *,
    optimize: bool,
    train_fraction: float,
    rng: np.random.Generator,
    alternative: Alternative = "greater",
) -> tuple[Sequence[Scored], Setting]:
    """The rows to test on, and the locations and kernel to test with.

    For one model the criterion is that of its own discrepancy; for two, that of the first minus the second.
    """
    points = models[0].points
    fixed = fixed_locations(locations, optimize, points, rng)
    if fixed is not None:
        return models, Setting(fixed, [kernel.fitted(points)])
    training_rows, test_rows = training_split("the data", len(points), train_fraction, Shuffle(rng))
    training = [model[training_rows] for model in models]
    points = training[0].points
    grid = bandwidth_grid(kernel, [points], _BANDWIDTH_FACTORS)
    # In the units of a squared score, so that the data's scale does not matter.
    regularizer = REGULARIZER * float(torch.stack([model.scores.square().mean() for model in training]).mean())

    def criterion(at: Tensor, kernels: Sequence[RadialKernel]) -> Tensor:
        first, *second = (row_means(stein_features(model, kernels[0], at)) for model in training)
        return towards(alternative, criterion_of(first - second[0] if second else first, regularizer))

    starts = screened_starts(criterion, points, int(locations), grid)
    return [model[test_rows] for model in models], climb(criterion, starts, points, kernel)
