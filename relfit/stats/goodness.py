"""Does this sample come from this density?"""

from typing import Literal

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from feature_extractors import InputError, check_count
from relfit.core.arrays import Features, like_the_data
from relfit.core.caller import isolated, warn
from relfit.core.inference import resampled_pvalue
from relfit.core.outcomes import FitResult
from relfit.core.splits import Rng, as_generator
from relfit.core.validation import MIN_SAMPLES, check_choice, check_resampling, no_effect, unused_fraction
from relfit.kernels import Kernel, RadialKernel, as_radial
from relfit.stein import bootstrap as resampling
from relfit.stein.chains import dependence_warnings, in_chain_order, plan_for_chain
from relfit.stein.estimates import row_means, settle_locations
from relfit.stein.models import DensityModel, Scored, as_data, score
from relfit.stein.operator import stein_features, stein_matrix, stein_pairs


@isolated()
def ksd_test(
    model: DensityModel,
    x: Features,
    *,
    kernel: RadialKernel | None = None,
    bootstrap: Literal["multinomial", "wild"] = "multinomial",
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
        bootstrap: "multinomial" for independent rows, or "wild" for an MCMC chain in its order.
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
    check_choice("bootstrap", bootstrap, ("multinomial", "wild"))
    if bootstrap == "wild" and linear:
        raise InputError('The linear-time test needs independent rows, so it cannot take bootstrap="wild".')
    if flip_probability is not None and not (bootstrap == "wild" and 0 < flip_probability <= 0.5):
        raise InputError(
            f'flip_probability goes with bootstrap="wild", and lies in (0, 0.5]; got {flip_probability!r}.'
        )
    radial, generator = as_radial(kernel, "A Stein test"), as_generator(rng)
    data = score(model, as_data(x, "x"), "model")
    data = in_chain_order(data) if bootstrap == "wild" else data
    warnings = data.warnings + (dependence_warnings(data) if bootstrap == "multinomial" else ())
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
