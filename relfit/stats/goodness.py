"""Does this sample come from this density? Does y, given x, follow this conditional one?"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Literal

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from feature_extractors import InputError, as_remark, check_count
from relfit.core.arrays import (
    MIN_SAMPLES,
    Features,
    check_choice,
    check_resampling,
    like_the_data,
    no_effect,
    unused_fraction,
)
from relfit.core.caller import isolated, warn
from relfit.core.inference import resampled_pvalue
from relfit.core.outcomes import FitResult
from relfit.core.splits import Rng, Shuffle, as_generator, training_split
from relfit.kernels import Kernel, RadialKernel, as_radial, choose_kernel, default_kernel
from relfit.locations.gradient import Setting, bandwidth_grid, climb, screened_starts
from relfit.stein import bootstrap
from relfit.stein import bootstrap as resampling
from relfit.stein.chains import (
    conditional_dependence_warnings,
    dependence_warnings,
    in_chain_order,
    is_chain,
    plan_for_chain,
)
from relfit.stein.estimates import REGULARIZER, criterion_of, fixed_locations, row_means, settle_locations
from relfit.stein.models import DensityModel, Scored, as_data, score, score_conditional
from relfit.stein.operator import conditioned, localised, stein_features, stein_matrix, stein_pairs

_MOST_TRAINING_ROWS = 1000  # training holds its whole Stein matrix, and that matrix's gradient
_READ_AS_A_CHAIN = (
    "The rows are correlated, so they were tested as an MCMC chain, with the wild bootstrap. If they are independent "
    'and merely in some order, pass bootstrap="multinomial".'
)
_X_BANDWIDTH_FACTORS = (1, 1 / 2, 1 / 4)


@isolated()
def ksd_test(
    model: DensityModel,
    x: Features,
    *,
    kernel: RadialKernel | None = None,
    bootstrap: Literal["auto", "multinomial", "wild"] = "auto",
    flip_probability: float | None = None,
    linear: bool = False,
    n_resamples: int = 999,
    alpha: float = 0.05,
    rng: Rng = 0,
) -> FitResult:
    """Test whether a sample was drawn from a density, by the kernel Stein discrepancy (KSD).

    The null hypothesis is that `x` comes from `model`, which needs no normalising constant and must not have been
    fitted to `x`. The test compares the shapes of densities, and is nearly blind to the weights of well-separated
    modes.

    Args:
        model: A torch distribution, a function from (n, d) to unnormalised log densities (n,), an object with
            `log_prob`, or a `Score`.
        x: The data, (n, d). A vector is n points in one dimension, and (chains, draws, d) is several chains.
        kernel: A radial kernel; by default a Gaussian at the median distance.
        bootstrap: "multinomial" for independent rows, or "wild" for an MCMC chain in its order. By default
            it is "wild" if the rows are correlated.
        flip_probability: Of the wild bootstrap's signs. If None, the chain is thinned and the probability chosen to
            suit; if given, the chain is used as it is.
        linear: Use n/2 disjoint pairs of independent rows and a normal null: linear time, and less power.
        n_resamples: How many draws from the null distribution give the p-value.
        alpha: The level of `rejected`.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        A `FitResult`, whose `count` is the number of rows that remained after thinning.

    Source:
        Chwialkowski, Strathmann and Gretton, "A Kernel Test of Goodness of Fit", 2016.

    Example:
        >>> import numpy, relfit
        >>> from torch.distributions import Normal
        >>> data = numpy.random.default_rng(0).normal(size=500)
        >>> relfit.ksd_test(Normal(0.5, 1.0), data).rejected
        True
    """
    check_resampling(n_resamples, alpha)
    check_choice("bootstrap", bootstrap, ("auto", "multinomial", "wild"))
    if bootstrap == "wild" and linear:
        raise InputError('The linear-time test needs independent rows, so it cannot take bootstrap="wild".')
    if flip_probability is not None and not (bootstrap == "wild" and 0 < flip_probability <= 0.5):
        raise InputError(
            f'flip_probability goes with bootstrap="wild", and lies in (0, 0.5]; got {flip_probability!r}.'
        )
    radial, generator = as_radial(kernel, "A Stein test"), as_generator(rng)
    data = score(model, as_data(x, "x"), "model")
    if bootstrap == "auto" and not linear and is_chain(data):
        bootstrap, data = "wild", replace(data, warnings=(as_remark(_READ_AS_A_CHAIN),))
    data = in_chain_order(data) if bootstrap == "wild" else data
    warnings = data.warnings + (() if bootstrap == "wild" else dependence_warnings(data))
    if bootstrap == "wild" and flip_probability is None:
        plan = plan_for_chain(data)
        data, flip_probability, warnings = (data[:: plan.thinning], plan.flip_probability, warnings + plan.warnings)
    radial = radial.fitted(data.points)
    if linear:
        warnings += no_effect("n_resamples", n_resamples != 999, "the linear-time test draws no resamples")
        return _linear_test(data, radial, generator, alpha, warnings)
    matrix = stein_matrix(data, radial)
    if flip_probability is None:
        discrepancy, null = resampling.multinomial(matrix, data.points, n_resamples, generator)
    else:
        discrepancy, null = resampling.wild(matrix, data.points, n_resamples, flip_probability, generator)
    return conclude(discrepancy, null, len(data), alpha, radial, None, warnings)


@isolated()
def fssd_test(
    model: DensityModel,
    x: Features,
    *,
    locations: int | Features = 5,
    optimize: bool = True,
    train_fraction: float = 0.2,
    kernel: RadialKernel | None = None,
    n_resamples: int = 999,
    alpha: float = 0.05,
    rng: Rng = 0,
) -> FitResult:
    """Test whether a sample was drawn from a density, by the finite set Stein discrepancy (FSSD), in linear time.

    The null hypothesis is that the rows of `x` are independent draws from `model`, which must not have been fitted to
    them. The test looks only around a few locations.

    Args:
        model: A torch distribution, a function from (n, d) to unnormalised log densities (n,), an object with
            `log_prob`, or a `Score`.
        x: The data, (n, d).
        locations: An array (J, d) that is independent of the data, or how many to choose.
        optimize: With a count, whether to fit the locations and the bandwidth on part of the rows, and test on the
            rest. If false, they are drawn at random.
        train_fraction: The share of the rows that the fitting takes.
        kernel: By default a Gaussian, at the median distance unless it is optimised. A bandwidth that you give stays
            fixed.
        n_resamples: How many draws from the null distribution give the p-value.
        alpha: The level of `rejected`.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        A `FitResult`. Optimised `locations` show where the model fails.

    Source:
        Jitkrittum et al., "A Linear-Time Kernel Goodness-of-Fit Test", 2017.

    Example:
        >>> import numpy, relfit
        >>> from torch.distributions import Normal
        >>> data = numpy.random.default_rng(0).normal(size=500)
        >>> result = relfit.fssd_test(Normal(0.5, 1.0), data, locations=1)
        >>> result.rejected, result.count
        (True, 400)
    """
    check_resampling(n_resamples, alpha)
    radial, generator = as_radial(kernel, "A Stein test"), as_generator(rng)
    data = score(model, as_data(x, "x"), "model")
    (test,), setting = settle_locations(
        [data], like_the_data(locations, x), radial, optimize=optimize, train_fraction=train_fraction, rng=generator
    )
    features = stein_features(test, setting.kernels[0], setting.locations)
    centred = features - features.mean(0)
    gram = centred.T @ centred if centred.shape[1] <= len(centred) else centred @ centred.T
    eigenvalues = torch.linalg.eigvalsh(gram / (len(test) - 1))
    chi_squares = torch.from_numpy(generator.chisquare(1, (n_resamples, len(eigenvalues)))).to(eigenvalues)
    null = (chi_squares - 1) @ eigenvalues / len(test)
    discrepancy, warnings = (float(row_means(features).mean()), data.warnings + dependence_warnings(data))
    warnings += unused_fraction(train_fraction != 0.2, locations, optimize)
    return conclude(discrepancy, null, len(test), alpha, setting.kernels[0], setting.locations, warnings)


def conclude(
    discrepancy: float,
    null: Tensor,
    count: int,
    alpha: float,
    kernel: Kernel,
    locations: Tensor | None,
    warnings: tuple[str, ...],
) -> FitResult:
    warn(warnings)
    return FitResult(
        discrepancy=discrepancy,
        statistic=count * discrepancy,
        pvalue=resampled_pvalue(discrepancy, null),
        alpha=float(alpha),
        count=count,
        kernel=kernel,
        locations=None if locations is None else locations.numpy(force=True),
        warnings=warnings,
    )


def _linear_test(
    data: Scored, kernel: RadialKernel, rng: np.random.Generator, alpha: float, warnings: tuple[str, ...]
) -> FitResult:
    check_count("x", len(data), 2 * MIN_SAMPLES, " for the linear-time test")
    left, right = rng.permutation(len(data))[: len(data) // 2 * 2].reshape(2, -1)
    values = stein_pairs(data[left], data[right], kernel)
    # Under the null the mean is zero, so the root mean square is the standard deviation. Unlike the centred
    # one, it does not shrink in the samples that happen to lack a rare large value.
    statistic = float(values.sum() / values.norm().clamp_min(1e-150))
    warn(warnings)
    return FitResult(
        discrepancy=float(values.mean()),
        statistic=statistic,
        pvalue=float(ndtr(-statistic)),
        alpha=float(alpha),
        count=2 * len(values),
        kernel=kernel,
        warnings=warnings,
    )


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
