"""Tests of relative fit on samples: is Q closer to the reference than P?"""

from dataclasses import replace
from numbers import Integral

from torch import Tensor

from feature_extractors import InputError, check_count, check_positive_integer
from relfit.core.arrays import MIN_SAMPLES, Features, as_locations, like_the_data, unused_fraction
from relfit.core.caller import isolated
from relfit.core.entrance import checked_samples, two_models
from relfit.core.inference import check_test_options
from relfit.core.outcomes import Alternative, RelativeResult, noting
from relfit.core.sets import MIN_GROUPS, ByRow, Paired, Samples, Sets, independent_count
from relfit.core.splits import Rng, Shuffle, split_samples
from relfit.discrepancies import ume
from relfit.discrepancies.measurement import measure
from relfit.discrepancies.standings import MeasureOptions
from relfit.kernels import Kernel, as_radial
from relfit.locations.selection import fit_locations


@isolated()
def rel_mmd(
    p: Features,
    q: Features,
    reference: Features,
    *,
    kernel: Kernel | str | None = None,
    paired: Paired = None,
    groups: ByRow | None = None,
    labels: ByRow | None = None,
    margin: float | None = None,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    rng: Rng = 0,
) -> RelativeResult:
    """Test which of two samples is closer to the reference in maximum mean discrepancy (MMD).

    The null hypothesis is MMD²(P, R) = MMD²(Q, R). With enough rows the MMD sees any difference between two
    distributions. Rows must be independent draws, apart from declared pairs and groups, and the models must not have
    been trained on the reference. The time is quadratic in n, and the memory linear.

    Args:
        p, q, reference: Features of shape (n, d), from the two models and from the data. The three sizes may differ.
        kernel: By default, the average of Gaussians at 1, ½ and ¼ of the median distance. `Whitened()`, or
            "whitened", is that of `compare`.
        paired: True or "models" if row i of `p` and `q` share a latent or a prompt; "all" if row i of `reference`
            shares it too.
        groups: By "p", "q" and "reference", one id for each row. Rows of one id share a prompt, a video or a patient,
            also across the sets. A set that is left out has independent rows. Each needs ten groups at least.
        labels: By "p", "q" and "reference", one class for each row: the distance is then the mean of the classes' own.
        margin: With it, `difference` is (1 + margin) D(P, R) − D(Q, R). With alternative="greater", a rejection then
            shows that Q is at most that share further from the reference than P. A two-sided test names only a model
            that is shown to be closer.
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
    samples = two_models(p, q, reference, paired, groups, labels, keep_layers=True)
    return _test("mmd", samples, MeasureOptions(Shuffle(rng), kernel), alternative, alpha, margin)


@isolated()
def rel_kid(
    p: Features,
    q: Features,
    reference: Features,
    *,
    paired: Paired = None,
    groups: ByRow | None = None,
    labels: ByRow | None = None,
    margin: float | None = None,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    rng: Rng = 0,
) -> RelativeResult:
    """Test which of two samples has the smaller kernel Inception distance (KID) from the reference.

    The null hypothesis is KID(P, R) = KID(Q, R). This is `rel_mmd` with the kernel (x·y/d + 1)³, on the whole
    samples, so it sees their first three moments. Rows must be independent draws, apart from declared pairs and groups,
    and the models must not have been trained on the reference.

    Args:
        p, q, reference: Features of shape (n, d), from the two models and from the data. The three sizes may differ.
        paired, groups, labels, margin, alternative, alpha, rng: As in `rel_mmd`.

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
    samples = two_models(p, q, reference, paired, groups, labels)
    return _test("kid", samples, MeasureOptions(Shuffle(rng)), alternative, alpha, margin)


@isolated()
def rel_fid(
    p: Features,
    q: Features,
    reference: Features,
    *,
    debias: bool = True,
    paired: Paired = None,
    groups: ByRow | None = None,
    labels: ByRow | None = None,
    margin: float | None = None,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    rng: Rng = 0,
) -> RelativeResult:
    """Test which of two samples has the smaller Fréchet distance (FID) from the reference.

    The null hypothesis is FID(P, R) = FID(Q, R). A sample's FID is biased upwards, which favours a model with too
    little variety, so the bias is estimated from halves of the samples and removed. That needs more rows than
    features: otherwise no winner is named, and a warning says why. The larger model sample is cut at random to the
    size of the smaller. Rows must be independent draws, apart from declared pairs and groups, and the models must not
    have been trained on the reference.

    Args:
        p, q, reference: Features of shape (n, d), from the two models and from the data. The three sizes may differ.
            The reference may also be a dict or an `.npz` file's content with "mu" and "sigma", which are taken as
            exact.
        debias: If false, test whether the expected FIDs at this sample size are equal, bias and all.
        paired, groups, labels, margin, alternative, alpha, rng: As in `rel_mmd`.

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
    samples = checked_samples(Sets({"p": p, "q": q}, reference, paired), groups, labels, takes_moments=True)
    return _test("fid", samples, MeasureOptions(Shuffle(rng), debias=debias), alternative, alpha, margin)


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
    groups: ByRow | None = None,
    labels: ByRow | None = None,
    margin: float | None = None,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    rng: Rng = 0,
) -> RelativeResult:
    """Test which of two samples is closer to the reference around a few locations, in linear time.

    The distance is the unnormalised mean embedding statistic (UME). The null hypothesis is that the two fit equally
    well *at these locations*. Two models that are equally good overall may each be better somewhere, and optimised
    locations will find such a place. Rows must be independent draws, apart from declared pairs and groups, and the
    models must not have been trained on the reference.

    Args:
        p, q, reference: Features of shape (n, d), from the two models and from the data. The three sizes may differ.
        locations: An array (J, d) that is independent of the data, or how many to choose.
        optimize: With a count, whether to fit the locations and the bandwidth on part of the rows, and test on the
            rest. If false, that many random reference rows are held out as the locations.
        train_fraction: The share of the rows that the fitting takes.
        kernel: By default a Gaussian, at the median distance unless it is optimised. A bandwidth that you give stays
            fixed.
        paired, groups, labels, margin, alternative, alpha, rng: As in `rel_mmd`.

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
    check_test_options(alternative, alpha, margin)
    samples, shuffle = two_models(p, q, reference, paired, groups, labels), Shuffle(rng)
    if not isinstance(locations, Integral):
        at: Tensor | None = as_locations(like_the_data(locations, p, q, reference), samples.reference)
    else:
        check_positive_integer("locations", locations)
        at, count = None, int(locations)
        if optimize:
            if labels is not None:
                raise InputError("labels cannot be combined with optimised locations. Pass optimize=False.")
            training, samples = split_samples(samples, train_fraction, shuffle)
            at, (kernel,) = fit_locations(training, count, as_radial(kernel, "Optimising locations"), alternative)
    if at is None:
        least = count + (MIN_GROUPS if "reference" in samples.groups else MIN_SAMPLES)
        check_count("reference", round(independent_count(samples, "reference")), least, " to hold out the locations")
        measurement = ume.measure_at_random(samples, count, kernel, shuffle)
    else:
        measurement = ume.measure_at(samples, at, kernel)
    unused = unused_fraction(train_fraction != 0.2, locations, optimize)
    return noting(samples.warnings, replace(measurement, warnings=unused).test(alternative, alpha, margin))


def _test(
    metric: str, samples: Samples, options: MeasureOptions, alternative: Alternative, alpha: float, margin: float | None
) -> RelativeResult:
    check_test_options(alternative, alpha, margin)
    measurement = measure(samples, [metric], replace(options, whole_distances=bool(margin)))[metric]
    return noting(samples.warnings, measurement.test(alternative, alpha, margin))
