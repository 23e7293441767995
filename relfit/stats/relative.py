"""Tests of relative fit on samples: is Q closer to the reference than P?"""

from numbers import Integral

from feature_extractors import check_count
from relfit.core.arrays import Features, as_locations, like_the_data
from relfit.core.caller import isolated
from relfit.core.inference import check_test_options
from relfit.core.results import Alternative, RelativeResult, noting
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
    """Test which of two samples is closer to the reference in maximum mean discrepancy (MMD).

    The null hypothesis is MMD²(P, R) = MMD²(Q, R). With enough rows the MMD sees any difference between two
    distributions. Rows must be independent draws, apart from declared pairs, and the models must not have been
    trained on the reference. The time is quadratic in n, and the memory linear.

    Args:
        p, q, reference: Features of shape (n, d), from the two models and from the data. The three sizes may differ.
        kernel: By default, the average of Gaussians at 1, ½ and ¼ of the median distance.
        paired: "models" if row i of `p` and `q` share a latent or a prompt; "all" if row i of `reference` shares it
            too.
        alternative: "two-sided", or "greater" to ask only whether Q fits better, or "less" only whether P does.
        alpha: The level of `better` and of the confidence interval.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        A `RelativeResult`, whose `difference` is positive if Q fits better.

    Source:
        Bounliphone et al., "A Test of Relative Similarity for Model Selection in Generative Models", 2015. The
        variance here also holds when the models are equal.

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
    """Test which of two samples has the smaller kernel Inception distance (KID) from the reference.

    The null hypothesis is KID(P, R) = KID(Q, R). This is `rel_mmd` with the kernel (x·y/d + 1)³, on the whole
    samples, so it sees their first three moments. Rows must be independent draws, apart from declared pairs, and the
    models must not have been trained on the reference.

    Args:
        p, q, reference: Features of shape (n, d), from the two models and from the data. The three sizes may differ.
        paired: "models" if row i of `p` and `q` share a latent or a prompt; "all" if row i of `reference` shares it
            too.
        alternative: "two-sided", or "greater" to ask only whether Q fits better, or "less" only whether P does.
        alpha: The level of `better` and of the confidence interval.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        A `RelativeResult`, whose `difference` is positive if Q fits better.

    Source:
        Bińkowski et al., "Demystifying MMD GANs", 2018.

    Example:
        >>> import numpy, relfit
        >>> p, q, data = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> relfit.rel_kid(p + 0.5, q + 0.1, data).better
        'q'
    """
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
    """Test which of two samples has the smaller Fréchet distance (FID) from the reference.

    The null hypothesis is that the two have the same expected FID at this sample size. FID's bias depends on that
    size, so the larger model sample is cut at random to the size of the smaller, with a warning. The bias also
    depends on the model, and is part of the hypothesis. Rows must be independent draws, apart from declared pairs,
    and the models must not have been trained on the reference.

    Args:
        p, q, reference: Features of shape (n, d), from the two models and from the data. The three sizes may differ.
        paired: "models" if row i of `p` and `q` share a latent or a prompt; "all" if row i of `reference` shares it
            too.
        alternative: "two-sided", or "greater" to ask only whether Q fits better, or "less" only whether P does.
        alpha: The level of `better` and of the confidence interval.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        A `RelativeResult`, whose `difference` is positive if Q fits better.

    Source:
        Heusel et al., "GANs Trained by a Two Time-Scale Update Rule Converge to a Local Nash Equilibrium", 2017. The
        standard error comes from the delta method.

    Example:
        >>> import numpy, relfit
        >>> p, q, data = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> relfit.rel_fid(p + 0.5, q + 0.1, data).better
        'q'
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

    The distance is the unnormalised mean embedding statistic (UME). The null hypothesis is that the two fit equally
    well *at these locations*. Two models that are equally good overall may each be better somewhere, and optimised
    locations will find such a place. Rows must be independent draws, apart from declared pairs, and the models must
    not have been trained on the reference.

    Args:
        p, q, reference: Features of shape (n, d), from the two models and from the data. The three sizes may differ.
        locations: An array (J, d) that is independent of the data, or how many to choose.
        optimize: With a count, whether to fit the locations and the bandwidth on part of the rows, and test on the
            rest. If false, that many random reference rows are held out as the locations.
        train_fraction: The share of the rows that the fitting takes.
        kernel: By default a Gaussian, at the median distance unless it is optimised. A bandwidth that you give stays
            fixed.
        paired: "models" if row i of `p` and `q` share a latent or a prompt; "all" if row i of `reference` shares it
            too.
        alternative: "two-sided", or "greater" to ask only whether Q fits better, or "less" only whether P does.
        alpha: The level of `better` and of the confidence interval.
        rng: A seed or a generator, for whatever is shuffled, split or drawn.

    Returns:
        A `RelativeResult`, whose `difference` is positive if Q fits better. Its `locations` say where.

    Source:
        Jitkrittum et al., "Informative Features for Model Comparison", 2018.

    Example:
        >>> import numpy, relfit
        >>> p, q, data = numpy.random.default_rng(0).normal(size=(3, 500, 4))
        >>> result = relfit.rel_ume(p + 1, q, data, locations=2)
        >>> result.better, result.locations.shape
        ('q', (2, 4))
    """
    check_test_options(alternative, alpha)
    samples, shuffle = two_models(p, q, reference, paired), Shuffle(rng)
    if not isinstance(locations, Integral):
        given = as_locations(like_the_data(locations, p, q, reference), samples.reference)
        return noting(samples.warnings, ume.measure_at(samples, given, kernel).test(alternative, alpha))
    check_positive_integer("locations", locations)
    if optimize:
        training, test = split_samples(samples, train_fraction, shuffle)
        fitted = fit_locations(training, int(locations), as_radial(kernel, "Optimising locations"), alternative)
        measurement = ume.measure_at(test, fitted.locations, fitted.kernels[0])
    else:
        check_count("reference", len(samples.reference), int(locations) + MIN_SAMPLES, " to hold out the locations")
        measurement = ume.measure_at_random(samples, int(locations), kernel, shuffle)
    return noting(samples.warnings, measurement.test(alternative, alpha))


def _test(
    metric: str, samples: Samples, kernel: Kernel | None, alternative: Alternative, alpha: float, rng: Rng
) -> RelativeResult:
    check_test_options(alternative, alpha)
    measurement = measure(samples, [metric], MeasureOptions(Shuffle(rng), kernel))[metric]
    return noting(samples.warnings, measurement.test(alternative, alpha))
