"""Distances under the whitened kernel. It is fitted on real rows, which then must not be tested.

Otherwise even a perfect model would get a distance. So it is fitted on each half of the reference and measured against
the other, and the two estimates are averaged. A large reference simply spares some rows.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from relfit.core.class_average import PartOfSet
from relfit.core.estimate import Influence
from relfit.core.sets import Samples, TooFewRows, group_ids, group_sizes, independent_count
from relfit.core.splits import Shuffle, halves
from relfit.core.whitening import MOST_FITTED_ROWS, Whitening
from relfit.discrepancies.standings import Measurement, MeasureOptions
from relfit.kernels import Gaussian, Whitened, kernel_in_view, spread_rows

_LARGE_REFERENCE = 5000
_SMALL_CLASS = 16  # rows. Half of fewer would hardly show the class's variance.
_FEWEST_UNITS = 2.5

Measure = Callable[[Samples, Sequence[str], MeasureOptions], dict[str, Measurement]]  # by metric
Rows = Mapping[str, np.ndarray]  # by set


class Fold(NamedTuple):
    fitted_rows: np.ndarray  # of the reference
    whitening: Whitening
    kernel: Gaussian  # in its view

    def tested_rows(self, samples: Samples) -> Rows:
        """Nor may a sample be tested that shares a pair or a group with a fitted row."""
        used = samples.unit_ids[samples.reference_name][self.fitted_rows]
        return {name: np.flatnonzero(~np.isin(units, used)) for name, units in samples.unit_ids.items()}


@dataclass(frozen=True, eq=False)
class Folds:
    folds: Sequence[Fold]

    @classmethod
    def fitted(cls, samples: Samples, sides: Sequence[np.ndarray]) -> "Folds":
        """On each of these parts of the reference. The models bear only on the bandwidths for few features."""
        folds = []
        for rows in sides:
            whitening = Whitening.fitted(spread_rows(samples.reference[rows], MOST_FITTED_ROWS))
            folds.append(Fold(rows, whitening, kernel_in_view(whitening, *samples.all)))
        return cls(folds)

    def measure(
        self, samples: Samples, metrics: Sequence[str], measure: Measure, options: MeasureOptions
    ) -> dict[str, Measurement]:
        by_fold, tested = [], []
        for fold in self.folds:
            rows = fold.tested_rows(samples)
            if min(independent_count(samples, name, rows[name]) for name in rows) < _FEWEST_UNITS:
                continue
            fewer = {name: kept for name, kept in rows.items() if len(kept) < len(samples.named[name])}
            view = samples.take(fewer).map(fold.whitening)
            try:
                by_fold.append(_measure_in_view(fold, view, metrics, measure, options))
                tested.append(rows)
            except TooFewRows:
                continue
        if not by_fold:
            raise TooFewRows(f"{samples.reference_name} has too few groups in each class to be halved. Give more.")
        return {metric: _averaged([of_fold[metric] for of_fold in by_fold], tested, samples) for metric in metrics}


def sides_of(samples: Samples, shuffle: Shuffle) -> list[np.ndarray]:
    """The parts of the reference to fit on. A group is never cut, and nor is a small class."""
    real = samples.reference_name
    if samples.labels and real not in samples.groups:
        labels = samples.labels[real]
        is_small = group_sizes(labels) < _SMALL_CLASS
        if is_small.any():
            units = np.where(is_small, group_ids(labels), np.arange(len(labels)))
            samples = samples.with_columns(groups={real: units})
    sides = [half[real] for half in halves(samples, shuffle)]
    can_spare = len(samples.reference) >= _LARGE_REFERENCE and real not in samples.groups
    return [sides[0][:MOST_FITTED_ROWS]] if can_spare else sides


def _measure_in_view(
    fold: Fold, view: Samples, metrics: Sequence[str], measure: Measure, options: MeasureOptions
) -> dict[str, Measurement]:
    """The subject alone can deny any test its winner. The texture alone only explains a verdict."""
    measured = measure(view, metrics, replace(options, kernel=fold.kernel))
    for depth, (columns, share) in fold.whitening.depths.items():
        needed = [metric for metric in metrics if depth == "subject" or metric == options.deciding]
        part = view.holding({name: rows[:, columns] for name, rows in view.named.items()})
        for metric, alone in measure(part, needed, replace(options, kernel=fold.kernel.scaled(share**0.5))).items():
            measured[metric].by_depth[depth] = alone
    return measured


def _averaged(parts: Sequence[Measurement], tested: Sequence[Rows], samples: Samples) -> Measurement:
    """Each fold counts by the real rows that it tests."""
    counts = np.array([len(rows[samples.reference_name]) for rows in tested])
    weights = (counts / counts.sum()).tolist()
    estimates = {}
    for model in samples.models:
        weighted = [weight * part.estimates[model] for weight, part in zip(weights, parts, strict=True)]
        influences: dict[Hashable, Influence] = {
            name: _joined([part.influences[name] for part in weighted], [rows[name] for rows in tested], samples, name)
            for name in (model, samples.reference_name)
        }
        first, *others = (replace(part, influences={}) for part in weighted)
        fewest_rows = min(len(influence.rows) for influence in influences.values())
        estimates[model] = replace(sum(others, first), influences=influences, most_freedom=fewest_rows - 1)
    by_depth = {
        depth: _averaged([part.by_depth[depth] for part in parts], tested, samples) for depth in parts[0].by_depth
    }
    return Measurement(estimates, Whitened(), by_depth=by_depth)


def _joined(parts: Sequence[Influence], tested: Sequence[np.ndarray], samples: Samples, name: str) -> Influence:
    """One set's influences in all the folds, on its own rows."""
    count = len(samples.named[name])
    rows = parts[0].rows.new_zeros(count)
    for part, places in zip(parts, tested, strict=True):
        rows[places] += part.rows if len(places) == count else PartOfSet.of(samples, name, places).spread(part.rows)
    slope = sum(part.variance_slope * len(places) / count for part, places in zip(parts, tested, strict=True))
    roots = [part.second_order for part in parts if isinstance(part.second_order, Tensor)]
    is_repeated = all(len(places) == count for places in tested)
    second_order = _of_repeated_rows(roots) if is_repeated else torch.cat(roots).norm()[None] if roots else 0.0
    return replace(
        parts[0], rows=rows, units=samples.units(name), second_order=second_order, variance_slope=slope, weight=1.0
    )


def _of_repeated_rows(roots: Sequence[Tensor]) -> Tensor:
    """A model's pairs among its own rows are the same in every fold. Its pairs with real rows are others in each."""
    within, across = torch.stack([root.view(-1, 2).norm(dim=0) for root in roots]).T
    return torch.stack([within.sum(), across.norm()]).norm()[None]
