"""Which of the reference's classes a model over- or under-produces.

A model's samples need no labels, and any that they have say what was asked for, not what was made. So a classifier
is fitted on part of the reference, and sorts the rest of it and the model's samples alike. Its mistakes fall on
both, which keeps the test exact, but they pull the shares towards each other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from relfit.core.level import Level, holm
from relfit.core.records import Record
from relfit.core.sets import Samples, fewest_units
from relfit.core.splits import Shuffle, split_rows
from relfit.exhibits.findings import MIN_FINDING_SAMPLES, MOST_FITTING_ROWS
from relfit.exhibits.shares import Counts, Shares, count_parts
from relfit.exhibits.within_class import comparable_units, in_one_mix
from relfit.locations.geometry import Geometry

_FITTING_FRACTION = 0.4
_SHRINKAGE = 0.05


@dataclass(frozen=True)
class ClassShares(Record):
    shares: dict[str, Shares]
    accuracy: float  # of the classifier, on the held-out real images
    off_label: Shares | None = None  # the images that look like another class than their label, if the model has labels
    off_label_rows: Sequence[int] = ()

    @property
    def flagged(self) -> dict[str, Shares]:
        confirmed = {label: shares for label, shares in self.shares.items() if shares.confirmed}
        return dict(sorted(confirmed.items(), key=lambda item: item[1].pvalue))

    def to_dict(self) -> dict[str, Any]:
        shares = {
            label: of_class.to_dict() | {"confirmed": of_class.confirmed} for label, of_class in self.shares.items()
        }
        return {"accuracy": self.accuracy, "shares": shares}


def find_class_shares(
    samples: Samples, labels: Sequence[str], level: Level, shuffle: Shuffle
) -> dict[str, ClassShares]:
    """Each model's shares, adjusted for the number of models. Empty without labels, or enough rows to learn them."""
    if not labels or fewest_units(samples) < MIN_FINDING_SAMPLES:
        return {}
    training_rows, test_rows = split_rows(samples, _FITTING_FRACTION, shuffle, 4 * MOST_FITTING_ROWS)
    training, test = training_rows[samples.reference_name], test_rows[samples.reference_name]
    all_labels = np.array(labels)
    training_labels, test_labels = all_labels[training], all_labels[test]
    classes, numbers = np.unique(training_labels, return_inverse=True)
    if len(classes) < 2:
        return {}
    geometry = Geometry.fitted(samples.reference[training[:MOST_FITTING_ROWS]])
    real = geometry(samples.reference)
    classify = _linear_discriminant(real[training], torch.from_numpy(numbers).to(real.device), len(classes))
    held_out, real_name = classify(real[test]), samples.reference_name
    accuracy, level, by_model = float(np.mean(classes[held_out] == test_labels)), level.divided(len(samples.models)), {}
    for name, model in samples.models.items():
        pair = samples.of_models([name])
        if comparable_units(pair, shuffle) < MIN_FINDING_SAMPLES:
            continue
        # Rows that share a prompt with the classifier's training rows resemble them, and would be sorted better.
        linked, kept = pair.paired == "all" or len(pair.groups) == 2, in_one_mix(pair, shuffle)
        tested = test_rows[name] if linked else np.arange(len(model))
        rows = {name: tested[kept[name][tested]], real_name: test[kept[real_name][test]]}
        sorted_as = {name: classify(geometry(model)[rows[name]]), real_name: held_out[kept[real_name][test]]}
        groups = pair.columns_at(rows).get("groups", {})
        shares = compare_counts(count_parts(sorted_as, groups, len(classes)), level)
        by_model[name] = ClassShares(dict(zip(classes.tolist(), shares, strict=True)), accuracy)
        if samples.labels:  # this test shares its level with the findings
            astray = {key: classes[guesses] != samples.labels[key][rows[key]] for key, guesses in sorted_as.items()}
            _, counts = count_parts(astray, groups)
            following = Shares.tested("too many", counts.pvalue("too many"), counts, level.divided(2))
            by_model[name] = replace(
                by_model[name], off_label=following, off_label_rows=rows[name][astray[name]].tolist()
            )
    return by_model


def compare_counts(classes: Sequence[Counts], level: Level) -> list[Shares]:
    """Two-sided tests with Holm's correction. Each confirmed class is set aside before the next is tested."""
    alone = [2 * counts.pvalue(counts.kind) for counts in classes]
    adjusted, explained, shares = holm(alone), (0, 0), {}
    for rank, index in enumerate(np.argsort(alone, kind="stable")):
        counts = classes[index]
        among_the_rest = 2 * counts.pvalue_beyond(explained) * (len(classes) - rank)
        shares[index] = Shares.tested(counts.kind, max(adjusted[index], among_the_rest), counts, level)
        if shares[index].confirmed:
            explained = explained[0] + counts.model.hits, explained[1] + counts.reference.hits
    return [shares[index] for index in sorted(shares)]


def _linear_discriminant(points: Tensor, classes: Tensor, count: int) -> Callable[[Tensor], np.ndarray]:
    sizes = classes.bincount(minlength=count).to(points.dtype)
    means = points.new_zeros(count, points.shape[1]).index_add_(0, classes, points) / sizes[:, None]
    scatter = (points - means[classes]).T.cov()
    scatter.diagonal().add_(_SHRINKAGE * scatter.diagonal().mean() + 1e-6)
    weights = torch.linalg.solve(scatter, means.T)
    offsets = sizes.log() - (means * weights.T).sum(1) / 2
    return lambda rows: torch.cat([(part @ weights + offsets).argmax(1) for part in rows.split(4096)]).numpy(force=True)
