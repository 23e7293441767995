"""Estimates in; p-values, intervals and rankings out. Every relative test ends here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import ndtr, ndtri
from torch import Tensor

from feature_extractors import InputError
from relfit.core.estimate import Estimate, variance_at_null
from relfit.core.results import Alternative, Interval, Ranking, RelativeResult
from relfit.core.sets import Paired
from relfit.core.validation import check_alpha, check_choice


def check_test_options(alternative: Alternative, alpha: float) -> None:
    check_choice("alternative", alternative, ("two-sided", "greater", "less"))
    check_alpha(alpha)


def relative_test(
    p: Estimate, q: Estimate, *, paired: Paired = None, alternative: Alternative = "two-sided", alpha: float = 0.05
) -> RelativeResult:
    """Test D(P, R) = D(Q, R) from two estimates on one reference sample."""
    difference, variance = variance_at_null(p, q, paired)
    if not math.isfinite(difference + variance):
        raise InputError("The discrepancy overflowed. Scale the features down, or pass them as float64.")
    stderr = math.sqrt(variance)
    # Collapsed samples vary by no more than rounding, and a ratio of two rounding errors proves nothing.
    rounding_error = max(float(p.rounding_error + q.rounding_error), 1e-150)
    if stderr * math.sqrt(len(p.reference_influence)) < rounding_error:
        stderr = rounding_error
    statistic = difference / stderr
    tails = {"greater": ndtr(-statistic), "less": ndtr(statistic), "two-sided": 2 * ndtr(-abs(statistic))}
    return RelativeResult(
        difference=difference,
        stderr=stderr,
        statistic=statistic,
        pvalue=float(tails[alternative]),
        confidence_interval=_interval(difference, stderr, alternative, alpha),
        alternative=alternative,
        alpha=float(alpha),
    )


def holm(pvalues: Sequence[float], weights: Sequence[float] | np.ndarray | None = None) -> list[float]:
    """Adjusted p-values: taking those under alpha makes any false claim with probability at most alpha.

    The `weights` give some tests more of alpha than others. They must be fixed without seeing the tested rows.
    """
    shares = np.ones(len(pvalues)) if weights is None else np.asarray(weights, float)
    scaled = np.asarray(pvalues) / shares
    order, adjusted = np.argsort(scaled, kind="stable"), np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(scaled[order] * shares[order][::-1].cumsum()[::-1])
    return np.minimum(adjusted, 1).tolist()


def as_family(results: Sequence[RelativeResult], families: int = 1) -> list[RelativeResult]:
    """The same tests with Holm's p-values, and Bonferroni's intervals, which cover all at once.

    `families` is the number of such families among which this one was picked.
    """
    return [
        replace(
            result,
            pvalue=pvalue,
            confidence_interval=_interval(
                result.difference, result.stderr, result.alternative, result.alpha / len(results) / families
            ),
        )
        for result, pvalue in zip(results, holm([families * result.pvalue for result in results]), strict=True)
    ]


def swapped(result: RelativeResult) -> RelativeResult:
    """A two-sided result with P and Q exchanged."""
    low, high = result.confidence_interval
    return replace(
        result, difference=-result.difference, statistic=-result.statistic, confidence_interval=Interval(-high, -low)
    )


def rank_estimates(estimates: Mapping[str, Estimate], *, metric: str, paired: Paired, alpha: float) -> Ranking:
    """All pairs count as one family, because which model comes out best is not known beforehand."""
    order = sorted(estimates, key=lambda name: float(estimates[name].value))
    names = [(worse, better) for better, worse in combinations(order, 2)]
    tests = [relative_test(estimates[p], estimates[q], paired=paired, alpha=alpha) for p, q in names]
    pairs = dict(zip(names, as_family(tests), strict=True))
    beaten = {worse for (worse, _), result in pairs.items() if result.better is not None}
    best_set = [name for name in order if name not in beaten]
    return Ranking(order=order, best_set=best_set, pairs=pairs, metric=metric, alpha=float(alpha))


def resampled_pvalue(observed: float, resamples: Tensor, rounding_error: float = 0.0) -> float:
    """Counts the observed value among the resamples, and ties against it, so it is never zero."""
    if not (math.isfinite(observed) and resamples.isfinite().all()):
        raise InputError("The discrepancy overflowed. Scale the data down.")
    return (1 + int((resamples >= observed - rounding_error).sum())) / (1 + len(resamples))


def _interval(difference: float, stderr: float, alternative: Alternative, alpha: float) -> Interval:
    margin = -float(ndtri(alpha / 2 if alternative == "two-sided" else alpha)) * stderr
    low = -math.inf if alternative == "less" else difference - margin
    return Interval(low, math.inf if alternative == "greater" else difference + margin)
