"""What every discrepancy returns, and the difference of two of them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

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

    def on_cpu(self) -> "Estimate":
        return replace(self, **{name: value.cpu() for name, value in vars(self).items() if isinstance(value, Tensor)})


def influence_terms(p: Estimate, q: Estimate, paired: Paired) -> list[Tensor]:
    """The influences on p.value − q.value, one tensor for each independent sample."""
    reference = p.reference_influence - q.reference_influence
    if p.model_influence is None or q.model_influence is None:
        return [reference]
    if paired is None:
        return [p.model_influence, -q.model_influence, reference]
    models = p.model_influence - q.model_influence
    return [models, reference] if paired == "models" else [models + reference]


def contrast(p: Estimate, q: Estimate, paired: Paired = None) -> tuple[Tensor, Tensor]:
    """p.value − q.value, and its variance."""
    first_order = torch.stack([term.var(0) / len(term) for term in influence_terms(p, q, paired)]).sum(0)
    if paired is not None:
        return p.value - q.value, first_order
    second_order = p.second_order + q.second_order
    if p.shared_second_order is not None and q.shared_second_order is not None:
        second_order = second_order + (p.shared_second_order - q.shared_second_order).square().sum(0)
    return p.value - q.value, combine_orders(first_order, second_order)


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
    if paired is not None or p.model_influence is None:
        return difference, variance
    terms = influence_terms(p, q, paired)
    parts = [float(term.var()) / len(term) for term in terms]
    # Follow the estimated variance back along its regression on the estimated difference.
    skew = sum(float(((term - term.mean()) ** 3).mean()) / len(term) ** 2 for term in terms)
    covariance = skew + float(p.variance_slope) * parts[0] - float(q.variance_slope) * parts[1]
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
    return torch.maximum(first_order - second_order, torch.as_tensor(second_order).to(first_order))


def power_criterion(p: Estimate, q: Estimate, paired: Paired, regularizer: float) -> Tensor:
    """difference / (γ + √(n·variance)): the test's power grows with it."""
    difference, variance = contrast(p, q, paired)
    return regularized_ratio(difference, len(p.reference_influence) * variance, regularizer)


def regularized_ratio(value: Tensor, variance: Tensor, regularizer: float | Tensor) -> Tensor:
    return value / (regularizer + variance.clamp_min(1e-200).sqrt())
