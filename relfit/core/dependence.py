"""Noticing rows that are not independent, as several images for one prompt are not."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from relfit.core.sets import Samples

_MOST_ROWS = 400
_STRANGERS = 6
_LONGEST_LAG = 16
_ALIKE = 0.15  # above one half, as the share of rows that are nearer to the next than to another
_STANDARD_ERRORS = 4.5
_FADED = 0.35


def neighbour_warnings(samples: Samples, classes: Mapping[str, Sequence[str]] | None = None) -> tuple[str, ...]:
    """Of the sets without groups. Rows are compared only within the `classes` that a set may be sorted by."""
    known: dict[str, Any] = {**(classes or {}), **samples.labels}
    alike = [
        str(n) for n, each in samples.named.items() if n not in samples.groups and _comes_in_runs(each, known.get(n))
    ]
    if not alike:
        return ()
    return (
        f"In {' and '.join(alike)}, neighbouring rows are far more alike than chance, as several images for one "
        "prompt, video or patient are. Counted as independent, they often give equal models a winner. Say which belong "
        "together, with groups or --group-by.",
    )


def _comes_in_runs(sample: Tensor, classes: Sequence[str] | np.ndarray | None) -> bool:
    """Whether a row's likeness to the next is gone a few rows on. In a set that is sorted by class, it lasts."""
    count, rng = len(sample), np.random.default_rng(0)
    short, long = (int(np.clip(count // parts, 2, _LONGEST_LAG)) for parts in (50, 25))
    rows, has_classes = np.arange(count - long), classes is not None and len(classes) > 0
    if has_classes:
        labels = np.asarray(classes)
        rows = rows[(labels[rows] == labels[rows + 1]) & (labels[rows] == labels[rows + short])]
    rows = rng.permutation(rows)[:_MOST_ROWS]  # at random: a stride could match the groups' size
    if len(rows) == 0:
        return False
    own = sample[rows]

    def distances(others: np.ndarray) -> Tensor:
        return (own - sample[others]).norm(dim=1)

    def excess(near: Tensor, far: Tensor) -> float:
        return float((far - near).sign().mean()) / 2

    following, noise = distances(rows + 1), _STANDARD_ERRORS / len(rows) ** 0.5
    if excess(following, distances(rows + short)) >= max(_ALIKE, 0.5 * noise):
        return True
    if has_classes:
        return False
    # Against strangers the likeness is plainer, but sorted classes would have it too, so it must also fade.
    strangers = torch.stack([distances((rows + rng.integers(1, count, len(rows))) % count) for _ in range(_STRANGERS)])
    likeness = excess(following, strangers)
    return likeness >= max(_ALIKE, noise / 3) and excess(distances(rows + long), strangers) < _FADED * likeness
