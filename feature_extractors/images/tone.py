"""How dark and how bright a set's images are as they were read, which shows a wrong range of values."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

GLANCE = 32  # images


def random_rows(count: int, most: int = 64) -> list[int]:
    """Ascending. The first rows would not do: sets are often sorted by class."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False)).tolist()


class Tone(NamedTuple):
    """On the scale from 0 to 255. Black and white are what the most contrasted tenth of the images reach."""

    black: float
    mean: float
    white: float

    @classmethod
    def of_one(cls, picture: np.ndarray) -> "Tone":
        return cls(float(picture.min()), float(picture.mean()), float(picture.max()))

    @classmethod
    def of_each(cls, tones: Iterable["Tone"]) -> "Tone | None":
        table = np.array(list(tones))
        if len(table) == 0:
            return None
        return cls(
            float(np.quantile(table[:, 0], 0.1)), float(table[:, 1].mean()), float(np.quantile(table[:, 2], 0.9))
        )
