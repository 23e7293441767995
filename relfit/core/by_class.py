"""A discrepancy class by class: the mean of the classes' own, weighted by their shares of the reference.

It is zero only if every class is right, so a model that ignores its labels does not pass for one that follows them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from feature_extractors import InputError
from relfit.core.estimate import Estimate
from relfit.core.sets import Samples

# From samples to, for each model, one estimate for each of some discrepancies.
Estimator = Callable[[Samples], dict[str, list[Estimate]]]


def estimate_by_class(samples: Samples, estimator: Estimator) -> dict[str, list[Estimate]]:
    """Without labels, all the rows are one class. Only pairs of rows within a class are ever computed."""
    if not samples.labels:
        return _with_groups(samples, estimator(samples))
    members = {name: rows_by_class(labels) for name, labels in samples.labels.items()}
    # Holding rows out may have left a small class with too few.
    classes = [c for c in members[samples.reference_name] if all(len(each.get(c, ())) > 2 for each in members.values())]
    if not classes:
        raise InputError("labels: no class has enough rows for this test in every set.")
    rows = {name: [each[label] for label in classes] for name, each in members.items()}
    parts = [
        estimator(replace(samples, labels={}).take({n: each[i] for n, each in rows.items()}))
        for i in range(len(classes))
    ]
    combined = {
        name: [
            _combined(each, rows[name], len(model), rows[samples.reference_name], len(samples.reference))
            for each in zip(*(part[name] for part in parts), strict=True)
        ]
        for name, model in samples.models.items()
    }
    return _with_groups(samples, combined)


def rows_by_class(labels: np.ndarray) -> dict[str, np.ndarray]:
    order = np.argsort(labels, kind="stable")
    classes, starts = np.unique(labels[order], return_index=True)
    return dict(zip(classes.tolist(), np.split(order, starts[1:]), strict=True))


def _with_groups(samples: Samples, estimates: dict[str, list[Estimate]]) -> dict[str, list[Estimate]]:
    of_reference = samples.groups_of(samples.reference_name)
    return {
        name: [replace(each, model_groups=samples.groups_of(name), reference_groups=of_reference) for each in own]
        for name, own in estimates.items()
    }


def _combined(
    parts: Sequence[Estimate], rows: Sequence[np.ndarray], count: int, real_rows: Sequence[np.ndarray], real_count: int
) -> Estimate:
    weights = np.array([len(each) for each in real_rows]) / sum(map(len, real_rows))
    scaled = [part.scaled(float(weight)) for part, weight in zip(parts, weights, strict=True)]
    value = torch.stack([part.value for part in scaled]).sum(0)
    model_influence, reference_influence = value.new_zeros(count), value.new_zeros(real_count)
    variances = []
    for part, weighted, own, real in zip(parts, scaled, rows, real_rows, strict=True):
        assert weighted.model_influence is not None
        model_influence[own] = _spread_over(weighted.model_influence, count)
        # The weights are estimates too: a real row raises its class's share.
        reference_influence[real] = _spread_over(weighted.reference_influence, real_count) + (part.value - value)
        variances.append(float(weighted.model_influence.var()) / len(own))

    def joined(name: str, axis: int) -> Tensor | None:
        return None if getattr(scaled[0], name) is None else torch.cat([getattr(part, name) for part in scaled], axis)

    slope = sum(float(part.variance_slope) * each for part, each in zip(scaled, variances, strict=True))
    return Estimate(
        value,
        model_influence,
        reference_influence,
        second_order=sum(part.second_order for part in scaled),
        variance_slope=slope / (sum(variances) or 1),
        shared_second_order=joined("shared_second_order", 0),
        rounding_error=sum(part.rounding_error for part in scaled),
        bias_doubt=sum(part.bias_doubt for part in scaled),
        by_location=joined("by_location", 1),
    )


def _spread_over(influence: Tensor, count: int) -> Tensor:
    """A class's influences on its own mean, as influences on a mean over `count` rows with the same variance."""
    size = len(influence)
    return (influence - influence.mean()) * (count * (count - 1) / (size * (size - 1))) ** 0.5
