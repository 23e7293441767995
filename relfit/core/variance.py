"""How much an `Estimate` would vary if its sets were drawn again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from relfit.core.columns import effective_count

if TYPE_CHECKING:
    from relfit.core.estimate import Estimate, Influence

EXTRAPOLATION_REACH = 6  # standard errors; a difference beyond that is significant at any level in use


def merged_pairs(estimate: Estimate) -> list[Influence]:
    """The influences, with paired sets' added up row by row. One distance counts as unpaired, which is cautious."""
    merged: dict[object, Influence] = {}
    for number, each in enumerate(estimate.influences.values()):
        key = each.units if isinstance(each.units, str) and estimate.is_linked else number
        merged[key] = merged[key] + each if key in merged else each
    return list(merged.values())


def unit_totals(terms: Sequence[Tensor], groups: Sequence[Tensor | None]) -> Tensor:
    """What each independent unit, a row or a group across all the sets, adds to a sum of means.

    Their squares add up to its variance. Centring takes a share of each unit's own total away, which is put back.
    """
    totals, shares, ids = [], [], []
    for term, own in zip(terms, groups, strict=True):
        centred = (term - term.mean(0)) / len(term)
        if own is None:
            totals.append(centred / (1 - 1 / len(term)) ** 0.5)
            continue
        _, places, sizes = own.unique(return_inverse=True, return_counts=True)
        kept = (1 - sizes[places] / len(term)).clamp_min(1e-9).to(term.dtype)
        shares.append(centred / kept.sqrt().view(-1, *[1] * (term.ndim - 1)))
        ids.append(own)
    if ids:
        distinct, places = torch.cat(ids).unique(return_inverse=True)
        totals.append(shares[0].new_zeros(len(distinct), *shares[0].shape[1:]).index_add(0, places, torch.cat(shares)))
    return torch.cat(totals)


def totals_of(influences: Sequence[Influence]) -> Tensor:
    return unit_totals([each.rows for each in influences], [each.groups for each in influences])


def degrees_of_freedom(estimate: Estimate) -> float:
    """One less than the fewest groups in any set, or fewer if there are runs. With neither, the test is normal."""
    groups = [each.groups for each in estimate.influences.values() if each.groups is not None]
    freedom = min(map(effective_count, groups), default=math.inf) - 1
    if estimate.runs:
        freedom = min(freedom, freedom_of_runs([(each.spread**2, len(each.rows)) for each in estimate.runs]))
    return max(1.0, freedom)


def freedom_of_runs(spreads: Sequence[tuple[float, int]]) -> float:
    """From each method's variance between runs, and their number.

    Runs that agree by luck would also raise Welch's figure. So the variance that is known from the samples does not
    count towards it, and it stays below what the fewest runs could give.
    """
    welch = satterthwaite(sum(each / count for each, count in spreads), spreads)
    return min(welch, 2 * min(count for _, count in spreads) - 3)


def satterthwaite(total: float, spreads: Sequence[tuple[float, int]]) -> float:
    """The degrees of freedom of a variance, of which the means of so many values with these variances are a part."""
    fewest = min(count for _, count in spreads) - 1
    unsteadiness = sum((each / count / total) ** 2 / (count - 1) for each, count in spreads) if total else 0
    return max(fewest, 1 / unsteadiness) if unsteadiness else fewest


def second_order_variance(estimate: Estimate) -> Tensor:
    """What pairs of rows add to the variance. For linked models that is unknown, and counts as zero."""
    roots = [] if estimate.is_linked else [each.second_order for each in estimate.influences.values()]
    return sum((root.square().sum(0) for root in roots if isinstance(root, Tensor)), torch.zeros_like(estimate.value))


def variance(estimate: Estimate) -> Tensor:
    """Estimated influences count the second-order term twice. Take one out, but never go below it.

    That floor keeps the tests valid when the models are equal, or equal to the reference. Groups add to the
    second-order term, so then none is taken out.
    """
    terms, second_order = merged_pairs(estimate), second_order_variance(estimate)
    if estimate.is_grouped:
        return torch.maximum(totals_of(terms).square().sum(0), second_order)
    first_order = torch.stack([each.rows.var(0) / len(each.rows) for each in terms]).sum(0)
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
    covariance = sum(float(((each.rows - each.rows.mean()) ** 3).mean()) / len(each.rows) ** 2 for each in sets)
    if difference.is_grouped:
        covariance = float(totals_of(sets).pow(3).sum())
    for each, part in zip(sets, parts, strict=True):  # groups steepen a slope as much as they raise the variance
        covariance += float(each.variance_slope) * part * _design_effect(each)
    reach = EXTRAPOLATION_REACH * plain**0.5
    extrapolated = -covariance / (sum(parts) or 1) * min(max(float(difference.value), -reach), reach)
    # A small sample may hold none of the heavy tail that the larger one shows.
    small, large = sorted((each.rows for each in difference.models), key=len)
    unseen = float(large.var() - small.var()) * (1 / len(small) - 1 / len(large))
    return max(plain + max(extrapolated, unseen, 0), least)


def _if_reference_lacks_tail(difference: Estimate) -> float:
    """What the variance gains if the reference has missed a rare kind of row that one model has.

    Let P never draw that kind, and Q so often that they are equally far off. A reference that holds none of it sides
    with P, and seems precise. Only the models' influences show the tail, by the gap g = |sd t_P − sd t_Q|. The score
    test of its share then has the variance (c g)² / l, for l reference rows and their `tail_factor` c. So much of
    the gap as the reference's own sd t_R matches is no tail, and counts as it is.
    """
    sets = [each for each in difference.influences.values() if each not in difference.runs]
    gap = abs(sum(math.copysign(float(each.rows.std()), each.weight) for each in sets if not each.is_reference))
    for real in (each for each in sets if each.is_reference):
        if (unmatched := gap - float(real.rows.std())) > 0:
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
    if influence.groups is None or not (spread := float(influence.rows.var())):
        return 1.0
    return _own_variance(influence) * len(influence.rows) / spread


def unseen_in_reference(p: Tensor, q: Tensor, reference: Tensor) -> float:
    """What the variance of mean(p) + mean(q) − 2 mean(reference) lacks if the reference has missed its long tail.

    Under the null it lies midway between the models. If they vary more on average, its variance is pooled with theirs.
    """
    gap = float((p.var() + q.var()) / 2 - reference.var())
    weight = 1 / (1 + len(reference) * (1 / len(p) + 1 / len(q)) / 2)
    return 4 * weight * max(0.0, gap) / len(reference)


def shortfall_by_skew(estimate: Estimate) -> float:
    """What to add to a positive sum of means whose long tail points upwards, before it is tested against zero.

    A large value then comes with a large standard error, so the plain test rejects too seldom. This is the quadratic
    term of Johnson's (1978) corrected t statistic. `variance_at_null` guards against a tail that points downwards.
    """
    totals = totals_of(merged_pairs(estimate))
    spread = float(totals.square().sum()) or 1.0
    statistic = min(max(0.0, float(estimate.value)) / spread**0.5, EXTRAPOLATION_REACH)
    return max(0.0, float(totals.pow(3).sum())) / spread * statistic**2 / 3


def power_criterion(difference: Estimate, regularizer: float) -> Tensor:
    """difference / (γ + √(n·variance)): the test's power grows with it."""
    return regularized_ratio(difference.value, difference.count * variance(difference), regularizer)


def regularized_ratio(value: Tensor, variance: Tensor, regularizer: float | Tensor) -> Tensor:
    return value / (regularizer + variance.clamp_min(1e-200).sqrt())
