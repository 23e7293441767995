"""What a test that found nothing could have found, and how many samples would find more.

With k times as many rows in every set, the test's standard error is √(v₁/k + v₂/k²) + b/k, where b comes from any doubt
about the bias. All three parts are known from the data.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

from relfit.core.estimate import Estimate
from relfit.core.inference import errors, is_clearly_positive, quantile, with_margin
from relfit.core.variance import degrees_of_freedom, second_order_variance

POWER = 0.8
USUAL_SHARE = 0.1


@dataclass(frozen=True)
class Sensitivity:
    """Differences are found with probability `POWER`. Shares are None if the models may both be perfect."""

    detectable: float  # the smallest difference that these samples would find
    detectable_share: float | None  # of the distance
    share: float  # the difference that `factor` is for, as a share of the distance
    factor: float | None  # by which every set would have to grow
    count: int | None  # the rows that the smaller model's sample would then have
    difference: float | None = None  # that `factor` is for, in the measure's own units

    def to_dict(self) -> dict[str, Any]:
        return {"power": POWER} | asdict(self)


def sensitivity(p: Estimate, q: Estimate, tail: float, margin: float | None = None) -> Sensitivity:
    """For whole distances or ratings, and a test that gives the probability `tail` to each direction.

    Ratings have no share to look for, so their `factor` is for the margin, or else for the difference that was seen.
    """
    contrast, share = with_margin(p, margin) - q, margin or USUAL_SHARE
    (by_chance, doubt), second_order = errors(contrast), float(second_order_variance(contrast))
    reach = quantile(tail, degrees_of_freedom(contrast)) + quantile(1 - POWER, math.inf)
    first_order = max(0, by_chance**2 - second_order)
    detectable = reach * (math.sqrt(first_order + second_order) + doubt)
    has_shares = not p.is_rating and is_clearly_positive(p) and is_clearly_positive(q)
    distance = float(p.value + q.value) / 2
    wanted = share * distance if has_shares else (margin or abs(float(contrast.value))) * p.is_rating
    if wanted <= float(contrast.rounding_error):
        return Sensitivity(detectable, None, share, None, None)
    # Setting the standard error to this gives a quadratic in k.
    error = wanted / reach
    middle = error * doubt + first_order / 2
    factor = (middle + math.sqrt(max(0, middle**2 - error**2 * (doubt**2 - second_order)))) / error**2
    count = math.ceil(factor * min(len(each.rows) for each in contrast.models))
    return Sensitivity(detectable, detectable / distance if has_shares else None, share, factor, count, wanted)
