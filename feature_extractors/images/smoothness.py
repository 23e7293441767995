"""Telling pixels from features, where the shape alone cannot: in a picture, neighbours are alike."""

import math
from collections.abc import Sequence

import numpy as np

from feature_extractors.errors import Caveat

_ALIKE = 0.3


def neighbours_are_alike(values: np.ndarray, axis: int, step: int = 1) -> bool:
    """Along one axis of a matrix, after its row and column means are taken out."""
    centred = np.moveaxis(np.nan_to_num(values.astype(float)), axis, 0)
    centred = centred - centred.mean(0) - centred.mean(1, keepdims=True) + centred.mean()
    return len(centred) <= step or bool(
        np.mean(centred[step:] * centred[:-step]) >= _ALIKE * np.mean(centred**2) - 1e-12
    )


def is_grey_image(matrices: Sequence[np.ndarray], title: str) -> tuple[bool, list[str]]:
    """Whether these matrices are grey images rather than batches of features, with a warning if that is in doubt."""
    height, width = matrices[0].shape
    smooth = [neighbours_are_alike(each, 0) and neighbours_are_alike(each, 1) for each in matrices if each.size]
    if (
        matrices[0].dtype.kind != "f"
        or 2 * sum(smooth) >= len(matrices)
        or len({each.shape[1] for each in matrices}) > 1
    ):
        return True, []
    read_as = f"{title}: its {height} × {width} arrays were read as"
    if all(each.shape == (width, width) for each in matrices):
        text = f"{read_as} grey images, though they look like noise. If they are batches of features, concatenate them."
        return True, [Caveat(text, "read as images", title)]
    text = f"{read_as} batches of features. If they are grey images, give them a channel axis."
    return False, [Caveat(text, "read as features", title, serious=False)]


def flattened_shape(features: np.ndarray) -> tuple[int, int] | None:
    """The side and the channels of the square images whose pixels these rows seem to be."""
    width = features.shape[1]
    for channels in (1, 3):
        side = math.isqrt(width // channels)
        if side >= 8 and channels * side**2 == width and len(features) > 2 and features.std(0).any():
            for stride in {1, channels}:  # channels first, or last
                if all(neighbours_are_alike(features, 1, stride * step) for step in (1, side)):
                    return side, channels
    return None
