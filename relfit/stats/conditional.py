"""Does y, given x, follow this conditional density? Nothing is assumed about the distribution of x."""

from collections.abc import Sequence
from functools import lru_cache

from torch import Tensor

from relfit.core.arrays import Features, like_the_data
from relfit.core.caller import isolated
from relfit.core.outcomes import FitResult
from relfit.core.splits import Rng, Shuffle, as_generator, training_split
from relfit.core.validation import check_resampling, unused_fraction
from relfit.kernels import Kernel, RadialKernel, as_radial, choose_kernel, default_kernel
from relfit.locations.gradient import Setting, bandwidth_grid, climb, screened_starts
from relfit.stats.goodness import conclude
from relfit.stein import bootstrap
from relfit.stein.chains import conditional_dependence_warnings
from relfit.stein.estimates import REGULARIZER, criterion_of, fixed_locations
from relfit.stein.models import DensityModel, Scored, score_conditional
from relfit.stein.operator import conditioned, localised, stein_matrix

_MOST_TRAINING_ROWS = 1000  # training holds its whole Stein matrix, and that matrix's gradient
_X_BANDWIDTH_FACTORS = (1, 1 / 2, 1 / 4)


@isolated()
def kcsd_test(
    model: DensityModel,
    x: Features,
    y: Features,
    *,
    kernel_x: Kernel | None = None,
    kernel_y: RadialKernel | None = None,
    n_resamples: int = 999,
    alpha: float = 0.05,
    rng: Rng = 0,
) -> FitResult:
    """Test a conditional density, by the kernel conditional Stein discrepancy (KCSD).

    The null hypothesis is that each y was drawn from p(y|x); nothing is assumed about x. The pairs must be
    independent, and must not be those that the model was fitted on.

    Args:
        model: A function from (x, y) to unnormalised log densities (n,), or a `Score`.
        x, y: The observations, (n, d_x) and (n, d_y). A vector counts as one column.
        kernel_x: By default the three Gaussians of `rel_mmd`.
        kernel_y: A radial kernel; by default a Gaussian at the median distance.
        n_resamples: How many draws from the null distribution give the p-value.
        alpha: The level of `rejected`.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        A `FitResult`.

    Source:
        Jitkrittum, Kanagawa and Schölkopf, "Testing Goodness of Fit of Conditional Density Models with Kernels",
        2020.

    Example:
        >>> import numpy, relfit
        >>> x, noise = numpy.random.default_rng(0).normal(size=(2, 300, 1))
        >>> def line(slope):
        ...     return lambda x, y: -(y - slope * x).square().sum(1) / 2
        >>> relfit.kcsd_test(line(1.0), x, 2 * x + noise).rejected
        True
    """
    check_resampling(n_resamples, alpha)
    x, (data,) = score_conditional(x, y, model=model)
    on_x = choose_kernel(kernel_x, [x], default_kernel)
    matrix = conditioned(stein_matrix(data, as_radial(kernel_y, "kernel_y").fitted(data.points)), x, on_x)
    discrepancy, null = bootstrap.multinomial(matrix, x, n_resamples, as_generator(rng))
    return conclude(discrepancy, null, len(x), alpha, on_x, None, data.warnings + conditional_dependence_warnings(data))


@isolated()
def fscd_test(
    model: DensityModel,
    x: Features,
    y: Features,
    *,
    locations: int | Features = 5,
    optimize: bool = True,
    train_fraction: float = 0.3,
    kernel_x: RadialKernel | None = None,
    kernel_y: RadialKernel | None = None,
    n_resamples: int = 999,
    alpha: float = 0.05,
    rng: Rng = 0,
) -> FitResult:
    """Test a conditional density around a few values of x, by the finite set conditional discrepancy (FSCD).

    The null hypothesis is that each y was drawn from p(y|x); nothing is assumed about x. The pairs must be
    independent, and must not be those that the model was fitted on.

    Args:
        model: A function from (x, y) to unnormalised log densities (n,), or a `Score`.
        x, y: The observations, (n, d_x) and (n, d_y). A vector counts as one column.
        locations: An array (J, d_x) that is independent of the data, or how many to choose.
        optimize, train_fraction: As in `fssd_test`.
        kernel_x, kernel_y: Radial kernels; by default Gaussians, at the median distance unless they are optimised.
        n_resamples: How many draws from the null distribution give the p-value.
        alpha: The level of `rejected`.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        A `FitResult`. Optimised `locations` show for which x the model fails.

    Source:
        Jitkrittum, Kanagawa and Schölkopf, "Testing Goodness of Fit of Conditional Density Models with Kernels",
        2020.

    Example:
        >>> import numpy, relfit
        >>> x, noise = numpy.random.default_rng(0).normal(size=(2, 300, 1))
        >>> def line(slope):
        ...     return lambda x, y: -(y - slope * x).square().sum(1) / 2
        >>> result = relfit.fscd_test(line(1.0), x, x + 2 * (x > 0) + noise, locations=1)
        >>> result.rejected, bool(result.locations[0, 0] > 0)
        (True, True)
    """
    check_resampling(n_resamples, alpha)
    locations, generator = like_the_data(locations, x), as_generator(rng)
    x, (data,) = score_conditional(x, y, model=model)
    warnings = data.warnings + conditional_dependence_warnings(data)
    warnings += unused_fraction(train_fraction != 0.3, locations, optimize)
    on_x, on_y = as_radial(kernel_x, "kernel_x"), as_radial(kernel_y, "kernel_y")
    fixed = fixed_locations(locations, optimize, x, generator)
    if fixed is not None:
        setting = Setting(fixed, [on_x.fitted(x), on_y.fitted(data.points)])
    else:
        shuffle = Shuffle(generator)
        training, test = training_split("the data", len(x), train_fraction, shuffle, most=_MOST_TRAINING_ROWS)
        setting = _fit(data[training], x[training], int(locations), on_x, on_y)
        data, x = data[test], x[test]
    on_x, on_y = setting.kernels
    matrix = localised(stein_matrix(data, on_y), on_x.columns(x, setting.locations), data.points.shape[1])
    discrepancy, null = bootstrap.multinomial(matrix, x, n_resamples, generator)
    return conclude(discrepancy, null, len(x), alpha, on_x, setting.locations, warnings)


def _fit(data: Scored, x: Tensor, count: int, kernel_x: RadialKernel, kernel_y: RadialKernel) -> Setting:
    regularizer = REGULARIZER * float(data.scores.square().mean())

    @lru_cache(maxsize=1)  # screening tries many locations with one kernel on y
    def off_diagonal(kernel: RadialKernel) -> Tensor:
        return stein_matrix(data, kernel)(slice(None), slice(None)).fill_diagonal_(0) / data.points.shape[1]

    def criterion(locations: Tensor, kernels: Sequence[RadialKernel]) -> Tensor:
        responses = kernels[0].columns(x, locations)
        means = (responses * (off_diagonal(kernels[1]) @ responses)).mean(1) / (len(x) - 1)
        return criterion_of(means, regularizer)

    grid = bandwidth_grid(kernel_x, [x], _X_BANDWIDTH_FACTORS)
    starts = screened_starts(criterion, x, count, grid, [kernel_y.fitted(data.points)])
    return climb(criterion, starts, x, kernel_x, kernel_y)
