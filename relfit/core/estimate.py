"""What every discrepancy returns, and the difference of two of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from relfit.core.columns import effective_count
from relfit.core.sets import Paired

_EXTRAPOLATION_REACH = 6  # standard errors; a difference beyond that is significant at any level in use


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate of one model's distance from the reference, with what is needed for its variance.

    Tensors may have trailing axes, for many estimates at once.
    """

    value: Tensor
    model_influence: Tensor | None  # (m, ...); None for a model that is given by its density
    reference_influence: Tensor  # (l, ...)
    second_order: Tensor | float = 0.0  # the variance of the model's own second-order term
    # A squared distance is estimated more precisely when it is small. This is d(variance) / d(value).
    variance_slope: Tensor | float = 0.0
    # Density models' second-order terms all come from the reference sample, and largely cancel.
    # For two of them, what remains is the squared distance between these vectors.
    shared_second_order: Tensor | None = None
    rounding_error: Tensor | float = 0.0  # how far floating-point error alone may move the value
    model_groups: Tensor | None = None  # each row's group, if the rows are not independent
    reference_groups: Tensor | None = None
    # The bias that a correction may have left. Alike models have alike ones, so only the difference counts.
    bias_doubt: Tensor | float = 0.0
    # (3, J), if the value depends on a random draw of locations. Leaving location j out lowers it by the square of the
    # first row. The others are that row's sampling variances, from the model and from the reference.
    by_location: Tensor | None = None

    def scaled(self, factor: float) -> "Estimate":
        linear = (
            "value",
            "model_influence",
            "reference_influence",
            "variance_slope",
            "shared_second_order",
            "rounding_error",
            "bias_doubt",
        )
        changes = {name: factor * value for name in linear if (value := getattr(self, name)) is not None}
        if self.by_location is not None:
            changes["by_location"] = (
                self.by_location * self.by_location.new_tensor([factor**0.5, factor, factor])[:, None]
            )
        return replace(self, second_order=factor**2 * self.second_order, **changes)

    def on_cpu(self) -> "Estimate":
        return replace(self, **{name: value.cpu() for name, value in vars(self).items() if isinstance(value, Tensor)})


def influence_terms(p: Estimate, q: Estimate, paired: Paired) -> list[Tensor]:
    """The influences on p.value − q.value, one tensor for each sample that is not paired with another."""
    reference = p.reference_influence - q.reference_influence
    if p.model_influence is None or q.model_influence is None:
        return [reference]
    if paired is None:
        return [p.model_influence, -q.model_influence, reference]
    models = p.model_influence - q.model_influence
    return [models, reference] if paired == "models" else [models + reference]


def term_groups(p: Estimate, q: Estimate, paired: Paired) -> list[Tensor | None]:
    """The groups of each of `influence_terms`."""
    models = (
        [] if p.model_influence is None or paired == "all" else [p.model_groups, q.model_groups][: 1 if paired else 2]
    )
    return [*models, p.reference_groups]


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


def is_grouped(p: Estimate, q: Estimate) -> bool:
    return any(groups is not None for groups in (p.model_groups, q.model_groups, p.reference_groups))


def models_are_linked(p: Estimate, q: Estimate, paired: Paired) -> bool:
    """Whether they share latents or prompts. Their second-order terms then cancel in part, by an unknown amount."""
    if paired is not None or p.model_groups is None or q.model_groups is None:
        return paired is not None
    return bool(torch.isin(p.model_groups, q.model_groups).any())


def degrees_of_freedom(p: Estimate, q: Estimate) -> float:
    """Of Student's t: one less than the fewest groups in any set. Without groups the test is normal."""
    groups = (p.model_groups, q.model_groups, p.reference_groups)
    return max(1.0, min((effective_count(each) - 1 for each in groups if each is not None), default=math.inf))


def variance_orders(p: Estimate, q: Estimate, paired: Paired) -> tuple[Tensor, Tensor | float]:
    """The variance of the influences on p.value − q.value, and the second-order variance as far as it is known."""
    terms = influence_terms(p, q, paired)
    if is_grouped(p, q):
        first_order = unit_totals(terms, term_groups(p, q, paired)).square().sum(0)
    else:
        first_order = torch.stack([term.var(0) / len(term) for term in terms]).sum(0)
    if models_are_linked(p, q, paired):
        return first_order, 0.0
    second_order = p.second_order + q.second_order
    if p.shared_second_order is not None and q.shared_second_order is not None:
        second_order = second_order + (p.shared_second_order - q.shared_second_order).square().sum(0)
    return first_order, second_order


def contrast(p: Estimate, q: Estimate, paired: Paired = None) -> tuple[Tensor, Tensor]:
    """p.value − q.value, and its variance. Groups add to the second-order term, so then none is taken out."""
    first_order, second_order = variance_orders(p, q, paired)
    return p.value - q.value, combine_orders(first_order + is_grouped(p, q) * second_order, second_order)


def standard_error(estimate: Estimate) -> float:
    """Of one whole distance."""
    return float(contrast(estimate, replace(estimate.scaled(0), model_groups=None))[1].sqrt())


def location_variance(p: Estimate, q: Estimate) -> float:
    """How much p.value − q.value varies with the draw of the locations: the jackknife's sum, less its own noise.

    Leaving a location out changes the difference by u_P² − u_Q², the product of their gap and their sum.
    """
    if p.by_location is None or q.by_location is None:
        return 0.0
    (of_p, noise_p, shared_p), (of_q, noise_q, shared_q) = p.by_location, q.by_location
    gap = (of_p - of_q).square() - noise_p - noise_q - (shared_p.sqrt() - shared_q.sqrt()).square()
    total = (of_p + of_q).square() - noise_p - noise_q - (shared_p.sqrt() + shared_q.sqrt()).square()
    return max(0.0, float((gap * total).sum() - (of_p.square() - of_q.square()).mean().square() * len(of_p)))


def variance_at_null(p: Estimate, q: Estimate, paired: Paired) -> tuple[float, float]:
    """The difference, and its variance as it would be if the true difference were zero, should that be larger.

    A small sample that is close to the reference by luck also seems precise by luck. Between samples of
    one size these errors cancel; otherwise the plain variance names the smaller sample far too often. With the
    influences t_s of each sample s, of n_s rows, and v_s = var(t_s) / n_s, the plain variance gains

        max(0, −d · cov(variance, difference) / Σ v_s, (var t_large − var t_small) (1/n_small − 1/n_large))
        cov(variance, difference) = Σ mean((t_s − mean t_s)³) / n_s² + slope_P v_P − slope_Q v_Q

    where d is the difference, cut off at six standard errors, and "small" and "large" are the two models.
    """
    difference, variance = map(float, contrast(p, q, paired))
    if models_are_linked(p, q, paired) or p.model_influence is None:
        return difference, variance
    terms = influence_terms(p, q, paired)
    parts = [float(term.var()) / len(term) for term in terms]
    # Follow the estimated variance back along its regression on the estimated difference.
    skew = sum(float(((term - term.mean()) ** 3).mean()) / len(term) ** 2 for term in terms)
    slopes = [float(p.variance_slope), float(q.variance_slope)]
    if is_grouped(p, q):  # the same over groups, which steepen a slope as much as they raise the variance
        groups, by_rows = term_groups(p, q, paired), parts
        parts = [float(unit_totals([term], [own]).square().sum()) for term, own in zip(terms, groups, strict=True)]
        slopes = [slope * part / (plain or 1) for slope, part, plain in zip(slopes, parts, by_rows, strict=False)]
        skew = float(unit_totals(terms, groups).pow(3).sum())
    covariance = skew + slopes[0] * parts[0] - slopes[1] * parts[1]
    reach = _EXTRAPOLATION_REACH * variance**0.5
    extrapolated = -covariance / (sum(parts) or 1) * min(max(difference, -reach), reach)
    # A small sample may hold none of the heavy tail that the larger one shows.
    small, large = sorted(terms[:2], key=len)
    unseen = float(large.var() - small.var()) * (1 / len(small) - 1 / len(large))
    return difference, variance + max(extrapolated, unseen, 0)


def combine_orders(first_order: Tensor, second_order: Tensor | float) -> Tensor:
    """Estimated influences count the second-order term twice. Take one out, but never go below it.

    The floor is what keeps the tests valid when the models are equal, or equal to the reference.
    """
    return torch.maximum(
        first_order - second_order, torch.as_tensor(second_order, dtype=first_order.dtype).to(first_order)
    )


def power_criterion(p: Estimate, q: Estimate, paired: Paired, regularizer: float) -> Tensor:
    """difference / (γ + √(n·variance)): the test's power grows with it."""
    difference, variance = contrast(p, q, paired)
    return regularized_ratio(difference, len(p.reference_influence) * variance, regularizer)


def regularized_ratio(value: Tensor, variance: Tensor, regularizer: float | Tensor) -> Tensor:
    return value / (regularizer + variance.clamp_min(1e-200).sqrt())
