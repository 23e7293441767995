"""What a test that found nothing could have found, and how many samples would find more.

With k times as many rows in every set, the test's standard error is √(v₁/k + v₂/k²) + b/k, where b comes from any doubt
about the bias. All three parts are known from the data. The luck of training is a fourth, which only more runs lessen.
"""

import math
from dataclasses import dataclass

from relfit.core.estimate import Estimate, freedom_of_runs, second_order_variance
from relfit.core.inference import errors, quantile
from relfit.core.records import Record

POWER = 0.8
USUAL_SHARE = 0.1
MOST_RUNS = 200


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
