"""Which of two densities is closer to the data? No sample from either model is needed."""

from relfit.core.arrays import Features
from relfit.core.caller import isolated
from relfit.core.inference import check_test_options
from relfit.core.results import Alternative, RelativeResult
from relfit.core.splits import Rng, as_generator
from relfit.kernels import Kernel, RadialKernel, as_radial, choose_kernel, default_kernel
from relfit.stein import finite_set
from relfit.stein.measurement import density_measurement, measure_densities, score_all, u_statistics
from relfit.stein.models import DensityModel, as_conditional_data, score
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
    """Test KSD²(P, R) = KSD²(Q, R) on independent rows of R. Models are as in `ksd_test`."""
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
    """Test whether two densities fit equally well *at a few locations*, in linear time.

    `locations` is as in `fssd_test`. Two models that are equally good overall may each be better somewhere.
    """
    check_test_options(alternative, alpha)
    radial = as_radial(kernel, "A Stein test")
    models, warnings = score_all({"p": p, "q": q}, reference)
    test, (at, (fitted,)) = finite_set.settle(
        models,
        locations,
        radial,
        optimize=optimize,
        train_fraction=train_fraction,
        rng=as_generator(rng),
        alternative=alternative,
    )
    estimates = dict(zip("pq", finite_set.estimates(test, fitted, at), strict=True))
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
    """Test whether two conditional densities have the same KCSD from the data. Models are as in `kcsd_test`."""
    check_test_options(alternative, alpha)
    x, y = as_conditional_data(x, y)
    models, x = [score(p, y, "p", x), score(q, y, "q", x)], x.double()
    on_x, on_y = (choose_kernel(kernel_x, [x], default_kernel), as_radial(kernel_y, "kernel_y").fitted(y.double()))
    matrices = [conditioned(stein_matrix(model, on_y), x, on_x) for model in models]
    estimates = dict(zip("pq", u_statistics(matrices, x), strict=True))
    warnings = models[0].warnings + models[1].warnings
    return density_measurement(estimates, on_x, None, warnings).test(alternative, alpha)
