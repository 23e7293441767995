"""Whether a figure, such as the amount of a kind, is shown to have fallen.

It has if it is under half of an earlier value and of 1, and is shown to be lower. Where a checkpoint has too few
samples for that, 2, 4, 8 and more neighbours are also pooled. That gains nothing if they share their latents.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relfit.core.inference import quantile
from relfit.core.veto import Figure

_WAS_THERE = 0.1  # a kind that never had more than this was not yet learnt, and so cannot be lost
_LEFT_OF_A_LOSS = 0.2  # samples of like kinds still fall near some of its images
ENOUGH_FOR_A_KIND = 100  # samples


class Fall(NamedTuple):
    value: float
    peak: float
    pooled: int  # checkpoints


def find_fall(now: Figure, before: Sequence[Figure], share_of_alpha: float, widest: int) -> Fall | None:
    """`before` is in the order of the steps. With a `share_of_alpha` of 1, no proof is needed."""
    series = np.array([*before, now])
    pools = list(_pools(series, widest))
    comparisons = sum(len(means) - 1 for _, means in pools)
    errors_needed = quantile(share_of_alpha / comparisons, math.inf) if share_of_alpha < 1 and comparisons else 0
    for width, means in pools:
        if has_fallen(Figure(*means[-1]), means[:-1], errors_needed):
            return Fall(float(means[-1, 0]), float(means[:-1, 0].max()), width)
    return None


def could_show_a_loss(figures: Sequence[Figure], share_of_alpha: float, widest: int) -> bool:
    """Had the last of these checkpoints drawn nothing of it, would that have been found?"""
    lacking = min(widest, len(figures) // 2) or 1
    value, stderr = np.mean(figures[-lacking:], 0)
    left = Figure(_LEFT_OF_A_LOSS * value, _LEFT_OF_A_LOSS**0.5 * stderr)
    return find_fall(left, [*figures[:-lacking], *[left] * (lacking - 1)], share_of_alpha, widest) is not None


def has_fallen(now: Figure, before: Sequence[Figure] | np.ndarray, errors_needed: float) -> bool:
    """A figure above 1 counts as 1, or the end of a surplus would pass for a loss. Its variance shrinks with it."""
    values, errors = np.reshape(before, (-1, 2)).T
    capped, errors = np.minimum(values, 1), errors / np.sqrt(np.maximum(values, 1))
    is_shown = capped - now.value > errors_needed * np.hypot(errors, now.stderr)
    return bool(np.any((capped >= _WAS_THERE) & (now.value < capped / 2) & is_shown))


def _pools(series: np.ndarray, widest: int) -> Iterator[tuple[int, np.ndarray]]:
    """For each width, the figures of blocks of so many checkpoints. The last block ends with the last of them."""
    width = 1
    while width <= max(1, min(widest, len(series) // 2)):
        blocks = series[len(series) % width :].reshape(-1, width, 2)
        yield width, np.column_stack([blocks[..., 0].mean(1), np.linalg.norm(blocks[..., 1], axis=1) / width])
        width *= 2
