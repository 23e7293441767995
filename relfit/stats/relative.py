"""Tests of relative fit on samples: is Q closer to the reference than P?"""

from numbers import Integral

from feature_extractors import check_count
from relfit.core.arrays import Features, as_locations
from relfit.core.caller import isolated
from relfit.core.inference import check_test_options
from relfit.core.results import Alternative, RelativeResult
from relfit.core.sets import Paired, Samples, two_models
from relfit.core.splits import Rng, Shuffle, split_samples
from relfit.core.validation import MIN_SAMPLES, check_positive_integer
from relfit.discrepancies import ume
from relfit.discrepancies.measurement import MeasureOptions, measure
from relfit.kernels import Kernel, as_radial
from relfit.locations.ume_fit import fit_locations


@isolated()
def rel_mmd(
    p: Features,
    q: Features,
    reference: Features,
    *,
    kernel: Kernel | None = None,
    paired: Paired = None,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    rng: Rng = 0,
) -> RelativeResult:
    """Test which of two samples is closer to the reference in maximum mean discrepancy.

    The null hypothesis is MMD²(P, R) = MMD²(Q, R). Rows must be independent draws. The time is quadratic.

    Args:
        p, q, reference: Features of shape (n, d). The three sizes may differ.
        kernel: By default, the average of Gaussians at 1, ½ and ¼ of the median distance.
        paired: "models" if row i of `p` and `q` share a latent or a prompt; "all" if row i of `reference`
            shares it too.
        alternative: "greater" tests only whether Q fits better, "less" only whether P does.
        alpha: The level of `better` and of the confidence interval.
        rng: A seed or a generator, for the tests that split or subsample.

    Example:
        >>> import numpy, relfit
        >>> p, q, data = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> relfit.rel_mmd(p + 0.5, q + 0.1, data).better
        'q'
    """
    return _test("mmd", two_models(p, q, reference, paired), kernel, alternative, alpha, rng)


@isolated()
def rel_kid(
    p: Features,
    q: Features,
    reference: Features,
    *,
    paired: Paired = None,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    rng: Rng = 0,
) -> RelativeResult:
    """Test KID(P, R) = KID(Q, R): `rel_mmd` with the kernel (x·y/d + 1)³, on the whole samples."""
    return _test("kid", two_models(p, q, reference, paired), None, alternative, alpha, rng)


@isolated()
def rel_fid(
    p: Features,
    q: Features,
    reference: Features,
    *,
    paired: Paired = None,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    rng: Rng = 0,
) -> RelativeResult:
    """Test whether two models have the same expected FID at this sample size. Arguments as in `rel_mmd`.

    FID's bias depends on the sample size, so the larger model sample is cut at random to the size of the
    smaller, with a warning. The bias also depends on the model, and is part of the hypothesis.
    """
    return _test("fid", two_models(p, q, reference, paired), None, alternative, alpha, rng)


@isolated()
def rel_ume(
    p: Features,
    q: Features,
    reference: Features,
    *,
    locations: int | Features = 5,
    optimize: bool = True,
    train_fraction: float = 0.2,
    kernel: Kernel | None = None,
    paired: Paired = None,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    rng: Rng = 0,
) -> RelativeResult:
    """Test which of two samples is closer to the reference around a few locations, in linear time.

    The null hypothesis is that the two fit equally well *at these locations*. Two models that are equally
    good overall may each be better somewhere, and optimised locations will find such a place.

    Args:
        locations: An array (J, d) that is independent of the samples, or a count.
        optimize: With a count, fit locations and bandwidth on `train_fraction` of the rows and test on the
            rest. If false, hold out that many random reference rows as the locations.
        kernel: By default a Gaussian, at the median distance unless optimised. A given bandwidth stays fixed.

    The other arguments are those of `rel_mmd`.
    """
    check_test_options(alternative, alpha)
    samples, shuffle = two_models(p, q, reference, paired), Shuffle(rng)
    if not isinstance(locations, Integral):
        return ume.measure_at(samples, as_locations(locations, samples.reference), kernel).test(alternative, alpha)
    check_positive_integer("locations", locations)
    if not optimize:
        check_count("reference", len(samples.reference), int(locations) + MIN_SAMPLES, " to hold out the locations")
        return ume.measure_at_random(samples, int(locations), kernel, shuffle).test(alternative, alpha)
    training, test = split_samples(samples, train_fraction, shuffle)
    fitted = fit_locations(training, int(locations), as_radial(kernel, "Optimising locations"), alternative)
    return ume.measure_at(test, fitted.locations, fitted.kernels[0]).test(alternative, alpha)


def _test(
    metric: str, samples: Samples, kernel: Kernel | None, alternative: Alternative, alpha: float, rng: Rng
) -> RelativeResult:
    check_test_options(alternative, alpha)
    return measure(samples, [metric], MeasureOptions(Shuffle(rng), kernel))[metric].test(alternative, alpha)
