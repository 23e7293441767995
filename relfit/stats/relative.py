"""Tests of relative fit on samples: is Q closer to the reference than P?"""

from numbers import Integral

from feature_extractors.feature_set import check_count
from relfit.core.inference import check_test_options, relative_test
from relfit.core.results import Alternative, RelativeResult
from relfit.core.validation import (
    MIN_SAMPLES,
    Features,
    Paired,
    Rng,
    Shuffle,
    as_locations,
    as_samples,
    check_pairing,
    check_positive_integer,
    isolated,
    warn,
)
from relfit.discrepancies.measurement import Bench, Measurement
from relfit.kernels import Kernel, as_radial
from relfit.locations.gradient import training_split
from relfit.locations.ume_fit import fit_locations

SIGNS = {"greater": [1], "less": [-1], "two-sided": [1, -1]}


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
    bench = _bench(p, q, reference, paired, alternative, alpha, rng)
    return conclude(bench.measure(["mmd"], kernel)["mmd"], paired, alternative, alpha)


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
    bench = _bench(p, q, reference, paired, alternative, alpha, rng)
    return conclude(bench.measure(["kid"])["kid"], paired, alternative, alpha)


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
    bench = _bench(p, q, reference, paired, alternative, alpha, rng)
    return conclude(bench.measure(["fid"])["fid"], paired, alternative, alpha)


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
    bench = _bench(p, q, reference, paired, alternative, alpha, rng)
    if not isinstance(locations, Integral):
        measurement = bench.ume_at(as_locations(locations, bench.reference), kernel)
        return conclude(measurement, paired, alternative, alpha)
    check_positive_integer("locations", locations)
    if not optimize:
        check_count("reference", len(bench.reference), int(locations) + MIN_SAMPLES, " to hold out the locations")
        return conclude(bench.ume_at_random(int(locations), kernel), paired, alternative, alpha)

    training, test = [], {}
    for name, sample in {**bench.models, "reference": bench.reference}.items():
        training_rows, test_rows = training_split(name, len(sample), train_fraction, bench.shuffle)
        training.append(sample[training_rows])
        test[name] = sample[test_rows]
    radial = as_radial(kernel, "Optimising locations")
    fitted = fit_locations(training, int(locations), radial, paired, SIGNS[alternative])
    test_bench = Bench({"p": test["p"], "q": test["q"]}, test["reference"], paired, bench.shuffle)
    return conclude(test_bench.ume_at(fitted.locations, fitted.kernels[0]), paired, alternative, alpha)


def _bench(
    p: Features, q: Features, reference: Features, paired: Paired, alternative: Alternative, alpha: float, rng: Rng
) -> Bench:
    check_test_options(alternative, alpha)
    p, q, reference = as_samples({"p": p, "q": q, "reference": reference})
    check_pairing(paired, {"p": len(p), "q": len(q)}, len(reference))
    return Bench({"p": p, "q": q}, reference, paired, Shuffle(rng))


def conclude(measurement: Measurement, paired: Paired, alternative: Alternative, alpha: float) -> RelativeResult:
    p, q = measurement.estimates.values()
    result = measurement.annotate(relative_test(p, q, paired=paired, alternative=alternative, alpha=alpha), "p", "q")
    warn(result.warnings)
    return result
