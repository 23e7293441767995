"""Which of the reference's classes a model over- or under-produces.

A model's samples need no labels, and any that they have say what was asked for, not what was made. So a classifier
is fitted on part of the reference, and sorts the rest of it and the model's samples alike. Its mistakes fall on
both, which keeps the test exact, but they pull the shares towards each other.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from relfit.core.columns import fewest_units
from relfit.core.level import Level, holm
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle, split_rows
from relfit.exhibits.findings import MIN_FINDING_SAMPLES, MOST_SEARCH_ROWS, SEARCH_FRACTION
from relfit.exhibits.shares import Count, Kind, Shares, excess_pvalue, share_pvalue
from relfit.locations.geometry import Geometry

_SHRINKAGE = 0.05


@dataclass(frozen=True)
class ClassShares:
    shares: dict[str, Shares]
    accuracy: float  # of the classifier, on the held-out real images
    off_label: Shares | None = None  # the images that look like another class than their label, if the model has labels
    off_label_rows: Sequence[int] = ()

    @property
    def flagged(self) -> dict[str, Shares]:
        confirmed = {label: each for label, each in self.shares.items() if each.confirmed}
        return dict(sorted(confirmed.items(), key=lambda item: item[1].pvalue))

    def to_dict(self) -> dict[str, Any]:
        shares = {label: each.to_dict() | {"confirmed": each.confirmed} for label, each in self.shares.items()}
        return {"accuracy": self.accuracy, "shares": shares}


def find_class_shares(
    samples: Samples, labels: Sequence[str], level: Level, shuffle: Shuffle
) -> dict[str, ClassShares]:
    """By model, adjusted for their number. Empty without labels, or too few rows to learn them from."""
    if not labels or fewest_units(samples) < MIN_FINDING_SAMPLES:
        return {}
    training_rows, test_rows = split_rows(samples, SEARCH_FRACTION, shuffle, 4 * MOST_SEARCH_ROWS)
    training, test = training_rows[samples.reference_name], test_rows[samples.reference_name]
    all_labels = np.array(labels)
    training_labels, test_labels = all_labels[training], all_labels[test]
    classes, numbers = np.unique(training_labels, return_inverse=True)
    if len(classes) < 2:
        return {}
    geometry = Geometry.fitted(samples.reference[training[:MOST_SEARCH_ROWS]])
    real = geometry(samples.reference)
    classify = _linear_discriminant(real[training], torch.from_numpy(numbers).to(real.device), len(classes))
    held_out = classify(real[test])
    accuracy, found = float(np.mean(classes[held_out] == test_labels)), {}
    real_groups = samples.groups.get(samples.reference_name)
    real_size = Count.of(held_out, None if real_groups is None else real_groups[test]).group_size
    level = level.divided(len(samples.models))
    for name, model in samples.models.items():
        # Rows that share a prompt with the classifier's training rows resemble them, and would be sorted better.
        groups = samples.groups.get(name)
        linked = samples.paired == "all" or (groups is not None and real_groups is not None)
        rows = test_rows[name] if linked else np.arange(len(model))
        made = classify(geometry(model)[rows])
        sizes = Count.of(made, None if groups is None else groups[rows]).group_size, real_size
        counts = (np.bincount(each, minlength=len(classes)) for each in (made, held_out))
        shares = compare_counts(*counts, level=level, group_sizes=sizes)
        found[name] = ClassShares(dict(zip(classes.tolist(), shares, strict=True)), accuracy)
        if samples.labels:
            astray = classes[made] != samples.labels[name][rows], classes[held_out] != test_labels
            following = _off_label(
                astray, (samples.labels[name][rows], test_labels), sizes, level.divided(2)
            )  # beside the findings
            found[name] = replace(found[name], off_label=following, off_label_rows=rows[astray[0]].tolist())
    return found


def _off_label(
    astray: tuple[np.ndarray, ...], labels: tuple[np.ndarray, ...], sizes: tuple[float, ...], level: Level
) -> Shares:
    """Whether more of the samples than of the real images are sorted into another class than their own.

    Some classes are harder to sort, so the real images are weighted to have the model's mixture of classes.
    """
    wanted, present = Counter(labels[0].tolist()), Counter(labels[1].tolist())
    weights = np.array([wanted[label] / present[label] for label in labels[1].tolist()])
    worth = weights.sum() ** 2 / np.square(weights).sum()
    made = Count(int(astray[0].sum()), len(astray[0]), sizes[0])
    real = Count(
        round(np.average(astray[1], weights=weights) * len(weights)), len(weights), sizes[1] * len(weights) / worth
    )
    return Shares.tested("too many", excess_pvalue(made, real), (made, real), level)


def compare_counts(
    model: np.ndarray, reference: np.ndarray, *, level: Level, group_sizes: tuple[float, float] = (1, 1)
) -> list[Shares]:
    """Two-sided tests with Holm's correction. Each confirmed class is set aside before the next is tested."""
    counts = [
        (Count(int(a), int(model.sum()), group_sizes[0]), Count(int(b), int(reference.sum()), group_sizes[1]))
        for a, b in zip(model, reference, strict=True)
    ]
    kinds: list[Kind] = ["too many" if made.share > real.share else "too few" for made, real in counts]
    alone = [2 * share_pvalue(kind, *pair, (0, 0)) for kind, pair in zip(kinds, counts, strict=True)]
    adjusted, explained, found = holm(alone), (0, 0), {}
    for rank, index in enumerate(np.argsort(alone, kind="stable")):
        made, real = counts[index]
        among_the_rest = 2 * share_pvalue(kinds[index], made, real, explained) * (len(counts) - rank)
        found[index] = Shares.tested(kinds[index], max(adjusted[index], among_the_rest), (made, real), level)
        if found[index].confirmed:
            explained = explained[0] + made.hits, explained[1] + real.hits
    return [found[index] for index in sorted(found)]


def _linear_discriminant(points: Tensor, classes: Tensor, count: int) -> Callable[[Tensor], np.ndarray]:
    sizes = classes.bincount(minlength=count).to(points.dtype)
    means = points.new_zeros(count, points.shape[1]).index_add_(0, classes, points) / sizes[:, None]
    scatter = (points - means[classes]).T.cov()
    scatter.diagonal().add_(_SHRINKAGE * scatter.diagonal().mean() + 1e-6)
    weights = torch.linalg.solve(scatter, means.T)
    offsets = sizes.log() - (means * weights.T).sum(1) / 2
    return lambda rows: torch.cat([(part @ weights + offsets).argmax(1) for part in rows.split(4096)]).numpy(force=True)
