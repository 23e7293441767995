"""Estimates in; p-values, intervals and rankings out. Every relative test ends here.

What a test that found nothing could have found, and how many samples would find more.

With k times as many rows in every set, the test's standard error is √(v₁/k + v₂/k²) + b/k, where b comes from any doubt
about the bias. All three parts are known from the data. The luck of training is a fourth, which only more runs lessen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

from scipy.special import ndtr, ndtri, stdtr, stdtrit
from torch import Tensor

from feature_extractors import BadValues, InputError
from relfit.core.arrays import check_alpha, check_choice
from relfit.core.estimate import Estimate, freedom_of_runs, second_order_variance, standard_error
from relfit.core.level import Level, holm
from relfit.core.outcomes import Alternative, Interval, RelativeResult
from relfit.core.records import Record

_DOUBT_QUANTILE = 1.645  # a doubt about the bias widens a one-sided 95% interval by its whole size
_NO_MARGIN = (
    "No margin can be shown: the model that sets it cannot be told from the reference with these samples, "
    "and a share of a distance that may be zero is no margin at all."
)
_ONLY_WITHIN = (
    "Q is shown to be within the margin, but not to be closer than P, so no model is named as better. To ask only "
    'whether Q is within the margin, pass alternative="greater".'
)

_LARGEST_MARGIN = 1e15  # its square multiplies a variance
POWER = 0.8
USUAL_SHARE = 0.1
MOST_RUNS = 200


def check_test_options(alternative: Alternative, alpha: float, margin: float | None = None) -> None:
    check_choice("alternative", alternative, ("two-sided", "greater", "less"))
    check_alpha(alpha)
    check_margin(margin, "a share of the distance, such as 0.1 for 10%")


def check_margin(margin: object, meaning: str) -> None:
    is_number = isinstance(margin, Real) and not isinstance(margin, bool) and 0 <= float(margin) < math.inf
    if not (margin is None or is_number):
        raise InputError(f"margin must be {meaning}; got {margin!r}.")
    if isinstance(margin, Real) and float(margin) > _LARGEST_MARGIN:
        raise InputError(f"margin is more than the limit of {_LARGEST_MARGIN:g}; got {margin!r}.")


def relative_test(
    p: Estimate,
    q: Estimate,
    level: Level,
    alternative: Alternative = "two-sided",
    *,
    margin: float | None = None,
    family: int = 1,
    withheld: str | None = None,
) -> RelativeResult:
    """Test whether two estimates are of the same value.

    With a margin, distances must be whole ones. The intervals of a `family` of tests hold all at once, and their
    p-values are left for `with_holm`. A test that is `withheld`, for that reason, claims nothing.
    """
    contrast = p.with_margin(margin) - q
    difference, freedom, (by_chance, doubt) = float(contrast.value), contrast.freedom(), errors(contrast)
    stderr = by_chance + doubt
    readings = {reading: difference + float(gain) for reading, gain in contrast.readings.items()}
    span = min([difference, *readings.values()]), max([difference, *readings.values()])
    weakest = {"greater": span[0], "less": span[1], "two-sided": min(max(0.0, span[0]), span[1])}[alternative]
    pvalue, if_sure, if_read_so = (
        level.adjusted(_pvalue(statistic, alternative, freedom))
        for statistic in (weakest / stderr, difference / by_chance, difference / stderr)
    )
    is_beyond_the_margin = pvalue <= level.alpha and difference < 0
    if margin and not (withheld or is_beyond_the_margin or p.allows_margin()):
        withheld = _NO_MARGIN
    warnings: tuple[str, ...] = ()
    if if_read_so <= level.alpha < pvalue:
        against = {"greater": 1, "less": -1, "two-sided": difference}[alternative]
        warnings = (min(readings, key=lambda reading: against * readings[reading]).value,)
    elif if_sure <= level.alpha < pvalue:
        warnings = (contrast.doubt_warning,)
    # Without a direction to the question, `better` would be read as "closer", which a margin does not show.
    seems_better = alternative == "two-sided" and pvalue <= level.alpha and difference > 0
    only_within = bool(margin and seems_better and not withheld and relative_test(p, q, level).better != "q")
    lowest, highest = (_interval(end, stderr, alternative, level.divided(family).per_claim, freedom) for end in span)
    return RelativeResult(
        difference=difference,
        stderr=stderr,
        statistic=difference / stderr,
        pvalue=1.0 if withheld else pvalue,
        confidence_interval=Interval(-math.inf, math.inf) if withheld else Interval(lowest.low, highest.high),
        alternative=alternative,
        alpha=level.alpha,
        alpha_share=level.look_share,
        degrees_of_freedom=freedom,
        margin=None if margin is None else float(margin),
        withheld=bool(withheld),
        only_within_margin=only_within,
        warnings=(withheld,) if withheld else (_ONLY_WITHIN,) if only_within else warnings,
    )


def errors(contrast: Estimate) -> tuple[float, float]:
    """The two parts of a test's standard error: that of chance, and what a doubt about the bias adds to it."""
    by_chance = math.sqrt(contrast.null_variance())
    if not math.isfinite(float(contrast.value) + by_chance):
        raise BadValues("The discrepancy overflowed. Scale the features down, or pass them as float64.")
    # Collapsed samples vary by no more than rounding, and a ratio of two rounding errors proves nothing.
    if by_chance * math.sqrt(contrast.count) < max(float(contrast.rounding_error), 1e-150):
        by_chance = contrast.error_if_constant()
    return by_chance, abs(float(contrast.bias_doubt)) / _DOUBT_QUANTILE


def interval_of(estimate: Estimate, alpha: float) -> Interval:
    stderr = max(standard_error(estimate), estimate.least_variance**0.5)
    return _interval(float(estimate.value), stderr, "two-sided", alpha, estimate.freedom())


def with_holm(family: Sequence[RelativeResult]) -> list[RelativeResult]:
    """The intervals are Bonferroni's. Where Holm's test shows the sign and they do not, they end at zero."""
    tests = [
        replace(test, pvalue=pvalue) for test, pvalue in zip(family, holm([t.pvalue for t in family]), strict=True)
    ]
    return [replace(test, confidence_interval=_on_its_side(test)) for test in tests]


def _on_its_side(test: RelativeResult) -> Interval:
    low, high = test.confidence_interval
    return Interval(max(0.0, low) if test.better == "q" else low, min(0.0, high) if test.better == "p" else high)


def resampled_pvalue(observed: float, resamples: Tensor, rounding_error: float = 0.0) -> float:
    """Counts the observed value among the resamples, and ties against it, so it is never zero."""
    if not (math.isfinite(observed) and resamples.isfinite().all()):
        raise InputError("The discrepancy overflowed. Scale the data down.")
    return (1 + int((resamples >= observed - rounding_error).sum())) / (1 + len(resamples))


def quantile(tail: float, freedom: float) -> float:
    """The value that is exceeded with probability `tail`."""
    return -float(ndtri(tail) if math.isinf(freedom) else stdtrit(freedom, tail))


def _pvalue(statistic: float, alternative: Alternative, freedom: float) -> float:
    below = {"greater": -statistic, "less": statistic, "two-sided": -abs(statistic)}[alternative]
    tail = float(ndtr(below) if math.isinf(freedom) else stdtr(freedom, below))
    return 2 * tail if alternative == "two-sided" else tail


def _interval(difference: float, stderr: float, alternative: Alternative, alpha: float, freedom: float) -> Interval:
    reach = quantile(alpha / 2 if alternative == "two-sided" else alpha, freedom) * stderr
    low = -math.inf if alternative == "less" else difference - reach
    return Interval(low, math.inf if alternative == "greater" else difference + reach)


@dataclass(frozen=True)
class Sensitivity(Record):
    """Differences are found with probability `POWER`. Shares are None if the models may both be perfect."""

    detectable: float  # the smallest difference that these samples would find
    detectable_share: float | None  # of the distance
    share: float  # the difference that `factor` is for, as a share of the distance
    factor: float | None  # by which every set would have to grow
    count: int | None  # the rows that the smaller model's sample would then have
    difference: float | None = None  # that `factor` is for, in the measure's own units
    runs: int | None = None  # of each method, that would find it with the samples as they are
    power: float = POWER


def sensitivity(
    p: Estimate, q: Estimate, tail: float, margin: float | None = None, share: float = USUAL_SHARE
) -> Sensitivity:
    """For whole distances or ratings, and a test that gives the probability `tail` to each direction."""
    contrast, share = p.with_margin(margin) - q, margin or share
    (by_chance, doubt), second_order = errors(contrast), float(second_order_variance(contrast))
    luck = sum(float(method.rows.var()) / len(method.rows) for method in contrast.runs)
    reach = _reach(tail, contrast.freedom(), contrast)
    detectable = reach * (max(by_chance, math.sqrt(second_order)) + doubt)
    wanted, distance = p.gap_to_seek(q, margin, share)
    if wanted <= float(contrast.rounding_error):
        return Sensitivity(detectable, None, share, None, None)
    factor = _factor(wanted / reach, luck, max(0, by_chance**2 - second_order - luck), second_order, doubt)
    count = (
        math.ceil(factor * min(len(model.rows) for model in contrast.models)) if factor and contrast.models else None
    )
    runs = _runs_needed(contrast, by_chance**2, doubt, wanted, tail) if contrast.runs else None
    return Sensitivity(detectable, detectable / distance if distance else None, share, factor, count, wanted, runs)


def _reach(tail: float, freedom: float, contrast: Estimate) -> float:
    """In standard errors. With a few runs, the doubt about the standard error costs power as well."""
    return quantile(tail, freedom) + quantile(1 - POWER, freedom if contrast.runs else math.inf)


def _factor(error: float, luck: float, first_order: float, second_order: float, doubt: float) -> float | None:
    """At which the standard error is `error`: the root of a quadratic. None if luck alone exceeds it."""
    room = error**2 - luck
    if room <= 0:
        return None
    middle = error * doubt + first_order / 2
    return (middle + math.sqrt(max(0, middle**2 - room * (doubt**2 - second_order)))) / room


def _runs_needed(contrast: Estimate, total: float, doubt: float, wanted: float, tail: float) -> int | None:
    """None if the noise that all the runs share is too large already."""
    shared = max(0, total - sum(method.spread**2 / len(method.rows) for method in contrast.runs))
    for count in range(2, MOST_RUNS + 1):
        spreads = [(method.spread**2, count) for method in contrast.runs]
        then = shared + sum(spread for spread, _ in spreads) / count
        if _reach(tail, freedom_of_runs(spreads), contrast) * (math.sqrt(then) + doubt) <= wanted:
            return count
    return None
