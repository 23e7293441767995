"""What every measure returns, and how much it would vary if its sets were drawn again.

Differences, margins and averages are sums of multiples of an `Estimate`.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import combinations
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor

from relfit.core.sets import Samples, Units, effective_count

MODEL, REFERENCE = "model", "reference"  # what a distance calls its sets until it is told their names
_CLEARLY_POSITIVE = 3  # standard errors
_ADDED = ("value", "rounding_error", "bias_doubt", "least_variance")
EXTRAPOLATION_REACH = 6  # standard errors; a difference beyond that is significant at any level in use


class DistanceReading(Enum):
    """A way to read a distance that the data cannot rule out, with what to say if it alone stops a claim."""

    SAMPLED = (
        "No winner is named, because the lead comes only from matching the reference pair by pair, or prompt by "
        "prompt. That says which model follows them, and not which has the better images."
    )
    FIXED_LIST = (
        "No winner is named, because the lead holds only if the prompts, groups or pairs are a sample of many, and "
        "not if they are a fixed list. If they are classes, give them as labels."
    )
    FROM_ZERO = (
        "No winner is named, because the lead comes from a distance that is clearly below zero. That happens only if a "
        "model's rows are tied to the reference's, as copies of its images are."
    )


@dataclass(frozen=True, eq=False)
class Influence:
    """How one set moves an estimate. Tensors may have trailing axes, for many estimates at once."""

    rows: Tensor  # (n, ...): how much each row moves the value, times n
    units: Units = None
    # (k, ...): its squared length is the variance that pairs of rows add. Where two estimates share them, it cancels.
    second_order: Tensor | float = 0.0
    # A squared distance is estimated more precisely when it is small. This is d(variance) / d(value).
    variance_slope: Tensor | float = 0.0
    is_reference: bool = False
    weight: float = 1.0  # the multiple of its own distance that is in the estimate
    # Of a reference: how much a tail that it has missed would add. This is for a distance that grows as the square of
    # a rare kind's share, as under any kernel.
    tail_factor: float = 0.5**0.5

    LINEAR: ClassVar[tuple[str, ...]] = ("rows", "second_order", "variance_slope", "weight")

    @property
    def groups(self) -> Tensor | None:
        return self.units if isinstance(self.units, Tensor) else None

    def shares_units_with(self, other: "Influence") -> bool:
        if self.groups is not None and other.groups is not None:
            return bool(torch.isin(self.groups, other.groups).any())
        return isinstance(self.units, str) and isinstance(other.units, str) and self.units == other.units

    def __add__(self, other: "Influence") -> "Influence":
        roots = [side.second_order for side in (self, other) if isinstance(side.second_order, Tensor)]
        if len(set(map(len, roots))) > 1:  # two checkpoints may have other classes, and then only the totals compare
            return self._with_one_root() + other._with_one_root()
        return replace(self, **{key: getattr(self, key) + getattr(other, key) for key in self.LINEAR})

    def _with_one_root(self) -> "Influence":
        roots = torch.as_tensor(self.second_order)
        return replace(self, second_order=roots.norm(dim=0, keepdim=True) * roots.sum(0).sign())

    def __rmul__(self, factor: float) -> "Influence":
        return replace(self, **{key: factor * getattr(self, key) for key in self.LINEAR})


@dataclass(frozen=True, eq=False, kw_only=True)
class Luck(Influence):
    """The luck of training. Its rows are a method's runs."""

    spread: float  # their standard deviation, with the noise of sampling

    LINEAR = (*Influence.LINEAR, "spread")


@dataclass(frozen=True, eq=False)
class Estimate:
    """A squared distance, or a sum of multiples of some, with the influence of each set that it was computed from.

    A test asks it for its variance, its freedom and its margin. A `Mean` has other answers.
    """

    value: Tensor
    influences: Mapping[Hashable, Influence]  # by the sets' names
    rounding_error: Tensor | float = 0.0  # how far floating-point error alone may move the value
    bias_doubt: Tensor | float = 0.0  # the bias that a correction may have left; alike models' doubts cancel
    doubt_warning: str = ""  # what to say if only that doubt keeps a test from naming a winner
    least_variance: float = 0.0  # that the null hypothesis implies, however alike the rows happen to be
    most_freedom: float = math.inf  # of Student's t, whatever the design
    # What the value would gain under each other reading of the data. A claim must hold under all of them.
    readings: Mapping[DistanceReading, Tensor] = field(default_factory=dict)

    @classmethod
    def of_distance(
        cls, value: Tensor, model: Influence | None, reference: Influence | None, **more: Any
    ) -> "Estimate":
        """A density model has no rows, and nor has a reference of moments."""
        sets = {MODEL: model, REFERENCE: reference and replace(reference, is_reference=True)}
        return cls(value, {role: influence for role, influence in sets.items() if influence}, **more)

    def of_model(self, name: str, samples: Samples) -> "Estimate":
        """A distance's sets under their names among the `samples`, and with their units."""
        names: dict[Hashable, str] = {MODEL: name, REFERENCE: samples.reference_name}
        named = {names[role]: influence for role, influence in self.influences.items()}
        return replace(
            self, influences={key: replace(influence, units=samples.units(key)) for key, influence in named.items()}
        )

    def shifted(self, amount: float) -> Self:
        return replace(self, value=self.value + amount)

    def __add__(self, other: "Estimate") -> Self:
        return replace(
            self,
            influences=_added(self.influences, other.influences),
            doubt_warning=self.doubt_warning or other.doubt_warning,
            most_freedom=min(self.most_freedom, other.most_freedom),
            readings=_added(self.readings, other.readings),
            **{key: getattr(self, key) + getattr(other, key) for key in _ADDED},
        )

    def __rmul__(self, factor: float) -> Self:
        return replace(
            self,
            value=factor * self.value,
            influences={name: factor * influence for name, influence in self.influences.items()},
            rounding_error=abs(factor) * self.rounding_error,
            bias_doubt=factor * self.bias_doubt,
            least_variance=factor**2 * self.least_variance,
            readings={reading: factor * gain for reading, gain in self.readings.items()},
        )

    def __sub__(self, other: "Estimate") -> Self:
        return self + -1 * other

    def null_variance(self) -> float:
        """The variance of a difference, if the true one is zero."""
        return variance_at_null(self)

    def error_if_constant(self) -> float:
        """The standard error of a difference whose rows vary by no more than rounding."""
        return max(float(self.rounding_error), 1e-150)

    def freedom(self) -> float:
        return degrees_of_freedom(self)

    def with_margin(self, margin: float | None) -> Self:
        """The largest distance that is within the margin of this one."""
        return (1 + margin) * self if margin else self

    def allows_margin(self) -> bool:
        """A share of a distance that may be zero is no margin at all."""
        return self.is_clearly_positive()

    def gap_to_seek(self, other: "Estimate", margin: float | None, share: float) -> tuple[float, float | None]:
        """The difference that advice on sample sizes should be for, and the distance of which it is that `share`."""
        distance = float(self.value + other.value) / 2
        return (share * distance, distance) if self.is_clearly_positive() and other.is_clearly_positive() else (0, None)

    def is_clearly_positive(self) -> bool:
        noise = _CLEARLY_POSITIVE * standard_error(self) + abs(float(self.bias_doubt)) + float(self.rounding_error)
        return bool(self.value > noise)

    @property
    def models(self) -> list[Influence]:
        return [
            influence
            for influence in self.influences.values()
            if not (influence.is_reference or isinstance(influence, Luck))
        ]

    @property
    def runs(self) -> list[Luck]:
        return [influence for influence in self.influences.values() if isinstance(influence, Luck)]

    @property
    def count(self) -> int:
        """The reference's rows or, without one, those of the largest set."""
        return max((influence.is_reference, len(influence.rows)) for influence in self.influences.values())[1]

    @property
    def is_grouped(self) -> bool:
        return any(influence.groups is not None for influence in self.influences.values())

    @property
    def is_linked(self) -> bool:
        """Whether models share latents or prompts. An unknown part of their second-order terms then cancels."""
        return any(first.shares_units_with(second) for first, second in combinations(self.models, 2))

    def on_cpu(self) -> "Estimate":
        influences = {name: _on_cpu(influence) for name, influence in self.influences.items()}
        readings = {reading: gain.cpu() for reading, gain in self.readings.items()}
        return replace(_on_cpu(self), influences=influences, readings=readings)


def _added(ours: Mapping[Any, Any], theirs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {**ours, **theirs, **{key: ours[key] + term for key, term in theirs.items() if key in ours}}


_Part = TypeVar("_Part", Estimate, Influence)


def _on_cpu(part: _Part) -> _Part:
    tensors: dict[str, Any] = {key: value.cpu() for key, value in vars(part).items() if isinstance(value, Tensor)}
    return replace(part, **tensors)


def as_root(variance: Tensor) -> Tensor:
    """A second-order variance as `Influence` takes it. The root of exactly zero would have no gradient."""
    return (variance + 1e-300).sqrt()[None]


def merged_pairs(estimate: Estimate) -> list[Influence]:
    """The influences, with paired sets' added up row by row. One distance counts as unpaired, which is cautious."""
    merged: dict[object, Influence] = {}
    for number, influence in enumerate(estimate.influences.values()):
        key = influence.units if isinstance(influence.units, str) and estimate.is_linked else number
        merged[key] = merged[key] + influence if key in merged else influence
    return list(merged.values())


def unit_totals(terms: Sequence[Tensor], groups: Sequence[Tensor | None]) -> Tensor:
    """What each independent unit, a row or a group across all the sets, adds to a sum of means.

    Their squares add up to its variance. Centring takes a share of each unit's own total away, which is put back.
    """
    totals, shares, ids = [], [], []
    for term, of_rows in zip(terms, groups, strict=True):
        centred = (term - term.mean(0)) / len(term)
        if of_rows is None:
            totals.append(centred / (1 - 1 / len(term)) ** 0.5)
            continue
        _, places, sizes = of_rows.unique(return_inverse=True, return_counts=True)
        kept = (1 - sizes[places] / len(term)).clamp_min(1e-9).to(term.dtype)
        shares.append(centred / kept.sqrt().view(-1, *[1] * (term.ndim - 1)))
        ids.append(of_rows)
    if ids:
        distinct, places = torch.cat(ids).unique(return_inverse=True)
        totals.append(shares[0].new_zeros(len(distinct), *shares[0].shape[1:]).index_add(0, places, torch.cat(shares)))
    return torch.cat(totals)


def totals_of(influences: Sequence[Influence]) -> Tensor:
    return unit_totals([influence.rows for influence in influences], [influence.groups for influence in influences])


def degrees_of_freedom(estimate: Estimate) -> float:
    """One less than the fewest groups in any set, or fewer if there are runs. Without a limit, the test is normal."""
    groups = [influence.groups for influence in estimate.influences.values() if influence.groups is not None]
    freedom = min([estimate.most_freedom, *(effective_count(of_set) - 1 for of_set in groups)])
    if estimate.runs:
        freedom = min(freedom, freedom_of_runs([(luck.spread**2, len(luck.rows)) for luck in estimate.runs]))
    return max(1.0, freedom)


def freedom_of_runs(spreads: Sequence[tuple[float, int]]) -> float:
    """From each method's variance between runs, and their number.

    Runs that agree by luck would also raise Welch's figure. So the variance that is known from the samples does not
    count towards it, and it stays below what the fewest runs could give.
    """
    welch = satterthwaite(sum(spread / count for spread, count in spreads), spreads)
    return min(welch, 2 * min(count for _, count in spreads) - 3)


def satterthwaite(total: float, spreads: Sequence[tuple[float, int]]) -> float:
    """The degrees of freedom of a variance, of which the means of so many values with these variances are a part."""
    fewest = min(count for _, count in spreads) - 1
    unsteadiness = sum((spread / count / total) ** 2 / (count - 1) for spread, count in spreads) if total else 0
    return max(fewest, 1 / unsteadiness) if unsteadiness else fewest


def second_order_variance(estimate: Estimate) -> Tensor:
    """What pairs of rows add to the variance. For linked models that is unknown, and counts as zero."""
    roots = [] if estimate.is_linked else [influence.second_order for influence in estimate.influences.values()]
    return sum((root.square().sum(0) for root in roots if isinstance(root, Tensor)), torch.zeros_like(estimate.value))


def variance(estimate: Estimate) -> Tensor:
    """Estimated influences count the second-order term twice. Take one out, but never go below it.

    That floor keeps the tests valid when the models are equal, or equal to the reference. Groups add to the
    second-order term, so then none is taken out.
    """
    terms, second_order = merged_pairs(estimate), second_order_variance(estimate)
    if estimate.is_grouped:
        return torch.maximum(totals_of(terms).square().sum(0), second_order)
    first_order = torch.stack([influence.rows.var(0) / len(influence.rows) for influence in terms]).sum(0)
    return torch.maximum(first_order - second_order, second_order)


def standard_error(estimate: Estimate) -> float:
    return float(variance(estimate).sqrt())


def variance_at_null(difference: Estimate) -> float:
    """The variance of two models' difference as it would be if the true one were zero, should that be larger.

    A small sample that is close to the reference by luck also seems precise by luck. Between samples of
    one size these errors cancel; otherwise the plain variance names the smaller sample far too often. With the
    influences t_s of each sample s, of n_s rows, and v_s = var(t_s) / n_s, the plain variance gains

        max(0, −d · cov(variance, difference) / Σ v_s, (var t_large − var t_small) (1/n_small − 1/n_large))
        cov(variance, difference) = Σ mean((t_s − mean t_s)³) / n_s² + Σ slope_s v_s

    where d is the difference, cut off at six standard errors, and "small" and "large" are the two models.
    """
    plain, sets = float(variance(difference)), list(difference.influences.values())
    least = max(difference.least_variance, plain + _if_reference_lacks_tail(difference))
    if difference.runs or difference.is_linked or len(difference.models) != 2:
        return least
    # Follow the estimated variance back along its regression on the estimated difference.
    parts = list(map(_own_variance, sets))
    covariance = sum(
        float(((influence.rows - influence.rows.mean()) ** 3).mean()) / len(influence.rows) ** 2 for influence in sets
    )
    if difference.is_grouped:
        covariance = float(totals_of(sets).pow(3).sum())
    for influence, part in zip(sets, parts, strict=True):  # groups steepen a slope as much as they raise the variance
        covariance += float(influence.variance_slope) * part * _design_effect(influence)
    reach = EXTRAPOLATION_REACH * plain**0.5
    extrapolated = -covariance / (sum(parts) or 1) * min(max(float(difference.value), -reach), reach)
    # A small sample may hold none of the heavy tail that the larger one shows.
    small, large = sorted((influence.rows for influence in difference.models), key=len)
    unseen = float(large.var() - small.var()) * (1 / len(small) - 1 / len(large))
    return max(plain + max(extrapolated, unseen, 0), least)


def _if_reference_lacks_tail(difference: Estimate) -> float:
    """What the variance gains if the reference has missed a rare kind of row that one model has.

    Let P never draw that kind, and Q so often that they are equally far off. A reference that holds none of it sides
    with P, and seems precise. Only the models' influences show the tail, by the gap g = |sd t_P − sd t_Q|. The score
    test of its share then has the variance (c g)² / l, for l reference rows and their `tail_factor` c. So much of
    the gap as the reference's own sd t_R matches is no tail, and counts as it is.
    """
    sets = [influence for influence in difference.influences.values() if influence not in difference.runs]
    gap = abs(
        sum(
            math.copysign(float(influence.rows.std()), influence.weight)
            for influence in sets
            if not influence.is_reference
        )
    )
    for real in (influence for influence in sets if influence.is_reference):
        unmatched = gap - float(real.rows.std())
        if unmatched > 0:
            needed = (gap + (real.tail_factor - 1) * unmatched) ** 2 / len(real.rows) * _design_effect(real)
            return max(0.0, needed - sum(map(_own_variance, sets)))
    return 0.0


def _own_variance(influence: Influence) -> float:
    """What the set adds to the variance, if it shares no units with another."""
    if influence.groups is None:
        return float(influence.rows.var()) / len(influence.rows)
    return float(totals_of([influence]).square().sum())


def _design_effect(influence: Influence) -> float:
    """The factor by which its groups raise the variance of a set's mean."""
    spread = float(influence.rows.var())
    if influence.groups is None or not spread:
        return 1.0
    return _own_variance(influence) * len(influence.rows) / spread


def power_criterion(difference: Estimate, regularizer: float) -> Tensor:
    """difference / (γ + √(n·variance)): the test's power grows with it."""
    return regularized_ratio(difference.value, difference.count * variance(difference), regularizer)


def regularized_ratio(value: Tensor, variance: Tensor, regularizer: float | Tensor) -> Tensor:
    return value / (regularizer + variance.clamp_min(1e-200).sqrt())
