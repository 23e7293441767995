"""Which of two densities is closer to the data? No sample from either model is needed."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from relfit.core.estimate import Estimate
from relfit.core.inference import check_test_options
from relfit.core.results import Alternative, RelativeResult
from relfit.core.tiles import tile_grid, tile_side
from relfit.core.validation import Features, Rng, as_generator, isolated
from relfit.discrepancies.measurement import UME_LOCATIONS, Measurement
from relfit.kernels import Kernel, RadialKernel, as_radial, choose_kernel, default_kernel
from relfit.stats.relative import conclude
from relfit.stein import finite_set
from relfit.stein.chains import dependence_warnings
from relfit.stein.models import DensityModel, Scored, as_conditional_data, as_data, score
from relfit.stein.operator import Matrix, conditioned, stein_matrix

DENSITY_METRICS = ("ksd", "fssd")
_TRUSTED_ROWS = 50
_ORIENTATIONS = {"greater": torch.positive, "less": torch.negative, "two-sided": torch.abs}


@isolated()
def rel_ksd(
    p: DensityModel,
    q: DensityModel,
    reference: Features,
    *,
    kernel: RadialKernel | None = None,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    rng: Rng = 0,
) -> RelativeResult:
    """Test KSD²(P, R) = KSD²(Q, R) on independent rows of R. Models are as in `ksd_test`."""
    check_test_options(alternative, alpha)
    return conclude(measure_densities({"p": p, "q": q}, reference, "ksd", kernel, rng), None, alternative, alpha)


@isolated()
def rel_fssd(
    p: DensityModel,
    q: DensityModel,
    reference: Features,
    *,
    locations: int | Features = 5,
    optimize: bool = True,
    train_fraction: float = 0.2,
    kernel: RadialKernel | None = None,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    rng: Rng = 0,
) -> RelativeResult:
    """Test whether two densities fit equally well *at a few locations*, in linear time.

    `locations` is as in `fssd_test`. Two models that are equally good overall may each be better somewhere.
    """
    check_test_options(alternative, alpha)
    radial = as_radial(kernel, "A Stein test")
    models, warnings = _score_all({"p": p, "q": q}, reference)
    test, (at, (fitted,)) = finite_set.settle(
        models,
        locations,
        radial,
        optimize=optimize,
        train_fraction=train_fraction,
        rng=as_generator(rng),
        orient=_ORIENTATIONS[alternative],
    )
    estimates = dict(zip("pq", finite_set.estimates(test, fitted, at), strict=True))
    return conclude(_measurement(estimates, fitted, at, warnings), None, alternative, alpha)


@isolated()
def rel_kcsd(
    p: DensityModel,
    q: DensityModel,
    x: Features,
    y: Features,
    *,
    kernel_x: Kernel | None = None,
    kernel_y: RadialKernel | None = None,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    rng: Rng = 0,
) -> RelativeResult:
    """Test whether two conditional densities have the same KCSD from the data. Models are as in `kcsd_test`."""
    check_test_options(alternative, alpha)
    x, y = as_conditional_data(x, y)
    models, x = [score(p, y, "p", x), score(q, y, "q", x)], x.double()
    on_x, on_y = (choose_kernel(kernel_x, [x], default_kernel), as_radial(kernel_y, "kernel_y").fitted(y.double()))
    matrices = [conditioned(stein_matrix(model, on_y), x, on_x) for model in models]
    estimates = dict(zip("pq", _u_statistics(matrices, x), strict=True))
    warnings = models[0].warnings + models[1].warnings
    return conclude(_measurement(estimates, on_x, None, warnings), None, alternative, alpha)


def measure_densities(
    models: Mapping[str, DensityModel], reference: Features, metric: str, kernel: object, rng: Rng
) -> Measurement:
    radial = as_radial(kernel, "A Stein test")
    scored, warnings = _score_all(models, reference)
    points = scored[0].points
    fitted, locations = radial.fitted(points), None
    if metric == "ksd":
        estimates = _u_statistics([stein_matrix(model, fitted) for model in scored], points)
    else:
        locations = finite_set.random_locations(points, UME_LOCATIONS, as_generator(rng))
        estimates = finite_set.estimates(scored, fitted, locations)
    return _measurement(dict(zip(models, estimates, strict=True)), fitted, locations, warnings)


def _measurement(
    estimates: dict[str, Estimate], kernel: Kernel, locations: Tensor | None, warnings: tuple[str, ...]
) -> Measurement:
    count = len(next(iter(estimates.values())).reference_influence)
    if count < _TRUSTED_ROWS:
        warnings += (
            f"Only {count} rows were tested. Under {_TRUSTED_ROWS}, relative Stein tests reject a little too often: "
            "about 7% of the time at α = 5%.",
        )
    return Measurement(estimates, kernel, locations, warnings=warnings)


def _score_all(models: Mapping[str, DensityModel], reference: Features) -> tuple[list[Scored], tuple[str, ...]]:
    data = as_data(reference, "reference")
    scored = [score(model, data, name) for name, model in models.items()]
    return scored, sum((model.warnings for model in scored), dependence_warnings(scored[0]))


def _u_statistics(matrices: Sequence[Matrix], like: Tensor) -> list[Estimate]:
    count = len(like)
    row_sums, products = like.new_zeros(len(matrices), count), like.new_zeros(len(matrices), len(matrices))
    for rows, columns in tile_grid(count, count, tile_side(like) // 2, symmetric=True):
        tiles = torch.stack([matrix(rows, columns) for matrix in matrices])
        if rows == columns:
            tiles.diagonal(dim1=1, dim2=2).zero_()
        else:
            row_sums[:, columns] += tiles.sum(1)
        row_sums[:, rows] += tiles.sum(2)
        # Relative to the first model: only differences matter, and close models' would be lost to rounding.
        differences = (tiles - tiles[0]).flatten(1)
        products += (1 if rows == columns else 2) * differences @ differences.T
    means = row_sums / (count - 1)
    relative = means - means[0]
    gram = products / (count * (count - 1)) - relative.mean(1).outer(relative.mean(1)) - 2 * relative.cov()
    return finite_set.stein_estimates(list(means), gram)
