"""What a test that found nothing could have found, and how many samples would find more.

With k times as many rows in every set, the variance is v₁/k + v₂/k², and both parts are known from the data.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

from relfit.core.estimate import Estimate
from relfit.core.inference import is_clearly_positive, quantile
from relfit.core.variance import degrees_of_freedom, second_order_variance, variance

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

    def to_dict(self) -> dict[str, Any]:
        return {"power": POWER} | asdict(self)


def sensitivity(p: Estimate, q: Estimate, tail: float, share: float = USUAL_SHARE) -> Sensitivity:
    """For whole distances, and a test that gives the probability `tail` to each direction."""
    difference = p - q
    total, second_order = float(variance(difference)), float(second_order_variance(difference))
    reach = quantile(tail, degrees_of_freedom(difference)) + quantile(1 - POWER, math.inf)
    detectable, distance = reach * math.sqrt(total), float(p.value + q.value) / 2
    if not (is_clearly_positive(p) and is_clearly_positive(q)):
        return Sensitivity(detectable, None, share, None, None)
    allowed, first_order = (share * distance / reach) ** 2, total - second_order
    factor = (first_order + math.sqrt(first_order**2 + 4 * allowed * second_order)) / (2 * allowed)
    count = math.ceil(factor * min(len(each.rows) for each in difference.models))
    return Sensitivity(detectable, detectable / distance, share, factor, count)
