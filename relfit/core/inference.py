"""Estimates in; p-values, intervals and rankings out. Every relative test ends here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from numbers import Real

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit
from torch import Tensor

from feature_extractors import BadValues, InputError
from relfit.core.estimate import Estimate
from relfit.core.outcomes import Alternative, Interval, Ranking, RelativeResult
from relfit.core.validation import check_alpha, check_choice
from relfit.core.variance import degrees_of_freedom, location_variance, standard_error, variance_at_null

_CLEARLY_POSITIVE = 3  # standard errors
_DOUBT_QUANTILE = 1.645  # a doubt about the bias widens a one-sided 95% interval by its whole size


def check_test_options(alternative: Alternative, alpha: float, margin: float | None = None) -> None:
    check_choice("alternative", alternative, ("two-sided", "greater", "less"))
    check_alpha(alpha)
    if margin is not None and (
        isinstance(margin, bool) or not (isinstance(margin, Real) and 0 <= float(margin) < math.inf)
    ):
        raise InputError(f"margin must be a share of the distance, such as 0.1 for 10%; got {margin!r}.")


def relative_test(
    p: Estimate,
    q: Estimate,
    *,
    alternative: Alternative = "two-sided",
    alpha: float = 0.05,
    margin: float | None = None,
) -> RelativeResult:
    """Test D(P, R) = D(Q, R) from two estimates on one reference sample.

    With a margin the first is (1 + margin) D(P, R), so both must be whole distances.
    """
    contrast = (1 + margin) * p - q if margin else p - q
    difference, by_chance = float(contrast.value), math.sqrt(variance_at_null(contrast) + location_variance(contrast))
    if not math.isfinite(difference + by_chance):
        raise BadValues("The discrepancy overflowed. Scale the features down, or pass them as float64.")
    # Collapsed samples vary by no more than rounding, and a ratio of two rounding errors proves nothing.
    rounding_error = max(float(contrast.rounding_error), 1e-150)
    if by_chance * math.sqrt(contrast.count) < rounding_error:
        by_chance = rounding_error
    stderr, freedom = by_chance + abs(float(contrast.bias_doubt)) / _DOUBT_QUANTILE, degrees_of_freedom(contrast)
    result = RelativeResult(
        difference=difference,
        stderr=stderr,
        statistic=difference / stderr,
        pvalue=_pvalue(difference / stderr, alternative, freedom),
        confidence_interval=_interval(difference, stderr, alternative, alpha, freedom),
        alternative=alternative,
        alpha=float(alpha),
        degrees_of_freedom=freedom,
        margin=None if margin is None else float(margin),
    )
    if result.better is None and _pvalue(difference / by_chance, alternative, freedom) <= alpha:
        result = replace(result, warnings=(contrast.doubt_warning,))
    if margin and result.better != "p" and not is_clearly_positive(p):
        return withheld(
            result,
            "No margin can be shown: the model that sets it cannot be told from the reference with these samples, "
            "and a share of a distance that may be zero is no margin at all.",
        )
    return result


def is_clearly_positive(distance: Estimate) -> bool:
    noise = (
        _CLEARLY_POSITIVE * standard_error(distance) + abs(float(distance.bias_doubt)) + float(distance.rounding_error)
    )
    return bool(distance.value > noise)


def withheld(result: RelativeResult, reason: str) -> RelativeResult:
    """A test that cannot be trusted claims nothing."""
    unbounded = Interval(-math.inf, math.inf)
    return replace(result, pvalue=1.0, confidence_interval=unbounded, withheld=True, warnings=(reason,))


def holm(pvalues: Sequence[float], weights: Sequence[float] | np.ndarray | None = None) -> list[float]:
    """Adjusted p-values: taking those under alpha makes any false claim with probability at most alpha.

    The `weights` give some tests more of alpha than others. They must be fixed without seeing the tested rows.
    """
    shares = np.ones(len(pvalues)) if weights is None else np.asarray(weights, float)
    scaled = np.asarray(pvalues) / shares
    order, adjusted = np.argsort(scaled, kind="stable"), np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(scaled[order] * shares[order][::-1].cumsum()[::-1])
    return np.minimum(adjusted, 1).tolist()


def over_all_looks(result: RelativeResult, alpha: float, share: float) -> RelativeResult:
    """Restate a test that was made at `share` × `alpha`, as one look among several whose shares add up to 1."""
    return replace(result, pvalue=min(1.0, result.pvalue / share), alpha=float(alpha), alpha_share=share)


def as_family(results: Sequence[RelativeResult], families: float = 1) -> list[RelativeResult]:
    """The same tests with Holm's p-values, and Bonferroni's intervals, which cover all at once.

    `families` is the number of such families among which this one was picked.
    """

    def adjusted(result: RelativeResult, pvalue: float) -> RelativeResult:
        alpha = result.alpha * result.alpha_share / len(results) / families
        interval = _interval(result.difference, result.stderr, result.alternative, alpha, result.degrees_of_freedom)
        return result if result.withheld else replace(result, pvalue=pvalue, confidence_interval=interval)

    return list(map(adjusted, results, holm([families * result.pvalue for result in results])))


def rank_in_order(
    order: list[str], test: Callable[[str, str], RelativeResult], *, metric: str, alpha: float
) -> Ranking:
    """All pairs count as one family, because which model comes out best is not known beforehand."""
    names = [(worse, better) for better, worse in combinations(order, 2)]
    tests = [test(p, q) for p, q in names]
    pairs = dict(zip(names, as_family(tests), strict=True))
    beaten = {worse for (worse, _), result in pairs.items() if result.better == "q"}
    best_set = [name for name in order if name not in beaten]
    return Ranking(order=order, best_set=best_set, pairs=pairs, metric=metric, alpha=float(alpha))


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
