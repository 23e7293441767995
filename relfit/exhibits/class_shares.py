"""Which of the reference's classes a model over- or under-produces.

A model's samples need no labels, and any that they have say what was asked for, not what was made. So a classifier
is fitted on part of the reference, and sorts the rest of it and the model's samples alike. Its mistakes fall on
both, which keeps the test exact, but they pull the shares towards each other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from relfit.core.inference import holm
from relfit.core.sets import Samples
from relfit.core.splits import Shuffle
from relfit.exhibits.findings import MIN_FINDING_SAMPLES, MOST_SEARCH_ROWS, SEARCH_FRACTION
from relfit.exhibits.shares import Count, Kind, Shares, share_pvalue
from relfit.locations.geometry import Geometry

_SHRINKAGE = 0.05


@dataclass(frozen=True)
class ClassShares:
    shares: dict[str, Shares]
    accuracy: float  # of the classifier, on the held-out real images

    @property
    def flagged(self) -> dict[str, Shares]:
        confirmed = {label: each for label, each in self.shares.items() if each.confirmed}
        return dict(sorted(confirmed.items(), key=lambda item: item[1].pvalue))

    def to_dict(self) -> dict[str, Any]:
        shares = {label: each.to_dict() | {"confirmed": each.confirmed} for label, each in self.shares.items()}
        return {"accuracy": self.accuracy, "shares": shares}


def find_class_shares(
    samples: Samples, labels: Sequence[str], alpha: float, shuffle: Shuffle
) -> dict[str, ClassShares]:
    """By model, adjusted for their number. Empty without labels, or with too few rows to learn two classes from."""
    if not labels or min(map(len, samples.all)) < MIN_FINDING_SAMPLES:
        return {}
    training, test = shuffle.split(len(labels), SEARCH_FRACTION, 4 * MOST_SEARCH_ROWS)
    classes, numbers = np.unique(np.array(labels)[training], return_inverse=True)
    if len(classes) < 2:
        return {}
    geometry = Geometry.fitted(samples.reference[training[:MOST_SEARCH_ROWS]])
    real = geometry(samples.reference)
    classify = _linear_discriminant(real[training], torch.from_numpy(numbers).to(real.device), len(classes))
    held_out = classify(real[test])
    accuracy, found = float(np.mean(classes[held_out] == np.array(labels)[test])), {}
    for name, model in samples.models.items():
        # A paired model's other rows resemble the classifier's training rows, and would be sorted better.
        made = classify(geometry(model[test] if samples.paired == "all" else model))
        counts = (np.bincount(each, minlength=len(classes)) for each in (made, held_out))
        shares = compare_counts(*counts, alpha=alpha, models=len(samples.models))
        found[name] = ClassShares(dict(zip(classes.tolist(), shares, strict=True)), accuracy)
    return found


def compare_counts(model: np.ndarray, reference: np.ndarray, *, alpha: float, models: int = 1) -> list[Shares]:
    """Two-sided tests with Holm's correction. Each confirmed class is set aside before the next is tested."""
    counts = [
        (Count(int(a), int(model.sum())), Count(int(b), int(reference.sum())))
        for a, b in zip(model, reference, strict=True)
    ]
    kinds: list[Kind] = ["too many" if made.share > real.share else "too few" for made, real in counts]
    alone = [2 * share_pvalue(kind, *pair, (0, 0)) for kind, pair in zip(kinds, counts, strict=True)]
    adjusted, explained, found = holm(alone), (0, 0), {}
    for rank, index in enumerate(np.argsort(alone, kind="stable")):
        made, real = counts[index]
        among_the_rest = 2 * share_pvalue(kinds[index], made, real, explained) * (len(counts) - rank)
        pvalue = min(1.0, models * max(adjusted[index], among_the_rest))
        found[index] = Shares(kind=kinds[index], pvalue=pvalue, model_count=made, reference_count=real, alpha=alpha)
        if pvalue <= alpha:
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
