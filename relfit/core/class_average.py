"""A discrepancy class by class: the mean of the classes' own, weighted by their shares of the reference.

It is zero only if every class is right, so a model that ignores its labels does not pass for one that follows them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from feature_extractors import InputError
from relfit.core.columns import independent_count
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
    placed = {name: [_ClassRows.of(samples, name, own) for own in each] for name, each in rows.items()}
    combined = {
        name: [
            _combined(each, placed[name], placed[samples.reference_name])
            for each in zip(*(part[name] for part in parts), strict=True)
        ]
        for name in samples.models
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


class _ClassRows(NamedTuple):
    rows: np.ndarray
    units: float  # how many independent ones they are worth
    set_size: int

    @classmethod
    def of(cls, samples: Samples, name: str, rows: np.ndarray) -> "_ClassRows":
        return cls(rows, independent_count(samples, name, rows), len(samples.named[name]))

    def spread(self, influence: Tensor) -> Tensor:
        """Influences on the class's own mean, as influences on a mean over the whole set with the same variance."""
        lost_to_centring = (1 - 1 / self.set_size) / (1 - 1 / max(self.units, 2))
        return (influence - influence.mean()) * self.set_size / len(self.rows) * lost_to_centring**0.5


def _combined(parts: Sequence[Estimate], made: Sequence[_ClassRows], real: Sequence[_ClassRows]) -> Estimate:
    weights = np.array([len(each.rows) for each in real]) / sum(len(each.rows) for each in real)
    scaled = [part.scaled(float(weight)) for part, weight in zip(parts, weights, strict=True)]
    value = torch.stack([part.value for part in scaled]).sum(0)
    model_influence, reference_influence = value.new_zeros(made[0].set_size), value.new_zeros(real[0].set_size)
    variances = []
    for part, weighted, own, theirs in zip(parts, scaled, made, real, strict=True):
        assert weighted.model_influence is not None
        model_influence[own.rows] = own.spread(weighted.model_influence)
        # The weights are estimates too: a real row raises its class's share.
        reference_influence[theirs.rows] = theirs.spread(weighted.reference_influence) + (part.value - value)
        variances.append(float(weighted.model_influence.var()) / len(own.rows))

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
