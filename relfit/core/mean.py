"""A mean of ratings as an Estimate. It gets Student's own test, with `variance_if_skewed` as its safeguard."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from relfit.core.estimate import (
    EXTRAPOLATION_REACH,
    Estimate,
    Influence,
    merged_pairs,
    satterthwaite,
    totals_of,
    variance,
)
from relfit.core.sets import Units


@dataclass(frozen=True, eq=False)
class Mean(Estimate):
    """Lower is better, as for a distance. But its zero is arbitrary, so margins are in its own units."""

    resolution: float = 0.0  # the step between the ratings' possible values

    @classmethod
    def of(cls, name: Hashable, values: Tensor, units: Units = None, resolution: float = 0.0) -> Self:
        rounding_error = 16 * torch.finfo(values.dtype).eps * float(values.abs().max())
        return cls(values.mean(), {name: Influence(values, units)}, rounding_error, resolution=resolution)

    def null_variance(self) -> float:
        return max(self.least_variance, float(variance(self)))

    def error_if_constant(self) -> float:
        """Constant ratings vary about the null's mean, though not about their own."""
        return max(super().error_if_constant(), abs(float(self.value)) / math.sqrt(self.count))

    def freedom(self) -> float:
        """Welch and Satterthwaite's, unless groups or runs give fewer."""
        parts = [
            (float(influence.rows.var()), len(influence.rows))
            for influence in merged_pairs(self)
            if influence.groups is None
        ]
        if self.runs or not parts:
            return super().freedom()
        return max(1.0, min(super().freedom(), round(satterthwaite(float(variance(self)), parts), 9)))

    def with_margin(self, margin: float | None) -> Self:
        if not margin:
            return self
        # Ratings on a grid can differ by the margin on average only if they vary: by this much at the least. A sample
        # that shows so little is given one more prompt that differs.
        rest = margin % self.resolution if self.resolution else 0.0
        least = rest * (self.resolution - rest) / self.count + (self.resolution / self.count) ** 2
        return replace(self.shifted(margin), least_variance=least)

    def allows_margin(self) -> bool:
        return True

    def gap_to_seek(self, other: Estimate, margin: float | None, share: float) -> tuple[float, None]:
        """A share would mean nothing, so it is the margin, or else the difference that was seen."""
        return margin or abs(float(self.value - other.value)), None

    def variance_if_skewed(self) -> float:
        """The variance of a difference if its rows' long tail were as well filled as the null would have it.

        A sample that lacks the rare large values has too small a mean and too small a variance at once. The variance is
        followed back to the null along its regression on the mean, for a skewness that is 1.5 standard errors larger
        than the sample's own, since such a sample understates that too.
        """
        totals, plain = totals_of(merged_pairs(self)), self.null_variance()
        spread = float(totals.square().sum()) or 1.0
        sizes = [len(model.rows) for model in self.models if model.rows.var() == 0]
        if sizes and not self.is_linked:
            plain += max(float(model.rows.var()) for model in self.models) / min(sizes)  # it shows no tail at all
        if self.least_variance:  # on a grid, one more prompt that differs
            plain += (self.resolution / self.count) ** 2
        against = -math.copysign(1, float(self.value)) * totals.pow(3)
        if float(against.sum()) <= 0:
            return plain
        skew = float(against.sum() + 1.5 * against.square().sum().sqrt()) / spread
        return plain + skew * min(abs(float(self.value)), EXTRAPOLATION_REACH * plain**0.5)
