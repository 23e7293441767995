"""Which of two densities is closer to the data? No sample from either model is needed."""

from relfit.core.arrays import Features, like_the_data, unused_fraction
from relfit.core.caller import isolated
from relfit.core.inference import check_test_options
from relfit.core.outcomes import Alternative, RelativeResult
from relfit.core.splits import Rng, as_generator
from relfit.kernels import Kernel, RadialKernel, as_radial, choose_kernel, default_kernel
from relfit.stein.chains import conditional_dependence_warnings
from relfit.stein.estimates import (
    density_measurement,
    fssd_estimates,
    measure_densities,
    score_all,
    settle_locations,
    u_statistics,
)
from relfit.stein.models import DensityModel, score_conditional
from relfit.stein.operator import conditioned, stein_matrix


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
    """Test which of two densities is closer to the data in kernel Stein discrepancy (KSD).

    The null hypothesis is KSD²(P, R) = KSD²(Q, R). No sample from either model is needed. The rows must be
    independent, and neither model may have been fitted to them.

    Args:
        p, q: The two models, each as `model` in `ksd_test`.
        reference: The data, (n, d).
        kernel: A radial kernel; by default a Gaussian at the median distance.
        alternative, alpha, rng: As in `rel_mmd`.

    Returns:
        A `RelativeResult`, whose `difference` is positive if Q fits better.

    Source:
        Chwialkowski, Strathmann and Gretton, "A Kernel Test of Goodness of Fit", 2016. The relative test is that of
        `rel_mmd`.

    Example:
        >>> import numpy, relfit
        >>> from torch.distributions import Normal
        >>> data = numpy.random.default_rng(0).normal(size=500)
        >>> relfit.rel_ksd(Normal(1.0, 1.0), Normal(0.2, 1.0), data).better
        'q'
    """
    check_test_options(alternative, alpha)
    return measure_densities({"p": p, "q": q}, reference, "ksd", kernel, rng).test(alternative, alpha)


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
    """Test which of two densities is closer to the data around a few locations, in linear time.

    The distance is the finite set Stein discrepancy (FSSD). The null hypothesis is that the two fit equally well *at
    these locations*. Two models that are equally good overall may each be better somewhere. The rows must be
    independent, and neither model may have been fitted to them.

    Args:
        p, q: The two models, each as `model` in `ksd_test`.
        reference: The data, (n, d).
        locations, optimize, train_fraction, kernel: As in `fssd_test`.
        alternative, alpha, rng: As in `rel_mmd`.

    Returns:
        A `RelativeResult`, whose `difference` is positive if Q fits better. Its `locations` say where.

    Source:
        Jitkrittum et al., "Informative Features for Model Comparison", 2018.

    Example:
        >>> import numpy, relfit
        >>> from torch.distributions import Normal
        >>> data = numpy.random.default_rng(0).normal(size=500)
        >>> relfit.rel_fssd(Normal(1.0, 1.0), Normal(0.2, 1.0), data, locations=1).better
        'q'
    """
    check_test_options(alternative, alpha)
    radial = as_radial(kernel, "A Stein test")
    models, warnings = score_all({"p": p, "q": q}, reference)
    test, (at, (fitted,)) = settle_locations(
        models,
        like_the_data(locations, reference),
        radial,
        optimize=optimize,
        train_fraction=train_fraction,
        rng=as_generator(rng),
        alternative=alternative,
    )
    warnings += unused_fraction(train_fraction != 0.2, locations, optimize)
    estimates = dict(zip("pq", fssd_estimates(test, fitted, at), strict=True))
    return density_measurement(estimates, fitted, at, warnings).test(alternative, alpha)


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
    """Test which of two conditional densities is closer to the data.

    The null hypothesis is that the two have the same kernel conditional Stein discrepancy (KCSD). The rows must be
    independent, and neither model may have been fitted to them.

    Args:
        p, q: The two models, each as `model` in `kcsd_test`.
        x, y: The observations, (n, d_x) and (n, d_y). A vector counts as one column.
        kernel_x: By default the three Gaussians of `rel_mmd`.
        kernel_y: A radial kernel; by default a Gaussian at the median distance.
        alternative, alpha, rng: As in `rel_mmd`.

    Returns:
        A `RelativeResult`, whose `difference` is positive if Q fits better.

    Source:
        Jitkrittum, Kanagawa and Schölkopf, "Testing Goodness of Fit of Conditional Density Models with Kernels",
        2020. The relative test is that of `rel_mmd`.

    Example:
        >>> import numpy, relfit
        >>> x, noise = numpy.random.default_rng(0).normal(size=(2, 300, 1))
        >>> def line(slope):
        ...     return lambda x, y: -(y - slope * x).square().sum(1) / 2
        >>> relfit.rel_kcsd(line(1.0), line(1.8), x, 2 * x + noise).better
        'q'
    """
    check_test_options(alternative, alpha)
    x, models = score_conditional(x, y, p=p, q=q)
    on_x = choose_kernel(kernel_x, [x], default_kernel)
    on_y = as_radial(kernel_y, "kernel_y").fitted(models[0].points)
    matrices = [conditioned(stein_matrix(model, on_y), x, on_x) for model in models]
    estimates = dict(zip("pq", u_statistics(matrices, x), strict=True))
    # A wrong model's scores follow x, and so any order that x has. Dependent rows show in both models'.
    dependence = [conditional_dependence_warnings(model) for model in models]
    warnings = models[0].warnings + models[1].warnings + (dependence[0] if all(dependence) else ())
    return density_measurement(estimates, on_x, None, warnings).test(alternative, alpha)
