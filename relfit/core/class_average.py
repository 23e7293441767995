"""A discrepancy class by class: the mean of the classes' own, weighted by their shares of the reference.

It is zero only if every class is right, so a model that ignores its labels does not pass for one that follows them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from relfit.core.estimate import MODEL, REFERENCE, Estimate, Influence
from relfit.core.sets import Samples, TooFewRows, independent_count

ByModel = dict[str, Estimate]
Estimator = Callable[[Samples], list[ByModel]]  # for each of some discrepancies


def estimate_by_class(samples: Samples, estimator: Estimator) -> list[ByModel]:
    """Without labels, all the rows are one class. Only pairs of rows within a class are ever computed."""
    measures = _averaged(samples, estimator) if samples.labels else estimator(samples)
    return [{name: by_model[name].of_model(name, samples) for name in by_model} for by_model in measures]


def _averaged(samples: Samples, estimator: Estimator) -> list[ByModel]:
    members, real = {name: rows_by_class(labels) for name, labels in samples.labels.items()}, samples.reference_name
    classes = [{name: members[name].get(label, np.empty(0, int)) for name in members} for label in members[real]]
    # A class that was found, or whose rows were held out, may have too few.
    classes = [rows for rows in classes if all(independent_count(samples, name, rows[name]) > 2 for name in rows)]
    if not classes:
        raise TooFewRows("labels: no class has enough rows for this test in every set.")
    parts = [estimator(samples.with_columns(labels={}).take(rows)) for rows in classes]
    placed = {name: [PartOfSet.of(samples, name, rows[name]) for rows in classes] for name in members}
    return [
        {name: _combined([part[name] for part in by_class], placed[name], placed[real]) for name in samples.models}
        for by_class in zip(*parts, strict=True)
    ]


def rows_by_class(labels: np.ndarray) -> dict[str, np.ndarray]:
    order = np.argsort(labels, kind="stable")
    classes, starts = np.unique(labels[order], return_index=True)
    return dict(zip(classes.tolist(), np.split(order, starts[1:]), strict=True))


class PartOfSet(NamedTuple):
    """Some rows of a set, such as one class."""

    rows: np.ndarray
    units: float  # how many independent ones they are worth
    set_size: int

    @classmethod
    def of(cls, samples: Samples, name: str, rows: np.ndarray) -> "PartOfSet":
        return cls(rows, independent_count(samples, name, rows), len(samples.named[name]))

    def spread(self, influence: Tensor) -> Tensor:
        """Influences on the part's own mean, as influences on a mean over the whole set with the same variance."""
        lost_to_centring = (1 - 1 / self.set_size) / (1 - 1 / max(self.units, 2))
        return (influence - influence.mean()) * self.set_size / len(self.rows) * lost_to_centring**0.5


def _combined(parts: Sequence[Estimate], made: Sequence[PartOfSet], real: Sequence[PartOfSet]) -> Estimate:
    """Each class's rows count as sets of their own in the sum, and are then put back in their places."""
    count = sum(len(of_class.rows) for of_class in real)
    first, *others = (
        len(real[i].rows)
        / count
        * replace(part, influences={(role, i): influence for role, influence in part.influences.items()})
        for i, part in enumerate(parts)
    )
    mean = sum(others, first)
    model, reference = (
        _joined([mean.influences[role, i] for i in range(len(parts))], classes)
        for role, classes in ((MODEL, made), (REFERENCE, real))
    )
    for part, of_class in zip(parts, real, strict=True):  # the weights are estimates too: a real row raises its class's
        reference.rows[of_class.rows] += part.value - mean.value
    return replace(mean, influences={MODEL: model, REFERENCE: reference})


def _joined(parts: Sequence[Influence], classes: Sequence[PartOfSet]) -> Influence:
    rows = parts[0].rows.new_zeros(classes[0].set_size)
    for part, of_class in zip(parts, classes, strict=True):
        rows[of_class.rows] = of_class.spread(part.rows)
    variances = np.array([float(part.rows.var()) / len(part.rows) for part in parts])
    slope = float(variances @ [float(part.variance_slope) for part in parts] / (variances.sum() or 1))
    roots = [part.second_order for part in parts if isinstance(part.second_order, Tensor)]
    return replace(parts[0], rows=rows, second_order=torch.cat(roots) if roots else 0.0, variance_slope=slope)
